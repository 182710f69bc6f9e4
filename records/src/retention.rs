//! Retention (ACGP-5 6): which records expire and when, and what stays in their place.

use crate::entry::Payload;
use crate::event::privacy::RecordsExpired;
use crate::event::{Event, EventType};
use crate::json::{List, Omit};
use crate::{Digest, Time, Uuid};

/// How many runs of expiry one reading of a log can have seen stubs of, and not yet the evidence.
/// At one run a day it outlasts the longest window.
const PENDING_RUNS: usize = 4096;

vocabulary! {
    enum Profile { Standard = "STANDARD", SafetyCritical = "SAFETY_CRITICAL" }

    enum DataType {
        Trace = "TRACE",
        Eval = "EVAL",
        Intervention = "INTERVENTION",
        TrustDebt = "TRUST_DEBT",
        Blueprint = "BLUEPRINT",
        SecurityEvent = "SECURITY_EVENT",
    }
}

impl DataType {
    /// ACGP-5 6.2, in days, with as many leap days as the years can hold. None is indefinite.
    pub fn window_days(self, profile: Profile) -> Option<u64> {
        match (profile, self) {
            (Profile::Standard, Self::Trace | Self::Eval) => Some(90),
            (Profile::Standard, Self::Blueprint) => Some(731),
            (Profile::Standard, _) => Some(366),
            (Profile::SafetyCritical, Self::Blueprint) => None,
            (Profile::SafetyCritical, _) => Some(2557),
        }
    }
}

impl Payload<'_> {
    /// For how many days it must be kept, where a session's records are kept for `session_days`.
    /// None is for good.
    pub fn window_days(&self, profile: Profile, session_days: u64) -> Option<u64> {
        match self.event() {
            Ok(Event::AcgpRecord(record)) => record.data_type.window_days(profile),
            // An object's state is rebuilt from these.
            Ok(Event::StateTransitioned(moved))
                if moved.from_state != moved.to_state && self.reported_by.0.is_none() =>
            {
                None
            }
            _ => Some(self.event_type.data_type()?.window_days(profile)?.max(session_days)),
        }
    }
}

record! {
    /// An entry whose payload has been deleted. It keeps its place in the chain and the tree.
    struct Stub<'a> {
        entry_id: Uuid,
        sequence: u64,
        timestamp: Time,
        payload_hash: Digest,
        previous_hash: Digest,
        chain_hash: Digest,
        /// The sequence of the `RECORDS_EXPIRED` entry that vouches for the deletion.
        expired_by: u64,
        event_type: EventType,
        session: Omit<u64>,
        /// As in an [`Entry`](crate::entry::Entry).
        skipped: Omit<List<'a, Digest>>,
    }
}

impl Stub<'_> {
    /// Adds the stub to the digest of its run. That covers the fields which `chain_hash` does not.
    pub fn fold(&self, digest: Digest) -> Digest {
        Digest::of_parts(&[
            &digest.0,
            &self.chain_hash.0,
            &self.timestamp.millis().to_be_bytes(),
            &self.session.0.unwrap_or(0).to_be_bytes(),
            self.event_type.as_str().as_bytes(),
        ])
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ExpiryError {
    #[error("a payload is missing, and entry {0} is not the evidence of its expiry")]
    NoEvidence(u64),
    #[error("the missing payloads are not those whose expiry entry {0} records")]
    Mismatch(u64),
    #[error("missing payloads cite more than {PENDING_RUNS} runs of expiry at once")]
    TooMany,
}

/// The stubs that a reader of the whole log has passed, until it meets their evidence.
#[derive(Default)]
pub struct Unvouched(heapless::index_map::FnvIndexMap<u64, Digest, PENDING_RUNS>);

impl Unvouched {
    pub fn add(&mut self, stub: &Stub<'_>) -> Result<(), ExpiryError> {
        if stub.expired_by <= stub.sequence {
            return Err(ExpiryError::NoEvidence(stub.expired_by));
        }
        let digest = stub.fold(self.0.get(&stub.expired_by).copied().unwrap_or(Digest::ZERO));
        self.0.insert(stub.expired_by, digest).map(drop).map_err(|_| ExpiryError::TooMany)
    }

    /// Takes the evidence at `sequence`, and returns whether its payloads are gone. All of them
    /// must be, or none.
    pub fn vouch(&mut self, sequence: u64, evidence: &RecordsExpired) -> Result<bool, ExpiryError> {
        match self.0.swap_remove(&sequence) {
            Some(digest) if digest != evidence.digest => Err(ExpiryError::Mismatch(sequence)),
            found => Ok(found.is_some()),
        }
    }

    /// At the end of the log.
    pub fn finish(&self) -> Result<(), ExpiryError> {
        self.0.keys().next().map_or(Ok(()), |cited| Err(ExpiryError::NoEvidence(*cited)))
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
