//! What vouches for the enclave: a TPM, SEV-SNP, or on the `process` platform nothing.

use gec_records::attestation::{Evidence, SnpEvidence, TpmEvidence};
use gec_records::json::{Encode, List, Omit};
use gec_records::{Base64, Digest};
use sha2::{Digest as _, Sha512};
use zeroize::Zeroizing;

use crate::snp::Snp;
use crate::tpm::{Identity, Tpm, TpmError};

pub type Error = Box<dyn std::error::Error>;

pub trait Attester {
    /// Whether it has evidence to give.
    fn attests(&self) -> bool;

    /// The keys that the verifier is to challenge. Both are empty without a TPM.
    fn identity(&mut self) -> Result<Identity, Error>;

    /// Counts this boot. It is called once.
    fn count_boot(&mut self) -> Result<u64, Error>;

    fn seal(&mut self, secret: &[u8]) -> Result<Vec<u8>, Error>;

    /// None if the secret was sealed by other code or on another machine.
    fn unseal(&mut self, sealed: &[u8]) -> Result<Option<Zeroizing<Vec<u8>>>, Error>;

    /// Answers the verifier's credential challenge.
    fn activate(&mut self, id_object: &[u8], encrypted_secret: &[u8]) -> Result<Vec<u8>, Error>;

    /// Adds the platform's part to evidence that has only its binding and proof of possession.
    fn complete(&mut self, evidence: Evidence<'_>) -> Result<Vec<u8>, Error>;
}

impl Attester for Tpm {
    fn attests(&self) -> bool {
        true
    }

    fn identity(&mut self) -> Result<Identity, Error> {
        Ok(Tpm::identity(self)?)
    }

    fn count_boot(&mut self) -> Result<u64, Error> {
        Ok(Tpm::count_boot(self)?)
    }

    fn seal(&mut self, secret: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(Tpm::seal(self, secret)?)
    }

    fn unseal(&mut self, sealed: &[u8]) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
        match Tpm::unseal(self, sealed) {
            Err(TpmError::SealedElsewhere) => Ok(None),
            other => Ok(Some(other?)),
        }
    }

    fn activate(&mut self, id_object: &[u8], encrypted_secret: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(Tpm::activate(self, id_object, encrypted_secret)?)
    }

    fn complete(&mut self, evidence: Evidence<'_>) -> Result<Vec<u8>, Error> {
        let (identity, quote) = (Tpm::identity(self)?, self.quote(&evidence.binding.digest().0)?);
        let pcrs: Vec<Digest> = quote.pcrs.iter().copied().map(Digest).collect();
        let tpm = TpmEvidence {
            ek_certificate: Base64::Plain(&identity.ek_certificate),
            ak_public: Base64::Plain(&identity.ak_public),
            quote_message: Base64::Plain(&quote.message),
            quote_signature: Base64::Plain(&quote.signature),
            pcrs: List::new(&pcrs),
            event_log: Base64::Plain(&quote.event_log),
        };
        Ok(Evidence { tpm: Omit(Some(tpm)), ..evidence }.to_json())
    }
}

/// Nothing here outlives a boot: each makes a successor key, and the verifier counts them.
impl Attester for Snp {
    fn attests(&self) -> bool {
        true
    }

    fn identity(&mut self) -> Result<Identity, Error> {
        Unattested.identity()
    }

    fn count_boot(&mut self) -> Result<u64, Error> {
        Ok(0)
    }

    fn seal(&mut self, _: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(Vec::new())
    }

    fn unseal(&mut self, _: &[u8]) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
        Ok(None)
    }

    fn activate(&mut self, _: &[u8], _: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(Vec::new())
    }

    fn complete(&mut self, evidence: Evidence<'_>) -> Result<Vec<u8>, Error> {
        let made = self.report(&Sha512::digest(evidence.binding.as_bytes()).into())?;
        let (report, certificates) =
            (Base64::Plain(&made.report), Base64::Plain(&made.certificates));
        Ok(Evidence { snp: Omit(Some(SnpEvidence { report, certificates })), ..evidence }.to_json())
    }
}

/// The `process` platform. Its key rests in the host's files as it is, which is what L2 means.
pub struct Unattested;

const UNSEALED: &[u8] = b"gec-unsealed-key/v1\n";

impl Attester for Unattested {
    fn attests(&self) -> bool {
        false
    }

    fn identity(&mut self) -> Result<Identity, Error> {
        Ok(Identity { ek_certificate: Vec::new(), ak_public: Vec::new() })
    }

    fn count_boot(&mut self) -> Result<u64, Error> {
        Ok(0)
    }

    fn seal(&mut self, secret: &[u8]) -> Result<Vec<u8>, Error> {
        Ok([UNSEALED, secret].concat())
    }

    fn unseal(&mut self, sealed: &[u8]) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
        Ok(sealed.strip_prefix(UNSEALED).map(|secret| Zeroizing::new(secret.to_vec())))
    }

    fn activate(&mut self, _: &[u8], _: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(Vec::new())
    }

    fn complete(&mut self, evidence: Evidence<'_>) -> Result<Vec<u8>, Error> {
        Ok(evidence.to_json())
    }
}
