//! The worker: what falls due when.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use gec_records::Time;
use gec_records::envelope::Purpose;
use gec_records::wire::Command;

use super::log::number;
use super::{PAGE, erasure, follow, is_understood, joined, outage, records};
use crate::Error;
use crate::serving::Serving;

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
const AFTER_FAILURE: Duration = Duration::from_secs(10);

/// Work that is due at first, and then again after a pause.
#[derive(Default)]
struct Timer(Option<Instant>);

impl Timer {
    fn is_due(&self) -> bool {
        self.0.is_none_or(|at| at <= Instant::now())
    }

    fn every(
        &mut self,
        period: Duration,
        work: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        if !self.is_due() {
            return Ok(());
        }
        let done = work();
        let pause = if done.is_ok() { period } else { period.min(AFTER_FAILURE) };
        self.0 = Some(Instant::now() + pause);
        done
    }
}

#[derive(Default)]
pub(crate) struct Keeper {
    following: Timer,
    probing: Timer,
    rotating: Timer,
    obeying: Timer,
    expiring_keys: Timer,
    expiring_records: Timer,
}

impl Keeper {
    pub fn tend(&mut self, serving: &Serving) -> Result<(), Error> {
        if !serving.privacy.is_prepared.load(SeqCst) {
            return Ok(());
        }
        self.probing.every(SECOND, || outage::tend(serving, false))?;
        let rotated = match serving.privacy.is_closed() {
            true => Ok(()),
            false => self.obey(serving).and(self.rotating.every(HOUR, || rotate(serving))),
        };
        if !is_understood(serving) {
            return rotated;
        }
        // One that fails does not keep the others from their turn.
        let erased = erasure::tend(serving);
        let followed = self.following.every(SECOND, || {
            let indexed = *serving.indexed.borrow();
            follow::follow(serving, indexed)
        });
        let keys = self.expiring_keys.every(HOUR, || expire_keys(serving));
        let records = self.expiring_records.every(HOUR, || beside_erasures(serving, records::tend));
        erased.and(followed).and(rotated).and(keys).and(records)
    }

    /// Carries out what `gec vault` has asked for. After a failure it waits, and so lets that
    /// command take over and say what is wrong.
    fn obey(&mut self, serving: &Serving) -> Result<(), Error> {
        let request = serving.config.files.vault_request();
        if !self.obeying.is_due() || request.touched_at().is_none() {
            return Ok(());
        }
        let obeyed = || {
            let is_under_way = request.take_up(&mut serving.privacy.vault(), gec_os::now())?;
            if is_under_way {
                rewrap(serving)?;
                request.finish();
            }
            Ok(())
        };
        obeyed().inspect_err(|_| self.obeying.0 = Some(Instant::now() + 2 * AFTER_FAILURE))
    }
}

/// Does long work on another thread, because callers wait for erasures.
fn beside_erasures(
    serving: &Serving,
    work: fn(&Serving) -> Result<(), Error>,
) -> Result<(), Error> {
    std::thread::scope(|scope| {
        let long = scope.spawn(|| work(serving));
        while !long.is_finished() {
            std::thread::sleep(Duration::from_millis(10));
            let _the_next_turn_reports_it = is_understood(serving).then(|| erasure::tend(serving));
        }
        long.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Also finishes a rotation or revocation that a crash interrupted.
fn rotate(serving: &Serving) -> Result<(), Error> {
    serving.privacy.vault().rotate_if_due(gec_os::now())?;
    rewrap(serving)
}

fn rewrap(serving: &Serving) -> Result<(), Error> {
    beside_erasures(serving, |serving| {
        let request = serving.config.files.vault_request();
        while serving.privacy.vault().rewrap(gec_os::now())? {
            if serving.has_ended() {
                return Err(Error::Stopping);
            }
            request.touch();
            // The lock is not fair, and the pipeline may be waiting for it.
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    })?;
    if is_understood(serving) { report(serving) } else { Ok(()) }
}

/// Logs the vault's operations. After a crash, one may be logged twice.
pub(super) fn report(serving: &Serving) -> Result<(), Error> {
    let reports = serving.privacy.vault().reports()?;
    // A closed vault could not note that they are logged.
    let Some((last, _)) = reports.last().filter(|_| !serving.privacy.is_closed()) else {
        return Ok(());
    };
    let commands: Vec<_> = reports.iter().map(|(_, event)| Command::Report { event }).collect();
    serving.pipeline.run(&commands, None)?.answer.done()?;
    Ok(serving.privacy.vault().reported(*last)?)
}

fn expire_keys(serving: &Serving) -> Result<(), Error> {
    let expire = |keys: &[u8]| serving.pipeline.ask(Command::ExpireKeys { keys });
    let latest = Time::from_millis(number(&expire(&[])?)?);
    follow::catch_up(serving)?;
    for purpose in [Purpose::PersonalData, Purpose::Member] {
        serving.privacy.in_pages(
            |vault, after| vault.for_purpose(purpose, latest, after, PAGE),
            |keys| {
                expire(&joined(keys))?;
                follow::catch_up(serving)?;
                // Only between pages, so that no key both expires and is redacted.
                erasure::tend(serving)
            },
        )?;
    }
    Ok(())
}
