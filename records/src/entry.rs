//! Log entries, and the hash chain and Merkle tree over them.

use crate::checkpoint::TreeHead;
use crate::envelope::Envelope;
use crate::event::rules::Verifier;
use crate::event::{Event, EventType};
use crate::json::{Decode, DecodeError, Json, List, Omit};
use crate::merkle::{BadProof, Range, leaf_hash};
use crate::retention::Stub;
use crate::{Digest, Name, Time, Uuid};

/// The version of the entry format, which each `ENCLAVE_ATTESTED` entry states.
pub const LOG_VERSION: u64 = 4;
/// Ends the `entry_id` of each entry that the verifier is not shown.
const PRIVATE: [u8; 3] = [0x0f, 0xf1, 0xce];

vocabulary! {
    /// ACGP-5 section 3.
    enum Classification {
        Public = "public",
        Internal = "internal",
        Sensitive = "sensitive",
        Restricted = "restricted",
        Secret = "secret",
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
        /// Only in an excerpt of the log: the Merkle roots of the entries left out before this one.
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
        /// On an entry that can expire: the agent whose profile sets its window.
        agent: Omit<Name>,
        /// Where the record originates (ACGP-5 6.3).
        jurisdiction: Omit<Name>,
        /// What the markers in the record stand for.
        envelopes: Omit<List<'a, Envelope<'a>>>,
        /// True if a marker stands for something of which no original is kept.
        dropped: Omit<bool>,
        record: Json<'a>,
    }
}

impl<'a> Payload<'a> {
    /// Whether the enclave took anything out of the record. A caller can type a marker too.
    pub fn has_markers(&self) -> bool {
        self.envelopes.0.is_some() || self.dropped.0.is_some()
    }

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

/// A line of a log that is old enough for payloads to have expired.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Line<'a> {
    Whole(Entry<'a>),
    Expired(Stub<'a>),
}

impl<'a> Line<'a> {
    pub fn read(line: &'a [u8]) -> Result<Self, DecodeError> {
        Json::assume_canonical(line).map_err(|_| DecodeError::new("is not UTF-8"))?.decode()
    }

    pub fn sequence(&self) -> u64 {
        match self {
            Self::Whole(entry) => entry.sequence,
            Self::Expired(stub) => stub.sequence,
        }
    }

    /// The Merkle roots of the entries that an excerpt leaves out just before this one.
    pub fn skipped(&self) -> Option<List<'a, Digest>> {
        let (Self::Whole(Entry { skipped, .. }) | Self::Expired(Stub { skipped, .. })) = self;
        skipped.0
    }
}

impl<'a> Decode<'a> for Line<'a> {
    fn decode(json: Json<'a>) -> Result<Self, DecodeError> {
        json.decode().map(Self::Whole).or_else(|error| match json.get("expired_by") {
            Some(_) => json.decode().map(Self::Expired),
            None => Err(error),
        })
    }
}

impl Stub<'_> {
    /// What stays of an entry once the `RECORDS_EXPIRED` entry at `expired_by` has been logged.
    pub fn of(entry: &Entry<'_>, payload: &Payload<'_>, expired_by: u64) -> Self {
        let Entry {
            entry_id, sequence, timestamp, payload_hash, previous_hash, chain_hash, ..
        } = *entry;
        let (event_type, session, skipped) = (payload.event_type, payload.session, Omit::NONE);
        Self {
            entry_id,
            sequence,
            timestamp,
            payload_hash,
            previous_hash,
            chain_hash,
            expired_by,
            event_type,
            session,
            skipped,
        }
    }

    /// Checks its hashes. Only its evidence shows that the payload may be missing.
    pub fn check(&self) -> Result<(), ChainError> {
        let hash = chain_hash(self.entry_id, self.sequence, self.payload_hash, self.previous_hash);
        if hash == self.chain_hash { Ok(()) } else { Err(ChainError::Hash(self.sequence)) }
    }
}

/// The id of a new entry. The chain covers it, so it tells the verifier, past any host, whether the
/// entry is one that it must read. Twelve bits of the sequence make up for the random ones lost.
pub fn entry_id(Uuid(mut id): Uuid, sequence: u64, kind: EventType) -> Uuid {
    let [.., high, low] = sequence.to_be_bytes();
    (id[6], id[7]) = ((id[6] & 0xf0) | (high & 0x0f), low);
    match kind.rules().verifier {
        Verifier::Hashed => id[13..].copy_from_slice(&PRIVATE),
        Verifier::Read => id[15] |= 1,
    }
    Uuid(id)
}

