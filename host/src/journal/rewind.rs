//! Making the open file the true end of the journal, after a crash, a loss or damage.
//!
//! Nothing is deleted: what is given up goes to a name that ends in the time.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::read::piece::{FIRST_HEADER, ORIGIN, Piece};
use super::read::pieces::Pieces;
use super::read::span::{Folder, Position, Span};
use super::{JournalError, staged};

fn closed_files(journal: &Path) -> Result<Vec<(Folder, Span)>, JournalError> {
    let mut found = Vec::new();
    for folder in Folder::ALL {
        found.extend(folder.list(journal)?.into_iter().map(|span| (folder, span)));
    }
    Ok(found)
}

/// Afterwards there is an open file, and every other file ends where it starts or sooner. If it was
/// missing, or older than the segments, the log ends where they do. No host may be writing.
pub(crate) fn mend(journal: &Path) -> Result<(), JournalError> {
    let closed = closed_files(journal)?;
    let open = match journal.try_exists().map_err(JournalError::at(journal))? {
        true => Some(Piece::plain(journal)?),
        false => None,
    };
    let open_end = open.as_ref().map_or(Ok(ORIGIN.offset), Piece::end)?;
    match (closed.iter().map(|(_, span)| span.end).max(), open) {
        (Some(end), _) if end.offset > open_end => {
            tracing::warn!(
                entries = end.size,
                "the journal's open file is lost; its segments remain"
            );
            let piece = Pieces::of(journal).find_closed(end.offset - 1, |at| at.offset, end)?;
            reopen(journal, piece, end.offset, "replaced")
        }
        (_, Some(open)) => set_aside_from(journal, open.start, &closed, "replaced"),
        (_, None) => staged::write(journal, FIRST_HEADER),
    }
}

/// Gives up all that follows `offset`, which is where a batch starts.
pub(crate) fn cut(journal: &Path, offset: u64) -> Result<(), JournalError> {
    if offset <= ORIGIN.offset {
        return set_all_aside(journal, "damaged").and_then(|()| mend(journal));
    }
    reopen(journal, Pieces::of(journal).take(offset - 1)?, offset, "damaged")
}

pub(crate) fn set_all_aside(journal: &Path, why: &str) -> Result<(), JournalError> {
    let ending = ending(why);
    // The open file goes first, so that whoever mends an interrupted run finds a log without a gap.
    let paths =
        [journal.into(), Folder::Unsealed.beside(journal), Folder::Segments.beside(journal)];
    let mut present = paths.into_iter().filter(|path| path.symlink_metadata().is_ok());
    present.try_for_each(|path| staged::rename(&path, &path.with_added_extension(&ending)))
}

fn ending(why: &str) -> String {
    format!("{why}-{}", gec_os::now().millis())
}

/// Makes `piece`, up to `end`, the open file.
fn reopen(journal: &Path, mut piece: Piece, end: u64, why: &str) -> Result<(), JournalError> {
    if journal.exists() {
        staged::link(journal, &journal.with_added_extension(ending(why)))?;
    }
    let start = piece.start;
    staged::write_plain(&mut piece, start, |at| at.offset < end, (journal, |_| journal.into()))?;
    set_aside_from(journal, start, &closed_files(journal)?, why)
}

fn set_aside_from(
    journal: &Path,
    start: Position,
    closed: &[(Folder, Span)],
    why: &str,
) -> Result<(), JournalError> {
    let inode = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let ending = ending(why);
    for (folder, span) in closed.iter().filter(|(_, span)| span.end > start) {
        let path = folder.path(journal, *span);
        // A crash came between the two steps by which the open file is closed.
        if *folder == Folder::Unsealed && inode(&path) == inode(journal) {
            staged::remove(&path)?;
        } else {
            let aside = folder.beside(journal).with_added_extension(&ending);
            staged::rename(&path, &aside.join(folder.file_name(*span)))?;
        }
    }
    Ok(())
}
