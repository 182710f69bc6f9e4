//! The work that follows from the log. Each worker finds what is to be done in the journal or the
//! index, so after a crash it takes up where it was.

mod close;
mod deliver;
mod index;
mod quorum;
mod register;
mod scan;
mod seal;
mod snapshot;
mod witness;

use std::sync::atomic::Ordering::SeqCst;
use std::thread::Scope;
use std::time::{Duration, Instant};

use gec_os::lock;
use gec_records::wire::Command;
pub(crate) use index::report;
pub use quorum::Witnesses;
pub(crate) use snapshot::Snapshots;
pub(crate) use witness::Witness;

use crate::backlog::Watch;
use crate::serving::{Follower, Serving, Waker};
use crate::store::Store;
use crate::{Error, boot};

pub(crate) fn spawn<'s>(
    scope: &'s Scope<'s, '_>,
    serving: &'s Serving,
    store: Store,
    mut witness: Witness,
) {
    let (wake, millis) = (&serving.wake, Duration::from_millis);
    let (mut indexer, flush) = (index::Indexer::new(store), serving.config.wal.flush_interval);
    scope.spawn(move || repeat(serving, "indexing", &wake.index, flush, || indexer.tend(serving)));
    let mut watch = Watch::default();
    scope.spawn(move || {
        repeat(serving, "reporting on the database", &wake.backlog, millis(100), || {
            index::watch(serving, &mut watch)
        })
    });
    scope.spawn(move || {
        repeat(serving, "witnessing", &wake.witness, millis(250), || witness.tend(serving))
    });
    let mut settled_at = 0;
    scope.spawn(move || {
        repeat(serving, "attesting", &wake.attest, millis(100), || renew(serving, &mut settled_at))
    });
    scope.spawn(move || close::run(serving));
    scope.spawn(move || {
        repeat(serving, "auditing", &wake.scan, millis(1000), || scan::tend(serving))
    });
    scope.spawn(move || {
        // On Linux this sets the thread's own. Nobody waits for it, so callers come first.
        let _it_works_at_any = rustix::process::setpriority_process(None, 10);
        repeat(serving, "sealing the journal", &wake.seal, millis(250), || seal::tend(serving))
    });
    let mut keeper = crate::privacy::Keeper::default();
    scope.spawn(move || {
        repeat(serving, "erasing and expiring", &wake.privacy, millis(1000), || {
            keeper.tend(serving)
        })
    });
    let mut pusher = deliver::Pusher::default();
    scope.spawn(move || {
        repeat(serving, "delivering alerts", &wake.deliver, millis(250), || pusher.tend(serving))
    });
}

/// Does `work` when woken and every `period`, until the boot ends. A failure is logged once.
fn repeat(
    serving: &Serving,
    what: &str,
    waker: &Waker,
    period: Duration,
    mut work: impl FnMut() -> Result<(), Error>,
) {
    let mut last_failure = None;
    while !serving.has_ended() {
        let failure = work()
            .err()
            .filter(|error| !matches!(error, Error::Stopping))
            .map(|error| error.to_string());
        match &failure {
            Some(failure) if last_failure.as_ref() != Some(failure) => {
                tracing::warn!("{what} failed, and will be tried again: {failure}")
            }
            None if last_failure.is_some() => tracing::info!("{what} works again"),
            _ => {}
        }
        if failure.is_some() {
            // Callers who wait keep waking us, and must not turn an outage into a flood.
            std::thread::sleep(Duration::from_millis(50));
        }
        last_failure = failure;
        waker.sleep(period);
    }
}

/// Attests again halfway through a result's life, and whenever the verifier asks.
fn renew(serving: &Serving, settled_at: &mut u64) -> Result<(), Error> {
    let (identity, renew_at, now, ales) = {
        let mut current = lock(&serving.attestation);
        (
            current.identity.clone(),
            current.renew_at,
            current.now(),
            std::mem::take(&mut current.ales),
        )
    };
    // The verifier goes on asking until it has witnessed what the last attestation led to.
    if !ales.is_empty() || *settled_at == 0 {
        witness::hand_over(serving, &ales)?;
        *settled_at = serving.durable.load(SeqCst);
    }
    if Instant::now() < renew_at && serving.reattest_at.load(SeqCst) < *settled_at {
        return Ok(());
    }
    let attestation = match boot::attest(&serving.config, &identity, now, |command| {
        serving.is_attesting.store(true, SeqCst);
        let done = serving.pipeline.run(&[command], None);
        serving.is_attesting.store(false, SeqCst);
        Ok(done?.answer)
    }) {
        // An enclave that the verifier refuses must not serve out its last result.
        Err(refusal @ Error::Verifier(_)) if refusal.needs_operator() => {
            serving.end_on_error(Err(refusal));
            return Ok(());
        }
        // Its text has the time in it, and would be logged at every try.
        Err(Error::Clock(_)) => {
            return Err(Error::Clock("the verifier's clock has jumped; run `gec doctor`".into()));
        }
        attested => attested?,
    };
    let certify = Command::Certify { result: attestation.result.as_bytes() };
    serving.pipeline.run(&[certify], Some(attestation.evidence.clone()))?.answer.done()?;
    *lock(&serving.attestation) = attestation;
    *settled_at = 0;
    serving.wake.attest.wake();
    Ok(())
}

/// Waits until the index holds all that is durable now, so that finished work is not found again.
fn await_index(serving: &Serving) {
    serving.await_size(Follower::Index, serving.durable.load(SeqCst), Duration::MAX);
}

/// When to try again something that has failed this often.
fn retry_at(failures: u32) -> Instant {
    Instant::now() + Duration::from_millis(125 << failures.min(7))
}
