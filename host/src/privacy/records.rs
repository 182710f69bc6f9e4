//! The daily run that deletes the payloads which have outlived their windows (ACGP-5 6).

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use gec_records::entry::{Line, Payload, lines};
use gec_records::event::EventType;
use gec_records::retention::{DataType, Profile};
use gec_records::wire::Command;
use gec_records::{Time, Uuid};

use super::follow::of_stubs;
use super::log::{await_index, await_witness, number, of_type};
use super::schedule::{DAY_SECONDS, Schedule, Stretch};
use crate::Error;
use crate::journal::{Anchor, JournalError, Overwriting, Plan, ReadLock, Reader, load};
use crate::serving::Serving;

/// Small enough that requests are not kept waiting behind a piece.
const PIECE_BYTES: usize = 256 << 10;
const STRETCH_BYTES: u64 = 4 << 20;
/// How long an auditor has to fetch a package, at the least.
const PACKAGE_DAYS: u64 = 7;

pub(super) fn tend(serving: &Serving) -> Result<(), Error> {
    // An earlier run may have failed at any step.
    ReadLock::wait(&serving.config.files)?;
    delete_copies(serving)?;
    let (size, now) = (await_index(serving)?, gec_os::now());
    let schedule = Schedule::load(serving)?;
    if !schedule.is_due(now) {
        return Ok(());
    }
    let Run { mut schedule, batches, .. } = Run::offer(serving, schedule, now)?;
    let evidence = serving.pipeline.ask(Command::FinishExpiry)?;
    let last = if batches.is_empty() { size - 1 } else { number(&evidence)? };
    await_index(serving)?;
    let from = serving.read(|store| store.offset_before(last))?;
    let anchor = Anchor::at_entry(&serving.config.files.journal(), from, last)?;
    if !batches.is_empty() {
        let plan = Plan { expired_by: last, evidence: anchor.clone(), batches };
        if !delete(serving, &plan)? {
            return tend(serving);
        }
    }
    schedule.last_run = Some((now, size));
    schedule.save(serving, &anchor)?;
    delete_copies(serving)?;
    remove_packages(serving, now)
}

/// Shows the enclave what may be due, and gathers its answers.
struct Run<'a> {
    serving: &'a Serving,
    /// No window is so short that a later entry could be due.
    latest: Time,
    /// The entries that are yet to be sent, and for each the start of its batch and its sequence.
    piece: Vec<u8>,
    places: Vec<(u64, u64)>,
    /// The earliest answer in the stretch that is being read.
    due_at: Time,
    schedule: Schedule,
    batches: Vec<(u64, Vec<u64>)>,
}

impl<'a> Run<'a> {
    fn offer(serving: &'a Serving, known: Schedule, now: Time) -> Result<Self, Error> {
        let windows = DataType::ALL.iter().filter_map(|kind| kind.window_days(Profile::Standard));
        let shortest = windows.min().unwrap_or_default() * DAY_SECONDS * 1000;
        let mut run = Self {
            serving,
            latest: Time::from_millis(now.millis().saturating_sub(shortest)),
            piece: Vec::new(),
            places: Vec::new(),
            due_at: Time::MAX,
            schedule: Schedule::default(),
            batches: Vec::new(),
        };
        serving.pipeline.ask(Command::BeginExpiry)?;
        let mut reader = Reader::open(&serving.config.files.journal(), None)?;
        let start = known.frontier.unwrap_or(reader.offset());
        for stretch in known.stretches {
            match stretch.due_at <= now {
                true => {
                    run.read_all(&mut reader, stretch.start..stretch.end, Time::MAX).map(drop)?
                }
                false => run.schedule.stretches.push(stretch),
            }
        }
        let end = serving.durable_end.load(SeqCst);
        run.schedule.frontier = Some(run.read_all(&mut reader, start..end, run.latest)?);
        Ok(run)
    }

    /// Offers `offsets` in stretches, until a batch has an entry after `latest`. Returns where it
    /// stopped. A segment that is away stays due, and keeps nothing else from expiring.
    fn read_all(
        &mut self,
        reader: &mut Reader,
        offsets: Range<u64>,
        latest: Time,
    ) -> Result<u64, Error> {
        let mut start = offsets.start;
        while start < offsets.end {
            reader.seek(start);
            let limit = match reader.file_end() {
                Err(JournalError::Away { path, entries, end }) => {
                    let (first, last) = entries.into_inner();
                    tracing::warn!(first, last, "cannot expire entries that are not at {path:?}");
                    let end = end.min(offsets.end);
                    self.schedule.stretches.push(Stretch { start, end, due_at: Time::MIN });
                    start = end;
                    continue;
                }
                end => end?.min(offsets.end).min(start + STRETCH_BYTES),
            };
            start = self.read(reader, limit, latest)?;
            if start < limit {
                break;
            }
        }
        Ok(start)
    }

