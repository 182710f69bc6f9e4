//! The only process of the measured guest: the core, with a socket, an attester and Cedar around it.

mod appliance;
pub mod attester;
pub mod detector;
mod error;
pub mod guest;
mod parameters;
mod platform;
pub mod process;
mod serve;
pub mod snp;
mod timing;
pub mod tpm;

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use error::Error;
use gec_core::State;
pub use gec_policy as cedar;
use gec_records::Digest;
pub use platform::Runtime;
pub use serve::serve;
pub use timing::time_signatures;

/// How long the host may stall in the middle of a frame, in either direction.
const DEADLINE: Option<Duration> = Some(Duration::from_secs(60));
/// Cedar's parser recurses on the nesting of a policy, and the core keeps its lists on the stack.
pub const STACK_BYTES: usize = 64 << 20;

static STATE: Mutex<State> = Mutex::new(State::new());

/// One thread takes it, and a panic there ends the program, so poison is never met.
fn state() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs as PID 1 of the guest. Started with the hash of its anchors, it is the unattested `process`
/// platform instead, and talks on the Unix socket that is its standard input.
pub fn main() -> ExitCode {
    let anchors_hash = std::env::args().nth(1).and_then(|hash| hash.parse::<Digest>().ok());
    let is_guest = anchors_hash.is_none() && std::process::id() == 1;
    let run = move || {
        let ran = match anchors_hash {
            Some(hash) => run_as_process(hash),
            None if is_guest => run_as_guest(),
            None => Err(Error::NotStartedByHost),
        };
        ran.map_err(|error| eprintln!("gec-enclave: {error}"))
    };
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(run);
    let ended_well = thread.is_ok_and(|thread| matches!(thread.join(), Ok(Ok(()))));
    if is_guest {
        guest::power_off();
    }
    if ended_well { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run_as_guest() -> Result<(), Error> {
    let guest::Guest { anchors_hash, profile } = guest::boot()?;
    let anchors_hash = Digest(anchors_hash);
    // The host decides which devices there are, and has no say in which of them is opened.
    let mut attester: Box<dyn attester::Attester> = match profile {
        guest::Profile::Tpm => Box::new(tpm::Tpm::open()?),
        guest::Profile::SevSnp => {
            guest::mount_configfs()?;
            Box::new(snp::Snp::open(snp::REPORTS.as_ref())?)
        }
        guest::Profile::Appliance { host, address } => {
            return appliance::run(anchors_hash, host, address);
        }
    };
    let listener = guest::listen()?;
    guest::announce();
    // A boot serves one connection: once that ends, the host's log may be behind our state.
    loop {
        let (stream, _) = listener.accept()?;
        stream.set_read_timeout(DEADLINE)?;
        stream.set_write_timeout(DEADLINE)?;
        let output = guest::InOnePiece(&stream);
        if serve(&stream, output, &mut *attester, anchors_hash, &mut state())? {
            return Ok(());
        }
    }
}

fn run_as_process(anchors_hash: Digest) -> Result<(), Error> {
    let stream = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    stream.set_read_timeout(DEADLINE)?;
    stream.set_write_timeout(DEADLINE)?;
    serve(&stream, &stream, &mut process::Unattested, anchors_hash, &mut state())?;
    Ok(())
}
