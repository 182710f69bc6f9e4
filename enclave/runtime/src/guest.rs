//! The duties of PID 1 in a guest that has no shell and no disk.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use gec_records::wire;
use rustix::mount::MountFlags;
use rustix::rand::GetRandomFlags;
use rustix::system::RebootCommand;
pub use vsock::{VsockListener, VsockStream};

use crate::parameters::Parameters;
pub use crate::parameters::{Address, Profile};

/// The vsock port on which the guest serves its host.
pub const PORT: u32 = wire::GUEST_PORT;

/// The image builder numbers the files here in the order in which they must be loaded.
const MODULES: &str = "/modules";
const TPM: &str = "/dev/tpmrm0";
const FILE_SYSTEMS: [(&str, &str); 4] = [
    ("devtmpfs", "/dev"),
    ("proc", "/proc"),
    ("sysfs", "/sys"),
    ("securityfs", "/sys/kernel/security"),
];

#[derive(Debug, thiserror::Error)]
pub enum GuestError {
    #[error("this process is not PID 1: boot it as the /init of an enclave image")]
    NotInit,
    #[error("cannot mount {file_system}: {source}")]
    Mount { file_system: &'static str, source: io::Error },
    #[error("cannot load kernel modules from {}: {source}", path.display())]
    Module { path: PathBuf, source: io::Error },
    #[error("cannot read the kernel command line: {0}")]
    CommandLine(io::Error),
    #[error("the kernel command line must have exactly one gec.anchors=<64 hex digits>")]
    Anchors,
    #[error("on the kernel command line, {0} is repeated, malformed or out of place")]
    Parameter(&'static str),
    #[error("the kernel's random number generator is unavailable: {0}")]
    Entropy(io::Error),
    #[error("cannot listen on vsock port {PORT}: {0}")]
    Listen(io::Error),
}

/// A guest whose devices are up and whose random number generator is seeded.
#[derive(Debug)]
pub struct Guest {
    /// The hash of the trust anchors, from the measured command line.
    pub anchors_hash: [u8; 32],
    pub profile: Profile,
}

/// Brings the guest up. Call it once, before anything else.
pub fn boot() -> Result<Guest, GuestError> {
    require_init()?;
    for (file_system, target) in FILE_SYSTEMS {
        mount(file_system, target)?;
    }
    let command_line = fs::read_to_string("/proc/cmdline").map_err(GuestError::CommandLine)?;
    let Parameters { anchors_hash, profile } = Parameters::parse(&command_line)?;
    load_modules()?;
    fill_random(&mut [0; 1])?;
    Ok(Guest { anchors_hash, profile })
}

/// Call [`boot`] first.
pub fn has_tpm() -> bool {
    Path::new(TPM).exists()
}

/// Call [`boot`] first: configfs is one of the modules of an image for SEV-SNP.
pub fn mount_configfs() -> Result<(), GuestError> {
    require_init()?;
    mount("configfs", "/sys/kernel/config")
}

/// Listens for the host on [`PORT`].
pub fn listen() -> Result<VsockListener, GuestError> {
    require_init()?;
    VsockListener::bind_with_cid_port(vsock::VMADDR_CID_ANY, PORT).map_err(GuestError::Listen)
}

/// Linux 6.12 spreads a packet of 32 KiB or more over several buffers, and the bridge under QEMU
/// then loses it. So no write is that large.
pub(crate) struct InOnePiece<'a>(pub &'a VsockStream);

impl Write for InOnePiece<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(&bytes[..bytes.len().min(16 << 10)])
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Tells the host that it may connect. A host that does not hear this tries by itself.
pub(crate) fn announce() {
    let _ = VsockStream::connect_with_cid_port(vsock::VMADDR_CID_HOST, wire::READY_PORT)
        .and_then(|mut host| host.write_all(wire::READY));
}

/// Turns the guest off. Any process but PID 1 exits instead, and leaves its machine running.
pub fn power_off() -> ! {
    if require_init().is_ok() {
        // The last words on the console are all that explains a failed boot.
        let _ = io::stdout().flush();
        let _ = rustix::termios::tcdrain(io::stderr());
        // Only ACPI can cut the power. Without it the launcher takes a restart for the end.
        let has_acpi = Path::new("/sys/firmware/acpi").exists();
        let command = if has_acpi { RebootCommand::PowerOff } else { RebootCommand::Restart };
        if let Err(errno) = rustix::system::reboot(command) {
            eprintln!("cannot power off: {errno}");
        }
    }
    // The kernel panics when PID 1 exits, which also stops the guest.
    std::process::exit(1)
}

fn mount(file_system: &'static str, target: &str) -> Result<(), GuestError> {
    let flags = MountFlags::NOSUID | MountFlags::NOEXEC;
    rustix::mount::mount(file_system, target, file_system, flags, None)
        .map_err(|errno| GuestError::Mount { file_system, source: errno.into() })
}

fn require_init() -> Result<(), GuestError> {
    if std::process::id() == 1 { Ok(()) } else { Err(GuestError::NotInit) }
}

fn load_modules() -> Result<(), GuestError> {
    let mut modules: Vec<PathBuf> = fs::read_dir(MODULES)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
        .map_err(|source| GuestError::Module { path: MODULES.into(), source })?;
    modules.sort();
    modules.into_iter().try_for_each(load_module)
}

pub(crate) fn load_module(path: PathBuf) -> Result<(), GuestError> {
    File::open(&path)
        .and_then(|module| Ok(rustix::system::finit_module(module, c"", 0)?))
        .map_err(|source| GuestError::Module { path, source })
}

/// `getrandom` returns only once the kernel's generator is seeded. With RDRAND, which the launcher
/// provides, it already is. Without it the call makes the kernel gather timing jitter.
pub(crate) fn fill_random(mut bytes: &mut [u8]) -> Result<(), GuestError> {
    while !bytes.is_empty() {
        let fill = || rustix::rand::getrandom(&mut *bytes, GetRandomFlags::empty());
        let filled = rustix::io::retry_on_intr(fill).map_err(|e| GuestError::Entropy(e.into()))?;
        bytes = &mut bytes[filled..];
    }
    Ok(())
}
