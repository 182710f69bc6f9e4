//! What the API and the workers share during one boot.

use std::collections::HashSet;
use std::error::Error as _;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use gec_os::lock;
use gec_records::Name;
use gec_records::key::KeyId;
use gec_records::outcome::Code;
use gec_records::wire::Command;
use tokio::sync::watch;

use crate::backlog::Backlog;
use crate::boot::Attestation;
use crate::journal::Journal;
use crate::link::Answer;
use crate::metrics::Metrics;
use crate::pipeline::Pipeline;
use crate::privacy::Privacy;
use crate::store::{Delivery, Store};
use crate::unauthenticated::FailureLimiter;
use crate::{Config, Error};

pub(crate) struct Serving {
    pub config: Arc<Config>,
    pub metrics: Arc<Metrics>,
    pub pipeline: Pipeline,
    pub instance: KeyId,
    pub privacy: Privacy,
    /// Of the enclave. An older image knows fewer commands.
    pub log_version: u64,
    pub attestation: Mutex<Attestation>,
    /// The end of the journal, and the size of the log.
    pub durable_end: AtomicU64,
    pub durable: AtomicU64,
    /// How many entries the store has, and how many the enclave knows to be witnessed.
    pub indexed: watch::Sender<u64>,
    pub witnessed: watch::Sender<u64>,
    /// How far into the journal the store has got, and how often in a row it has failed to go on.
    indexed_end: AtomicU64,
    pub index_failures: AtomicU64,
    /// For threads that wait for `indexed` or `witnessed`.
    progress: (Mutex<()>, Condvar),
    /// Callers whose answers are held. While there are any, the workers do not pause to batch.
    pub waiting: AtomicUsize,
    /// The witnessed size at which the verifier last asked for fresh evidence.
    pub reattest_at: AtomicU64,
    /// While the enclave may be waiting for its hardware.
    pub is_attesting: AtomicBool,
    /// Why the enclave permitted nothing when it was last asked.
    obstacle: Mutex<Option<(Code, String)>>,
    /// Anyone may ask for readiness, so the enclave gets one such question at a time.
    probing: tokio::sync::Mutex<()>,
    began: Instant,
    pub wake: Wakers,
    /// Alerts that the enclave will not vouch for, because their key was compromised. They stay
    /// undelivered in the log.
    pub disowned: Mutex<HashSet<String>>,
    /// Jobs whose last attempt needed a segment that is away.
    pub stalled_jobs: Mutex<HashSet<gec_records::Uuid>>,
    pub unauthenticated: Mutex<FailureLimiter>,
    readers: Mutex<Vec<Store>>,
    ended: AtomicBool,
    cause: Mutex<Option<Error>>,
}

/// What takes in the log after it is durable.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Follower {
    Index,
    Verifier,
}

#[derive(Default)]
pub(crate) struct Wakers {
    pub index: Waker,
    pub witness: Waker,
    pub attest: Waker,
    pub close: Waker,
    pub scan: Waker,
    pub deliver: Waker,
    pub privacy: Waker,
    pub backlog: Waker,
    pub seal: Waker,
    pub supervise: Waker,
}

/// Remembers a wake that comes while nobody sleeps.
#[derive(Default)]
pub(crate) struct Waker(Mutex<bool>, Condvar);

impl Waker {
    pub fn wake(&self) {
        if !std::mem::replace(&mut *lock(&self.0), true) {
            self.1.notify_all();
        }
    }

    pub fn sleep(&self, at_most: Duration) {
        let woken = self.1.wait_timeout_while(lock(&self.0), at_most, |woken| !*woken);
        *woken.unwrap_or_else(PoisonError::into_inner).0 = false;
    }
}

fn refused(code: Code, detail: &str) -> Error {
    Error::Enclave { code, detail: detail.into() }
}

