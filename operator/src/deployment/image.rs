//! The image that a deployment boots.

use std::path::Path;

use anyhow::{Result, ensure};
use gec_attestation::corim::{self, Validity};
use gec_os::file;
use gec_qemu::appliance::DISK;
use gec_qemu::{Firmware, Image, Inputs, Kernel, Release, SnpInputs};
use gec_records::Base64;
use gec_records::anchors::ApprovedImage;
use gec_records::json::Omit;

use super::{Deployment, IMAGE, Platform, RUNTIME};

/// What an image is made from.
#[derive(Clone, Copy)]
pub enum Code<'a> {
    /// With this machine's libraries, kernel and firmware.
    Runtime(&'a Path),
    Release(&'a Path),
}

impl Deployment {
    /// Builds an image for the present anchors, approves what it is predicted to measure, and makes
    /// it the one that boots. Returns its signed CoRIM, which an appliance lacks until it is enrolled.
    pub fn replace_image(&self, code: Code<'_>) -> Result<Option<Vec<u8>>> {
        self.change(|new| new.stage_image(code))
    }

    fn stage_image(&self, code: Code<'_>) -> Result<Option<Vec<u8>>> {
        let has_previous = self.path(IMAGE).exists();
        let new = self.stage()?.replace_directory(IMAGE, "image.previous")?;
        let signed = match code {
            Code::Runtime(runtime) => {
                let signed = self.build_image(runtime, &new)?;
                std::fs::copy(runtime, new.join(RUNTIME))?;
                signed
            }
            Code::Release(dir) => {
                ensure!(
                    self.config.platform == Platform::Qemu,
                    "only the platform `qemu` boots a release"
                );
                let release = Release::open(dir)?;
                let reference =
                    release.image(self.anchors_hash()?.0, &new)?.reference(release.name())?;
                Some(corim::sign(
                    &[reference],
                    Validity::ALWAYS,
                    self.operator()?.signer.as_dalek(),
                )?)
            }
        };
        signed.iter().try_for_each(|signed| self.approve_image(signed))?;
        if self.appliance().is_some() && has_previous {
            tracing::warn!(
                "write {IMAGE}/{DISK} to the appliance's disk, and restart that machine"
            );
        }
        Ok(signed)
    }

    pub(crate) fn approve_image(&self, signed: &[u8]) -> Result<()> {
        file::write(self.target(Path::new(IMAGE).join("reference.corim"))?, signed)?;
        self.approve(
            "images",
            &ApprovedImage { corim: Base64::Plain(signed), withdrawn_at: Omit::NONE },
        )
    }

    /// Whether what it boots is the runtime beside this program, or a release.
    pub(crate) fn boots_this_runtime(&self) -> Result<bool> {
        Ok(self.config.platform == Platform::Process
            || Release::is_in(&self.path(IMAGE))
            || std::fs::read(self.path(IMAGE).join(RUNTIME))?
                == std::fs::read(super::runtime_path()?)?)
    }

    /// Makes the image again from the same code, for anchors that have changed.
    pub fn refresh_image(&self) -> Result<()> {
        let (image, runtime) = (self.path(IMAGE), self.path(IMAGE).join(RUNTIME));
        match self.config.platform {
            Platform::Process => Ok(()),
            _ if Release::is_in(&image) => self.replace_image(Code::Release(&image)).map(drop),
            _ => self.replace_image(Code::Runtime(&runtime)).map(drop),
        }
    }

    /// Returns the signed CoRIM of the image that it builds.
    fn build_image(&self, runtime: &Path, out: &Path) -> Result<Option<Vec<u8>>> {
        if self.config.platform == Platform::Appliance {
            return self.sign_appliance(&self.build_appliance(runtime, out)?);
        }
        let name = concat!("gec ", env!("CARGO_PKG_VERSION"));
        let (anchors_hash, operator) = (self.anchors_hash()?.0, self.operator()?.signer);
        if self.config.platform == Platform::SevSnp {
            let snp = self.snp()?;
            let kernel = &match &snp.kernel {
                Some(dir) => Kernel::at(&self.path(dir))?,
                None => Kernel::fetch(&gec_qemu::default_cache_dir()?)?,
            };
            let firmware = &self.path(&snp.firmware);
            let image =
                Image::build_snp(SnpInputs { runtime, kernel, firmware, anchors_hash }, out)?;
            let references = image.snp_reference(name)?.on(snp.product, snp.minimum_tcb);
            return Ok(Some(corim::sign_snp(&references, Validity::ALWAYS, operator.as_dalek())?));
        }
        let (kernel, firmware) =
            (&Kernel::fetch(&gec_qemu::default_cache_dir()?)?, &Firmware::system()?);
        let image = Image::build(Inputs { runtime, kernel, firmware, anchors_hash }, out)?;
        Ok(Some(corim::sign(&[image.reference(name)?], Validity::ALWAYS, operator.as_dalek())?))
    }
}
