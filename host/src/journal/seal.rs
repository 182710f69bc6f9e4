//! Turns the parts of the journal that wait in `unsealed/` into segments.

use std::path::Path;

use super::read::piece::Piece;
use super::read::segment::Sealing;
use super::read::span::{Folder, Span};
use super::{JournalError, staged};

/// A part that is larger, as a whole journal of version 1 may be, becomes several segments. Where
/// they end follows from the part alone, so work that was interrupted goes on from the last.
pub(crate) const LARGEST_SEGMENT: u64 = 64 << 20;

/// The parts that wait. One that is still the open file as well is not among them.
pub(crate) fn unsealed(journal: &Path) -> Result<Vec<Span>, JournalError> {
    let mut parts = Folder::Unsealed.list(journal)?;
    if !parts.is_empty() {
        let open = Piece::plain(journal)?.start;
        parts.retain(|part| part.end <= open);
    }
    Ok(parts)
}

/// Seals a part, and removes it. Between segments it stops if `stopping` says so.
/// Entries must not expire meanwhile.
pub(crate) fn seal(
    journal: &Path,
    part: Span,
    stopping: &dyn Fn() -> bool,
) -> Result<(), JournalError> {
    let path = Folder::Unsealed.path(journal, part);
    let (mut piece, segments) = (Piece::plain(&path)?, Folder::Segments.list(journal)?);
    let mut start = part.start;
    while start < part.end {
        if stopping() {
            return Ok(());
        }
        if let Some(done) = segments.iter().find(|segment| segment.start == start) {
            // Its name may not be durable yet, and a part is not given up for a damaged segment.
            let sealed = Folder::Segments.path(journal, *done);
            Piece::sealed(&sealed, *done).and_then(|_| staged::sync_parent(&sealed))?;
            start = done.end;
            continue;
        }
        let mut sealing = Sealing::starting_at(start).map_err(JournalError::at(&path))?;
        let limit = part.end.offset.min(start.offset + LARGEST_SEGMENT);
        while start.offset < limit {
            let batch = piece.batch_at(start.offset)?.ok_or_else(|| piece.damaged(start.offset))?;
            sealing.push(&batch).map_err(JournalError::at(&path))?;
            start = sealing.span().end;
        }
        let segment = Folder::Segments.path(journal, sealing.span());
        staged::write(&segment, &sealing.finish().map_err(JournalError::at(&segment))?)?;
    }
    staged::remove(&path)
}
