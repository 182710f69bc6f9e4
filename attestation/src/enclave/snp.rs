//! An enclave's SEV-SNP report, held against the trust file's roots.

use gec_records::anchors::{AttestationRoot, RootOfTrust, Trust};
use gec_records::attestation::SnpEvidence;
use gec_records::machine::{self, Abilities};
use gec_records::{Digest, Time};
use sha2::{Digest as _, Sha512};

use super::{BootError, Caveat, Error, Machine, Vouched, approved_image};
use crate::snp::{
    CLOSED_PROFILE, Policy, Report, Roots, SnpError, VerifiedReport, WantedVcek, certificate_table,
};
use crate::x509::{Bundle, Certificate, ChainError};

/// Keeps a chip's identity apart from any TPM's.
const CHIP_CONTEXT: &[u8] = b"gec-snp-chip/v1\n";

impl Machine for SnpEvidence<'_> {
    fn abilities(&self) -> Abilities {
        machine::SEV_SNP
    }

    fn appraise(&self, binding: &[u8], trust: &Trust<'_>, at: Time) -> Result<Vouched, Error> {
        let report = Report::parse(&self.report.to_vec()?)?;
        let supplied = certificate_table(&self.certificates.to_vec()?).map_err(SnpError::from)?;
        let (report, entry) =
            verify(&report, &supplied, &Sha512::digest(binding).into(), trust, at)?;
        let endorsement_id = Some(claimed_chip(self)?);
        let launch = |set: &[_]| crate::snp::appraise(&report, set).map_err(BootError::Launch);
        let reference = approved_image(trust, at, launch)?;
        let maker = report.is_rooted_in_amd().then_some("AMD");
        Ok(Vouched {
            root_of_trust: entry.root_of_trust,
            caveat: (!reference.ends_with(CLOSED_PROFILE)).then_some(Caveat::OpenSnpImage),
            reference: Some(reference),
            endorsement_id,
            is_release: false,
            root: None,
            maker,
        })
    }

    fn claimed_id(&self) -> Option<Digest> {
        claimed_chip(self).ok()
    }
}

/// Whether any entry of the trust file could vouch for a report.
pub fn accepts_snp(trust: &Trust<'_>) -> bool {
    trust.attestation_roots.iter().any(|root| is_for_snp(&root))
}

fn is_for_snp(root: &AttestationRoot<'_>) -> bool {
    matches!(root.root_of_trust, RootOfTrust::SevSnp | RootOfTrust::Emulated)
}

/// The machine that evidence names. It is proved only if [`super::appraise`] succeeds or fails with
/// [`Error::Boot`].
pub fn claimed_chip(evidence: &SnpEvidence<'_>) -> Result<Digest, Error> {
    let report = Report::parse(&evidence.report.to_vec()?)?;
    if *report.chip_id() == [0; 64] {
        return Err(Error::ChipMasked);
    }
    Ok(Digest::of_parts(&[CHIP_CONTEXT, report.chip_id()]))
}

/// The report, with the first entry that vouches for it.
pub(super) fn verify<'t>(
    report: &Report,
    supplied: &[Certificate],
    report_data: &[u8; 64],
    trust: &Trust<'t>,
    at: Time,
) -> Result<(VerifiedReport, AttestationRoot<'t>), Error> {
    let mut known = supplied.to_vec();
    let mut refusal: Option<SnpError> = None;
    let mut refuse = |error| {
        if refusal.as_ref().is_none_or(|before| weight(&error) > weight(before)) {
            refusal = Some(error);
        }
    };
    for entry in trust.attestation_roots.iter().filter(is_for_snp) {
        let bundle = Bundle::read(entry.certificates.to_string().as_bytes());
        known.extend(bundle.iter().flat_map(|bundle| bundle.certificates.clone()));
        let (roots, chains) =
            match bundle.map_err(Into::into).and_then(|it| candidates(it, supplied)) {
                Ok(candidates) => candidates,
                Err(error) => {
                    refuse(error);
                    continue;
                }
            };
        for chain in chains {
            match report.verify(&chain, &roots, &Policy::default(), report_data, at.seconds()) {
                Ok(report) if entry.root_of_trust.is_hardware() && !report.is_rooted_in_amd() => {
                    return Err(Error::RootNotAmd);
                }
                Ok(report) => return Ok((report, entry)),
                Err(error) => refuse(error),
            }
        }
    }
    let lacks_key = matches!(refusal, Some(SnpError::NoCertificate | SnpError::Signature));
    let wanted = WantedVcek::of(report, &known).filter(|_| lacks_key).map(SnpError::VcekWanted);
    Err(wanted.or(refusal).map_or(Error::NoRoots, Error::Snp))
}

/// An entry's roots and CRLs, and a chain for each key that may have signed.
///
/// Only self-signed certificates are roots, so that an ARK's CRL reaches a listed ASK. The entry's
/// own VCEKs stand in when the host supplies none, or an old one.
fn candidates(
    bundle: Bundle,
    supplied: &[Certificate],
) -> Result<(Roots, Vec<Vec<Certificate>>), SnpError> {
    let is_root = |one: &Certificate| one.is_authority() && one.issued(one);
    let (anchors, listed): (Vec<_>, Vec<_>) = bundle.certificates.into_iter().partition(is_root);
    let roots = Roots::new(anchors, bundle.crls);
    let is_leaf = |one: &&Certificate| !one.is_authority();
    let authorities = listed.iter().chain(supplied).filter(|one| !is_leaf(one));
    let chain = |leaf| std::iter::once(leaf).chain(authorities.clone()).cloned().collect();
    let chains: Vec<_> = supplied.iter().chain(&listed).filter(is_leaf).map(chain).collect();
    if chains.is_empty() {
        return Err(SnpError::NoCertificate);
    }
    Ok((roots, chains))
}

/// How much a refusal explains. That another root or another chip's key does not fit says little.
fn weight(error: &SnpError) -> u8 {
    match error {
        SnpError::NoCertificate => 0,
        SnpError::Chain(ChainError::Untrusted { .. }) => 1,
        SnpError::Signature => 2,
        _ => 3,
    }
}
