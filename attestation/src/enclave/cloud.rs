//! The attestation keys of clouds' TPMs, which a certificate or a report vouches for.

use gec_records::anchors::{RootOfTrust, Trust};
use gec_records::{Digest, Time};

use super::tpm::{Voucher, first_root};
use super::{Error, snp};
use crate::key::{KeyError, QuoteKey};
use crate::makers::provider;
use crate::snp::azure::{self, HclReport};
use crate::snp::{Report, SnpError};
use crate::x509::{Certificate, ChainError};

/// Tenants share chips, so it is the virtual machine that is named.
const AZURE_CONTEXT: &[u8] = b"gec-azure-vm/v1\n";

pub(super) fn google(chain: &[u8], trust: &Trust<'_>, at: Time) -> Result<Voucher, Error> {
    let (leaf, above) = Certificate::read_chain(chain).map_err(KeyError::from)?;
    let ((key, root), root_of_trust) = first_root(trust, RootOfTrust::Provider, |roots| {
        let key = QuoteKey::from_certificate(&leaf, &above, roots, at.seconds())?;
        let path = roots.verify(&leaf, &above, at.seconds()).map_err(KeyError::from)?;
        Ok((key, path.root.spki_hash()))
    })?;
    let (id, maker) = (Digest(leaf.spki_hash()), provider(root));
    Ok(Voucher { key, root_of_trust, id, root: Digest(root), maker })
}

/// Any SEV-SNP guest could write the same claims, so they count only from a pinned paravisor.
pub(super) fn azure(hcl_report: &[u8], trust: &Trust<'_>, at: Time) -> Result<Voucher, Error> {
    let hcl = HclReport::parse(hcl_report).map_err(SnpError::from)?;
    let (report, report_data) = (Report::parse(hcl.report)?, azure::report_data(hcl.claims));
    let (verified, entry) = snp::verify(&report, &[], &report_data, trust, at)?;
    let names = [report.measurement(), report.id_key_digest()];
    let own = || entry.paravisors.0.into_iter().flat_map(|pins| pins.iter());
    let is_pinned = |name: &[u8; 48]| {
        // A launch without an ID key has zeros there.
        let mut pins = azure::MICROSOFT_ID_KEYS.into_iter().chain(own());
        *name != [0; 48] && pins.any(|pin| pin.eq_ignore_ascii_case(&hex::encode(name)))
    };
    if !names.into_iter().any(is_pinned) {
        let [measurement, id_key] = names.map(hex::encode);
        return Err(Error::Paravisor { measurement, id_key });
    }
    Ok(Voucher {
        key: azure::attestation_key(&verified, hcl.claims)?,
        root_of_trust: entry.root_of_trust,
        id: azure_machine(hcl_report)?,
        root: Digest(verified.root()),
        maker: verified.is_rooted_in_amd().then_some("AMD"),
    })
}

pub(super) fn azure_machine(hcl_report: &[u8]) -> Result<Digest, Error> {
    let id = HclReport::parse(hcl_report).and_then(|hcl| hcl.vm_id()).map_err(SnpError::from)?;
    Ok(Digest::of_parts(&[AZURE_CONTEXT, id.to_ascii_lowercase().as_bytes()]))
}

pub(super) fn google_machine(chain: &[u8]) -> Result<Digest, ChainError> {
    Ok(Digest(Certificate::read_chain(chain)?.0.spki_hash()))
}
