//! The MCP server's process.

use std::ffi::OsStr;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::{Error, Options};

/// The variables that tell `gec` where keys are, or whose they are.
const PRIVATE: [&str; 4] = ["GEC_CREDENTIALS", "GEC_DIR", "GEC_KEY", "GEC_AS"];

pub struct Server(Child);

impl Server {
    /// It stays in our process group, so a client that kills the group gets both.
    pub fn start(options: &Options) -> Result<(Self, ChildStdin, ChildStdout), Error> {
        let program = options.command.first().cloned().unwrap_or_default();
        let mut command = Command::new(&program);
        command.args(options.command.iter().skip(1)).stdin(Stdio::piped()).stdout(Stdio::piped());
        for (name, value) in std::env::vars_os() {
            if PRIVATE.iter().any(|private| name == *private) || names(&value, &options.credentials)
            {
                command.env_remove(name);
            }
        }
        let started = command.spawn().and_then(|mut child| {
            let pipes = child.stdin.take().zip(child.stdout.take());
            let (input, output) = pipes.ok_or(std::io::ErrorKind::BrokenPipe)?;
            Ok((Self(child), input, output))
        });
        started.map_err(|cause| Error::Start { program, cause })
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.0.try_wait(), Ok(None))
    }

    pub fn terminate(&mut self) {
        // Once it is reaped, its id may belong to another process.
        if !self.has_ended() {
            let _may_have_just_ended = kill_process(Pid::from_child(&self.0), Signal::TERM);
        }
    }

    /// Kills it if it is still there, and returns whether it had ended well.
    pub fn finish(mut self) -> bool {
        let _may_have_ended = self.0.kill();
        self.0.wait().is_ok_and(|status| status.success())
    }
}

/// Whether a variable's value is a path to `file`, or has its whole path within it.
fn names(value: &OsStr, file: &Path) -> bool {
    let real = file.canonicalize().ok();
    let mut whole = [real.clone(), std::path::absolute(file).ok()].into_iter().flatten();
    (real.is_some() && Path::new(value).canonicalize().ok() == real)
        || whole.any(|path| value.to_string_lossy().contains(&*path.to_string_lossy()))
}
