//! Finding the file that holds a part of the journal, while the host moves parts from file to file.
//!
//! A part is in the open file, then in `unsealed/`, then in `segments/`. It is always put in the
//! next place before it leaves the last, so a search in that order finds it.

use std::io;
use std::path::{Path, PathBuf};

use super::JournalError;
use super::piece::{ORIGIN, Piece};
use super::span::{Folder, Position, Span};

pub struct Pieces {
    /// The open file, to which the host appends.
    pub journal: PathBuf,
    current: Option<Piece>,
    /// As they were last listed.
    segments: Vec<Span>,
}

fn is_gone<T>(opened: &Result<T, JournalError>) -> bool {
    matches!(opened, Err(JournalError::Io { source, .. }) if source.kind() == io::ErrorKind::NotFound)
}

impl Pieces {
    pub fn of(journal: &Path) -> Self {
        Self { journal: journal.into(), current: None, segments: Vec::new() }
    }

    /// A file that stays open would keep its space, and its expired payloads, after it is replaced.
    pub fn close(&mut self) {
        self.current = None;
    }

    /// The piece with the byte at `offset`. Past the end of the journal, that is the open file.
    pub fn at(&mut self, offset: u64) -> Result<&mut Piece, JournalError> {
        let piece = match self.current.take() {
            Some(piece) if piece.start.offset <= offset && offset < piece.end()? => piece,
            _ => self.take(offset)?,
        };
        Ok(self.current.insert(piece))
    }

    /// As [`Self::at`], for a caller that keeps the piece.
    pub fn take(&mut self, offset: u64) -> Result<Piece, JournalError> {
        self.find(offset, |position| position.offset)
    }

    /// As [`Self::at`], for an entry.
    pub fn with_entry(&mut self, sequence: u64) -> Result<&mut Piece, JournalError> {
        let piece = self.find(sequence, |position| position.size)?;
        Ok(self.current.insert(piece))
    }

    fn find(&mut self, wanted: u64, key: fn(Position) -> u64) -> Result<Piece, JournalError> {
        let open = Piece::plain(&self.journal)?;
        if wanted >= key(open.start) || open.start == ORIGIN {
            return Ok(open);
        }
        self.find_closed(wanted, key, open.start)
    }

    /// Looks among the files that are no longer written to, and that should reach up to `end`.
    pub fn find_closed(
        &mut self,
        wanted: u64,
        key: fn(Position) -> u64,
        end: Position,
    ) -> Result<Piece, JournalError> {
        let holds = |span: &Span| (key(span.start)..key(span.end)).contains(&wanted);
        let (journal, unsealed) = (&self.journal, Folder::Unsealed.list(&self.journal)?);
        for span in unsealed.iter().filter(|span| holds(span)) {
            let opened = Piece::plain(&Folder::Unsealed.path(journal, *span));
            if !is_gone(&opened) {
                return opened;
            }
        }
        for is_fresh in [false, true] {
            if is_fresh {
                self.segments = Folder::Segments.list(journal)?;
            }
            let after = self.segments.partition_point(|span| key(span.start) <= wanted);
            let Some(span) = self.segments[..after].last().filter(|span| holds(span)) else {
                continue;
            };
            let path = Folder::Segments.path(journal, *span);
            match (Piece::sealed(&path, *span), std::fs::read_link(&path)) {
                (opened, Ok(path)) if is_gone(&opened) => {
                    return Err(JournalError::Away {
                        path,
                        entries: span.entries(),
                        end: span.end.offset,
                    });
                }
                (opened, _) if is_gone(&opened) => {}
                (opened, _) => return opened,
            }
        }
        let known = || self.segments.iter().chain(&unsealed);
        let before = known().map(|span| span.end).filter(|end| key(*end) <= wanted).max();
        let after = known().map(|span| span.start).filter(|start| key(*start) > wanted).min();
        let gap = Span { start: before.unwrap_or(ORIGIN), end: after.unwrap_or(end) };
        let path = Folder::Segments.beside(journal).join(format!("{:012}-*", gap.start.size));
        Err(JournalError::Away { path, entries: gap.entries(), end: gap.end.offset })
    }
}
