//! The profile for AMD SEV-SNP. Its measurement is checked against another predictor. No guest has
//! been launched with it on such a processor.

pub(crate) mod digest;

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use gec_attestation::snp::{CLOSED_PROFILE, Reference};

use crate::image::{FIRMWARE, INITRAMFS, KERNEL};
use crate::measurements::sha256;
use crate::{FirmwareError, Image, ImageError, Kernel, VmError};

/// Milan, Genoa and Turin can all run this model, so that one measurement holds on each.
const CPU_MODEL: &str = "EPYC-v4";
/// Its family 0x17, model 1 and stepping 2, as CPUID gives them.
const CPU_SIGNATURE: u64 = 0x0080_0f12;
/// SMT is allowed, and bit 17 must be set. Debugging and migration agents are not allowed.
const GUEST_POLICY: u32 = 0x3_0000;
/// An encrypted guest keeps at least 64 MiB of this for bounce buffers.
pub(crate) const MEMORY_MIB: RangeInclusive<u32> = 512..=65536;

/// ACPI tables are the host's, and hold code that could read the guest's memory.
pub(crate) const PARAMETERS: &str = "acpi=off gec.attester=sev-snp";
/// The SHA-256 of each build that `scripts/snp-firmware` has made.
const KNOWN_FIRMWARE: &str = include_str!("../firmware/snp.sha256");

pub(crate) const DRIVER: &str = "sev_guest";
/// Before Linux 6.13 the driver asks for AES-GCM by name, and the guest has no `modprobe`.
pub(crate) const CIPHERS: [&str; 3] = ["ctr", "ghash_generic", "gcm"];

/// As [`crate::Inputs`], for [`Image::build_snp`].
#[derive(Clone, Copy, Debug)]
pub struct SnpInputs<'a> {
    pub runtime: &'a Path,
    /// Linux 6.7 or later, which has configfs-tsm.
    pub kernel: &'a Kernel,
    /// What `scripts/snp-firmware` builds. [`Image::snp_reference`] approves no other.
    pub firmware: &'a Path,
    pub anchors_hash: [u8; 32],
}

#[derive(Clone, Debug)]
pub struct SnpOptions {
    /// The guest's vsock address, from 3. No other guest of this host may have it.
    pub cid: u32,
    pub console_log: PathBuf,
    pub memory_mib: u32,
}

impl SnpOptions {
    /// With 1 GiB of memory.
    pub fn new(cid: u32, console_log: impl Into<PathBuf>) -> Self {
        Self { cid, console_log: console_log.into(), memory_mib: 1024 }
    }

    /// For QEMU 9.1 or later, in a directory where `image` and `console` lead to those two.
    pub fn arguments(&self, image: &Image) -> Result<Vec<String>, VmError> {
        let Self { cid, memory_mib, .. } = *self;
        if !MEMORY_MIB.contains(&memory_mib) {
            return Err(VmError::SnpMemory(memory_mib));
        }
        // The others are the hypervisor, the host itself, and "any".
        if !(3..u32::MAX).contains(&cid) {
            return Err(VmError::Cid(cid));
        }
        image.predict_snp()?;
        let arguments = format!(
            "-nodefaults -no-user-config -display none -nic none -no-reboot -accel kvm \
             -machine pc-q35-9.1,confidential-guest-support=snp,memory-backend=memory,vmport=off \
             -cpu {CPU_MODEL} -smp 1 -m {memory_mib} \
             -object memory-backend-memfd,id=memory,size={memory_mib}M,share=on \
             -object sev-snp-guest,id=snp,policy={GUEST_POLICY:#x},cbitpos=51,reduced-phys-bits=1,kernel-hashes=on \
             -device vhost-vsock-pci,guest-cid={cid},disable-legacy=on,iommu_platform=on \
             -chardev file,id=console,path=console,append=on -serial chardev:console \
             -bios image/{FIRMWARE} -kernel image/{KERNEL} -initrd image/{INITRAMFS} -append"
        );
        Ok(arguments.split(' ').map(str::to_owned).chain([image.command_line()?]).collect())
    }
}

impl Image {
    /// The MEASUREMENT of this image's reports, when it is launched with [`SnpOptions`].
    pub fn predict_snp(&self) -> Result<[u8; 48], ImageError> {
        Ok(digest::launch_digest(&self.parts()?)?)
    }

    /// The prediction as an approved launch, for `gec_attestation::corim::sign_snp`.
    /// [`Reference::on`] adds a minimum TCB.
    pub fn snp_reference(&self, name: &str) -> Result<Reference, ImageError> {
        let (parts, line) = (self.parts()?, self.command_line()?);
        let firmware = hex::encode(sha256(&parts.firmware));
        if KNOWN_FIRMWARE.lines().all(|known| known != firmware) {
            return Err(FirmwareError::NotKnownForSnp(firmware).into());
        }
        let profile = if line.contains(PARAMETERS) { CLOSED_PROFILE } else { "" };
        Ok(Reference::new(format!("{name}{profile}"), digest::launch_digest(&parts)?))
    }
}
