use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{ChildStdout, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use gec_qemu::{Child, ProgramError};
use rustix::process::{Pid, Signal, getpgid};

/// Returns once `script` has printed a line, with the rest of its output.
fn shell(script: &str) -> (Child, BufReader<ChildStdout>) {
    let mut child =
        Child::spawn("sh", |command| _ = command.args(["-c", script]).stdout(Stdio::piped()))
            .unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap());
    assert_ne!(output.read_line(&mut String::new()).unwrap(), 0);
    (child, output)
}

#[test]
fn a_child_outlives_the_thread_that_started_it_but_not_its_handle() {
    let (mut child, _) = thread::spawn(|| shell("echo; exec sleep 60")).join().unwrap();
    thread::sleep(Duration::from_millis(200));
    assert_eq!(child.try_wait().unwrap(), None);
    let process = format!("/proc/{}", child.id());
    drop(child);
    assert!(!Path::new(&process).exists());
}

#[test]
fn a_child_dies_when_its_parent_is_killed() {
    const AS_PARENT: &str = "GEC_TEST_AS_PARENT";
    if env::var_os(AS_PARENT).is_some() {
        let script = ["-c", "echo started; exec sleep 60"];
        Child::spawn("sh", |command| _ = command.args(script)).unwrap().wait().unwrap();
        return;
    }
    let mut parent = Child::spawn(env::current_exe().unwrap(), |command| {
        command.args(["--exact", "child::a_child_dies_when_its_parent_is_killed"]);
        command.env(AS_PARENT, "1").stdout(Stdio::piped());
    })
    .unwrap();
    let mut output = BufReader::new(parent.stdout.take().unwrap());
    assert!(output.by_ref().lines().any(|line| line.unwrap().ends_with("started")));
    let killed = Instant::now();
    parent.kill().unwrap();
    // The pipe ends only when the parent's child, which shares it, is gone too.
    output.read_to_end(&mut Vec::new()).unwrap();
    assert!(killed.elapsed() < Duration::from_secs(30));
}

#[test]
fn a_child_is_outside_the_terminals_process_group() {
    let (child, _) = shell("echo; exec sleep 60");
    let pid = Pid::from_child(&child);
    assert_eq!(getpgid(Some(pid)).unwrap(), pid);
}

#[test]
fn terminate_asks_first_and_then_kills() {
    let (mut polite, _) = shell("echo; exec sleep 60");
    let status = polite.terminate(Duration::from_secs(30)).unwrap();
    assert_eq!(status.signal(), Some(Signal::TERM.as_raw()));
    let (mut stubborn, _) = shell("trap '' TERM; echo; exec sleep 60");
    let status = stubborn.terminate(Duration::from_millis(50)).unwrap();
    assert_eq!(status.signal(), Some(Signal::KILL.as_raw()));
}

#[test]
fn a_missing_program_is_an_error_at_once() {
    assert!(matches!(
        Child::spawn("gec-no-such-program", |_| ()),
        Err(ProgramError::Missing { .. })
    ));
}
