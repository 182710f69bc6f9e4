//! Whom to trust: the enclave's measured anchors, the operator's policy, and the trust file.

use crate::json::Text;
use crate::key::{Ed25519, PublicKey};
#[cfg(feature = "outside")]
pub use crate::outside::trust::{ApprovedImage, AttestationRoot, TRUST_VERSION, Trust};
use crate::scitt::EntryRule;
use crate::{Digest, Hasher};

pub const ANCHORS_VERSION: u64 = 1;

vocabulary! {
    /// What vouches for an enclave. It comes from the trust file, never from the evidence.
    enum RootOfTrust { None = "none", Emulated = "emulated", Tpm = "tpm", SevSnp = "sev-snp" }
}

impl RootOfTrust {
    pub fn is_hardware(self) -> bool {
        matches!(self, Self::Tpm | Self::SevSnp)
    }
}

record! {
    /// The keys that the enclave trusts. Their digest is on its kernel command line.
    struct Anchors<'a> {
        version: u64,
        operator: Ed25519,
        verifier: Ed25519,
        transparency: TransparencyService<'a>,
    }

    struct TransparencyService<'a> {
        /// Names the service in the log. The host may reach it at another address.
        uri: &'a str,
        key: PublicKey,
        entry_rule: EntryRule,
    }

    /// The claims of the token in which the operator signs a Cedar policy set.
    struct PolicySet<'a> {
        /// It only rises, so that a host cannot bring back an older policy.
        version: u64,
        policies: Text<'a>,
    }
}

impl PolicySet<'_> {
    /// `cedar_policy_hash`: the SHA-256 of the policy text in UTF-8.
    pub fn hash(&self) -> Digest {
        let mut hasher = Hasher::default();
        self.policies.chars().for_each(|c| hasher.update(c.encode_utf8(&mut [0; 4]).as_bytes()));
        hasher.finish()
    }
}
