//! Software TPMs, and the local certificate authority that stands in for their manufacturer.

use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::child::{Child, POLL_INTERVAL};
use crate::file::{self, DirLock, FileError, WorkDir, cannot};
use crate::program::{ProgramError, SWTPM, SWTPM_LOCALCA, SWTPM_SETUP};

/// These three are named by swtpm and its tools.
const STATE: &str = "tpm2-00.permall";
const CA_ROOT: &str = "swtpm-localca-rootca-cert.pem";
const CA_INTERMEDIATE: &str = "issuercert.pem";

const ROOT: &str = "ek-root.pem";
const INTERMEDIATE: &str = "ek-intermediate.pem";

const SERVE_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
pub enum SoftwareTpmError {
    #[error("{} already holds a TPM; replacing it would lose what it has sealed", .0.display())]
    Exists(PathBuf),
    #[error("{} holds no TPM: manufacture one first", .0.display())]
    Absent(PathBuf),
    #[error("the TPM in {} is in use: stop the guest that has it", .0.display())]
    InUse(PathBuf),
    #[error("swtpm could not serve on the loopback interface")]
    NotServing,
    #[error(transparent)]
    Program(#[from] ProgramError),
    #[error(transparent)]
    File(#[from] FileError),
}

/// The state of one swtpm. It proves the protocol, not secrecy: its host can read all of it.
#[derive(Clone, Debug)]
pub struct SoftwareTpm {
    pub state_dir: PathBuf,
    /// The certificate that a verifier must trust in order to accept this TPM.
    pub root_pem: String,
    /// The certificate between the root and the EK's.
    pub intermediate_pem: String,
}

impl SoftwareTpm {
    /// Makes a TPM with only the SHA-256 bank and with a certified RSA-2048 EK. The issuing CA is
    /// kept in `ca_dir`, is made on first use, and can serve any number of TPMs.
    pub fn manufacture(state_dir: &Path, ca_dir: &Path) -> Result<Self, SoftwareTpmError> {
        let (swtpm, local_ca) = (SWTPM.find()?, SWTPM_LOCALCA.find()?);
        file::create_dir(ca_dir, 0o700)?;
        file::create_dir(state_dir, 0o700)?;
        let _lock = DirLock::acquire(ca_dir)?;
        if state_dir.join(STATE).exists() {
            return Err(SoftwareTpmError::Exists(state_dir.to_owned()));
        }
        let staging = tempfile::tempdir_in(state_dir).map_err(cannot("write to", state_dir))?;
        let work = WorkDir::new()?;
        work.link("ca", ca_dir)?;
        work.link("state", staging.path())?;
        work.link("swtpm", &swtpm)?;
        work.link("swtpm_localca", &local_ca)?;
        run_setup(work.path())?;

        for (from, to) in [(CA_ROOT, ROOT), (CA_INTERMEDIATE, INTERMEDIATE)] {
            file::write(state_dir, to, &file::read(&ca_dir.join(from))?)?;
        }
        // Last, so that an interrupted run leaves no TPM rather than half of one.
        fs::rename(staging.path().join(STATE), state_dir.join(STATE))
            .map_err(cannot("write to", state_dir))?;
        Self::open(state_dir)
    }

    /// A TPM that [`Self::manufacture`] made earlier.
    pub fn open(state_dir: &Path) -> Result<Self, SoftwareTpmError> {
        require_state(state_dir)?;
        Ok(Self {
            state_dir: state_dir.to_owned(),
            root_pem: file::read_text(&state_dir.join(ROOT))?,
            intermediate_pem: file::read_text(&state_dir.join(INTERMEDIATE))?,
        })
    }

    /// Powers the TPM on without a guest, for tests that play its host. While it runs, every local
    /// user can reach it.
    pub fn serve(&self) -> Result<TpmServer, SoftwareTpmError> {
        let work = WorkDir::new()?;
        let lock = claim(&self.state_dir, &work)?;
        let deadline = Instant::now() + SERVE_TIMEOUT;
        while Instant::now() < deadline {
            let Some(port) = free_port_pair() else { continue };
            let arguments = format!(
                "socket --tpm2 --tpmstate dir=tpm --flags not-need-init,startup-clear \
                 --server type=tcp,port={port} --ctrl type=tcp,port={} --pid file=pid",
                port + 1
            );
            let mut swtpm = Child::spawn(SWTPM.find()?, |command| {
                command.args(arguments.split(' ')).current_dir(work.path()).stderr(Stdio::null());
            })?;
            // swtpm writes the file once it has both ports, and exits if another took one first.
            while matches!(swtpm.try_wait(), Ok(None)) && Instant::now() < deadline {
                if work.path().join("pid").exists() {
                    return Ok(TpmServer { port, _swtpm: swtpm, _lock: lock, _work: work });
                }
                thread::sleep(POLL_INTERVAL);
            }
        }
        Err(SoftwareTpmError::NotServing)
    }
}

/// A software TPM on a loopback port. Dropping it cuts the power.
#[derive(Debug)]
pub struct TpmServer {
    port: u16,
    _swtpm: Child,
    _lock: DirLock,
    _work: WorkDir,
}

impl TpmServer {
    /// The TCTI for `tss-esapi` and `tpm2-tools`.
    pub fn tcti(&self) -> String {
        format!("swtpm:host=127.0.0.1,port={}", self.port)
    }
}

/// Reserves the state for one swtpm, which finds it as `tpm` in `work`.
pub(crate) fn claim(state_dir: &Path, work: &WorkDir) -> Result<DirLock, SoftwareTpmError> {
    // Given an empty directory, swtpm would silently become a new TPM with no certificate.
    require_state(state_dir)?;
    work.link("tpm", state_dir)?;
    DirLock::try_acquire(state_dir)?.ok_or_else(|| SoftwareTpmError::InUse(state_dir.to_owned()))
}

fn require_state(state_dir: &Path) -> Result<(), SoftwareTpmError> {
    let exists = state_dir.join(STATE).is_file();
    if exists { Ok(()) } else { Err(SoftwareTpmError::Absent(state_dir.to_owned())) }
}

/// Every setting is given, because the defaults lie under /etc and /var/lib.
fn run_setup(work: &Path) -> Result<(), SoftwareTpmError> {
    let dir = work.display();
    let setup = format!(
        "create_certs_tool = {dir}/swtpm_localca\n\
         create_certs_tool_config = {dir}/ca.conf\n\
         create_certs_tool_options = {dir}/ca.options\n"
    );
    let ca = format!(
        "statedir = {dir}/ca\n\
         signingkey = {dir}/ca/signkey.pem\n\
         issuercert = {dir}/ca/{CA_INTERMEDIATE}\n\
         certserial = {dir}/ca/certserial\n"
    );
    file::write(work, "setup.conf", setup.as_bytes())?;
    file::write(work, "ca.conf", ca.as_bytes())?;
    let platform = "--platform-manufacturer gec\n--platform-version 1\n--platform-model QEMU\n";
    file::write(work, "ca.options", platform.as_bytes())?;
    SWTPM_SETUP.run(|command| {
        command
            .args(["--tpm2", "--create-ek-cert", "--lock-nvram", "--pcr-banks", "sha256"])
            .args(["--tpm", &format!("{dir}/swtpm socket")])
            .args(["--tpmstate", &format!("{dir}/state")])
            .args(["--config", &format!("{dir}/setup.conf")])
            .env("TMPDIR", work);
    })?;
    Ok(())
}

/// The swtpm TCTI expects the control channel one port above the commands.
fn free_port_pair() -> Option<u16> {
    let first = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).ok()?;
    let port = first.local_addr().ok()?.port();
    TcpListener::bind((Ipv4Addr::LOCALHOST, port.checked_add(1)?)).ok().map(|_| port)
}