impl Serving {
    /// The store must hold all of the journal.
    pub fn new(
        config: Arc<Config>,
        metrics: Arc<Metrics>,
        pipeline: Pipeline,
        privacy: Privacy,
        (attestation, log_version): (Attestation, u64),
        journal: &Journal,
    ) -> Self {
        Self {
            config,
            metrics,
            pipeline,
            privacy,
            log_version,
            instance: attestation.instance,
            attestation: Mutex::new(attestation),
            durable_end: journal.end().into(),
            durable: journal.size().into(),
            indexed: watch::Sender::new(journal.size()),
            indexed_end: journal.end().into(),
            index_failures: 0.into(),
            progress: Default::default(),
            witnessed: watch::Sender::new(0),
            waiting: 0.into(),
            reattest_at: 0.into(),
            is_attesting: false.into(),
            obstacle: Mutex::default(),
            probing: Default::default(),
            began: Instant::now(),
            wake: Wakers::default(),
            disowned: Mutex::default(),
            stalled_jobs: Mutex::default(),
            unauthenticated: Mutex::default(),
            readers: Mutex::default(),
            ended: false.into(),
            cause: Mutex::default(),
        }
    }

    /// A held caller wakes the workers for its own entries. This wakes them for those that follow.
    pub fn committed(&self, journal: &Journal, has_own_entries: bool) {
        self.durable_end.store(journal.end(), SeqCst);
        self.durable.store(journal.size(), SeqCst);
        if has_own_entries && self.waiting.load(SeqCst) > 0 {
            self.hurry();
        }
        if self.config.wal.is_pressing(self.backlog()) {
            self.wake.index.wake();
            self.wake.backlog.wake();
        }
    }

    /// The store holds `size` entries, which end at `offset` in the journal.
    pub fn note_indexed(&self, size: u64, offset: u64) {
        self.indexed_end.store(offset, SeqCst);
        self.indexed.send_replace(size);
        self.signal_progress();
    }

    /// The enclave has taken the verifier's word that `size` entries are witnessed.
    pub fn note_witnessed(&self, size: u64) {
        self.witnessed.send_replace(size);
        self.signal_progress();
    }

    fn signal_progress(&self) {
        let _no_waiter_is_between_its_check_and_its_sleep = lock(&self.progress.0);
        self.progress.1.notify_all();
    }

    /// Waits until `follower` has `size` entries. Returns false if the boot ends or the patience
    /// runs out first.
    pub fn await_size(&self, follower: Follower, size: u64, patience: Duration) -> bool {
        let (reached, waker) = match follower {
            Follower::Index => (&self.indexed, &self.wake.index),
            Follower::Verifier => (&self.witnessed, &self.wake.witness),
        };
        let is_behind = |(): &mut ()| *reached.borrow() < size && !self.has_ended();
        if is_behind(&mut ()) {
            waker.wake();
            drop(self.progress.1.wait_timeout_while(lock(&self.progress.0), patience, is_behind));
        }
        *reached.borrow() >= size
    }

    pub fn backlog(&self) -> Backlog {
        let (indexed, indexed_end) = (*self.indexed.borrow(), self.indexed_end.load(SeqCst));
        Backlog {
            bytes: self.durable_end.load(SeqCst).saturating_sub(indexed_end),
            durable: self.durable.load(SeqCst),
            indexed,
            failures: self.index_failures.load(SeqCst),
        }
    }

    /// ACGP-5 7: back-pressure.
    pub fn check_backlog(&self) -> Result<(), Error> {
        let refusal = self.config.wal.refusal(self.backlog());
        refusal.map_or(Ok(()), |detail| Err(refused(Code::Unavailable, detail)))
    }

    /// Asks the enclave whether it permits anything. If it is busy, its last answer stands.
    pub async fn probe(&self) {
        let ask = async {
            let _turn = self.probing.lock().await;
            if let Ok(done) = self.pipeline.offer(&Command::Ready).await {
                *lock(&self.obstacle) = match done.answer {
                    Answer::Refused { code, detail } => Some((code, detail)),
                    _ => None,
                };
            }
        };
        if self.log_version >= 4 {
            let _too_late = tokio::time::timeout(Duration::from_secs(3), ask).await;
        }
    }

