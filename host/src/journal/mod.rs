//! The journal, which is the commit point. It is only appended to, but for the stubs that expiry
//! puts in the place of entries.
//!
//! Batches go to the *open file*. Once that is full it moves to `unsealed/`, and later becomes a
//! compressed segment in `segments/`.

mod copy;
mod overwrite;
mod plan;
mod read;
pub(crate) mod rewind;
pub(crate) mod seal;
mod shelf;
mod staged;

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use copy::{Copied, CopyOptions};
pub use overwrite::{Overwriting, ReadLock};
pub use plan::{Anchor, Plan};
pub(crate) use plan::{load, save};
pub use read::batch::Batch;
use read::batch::Checksum;
pub(crate) use read::batch::FRAMING;
use read::piece::{ORIGIN, Piece, header};
pub(crate) use read::pieces::Pieces;
pub(crate) use read::span::Folder;
use read::span::{Position, Span};
pub use read::{JournalError, Reader};
pub use shelf::{Place, Segment};
use staged::Staged;

/// How much the open file takes, unless the settings say otherwise.
pub(crate) const SEGMENT_BYTES: u64 = 16 << 20;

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
    segment_bytes: u64,
    /// What the open file holds, and how long it is.
    span: Span,
    length: u64,
    /// An empty log has none.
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
        let failed = JournalError::at(path);
        rewind::mend(path)?;
        let open = Piece::plain(path)?;
        let mut reader = Reader::open(path, known.max(Some(open.start.offset)))?;
        let mut last = Batch::default();
        while let Some(batch) = reader.next_whole()? {
            last = batch;
        }
        let file = OpenOptions::new().write(true).open(path).map_err(&failed)?;
        let (tail, end) = (reader.torn_tail()?, reader.offset());
        let length = open.place_of(end).ok_or_else(|| open.damaged(end))?;
        if !tail.is_empty() {
            // Normally nobody was told of these bytes. If a failing disk spoilt them later, the
            // verifier will refuse the shorter log, and they are all that is left of it.
            staged::write(&path.with_extension("torn"), &tail)?;
            tracing::warn!(
                bytes = tail.len(),
                "set aside an unfinished write at the end of the journal"
            );
            disk.cut(&file, length).map_err(&failed)?;
        }
        // A crash may have left a whole batch, or the file's name, only in the page cache.
        disk.sync(&file).map_err(&failed)?;
        staged::sync_parent(path)?;
        Ok(Self {
            file,
            path: path.into(),
            disk,
            segment_bytes: SEGMENT_BYTES,
            span: Span { start: open.start, end: Position { offset: end, size: last.size } },
            length,
            checkpoint: last.checkpoint,
        })
    }

    /// The open file is closed once it holds this much.
    pub fn with_segments_of(self, bytes: u64) -> Self {
        Self { segment_bytes: bytes.max(1), ..self }
    }

    pub fn end(&self) -> u64 {
        self.span.end.offset
    }

    pub fn size(&self) -> u64 {
        self.span.end.size
    }

    pub fn checkpoint(&self) -> &[u8] {
        &self.checkpoint
    }

    /// Returns once the batch is durable. After an error, open the journal again.
    pub fn append(&mut self, batch: &Batch) -> Result<(), JournalError> {
        let is_full = self.end() - self.span.start.offset >= self.segment_bytes;
        let is_version_1 = self.span.start == ORIGIN && !is_full;
        let checksum = if is_version_1 { Checksum::Sha256 } else { Checksum::Xxh3 };
        let bytes = batch.encode(checksum).map_err(JournalError::at(&self.path))?;
        if is_full {
            self.begin_next_file(&bytes)?;
        } else if let Err(source) = self.write(&self.file, &bytes, self.length) {
            // After a failed sync the kernel may show bytes that it will never write.
            let _opening_cuts_it_otherwise = self.disk.cut(&self.file, self.length);
            return Err(JournalError::Io { path: self.path.clone(), source });
        }
        self.length += bytes.len() as u64;
        self.span.end = Position { offset: self.end() + bytes.len() as u64, size: batch.size };
        self.checkpoint.clone_from(&batch.checkpoint);
        Ok(())
    }

    fn write(&self, file: &File, bytes: &[u8], place: u64) -> io::Result<()> {
        self.disk.write(file, bytes, place).and_then(|()| self.disk.sync(file))
    }

    /// The full file gets its new name before it loses the old, so there is always an open file.
    fn begin_next_file(&mut self, batch: &[u8]) -> Result<(), JournalError> {
        let (failed, header) = (JournalError::at(&self.path), header(self.span.end));
        let next = Staged::create(&self.path)?;
        self.write(&next.file, &[&header, batch].concat(), 0).map_err(&failed)?;
        staged::link(&self.path, &Folder::Unsealed.path(&self.path, self.span))?;
        next.put_in_place()?;
        self.file = next.file.try_clone().map_err(&failed)?;
        (self.span.start, self.length) = (self.span.end, header.len() as u64);
        Ok(())
    }
}

#[deprecated(note = "it is called `ReadLock`")]
pub type Still = ReadLock;
