//! Log entries, and the hash chain and Merkle tree over them.

use crate::checkpoint::TreeHead;
use crate::event::{Event, EventType};
use crate::json::{DecodeError, Json, List, Omit};
use crate::merkle::{Range, leaf_hash};
use crate::{Digest, Name, Time, Uuid};

/// The version of the entry format, which each `ENCLAVE_ATTESTED` entry states.
pub const LOG_VERSION: u64 = 1;

vocabulary! {
    /// ACGP-5 section 3.
    enum Classification {
        Public = "public",
        Internal = "internal",
        Sensitive = "sensitive",
        Restricted = "restricted",
    }
}

record! {
    struct Entry<'a> {
        entry_id: Uuid,
        sequence: u64,
        timestamp: Time,
        payload_hash: Digest,
        previous_hash: Digest,
        chain_hash: Digest,
        payload: Json<'a>,
        /// Only in an Audit Package: the Merkle roots of the entries left out before this one.
        skipped: Omit<List<'a, Digest>>,
    }

    struct Payload<'a> {
        event_type: EventType,
        recorded_at: Time,
        classification: Classification,
        /// The `session_sequence_number` of the session that the entry belongs to.
        session: Omit<u64>,
        /// Present if a registered source reported the event, and the GEC did not decide it.
        reported_by: Omit<Name>,
        record: Json<'a>,
    }
}

impl<'a> Payload<'a> {
    pub fn event(&self) -> Result<Event<'a>, DecodeError> {
        Event::from_record(self.event_type, self.record)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ChainError {
    #[error("the entry cannot be read: {0}")]
    Unreadable(#[from] DecodeError),
    #[error("entry {found} stands where entry {expected} belongs")]
    Sequence { expected: u64, found: u64 },
    #[error("entry {0} was edited: its payload does not match `payload_hash`")]
    Payload(u64),
    #[error("entry {0} was edited: its fields do not match `chain_hash`")]
    Hash(u64),
    #[error("entry {0} was edited: `timestamp` differs from the hashed `recorded_at`")]
    Timestamp(u64),
    #[error("entry {0} does not follow the entry before it")]
    Link(u64),
    #[error("entry {0} is dated before the entry before it")]
    Backwards(u64),
}

impl<'a> Entry<'a> {
    /// Reads a line as the GEC wrote it. Its hashes then show whether it was canonical.
    pub fn from_line(line: &'a [u8]) -> Result<Self, DecodeError> {
        Json::assume_canonical(line).map_err(|_| DecodeError::new("is not UTF-8"))?.decode()
    }

    /// Checks that the entry's hashes cover all of it, and returns its payload.
    pub fn check(&self) -> Result<Payload<'a>, ChainError> {
        if Digest::of(self.payload.as_bytes()) != self.payload_hash {
            return Err(ChainError::Payload(self.sequence));
        }
        let hash = chain_hash(self.entry_id, self.sequence, self.payload_hash, self.previous_hash);
        if hash != self.chain_hash {
            return Err(ChainError::Hash(self.sequence));
        }
        let payload: Payload<'a> = self.payload.decode()?;
        if payload.recorded_at != self.timestamp {
            return Err(ChainError::Timestamp(self.sequence));
        }
        Ok(payload)
    }
}

fn chain_hash(id: Uuid, sequence: u64, payload: Digest, previous: Digest) -> Digest {
    Digest::of_parts(&[&id.0, &sequence.to_be_bytes(), &payload.0, &previous.0])
}

/// All that must be kept of a log in order to extend it.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Chain {
    tree: Range,
    last_hash: Digest,
    last_time: Time,
}

impl Chain {
    pub const EMPTY: Self =
        Self { tree: Range::starting_at(0), last_hash: Digest::ZERO, last_time: Time::MIN };

    pub fn size(&self) -> u64 {
        self.tree.end()
    }

    pub fn head(&self) -> TreeHead {
        TreeHead { size: self.size(), root: self.tree.root() }
    }

    pub fn last_time(&self) -> Time {
        self.last_time
    }

    /// Makes the next entry. `payload` must have been recorded at `timestamp`.
    pub fn append<'a>(
        &mut self,
        entry_id: Uuid,
        timestamp: Time,
        payload: Json<'a>,
    ) -> Result<Entry<'a>, ChainError> {
        let (sequence, previous_hash) = (self.size(), self.last_hash);
        let payload_hash = Digest::of(payload.as_bytes());
        let chain_hash = chain_hash(entry_id, sequence, payload_hash, previous_hash);
        let skipped = Omit::NONE;
        let entry = Entry {
            entry_id,
            sequence,
            timestamp,
            payload_hash,
            previous_hash,
            chain_hash,
            payload,
            skipped,
        };
        self.advance(&entry).map(|()| entry)
    }

    /// Checks that `entry` is whole and comes next, takes it in, and returns its payload.
    pub fn follow<'a>(&mut self, entry: &Entry<'a>) -> Result<Payload<'a>, ChainError> {
        if entry.sequence != self.size() {
            return Err(ChainError::Sequence { expected: self.size(), found: entry.sequence });
        }
        let payload = entry.check()?;
        if entry.previous_hash != self.last_hash {
            return Err(ChainError::Link(entry.sequence));
        }
        self.advance(entry).map(|()| payload)
    }

    fn advance(&mut self, entry: &Entry<'_>) -> Result<(), ChainError> {
        if entry.timestamp < self.last_time {
            return Err(ChainError::Backwards(entry.sequence));
        }
        let leaf = leaf_hash(&entry.chain_hash.0);
        self.tree.push(leaf).map_err(|_| ChainError::Link(entry.sequence))?;
        (self.last_hash, self.last_time) = (entry.chain_hash, entry.timestamp);
        Ok(())
    }
}

/// The lines of a run of entries, each of which ends in a newline.
pub fn lines(entries: &[u8]) -> impl Iterator<Item = &[u8]> {
    entries.split(|byte| *byte == b'\n').filter(|line| !line.is_empty())
}
