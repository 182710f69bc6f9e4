//! What the maker or the cloud has left in the TPM.

use std::ops::RangeInclusive;

use tss_esapi::abstraction::nv::read_full;
use tss_esapi::constants::CapabilityType;
use tss_esapi::handles::{KeyHandle, NvIndexHandle, NvIndexTpmHandle, PersistentTpmHandle};
use tss_esapi::interface_types::resource_handles::NvAuth;
use tss_esapi::structures::CapabilityData;

use super::{PASSWORD, Tpm, TpmError, WRONG_VALUE};

impl Tpm {
    /// Asking first keeps the TPM library from logging an error for each that is not there.
    pub(super) fn handles(&mut self, range: RangeInclusive<u32>) -> Result<Vec<u32>, TpmError> {
        let count = (range.end() - range.start() + 1).min(16);
        match self.context.get_capability(CapabilityType::Handles, *range.start(), count)?.0 {
            CapabilityData::Handles(all) => {
                Ok(all.iter().map(|it| u32::from(*it)).filter(|it| range.contains(it)).collect())
            }
            _ => Err(WRONG_VALUE.into()),
        }
    }

    pub(super) fn has(&mut self, handle: u32) -> Result<bool, TpmError> {
        Ok(!self.handles(handle..=handle)?.is_empty())
    }

    /// None if the index is not there, or was never written.
    pub(super) fn read_nv(&mut self, index: u32) -> Result<Option<Vec<u8>>, TpmError> {
        if !self.has(index)? {
            return Ok(None);
        }
        let address = NvIndexTpmHandle::new(index)?;
        let handle = NvIndexHandle::from(self.context.tr_from_tpm_public(address.into())?);
        let attributes = self.context.nv_read_public(handle)?.0.attributes();
        let auth = if attributes.auth_read() { NvAuth::NvIndex(handle) } else { NvAuth::Owner };
        let read = |context: &mut _| read_full(context, auth, address);
        let read = attributes.written().then(|| self.context.execute_with_session(PASSWORD, read));
        read.transpose().map_err(|source| TpmError::Nv { index, source })
    }

    pub(super) fn persistent_key(&mut self, handle: u32) -> Result<Option<KeyHandle>, TpmError> {
        let address = PersistentTpmHandle::new(handle)?.into();
        let key = self.has(handle)?.then(|| self.context.tr_from_tpm_public(address));
        Ok(key.transpose()?.map(KeyHandle::from))
    }
}
