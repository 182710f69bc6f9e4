//! An enclave's TPM quote, held against the trust file's roots.

use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::attestation::TpmEvidence;
use gec_records::json::{DecodeError, Json};
use gec_records::machine::{self, Abilities};
use gec_records::{Base64, Digest, Time};

use super::{BootError, Caveat, Error, Machine, Vouched, approved_image, cloud};
use crate::appraisal::{check_replay, find_reference};
use crate::endorsement::{Endorsement, EndorsementError, Roots, VerifiedEndorsement};
use crate::eventlog::EventLog;
use crate::key::{AttestationKey, KeyError, QuoteKey};
use crate::makers::tpm_maker;
use crate::quote::{Quote, VerifiedQuote};
use crate::snp::azure::HclReport;
use crate::x509::{Bundle, Certificate, ChainError};
use crate::{Malformed, Pcrs};

/// Only an appliance's stub measures into this PCR, and only its runtime quotes it.
const UKI_PCR: u32 = 11;

/// Who says that a key is a TPM's. The fields are those of [`super::Appraised`].
pub(super) struct Voucher {
    pub key: QuoteKey,
    pub root_of_trust: RootOfTrust,
    pub id: Digest,
    pub root: Digest,
    pub maker: Option<&'static str>,
}

/// A quote that a trusted machine signed, whatever that machine runs.
pub struct Genuine {
    pub quote: VerifiedQuote,
    /// It replays to the quote. Only in a cloud may there be none.
    pub log: Option<EventLog>,
    voucher: Voucher,
}

impl Genuine {
    pub fn root_of_trust(&self) -> RootOfTrust {
        self.voucher.root_of_trust
    }

    pub fn maker(&self) -> Option<&'static str> {
        self.voucher.maker
    }
}

/// All of an appraisal but its references. `bound` is the quote's qualifying data.
pub fn genuine(
    tpm: &TpmEvidence<'_>,
    bound: &[u8],
    trust: &Trust<'_>,
    at: Time,
) -> Result<Genuine, Error> {
    let (ek, ak) = (tpm.ek_certificate.to_vec()?, tpm.ak_public.to_vec()?);
    let voucher = match (tpm.ak_certificate.0, tpm.hcl_report.0, ek.is_empty() && ak.is_empty()) {
        (None, None, _) => {
            let Identity { endorsement, key, root_of_trust } = identify(&ek, &ak, trust, at)?;
            let (id, root, key) = (endorsement.id(), endorsement.root(), key.as_ref().clone());
            Voucher {
                key,
                root_of_trust,
                id: Digest(id),
                root: Digest(root),
                maker: tpm_maker(root),
            }
        }
        (Some(chain), None, true) => cloud::google(&chain.to_vec()?, trust, at)?,
        (None, Some(report), true) => cloud::azure(&report.to_vec()?, trust, at)?,
        _ => return Err(DecodeError::new("has more than one voucher for its key").into()),
    };
    let (quote, log) = (read_quote(tpm)?.verify(&voucher.key, bound)?, tpm.event_log.to_vec()?);
    let log = (!log.is_empty() || !tpm.is_of_cloud()).then(|| EventLog::parse(&log));
    let log = log.transpose().map_err(BootError::from)?;
    log.iter().try_for_each(|log| check_replay(&quote, log)).map_err(BootError::from)?;
    Ok(Genuine { quote, log, voucher })
}

/// The key that evidence says its quote is by. Nothing about it has been checked.
pub fn claimed_key(tpm: &TpmEvidence<'_>) -> Result<QuoteKey, KeyError> {
    let bytes = |part: Base64<'_>| part.to_vec().map_err(|error| Malformed::new("evidence", error));
    Ok(match (tpm.ak_certificate.0, tpm.hcl_report.0) {
        (Some(chain), _) => QuoteKey::new(Certificate::read_chain(&bytes(chain)?)?.0.key()?)?,
        (_, Some(report)) => HclReport::parse(&bytes(report)?)?.claimed_key()?,
        _ => AttestationKey::from_tpm_public(&bytes(tpm.ak_public)?)?.as_ref().clone(),
    })
}

