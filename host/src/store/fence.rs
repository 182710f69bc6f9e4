//! Keeps a second host from serving the same instance.
//!
//! On SQLite the lock on the directory does that. On PostgreSQL a host needs the instance's
//! advisory lock in order to boot, and names itself the holder once it has. The lock ends with its
//! connection, but only a new holder ends a boot: an outage does not. A restart of the server frees
//! the lock of a host that is alive, so whoever finds it free first watches for the holder's beat.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use gec_database::{Connection, DatabaseError, Server};
use gec_records::Digest;
use gec_records::checkpoint::Checkpoint;
use gec_records::key::KeyId;

use super::archive::{SCHEMA, holder, server_of};
use crate::journal::Journal;
use crate::{Config, Error};

const BEAT: Duration = Duration::from_secs(1);
/// The server ends a connection that has been silent for this long, and so frees its lock.
const SILENCE: Duration = Duration::from_secs(10);
/// In place of the name of a holder that has let go.
const STOPPED: &str = "one that has since stopped";

#[derive(Default)]
pub(crate) struct Fence {
    keeper: Option<(Sender<String>, JoinHandle<()>)>,
    /// The instance and its other host, once there is one.
    rival: Arc<OnceLock<(String, String)>>,
    has_claimed: bool,
}

impl Fence {
    /// Comes before the enclave is launched.
    pub fn take(config: &Config, journal: &Journal) -> Result<Self, Error> {
        let Some(server) = server_of(config)? else { return Ok(Self::default()) };
        let instance = Checkpoint::parse(journal.checkpoint()).ok().map(|note| note.instance);
        Self::around(server, config.files.directory(), instance.map(|id| id.to_string()))
    }

    /// There is no instance before the first boot, and so nobody to keep out.
    pub(super) fn around(
        server: Server,
        directory: &Path,
        instance: Option<String>,
    ) -> Result<Self, Error> {
        drop(SCHEMA.connect(&server)?);
        let mut keeper = Keeper {
            name: name_of(directory)?,
            holder: holder(directory),
            server,
            instance,
            connection: None,
            stage: Stage::Watching(Instant::now()),
            last_seen: None,
            last_size: None,
        };
        let started = Instant::now();
        while let Some(instance) = keeper.instance.clone() {
            match keeper.beat()? {
                Standing::Locked if keeper.stage == Stage::Booting => break,
                Standing::Locked => std::thread::sleep(BEAT / 10),
                Standing::Unlocked if started.elapsed() < 2 * SILENCE => {
                    std::thread::sleep(BEAT / 10)
                }
                Standing::Unlocked => {
                    return Err(Error::Fenced {
                        instance,
                        host: "a host that has yet to serve".into(),
                    });
                }
                Standing::Fenced(host) => return Err(Error::Fenced { instance, host }),
            }
        }
        let (rival, (claims, claimed)) = (Arc::<OnceLock<_>>::default(), mpsc::channel());
        let found = rival.clone();
        let thread = std::thread::spawn(move || {
            keeper.run(&claimed).into_iter().for_each(|rival| _ = found.set(rival));
        });
        Ok(Self { keeper: Some((claims, thread)), rival, has_claimed: false })
    }

    /// Comes several times a second while the enclave serves. An error ends the boot.
    pub fn hold(&mut self, instance: KeyId) -> Result<(), Error> {
        if !std::mem::replace(&mut self.has_claimed, true) {
            self.claim(instance.to_string());
        }
        self.check()
    }

    pub(super) fn claim(&self, instance: String) {
        let _ends_only_when_fenced = self.keeper.as_ref().map(|(claims, _)| claims.send(instance));
    }

    pub fn check(&self) -> Result<(), Error> {
        self.rival
            .get()
            .cloned()
            .map_or(Ok(()), |(instance, host)| Err(Error::Fenced { instance, host }))
    }
}

/// For people to read. No other machine or directory has the same, not even a clone.
fn name_of(directory: &Path) -> Result<String, Error> {
    let kernel = |name| std::fs::read_to_string(format!("/proc/sys/kernel/{name}"));
    let [machine, boot] = ["hostname", "random/boot_id"].map(|it| kernel(it).unwrap_or_default());
    let file = directory.metadata()?;
    let place = Digest::of(format!("{boot} {} {}", file.dev(), file.ino()).as_bytes());
    Ok(format!("{}:{} #{:.8}", machine.trim(), directory.display(), place.hex().to_string()))
}

impl Drop for Fence {
    fn drop(&mut self) {
        if let Some((claims, thread)) = self.keeper.take() {
            drop(claims);
            let _nothing_to_report = thread.join();
        }
    }
}

#[derive(PartialEq)]
enum Stage {
    /// For the holder's beat, since this time.
    Watching(Instant),
    /// A boot that the verifier goes on to refuse must not put the rightful host out.
    Booting,
    Booted,
    Holding,
}

