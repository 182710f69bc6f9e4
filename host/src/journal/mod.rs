//! The journal: one file of batches, and the commit point. It is only appended to, but for the
//! stubs that expiry puts in the place of entries.

mod batch;
mod overwrite;
mod plan;

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use batch::HEADER;
pub use batch::{Batch, JournalError, Reader};
use gec_os::file;
pub use overwrite::{Overwriting, ReadLock};
pub use plan::{Anchor, Plan};
pub(crate) use plan::{load, save};

/// The calls that can lose data, so that tests can make them fail.
pub trait Disk: Send + Sync {
    fn write(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        file.write_all_at(bytes, offset)
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        file.sync_data()
    }

    fn cut(&self, file: &File, length: u64) -> io::Result<()> {
        file.set_len(length)
    }
}

pub struct SystemDisk;

impl Disk for SystemDisk {}

pub struct Journal {
    file: File,
    path: PathBuf,
    disk: Arc<dyn Disk>,
    end: u64,
    /// The log's size and checkpoint. An empty log has no checkpoint.
    size: u64,
    checkpoint: Vec<u8>,
}

impl Journal {
    /// Opens the journal, making it if need be. Reading starts at `known`, the offset of a batch
    /// that is known to be whole, so that opening does not slow down as the log grows.
    pub fn open(
        path: &Path,
        known: Option<u64>,
        disk: Arc<dyn Disk>,
    ) -> Result<Self, JournalError> {
        let failed = |source| JournalError::Io { path: path.into(), source };
        if !path.try_exists().map_err(failed)? {
            file::write_secret(path, HEADER).map_err(|error| failed(io::Error::other(error)))?;
        }
        let mut reader = Reader::open(path, known)?;
        let mut last = Batch::default();
        while let Some(batch) = reader.next_whole()? {
            last = batch;
        }
        let file = OpenOptions::new().write(true).open(path).map_err(failed)?;
        let tail = reader.torn_tail()?;
        if !tail.is_empty() {
            // Normally nobody was told of these bytes. If a failing disk spoilt them later, the
            // verifier will refuse the shorter log, and they are all that is left of it.
            file::write_secret(path.with_extension("torn"), &tail)
                .map_err(|error| failed(io::Error::other(error)))?;
            tracing::warn!(
                bytes = tail.len(),
                "set aside an unfinished write at the end of the journal"
            );
            disk.cut(&file, reader.offset()).map_err(failed)?;
        }
        // A crash may have left a whole batch that is only in the page cache.
        disk.sync(&file).map_err(failed)?;
        Ok(Self {
            file,
            path: path.into(),
            disk,
            end: reader.offset(),
            size: last.size,
            checkpoint: last.checkpoint,
        })
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn checkpoint(&self) -> &[u8] {
        &self.checkpoint
    }

    /// Returns once the batch is durable. After an error, open the journal again.
    pub fn append(&mut self, batch: &Batch) -> Result<(), JournalError> {
        let written = batch.encode().and_then(|bytes| {
            self.disk.write(&self.file, &bytes, self.end)?;
            self.disk.sync(&self.file).map(|()| bytes.len() as u64)
        });
        match written {
            Ok(length) => {
                (self.end, self.size) = (self.end + length, batch.size);
                self.checkpoint.clone_from(&batch.checkpoint);
                Ok(())
            }
            Err(source) => {
                // After a failed sync the kernel may show bytes that it will never write.
                let _opening_cuts_it_otherwise = self.disk.cut(&self.file, self.end);
                Err(JournalError::Io { path: self.path.clone(), source })
            }
        }
    }
}

#[deprecated(note = "it is called `ReadLock`")]
pub type Still = ReadLock;
