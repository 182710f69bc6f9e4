//! The appraisal of a GEC's evidence against a trust file.
//!
//! The verifier runs it on fresh evidence, and `gec verify` runs it again offline. Two things are
//! left to the verifier, because they cannot be repeated: that the nonce is fresh, and that the
//! attestation key lives in the TPM that the EK certificate names.

mod cloud;
mod process;
mod snp;
mod tpm;

use ed25519_dalek::VerifyingKey;
use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::attestation::{Binding, Evidence, POSSESSION_CONTEXT};
use gec_records::json::DecodeError;
use gec_records::machine::Abilities;
use gec_records::{Base64, Digest, Time};

pub use self::snp::{accepts_snp, claimed_chip};
pub use self::tpm::{Genuine, Identity, claimed_key, genuine, identify};
use crate::corim::{CorimError, References};
use crate::endorsement::EndorsementError;
use crate::eventlog::EventLogError;
use crate::key::KeyError;
use crate::quote::QuoteError;
use crate::snp::SnpError;
use crate::{Appraisal, AppraisalError};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the evidence cannot be read: {0}")]
    Malformed(#[from] DecodeError),
    #[error("the binding is not signed by the key that it names")]
    Possession,
    #[error("the enclave has no attestation evidence, and the trust file does not allow that")]
    Unattested,
    #[error("the trust file has no attestation root for this platform; add the EK's or the VCEK's")]
    NoRoots,
    #[error(
        "the report's chain is listed as `sev-snp`, but its root is not AMD's; list it as \
         `emulated`"
    )]
    RootNotAmd,
    #[error(
        "the report has no chip id, so nothing says which machine it is from; unmask it on the host"
    )]
    ChipMasked,
    #[error(
        "the paravisor is not pinned: its measurement is {measurement}, and the digest of its ID \
         key {id_key}. If you know either to be Microsoft's, give it to `gec trust add --paravisor`"
    )]
    Paravisor { measurement: String, id_key: String },
    #[error(transparent)]
    Snp(#[from] SnpError),
    #[error(transparent)]
    Endorsement(#[from] EndorsementError),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(transparent)]
    Quote(#[from] QuoteError),
    #[error(transparent)]
    Boot(#[from] BootError),
}

/// The quote or report is genuine and covers the binding, but what it signs is not an approved
/// boot.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BootError {
    #[error(transparent)]
    EventLog(#[from] EventLogError),
    #[error(transparent)]
    Measurements(#[from] AppraisalError),
    #[error(transparent)]
    Launch(SnpError),
    #[error("the image {reference:?} was withdrawn at {at}; boot one that is approved")]
    Withdrawn { reference: String, at: Time },
    #[error("no image in the trust file can be used: {0}")]
    Corim(#[from] CorimError),
}

impl Error {
    pub fn code(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "EVIDENCE_MALFORMED",
            Self::Possession => "KEY_POSSESSION",
            Self::Unattested => "UNATTESTED_NOT_ALLOWED",
            Self::NoRoots => "NO_ATTESTATION_ROOTS",
            Self::RootNotAmd => "SNP_ROOT_NOT_AMD",
            Self::ChipMasked => "SNP_CHIP_MASKED",
            Self::Paravisor { .. } => "PARAVISOR_NOT_PINNED",
            Self::Snp(error) | Self::Boot(BootError::Launch(error)) => error.code(),
            Self::Endorsement(error) => error.code(),
            Self::Key(error) => error.code(),
            Self::Quote(error) => error.code(),
            Self::Boot(BootError::EventLog(error)) => error.code(),
            Self::Boot(BootError::Measurements(error)) => error.code(),
            Self::Boot(BootError::Withdrawn { .. }) => "IMAGE_WITHDRAWN",
            Self::Boot(BootError::Corim(error)) => error.code(),
        }
    }
}

/// Evidence that holds.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Appraised<'a> {
    pub binding: Binding<'a>,
    pub root_of_trust: RootOfTrust,
    /// The name of the approved image that matched. An unattested enclave has none.
    pub reference: Option<String>,
    /// Which machine: the id of its EK, or [`claimed_chip`]. None if it is unattested.
    pub endorsement_id: Option<Digest>,
    pub abilities: Abilities,
    /// Whether `reference` is one of the trust file's releases, and not an operator's CoRIM.
    pub is_release: bool,
    /// The SHA-256 of the key of the root that vouches for a TPM.
    pub root: Option<Digest>,
    /// The maker whose pinned root vouches for the machine.
    pub maker: Option<&'static str>,
    pub caveat: Option<Caveat>,
}

/// What a reader must know of evidence that holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Caveat {
    /// The firmware was taken as it was found. This is its PCR 0.
    EnrolledFirmware(Digest),
    /// The reference does not say that its image is of [`crate::snp::CLOSED_PROFILE`].
    OpenSnpImage,
}

/// Whether the trust file has a use for a machine that offers no key to challenge.
pub fn accepts_unchallenged(trust: &Trust<'_>) -> bool {
    accepts_snp(trust)
        || trust.attestation_roots.iter().any(|root| root.root_of_trust == RootOfTrust::Provider)
}

/// The part of some evidence that one kind of machine gives.
trait Machine {
    fn abilities(&self) -> Abilities;

    /// Checks that a trusted machine signed `binding`, while it ran an approved image.
    fn appraise(&self, binding: &[u8], trust: &Trust<'_>, at: Time) -> Result<Vouched, Error>;

    /// The machine that it names, where no challenge has said so already. It is only a claim.
    fn claimed_id(&self) -> Option<Digest>;
}

/// What a machine's part shows. The fields are those of [`Appraised`].
struct Vouched {
    root_of_trust: RootOfTrust,
    reference: Option<String>,
    endorsement_id: Option<Digest>,
    is_release: bool,
    root: Option<Digest>,
    maker: Option<&'static str>,
    caveat: Option<Caveat>,
}

fn machine_of<'e>(evidence: &'e Evidence<'_>) -> Result<&'e dyn Machine, Error> {
    match (&evidence.tpm.0, &evidence.snp.0) {
        (None, None) => Ok(&process::Unattested),
        (Some(tpm), None) => Ok(tpm),
        (None, Some(snp)) => Ok(snp),
        (Some(_), Some(_)) => Err(DecodeError::new("has both `tpm` and `snp`").into()),
    }
}

/// The machine that evidence names by itself. It is proved only if [`appraise`] succeeds, or fails
/// with [`Error::Boot`].
pub fn claimed_machine(evidence: &Evidence<'_>) -> Option<Digest> {
    machine_of(evidence).ok()?.claimed_id()
}

/// Appraises evidence as of `at`, the time at which it was presented.
pub fn appraise<'a>(
    evidence: &Evidence<'a>,
    trust: &Trust<'_>,
    at: Time,
) -> Result<Appraised<'a>, Error> {
    let binding: Binding<'a> = evidence.binding.decode()?;
    let bound = evidence.binding.as_bytes();
    let possession =
        binding.public_key.verify(&[POSSESSION_CONTEXT, bound], &evidence.possession.0);
    possession.map_err(|_| Error::Possession)?;

    let machine = machine_of(evidence)?;
    let Vouched { root_of_trust, reference, endorsement_id, is_release, root, maker, caveat } =
        machine.appraise(bound, trust, at)?;
    let abilities = machine.abilities();
    Ok(Appraised {
        binding,
        root_of_trust,
        reference,
        endorsement_id,
        abilities,
        is_release,
        root,
        maker,
        caveat,
    })
}

/// One image that has expired or is wrongly signed does not keep the others from matching.
fn approved_image(
    trust: &Trust<'_>,
    at: Time,
    appraise: impl Fn(&[References]) -> Result<Appraisal, BootError>,
) -> Result<String, BootError> {
    let signers =
        trust.operator_keys.iter().filter_map(|key| VerifyingKey::from_bytes(&key.0).ok());
    let signers: Vec<_> = signers.collect();
    let (mut approved, mut withdrawn, mut unusable) = (Vec::new(), Vec::new(), None);
    for image in trust.images.iter() {
        match (references(image.corim, &signers, at), image.withdrawn_at.0) {
            (Ok(references), Some(since)) if at > since => withdrawn.push((references, since)),
            (Ok(references), _) => approved.push(references),
            (Err(error), _) => unusable = Some(error),
        }
    }
    let refusal = match appraise(&approved) {
        Ok(appraisal) => return Ok(appraisal.reference),
        Err(refusal) => refusal,
    };
    for (references, at) in withdrawn {
        if let Ok(appraisal) = appraise(&[references]) {
            return Err(BootError::Withdrawn { reference: appraisal.reference, at });
        }
    }
    Err(match (refusal, unusable) {
        (
            BootError::Measurements(AppraisalError::NoReferences)
            | BootError::Launch(SnpError::NoReferences),
            Some(error),
        ) => error.into(),
        (refusal, _) => refusal,
    })
}

fn references(
    corim: Base64<'_>,
    signers: &[VerifyingKey],
    at: Time,
) -> Result<References, CorimError> {
    let bytes = corim.to_vec().map_err(|error| crate::Malformed::new("CoRIM", error))?;
    References::verify(&bytes, signers, at.seconds())
}
