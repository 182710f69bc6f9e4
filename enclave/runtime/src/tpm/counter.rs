//! The boot counter, which keeps a host from hiding a restart.

use tss_esapi::attributes::NvIndexAttributesBuilder;
use tss_esapi::constants::NvIndexType;
use tss_esapi::handles::{NvIndexHandle, NvIndexTpmHandle};
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::interface_types::resource_handles::{Hierarchy, NvAuth, Provision};
use tss_esapi::structures::NvPublic;

use super::{PASSWORD, Tpm, TpmError, WRONG_VALUE, under};

/// The counter's NV index, in the range that the TCG leaves to the TPM's owner.
pub const BOOT_COUNTER_INDEX: u32 = 0x0100_6ec0;

const COUNTER_LEN: u16 = 8;

impl Tpm {
    /// Raises the counter and returns its new value. Call it once a boot: NV memory wears.
    ///
    /// The first value need not be 1. A TPM starts a new counter above any that it has deleted,
    /// which is why deleting this one cannot set it back.
    pub fn count_boot(&mut self) -> Result<u64, TpmError> {
        let index = self.open_counter()?;
        let count = self.increment(index);
        self.context.tr_close(&mut index.into())?;
        count
    }

    fn open_counter(&mut self) -> Result<NvIndexHandle, TpmError> {
        let public = counter_public(false)?;
        let handle = public.nv_index().into();
        if self.has(BOOT_COUNTER_INDEX)? {
            return Ok(self.context.tr_from_tpm_public(handle)?.into());
        }
        let defined = self.context.execute_with_session(PASSWORD, |context| {
            context.nv_define_space(Provision::Owner, None, public)
        });
        defined.map_err(under(Hierarchy::Owner))
    }

    fn increment(&mut self, index: NvIndexHandle) -> Result<u64, TpmError> {
        // The host may have defined the index first, as plain memory or as an orderly counter.
        let (public, _) = self.context.nv_read_public(index)?;
        if public != counter_public(public.attributes().written())? {
            return Err(TpmError::NotACounter);
        }
        let value = self.context.execute_with_session(PASSWORD, |context| {
            context.nv_increment(NvAuth::NvIndex(index), index)?;
            context.nv_read(NvAuth::NvIndex(index), index, COUNTER_LEN, 0)
        })?;
        Ok(u64::from_be_bytes(value.value().try_into().map_err(|_| WRONG_VALUE)?))
    }
}

fn counter_public(written: bool) -> tss_esapi::Result<NvPublic> {
    let attributes = NvIndexAttributesBuilder::new()
        .with_nv_index_type(NvIndexType::Counter)
        .with_auth_write(true)
        .with_auth_read(true)
        .with_no_da(true)
        .with_written(written);
    NvPublic::builder()
        .with_nv_index(NvIndexTpmHandle::new(BOOT_COUNTER_INDEX)?)
        .with_index_name_algorithm(HashingAlgorithm::Sha256)
        .with_index_attributes(attributes.build()?)
        .with_data_area_size(COUNTER_LEN.into())
        .build()
}
