//! TPMs whose attestation key comes with a cloud's word for it, so that nobody challenges it.
//! Everything is read from the TPM, and no metadata service is asked.

use tss_esapi::handles::KeyHandle;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::structures::Public;
use tss_esapi::traits::UnMarshall;

use super::endorsement::first_certificate;
use super::{Tpm, TpmError, create_primary};

const AZURE_REPORT: u32 = 0x0140_0001;
const AZURE_AK: u32 = 0x8100_0003;
/// P-256, then RSA. The key's template is at the next index.
const GOOGLE_AK_CERTIFICATES: [u32; 2] = [0x01c1_0002, 0x01c1_0000];

#[derive(Clone)]
pub(super) enum Cloud {
    /// The paravisor's report.
    Azure(Vec<u8>),
    Google {
        certificate: Vec<u8>,
        template: Vec<u8>,
    },
}

/// A machine for trusted launch has that index too, with a report of no processor.
fn is_of_sev_snp(report: &[u8]) -> bool {
    report.starts_with(b"HCLA") && report.get(1224..1228) == Some(&[2, 0, 0, 0])
}

impl Tpm {
    pub(super) fn find_cloud(&mut self) -> Result<Option<Cloud>, TpmError> {
        if let Some(report) = self.read_nv(AZURE_REPORT)?.filter(|it| is_of_sev_snp(it)) {
            return Ok(Some(Cloud::Azure(report)));
        }
        for index in GOOGLE_AK_CERTIFICATES {
            if let Some((stored, template)) = self.read_nv(index)?.zip(self.read_nv(index + 1)?) {
                let certificate = first_certificate(&stored).to_vec();
                return Ok(Some(Cloud::Google { certificate, template }));
            }
        }
        Ok(None)
    }

    pub(super) fn key_of_cloud(&mut self, cloud: &Cloud) -> Result<KeyHandle, TpmError> {
        match cloud {
            Cloud::Azure(_) => self.persistent_key(AZURE_AK)?.ok_or(TpmError::NoKey(AZURE_AK)),
            Cloud::Google { template, .. } => create_primary(
                &mut self.context,
                Hierarchy::Endorsement,
                Public::unmarshall(template)?,
            ),
        }
    }
}
