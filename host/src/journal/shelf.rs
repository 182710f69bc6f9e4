//! The segments as an operator sees them: listing them, moving them elsewhere and back.
//!
//! A segment that has moved leaves a symbolic link. So it is read where it is for as long as its
//! disk is mounted, and otherwise the error can say where it went.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use gec_records::Time;

use super::read::piece::{Form, ORIGIN, Piece, failure};
use super::read::pieces::Pieces;
use super::read::span::{Folder, Span};
use super::{JournalError, Overwriting, Reader, seal, staged};
use crate::{Error, Files};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Segment {
    pub entries: RangeInclusive<u64>,
    /// Before compression.
    pub journal_bytes: u64,
    pub place: Place,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Place {
    Here {
        bytes: u64,
    },
    /// No longer written to, and yet to be compressed.
    Unsealed,
    Moved {
        to: PathBuf,
    },
    /// It has moved, and is not there now.
    Away {
        at: PathBuf,
    },
    /// One or more segments, of which nothing is known.
    Missing,
}

/// The whole of a segment's file, once that is checked. None for a plain piece.
pub(super) fn checked_bytes(piece: &Piece) -> Result<Option<Vec<u8>>, JournalError> {
    let Form::Sealed(segment) = &piece.form else { return Ok(None) };
    segment.checked_bytes(&piece.file).map(Some).map_err(failure(&piece.path, piece.start.offset))
}

/// In order, up to the open file, with the gaps.
pub(super) fn survey(journal: &Path) -> Result<Vec<(Span, Place)>, JournalError> {
    let open = Piece::plain(journal)?.start;
    let unsealed = Folder::Unsealed.list(journal)?;
    let mut found: Vec<_> = unsealed.into_iter().map(|span| (span, Place::Unsealed)).collect();
    for span in Folder::Segments.list(journal)? {
        let path = Folder::Segments.path(journal, span);
        let place = match (std::fs::read_link(&path), path.metadata()) {
            (Ok(to), Ok(_)) => Place::Moved { to },
            (Ok(at), Err(_)) => Place::Away { at },
            (_, file) => Place::Here { bytes: file.map_err(JournalError::at(&path))?.len() },
        };
        found.push((span, place));
    }
    found.sort_by_key(|(span, _)| span.start);
    let (mut all, mut reached) = (Vec::new(), ORIGIN);
    for (span, place) in found.into_iter().filter(|(span, _)| span.end <= open) {
        if span.start > reached {
            all.push((Span { start: reached, end: span.start }, Place::Missing));
        }
        // Those that a part has become so far are counted with the part.
        if span.end > reached {
            reached = span.end;
            all.push((span, place));
        }
    }
    all.extend((reached < open).then_some((Span { start: reached, end: open }, Place::Missing)));
    Ok(all)
}

impl Files {
    /// All of the journal but its open file.
    pub fn segments(&self) -> Result<Vec<Segment>, Error> {
        if !self.journal().try_exists()? {
            return Ok(Vec::new());
        }
        let described = survey(&self.journal())?.into_iter().map(|(span, place)| Segment {
            entries: span.entries(),
            journal_bytes: span.end.offset - span.start.offset,
            place,
        });
        Ok(described.collect())
    }

    /// Seals all that waits for it, as a running host does in its own time.
    pub fn seal_segments(&self) -> Result<(), Error> {
        let journal = self.journal();
        for part in seal::unsealed(&journal)? {
            let _no_other_sealer = Overwriting::wait(self)?;
            if Folder::Unsealed.path(&journal, part).exists() {
                seal::seal(&journal, part, &|| false)?;
            }
        }
        Ok(())
    }

    /// Moves the segments whose entries are all older than `before`, and returns how many. Those
    /// that the next boot must replay stay. A host may be running.
    pub fn move_segments(&self, to: &Path, before: Time) -> Result<usize, Error> {
        let (journal, to) = (self.journal(), std::path::absolute(to)?);
        let own = self.directory().canonicalize()?;
        let real = to.ancestors().find_map(|existing| existing.canonicalize().ok());
        if real.is_some_and(|real| real.starts_with(own)) {
            return Err(Error::Stored("segments must move to outside the host's directory".into()));
        }
        self.seal_segments()?;
        let (replayed_from, mut moved) = (self.snapshot_size().unwrap_or(0), 0);
        for (span, place) in survey(&journal)? {
            if !matches!(place, Place::Here { .. }) {
                continue;
            } else if span.end.size >= replayed_from || last_time(&journal, span)? >= before {
                break;
            }
            let _no_expiry = Overwriting::wait(self)?;
            let (path, target) =
                (Folder::Segments.path(&journal, span), to.join(Folder::Segments.file_name(span)));
            let bytes = checked_bytes(&Piece::sealed(&path, span)?)?.unwrap_or_default();
            if target.try_exists()? && std::fs::read(&target)? != bytes {
                let taken = format!("{} exists, and is another segment", target.display());
                return Err(Error::Stored(taken));
            }
            staged::write(&target, &bytes)?;
            staged::point(&path, &target)?;
            moved += 1;
        }
        Ok(moved)
    }

    /// Brings back the segments that have moved, and returns how many.
    pub fn bring_back_segments(&self) -> Result<usize, Error> {
        let (journal, mut brought) = (self.journal(), 0);
        let mut pieces = Pieces::of(&journal);
        for (span, place) in survey(&journal)? {
            let (Place::Moved { to: target } | Place::Away { at: target }) = place else {
                continue;
            };
            let _no_expiry = Overwriting::wait(self)?;
            let bytes = checked_bytes(&pieces.take(span.start.offset)?)?.unwrap_or_default();
            staged::write(&Folder::Segments.path(&journal, span), &bytes)?;
            // Or its payloads would outlive their expiry there.
            staged::remove(&target)?;
            brought += 1;
        }
        Ok(brought)
    }
}

fn last_time(journal: &Path, span: Span) -> Result<Time, Error> {
    let batch = Reader::at_entry(journal, *span.entries().end())?.next_undamaged()?;
    Ok(batch.unwrap_or_default().last_time()?)
}
