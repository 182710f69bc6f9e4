//! The `process` platform, where nothing vouches for the enclave.

use gec_records::attestation::Evidence;
use gec_records::json::Encode;
use gec_records::machine::{self, Abilities};
use zeroize::Zeroizing;

use crate::Error;
use crate::attester::Attester;

const UNSEALED: &[u8] = b"gec-unsealed-key/v1\n";

/// Its key rests in the host's files as it is, which is what L2 means.
pub struct Unattested;

impl Attester for Unattested {
    fn abilities(&self) -> Abilities {
        machine::PROCESS
    }

    fn seal(&mut self, secret: &[u8]) -> Result<Vec<u8>, Error> {
        Ok([UNSEALED, secret].concat())
    }

    fn unseal(&mut self, sealed: &[u8]) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
        Ok(sealed.strip_prefix(UNSEALED).map(|secret| Zeroizing::new(secret.to_vec())))
    }

    fn complete(&mut self, evidence: Evidence<'_>) -> Result<Vec<u8>, Error> {
        Ok(evidence.to_json())
    }
}
