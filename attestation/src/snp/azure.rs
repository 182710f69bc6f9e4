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
    let malformed = |problem: String| Malformed::new("claims document", problem);
    let claims: Claims = serde_json::from_slice(claims).map_err(|e| malformed(e.to_string()))?;
    let keys: Vec<_> = claims.keys.iter().filter(|key| key.kid == AK_ID).collect();
    let [Jwk { n: Some(n), e: Some(e), .. }] = keys[..] else {
        return Err(malformed(format!("it does not have exactly one RSA key {AK_ID}")).into());
    };
    let decode = |text| Base64UrlUnpadded::decode_vec(text).map_err(|e| malformed(e.to_string()));
    Ok(QuoteKey::new(PublicKey::rsa(&decode(n)?, &decode(e)?)?)?)
}
