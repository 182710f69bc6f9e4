//! Reading batches in order.

use std::path::Path;

use super::JournalError;
use super::batch::{Batch, Framed, MARK};
use super::piece::{Form, ORIGIN, Piece};
use super::pieces::Pieces;

pub struct Reader {
    pieces: Pieces,
    offset: u64,
}

impl Reader {
    /// Starts at `offset`, which must be where a batch starts, or else at the first batch.
    pub fn open(path: &Path, offset: Option<u64>) -> Result<Self, JournalError> {
        Piece::plain(path)?;
        Ok(Self { pieces: Pieces::of(path), offset: offset.unwrap_or(ORIGIN.offset) })
    }

    /// Starts at the first batch of the open file, which always has the log's last.
    pub(crate) fn near_end(path: &Path) -> Result<Self, JournalError> {
        Ok(Self { pieces: Pieces::of(path), offset: Piece::plain(path)?.start.offset })
    }

    /// Starts at the batch that holds entry `sequence`, or at the end if there is none.
    pub fn at_entry(path: &Path, sequence: u64) -> Result<Self, JournalError> {
        let mut pieces = Pieces::of(path);
        let piece = pieces.with_entry(sequence)?;
        let start = match &piece.form {
            Form::Plain { .. } => piece.start,
            Form::Sealed(segment) => segment.mark_before(sequence),
        };
        let mut reader = Self { pieces, offset: start.offset };
        loop {
            let offset = reader.offset;
            if reader.next_framed()?.is_none_or(|batch| batch.size > sequence) {
                return Ok(Self { offset, ..reader });
            }
        }
    }

    /// Where the next batch starts.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Goes on from another batch.
    pub(crate) fn seek(&mut self, offset: u64) {
        self.offset = offset;
    }

    /// Where the file that holds the next batch ends.
    pub(crate) fn file_end(&mut self) -> Result<u64, JournalError> {
        self.pieces.at(self.offset)?.end()
    }

    /// The next batch, or None if there is no whole one here.
    pub fn next_whole(&mut self) -> Result<Option<Batch>, JournalError> {
        let Some(framed) = self.settled_batch()? else { return Ok(None) };
        let length = framed.bytes.len() as u64;
        Ok(framed.decode().inspect(|_| self.offset += length))
    }

    /// As [`Self::next_whole`], but None only at the end. A host may be appending meanwhile.
    pub fn next_undamaged(&mut self) -> Result<Option<Batch>, JournalError> {
        let offset = self.offset;
        let Some(framed) = self.next_framed()? else { return Ok(None) };
        match framed.decode() {
            Some(batch) => Ok(Some(batch)),
            None => Err(self.pieces.at(offset)?.damaged(offset)),
        }
    }

    /// As [`Self::next_undamaged`], with the batch as it is stored.
    pub(crate) fn next_framed(&mut self) -> Result<Option<Framed>, JournalError> {
        let framed = match self.settled_batch()? {
            Some(framed) => framed,
            None if !self.has_more()? => return Ok(None),
            None => self.settled_batch()?.map_or_else(|| self.damaged(), Ok)?,
        };
        self.offset += framed.bytes.len() as u64;
        Ok(Some(framed))
    }

    /// The next batch of those that are known to be durable up to `end`.
    pub(crate) fn next_before(&mut self, end: u64) -> Result<Option<Batch>, JournalError> {
        if self.offset >= end {
            return Ok(None);
        }
        self.next_whole()?.map_or_else(|| self.damaged(), Ok).map(Some)
    }

    /// Expiry overwrites batches under a lock on the file, so a second look under it is final.
    fn settled_batch(&mut self) -> Result<Option<Framed>, JournalError> {
        let (offset, piece) = (self.offset, self.pieces.at(self.offset)?);
        let found = match piece.batch_at(offset) {
            Ok(None) => {
                piece.file.lock_shared().map_err(JournalError::at(&piece.path))?;
                let found = piece.batch_at(offset);
                piece.file.unlock().map_err(JournalError::at(&piece.path)).and(found)
            }
            found => found,
        };
        // Damage is told by the batch that it is in, so that a cut can be made there.
        found.map_err(|error| match error {
            JournalError::Damaged { .. } => piece.damaged(offset),
            other => other,
        })
    }

    /// The bytes from where reading stopped, which must be no more than an unfinished write.
    pub(crate) fn torn_tail(&mut self) -> Result<Vec<u8>, JournalError> {
        if self.has_more()? {
            return self.damaged();
        }
        let piece = self.pieces.at(self.offset)?;
        let end = piece.end()?.max(self.offset);
        piece.read(self.offset, end)
    }

    /// Whether a batch was once whole at, or is whole beyond, the place where reading stopped.
    fn has_more(&mut self) -> Result<bool, JournalError> {
        const WINDOW: usize = 1 << 20;
        let mut open = Piece::plain(&self.pieces.journal)?;
        // A later file gets its name only once its first batch is durable.
        if open.start != ORIGIN && self.offset <= open.start.offset {
            return Ok(true);
        }
        let end = open.end()?;
        for start in (self.offset.saturating_add(1)..end).step_by(WINDOW - MARK.len()) {
            let window = open.read(start, end.min(start + WINDOW as u64))?;
            for at in memchr::memmem::find_iter(&window, MARK) {
                if open.batch_at(start + at as u64)?.is_some() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn damaged<T>(&mut self) -> Result<T, JournalError> {
        Err(self.pieces.at(self.offset)?.damaged(self.offset))
    }
}
