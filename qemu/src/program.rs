//! The outside programs that this crate runs, and how to get each.

use std::env;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};

#[derive(Debug, thiserror::Error)]
pub enum ProgramError {
    #[error("{program} was not found: {remedy}")]
    Missing { program: String, remedy: &'static str },
    #[error("cannot run {program}: {source}")]
    Start { program: String, source: io::Error },
    #[error("{program} failed ({status}):\n{output}")]
    Failed { program: String, status: ExitStatus, output: String },
}

pub(crate) struct Program {
    pub name: &'static str,
    remedy: &'static str,
}

const NEEDS_APT: &str = "without Debian's tools, unpack its kernel package by other means, into the \
     directory of the cache that docs/reference/image.md names";

pub(crate) const APT_CACHE: Program = Program::new("apt-cache", NEEDS_APT);
pub(crate) const APT_GET: Program = Program::new("apt-get", NEEDS_APT);
pub(crate) const CARGO: Program = Program::new("cargo", "install Rust with rustup");
pub(crate) const DPKG_DEB: Program = Program::new("dpkg-deb", NEEDS_APT);
pub(crate) const QEMU: Program =
    Program::new("qemu-system-x86_64", "run `apt-get install qemu-system-x86`");
pub(crate) const SETPRIV: Program = Program::new("setpriv", "run `apt-get install util-linux`");
pub(crate) const SWTPM: Program = Program::new("swtpm", "run `apt-get install swtpm`");
pub(crate) const SWTPM_LOCALCA: Program =
    Program::new("swtpm_localca", "run `apt-get install swtpm-tools`");
pub(crate) const SWTPM_SETUP: Program =
    Program::new("swtpm_setup", "run `apt-get install swtpm-tools`");
pub(crate) const VSOCK_BRIDGE: Program = Program::new(
    "vhost-device-vsock",
    "run `cargo install vhost-device-vsock --version 0.3.0 --locked`, or name it in \
     GEC_VHOST_VSOCK",
);

impl Program {
    const fn new(name: &'static str, remedy: &'static str) -> Self {
        Self { name, remedy }
    }

    pub fn find(&self) -> Result<PathBuf, ProgramError> {
        locate(Path::new(self.name)).ok_or_else(|| self.missing())
    }

    /// Runs the program to its end and returns its standard output.
    pub fn run(&self, configure: impl FnOnce(&mut Command)) -> Result<String, ProgramError> {
        let mut command = Command::new(self.find()?);
        configure(command.env("LC_ALL", "C").stdin(Stdio::null()));
        let program = self.name.to_owned();
        match command.output() {
            Ok(done) if done.status.success() => Ok(String::from_utf8_lossy(&done.stdout).into()),
            Ok(done) => {
                let output = String::from_utf8_lossy(&[done.stdout, done.stderr].concat()).into();
                Err(ProgramError::Failed { program, status: done.status, output })
            }
            Err(source) => Err(ProgramError::Start { program, source }),
        }
    }

    fn missing(&self) -> ProgramError {
        ProgramError::Missing { program: self.name.to_owned(), remedy: self.remedy }
    }
}

/// The absolute path of an executable, given as a path or as a name in `PATH`.
pub(crate) fn locate(program: &Path) -> Option<PathBuf> {
    let executable = |path: &PathBuf| {
        path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    let found = if program.components().count() > 1 {
        Some(program.to_owned()).filter(executable)
    } else {
        env::split_paths(&env::var_os("PATH")?).map(|dir| dir.join(program)).find(executable)
    };
    path::absolute(found?).ok()
}
