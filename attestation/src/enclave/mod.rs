//! The appraisal of a GEC's evidence against a trust file.
//!
//! The verifier runs it on fresh evidence, and `gec verify` runs it again offline. Two things are
//! left to the verifier, because they cannot be repeated: that the nonce is fresh, and that the
//! attestation key lives in the TPM that the EK certificate names.

mod snp;

use ed25519_dalek::VerifyingKey;
use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::attestation::{Binding, Evidence, POSSESSION_CONTEXT, TpmEvidence};
use gec_records::json::DecodeError;
use gec_records::{Base64, Digest, Time};

pub use self::snp::{accepts_snp, claimed_chip};
use crate::corim::{CorimError, References};
use crate::endorsement::{Endorsement, EndorsementError, Roots, VerifiedEndorsement};
use crate::eventlog::{EventLog, EventLogError};
use crate::key::{AttestationKey, KeyError};
use crate::quote::{Quote, QuoteError};
use crate::snp::SnpError;
use crate::x509::ChainError;
use crate::{Appraisal, AppraisalError, Pcrs};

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
    /// Which machine: [`VerifiedEndorsement::id`] or [`claimed_chip`]. None if it is unattested.
    pub endorsement_id: Option<Digest>,
    /// An SEV-SNP guest can neither seal a key nor count its boots.
    pub is_snp: bool,
}

/// A trusted EK and a well-formed AK. Only credential activation shows that one TPM holds both.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Identity {
    pub endorsement: VerifiedEndorsement,
    pub key: AttestationKey,
    /// That of the trust file's first entry that vouches for the EK.
    pub root_of_trust: RootOfTrust,
}

/// Checks an EK certificate (DER) against the trust file, and an AK's attributes (TPMT_PUBLIC).
pub fn identify(
    ek_certificate: &[u8],
    ak_public: &[u8],
    trust: &Trust<'_>,
    at: Time,
) -> Result<Identity, Error> {
    let mut refusal = None;
    for root in trust.attestation_roots.iter() {
        if !matches!(root.root_of_trust, RootOfTrust::Tpm | RootOfTrust::Emulated) {
            continue;
        }
        let endorsement = Roots::from_pem(root.certificates.to_string())
            .map_err(EndorsementError::from)
            .and_then(|roots| Endorsement::verify(ek_certificate, &[], &roots, at.seconds()));
        match endorsement {
            Ok(endorsement) => {
                let key = AttestationKey::from_tpm_public(ak_public)?;
                return Ok(Identity { endorsement, key, root_of_trust: root.root_of_trust });
            }
            // That another root did not issue it explains less than any other refusal.
            Err(EndorsementError::Chain(ChainError::Untrusted { .. })) if refusal.is_some() => {}
            Err(error) => refusal = Some(error),
        }
    }
    Err(refusal.map_or(Error::NoRoots, Error::Endorsement))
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

    let (root_of_trust, reference, machine) = match (evidence.tpm.0, evidence.snp.0) {
        (None, None) if trust.allow_unattested => (RootOfTrust::None, None, None),
        (None, None) => return Err(Error::Unattested),
        (Some(tpm), None) => {
            let (ek, ak) = (tpm.ek_certificate.to_vec()?, tpm.ak_public.to_vec()?);
            let identity = identify(&ek, &ak, trust, at)?;
            let quote = read_quote(&tpm)?.verify(&identity.key, &Digest::of(bound).0)?;
            let log = EventLog::parse(&tpm.event_log.to_vec()?).map_err(BootError::from)?;
            let image = approved_image(trust, at, |set| Ok(crate::appraise(&quote, &log, set)?))?;
            (identity.root_of_trust, Some(image), Some(Digest(identity.endorsement.id())))
        }
        (None, Some(evidence)) => {
            let (report, root_of_trust) = snp::verify(&evidence, bound, trust, at)?;
            let chip = claimed_chip(&evidence)?;
            let launch = |set: &[_]| crate::snp::appraise(&report, set).map_err(BootError::Launch);
            (root_of_trust, Some(approved_image(trust, at, launch)?), Some(chip))
        }
        (Some(_), Some(_)) => return Err(DecodeError::new("has both `tpm` and `snp`").into()),
    };
    let is_snp = evidence.snp.0.is_some();
    Ok(Appraised { binding, root_of_trust, reference, endorsement_id: machine, is_snp })
}

fn read_quote(tpm: &TpmEvidence<'_>) -> Result<Quote, Error> {
    let pcrs: Pcrs = (0..).zip(tpm.pcrs.iter().map(|value| value.0.to_vec())).collect();
    Ok(Quote::parse(&tpm.quote_message.to_vec()?, &tpm.quote_signature.to_vec()?, pcrs)?)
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
