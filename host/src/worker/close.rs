//! Gets each closing session its SAR and receipt.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use gec_os::lock;
use gec_records::Uuid;
use gec_records::scitt::Sign1;
use gec_records::wire::Command;

use super::register::register;
use super::{repeat, retry_at};
use crate::Error;
use crate::serving::Serving;

/// Real services take seconds, so several registrations are under way at once.
const AT_ONCE: usize = 12;
const ROWS_BYTES: usize = 1 << 20;
/// One lost connection is not yet an outage.
const FAILURES_BEFORE_ALERT: u32 = 3;

#[derive(Default)]
struct Closer {
    /// By session number. The enclave's limit on sessions bounds it.
    closes: Mutex<HashMap<u64, Close>>,
    /// Held for a session whose rows pass [`ROWS_BYTES`], so that one such is in memory at a time.
    large: Mutex<()>,
}

#[derive(Default)]
struct Close {
    stage: Stage,
    /// Of its registration.
    failures: u32,
    complaint: Option<String>,
}

#[derive(Default, PartialEq)]
enum Stage {
    #[default]
    UnderWay,
    Again(Instant),
    /// The database lists it as closing until it has this many entries.
    Finished(u64),
}

/// Runs until the boot ends. Each close starts once it is found, whatever the others wait for.
pub(super) fn run(serving: &Serving) {
    let (closer, (due, taken)) = (Closer::default(), channel());
    let taken = Mutex::new(taken);
    std::thread::scope(|scope| {
        for _ in 0..AT_ONCE {
            scope.spawn(|| closer.work(serving, &taken));
        }
        let period = Duration::from_millis(250);
        repeat(serving, "closing sessions", &serving.wake.close, period, || {
            closer.find(serving, &due)
        });
        drop(due);
    });
}

impl Closer {
    fn find(&self, serving: &Serving, due: &Sender<(u64, Uuid)>) -> Result<(), Error> {
        // Taken first, so that the list is at least this recent.
        let indexed = *serving.indexed.borrow();
        let closing = serving.read(|store| store.closing_sessions())?;
        serving.metrics.pending_closes.set(closing.len() as f64);

        let listed: HashSet<u64> = closing.iter().map(|(number, _)| *number).collect();
        let (mut closes, now) = (lock(&self.closes), Instant::now());
        closes.retain(|number, close| match close.stage {
            Stage::UnderWay => true,
            Stage::Again(_) => listed.contains(number),
            Stage::Finished(size) => indexed < size,
        });
        for (number, id) in closing {
            let stage = closes.get(&number).map(|close| &close.stage);
            if stage.is_none_or(|stage| matches!(stage, Stage::Again(at) if *at <= now)) {
                closes.entry(number).or_default().stage = Stage::UnderWay;
                due.send((number, id)).map_err(|_| Error::Stopping)?;
            }
        }
        let complaints =
            closes.iter().filter_map(|(n, close)| Some((n, close.complaint.as_ref()?)));
        complaints.min().map_or(Ok(()), |(_, complaint)| Err(Error::Stored(complaint.clone())))
    }

    fn work(&self, serving: &Serving, taken: &Mutex<Receiver<(u64, Uuid)>>) {
        let next = || lock(taken).recv().ok().filter(|_| !serving.has_ended());
        while let Some((number, session_id)) = next() {
            let mut failures = lock(&self.closes).get(&number).map_or(0, |close| close.failures);
            let result = self.close(serving, number, session_id, &mut failures);
            let (stage, complaint) = match result {
                Ok(None) => (Stage::Finished(serving.durable.load(SeqCst)), None),
                Ok(Some(at)) => (Stage::Again(at), None),
                Err(Error::Stopping) => return,
                Err(error) => {
                    (Stage::Again(retry_at(failures.saturating_sub(1))), Some(error.to_string()))
                }
            };
            lock(&self.closes).insert(number, Close { stage, failures, complaint });
        }
    }

    /// Returns when to ask again, if the service has not finished.
    fn close(
        &self,
        serving: &Serving,
        number: u64,
        session_id: Uuid,
        failures: &mut u32,
    ) -> Result<Option<Instant>, Error> {
        let (mut chunks, mut large) = (Vec::<Vec<u8>>::new(), None);
        // A database that is down is no failure of the transparency service, and is not counted.
        serving.read(|store| {
            store.summarised_payloads(number, |payload| match chunks.last_mut() {
                Some(chunk) if chunk.len() < ROWS_BYTES => {
                    chunk.push(b'\n');
                    chunk.extend_from_slice(payload);
                }
                last => {
                    if last.is_some() {
                        large.get_or_insert_with(|| lock(&self.large));
                    }
                    chunks.push(payload.to_vec());
                }
            })
        })?;
        let registered = sign(serving, session_id, chunks).and_then(|statement| {
            large.take_if(|_| statement.len() < ROWS_BYTES);
            let signed =
                Sign1::parse(&statement).map_err(|error| Error::Link(error.to_string()))?;
            register(serving, &statement, signed.payload.map(Vec::from))
        });
        if registered.is_err() {
            *failures += 1;
            if *failures == FAILURES_BEFORE_ALERT {
                serving.pipeline.run(&[Command::RegistrationFailed { session_id }], None)?;
            }
        }
        registered
    }
}

/// The Signed Statement of a session's SAR.
fn sign(serving: &Serving, session_id: Uuid, chunks: Vec<Vec<u8>>) -> Result<Vec<u8>, Error> {
    let rows = chunks.iter().map(|payloads| Command::SarRows { payloads });
    let commands: Vec<_> = [Command::BeginSar { session_id }]
        .into_iter()
        .chain(rows)
        .chain([Command::FinishSar])
        .collect();
    serving.pipeline.run(&commands, None)?.answer.done()
}