pub fn is_private(entry_id: Uuid) -> bool {
    entry_id.0.ends_with(&PRIVATE)
}

pub(crate) fn chain_hash(id: Uuid, sequence: u64, payload: Digest, previous: Digest) -> Digest {
    Digest::of_parts(&[&id.0, &sequence.to_be_bytes(), &payload.0, &previous.0])
}

/// All that must be kept of a log in order to extend it.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Chain {
    tree: Range,
    pub(crate) last_hash: Digest,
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
        self.advance(timestamp, chain_hash).map(|()| entry)
    }

    /// Checks that `entry` is whole and comes next, takes it in, and returns its payload.
    pub fn follow<'a>(&mut self, entry: &Entry<'a>) -> Result<Payload<'a>, ChainError> {
        self.check_sequence(entry.sequence)?;
        let payload = entry.check()?;
        self.check_link(entry.previous_hash)?;
        self.advance(entry.timestamp, entry.chain_hash).map(|()| payload)
    }

    /// As [`Self::follow`]. The caller must also show the stub to an
    /// [`Unvouched`](crate::retention::Unvouched).
    pub fn follow_stub(&mut self, stub: &Stub<'_>) -> Result<(), ChainError> {
        self.check_sequence(stub.sequence)?;
        stub.check()?;
        self.check_link(stub.previous_hash)?;
        self.advance(stub.timestamp, stub.chain_hash)
    }

    /// Passes over the entries that `line` has as `skipped`. Only a checkpoint can then show that
    /// the roots, and so the line, are of this log.
    pub fn skip_before(&mut self, line: &Line<'_>) -> Result<(), BadProof> {
        let Some(roots) = line.skipped() else { return Ok(()) };
        let (Line::Whole(Entry { previous_hash, .. }) | Line::Expired(Stub { previous_hash, .. })) =
            *line;
        self.last_hash = previous_hash;
        self.tree.extend(line.sequence(), roots.iter())
    }

    /// The head of a log of `size` entries, in which `roots` stand for those after this chain's.
    pub fn head_after(&self, size: u64, roots: &[Digest]) -> Result<TreeHead, BadProof> {
        let mut tree = self.tree.clone();
        tree.extend(size, roots.iter().copied()).map(|()| TreeHead { size, root: tree.root() })
    }

    pub(crate) fn check_sequence(&self, found: u64) -> Result<(), ChainError> {
        let expected = self.size();
        if found == expected { Ok(()) } else { Err(ChainError::Sequence { expected, found }) }
    }

    fn check_link(&self, previous_hash: Digest) -> Result<(), ChainError> {
        if previous_hash == self.last_hash { Ok(()) } else { Err(ChainError::Link(self.size())) }
    }

    pub(crate) fn advance(
        &mut self,
        timestamp: Time,
        chain_hash: Digest,
    ) -> Result<(), ChainError> {
        let sequence = self.size();
        if timestamp < self.last_time {
            return Err(ChainError::Backwards(sequence));
        }
        self.tree.push(leaf_hash(&chain_hash.0)).map_err(|_| ChainError::Link(sequence))?;
        (self.last_hash, self.last_time) = (chain_hash, timestamp);
        Ok(())
    }
}

/// The lines of a run of entries, each of which ends in a newline.
pub fn lines(entries: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = entries;
    core::iter::from_fn(move || {
        let start = rest.iter().position(|byte| *byte != b'\n')?;
        let text = rest.get(start..)?;
        let (line, after) = text.split_at(memchr::memchr(b'\n', text).unwrap_or(text.len()));
        rest = after;
        Some(line)
    })
}

/// The last of those lines, or nothing.
pub fn last_line(entries: &[u8]) -> &[u8] {
    let entries = entries.strip_suffix(b"\n").unwrap_or(entries);
    let start = memchr::memrchr(b'\n', entries).map_or(0, |at| at.saturating_add(1));
    entries.get(start..).unwrap_or_default()
}
