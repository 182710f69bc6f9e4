//! Puts stubs in the place of expired entries, so that no offset moves.
//!
//! A verifier accepts all of a run's stubs or none. So the plan is durable before the first byte
//! changes, whoever finds a plan finishes it, and those who read the whole log lock the directory
//! against it. A segment is written anew, which gives the space back. In the open file, batches are
//! durable in a redo record before they are overwritten.

use std::fs::{File, TryLockError};
use std::os::fd::AsRawFd;

use gec_os::file;
use gec_records::entry::{Line, lines};
use gec_records::json::Encode;
use gec_records::retention::Stub;

use super::plan::{Plan, load, save};
use super::read::batch::Framed;
use super::read::piece::{Form, Piece};
use super::read::segment::Sealing;
use super::staged::{self, remove};
use super::{Batch, Disk, JournalError, Pieces, SystemDisk, seal};
use crate::{Error, Files};

/// How much is overwritten with one sync.
const REDO_BYTES: usize = 4 << 20;

/// Batches as they are to be stored, each with its offset.
type Redo = Vec<(u64, Vec<u8>)>;

/// Unlocks when it is dropped. Closing is not enough: a child that is starting shares the file.
struct Locked(File);

impl Drop for Locked {
    fn drop(&mut self) {
        let _closing_releases_it_too = self.0.unlock();
    }
}

/// While this lives, the journal has all the stubs of each run or none, and gets no more.
pub struct ReadLock {
    _lock: Locked,
}

impl ReadLock {
    /// Waits for a run that is under way, and finishes one that was interrupted.
    pub fn wait(files: &Files) -> Result<Self, Error> {
        loop {
            let directory = Locked(File::open(files.directory())?);
            directory.0.lock_shared()?;
            if !files.plan().try_exists()? {
                return Ok(Self { _lock: directory });
            }
            drop(directory);
            match Overwriting::try_begin(files)? {
                Some(overwriting) => overwriting.finish(&SystemDisk)?,
                None => std::thread::sleep(std::time::Duration::from_millis(5)),
            }
        }
    }
}

/// The right to change the journal's entries.
pub struct Overwriting<'a> {
    files: &'a Files,
    _lock: Locked,
}

