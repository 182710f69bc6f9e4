//! Keeps an enclave running: boots it, serves from it, and boots again when it ends.

use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gec_os::file::Lock;
use gec_os::lock;
use gec_records::key::KeyId;
use gec_records::wire::Command;

use crate::backlog::{self, News};
use crate::journal::Journal;
use crate::link::Link;
use crate::metrics::Metrics;
use crate::pipeline::{self, Pipeline};
use crate::privacy::{self, Privacy};
use crate::serving::{Follower, Serving};
use crate::store::{Fence, Store};
use crate::worker::{self, Snapshots, Witness, Witnesses};
use crate::{Config, Error, boot};

const TICK: Duration = Duration::from_millis(200);
const SETTLING: Duration = Duration::from_secs(3);
/// The first log version whose enclave knows `Stop`.
const STOPS_SINCE: u64 = 3;
/// A launch that has never worked is given up after this many tries.
const FIRST_LAUNCHES: u32 = 3;
/// If a new index fails again this soon, the fault is not in the file.
const BETWEEN_REBUILDS: Duration = Duration::from_secs(10);

pub struct Host {
    config: Arc<Config>,
    witnesses: Option<Witnesses>,
    pub(crate) metrics: Arc<Metrics>,
    serving: Mutex<Option<Arc<Serving>>>,
    /// What was replayed into the database before a boot, and how long that took, until an enclave
    /// serves and can be told.
    replayed: Mutex<(u64, Duration)>,
    vault_failures: Arc<Mutex<privacy::Failures>>,
    stopping: AtomicBool,
    /// One log has one writer.
    _lock: Lock,
}

impl Host {
    pub fn open(config: Config) -> Result<Arc<Self>, Error> {
        Self::open_with(config, None)
    }

    /// For anchors that name witnesses.
    pub fn open_with(config: Config, witnesses: Option<Witnesses>) -> Result<Arc<Self>, Error> {
        let lock = config.files.lock("host")?;
        Ok(Arc::new(Self {
            config: Arc::new(config),
            witnesses,
            metrics: Arc::default(),
            serving: Mutex::default(),
            replayed: Mutex::default(),
            vault_failures: Arc::default(),
            stopping: false.into(),
            _lock: lock,
        }))
    }

    /// The API. It answers 503 whenever no enclave is serving.
    pub fn router(self: &Arc<Self>) -> axum::Router {
        crate::api::router(self.clone())
    }

    /// The instance, while an enclave is serving.
    pub fn instance(&self) -> Option<KeyId> {
        self.serving().map(|serving| serving.instance)
    }

    pub(crate) fn serving(&self) -> Option<Arc<Serving>> {
        lock(&self.serving).clone()
    }

