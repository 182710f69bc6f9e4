//! The host's directory, and the locks on it.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use gec_os::file::{self, Lock};
use gec_records::checkpoint::{Checkpoint, TreeHead};
use gec_records::entry::{Line, lines};
use gec_records::{Time, Uuid};

use crate::Error;
use crate::journal::{Batch, Folder, JournalError, Overwriting, ReadLock, Reader, rewind};

const LOSS: &str = "declared-loss";
const LOSS_HEADER: &str = "gec-loss/v1\n";

#[derive(Debug, Clone)]
pub struct Files(PathBuf);

/// While this lives, no enclave runs and nothing in the directory changes.
pub struct Pause {
    _locks: [Lock; 3],
}

impl Files {
    pub fn in_directory(directory: impl Into<PathBuf>) -> Self {
        Self(directory.into())
    }

    pub fn directory(&self) -> &Path {
        &self.0
    }

    /// The open file of the log, whose earlier parts are beside it. Everything else but the sealed
    /// key can be made again from the log.
    pub fn journal(&self) -> PathBuf {
        self.0.join("journal")
    }

    /// Without it, the next boot makes a successor key.
    pub fn sealed_key(&self) -> PathBuf {
        self.0.join("sealed-key")
    }

    pub fn database(&self) -> PathBuf {
        self.0.join("index.db")
    }

    pub fn snapshot(&self) -> PathBuf {
        self.0.join("snapshot")
    }

    /// How many entries the snapshot covers.
    pub(crate) fn snapshot_size(&self) -> Option<u64> {
        let mut size = [0; 8];
        File::open(self.snapshot()).ok()?.read_exact(&mut size).ok()?;
        Some(u64::from_be_bytes(size))
    }

    /// The Merkle tree, from which the witnesses get their proofs.
    pub(crate) fn tree(&self) -> PathBuf {
        self.0.join("tree")
    }

    /// The newest checkpoint that the verifier and enough witnesses have cosigned.
    pub fn checkpoint(&self) -> PathBuf {
        self.0.join("checkpoint")
    }

    /// Keeps the operator's word that whatever followed the first `size` entries is lost.
    pub fn declare_loss(&self, size: u64) -> Result<(), Error> {
        Ok(file::write(self.0.join(LOSS), format!("{LOSS_HEADER}{size}"))?)
    }

    pub(crate) fn declared_loss(&self) -> Option<u64> {
        std::fs::read_to_string(self.0.join(LOSS)).ok()?.strip_prefix(LOSS_HEADER)?.parse().ok()
    }

    /// Which entries a run of expiry is replacing with stubs.
    pub(crate) fn plan(&self) -> PathBuf {
        self.0.join("journal.plan")
    }

    /// The batches that are being overwritten just now.
    pub(crate) fn redo(&self) -> PathBuf {
        self.0.join("journal.redo")
    }

    /// The plan, from when the journal has all its stubs until the other copies are gone too.
    pub(crate) fn applied_plan(&self) -> PathBuf {
        self.0.join("journal.applied")
    }

    /// When each part of the journal may next have something to expire.
    pub(crate) fn expiry_schedule(&self) -> PathBuf {
        self.0.join("expiry")
    }

    pub(crate) fn packages(&self) -> PathBuf {
        self.0.join("packages")
    }

    pub(crate) fn package(&self, id: Uuid, extension: &str) -> PathBuf {
        self.packages().join(format!("{id}.{extension}"))
    }

    pub(crate) fn lock(&self, name: &str) -> Result<Lock, Error> {
        if !self.0.is_dir() {
            file::create_directory(&self.0)?;
        }
        Ok(Lock::acquire(self.0.join(format!("{name}.lock")))?)
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.0.join("pause.lock").exists() && self.lock("pause").is_err()
    }

    fn await_lock(&self, name: &str, until: Instant) -> Result<Lock, Error> {
        loop {
            match self.lock(name) {
                Err(_) if Instant::now() < until => std::thread::sleep(Duration::from_millis(20)),
                taken => return taken,
            }
        }
    }

    /// Has a running host stop its enclave, and boot again once the result is dropped.
    pub fn pause(&self, patience: Duration) -> Result<Pause, Error> {
        let until = Instant::now() + patience;
        let take = |name| self.await_lock(name, until);
        Ok(Pause { _locks: [take("change")?, take("pause")?, take("enclave")?] })
    }