enum Standing {
    Locked,
    /// The lock is with a host that may be gone, or with a broken connection of our own.
    Unlocked,
    Fenced(String),
}

struct Keeper {
    server: Server,
    name: String,
    holder: String,
    instance: Option<String>,
    /// With whether it has the lock.
    connection: Option<(Connection, bool)>,
    stage: Stage,
    last_seen: Option<String>,
    last_size: Option<u64>,
}

impl Keeper {
    /// Returns the instance and the host that has taken it, unless the fence is dropped first.
    fn run(&mut self, claims: &mpsc::Receiver<String>) -> Option<(String, String)> {
        let mut is_reachable = true;
        loop {
            match claims.recv_timeout(BEAT) {
                Ok(instance) => (self.instance, self.stage) = (Some(instance), Stage::Booted),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            let standing = self.beat();
            match (std::mem::replace(&mut is_reachable, standing.is_ok()), standing) {
                (_, Ok(Standing::Fenced(host))) => return self.instance.take().zip(Some(host)),
                (true, Err(error)) => tracing::warn!("serving on without the fence: {error}"),
                (false, Ok(_)) => tracing::info!("the fence is in place again"),
                _ => {}
            }
        }
        let ((connection, _), instance) = self.connection.as_ref().zip(self.instance.as_deref())?;
        let sql = "UPDATE instances SET host = ? WHERE instance = ? AND holder = ?";
        let _only_spares_the_next_a_wait =
            connection.change(sql, [STOPPED, instance, &self.holder]);
        None
    }

    fn beat(&mut self) -> Result<Standing, DatabaseError> {
        let Some(instance) = &self.instance else { return Ok(Standing::Unlocked) };
        let (connection, mut is_locked) = match self.connection.take() {
            Some(connected) => connected,
            None => {
                let connection = SCHEMA.attach(&self.server)?;
                connection.set_patience(SILENCE / 2);
                connection
                    .script(&format!("SET idle_session_timeout = {}", SILENCE.as_millis()))?;
                (connection, false)
            }
        };
        if !is_locked {
            let key = SCHEMA.lock_key(instance.as_bytes());
            is_locked = connection.value("SELECT pg_try_advisory_lock(?)", [key])? == Some(true);
        }
        if is_locked && self.stage == Stage::Booted {
            let sql =
                "INSERT INTO instances (instance, holder, host, seen_at) VALUES (?1, ?2, ?3, now())
                ON CONFLICT (instance) DO UPDATE SET holder = ?2, host = ?3";
            connection.change(sql, [instance, &self.holder, &self.name])?;
            self.stage = Stage::Holding;
        }
        if self.stage == Stage::Holding || (is_locked && self.stage == Stage::Booting) {
            // The row may be locked by a long copy, whose host then needs no further sign of life.
            let sql = "UPDATE instances SET seen_at = now() WHERE instance = (SELECT instance
                FROM instances WHERE instance = ? AND (holder = ? OR ?::bigint = 1) FOR UPDATE SKIP LOCKED)";
            connection.change(sql, (instance, &self.holder, u32::from(is_locked)))?;
        }
        let sql =
            "SELECT holder, host, concat(seen_at, size), size FROM instances WHERE instance = ?";
        let row = connection.first(sql, [instance])?;
        self.connection = Some((connection, is_locked));

        let standing = if is_locked { Standing::Locked } else { Standing::Unlocked };
        let Some(row) = row else {
            // The database was restored from before our first boot.
            match self.stage {
                Stage::Holding => self.stage = Stage::Booted,
                Stage::Watching(_) if is_locked => self.stage = Stage::Booting,
                _ => {}
            }
            return Ok(standing);
        };
        let (holder, host, seen): (String, String, String) =
            (row.get(0)?, row.get(1)?, row.get(2)?);
        let is_alive = self.last_seen.replace(seen.clone()).is_some_and(|before| before != seen);
        let size = row.get(3)?;
        let has_written = self.last_size.replace(size).is_some_and(|before| before != size);
        // An earlier host of this very directory has gone, since we have the directory's lock.
        let has_gone = host == self.name || host == STOPPED;
        let is_fenced = holder != self.holder
            && match self.stage {
                Stage::Holding => true,
                _ if !is_locked => is_alive,
                Stage::Watching(_) => is_alive && !has_gone,
                // Our own beats hide the holder's now, but our journal must not fall behind.
                Stage::Booting | Stage::Booted => has_written && !has_gone,
            };
        if let Stage::Watching(since) = self.stage
            && is_locked
            && (has_gone || since.elapsed() >= SILENCE)
        {
            self.stage = Stage::Booting;
        }
        Ok(if is_fenced { Standing::Fenced(host) } else { standing })
    }
}
