//! Where lines are in the journal, and reading them from there.
//!
//! A place stays right for ever, since expiry puts a stub and padding where the entry was.

use std::time::Duration;

use gec_records::entry::{Line, lines};
use rusqlite::Row;
use serde::{Deserialize, Serialize};

use super::Store;
use crate::Error;
use crate::journal::{Batch, FRAMING, Reader};

/// Lines that follow one another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Place {
    /// Of the first line.
    pub sequence: u64,
    pub start: u64,
    pub length: u64,
}

impl Place {
    /// From a row's first three columns.
    pub fn of(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self { sequence: row.get(0)?, start: row.get(1)?, length: row.get(2)? })
    }

    pub fn extend_to(&mut self, last: Self) {
        self.length = last.start + last.length - self.start;
    }

    pub fn pack(places: &[Self]) -> Result<Vec<u8>, Error> {
        postcard::to_allocvec(places).map_err(|error| Error::Stored(error.to_string()))
    }

    pub fn unpack(bytes: &[u8]) -> Result<Vec<Self>, Error> {
        postcard::from_bytes(bytes).map_err(|error| Error::Index(error.to_string()))
    }
}

/// Each line of the batch that starts at `offset`, with its place.
pub(super) fn placed(batch: &Batch, offset: u64) -> Vec<(Place, &[u8])> {
    // In the body, two postcard varints come first: the log's size and the entries' length.
    let varint = |number: u64| u64::from(number.max(1).ilog2() / 7 + 1);
    let entries_at =
        offset + FRAMING as u64 + varint(batch.size) + varint(batch.entries.len() as u64);
    let all: Vec<_> = lines(&batch.entries).collect();
    let first = batch.size.saturating_sub(all.len() as u64);
    let place = |(sequence, line): (u64, &[u8])| {
        let within = line.as_ptr().addr() - batch.entries.as_ptr().addr();
        Place { sequence, start: entries_at + within as u64, length: line.len() as u64 }
    };
    (first..).zip(all).map(|numbered| (place(numbered), numbered.1)).collect()
}

impl Store {
    pub(super) fn bytes_at(&self, place: Place) -> Result<Vec<u8>, Error> {
        let mut pieces = self.pieces.borrow_mut();
        let (piece, end) = (pieces.at(place.start)?, place.start.saturating_add(place.length));
        if place.start < piece.start.offset || end > piece.end()? {
            return Err(Error::Index(format!("entry {} is not where it says", place.sequence)));
        }
        Ok(piece.read(place.start, end)?)
    }

    /// Lets go of the journal's files, once a query is done.
    pub fn close_journal(&self) {
        self.pieces.borrow_mut().close();
    }

    /// Entry `sequence`, which is among the lines at `place`.
    pub(super) fn line_at(&self, place: Place, sequence: u64) -> Result<Option<Vec<u8>>, Error> {
        self.patiently(|| {
            let bytes = self.bytes_at(place)?;
            let line = (place.sequence..).zip(lines(&bytes)).find(|(at, _)| *at == sequence);
            line.map(|(_, line)| checked(line, sequence).map(Vec::from)).transpose()
        })
    }

    /// Reads again after what may have been a line half overwritten with its stub. If that does
    /// not help, it finds out whether the journal or the index is wrong.
    pub(super) fn patiently<T>(
        &self,
        mut read: impl FnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        for pause in [1, 10, 100] {
            match read() {
                Err(Error::Misread(_) | Error::Stored(_) | Error::Record(_)) => {
                    std::thread::sleep(Duration::from_millis(pause))
                }
                other => return other,
            }
        }
        let found = read();
        let Err(Error::Misread(sequence)) = found else { return found };
        let batch =
            Reader::at_entry(&self.journal, sequence)?.next_undamaged()?.unwrap_or_default();
        match lines(&batch.entries).any(|line| checked(line, sequence).is_ok()) {
            true => Err(Error::Index(format!("entry {sequence} is not where it says"))),
            false => found,
        }
    }
}

/// A read from the middle of a batch has no checksum, so the line's own hashes stand in for it.
pub(super) fn checked(line: &[u8], sequence: u64) -> Result<&[u8], Error> {
    let is_whole = Line::read(line).is_ok_and(|read| {
        read.sequence() == sequence
            && match read {
                Line::Whole(entry) => entry.check().is_ok(),
                Line::Expired(stub) => stub.check().is_ok(),
            }
    });
    is_whole.then_some(line).ok_or(Error::Misread(sequence))
}
