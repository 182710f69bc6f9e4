//! A disk that fails on demand. Processes that run with `interposer.c` ask it before each call.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};

use super::platter::Platter;
use crate::site::stderr;

/// The name under which an operator's command uses the disk. The services use their own.
pub const OPERATOR: &str = "operator";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mishap {
    Kill,
    PowerCut,
    FailedWrite,
    FailedSync,
    FullDisk,
}

impl Mishap {
    pub const ALL: [Self; 5] =
        [Self::Kill, Self::PowerCut, Self::FailedWrite, Self::FailedSync, Self::FullDisk];

    /// The calls that it can strike. A crash does most harm just before a sync.
    pub fn calls(self, prefers_syncs: bool) -> Calls {
        match self {
            Self::Kill | Self::PowerCut if prefers_syncs => Calls::Syncs,
            Self::Kill | Self::PowerCut => Calls::All,
            Self::FailedWrite => Calls::AllButSyncs,
            Self::FailedSync => Calls::Syncs,
            Self::FullDisk => Calls::Growth,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Calls {
    All,
    Syncs,
    AllButSyncs,
    /// Those that take up space.
    Growth,
}

impl Calls {
    fn include(self, call: &str) -> bool {
        match self {
            Self::All => true,
            Self::Syncs => call == "s",
            Self::AllButSyncs => call != "s",
            Self::Growth => call == "w" || call == "c",
        }
    }
}

/// It strikes a call by `user`, on a path that begins with one of `paths`. A `$` marks a path's end.
#[derive(Debug, Clone)]
pub struct Fault {
    pub mishap: Mishap,
    pub user: &'static str,
    pub paths: &'static [&'static str],
    pub calls: Calls,
    /// How many such calls succeed first.
    pub spared: u64,
    /// How many then fail.
    pub lasts: u64,
}

/// The first call that a fault struck.
#[derive(Debug, Clone, Default)]
pub struct Struck {
    pub is_sync: bool,
    pub is_directory: bool,
    pub path: String,
}

pub struct State {
    pub platter: Platter,
    socket: PathBuf,
    fault: Option<Fault>,
    /// How many calls of each kind have been made where the fault is aimed.
    pub seen: BTreeMap<Calls, u64>,
    pub struck: Option<Struck>,
    pub has_power: bool,
    /// Those who were told to die, and those who were told of an error.
    pub killed: BTreeSet<String>,
    pub failed: BTreeSet<String>,
}

impl State {
    pub fn arm(&mut self, fault: Option<Fault>) {
        let mark = |fault: &Fault| self.socket.with_extension(fault.user);
        self.fault.iter().for_each(|old| std::fs::remove_file(mark(old)).unwrap());
        fault.iter().for_each(|new| drop(File::create(mark(new)).unwrap()));
        (self.fault, self.seen, self.struck) = (fault, BTreeMap::new(), None);
    }

    fn answer(&mut self, question: &str) -> u8 {
        let [user, pid, call, fd, path] =
            question.trim_end_matches('\n').splitn(5, ' ').collect::<Vec<_>>()[..]
        else {
            return b'k';
        };
        // A question can outlive its asker, and must not use up a fault.
        let process = Path::new("/proc").join(pid);
        if !self.has_power || self.killed.contains(user) || !process.exists() {
            return b'k';
        }
        let (path, file) = (path.trim_start_matches('/'), process.join("fd").join(fd));
        let is_aimed_here = |fault: &&Fault| {
            let is_there = fault.paths.iter().any(|start| format!("{path}$").starts_with(start));
            fault.user == user && is_there
        };
        if let Some(fault) = self.fault.as_ref().filter(is_aimed_here) {
            for calls in [Calls::All, Calls::Syncs, Calls::AllButSyncs, Calls::Growth] {
                *self.seen.entry(calls).or_default() += u64::from(calls.include(call));
            }
            let beyond = self.seen[&fault.calls].saturating_sub(fault.spared);
            if fault.calls.include(call) && (1..=fault.lasts).contains(&beyond) {
                let (is_sync, is_directory) = (call == "s", file.is_dir());
                self.struck.get_or_insert(Struck { is_sync, is_directory, path: path.into() });
                let (answer, victims) = match fault.mishap {
                    Mishap::Kill | Mishap::PowerCut => (b'k', &mut self.killed),
                    Mishap::FailedWrite | Mishap::FailedSync => (b'e', &mut self.failed),
                    Mishap::FullDisk => (b'f', &mut self.failed),
                };
                victims.insert(user.into());
                self.has_power = fault.mishap != Mishap::PowerCut;
                return answer;
            }
        }
        if call == "s" {
            match File::open(file) {
                Ok(file) => self.platter.sync(file),
                Err(_it_has_died) => return b'k',
            }
        }
        b'g'
    }
}

pub struct Disk {
    root: PathBuf,
    interposer: PathBuf,
    socket: PathBuf,
    state: Arc<Mutex<State>>,
}

/// Returns the library, which it builds in `directory`.
pub fn build_interposer(directory: &Path) -> PathBuf {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/system/disks/interposer.c");
    let library = directory.join("interposer.so");
    let mut cc = Command::new("cc");
    cc.args(["-shared", "-fPIC", "-O1", "-U_FORTIFY_SOURCE", "-o"]).arg(&library).arg(source);
    let built = cc.output().unwrap();
    assert!(built.status.success(), "{}", stderr(&built));
    library
}

impl Disk {
    pub fn under(root: &Path, interposer: &Path, socket: PathBuf) -> Self {
        assert_eq!(root, root.canonicalize().unwrap(), "TMPDIR must not lead through a link");
        let state = Arc::new(Mutex::new(State {
            platter: Platter::holding(root),
            socket: socket.clone(),
            fault: None,
            seen: BTreeMap::new(),
            struck: None,
            has_power: true,
            killed: BTreeSet::new(),
            failed: BTreeSet::new(),
        }));
        let (listener, shared) = (UnixListener::bind(&socket).unwrap(), state.clone());
        std::thread::spawn(move || {
            for stream in listener.incoming() {
                let (mut stream, mut question) = (stream.unwrap(), String::new());
                match BufReader::new(&stream).read_line(&mut question) {
                    Ok(1) => return,
                    Ok(2..) => _ = stream.write_all(&[shared.lock().unwrap().answer(&question)]),
                    _it_has_died => {}
                }
            }
        });
        Self { root: root.into(), interposer: interposer.into(), socket, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn attach(&self, command: &mut Command, user: &str) {
        command.env("LD_PRELOAD", &self.interposer).env("GEC_DISK_USER", user);
        command.env("GEC_DISK_ROOT", &self.root).env("GEC_DISK_SOCKET", &self.socket);
    }
}

impl Drop for Disk {
    /// An empty line ends the thread that answers.
    fn drop(&mut self) {
        let _it_may_have_panicked =
            UnixStream::connect(&self.socket).and_then(|mut stream| stream.write_all(b"\n"));
    }
}