    /// Makes [`Self::run`] finish what it has accepted, and return.
    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
    }

    /// Runs until it is stopped, or meets a refusal that only an operator can mend.
    pub fn run(&self) -> Result<(), Error> {
        self.run_and_tell(&|_| {})
    }

    /// As [`Self::run`]. `on_serving` is called each time that an enclave begins to serve.
    pub fn run_and_tell(&self, on_serving: &dyn Fn(KeyId)) -> Result<(), Error> {
        let (mut failures, mut has_served) = (0u32, false);
        let mut rebuilt_at = None::<Instant>;
        while !self.stopping.load(SeqCst) {
            let free =
                self.config.files.lock("enclave").ok().filter(|_| !self.config.files.is_paused());
            let Some(_lock) = free else {
                std::thread::sleep(TICK / 4);
                continue;
            };
            let mut served = false;
            let ended = self.run_one_boot(&mut |instance| {
                served = true;
                on_serving(instance);
            });
            has_served |= served;
            failures = if served { 0 } else { failures + 1 };
            match ended {
                Err(error) if error.needs_operator() => return Err(error),
                Err(error)
                    if error.is_index_damage()
                        && rebuilt_at.is_none_or(|at| at.elapsed() >= BETWEEN_REBUILDS) =>
                {
                    let path = self.config.files.database();
                    tracing::warn!("making {} again: {error}", path.display());
                    Store::discard(&self.config.files);
                    (failures, rebuilt_at) = (0, Some(Instant::now()));
                }
                Err(_) if self.is_interrupted() => {}
                Err(error) if !has_served && failures >= FIRST_LAUNCHES => return Err(error),
                Err(error) => {
                    tracing::warn!("booting again: {error}");
                    let again = Instant::now() + Duration::from_millis(20 << failures.min(8));
                    while Instant::now() < again && !self.is_interrupted() {
                        std::thread::sleep(Duration::from_millis(10));
                    }
                }
                Ok(()) => {}
            }
        }
        Ok(())
    }

    fn is_interrupted(&self) -> bool {
        self.stopping.load(SeqCst) || self.config.files.is_paused()
    }

    fn run_one_boot(&self, on_serving: &mut dyn FnMut(KeyId)) -> Result<(), Error> {
        let config = &self.config;
        config.launcher.prepare()?;
        let privacy = Privacy::open(config, self.vault_failures.clone())?;
        let (mut store, known) = Store::open_for(config)?;
        let journal = Journal::open(&config.files.journal(), known, config.disk.clone())?;
        let mut journal = journal.with_segments_of(config.wal.segment_bytes);
        let mut fence = Fence::take(config, &journal)?;
        self.replay(&mut store, &journal)?;
        boot::check_against_database(config, &store)?;

        // The last boot's entries are witnessed first, while their key is still the newest.
        let mut witness = Witness::new(config, &store, self.witnesses.as_ref())?;
        if let Err(error) = witness.catch_up(config, &store, journal.end()) {
            tracing::warn!("the end of the log is not witnessed: {error}");
        }
        let launched = config.launcher.launch(&|| self.is_interrupted())?;
        let mut link = Link::new(&launched.stream, config.enclave_timeout)?;
        let gives_up = || self.is_interrupted() || fence.check().is_err();
        let attestation = boot::boot(config, &mut link, &mut journal, &store, &gives_up);
        let attestation = fence.check().and(attestation)?;
        let indexed = store.catch_up(&config.files.journal(), journal.end())?;

        let (pipeline, intake) = Pipeline::new();
        let metrics = self.metrics.clone();
        let serving =
            Serving::new(config.clone(), metrics, pipeline, privacy, attestation, &journal);
        let serving = Arc::new(serving);
        if let Some(limit) = config.launcher.hung_after() {
            let serving = serving.clone();
            // A TPM or a security processor can take its time, while the machine idles.
            link.watch(limit, move || {
                serving.is_attesting.load(SeqCst) || serving.config.launcher.is_at_work()
            })?;
        }
        std::thread::scope(|scope| {
            pipeline::spawn(scope, &serving, intake, link, journal);
            worker::spawn(scope, &serving, store, witness);
            let ready = fence.hold(serving.instance).and_then(|()| privacy::prepare(&serving));
            serving.end_on_error(ready.and_then(|()| {
                self.report_replay(&serving)?;
                self.metrics.boots.inc();
                *lock(&self.serving) = Some(serving.clone());
                let instance = serving.instance;
                tracing::info!(%instance, entries = indexed, "the enclave is attested and serving");
                on_serving(instance);
                self.tend(&serving, &mut fence)
            }));
            *lock(&self.serving) = None;
            let ended_well = !serving.has_ended();
            serving.end();
            if !ended_well {
                let _may_be_closed = launched.stream.shutdown(Shutdown::Both);
            }
        });
        serving.take_cause().filter(|cause| !matches!(cause, Error::Stopping)).map_or(Ok(()), Err)
    }

    /// ACGP-5 7.2: the database goes on from the last batch that it committed.
    fn replay(&self, store: &mut Store, journal: &Journal) -> Result<(), Error> {
        let (path, began) = (self.config.files.journal(), Instant::now());
        let (_, had) = store.reader(&path)?;
        let entries = store.catch_up(&path, journal.end())?.saturating_sub(had);
        if entries > 0 {
            let mut replayed = lock(&self.replayed);
            *replayed = (replayed.0 + entries, replayed.1 + began.elapsed());
        }
        Ok(())
    }

    fn report_replay(&self, serving: &Serving) -> Result<(), Error> {
        let (entries, elapsed) = *lock(&self.replayed);
        if entries > 0 {
            worker::report(serving, News::Recovered(backlog::recovered(entries, elapsed)))?;
            *lock(&self.replayed) = Default::default();
        }
        Ok(())
    }

    /// Gives the core its ticks and takes its snapshots. When asked to stop, logs that, and has the
    /// log witnessed and indexed.
    fn tend(&self, serving: &Serving, fence: &mut Fence) -> Result<(), Error> {
        let mut snapshots = Snapshots::new(serving);
        while !self.is_interrupted() {
            fence.hold(serving.instance)?;
            serving.pipeline.ask(Command::Tick)?;
            snapshots.tend(serving, false)?;
            serving.wake.supervise.sleep(TICK);
        }
        *lock(&self.serving) = None;
        settle(serving);
        if serving.log_version >= STOPS_SINCE {
            serving.pipeline.ask(Command::Stop)?;
        }
        snapshots.tend(serving, true)?;
        settle(serving);
        snapshots.tend(serving, false)
    }
}

/// Gives the witnesses and the index a little time to take in the whole log.
fn settle(serving: &Serving) {
    let (size, began) = (serving.durable.load(SeqCst), Instant::now());
    for follower in [Follower::Verifier, Follower::Index] {
        serving.hurry();
        serving.await_size(follower, size, SETTLING.saturating_sub(began.elapsed()));
    }
}