    /// While the result lives the enclave goes on serving, and nobody can [pause](Self::pause) it.
    pub fn keep_unchanged(&self, patience: Duration) -> Result<Lock, Error> {
        self.await_lock("change", Instant::now() + patience)
    }

    /// The head of the journal, which may be ahead of [`Self::checkpoint`]. None if there is no
    /// entry. It reads the open file, and no segment.
    ///
    /// Like [`Self::read_log`], it first finishes an expiry that a crash interrupted. So a copy of
    /// the journal that is made next, during a [`Pause`], is sound by itself.
    pub fn head(&self) -> Result<Option<TreeHead>, Error> {
        self.last_checkpoint()?.map(|note| head_of(&note)).transpose()
    }

    /// The GEC's own checkpoint over [`Self::head`].
    pub fn last_checkpoint(&self) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.last_batch(None)?.map(|batch| batch.checkpoint))
    }

    /// The time that the log has reached.
    pub fn last_time(&self) -> Result<Time, Error> {
        self.last_time_after(None)
    }

    /// `known` is the offset of a batch. Nothing before it is read.
    pub(crate) fn last_time_after(&self, known: Option<u64>) -> Result<Time, Error> {
        Ok(self.last_batch(known)?.map_or(Ok(Time::MIN), |batch| batch.last_time())?)
    }

    fn last_batch(&self, known: Option<u64>) -> Result<Option<Batch>, Error> {
        if !self.journal().try_exists()? {
            return Ok(None);
        }
        let _reading = ReadLock::wait(self)?;
        let (mut reader, mut last) = (Reader::near_end(&self.journal())?, None);
        reader.seek(reader.offset().max(known.unwrap_or(0)));
        while let Some(batch) = reader.next_undamaged()? {
            last = Some(batch);
        }
        Ok(last)
    }

    /// Reads every batch, and so finds damage anywhere.
    pub fn check_journal(&self) -> Result<(), Error> {
        if self.journal().try_exists()? {
            let (_reading, mut reader) =
                (ReadLock::wait(self)?, Reader::open(&self.journal(), None)?);
            while reader.next_framed()?.is_some() {}
        }
        Ok(())
    }

    /// If the open file is lost or older than the segments, goes on from the last of them, as the
    /// next boot would.
    pub fn mend_journal(&self, _: &Pause) -> Result<(), Error> {
        let has_parts = Folder::ALL.iter().any(|folder| folder.beside(&self.journal()).exists());
        if has_parts { Ok(rewind::mend(&self.journal())?) } else { Ok(()) }
    }

    /// Gives up the journal from its first damaged batch on, and keeps a copy of it as it was.
    pub fn cut_at_damage(&self, _: &Pause) -> Result<(), Error> {
        match self.check_journal() {
            Err(Error::Journal(JournalError::Damaged { offset, .. })) => {
                let _no_reader = Overwriting::wait(self)?;
                Ok(rewind::cut(&self.journal(), offset)?)
            }
            _ => Ok(()),
        }
    }

    /// Hands over each entry that `checkpoint` covers, with its SAR or evidence if it has one.
    pub fn read_log<E: From<Error>>(
        &self,
        checkpoint: &[u8],
        mut take: impl FnMut(&[u8], Option<&[u8]>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (size, _reading) = (head_of(checkpoint)?.size, ReadLock::wait(self)?);
        let (mut reader, mut read) = (Reader::open(&self.journal(), None).map_err(Error::from)?, 0);
        while read < size {
            let short = || {
                Error::Stored(format!("the journal has {read} entries, and the checkpoint {size}"))
            };
            let batch = reader.next_undamaged().map_err(Error::from)?.ok_or_else(short)?;
            let has_stubs = memchr::memmem::find(&batch.entries, b"\n\n").is_some();
            for line in lines(&batch.entries) {
                if has_stubs
                    && let Ok(Line::Expired(stub)) = Line::read(line)
                    && stub.expired_by >= size
                {
                    let stale = "records have expired since the checkpoint was read; try again";
                    return Err(Error::Stored(stale.into()).into());
                }
                take(line, batch.attachment_of(line))?;
            }
            read = batch.size;
        }
        Ok(())
    }
}

pub(crate) fn head_of(checkpoint: &[u8]) -> Result<TreeHead, Error> {
    Ok(Checkpoint::parse(checkpoint).map_err(|error| Error::Stored(error.to_string()))?.head)
}
