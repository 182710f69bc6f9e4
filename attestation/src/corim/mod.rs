//! Concise Reference Integrity Manifests (draft-ietf-rats-corim-11): what an approved boot measures.
//!
//! The `corim` crate supplies the CBOR codec and the builders. Its typed reader and its matcher
//! pass over fields that they do not know, so manifests are read from its value tree instead, and
//! a field that nothing here consumed is a refusal.

mod document;
mod envelope;
mod fields;
mod snp;
mod tpm;
mod write;

pub use document::{Corim, Triple};
pub use envelope::Signer;
pub(crate) use fields::label;
pub(crate) use tpm::replay;
pub use tpm::{ExpectedEvent, Reference};
pub use write::{sign, sign_snp};

use crate::Malformed;
use crate::encoding::time;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CorimError {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("the CoRIM is not signed")]
    Unsigned,
    #[error("the CoRIM is signed with COSE algorithm {0}; use EdDSA or ES256")]
    Algorithm(i128),
    #[error("the CoRIM was changed, or was not signed by an authorised signer")]
    Signature,
    #[error("the CoRIM is not valid before {}", time(.0))]
    NotYetValid(u64),
    #[error("the CoRIM expired at {}; have it signed again", time(.0))]
    Expired(u64),
    #[error("the CoRIM has {0}, which is not understood and so cannot be enforced")]
    NotUnderstood(String),
    #[error("the CoRIM has no reference, or one that pins no measurement")]
    Empty,
}

impl CorimError {
    pub fn code(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "CORIM_MALFORMED",
            Self::Unsigned => "CORIM_UNSIGNED",
            Self::Algorithm(_) => "CORIM_ALGORITHM",
            Self::Signature => "CORIM_SIGNATURE",
            Self::NotYetValid(_) => "CORIM_NOT_YET_VALID",
            Self::Expired(_) => "CORIM_EXPIRED",
            Self::NotUnderstood(_) => "CORIM_NOT_UNDERSTOOD",
            Self::Empty => "CORIM_EMPTY",
        }
    }
}

/// A period in Unix seconds that includes both its ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    pub not_before: u64,
    pub not_after: u64,
}

impl Validity {
    /// What a CoRIM that states no period has. The end is that of the year 9999.
    pub const ALWAYS: Self = Self { not_before: 0, not_after: 253_402_300_799 };

    fn within(self, other: Self) -> Self {
        Self {
            not_before: self.not_before.max(other.not_before),
            not_after: self.not_after.min(other.not_after),
        }
    }

    pub fn check(self, at_unix: u64) -> Result<(), CorimError> {
        if at_unix < self.not_before {
            return Err(CorimError::NotYetValid(self.not_before));
        }
        if at_unix > self.not_after {
            return Err(CorimError::Expired(self.not_after));
        }
        Ok(())
    }
}

impl Corim {
    /// The TPM and the SEV-SNP references. The profile makes it one kind or the other.
    pub(crate) fn references(
        &self,
    ) -> Result<(Vec<Reference>, Vec<crate::snp::Reference>), CorimError> {
        if self.reference_triples.is_empty() {
            return Err(CorimError::Empty);
        }
        if self.is_for_snp() {
            return Ok((Vec::new(), self.snp_references()?));
        }
        Ok((self.tpm_references()?, Vec::new()))
    }
}

/// The references of one CoRIM that an authorised signer signed and that is understood in full.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct References {
    hash: [u8; 32],
    validity: Validity,
    tpm: Vec<Reference>,
    snp: Vec<crate::snp::Reference>,
}

impl References {
    /// `signers` are [`Signer`]s or `ed25519_dalek::VerifyingKey`s.
    pub fn verify<S>(bytes: &[u8], signers: &[S], at_unix: u64) -> Result<Self, CorimError>
    where
        S: Clone + Into<Signer>,
    {
        let corim = Corim::parse(bytes)?;
        corim.check_signature(signers, at_unix)?;
        let (tpm, snp) = corim.references()?;
        Ok(Self { hash: crate::pcr::sha256(bytes), validity: corim.validity, tpm, snp })
    }

    /// The SHA-256 of the signed CoRIM.
    pub fn hash(&self) -> [u8; 32] {
        self.hash
    }

    pub fn validity(&self) -> Validity {
        self.validity
    }

    pub fn check_validity(&self, at_unix: u64) -> Result<(), CorimError> {
        self.validity.check(at_unix)
    }

    pub fn tpm(&self) -> &[Reference] {
        &self.tpm
    }

    pub fn snp(&self) -> &[crate::snp::Reference] {
        &self.snp
    }

    /// Stops approving the references called `name`. Returns whether there was one.
    pub fn withdraw(&mut self, name: &str) -> bool {
        let before = self.tpm.len() + self.snp.len();
        self.tpm.retain(|reference| reference.name != name);
        self.snp.retain(|reference| reference.name != name);
        self.tpm.len() + self.snp.len() < before
    }
}
