//! OVMF, and what it measures of itself.

mod platform;
pub(crate) mod sev;
mod volume;

use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

#[derive(Debug, thiserror::Error)]
pub enum FirmwareError {
    #[error("{} is missing: run `apt-get install ovmf`", .0.display())]
    Missing(PathBuf),
    #[error("the firmware is not an OVMF code image with compressed PEI and DXE volumes")]
    NotOvmf,
    #[error(
        "PCR 0 cannot be predicted for this build of OVMF: use OVMF_CODE.fd from Debian 12's \
         ovmf package (2022.11)"
    )]
    UnknownBuild,
    #[error("the firmware is not OVMF as one file, with SEV metadata that can be read")]
    NotForSnp,
    #[error(
        "this firmware would boot any kernel under the same measurement: build one with scripts/snp-firmware"
    )]
    NoKernelHashes,
    #[error(
        "the firmware with SHA-256 {0} is not known to start only measured code. OVMF's AmdSev \
         build, Debian's included, starts a `shim` or a disk of the host's choice under the same \
         measurement: build one with scripts/snp-firmware"
    )]
    NotKnownForSnp(String),
}

/// A build of OVMF: its code, and the blank variable store that goes with it.
#[derive(Clone, Debug)]
pub struct Firmware {
    pub code: PathBuf,
    pub variables: PathBuf,
}

impl Firmware {
    /// The firmware of Debian's `ovmf` package.
    pub fn system() -> Result<Self, FirmwareError> {
        Self::at(Path::new("/usr/share/OVMF"))
    }

    /// `OVMF_CODE.fd` and `OVMF_VARS.fd` in `dir`. The 4M build is not used: its PEI phase is
    /// 32-bit code, which under emulation takes three seconds longer to hash the DXE volume.
    pub fn at(dir: &Path) -> Result<Self, FirmwareError> {
        let existing = |name| {
            let path = dir.join(name);
            if path.is_file() { Ok(path) } else { Err(FirmwareError::Missing(path)) }
        };
        Ok(Self { code: existing("OVMF_CODE.fd")?, variables: existing("OVMF_VARS.fd")? })
    }
}

/// The digests of the PEI and DXE volumes, as they are in memory when OVMF measures them.
pub(crate) fn volume_digests(code: &[u8]) -> Result<[[u8; 32]; 2], FirmwareError> {
    let [mut pei, dxe] = volume::unpack(code).ok_or(FirmwareError::NotOvmf)?;
    platform::record_machine(&mut pei).ok_or(FirmwareError::UnknownBuild)?;
    Ok([pei, dxe].map(|volume| Sha256::digest(volume).into()))
}
