//! A deployment's appliance: its disk, the host's key for it, and its enrolled firmware.

use std::path::Path;

use anyhow::{Context, Result};
use gec_attestation::corim::{self, Validity};
use gec_os::{file, keyfile};
use gec_qemu::{Appliance, ApplianceInputs, Enrolment, Kernel};

use super::{Deployment, Platform, config};

pub const ENROLMENT: &str = "firmware.json";
const HOST_KEY: &str = "appliance-host.pem";

impl Deployment {
    /// The settings of a machine that is the operator's to start. Without them gec emulates one.
    pub fn appliance(&self) -> Option<&config::Appliance> {
        self.config.appliance.as_ref().filter(|_| self.config.platform == Platform::Appliance)
    }

    pub(crate) fn has_software_tpm(&self) -> bool {
        match self.config.platform {
            Platform::Qemu => self.config.host.tpm_device.is_none(),
            Platform::Appliance => self.appliance().is_none(),
            Platform::SevSnp | Platform::Process => false,
        }
    }

    pub(super) fn make_host_key(&self) -> Result<()> {
        Ok(keyfile::create(self.path(HOST_KEY)).map(drop)?)
    }

    /// The X25519 secret and public key by which the appliance knows its host.
    pub(crate) fn host_key(&self) -> Result<([u8; 32], [u8; 32])> {
        let key = keyfile::load(self.path(HOST_KEY))?;
        Ok((key.as_dalek().to_scalar_bytes(), key.as_dalek().verifying_key().to_montgomery().0))
    }

    pub(super) fn build_appliance(&self, runtime: &Path, out: &Path) -> Result<Appliance> {
        let cache = gec_qemu::default_cache_dir()?;
        let inputs = ApplianceInputs {
            runtime,
            kernel: &Kernel::fetch_generic(&cache)?,
            stub: &Appliance::fetch_stub(&cache)?,
            anchors_hash: self.anchors_hash()?.0,
            host: self.host_key()?.1,
            address: self.appliance().and_then(|it| it.static_address),
        };
        Ok(Appliance::build(inputs, out)?)
    }

    /// The signed CoRIM of `appliance` on the enrolled firmware, if any is enrolled.
    pub(crate) fn sign_appliance(&self, appliance: &Appliance) -> Result<Option<Vec<u8>>> {
        let path = self.path(ENROLMENT);
        if !path.exists() {
            return Ok(None);
        }
        let enrolment: Enrolment = serde_json::from_str(&file::read_text(&path, 1 << 20)?)
            .with_context(|| path.display().to_string())?;
        let name = concat!("gec ", env!("CARGO_PKG_VERSION"), " appliance");
        let (reference, operator) = (enrolment.reference(name, appliance.uki())?, self.operator()?);
        Ok(Some(corim::sign(&[reference], Validity::ALWAYS, operator.signer.as_dalek())?))
    }
}