impl Machine for TpmEvidence<'_> {
    fn abilities(&self) -> Abilities {
        if self.is_of_cloud() { machine::CLOUD_TPM } else { machine::TPM }
    }

    fn appraise(&self, binding: &[u8], trust: &Trust<'_>, at: Time) -> Result<Vouched, Error> {
        let Genuine { quote, log, voucher } = genuine(self, &Digest::of(binding).0, trust, at)?;
        let anchors_hash = Json::assume_canonical(binding).ok().and_then(|b| b.get("anchors_hash"));
        let (anchors_hash, log) = (anchors_hash.unwrap_or(Json::NULL).decode()?, log.as_ref());
        let approved = || approved_image(trust, at, |set| Ok(find_reference(&quote, log, set)?));
        let (image, is_release) = match released_image(trust, at, anchors_hash, &quote, log) {
            Some(Ok(name)) => (name, true),
            Some(Err(withdrawn @ BootError::Withdrawn { .. })) => return Err(withdrawn.into()),
            Some(Err(refusal)) => (approved().map_err(|_| refusal)?, false),
            None => (approved()?, false),
        };
        let firmware = self.pcrs.iter().next().filter(|_| quote.pcrs().contains_key(&UKI_PCR));
        Ok(Vouched {
            root_of_trust: voucher.root_of_trust,
            reference: Some(image),
            endorsement_id: Some(voucher.id),
            is_release,
            root: Some(voucher.root),
            maker: voucher.maker,
            caveat: firmware.map(Caveat::EnrolledFirmware),
        })
    }

    fn claimed_id(&self) -> Option<Digest> {
        match (self.ak_certificate.0, self.hcl_report.0) {
            (Some(chain), _) => cloud::google_machine(&chain.to_vec().ok()?).ok(),
            (_, report) => cloud::azure_machine(&report?.to_vec().ok()?).ok(),
        }
    }
}

/// The release that booted, or why the last does not fit. None if the trust file names no release.
fn released_image(
    trust: &Trust<'_>,
    at: Time,
    anchors_hash: Digest,
    quote: &VerifiedQuote,
    log: Option<&EventLog>,
) -> Option<Result<String, BootError>> {
    let mut refusal = None;
    for release in trust.releases.iter() {
        let expected = crate::release::reference(&release, anchors_hash);
        match (expected.compare(quote, log), release.withdrawn_at.0) {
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

/// Checks an EK's certificates (DER) against the trust file, and an AK's attributes (TPMT_PUBLIC).
pub fn identify(
    ek_certificate: &[u8],
    ak_public: &[u8],
    trust: &Trust<'_>,
    at: Time,
) -> Result<Identity, Error> {
    let (endorsement, root_of_trust) = first_root(trust, RootOfTrust::Tpm, |roots| {
        let chain = Certificate::read_chain(ek_certificate).map_err(ChainError::from);
        let (leaf, above) = chain.map_err(EndorsementError::from)?;
        let above: Vec<_> = above.iter().map(|it| it.der().to_vec()).collect();
        Ok(Endorsement::verify(leaf.der(), &above, roots, at.seconds())?)
    })?;
    Ok(Identity { endorsement, key: AttestationKey::from_tpm_public(ak_public)?, root_of_trust })
}

/// What `check` gives under the first entry of this kind, or emulated one, that it passes under.
pub(super) fn first_root<T>(
    trust: &Trust<'_>,
    kind: RootOfTrust,
    check: impl Fn(&Roots) -> Result<T, Error>,
) -> Result<(T, RootOfTrust), Error> {
    let mut refusal = None;
    let kinds = [kind, RootOfTrust::Emulated];
    for entry in trust.attestation_roots.iter().filter(|it| kinds.contains(&it.root_of_trust)) {
        let bundle = Bundle::read(entry.certificates.to_string().as_bytes());
        let bundle = bundle.map_err(|error| EndorsementError::Chain(error.into()).into());
        match bundle.and_then(|bundle| check(&bundle.into_roots())) {
            Ok(passed) => return Ok((passed, entry.root_of_trust)),
            // An entry without the CRL must not let it in after all.
            Err(error) if error.code() == "CERTIFICATE_REVOKED" => return Err(error),
            // That another root did not issue it explains less than any other refusal.
            Err(error) if error.code() == "CERTIFICATE_UNTRUSTED" && refusal.is_some() => {}
            Err(error) => refusal = Some(error),
        }
    }
    Err(refusal.unwrap_or(Error::NoRoots))
}

fn read_quote(tpm: &TpmEvidence<'_>) -> Result<Quote, Error> {
    let pcrs: Pcrs = (0..).zip(tpm.pcrs.iter().map(|value| value.0.to_vec())).collect();
    Ok(Quote::parse(&tpm.quote_message.to_vec()?, &tpm.quote_signature.to_vec()?, pcrs)?)
}
