//! Whom to trust: the enclave's measured anchors, the operator's policy, and the trust file.

use crate::json::{List, Omit, Text};
use crate::key::{Ed25519, PublicKey};
#[cfg(feature = "outside")]
pub use crate::outside::trust::{
    ApprovedImage, AttestationRoot, OWN_TRUST_VERSION, TRUST_VERSION, Trust,
};
use crate::scitt::EntryRule;
use crate::{Digest, Hasher, Name};

pub const ANCHORS_VERSION: u64 = 1;
/// Of anchors that have `witnessing`.
pub const WITNESSING_VERSION: u64 = 2;
/// With the GEC and the verifier, they make the 16 signatures that any reader of a note accepts.
pub const MAX_WITNESSES: usize = 14;

vocabulary! {
    /// What vouches for an enclave. It comes from the trust file, never from the evidence.
    enum RootOfTrust {
        None = "none",
        Emulated = "emulated",
        /// A TPM that a cloud runs in software, and certifies.
        Provider = "provider",
        Tpm = "tpm",
        SevSnp = "sev-snp",
    }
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
        witnessing: Omit<Witnessing<'a>>,
    }

    /// What it takes for an entry to count as witnessed, and how long that may take.
    struct Witnessing<'a> {
        /// No permit is given while an entry has gone unwitnessed for longer than this.
        window_seconds: u64,
        /// How many of `witnesses` must cosign a checkpoint, besides the verifier.
        threshold: u64,
        witnesses: List<'a, Witness>,
    }

    struct Witness {
        name: Name,
        key: Ed25519,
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

impl Anchors<'_> {
    pub fn witnesses(&self) -> impl Iterator<Item = Witness> {
        self.witnessing.0.into_iter().flat_map(|witnessing| witnessing.witnesses.iter())
    }

    pub fn threshold(&self) -> u64 {
        self.witnessing.0.map_or(0, |witnessing| witnessing.threshold)
    }

    /// Says what is wrong with anchors that no enclave may boot with.
    pub fn check(&self) -> Result<(), &'static str> {
        let count = self.witnesses().count();
        let is_repeated = |one: Witness| {
            let same = self.witnesses().filter(|it| it.key == one.key || it.name == one.name);
            same.count() > 1 || [self.operator, self.verifier].contains(&one.key)
        };
        match (self.version, self.witnessing.0) {
            (ANCHORS_VERSION, None) => Ok(()),
            (WITNESSING_VERSION, Some(_)) if count > MAX_WITNESSES => {
                Err("at most 14 witnesses fit")
            }
            (WITNESSING_VERSION, Some(_)) if self.witnesses().any(is_repeated) => {
                Err("each witness needs a name and a key of its own")
            }
            (WITNESSING_VERSION, Some(Witnessing { window_seconds: 0, .. })) => {
                Err("`window_seconds` must be at least 1")
            }
            (WITNESSING_VERSION, Some(Witnessing { threshold, .. })) => {
                let fits = (u64::from(count > 0)..=count as u64).contains(&threshold);
                fits.then_some(()).ok_or("the threshold must be from 1 to the number of witnesses")
            }
            _ => Err("the version must be 1, or 2 with `witnessing`"),
        }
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
