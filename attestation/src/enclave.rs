//! The appraisal of a GEC's evidence against a trust file.
//!
//! The verifier runs it on fresh evidence, and `gec verify` runs it again offline. Two things are
//! left to the verifier, because they cannot be repeated: that the nonce is fresh, and that the
//! attestation key lives in the TPM that the EK certificate names.

use ed25519_dalek::VerifyingKey;
use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::attestation::{Binding, Evidence, POSSESSION_CONTEXT, TpmEvidence};
use gec_records::json::DecodeError;
use gec_records::{Base64, Digest, Time};

use crate::corim::{CorimError, References};
use crate::endorsement::{Endorsement, EndorsementError, Roots, VerifiedEndorsement};
use crate::eventlog::{EventLog, EventLogError};
use crate::key::{AttestationKey, KeyError};
use crate::quote::{Quote, QuoteError, VerifiedQuote};
use crate::x509::ChainError;
use crate::{AppraisalError, Pcrs};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the evidence cannot be read: {0}")]
    Malformed(#[from] DecodeError),
    #[error("the binding is not signed by the key that it names")]
    Possession,
    #[error("the enclave has no attestation evidence, and the trust file does not allow that")]
    Unattested,
    #[error("the trust file has no attestation root; add the one that issued the EK certificate")]
    NoRoots,
    #[error(transparent)]
    Endorsement(#[from] EndorsementError),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(transparent)]
    Quote(#[from] QuoteError),
    #[error(transparent)]
    Boot(#[from] BootError),
}

/// The quote is genuine and covers the binding, but what it signs is not an approved boot.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BootError {
    #[error(transparent)]
    EventLog(#[from] EventLogError),
    #[error(transparent)]
    Measurements(#[from] AppraisalError),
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
    /// Which TPM: see [`VerifiedEndorsement::id`]. An unattested enclave has none.
    pub endorsement_id: Option<Digest>,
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
        if root.root_of_trust == RootOfTrust::None {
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

    let Some(tpm) = evidence.tpm.0 else {
        let root_of_trust = RootOfTrust::None;
        let appraised = Appraised { binding, root_of_trust, reference: None, endorsement_id: None };
        return if trust.allow_unattested { Ok(appraised) } else { Err(Error::Unattested) };
    };
    let identity = identify(&tpm.ek_certificate.to_vec()?, &tpm.ak_public.to_vec()?, trust, at)?;
    let quote = read_quote(&tpm)?.verify(&identity.key, &Digest::of(bound).0)?;
    let reference = approved_image(&quote, &tpm.event_log.to_vec()?, trust, at)?;
    Ok(Appraised {
        binding,
        root_of_trust: identity.root_of_trust,
        reference: Some(reference),
        endorsement_id: Some(Digest(identity.endorsement.id())),
    })
}

fn read_quote(tpm: &TpmEvidence<'_>) -> Result<Quote, Error> {
    let pcrs: Pcrs = (0..).zip(tpm.pcrs.iter().map(|value| value.0.to_vec())).collect();
    Ok(Quote::parse(&tpm.quote_message.to_vec()?, &tpm.quote_signature.to_vec()?, pcrs)?)
}

/// One image that has expired or is wrongly signed does not keep the others from matching.
fn approved_image(
    quote: &VerifiedQuote,
    event_log: &[u8],
    trust: &Trust<'_>,
    at: Time,
) -> Result<String, BootError> {
    let log = EventLog::parse(event_log)?;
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
    let refusal = match crate::appraise(quote, &log, &approved) {
        Ok(appraisal) => return Ok(appraisal.reference),
        Err(refusal) => refusal,
    };
    for (references, at) in withdrawn {
        if let Ok(appraisal) = crate::appraise(quote, &log, &[references]) {
            return Err(BootError::Withdrawn { reference: appraisal.reference, at });
        }
    }
    Err(match (refusal, unusable) {
        (AppraisalError::NoReferences, Some(error)) => error.into(),
        (refusal, _) => refusal.into(),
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
