//! Quotes over the boot measurements.

use sha2::{Digest as _, Sha256};
use tss_esapi::structures::{AttestInfo, Data, SignatureScheme};
use tss_esapi::traits::Marshall;

use super::{ATTEMPTS, PASSWORD, Tpm, TpmError, WRONG_VALUE, sha256_selection};

/// The SHA-256 PCRs that a quote covers: all that the firmware and the kernel's loader extend.
pub const QUOTED_PCRS: [u8; 10] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9];

/// A TPM returns at most this many PCRs from one read.
const PCRS_PER_READ: usize = 8;

#[derive(Clone, Debug)]
pub struct Quote {
    /// The signed `TPMS_ATTEST`.
    pub message: Vec<u8>,
    /// The AK's `TPMT_SIGNATURE`.
    pub signature: Vec<u8>,
    /// The values of the PCRs, from 0, that the message's digest covers.
    pub pcrs: Vec<[u8; 32]>,
    /// The firmware's TCG event log.
    pub event_log: Vec<u8>,
}

impl Tpm {
    /// Has the AK sign the current PCRs together with `qualifying_data`.
    pub fn quote(&mut self, qualifying_data: &[u8; 32]) -> Result<Quote, TpmError> {
        let (ak, quoted) = (self.ak()?, Vec::from_iter(0..self.quoted));
        for _ in 0..ATTEMPTS {
            let pcrs = self.read_pcrs(&quoted)?;
            let (attest, signature) = self.context.execute_with_session(PASSWORD, |context| {
                let data = Data::try_from(qualifying_data.as_slice())?;
                context.quote(ak, data, SignatureScheme::Null, sha256_selection(&quoted)?)
            })?;
            let AttestInfo::Quote { info } = attest.attested() else {
                return Err(WRONG_VALUE.into());
            };
            if info.pcr_digest().value() == Sha256::digest(pcrs.as_flattened()).as_slice() {
                return Ok(Quote {
                    message: attest.marshall()?,
                    signature: signature.marshall()?,
                    pcrs,
                    event_log: self.event_log.clone(),
                });
            }
        }
        Err(TpmError::PcrsUnstable)
    }

    /// `indices` must ascend, as the TPM's answer does.
    pub(super) fn read_pcrs(&mut self, indices: &[u8]) -> Result<Vec<[u8; 32]>, TpmError> {
        let mut values = Vec::with_capacity(indices.len());
        for indices in indices.chunks(PCRS_PER_READ) {
            let (_, _, digests) = self.context.pcr_read(sha256_selection(indices)?)?;
            for (position, &index) in indices.iter().enumerate() {
                let digest = digests.value().get(position).ok_or(TpmError::MissingPcr(index))?;
                values.push(digest.value().try_into().map_err(|_| WRONG_VALUE)?);
            }
        }
        Ok(values)
    }
}
