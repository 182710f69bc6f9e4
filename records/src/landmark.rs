//! The entries that a reader of one period needs from outside it, and digests that show when none
//! is missing.
//!
//! *Context* is what every period rests on: boots, policies, the registry and the like. A *late*
//! entry belongs to a session that already has its SAR, as an erasure in it does.

use crate::Digest;
use crate::entry::{Entry, Payload};
use crate::event::EventType;

impl Payload<'_> {
    pub fn is_context(&self) -> bool {
        let is_renewal = || self.record.get("renewal").is_some_and(|flag| flag.as_str() == "true");
        self.event_type.is_in_every_package()
            && !(self.event_type == EventType::EnclaveAttested && is_renewal())
    }
}

/// Of the log up to some entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Landmarks {
    pub context: Digest,
    pub late: Digest,
    /// The number of the session that opened last, or 0.
    pub last_session: u64,
}

impl Landmarks {
    pub const NONE: Self = Self { context: Digest::ZERO, late: Digest::ZERO, last_session: 0 };

    /// Takes any entry. Only the holder of the open sessions can tell which are late.
    pub fn take(&mut self, entry: &Entry<'_>, payload: &Payload<'_>) {
        if payload.is_context() {
            self.add_context(entry.chain_hash);
        } else if payload.event_type == EventType::SessionOpened {
            self.last_session = payload.session.0.unwrap_or(self.last_session);
        }
    }

    pub fn add_context(&mut self, chain_hash: Digest) {
        self.context = Digest::of_parts(&[&self.context.0, &chain_hash.0]);
    }

    pub fn add_late(&mut self, sequence: u64, session: u64) {
        self.late =
            Digest::of_parts(&[&self.late.0, &sequence.to_be_bytes(), &session.to_be_bytes()]);
    }
}
