//! The image: a directory with all that the guest boots from.

mod cpio;
pub(crate) mod initramfs;
mod release;
pub(crate) mod setup_header;

use std::collections::BTreeMap;
use std::path::{self, Path, PathBuf};

use gec_attestation::release::command_line;
use serde::{Deserialize, Serialize};

pub use self::release::Release;
use crate::file::{self, FileError, cannot};
use crate::firmware::{Firmware, FirmwareError, sev};
use crate::kernel::{Kernel, KernelError};
use crate::machine::DRIVERS;
use crate::measurements::sha256;
use crate::snp::{self, SnpInputs};

pub(crate) const FIRMWARE: &str = "firmware.fd";
pub(crate) const VARIABLES: &str = "variables.fd";
pub(crate) const KERNEL: &str = "kernel";
pub(crate) const INITRAMFS: &str = "initramfs";
const COMMAND_LINE: &str = "cmdline";
const MANIFEST: &str = "manifest.json";
const MANIFEST_VERSION: u32 = 1;

/// With `panic=-1`, a guest whose runtime dies stops at once instead of hanging. On a busy
/// machine the emulated timer can miss the kernel's check of it, which `no_timer_check` leaves out.
const KERNEL_PARAMETERS: &str = "console=ttyS0 quiet panic=-1 no_timer_check";

#[derive(Debug, thiserror::Error)]
pub enum ImageError {
    #[error("{} is not an x86-64 Linux program or library", .0.display())]
    NotElf(PathBuf),
    #[error(
        "the runtime needs {0}, which is not installed; `apt-get install libtss2-dev` may help"
    )]
    MissingLibrary(String),
    #[error("the kernel is not an x86-64 bzImage with an EFI stub")]
    NotBootable,
    #[error("that is not systemd's EFI stub for x86-64, or a UKI that was made with it")]
    NotAUki,
    #[error("the initramfs is too large for the guest's memory")]
    TooLarge,
    #[error("cannot compress the initramfs: {0}")]
    Compress(std::io::Error),
    #[error("{} is not an image manifest: {source}", path.display())]
    Manifest { path: PathBuf, source: serde_json::Error },
    #[error("the image has format {0} and this program reads {MANIFEST_VERSION}: build it again")]
    Version(u32),
    #[error("{} differs from the image's manifest: build the image again", .0.display())]
    Altered(PathBuf),
    #[error(transparent)]
    Firmware(#[from] FirmwareError),
    #[error(transparent)]
    Kernel(#[from] KernelError),
    #[error(transparent)]
    File(#[from] FileError),
}

/// With the runtime's shared libraries, these decide every byte of an image.
#[derive(Clone, Copy, Debug)]
pub struct Inputs<'a> {
    /// The program that becomes `/init`.
    pub runtime: &'a Path,
    pub kernel: &'a Kernel,
    pub firmware: &'a Firmware,
    /// Goes on the command line, so that the trust anchors are measured.
    pub anchors_hash: [u8; 32],
}

/// A part to alter, in a way that changes its measurement and not its behaviour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Kernel,
    Initramfs,
    CommandLine,
}

#[derive(Clone, Debug)]
pub struct Image {
    dir: PathBuf,
    manifest: Manifest,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest {
    version: u32,
    kernel_release: String,
    #[serde(with = "hex")]
    anchors_hash: [u8; 32],
    sha256: BTreeMap<String, String>,
}

#[derive(Default)]
pub(crate) struct Parts {
    pub firmware: Vec<u8>,
    pub variables: Vec<u8>,
    pub kernel: Vec<u8>,
    pub initramfs: Vec<u8>,
    pub command_line: Vec<u8>,
}

impl Parts {
    /// All but the firmware. The libraries are taken from under `root`.
    fn new(
        runtime: &Path,
        root: &Path,
        kernel: &Kernel,
        drivers: &[&str],
        anchors_hash: [u8; 32],
    ) -> Result<Self, ImageError> {
        let initramfs = initramfs::build(runtime, root, kernel.modules(drivers)?, BTreeMap::new())?;
        let mut kernel = kernel.image()?;
        setup_header::fill_in(&mut kernel, initramfs.len())?;
        let command_line = command_line(KERNEL_PARAMETERS, anchors_hash).into();
        Ok(Self { kernel, initramfs, command_line, ..Self::default() })
    }
}

impl Image {
    /// Builds an image in `out_dir`, replacing any that is there. It needs no root.
    pub fn build(inputs: Inputs<'_>, out_dir: &Path) -> Result<Self, ImageError> {
        let Inputs { runtime, kernel, firmware, anchors_hash } = inputs;
        let parts = Parts {
            firmware: file::read(&firmware.code)?,
            variables: file::read(&firmware.variables)?,
            ..Parts::new(runtime, Path::new("/"), kernel, &DRIVERS, anchors_hash)?
        };
        Self::write(&parts, kernel.release(), anchors_hash, out_dir)
    }

