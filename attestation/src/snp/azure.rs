//! From a report to the vTPM of an Azure confidential VM.
//!
//! The paravisor at VMPL 0 runs the vTPM and puts the hash of a claims document, which holds the
//! AK, in REPORT_DATA. The report is not fresh: freshness comes from the quote that the AK signs.
//! The AK is only as good as the paravisor, so [`super::appraise`] the report's measurement too.

use base64ct::{Base64UrlUnpadded, Encoding};

use super::{SnpError, VerifiedReport};
use crate::key::QuoteKey;
use crate::public_key::PublicKey;
use crate::{Malformed, pcr};

const AK_ID: &str = "HCLAkPub";

/// The digests of the keys with which Microsoft signs its paravisor's launch, as in the recorded
/// reports of Azure's Milan and Genoa machines. Microsoft publishes no list.
pub const MICROSOFT_ID_KEYS: [&str; 2] = [
    "0356215882a825279a85b300b0b742931d113bf7e32dde2e50ffde7ec743ca491ecdd7f336dc28a6e0b2bb57af7a44a3",
    "942fd93ebde6ea7a96efadeafc60f1c6b3d10e703b1dafd7555b92f7f3d32d0e006767648cba5b102af3d65756af4177",
];

/// What the paravisor leaves in the TPM: a header, its report, five words, and the claims.
pub struct HclReport<'a> {
    pub report: &'a [u8],
    pub claims: &'a [u8],
}

impl<'a> HclReport<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let read = || {
            let (report, rest) = bytes.strip_prefix(b"HCLA")?.get(28..)?.split_at_checked(0x4a0)?;
            let (length, claims) = rest.get(16..)?.split_first_chunk()?;
            Some(Self { report, claims: claims.get(..u32::from_le_bytes(*length) as usize)? })
        };
        read().ok_or_else(|| Malformed::new("HCL report", "it lacks its header, or is cut short"))
    }

    pub(crate) fn claimed_key(&self) -> Result<QuoteKey, Malformed> {
        key_in(self.claims)
    }

    pub fn vm_id(&self) -> Result<String, Malformed> {
        let claims: serde_json::Value = serde_json::from_slice(self.claims).unwrap_or_default();
        let id = claims.pointer("/vm-configuration/vmUniqueId").and_then(|id| id.as_str());
        let id = id.filter(|id| !id.is_empty()).map(str::to_owned);
        id.ok_or_else(|| Malformed::new("claims document", "it has no vmUniqueId"))
    }
}

#[derive(serde::Deserialize)]
struct Claims {
    keys: Vec<Jwk>,
}

#[derive(serde::Deserialize)]
struct Jwk {
    kid: String,
    n: Option<String>,
    e: Option<String>,
}

/// The REPORT_DATA that binds these exact bytes.
pub fn report_data(claims: &[u8]) -> [u8; 64] {
    let hash = pcr::sha256(claims);
    std::array::from_fn(|index| hash.get(index).copied().unwrap_or(0))
}

/// The vTPM's AK, from the claims that `report` binds.
pub fn attestation_key(report: &VerifiedReport, claims: &[u8]) -> Result<QuoteKey, SnpError> {
    let (expected, found) = (report_data(claims), report.report().report_data());
    if expected != *found {
        return Err(SnpError::Binding { expected: expected.to_vec(), found: found.to_vec() });
    }
    Ok(key_in(claims)?)
}

fn key_in(claims: &[u8]) -> Result<QuoteKey, Malformed> {
    let malformed = |problem: String| Malformed::new("claims document", problem);
    let claims: Claims = serde_json::from_slice(claims).map_err(|e| malformed(e.to_string()))?;
    let keys: Vec<_> = claims.keys.iter().filter(|key| key.kid == AK_ID).collect();
    let [Jwk { n: Some(n), e: Some(e), .. }] = keys[..] else {
        return Err(malformed(format!("it does not have exactly one RSA key {AK_ID}")));
    };
    let decode = |text| Base64UrlUnpadded::decode_vec(text).map_err(|e| malformed(e.to_string()));
    QuoteKey::new(PublicKey::rsa(&decode(n)?, &decode(e)?)?)
}
