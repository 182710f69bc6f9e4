//! What a run of expiry is to delete, and the small files in which such things are kept.

use std::path::Path;

use gec_os::file;
use gec_records::Digest;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Reader;
use crate::Error;

/// Then the SHA-256 of the rest, and a value in postcard.
const HEADER: &[u8] = b"gec-expiry/v1\n";

/// A batch, by which a file knows its journal from another that was restored in its place.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor {
    offset: u64,
    checkpoint: Digest,
}

impl Anchor {
    /// The batch that holds entry `sequence`. The search starts at the batch at `from`.
    pub fn at_entry(journal: &Path, from: Option<u64>, sequence: u64) -> Result<Self, Error> {
        let mut reader = Reader::open(journal, from)?;
        while let (offset, Some(batch)) = (reader.offset(), reader.next_undamaged()?) {
            if batch.size > sequence {
                return Ok(Self { offset, checkpoint: Digest::of(&batch.checkpoint) });
            }
        }
        Err(Error::Stored(format!("the journal lacks entry {sequence}")))
    }

    pub(crate) fn is_in(&self, journal: &Path) -> Result<bool, Error> {
        if !journal.try_exists()? {
            return Ok(false);
        }
        let batch = Reader::open(journal, Some(self.offset))?.next_whole()?;
        Ok(batch.is_some_and(|batch| Digest::of(&batch.checkpoint) == self.checkpoint))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    /// The sequence of the `RECORDS_EXPIRED` entry, and its batch.
    pub expired_by: u64,
    pub evidence: Anchor,
    /// Each batch that holds expired entries, in order: where it starts, and their sequences.
    pub batches: Vec<(u64, Vec<u64>)>,
}

impl Plan {
    pub(crate) fn sequences(&self) -> impl DoubleEndedIterator<Item = u64> {
        self.batches.iter().flat_map(|(_, sequences)| sequences).copied()
    }
}

/// After a crash the file holds all of the value, or what it held before.
pub(crate) fn save(path: &Path, value: &impl Serialize) -> Result<(), Error> {
    let body = postcard::to_allocvec(value).map_err(std::io::Error::other)?;
    Ok(file::write_secret(path, [HEADER, &Digest::of(&body).0, &body].concat())?)
}

pub(crate) fn load<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    let bytes = match file::read(path, u64::MAX) {
        Err(error) if error.is_not_found() => return Ok(None),
        read => read?,
    };
    let value = bytes.strip_prefix(HEADER).and_then(|rest| {
        let (digest, body) = rest.split_first_chunk()?;
        postcard::from_bytes(body).ok().filter(|_| Digest::of(body).0 == *digest)
    });
    let unreadable =
        || Error::Stored(format!("{} is damaged, or is of a newer release", path.display()));
    value.map(Some).ok_or_else(unreadable)
}