    /// As [`Self::build`], for SEV-SNP. The image has no variable store.
    pub fn build_snp(inputs: SnpInputs<'_>, out_dir: &Path) -> Result<Self, ImageError> {
        let SnpInputs { runtime, kernel, firmware, anchors_hash } = inputs;
        let firmware = file::read(firmware)?;
        sev::Layout::of(&firmware)?;
        let drivers = [&DRIVERS[..], &kernel.loadable(&snp::CIPHERS)?, &[snp::DRIVER]].concat();
        let parameters = format!("{KERNEL_PARAMETERS} {}", snp::PARAMETERS);
        let parts = Parts {
            firmware,
            command_line: command_line(&parameters, anchors_hash).into(),
            ..Parts::new(runtime, Path::new("/"), kernel, &drivers, anchors_hash)?
        };
        Self::write(&parts, kernel.release(), anchors_hash, out_dir)
    }

    /// Opens a built image and checks its files against its manifest. That catches accidents. The
    /// manifest is not signed: it is attestation that catches a host that lies.
    pub fn open(dir: &Path) -> Result<Self, ImageError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }

        let dir = path::absolute(dir).map_err(cannot("find", dir))?;
        let path = dir.join(MANIFEST);
        let json = file::read(&path)?;
        let malformed = |source| ImageError::Manifest { path: path.clone(), source };
        let Versioned { version } = serde_json::from_slice(&json).map_err(malformed)?;
        if version != MANIFEST_VERSION {
            return Err(ImageError::Version(version));
        }
        let image = Self { dir, manifest: serde_json::from_slice(&json).map_err(malformed)? };
        image.parts()?;
        Ok(image)
    }

    /// Writes to `out_dir` a copy that boots as this image does, and that a verifier must refuse.
    pub fn with_fault(&self, fault: Fault, out_dir: &Path) -> Result<Self, ImageError> {
        let mut parts = self.parts()?;
        let flip = |part: &mut [u8], name, (offset, bit): (usize, u8)| {
            let byte = part.get_mut(offset);
            byte.map(|byte| *byte ^= bit).ok_or_else(|| ImageError::Altered(self.dir.join(name)))
        };
        match fault {
            Fault::Kernel => flip(&mut parts.kernel, KERNEL, setup_header::IGNORED_BIT)?,
            Fault::Initramfs => flip(&mut parts.initramfs, INITRAMFS, initramfs::IGNORED_BIT)?,
            Fault::CommandLine => parts.command_line.extend(b" gec.fault=1"),
        }
        Self::write(&parts, self.kernel_release(), self.anchors_hash(), out_dir)
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn kernel_release(&self) -> &str {
        &self.manifest.kernel_release
    }

    pub fn anchors_hash(&self) -> [u8; 32] {
        self.manifest.anchors_hash
    }

    pub fn command_line(&self) -> Result<String, ImageError> {
        Ok(String::from_utf8_lossy(&self.part(COMMAND_LINE)?).into())
    }

    pub(crate) fn announces(&self) -> Result<bool, ImageError> {
        Ok(initramfs::announces(&self.part(INITRAMFS)?))
    }

    pub(crate) fn parts(&self) -> Result<Parts, ImageError> {
        Ok(Parts {
            firmware: self.part(FIRMWARE)?,
            variables: self.part(VARIABLES)?,
            kernel: self.part(KERNEL)?,
            initramfs: self.part(INITRAMFS)?,
            command_line: self.part(COMMAND_LINE)?,
        })
    }

    fn part(&self, name: &str) -> Result<Vec<u8>, ImageError> {
        let path = self.dir.join(name);
        let contents = file::read(&path)?;
        if self.manifest.sha256.get(name) != Some(&hex::encode(sha256(&contents))) {
            return Err(ImageError::Altered(path));
        }
        Ok(contents)
    }

    /// The manifest goes last, so that an interrupted build leaves nothing that opens.
    fn write(
        parts: &Parts,
        kernel_release: &str,
        anchors_hash: [u8; 32],
        dir: &Path,
    ) -> Result<Self, ImageError> {
        let dir = path::absolute(dir).map_err(cannot("find", dir))?;
        file::create_dir(&dir, 0o755)?;
        let mut manifest = Manifest {
            version: MANIFEST_VERSION,
            kernel_release: kernel_release.to_owned(),
            anchors_hash,
            sha256: BTreeMap::new(),
        };
        for (name, contents) in [
            (FIRMWARE, &parts.firmware),
            (VARIABLES, &parts.variables),
            (KERNEL, &parts.kernel),
            (INITRAMFS, &parts.initramfs),
            (COMMAND_LINE, &parts.command_line),
        ] {
            file::write(&dir, name, contents)?;
            manifest.sha256.insert(name.to_owned(), hex::encode(sha256(contents)));
        }
        let json = serde_json::to_string_pretty(&manifest)
            .map_err(|source| ImageError::Manifest { path: dir.join(MANIFEST), source })?;
        file::write(&dir, MANIFEST, format!("{json}\n").as_bytes())?;
        Ok(Self { dir, manifest })
    }
}
