//! Puts stubs in the place of expired entries, so that no offset moves.
//!
//! A verifier accepts all of a run's stubs or none. So the plan is durable before the first byte
//! changes, whoever finds a plan finishes it, and those who read the whole log lock the directory
//! against it. Batches are durable in a redo record before they are overwritten.

use std::fs::{File, TryLockError};
use std::io::{self, Read};
use std::path::Path;

use gec_os::file;
use gec_records::entry::{Line, lines};
use gec_records::json::Encode;
use gec_records::retention::Stub;

use super::plan::{Plan, load, save};
use super::{Batch, Disk, JournalError, Reader, SystemDisk};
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
            remove(files, &files.redo())?;
            std::fs::rename(files.plan(), files.applied_plan())?;
            Ok(file::sync_directory(files.directory())?)
        } else {
            tracing::warn!("dropped an unfinished expiry, which was of another journal");
            remove(files, &files.redo()).and_then(|()| remove(files, &files.plan()))
        }
    }

    fn overwrite(&self, plan: &Plan, disk: &dyn Disk) -> Result<(), Error> {
        let path = self.files.journal();
        self.write(&load(&self.files.redo())?.unwrap_or_default(), disk)?;
        let (mut redo, mut bytes) = (Redo::new(), 0);
        for (place, (offset, sequences)) in plan.batches.iter().enumerate() {
            let damaged = || JournalError::Damaged { path: path.clone(), offset: *offset };
            let batch = Reader::open(&path, Some(*offset))?.next_whole()?.ok_or_else(damaged)?;
            let entries = with_stubs(&batch.entries, sequences, plan.expired_by)?;
            if entries != batch.entries {
                let encoded = Batch { entries, ..batch }.encode()?;
                bytes += encoded.len();
                redo.push((*offset, encoded));
            }
            if bytes >= REDO_BYTES || (bytes > 0 && place + 1 == plan.batches.len()) {
                save(&self.files.redo(), &redo)?;
                self.write(&std::mem::take(&mut redo), disk)?;
                bytes = 0;
            }
        }
        Ok(())
    }

    fn write(&self, redo: &Redo, disk: &dyn Disk) -> Result<(), Error> {
        let path = self.files.journal();
        let written = || {
            let journal = Locked(File::options().write(true).open(&path)?);
            journal.0.lock()?;
            redo.iter().try_for_each(|(offset, bytes)| disk.write(&journal.0, bytes, *offset))?;
            journal.0.unlock()?;
            disk.sync(&journal.0)
        };
        Ok(written().map_err(|source| JournalError::Io { path: path.clone(), source })?)
    }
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
    let mut size = [0; 8];
    let read = File::open(files.snapshot()).and_then(|mut file| file.read_exact(&mut size));
    match read.is_ok() && Some(u64::from_be_bytes(size)) > plan.sequences().next_back() {
        true => Ok(()),
        false => remove(files, &files.snapshot()),
    }
}

fn remove(files: &Files, path: &Path) -> Result<(), Error> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error.into()),
        Ok(()) => Ok(file::sync_directory(files.directory())?),
    }
}
