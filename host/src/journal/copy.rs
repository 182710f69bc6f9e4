//! Copying the journal to a backup while the host writes to it, and back.

use std::path::{Path, PathBuf};

use super::read::piece::{Form, ORIGIN, Piece};
use super::read::pieces::Pieces;
use super::read::span::{Folder, Position, Span};
use super::shelf::{Place, checked_bytes, survey};
use super::{JournalError, ReadLock, rewind, staged};
use crate::{Error, Files, Pause};

#[derive(Debug, Default)]
pub struct CopyOptions {
    /// A backup whose segments are shared, where they have not changed since.
    pub earlier: Option<Files>,
    /// Segments that have moved stay out, and their links are copied.
    pub skip_moved: bool,
}

/// Counts of files.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Copied {
    pub written: usize,
    pub shared: usize,
    pub skipped: usize,
}

impl Files {
    /// Copies the first `size` entries, and checks all that it writes.
    pub fn copy_journal(
        &self,
        _: &ReadLock,
        size: u64,
        to: &Files,
        options: &CopyOptions,
    ) -> Result<Copied, Error> {
        let (journal, target) = (self.journal(), to.journal());
        let (mut pieces, mut copied, mut start) = (Pieces::of(&journal), Copied::default(), ORIGIN);
        let mut moved = if options.skip_moved { survey(&journal)? } else { Vec::new() };
        moved.retain(|(span, _)| span.end.size < size);
        loop {
            if let Ok(at) = moved.binary_search_by_key(&start, |(span, _)| span.start)
                && let (span, Place::Moved { to: there } | Place::Away { at: there }) = &moved[at]
            {
                staged::point(&Folder::Segments.path(&target, *span), there)?;
                (start, copied.skipped) = (span.end, copied.skipped + 1);
                continue;
            }
            let mut piece = pieces.take(start.offset)?;
            if let Form::Sealed(segment) = &piece.form
                && let span = segment.span()
                && span.end.size < size
            {
                let path = Folder::Segments.path(&target, span);
                if options.earlier.as_ref().is_some_and(|earlier| share(earlier, &piece, &path)) {
                    copied.shared += 1;
                } else {
                    staged::write(&path, &checked_bytes(&piece)?.unwrap_or_default())?;
                    copied.written += 1;
                }
                start = span.end;
                continue;
            }
            let path_of = |end: Position| match end.size < size {
                true => Folder::Unsealed.path(&target, Span { start, end }),
                false => target.clone(),
            };
            let end =
                staged::write_plain(&mut piece, start, |at| at.size < size, (&target, path_of))?;
            copied.written += 1;
            if end.size >= size {
                return Ok(copied);
            } else if end == start {
                let short = format!("the journal has {} entries, and should have {size}", end.size);
                return Err(Error::Stored(short));
            }
            start = end;
        }
    }

    /// Takes the backup's journal if that is longer than this one, and otherwise the segments that
    /// this one lacks. Returns the files that it made.
    pub fn restore_journal(&self, backup: &Files, _: &Pause) -> Result<Vec<PathBuf>, Error> {
        let (journal, source) = (self.journal(), backup.journal());
        if !source.try_exists()? {
            return Ok(Vec::new());
        }
        let size = |files: &Files| files.head().map(|head| head.map_or(0, |head| head.size));
        // A refused boot leaves an empty journal, which must not keep the real one out.
        let is_replaced = size(self)? < size(backup)? || !journal.try_exists()?;
        let mut gaps = vec![Span { start: ORIGIN, end: Piece::plain(&source)?.start }];
        if is_replaced {
            rewind::set_all_aside(&journal, "replaced")?;
        } else {
            let lacking = survey(&journal)?.into_iter();
            let lacking =
                lacking.filter(|(_, at)| matches!(at, Place::Away { .. } | Place::Missing));
            gaps = lacking.map(|(span, _)| span).collect();
        }
        let mut made = Vec::new();
        for (span, place) in survey(&source)? {
            let folder = if place == Place::Unsealed { Folder::Unsealed } else { Folder::Segments };
            let (from, to) = (folder.path(&source, span), folder.path(&journal, span));
            match place {
                _ if !gaps.iter().any(|gap| gap.start <= span.start && span.end <= gap.end) => {
                    continue;
                }
                Place::Missing => continue,
                Place::Moved { .. } | Place::Away { .. } if to.is_symlink() => continue,
                Place::Moved { to: there } | Place::Away { at: there } => {
                    staged::point(&to, &there)?
                }
                Place::Here { .. } => {
                    let bytes = checked_bytes(&Piece::sealed(&from, span)?)?;
                    staged::write(&to, &bytes.unwrap_or_default())?;
                }
                Place::Unsealed => copy_plain(&from, u64::MAX, &to)?,
            }
            made.push(to);
        }
        if is_replaced {
            copy_plain(&source, size(backup)?, &journal)?;
            made.push(journal);
        }
        Ok(made)
    }
}

fn copy_plain(from: &Path, size: u64, to: &Path) -> Result<(), JournalError> {
    let mut piece = Piece::plain(from)?;
    let start = piece.start;
    staged::write_plain(&mut piece, start, |at| at.size < size, (to, |_| to.into())).map(drop)
}

/// Links to the earlier backup's file, if that has the same segment and is on the same disk.
fn share(earlier: &Files, piece: &Piece, path: &Path) -> bool {
    let digest = |piece: &Piece| match &piece.form {
        Form::Sealed(segment) => Some((segment.span(), segment.digest())),
        Form::Plain { .. } => None,
    };
    let Some(ours @ (span, _)) = digest(piece) else { return false };
    let theirs = Folder::Segments.path(&earlier.journal(), span);
    !theirs.is_symlink()
        && Piece::sealed(&theirs, span).is_ok_and(|theirs| digest(&theirs) == Some(ours))
        && staged::link(&theirs, path).is_ok()
}
