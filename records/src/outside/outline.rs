//! What the verifier is sent of an entry that it has no need to read.

use crate::entry::{Chain, ChainError, Entry, is_private};
use crate::{Digest, Uuid};

record! {
    /// With the entry before it, this gives the entry's `chain_hash`.
    struct Outline {
        entry_id: Uuid,
        sequence: u64,
        payload_hash: Digest,
    }
}

impl Outline {
    /// None for an entry that the verifier must be shown whole.
    pub fn of(&Entry { entry_id, sequence, payload_hash, .. }: &Entry<'_>) -> Option<Self> {
        is_private(entry_id).then_some(Self { entry_id, sequence, payload_hash })
    }
}

impl Chain {
    /// As [`Self::follow`]. The caller must check [`is_private`], or the host could hide any entry.
    pub fn follow_outline(&mut self, outline: &Outline) -> Result<(), ChainError> {
        self.check_sequence(outline.sequence)?;
        let Outline { entry_id, sequence, payload_hash } = *outline;
        let hash = crate::entry::chain_hash(entry_id, sequence, payload_hash, self.last_hash);
        self.advance(self.last_time(), hash)
    }
}
