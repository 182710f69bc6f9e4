//! An enclave's TPM quote, held against the trust file's roots.

use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::attestation::TpmEvidence;
use gec_records::json::Json;
use gec_records::machine::{self, Abilities};
use gec_records::{Digest, Time};

use super::{BootError, Error, Machine, Vouched, approved_image};
use crate::Pcrs;
use crate::appraisal::check_replay;
use crate::endorsement::{Endorsement, EndorsementError, Roots, VerifiedEndorsement};
use crate::eventlog::EventLog;
use crate::key::AttestationKey;
use crate::makers::tpm_maker;
use crate::quote::{Quote, VerifiedQuote};
use crate::x509::ChainError;

impl Machine for TpmEvidence<'_> {
    fn abilities(&self) -> Abilities {
        machine::TPM
    }

    fn appraise(&self, binding: &[u8], trust: &Trust<'_>, at: Time) -> Result<Vouched, Error> {
        let (ek, ak) = (self.ek_certificate.to_vec()?, self.ak_public.to_vec()?);
        let identity = identify(&ek, &ak, trust, at)?;
        let quote = read_quote(self)?.verify(&identity.key, &Digest::of(binding).0)?;
        let log = EventLog::parse(&self.event_log.to_vec()?).map_err(BootError::from)?;
        check_replay(&quote, &log).map_err(BootError::from)?;
        let anchors_hash = Json::assume_canonical(binding).ok().and_then(|b| b.get("anchors_hash"));
        let anchors_hash = anchors_hash.unwrap_or(Json::NULL).decode()?;
        let approved = || approved_image(trust, at, |set| Ok(crate::appraise(&quote, &log, set)?));
        let (image, is_release) = match released_image(trust, at, anchors_hash, &quote, &log) {
            Some(Ok(name)) => (name, true),
            Some(Err(withdrawn @ BootError::Withdrawn { .. })) => return Err(withdrawn.into()),
            Some(Err(refusal)) => (approved().map_err(|_| refusal)?, false),
            None => (approved()?, false),
        };
        Ok(Vouched {
            root_of_trust: identity.root_of_trust,
            reference: Some(image),
            endorsement_id: Some(Digest(identity.endorsement.id())),
            is_release,
            root: Some(Digest(identity.endorsement.root())),
            maker: tpm_maker(identity.endorsement.root()),
        })
    }

    fn claimed_id(&self) -> Option<Digest> {
        None
    }
}

/// The release that booted, or why the last does not fit. None if the trust file names no release.
fn released_image(
    trust: &Trust<'_>,
    at: Time,
    anchors_hash: Digest,
    quote: &VerifiedQuote,
    log: &EventLog,
) -> Option<Result<String, BootError>> {
    let mut refusal = None;
    for release in trust.releases.iter() {
        let expected = crate::release::reference(&release, anchors_hash);
        match (expected.compare(quote, Some(log)), release.withdrawn_at.0) {
            (Ok(()), Some(since)) if at > since => {
                return Some(Err(BootError::Withdrawn { reference: expected.name, at: since }));
            }
            (Ok(()), _) => return Some(Ok(expected.name)),
            (Err(error), _) => refusal = Some(Err(error.into())),
        }
    }
    refusal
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

fn read_quote(tpm: &TpmEvidence<'_>) -> Result<Quote, Error> {
    let pcrs: Pcrs = (0..).zip(tpm.pcrs.iter().map(|value| value.0.to_vec())).collect();
    Ok(Quote::parse(&tpm.quote_message.to_vec()?, &tpm.quote_signature.to_vec()?, pcrs)?)
}
