//! The appliance: a disk that boots the enclave on any UEFI machine with a TPM 2.0.

mod connection;
mod disk;
mod drivers;
mod enrolment;
mod uki;

use std::net::Ipv4Addr;
use std::path::{self, Path, PathBuf};
use std::str::FromStr;

use gec_attestation::release::command_line;

pub use self::connection::connect;
pub use self::enrolment::{Enrolment, EnrolmentError};
use self::uki::Sections;
pub use self::uki::Uki;
use crate::file::{self, cannot};
use crate::image::{initramfs, setup_header};
use crate::{Fault, ImageError, Kernel, package};

/// The unified kernel image (UKI), and the disk that holds nothing else.
pub const UKI: &str = "gec.efi";
pub const DISK: &str = "disk.img";

/// A panic restarts the machine. The serial port is named last, so it is the runtime's console.
const KERNEL_PARAMETERS: &str =
    "console=tty0 console=ttyS0,115200 quiet panic=5 no_timer_check ipv6.disable=1";
const OS_RELEASE: &str = "ID=gec\nNAME=gec\n";

/// With the runtime's shared libraries, these decide every byte of an appliance.
#[derive(Clone, Copy, Debug)]
pub struct ApplianceInputs<'a> {
    pub runtime: &'a Path,
    /// From [`Kernel::fetch_generic`].
    pub kernel: &'a Kernel,
    /// From [`Appliance::fetch_stub`].
    pub stub: &'a Path,
    pub anchors_hash: [u8; 32],
    /// The X25519 key of the one host that it serves.
    pub host: [u8; 32],
    /// Without one it uses DHCP.
    pub address: Option<StaticAddress>,
}

/// Written `192.0.2.5/24`, or with a router `192.0.2.5/24,192.0.2.1`.
#[derive(Clone, Copy, Debug, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct StaticAddress(Ipv4Addr, u8, Option<Ipv4Addr>);

impl TryFrom<String> for StaticAddress {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let read = || {
            let (own, router) = text.split_once(',').map_or((&*text, None), |(a, b)| (a, Some(b)));
            let (own, prefix) = own.trim().split_once('/')?;
            let router = router.map(str::trim).map(Ipv4Addr::from_str).transpose().ok()?;
            Some(Self(own.parse().ok()?, prefix.parse().ok().filter(|it| *it <= 32)?, router))
        };
        read().ok_or("write it as 192.0.2.5/24, or with a router as 192.0.2.5/24,192.0.2.1")
    }
}

#[derive(Clone, Debug)]
pub struct Appliance {
    dir: PathBuf,
    uki: Uki,
}

impl Appliance {
    /// systemd's EFI stub, downloaded into `cache_dir` on first use.
    pub fn fetch_stub(cache_dir: &Path) -> Result<PathBuf, ImageError> {
        let root = package::fetch(cache_dir, "systemd-boot-efi")?;
        Ok(root.join("usr/lib/systemd/boot/efi/linuxx64.efi.stub"))
    }

    /// Builds one in `out_dir`, replacing any that is there. It needs no root.
    pub fn build(inputs: ApplianceInputs<'_>, out_dir: &Path) -> Result<Self, ImageError> {
        let ApplianceInputs { runtime, kernel, stub, anchors_hash, host, address } = inputs;
        let mut parameters = format!("{KERNEL_PARAMETERS} gec.host={}", hex::encode(host));
        if let Some(StaticAddress(own, prefix, router)) = address {
            parameters += &format!(" gec.address={own}/{prefix}");
            parameters.extend(router.map(|router| format!(",{router}")));
        }
        let sections = Sections {
            linux: kernel.image()?,
            osrel: OS_RELEASE.into(),
            cmdline: command_line(&parameters, anchors_hash).into(),
            initrd: initramfs::build(runtime, Path::new("/"), Vec::new(), drivers::files(kernel)?)?,
        };
        Self::write(Uki::assemble(&file::read(stub)?, sections)?, out_dir)
    }

    pub fn open(dir: &Path) -> Result<Self, ImageError> {
        let dir = path::absolute(dir).map_err(cannot("find", dir))?;
        Ok(Self { uki: Uki::parse(file::read(&dir.join(UKI))?)?, dir })
    }

    /// Writes to `out_dir` a copy that boots as this one does, and that a verifier must refuse.
    pub fn with_fault(&self, fault: Fault, out_dir: &Path) -> Result<Self, ImageError> {
        let mut sections = self.uki.sections.clone();
        let flip = |part: &mut [u8], (offset, bit): (usize, u8)| {
            part.get_mut(offset).map(|byte| *byte ^= bit).ok_or(ImageError::NotAUki)
        };
        match fault {
            Fault::Kernel => flip(&mut sections.linux, setup_header::IGNORED_BIT)?,
            Fault::Initramfs => flip(&mut sections.initrd, initramfs::IGNORED_BIT)?,
            Fault::CommandLine => sections.cmdline.extend(b" gec.fault=1"),
        }
        Self::write(Uki::assemble(self.uki.bytes(), sections)?, out_dir)
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn uki(&self) -> &Uki {
        &self.uki
    }

    fn write(uki: Uki, dir: &Path) -> Result<Self, ImageError> {
        let dir = path::absolute(dir).map_err(cannot("find", dir))?;
        file::create_dir(&dir, 0o755)?;
        let disk = disk::holding(uki.bytes()).map_err(cannot("write", &dir.join(DISK)))?;
        file::write(&dir, DISK, &disk)?;
        file::write(&dir, UKI, uki.bytes())?;
        Ok(Self { dir, uki })
    }
}
