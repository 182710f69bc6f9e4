//! The TPM as the enclave's attester.

use gec_records::attestation::{Evidence, TpmEvidence};
use gec_records::json::{Encode, List, Omit};
use gec_records::machine::{self, Abilities};
use gec_records::{Base64, Digest};
use zeroize::Zeroizing;

use super::cloud::Cloud;
use super::{Tpm, TpmError};
use crate::Error;
use crate::attester::{Attester, Equipment, Identity};

impl Attester for Tpm {
    fn abilities(&self) -> Abilities {
        if self.cloud.is_some() { machine::CLOUD_TPM } else { machine::TPM }
    }

    fn equip(&mut self, equipment: Equipment<'_>) -> Result<(), Error> {
        Ok(Tpm::equip(self, equipment)?)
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
        let identity =
            if self.cloud.is_none() { Tpm::identity(self)? } else { Identity::default() };
        let quote = self.quote(&evidence.binding.digest().0)?;
        let (ak_certificate, hcl_report) = match &self.cloud {
            None => (None, None),
            Some(Cloud::Google { certificate, .. }) => (Some(Base64::Plain(certificate)), None),
            Some(Cloud::Azure(report)) => (None, Some(Base64::Plain(report))),
        };
        let pcrs: Vec<Digest> = quote.pcrs.iter().copied().map(Digest).collect();
        let tpm = TpmEvidence {
            ek_certificate: Base64::Plain(&identity.ek_certificate),
            ak_public: Base64::Plain(&identity.ak_public),
            ak_certificate: Omit(ak_certificate),
            hcl_report: Omit(hcl_report),
            quote_message: Base64::Plain(&quote.message),
            quote_signature: Base64::Plain(&quote.signature),
            pcrs: List::new(&pcrs),
            event_log: Base64::Plain(&quote.event_log),
        };
        Ok(Evidence { tpm: Omit(Some(tpm)), ..evidence }.to_json())
    }
}