impl<'a> Overwriting<'a> {
    /// None while anyone holds a [`ReadLock`], or this.
    pub fn try_begin(files: &'a Files) -> Result<Option<Self>, Error> {
        let directory = File::open(files.directory())?;
        match directory.try_lock() {
            Ok(()) => Ok(Some(Self { files, _lock: Locked(directory) })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    /// Waits for the readers, and finishes a run that was interrupted.
    pub(crate) fn wait(files: &'a Files) -> Result<Self, Error> {
        let directory = Locked(File::open(files.directory())?);
        directory.0.lock()?;
        let overwriting = Self { files, _lock: directory };
        overwriting.finish(&SystemDisk).map(|()| overwriting)
    }

    /// The plan's evidence must have been witnessed. After an error, [`ReadLock::wait`] finishes it.
    pub fn apply(self, plan: &Plan, disk: &dyn Disk) -> Result<(), Error> {
        self.finish(disk)?;
        save(&self.files.plan(), plan)?;
        self.finish(disk)
    }

    fn finish(&self, disk: &dyn Disk) -> Result<(), Error> {
        let files = self.files;
        let Some(plan) = load::<Plan>(&files.plan())? else { return Ok(()) };
        if plan.evidence.is_in(&files.journal())? {
            drop_older_snapshot(files, &plan)?;
            self.overwrite(&plan, disk)?;
            remove(&files.redo())?;
            std::fs::rename(files.plan(), files.applied_plan())?;
            Ok(file::sync_directory(files.directory())?)
        } else {
            tracing::warn!("dropped an unfinished expiry, which was of another journal");
            Ok(remove(&files.redo()).and_then(|()| remove(&files.plan()))?)
        }
    }

    fn overwrite(&self, plan: &Plan, disk: &dyn Disk) -> Result<(), Error> {
        let journal = self.files.journal();
        let mut pieces = Pieces::of(&journal);
        for batch in load::<Redo>(&self.files.redo())?.unwrap_or_default().chunks(1) {
            write_over(pieces.at(batch[0].0)?, batch, disk)?;
        }
        remove(&self.files.redo())?;
        // A part that is half sealed has two copies of some payloads.
        for part in seal::unsealed(&journal)? {
            seal::seal(&journal, part, &|| false)?;
        }
        let mut rest = &plan.batches[..];
        while let Some((offset, _)) = rest.first() {
            let mut piece = pieces.take(*offset)?;
            let end = piece.end()?;
            let batches;
            (batches, rest) = rest.split_at(rest.partition_point(|(at, _)| *at < end).max(1));
            match piece.form {
                Form::Plain { .. } => self.in_place(&mut piece, batches, plan.expired_by, disk)?,
                Form::Sealed(_) => seal_anew(&mut piece, batches, plan.expired_by)?,
            }
        }
        Ok(())
    }

    fn in_place(
        &self,
        piece: &mut Piece,
        batches: &[(u64, Vec<u64>)],
        expired_by: u64,
        disk: &dyn Disk,
    ) -> Result<(), Error> {
        let (mut redo, mut bytes) = (Redo::new(), 0);
        for (place, (offset, sequences)) in batches.iter().enumerate() {
            let batch = stubbed(piece, *offset, sequences, expired_by)?;
            bytes += batch.bytes.len();
            redo.push((*offset, batch.bytes));
            if bytes >= REDO_BYTES || place + 1 == batches.len() {
                save(&self.files.redo(), &redo)?;
                write_over(piece, &std::mem::take(&mut redo), disk)?;
                bytes = 0;
            }
        }
        // The file may be sealed next, and the record is of no use then.
        Ok(remove(&self.files.redo())?)
    }
}

fn write_over(piece: &Piece, redo: &[(u64, Vec<u8>)], disk: &dyn Disk) -> Result<(), JournalError> {
    let failed = JournalError::at(&piece.path);
    // The name may have passed to the next open file, so the same file is opened by its descriptor.
    let same = format!("/proc/self/fd/{}", piece.file.as_raw_fd());
    let file = Locked(File::options().write(true).open(same).map_err(&failed)?);
    file.0.lock().map_err(&failed)?;
    for (offset, bytes) in redo {
        let place = piece.place_of(*offset).ok_or_else(|| piece.damaged(*offset))?;
        disk.write(&file.0, bytes, place).map_err(&failed)?;
    }
    file.0.unlock().and_then(|()| disk.sync(&file.0)).map_err(&failed)
}

fn seal_anew(piece: &mut Piece, batches: &[(u64, Vec<u64>)], expired_by: u64) -> Result<(), Error> {
    let (mut sealing, end) = (Sealing::starting_at(piece.start)?, piece.end()?);
    let mut batches = batches.iter().peekable();
    while let offset = sealing.span().end.offset
        && offset < end
    {
        sealing.push(&match batches.next_if(|(at, _)| *at == offset) {
            Some((_, sequences)) => stubbed(piece, offset, sequences, expired_by)?,
            None => piece.batch_at(offset)?.ok_or_else(|| piece.damaged(offset))?,
        })?;
    }
    if let Some((offset, _)) = batches.next() {
        return Err(piece.damaged(*offset).into());
    }
    // One that has moved is replaced where it is.
    Ok(staged::write(&piece.path.canonicalize()?, &sealing.finish()?)?)
}

/// The batch at `offset`, with stubs for `sequences`.
fn stubbed(
    piece: &mut Piece,
    offset: u64,
    sequences: &[u64],
    expired_by: u64,
) -> Result<Framed, Error> {
    let batch = piece.batch_at(offset)?.and_then(|framed| framed.checksum().zip(framed.decode()));
    let (checksum, batch) = batch.ok_or_else(|| piece.damaged(offset))?;
    let (size, entries) = (batch.size, with_stubs(&batch.entries, sequences, expired_by)?);
    Ok(Framed { bytes: Batch { entries, ..batch }.encode(checksum)?, size })
}

/// The same length as `entries`, with each line where it was.
fn with_stubs(entries: &[u8], sequences: &[u64], expired_by: u64) -> Result<Vec<u8>, Error> {
    let mut changed = entries.to_vec();
    for line in lines(entries) {
        let Line::Whole(entry) = Line::read(line)? else { continue };
        if sequences.binary_search(&entry.sequence).is_ok() {
            let mut stub = Stub::of(&entry, &entry.payload.decode()?, expired_by).to_json();
            if stub.len() >= line.len() {
                return Err(Error::Stored(format!("entry {} is too short", entry.sequence)));
            }
            stub.resize(line.len(), b'\n');
            let start = line.as_ptr().addr() - entries.as_ptr().addr();
            changed[start..][..line.len()].copy_from_slice(&stub);
        }
    }
    Ok(changed)
}

/// A replay from it would meet only some of the run's stubs, and then the evidence of all.
fn drop_older_snapshot(files: &Files, plan: &Plan) -> Result<(), Error> {
    match files.snapshot_size() > plan.sequences().next_back() {
        true => Ok(()),
        false => Ok(remove(&files.snapshot())?),
    }
}