    /// Whether an intent that came now could be permitted, as of the last [`Self::probe`].
    pub fn check_ready(&self) -> Result<(), Error> {
        if Instant::now() >= lock(&self.attestation).expires_at {
            return Err(refused(Code::AttestationLost, "the attestation has expired"));
        }
        if let Some((code, detail)) = &*lock(&self.obstacle) {
            return Err(refused(*code, detail));
        }
        if self.log_version >= 3
            && *self.witnessed.borrow() == 0
            && self.began.elapsed() > self.config.hold
        {
            let detail = "nothing is acknowledged until this boot has been witnessed";
            return Err(refused(Code::WitnessPending, detail));
        }
        self.check_backlog()?;
        let full = |_| refused(Code::Unavailable, "too many requests are waiting");
        self.pipeline.check_room().map_err(full)
    }

    pub fn hurry(&self) {
        self.wake.index.wake();
        self.wake.witness.wake();
        self.wake.privacy.wake();
    }

    /// Runs a query on a connection of its own.
    pub fn read<T>(&self, query: impl FnOnce(&Store) -> Result<T, Error>) -> Result<T, Error> {
        let spare = lock(&self.readers).pop();
        let found = spare.map_or_else(|| Store::open(&self.config), Ok);
        let found = found.and_then(|store| Ok((query(&store)?, store)));
        // If the database went away, the spare connections are as dead as this one.
        let (found, store) = found.inspect_err(|error| {
            drop(std::mem::take(&mut *lock(&self.readers)));
            self.end_if_index_is_damaged(error);
        })?;
        store.close_journal();
        let mut readers = lock(&self.readers);
        if readers.len() < 8 {
            readers.push(store);
        }
        Ok(found)
    }

    /// A principal's oldest alerts that can be delivered.
    pub fn deliverable(
        &self,
        store: &Store,
        principal: Name,
        limit: usize,
    ) -> Result<Vec<Delivery>, Error> {
        let disowned = lock(&self.disowned).clone();
        let pending = store.deliveries(principal, None, limit + disowned.len())?.into_iter();
        Ok(pending.filter(|delivery| !disowned.contains(&delivery.alert_id)).take(limit).collect())
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(SeqCst)
    }

    pub fn end_on_error(&self, result: Result<(), Error>) {
        if let Err(error) = result {
            // A thread that finds its neighbour gone says `Stopping`; the neighbour says why.
            let mut cause = lock(&self.cause);
            if matches!(*cause, None | Some(Error::Stopping)) {
                *cause = Some(error);
            }
            drop(cause);
            self.end();
        }
    }

    /// The next boot makes it again.
    pub fn end_if_index_is_damaged(&self, error: &Error) {
        if error.is_index_damage() {
            self.end_on_error(Err(match error {
                Error::Index(cause) => Error::Index(cause.clone()),
                other => Error::Index(other.source().unwrap_or(other).to_string()),
            }));
        }
    }

    pub fn end(&self) {
        self.ended.store(true, SeqCst);
        let Wakers {
            index,
            witness,
            attest,
            close,
            scan,
            deliver,
            privacy,
            backlog,
            seal,
            supervise,
        } = &self.wake;
        [index, witness, attest, close, scan, deliver, privacy, backlog, seal, supervise]
            .into_iter()
            .for_each(Waker::wake);
        self.witnessed.send_modify(|_| {});
        self.indexed.send_modify(|_| {});
        self.signal_progress();
    }

    /// Why the boot ended. Call it once the threads have stopped.
    pub fn take_cause(&self) -> Option<Error> {
        lock(&self.readers).clear();
        lock(&self.cause).take()
    }
}
