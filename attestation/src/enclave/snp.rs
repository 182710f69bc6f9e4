//! An enclave's SEV-SNP report, held against the trust file's roots.

use gec_records::anchors::{AttestationRoot, RootOfTrust, Trust};
use gec_records::attestation::SnpEvidence;
use gec_records::machine::{self, Abilities};
use gec_records::{Digest, Time};
use sha2::{Digest as _, Sha512};

use super::{BootError, Error, Machine, Vouched, approved_image};
use crate::snp::{Policy, Report, Roots, SnpError, VerifiedReport, certificate_table};
use crate::x509::{Certificate, ChainError};

/// Keeps a chip's identity apart from any TPM's.
const CHIP_CONTEXT: &[u8] = b"gec-snp-chip/v1\n";

impl Machine for SnpEvidence<'_> {
    fn abilities(&self) -> Abilities {
        machine::SEV_SNP
    }

    fn appraise(&self, binding: &[u8], trust: &Trust<'_>, at: Time) -> Result<Vouched, Error> {
        let (report, root_of_trust) = verify(self, binding, trust, at)?;
        let endorsement_id = Some(claimed_chip(self)?);
        let launch = |set: &[_]| crate::snp::appraise(&report, set).map_err(BootError::Launch);
        let reference = Some(approved_image(trust, at, launch)?);
        let maker = report.is_rooted_in_amd().then_some("AMD");
        Ok(Vouched {
            root_of_trust,
            reference,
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

/// The report, with the root of trust of the first entry that vouches for it.
fn verify(
    evidence: &SnpEvidence<'_>,
    binding: &[u8],
    trust: &Trust<'_>,
    at: Time,
) -> Result<(VerifiedReport, RootOfTrust), Error> {
    let report = Report::parse(&evidence.report.to_vec()?)?;
    let supplied = certificate_table(&evidence.certificates.to_vec()?).map_err(SnpError::from)?;
    let report_data = Sha512::digest(binding).into();
    let mut refusal: Option<SnpError> = None;
    let mut refuse = |error| {
        if refusal.as_ref().is_none_or(|before| weight(&error) > weight(before)) {
            refusal = Some(error);
        }
    };
    for entry in trust.attestation_roots.iter().filter(is_for_snp) {
        let (roots, chains) = match candidates(&entry.certificates.to_string(), &supplied) {
            Ok(candidates) => candidates,
            Err(error) => {
                refuse(error);
                continue;
            }
        };
        for chain in chains {
            match report.verify(&chain, &roots, &Policy::default(), &report_data, at.seconds()) {
                Ok(report) if entry.root_of_trust.is_hardware() && !report.is_rooted_in_amd() => {
                    return Err(Error::RootNotAmd);
                }
                Ok(report) => return Ok((report, entry.root_of_trust)),
                Err(error) => refuse(error),
            }
        }
    }
    Err(refusal.map_or(Error::NoRoots, Error::Snp))
}

/// An entry's roots and CRLs, and a chain for each key that may have signed.
///
/// Only self-signed certificates are roots, so that an ARK's CRL reaches a listed ASK. The entry's
/// own VCEKs stand in when the host supplies none.
fn candidates(
    pem: &str,
    supplied: &[Certificate],
) -> Result<(Roots, Vec<Vec<Certificate>>), SnpError> {
    let (anchors, listed): (Vec<_>, Vec<_>) = (Certificate::read_all(pem.as_bytes())?.into_iter())
        .partition(|one| one.is_authority() && one.issued(one));
    let mut roots = Roots::new(anchors);
    if pem.contains("-----BEGIN X509 CRL-----") {
        roots = roots.with_crls(pem)?;
    }
    let is_leaf = |one: &&Certificate| !one.is_authority();
    let leaves = if supplied.iter().any(|one| is_leaf(&one)) { supplied } else { &listed };
    let authorities = listed.iter().chain(supplied).filter(|one| !is_leaf(one));
    let chain = |leaf| std::iter::once(leaf).chain(authorities.clone()).cloned().collect();
    let chains: Vec<_> = leaves.iter().filter(is_leaf).map(chain).collect();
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
