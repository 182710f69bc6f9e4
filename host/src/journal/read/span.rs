//! Which part of the journal a file holds. Its name says so, and a listing is the only catalogue.

use std::io;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::JournalError;

/// The start of a batch, or the end of the last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub offset: u64,
    /// How many entries come before it.
    pub size: u64,
}

/// Whole batches that follow one another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Span {
    pub start: Position,
    pub end: Position,
}

impl Span {
    pub fn entries(&self) -> RangeInclusive<u64> {
        self.start.size..=self.end.size.saturating_sub(1)
    }

    /// The first and last entry, and then the offsets.
    fn name(&self) -> String {
        let (first, last) = self.entries().into_inner();
        format!("{first:012}-{last:012}.{}-{}", self.start.offset, self.end.offset)
    }

    fn parse(name: &str) -> Option<Self> {
        let pair = |text: &str| {
            let (low, high) = text.split_once('-')?;
            Some((low.parse::<u64>().ok()?, high.parse::<u64>().ok()?))
        };
        let (entries, offsets) = name.split_once('.')?;
        let ((first, last), (start, end)) = (pair(entries)?, pair(offsets)?);
        let span = Self {
            start: Position { offset: start, size: first },
            end: Position { offset: end, size: last.checked_add(1)? },
        };
        (start < end && span.name() == name).then_some(span)
    }
}

/// Where the parts of the journal are that are no longer written to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Folder {
    /// As they were written. They wait to be sealed.
    Unsealed,
    Segments,
}

impl Folder {
    pub const ALL: [Self; 2] = [Self::Unsealed, Self::Segments];

    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Unsealed => ("unsealed", ".part"),
            Self::Segments => ("segments", ".segment"),
        }
    }

    pub fn beside(self, journal: &Path) -> PathBuf {
        journal.with_file_name(self.names().0)
    }

    pub fn file_name(self, span: Span) -> String {
        span.name() + self.names().1
    }

    pub fn path(self, journal: &Path, span: Span) -> PathBuf {
        self.beside(journal).join(self.file_name(span))
    }

    /// In the order of the log.
    pub fn list(self, journal: &Path) -> Result<Vec<Span>, JournalError> {
        let (directory, mut spans) = (self.beside(journal), Vec::new());
        let found = match std::fs::read_dir(&directory) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(spans),
            found => found.map_err(JournalError::at(&directory))?,
        };
        for file in found {
            let name = file.map_err(JournalError::at(&directory))?.file_name();
            let stem = name.to_str().and_then(|name| name.strip_suffix(self.names().1));
            spans.extend(stem.and_then(Span::parse));
        }
        spans.sort_unstable();
        Ok(spans)
    }
}
