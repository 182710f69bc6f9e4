//! Gets each closing session its SAR and receipt.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Instant;

use gec_records::Uuid;
use gec_records::scitt::Sign1;
use gec_records::wire::Command;

use super::register::register;
use super::{await_index, retry_at};
use crate::Error;
use crate::serving::{Serving, lock};

/// Real services take seconds, so several registrations are under way at once.
const AT_ONCE: usize = 8;
const ROWS_BYTES: usize = 1 << 20;
/// One lost connection is not yet an outage.
const FAILURES_BEFORE_ALERT: u32 = 3;

#[derive(Default)]
pub(super) struct Closer {
    /// By session: when to try again, and how often it has failed.
    waiting: HashMap<u64, (Instant, u32)>,
}

impl Closer {
    pub fn tend(&mut self, serving: &Serving) -> Result<(), Error> {
        let mut due = serving.read(|store| store.closing_sessions())?;
        due.retain(|(number, _)| {
            self.waiting.get(number).is_none_or(|(at, _)| *at <= Instant::now())
        });
        let (threads, due, results) =
            (due.len().min(AT_ONCE), Mutex::new(due.into_iter()), Mutex::new(Vec::new()));
        if threads == 0 {
            return Ok(());
        }
        let work = || {
            for (number, id) in
                std::iter::from_fn(|| lock(&due).next().filter(|_| !serving.has_ended()))
            {
                let result = close(serving, number, id);
                lock(&results).push((number, id, result));
            }
        };
        std::thread::scope(|scope| {
            (1..threads).for_each(|_| drop(scope.spawn(work)));
            work();
        });

        let mut outcome = Ok(());
        for (number, session_id, result) in lock(&results).drain(..) {
            let failures = self.waiting.remove(&number).map_or(0, |(_, failures)| failures);
            match result {
                Ok(again) => self.waiting.extend(again.map(|at| (number, (at, failures)))),
                Err(error) => {
                    self.waiting.insert(number, (retry_at(failures), failures + 1));
                    if failures + 1 == FAILURES_BEFORE_ALERT {
                        serving
                            .pipeline
                            .run(&[Command::RegistrationFailed { session_id }], None)?;
                    }
                    outcome = Err(error);
                }
            }
        }
        await_index(serving);
        outcome
    }
}

fn close(serving: &Serving, number: u64, session_id: Uuid) -> Result<Option<Instant>, Error> {
    let mut chunks: Vec<Vec<u8>> = Vec::new();
    serving.read(|store| {
        store.summarised_payloads(number, |payload| match chunks.last_mut() {
            Some(chunk) if chunk.len() < ROWS_BYTES => chunk.extend([b"\n", payload].concat()),
            _ => chunks.push(payload.to_vec()),
        })
    })?;
    let rows = chunks.iter().map(|payloads| Command::SarRows { payloads });
    let commands: Vec<_> = [Command::BeginSar { session_id }]
        .into_iter()
        .chain(rows)
        .chain([Command::FinishSar])
        .collect();
    let statement = serving.pipeline.run(&commands, None)?.answer.done()?;
    let sar = Sign1::parse(&statement).map_err(|error| Error::Link(error.to_string()))?.payload;
    register(serving, &statement, sar.map(Vec::from))
}
