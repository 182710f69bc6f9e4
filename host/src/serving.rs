//! What the API and the workers share during one boot.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use gec_records::Name;
use gec_records::key::KeyId;
use tokio::sync::watch;

use crate::boot::Attestation;
use crate::journal::Journal;
use crate::pipeline::Pipeline;
use crate::privacy::Privacy;
use crate::store::{Delivery, Store};
use crate::{Config, Error};

pub(crate) struct Serving {
    pub config: Arc<Config>,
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
    /// Callers who wait for either. While there are any, the workers do not pause to batch.
    pub waiting: AtomicUsize,
    /// The witnessed size at which the verifier last asked for fresh evidence.
    pub reattest_at: AtomicU64,
    pub wake: Wakers,
    /// Alerts that the enclave will not vouch for, because their key was compromised. They stay
    /// undelivered in the log.
    pub disowned: Mutex<HashSet<String>>,
    readers: Mutex<Vec<Store>>,
    ended: AtomicBool,
    cause: Mutex<Option<Error>>,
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
    pub supervise: Waker,
}

/// Remembers a wake that comes while nobody sleeps.
#[derive(Default)]
pub(crate) struct Waker(Mutex<bool>, Condvar);

impl Waker {
    pub fn wake(&self) {
        *lock(&self.0) = true;
        self.1.notify_all();
    }

    pub fn sleep(&self, at_most: Duration) {
        let woken = self.1.wait_timeout_while(lock(&self.0), at_most, |woken| !*woken);
        *woken.unwrap_or_else(PoisonError::into_inner).0 = false;
    }
}

/// Nothing that is locked here is ever left half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Serving {
    pub fn new(
        config: Arc<Config>,
        pipeline: Pipeline,
        privacy: Privacy,
        (attestation, log_version): (Attestation, u64),
        journal: &Journal,
    ) -> Self {
        Self {
            config,
            pipeline,
            privacy,
            log_version,
            instance: attestation.instance,
            attestation: Mutex::new(attestation),
            durable_end: journal.end().into(),
            durable: journal.size().into(),
            indexed: watch::Sender::new(0),
            witnessed: watch::Sender::new(0),
            waiting: 0.into(),
            reattest_at: 0.into(),
            wake: Wakers::default(),
            disowned: Mutex::default(),
            readers: Mutex::default(),
            ended: false.into(),
            cause: Mutex::default(),
        }
    }

    pub fn committed(&self, journal: &Journal) {
        self.durable_end.store(journal.end(), SeqCst);
        self.durable.store(journal.size(), SeqCst);
        if self.waiting.load(SeqCst) > 0 {
            self.hurry();
        }
    }

    pub fn hurry(&self) {
        self.wake.index.wake();
        self.wake.witness.wake();
        self.wake.privacy.wake();
    }

    /// Runs a query on a connection of its own.
    pub fn read<T>(&self, query: impl FnOnce(&Store) -> Result<T, Error>) -> Result<T, Error> {
        let spare = lock(&self.readers).pop();
        let store = spare.map_or_else(|| Store::open(&self.config), Ok)?;
        let found = query(&store)?;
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

    pub fn end(&self) {
        self.ended.store(true, SeqCst);
        let Wakers { index, witness, attest, close, scan, deliver, privacy, supervise } =
            &self.wake;
        [index, witness, attest, close, scan, deliver, privacy, supervise]
            .into_iter()
            .for_each(Waker::wake);
        self.witnessed.send_modify(|_| {});
        self.indexed.send_modify(|_| {});
    }

    /// Why the boot ended. Call it once the threads have stopped.
    pub fn take_cause(&self) -> Option<Error> {
        lock(&self.readers).clear();
        lock(&self.cause).take()
    }
}
