//! The work that follows from the log. Each worker finds what is to be done in the journal or the
//! index, so after a crash it takes up where it was.

mod close;
mod deliver;
mod register;
mod scan;
mod snapshot;
mod witness;

use std::sync::atomic::Ordering::SeqCst;
use std::thread::Scope;
use std::time::{Duration, Instant};

use gec_records::wire::Command;
pub(crate) use snapshot::Snapshots;
pub(crate) use witness::Witness;

use crate::serving::{Serving, Waker, lock};
use crate::store::Store;
use crate::{Error, boot};

pub(crate) fn spawn<'s>(
    scope: &'s Scope<'s, '_>,
    serving: &'s Serving,
    mut store: Store,
    mut witness: Witness,
) {
    let (wake, millis) = (&serving.wake, Duration::from_millis);
    let mut reader = None;
    scope.spawn(move || {
        repeat(serving, "indexing", &wake.index, millis(50), || {
            index(serving, &mut store, &mut reader)
        })
    });
    scope.spawn(move || {
        repeat(serving, "witnessing", &wake.witness, millis(250), || witness.tend(serving))
    });
    let mut settled_at = 0;
    scope.spawn(move || {
        repeat(serving, "attesting", &wake.attest, millis(100), || renew(serving, &mut settled_at))
    });
    let mut closer = close::Closer::default();
    scope.spawn(move || {
        repeat(serving, "closing sessions", &wake.close, millis(250), || closer.tend(serving))
    });
    scope.spawn(move || {
        repeat(serving, "auditing", &wake.scan, millis(1000), || scan::tend(serving))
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

fn index(
    serving: &Serving,
    store: &mut Store,
    kept: &mut Option<crate::journal::Reader>,
) -> Result<(), Error> {
    let mut reader = kept.take().map_or_else(
        || store.reader(&serving.config.files.journal()).map(|(reader, _)| reader),
        Ok,
    )?;
    while let Some(indexed) = store.index(&mut reader, serving.durable_end.load(SeqCst))? {
        serving.indexed.send_replace(indexed.size);
        let wake = &serving.wake;
        let workers = [
            (indexed.closes, &wake.close),
            (indexed.jobs, &wake.scan),
            (indexed.alerts, &wake.deliver),
        ];
        workers.into_iter().filter(|(has_work, _)| *has_work).for_each(|(_, waker)| waker.wake());
        if serving.has_ended() {
            break;
        }
    }
    *kept = Some(reader);
    Ok(())
}

/// Attests again halfway through a result's life, and whenever the verifier asks.
fn renew(serving: &Serving, settled_at: &mut u64) -> Result<(), Error> {
    let (identity, renew_at, ales) = {
        let mut current = lock(&serving.attestation);
        (current.identity.clone(), current.renew_at, std::mem::take(&mut current.ales))
    };
    // The verifier goes on asking until it has witnessed what the last attestation led to.
    if !ales.is_empty() || *settled_at == 0 {
        witness::hand_over(serving, &ales)?;
        *settled_at = serving.durable.load(SeqCst);
    }
    if Instant::now() < renew_at && serving.reattest_at.load(SeqCst) < *settled_at {
        return Ok(());
    }
    let attestation = match boot::attest(&serving.config, &identity, |command| {
        Ok(serving.pipeline.run(&[command], None)?.answer)
    }) {
        // An enclave that the verifier refuses must not serve out its last result.
        Err(refusal @ Error::Verifier(_)) if refusal.needs_operator() => {
            serving.end_on_error(Err(refusal));
            return Ok(());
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
    let durable = serving.durable.load(SeqCst);
    serving.wake.index.wake();
    while *serving.indexed.borrow() < durable && !serving.has_ended() {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// When to try again something that has failed this often.
fn retry_at(failures: u32) -> Instant {
    Instant::now() + Duration::from_millis(125 << failures.min(7))
}