    /// Offers the batches before `limit` as one stretch, until one has an entry after `latest`.
    /// Returns where the stretch ends.
    fn read(&mut self, reader: &mut Reader, limit: u64, latest: Time) -> Result<u64, Error> {
        let (start, mut end) = (reader.offset(), reader.offset());
        while let Some(batch) = reader.next_before(limit)? {
            let mut entries = Vec::new();
            for line in lines(&batch.entries) {
                if let Line::Whole(entry) = Line::read(line)? {
                    entries.push((line, entry));
                }
            }
            if entries.last().is_some_and(|(_, entry)| entry.timestamp > latest) {
                break;
            }
            for (line, entry) in entries {
                if entry.payload.decode::<Payload<'_>>()?.event_type.can_expire() {
                    self.piece.extend([line, b"\n"].concat());
                    self.places.push((end, entry.sequence));
                }
                if self.piece.len() >= PIECE_BYTES {
                    self.send()?;
                }
            }
            end = reader.offset();
        }
        self.send()?;
        let due_at = std::mem::replace(&mut self.due_at, Time::MAX);
        self.schedule.stretches.extend((due_at < Time::MAX).then_some(Stretch {
            start,
            end,
            due_at,
        }));
        Ok(end)
    }

    fn send(&mut self) -> Result<(), Error> {
        let entries = &std::mem::take(&mut self.piece);
        let answers = self.serving.pipeline.ask(Command::Expire { entries })?;
        if answers.len() != 8 * self.places.len() {
            return Err(Error::Link("the enclave did not answer for each entry".into()));
        }
        for ((batch, sequence), answer) in self.places.drain(..).zip(answers.chunks(8)) {
            match (number(answer)?, self.batches.last_mut()) {
                (0, Some((last, sequences))) if *last == batch => sequences.push(sequence),
                (0, _) => self.batches.push((batch, vec![sequence])),
                (until, _) => self.due_at = self.due_at.min(Time::from_millis(until)),
            }
        }
        Ok(())
    }
}

/// Waits for as long as it takes: giving up would mean logging the same evidence again. Returns
/// false, with nothing deleted, if a legal hold was placed meanwhile.
fn delete(serving: &Serving, plan: &Plan) -> Result<bool, Error> {
    while let Err(error) = await_witness(serving, plan.expired_by) {
        if serving.has_ended() {
            return Err(error);
        }
    }
    while !serving.has_ended() {
        if let Some(overwriting) = Overwriting::try_begin(&serving.config.files)? {
            await_index(serving)?;
            let holds = of_type(EventType::LegalHoldPlaced, plan.expired_by);
            if !serving.read(|store| store.page(&holds))?.is_empty() {
                return Ok(false);
            }
            let applied = overwriting.apply(plan, &*serving.config.disk);
            // A batch may be torn, and the next boot mends that before it reads any.
            if let Err(error @ Error::Journal(_)) = applied {
                serving.end_on_error(Err(error));
                break;
            }
            applied?;
            tracing::info!(entries = plan.sequences().count(), "deleted the payloads that expired");
            return Ok(true);
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    Err(Error::Stopping)
}

/// Once the journal has a run's stubs: deletes the payloads in the store, and their keys.
fn delete_copies(serving: &Serving) -> Result<(), Error> {
    let files = &serving.config.files;
    let Some(plan) = load::<Plan>(&files.applied_plan())? else { return Ok(()) };
    if plan.evidence.is_in(&files.journal())? {
        let mut reader = Reader::open(&files.journal(), None)?;
        for some in plan.batches.chunks(64) {
            let mut stubs = Vec::new();
            for (offset, _) in some {
                reader.seek(*offset);
                let batch = reader.next_before(u64::MAX)?;
                for line in lines(&batch.unwrap_or_default().entries) {
                    if let Line::Expired(stub) = Line::read(line)? {
                        stubs.push((stub.sequence, line.to_vec()));
                    }
                }
            }
            serving.read(|store| store.replace_with_stubs(&stubs))?;
            if serving.has_ended() {
                return Err(Error::Stopping);
            }
        }
        let (first, last) = (plan.sequences().next(), plan.sequences().next_back());
        for ids in of_stubs(serving, first.unwrap_or(0)..=last.unwrap_or(0))?.chunks(1000) {
            serving.privacy.vault().destroy(ids)?;
        }
    }
    Ok(std::fs::remove_file(files.applied_plan())?)
}

/// Removes the packages that have had their time, if payloads have expired since they were made.
fn remove_packages(serving: &Serving, now: Time) -> Result<(), Error> {
    for found in std::fs::read_dir(serving.config.files.packages()).into_iter().flatten() {
        let path = found?.path();
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        let id = name.strip_suffix(".json").or(name.strip_suffix(".partial"));
        let Some(id) = id.and_then(|id| id.parse::<Uuid>().ok()) else { continue };
        let Some((asked, Some(ended))) = serving.read(|store| store.job(id))? else { continue };
        let (asked, Line::Whole(ended)) = (Line::read(&asked)?, Line::read(&ended)?) else {
            continue;
        };
        let since = of_type(EventType::RecordsExpired, asked.sequence());
        if now.seconds_since(ended.timestamp) >= PACKAGE_DAYS * DAY_SECONDS
            && !serving.read(|store| store.page(&since))?.is_empty()
        {
            std::fs::remove_file(path)?;
        }
    }
    Ok(())
}
