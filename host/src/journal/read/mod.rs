//! Reading the journal, which is one run of bytes kept in several files.
//!
//! An *offset* counts from the start of that run, and stays right for ever: sealing compresses the
//! bytes without moving them, and expiry pads each stub to the length of its entry.

pub mod batch;
pub mod piece;
pub mod pieces;
mod reader;
pub mod segment;
pub mod span;

use std::io;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

pub use reader::Reader;

#[derive(Debug, thiserror::Error)]
pub enum JournalError {
    #[error("{path}: {source}")]
    Io { path: PathBuf, source: io::Error },
    #[error("{0} is not a journal of a version that this program reads")]
    Version(PathBuf),
    #[error(
        "{path} is damaged at byte {offset} of the journal, before its end; restore it from a backup"
    )]
    Damaged { path: PathBuf, offset: u64 },
    #[error(
        "entries {} to {} are needed, and their segment is away: nothing is at {path}. Mount its \
         disk, put it back, or run `gec restore`",
        entries.start(),
        entries.end()
    )]
    Away {
        path: PathBuf,
        entries: RangeInclusive<u64>,
        /// The offset at which the journal goes on.
        end: u64,
    },
}

impl JournalError {
    pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |source| Self::Io { path: path.into(), source }
    }
}
