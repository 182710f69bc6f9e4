//! A running guest: QEMU, its TPM and the bridge that turns its vsock into a Unix socket.

mod appliance;
mod connector;
mod snp;

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

pub use self::appliance::ApplianceVm;
use self::connector::Connector;
pub use self::snp::SnpVm;
use crate::bridge::find_vsock_bridge;
use crate::child::{Child, POLL_INTERVAL};
use crate::file::{DirLock, FileError, WorkDir, cannot};
use crate::image::{FIRMWARE, INITRAMFS, Image, ImageError, KERNEL, VARIABLES};
use crate::machine::{self, MEMORY_MIB};
use crate::program::{ProgramError, QEMU, SWTPM, VSOCK_BRIDGE};
use crate::swtpm::{self, SoftwareTpmError};

const TPM_SOCKET: &str = "tpm.sock";
const DEVICE_SOCKET: &str = "vhost.sock";
const GUEST_SOCKET: &str = "guest.sock";

const START_TIMEOUT: Duration = Duration::from_secs(20);
/// A bridge that starts late can miss the announcement, and then only the host can wake it.
const ANNOUNCEMENT_TIMEOUT: Duration = Duration::from_secs(60);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);
const TAIL_BYTES: u64 = 4096;

#[derive(Debug, thiserror::Error)]
pub enum VmError {
    #[error("the guest's memory must be within {MEMORY_MIB:?} MiB, not {0}")]
    Memory(u32),
    #[error("an SEV-SNP guest's memory must be within {:?} MiB, not {}", crate::snp::MEMORY_MIB, .0)]
    SnpMemory(u32),
    #[error("{0} cannot be a guest's vsock address: choose one from 3 up")]
    Cid(u32),
    #[error("{} is not a TPM device", .0.display())]
    NotADevice(PathBuf),
    #[error("the guest stopped: {program} ended ({status}). The console ends with:\n{console}")]
    Stopped { program: &'static str, status: ExitStatus, console: String },
    #[error("{awaited} did not answer in time. The console ends with:\n{console}")]
    Timeout { awaited: &'static str, console: String },
    #[error(transparent)]
    Tpm(#[from] SoftwareTpmError),
    #[error(transparent)]
    Image(#[from] ImageError),
    #[error(transparent)]
    Program(#[from] ProgramError),
    #[error(transparent)]
    File(#[from] FileError),
}

#[derive(Clone, Debug)]
pub enum Tpm {
    /// The state directory of a [`crate::SoftwareTpm`].
    Software(PathBuf),
    /// A TPM device of the host. Its PCRs are not reset for the guest, so they match no prediction.
    Passthrough(PathBuf),
}

#[derive(Clone, Debug)]
pub struct Options {
    pub tpm: Tpm,
    /// The guest's console and the three programs' messages are appended to this file.
    pub console_log: PathBuf,
    pub memory_mib: u32,
}

impl Options {
    /// With 256 MiB of memory.
    pub fn new(tpm: Tpm, console_log: impl Into<PathBuf>) -> Self {
        Self { tpm, console_log: console_log.into(), memory_mib: 256 }
    }
}

/// A guest. Dropping it, or the death of this process, cuts its power.
#[derive(Debug)]
pub struct Vm {
    // Fields drop in this order: the TPM and the directory are let go once nothing uses them.
    /// Newest first, so that QEMU is examined and killed before the programs that serve it.
    children: Mutex<Vec<(&'static str, Child)>>,
    tpm_lock: Option<DirLock>,
    work: WorkDir,
    connector: Connector,
    console: Console,
}

impl Vm {
    /// Starts the guest under software emulation, and returns while it is still booting.
    pub fn launch(image: &Image, options: Options) -> Result<Self, VmError> {
        if !MEMORY_MIB.contains(&options.memory_mib) {
            return Err(VmError::Memory(options.memory_mib));
        }
        let mut vm = Self::prepare(image.dir(), options.console_log)?;
        let arguments = format!(
            "{} {} -device tpm-crb,tpmdev=tpm \
             -drive if=pflash,format=raw,readonly=on,file=image/{FIRMWARE} \
             -drive if=pflash,format=raw,snapshot=on,file=image/{VARIABLES}",
            machine::arguments(options.memory_mib),
            vm.attach_tpm(&options.tpm)?
        );
        vm.boot(image, arguments.split(' '))
    }

    /// Boots an image for SEV-SNP with no such processor, so that all but the encryption runs.
    /// `arguments` are further ones for QEMU, such as a stand-in for the chip.
    pub fn rehearse_snp(
        image: &Image,
        console_log: PathBuf,
        arguments: &[&str],
    ) -> Result<Self, VmError> {
        let vm = Self::prepare(image.dir(), console_log)?;
        let (address, hashes) =
            crate::snp::digest::hashes_table(&image.parts()?).map_err(ImageError::from)?;
        crate::file::write(vm.work.path(), "hashes", &hashes)?;
        let own = format!(
            "{} -bios image/{FIRMWARE} -device loader,file=hashes,addr={address},force-raw=on",
            machine::arguments(*crate::snp::MEMORY_MIB.start())
        );
        vm.boot(image, own.split(' ').chain(arguments.iter().copied()))
    }

    fn boot<'a>(
        self,
        image: &Image,
        machine: impl Iterator<Item = &'a str>,
    ) -> Result<Self, VmError> {
        let (mut vm, qemu, bridge) = (self, QEMU.find()?, find_vsock_bridge()?);
        let command_line = image.command_line()?;
        if image.announces()? {
            vm.connector.expect_announcement(Instant::now() + ANNOUNCEMENT_TIMEOUT)?;
        }
        let device = format!("guest-cid=3,socket={DEVICE_SOCKET},uds-path={GUEST_SOCKET}");
        vm.start(VSOCK_BRIDGE.name, &bridge, ["--vm", &device])?;
        vm.await_socket(VSOCK_BRIDGE.name, DEVICE_SOCKET)?;

        let arguments = format!(
            "-chardev socket,id=vsock,path={DEVICE_SOCKET} -device vhost-user-vsock-pci,chardev=vsock \
             -chardev file,id=console,path=console,append=on -serial chardev:console \
             -kernel image/{KERNEL} -initrd image/{INITRAMFS} -append"
        );
        // Of two that name one file, QEMU takes the later.
        let mut all: Vec<&str> = arguments.split(' ').chain([&*command_line]).collect();
        machine.for_each(|argument| all.push(argument));
        vm.start(QEMU.name, &qemu, all)?;
        Ok(vm)
    }

    /// The bridge's socket. A client sends `CONNECT 5000\n` and reads a line that starts with `OK`.
    /// Doing so while the guest boots can stop the bridge, which [`Self::connect`] avoids.
    pub fn socket(&self) -> &Path {
        self.connector.socket()
    }

    /// Connects to the runtime, waiting for it to boot. The stream has no timeouts set.
    ///
    /// The runtime may first accept an abandoned attempt, which ends without a byte.
    pub fn connect(&self, deadline: Instant) -> Result<UnixStream, VmError> {
        loop {
            let limit = deadline.min(Instant::now() + ATTEMPT_TIMEOUT);
            let patient = || self.keep_waiting("the guest", limit).is_ok();
            if let Some(stream) = self.connector.attempt(patient) {
                return Ok(stream);
            }
            self.keep_waiting("the guest", deadline)?;
            thread::sleep(RETRY_INTERVAL);
        }
    }

    /// Fails with [`VmError::Stopped`] if the guest has powered off or a program has died.
    pub fn check(&self) -> Result<(), VmError> {
        let mut children = self.children.lock().unwrap_or_else(PoisonError::into_inner);
        for (program, child) in children.iter_mut() {
            if let Ok(Some(status)) = child.try_wait() {
                return Err(VmError::Stopped { program, status, console: self.console_tail() });
            }
        }
        Ok(())
    }

    /// The last lines that this boot wrote to the console log.
    pub fn console_tail(&self) -> String {
        self.console.tail().unwrap_or_else(|error| format!("(cannot read the console: {error})"))
    }

    /// A directory to run in, with nothing running yet.
    fn prepare(image: &Path, console_log: PathBuf) -> Result<Self, VmError> {
        let console = Console::open(console_log)?;
        let work = WorkDir::new()?;
        work.link("image", image)?;
        work.link("console", &console.path)?;
        let connector = Connector::new(work.path().join(GUEST_SOCKET));
        Ok(Self { children: Mutex::default(), tpm_lock: None, work, connector, console })
    }

    /// Returns QEMU's options for the TPM's back end.
    fn attach_tpm(&mut self, tpm: &Tpm) -> Result<String, VmError> {
        match tpm {
            Tpm::Software(state_dir) => {
                self.tpm_lock = Some(swtpm::claim(state_dir, &self.work)?);
                let control = format!("type=unixio,path={TPM_SOCKET}");
                let arguments = ["socket", "--tpm2", "--tpmstate", "dir=tpm", "--ctrl", &control];
                self.start(SWTPM.name, &SWTPM.find()?, arguments)?;
                self.await_socket(SWTPM.name, TPM_SOCKET)?;
                Ok(format!(
                    "-chardev socket,id=swtpm,path={TPM_SOCKET} -tpmdev emulator,id=tpm,chardev=swtpm"
                ))
            }
            Tpm::Passthrough(device) => {
                if !device.metadata().is_ok_and(|file| file.file_type().is_char_device()) {
                    return Err(VmError::NotADevice(device.clone()));
                }
                self.work.link("tpm", device)?;
                // QEMU insists on a file to cancel commands through, and a TPM 2.0 has none.
                Ok("-tpmdev passthrough,id=tpm,path=tpm,cancel-path=/dev/null".to_owned())
            }
        }
    }

    fn start<'a>(
        &mut self,
        name: &'static str,
        program: &Path,
        arguments: impl IntoIterator<Item = &'a str>,
    ) -> Result<(), VmError> {
        let (stdout, stderr) = (append_to(&self.console.path)?, append_to(&self.console.path)?);
        let dir = self.work.path();
        let child = Child::spawn(program, |command| {
            command
                .args(arguments)
                .current_dir(dir)
                .env("TMPDIR", dir)
                .stdout(stdout)
                .stderr(stderr);
        })?;
        self.children.get_mut().unwrap_or_else(PoisonError::into_inner).insert(0, (name, child));
        Ok(())
    }

    fn await_socket(&self, program: &'static str, socket: &str) -> Result<(), VmError> {
        let deadline = Instant::now() + START_TIMEOUT;
        while !self.work.path().join(socket).exists() {
            self.keep_waiting(program, deadline)?;
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    fn keep_waiting(&self, awaited: &'static str, deadline: Instant) -> Result<(), VmError> {
        self.check()?;
        if Instant::now() >= deadline {
            return Err(VmError::Timeout { awaited, console: self.console_tail() });
        }
        Ok(())
    }
}

#[derive(Debug)]
struct Console {
    path: PathBuf,
    /// Where earlier boots' output ends.
    start: u64,
}

impl Console {
    fn open(path: PathBuf) -> Result<Self, FileError> {
        let start = append_to(&path)?.metadata().map_err(cannot("read", &path))?.len();
        Ok(Self { path, start })
    }

    fn tail(&self) -> io::Result<String> {
        let mut file = File::open(&self.path)?;
        let from = file.metadata()?.len().saturating_sub(TAIL_BYTES).max(self.start);
        file.seek(SeekFrom::Start(from))?;
        let mut bytes = Vec::new();
        file.take(TAIL_BYTES).read_to_end(&mut bytes)?;
        Ok(plain_text(&String::from_utf8_lossy(&bytes)))
    }
}

fn append_to(path: &Path) -> Result<File, FileError> {
    File::options().append(true).create(true).open(path).map_err(cannot("write", path))
}

/// Without control sequences: the firmware's would clear the terminal that shows the error.
fn plain_text(console: &str) -> String {
    let mut in_sequence = false;
    let printable = |&character: &char| {
        let hidden = in_sequence || (character.is_control() && character != '\n');
        in_sequence = character == '\x1b' || (in_sequence && !character.is_ascii_alphabetic());
        !hidden
    };
    console.chars().filter(printable).collect::<String>().trim().to_owned()
}
