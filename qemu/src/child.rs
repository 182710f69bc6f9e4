//! Child processes that cannot outlive their owner.

use std::ops::{Deref, DerefMut};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, thread};

use rustix::process::{Pid, Signal};

use crate::program::{ProgramError, SETPRIV, locate};

pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// No signal comes if the parent died before `setpriv` asked for one, so check that it has not.
const EXEC_UNLESS_ORPHANED: &str = r#"[ "$PPID" = "$0" ] && exec "$@""#;

/// A process that is killed when this value is dropped or this process dies, even by SIGKILL.
///
/// It has its own process group, so a terminal's Ctrl-C reaches only the parent, which can then
/// stop its children in order. It dereferences to [`std::process::Child`].
#[derive(Debug)]
pub struct Child {
    process: process::Child,
    /// Linux sends the parent-death signal when the *thread* that started the child ends. That
    /// thread waits for this to be dropped.
    _tether: mpsc::Sender<()>,
}

impl Child {
    /// Starts `program`, a path or a name in `PATH`. `configure` adds its arguments, environment
    /// and streams. Standard input is empty unless it says otherwise.
    pub fn spawn(
        program: impl AsRef<Path>,
        configure: impl FnOnce(&mut Command),
    ) -> Result<Self, ProgramError> {
        let name = program.as_ref().display().to_string();
        let Some(program) = locate(program.as_ref()) else {
            return Err(ProgramError::Missing { program: name, remedy: "check its path" });
        };
        let mut command = Command::new(SETPRIV.find()?);
        command
            .args(["--pdeathsig", "KILL", "--", "/bin/sh", "-c", EXEC_UNLESS_ORPHANED])
            .arg(process::id().to_string())
            .arg(program)
            .stdin(Stdio::null())
            .process_group(0);
        configure(&mut command);
        Self::start(command).map_err(|source| ProgramError::Start { program: name, source })
    }

    fn start(mut command: Command) -> io::Result<Self> {
        let (report, started) = mpsc::channel();
        let (tether, released) = mpsc::channel();
        thread::Builder::new().name("tether".into()).spawn(move || {
            let process = command.spawn();
            // The command holds our copies of the child's pipes.
            drop(command);
            let _ = report.send(process);
            let _ = released.recv();
        })?;
        Ok(Self { process: started.recv().map_err(io::Error::other)??, _tether: tether })
    }

    /// Sends SIGTERM, and SIGKILL if the process is still there after `grace`.
    pub fn terminate(&mut self, grace: Duration) -> io::Result<ExitStatus> {
        // Once it is reaped, its id may belong to another process.
        if self.process.try_wait()?.is_none() {
            rustix::process::kill_process(Pid::from_child(&self.process), Signal::TERM)?;
        }
        let started = Instant::now();
        while self.process.try_wait()?.is_none() && started.elapsed() < grace {
            thread::sleep(POLL_INTERVAL);
        }
        self.process.kill()?;
        self.process.wait()
    }
}

impl Deref for Child {
    type Target = process::Child;

    fn deref(&self) -> &process::Child {
        &self.process
    }
}

impl DerefMut for Child {
    fn deref_mut(&mut self) -> &mut process::Child {
        &mut self.process
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
