//! A server that the gateway starts, and speaks to on its standard input and output.

use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;

use rustix::process::{Pid, Signal, kill_process_group};

use super::{Input, Server, Started};
use crate::Error;
use crate::link::Link;

/// The variables that tell `gec` where keys are, or whose they are.
const PRIVATE: [&str; 4] = ["GEC_CREDENTIALS", "GEC_DIR", "GEC_KEY", "GEC_AS"];
/// It kills its process group when its input ends, which happens however the gateway dies.
const WATCHDOG: &str = "trap '' TERM HUP; read -r _; kill -s KILL 0";

struct Process {
    child: Child,
    group: Group,
    reader: JoinHandle<()>,
}

/// A process group for the server and all that it starts, as `npx` and `sh -c` do. Its leader is
/// the watchdog, which is reaped last, so that the group's id cannot pass to another.
struct Group(Child);

impl Group {
    fn new() -> io::Result<Self> {
        let mut watchdog = Command::new("/bin/sh");
        watchdog.args(["-c", WATCHDOG]).env_clear().process_group(0);
        watchdog.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().map(Self)
    }

    fn signal(&self, signal: Signal) {
        let _may_be_empty = kill_process_group(Pid::from_child(&self.0), signal);
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        let _was_killed = self.0.wait();
    }
}

pub fn start(link: Arc<Link>) -> Result<Started, Error> {
    let options = &link.gateway.options;
    let group = Group::new().map_err(|cause| Error::Start { program: "/bin/sh".into(), cause })?;
    let program = options.command.first().cloned().unwrap_or_default();
    let mut command = Command::new(&program);
    command.args(options.command.iter().skip(1)).stdin(Stdio::piped()).stdout(Stdio::piped());
    command.process_group(Pid::from_child(&group.0).as_raw_nonzero().get());
    for (name, value) in std::env::vars_os() {
        if PRIVATE.iter().any(|private| name == *private) || names(&value, &options.credentials) {
            command.env_remove(name);
        }
    }
    let started = command.spawn().and_then(|mut child| {
        let pipes = child.stdin.take().zip(child.stdout.take());
        Ok((child, pipes.ok_or(io::ErrorKind::BrokenPipe)?))
    });
    let (child, (input, output)) = started.map_err(|cause| Error::Start { program, cause })?;
    let reader = std::thread::spawn(move || read(output, &link));
    Ok((Box::new(Process { child, group, reader }), Box::new(input)))
}

fn read(output: ChildStdout, link: &Link) {
    let mut output = BufReader::new(output);
    loop {
        let mut line = Vec::new();
        let Ok(1..) = output.read_until(b'\n', &mut line) else { break };
        // Our own last words must not run on from a line that was cut short.
        if !line.ends_with(b"\n") {
            line.push(b'\n');
        }
        link.hear(&line, None);
    }
}

impl Input for ChildStdin {
    fn send(&mut self, line: &[u8]) -> io::Result<()> {
        self.write_all(line)
    }
}

impl Server for Process {
    fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    fn is_silent(&self) -> bool {
        self.reader.is_finished()
    }

    fn terminate(&mut self) {
        self.group.signal(Signal::TERM);
    }

    fn finish(&mut self) -> bool {
        self.group.signal(Signal::KILL);
        // It may have left the group.
        let _may_have_ended = self.child.kill();
        self.child.wait().is_ok_and(|status| status.success())
    }
}

/// Whether a variable's value is a path to `file`, or has its whole path within it.
fn names(value: &OsStr, file: &Path) -> bool {
    let real = file.canonicalize().ok();
    let mut whole = [real.clone(), std::path::absolute(file).ok()].into_iter().flatten();
    (real.is_some() && Path::new(value).canonicalize().ok() == real)
        || whole.any(|path| value.to_string_lossy().contains(&*path.to_string_lossy()))
}
