//! A deployment in a temporary directory, driven through the `gec` command.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use gec_client::{Caller, Client};
use gec_os::keyfile;
use gec_qemu::Child;
use gec_records::json::Json;
use gec_transport::http;
use serde_json::Value;
use tempfile::TempDir;

#[path = "../support/cluster.rs"]
pub mod cluster;
#[path = "../support/needs.rs"]
pub mod needs;

pub use needs::outside;

pub const GEC: &str = env!("CARGO_BIN_EXE_gec");

pub struct Site {
    root: TempDir,
    config: toml::Table,
    /// With `GEC_TEST_STORE=postgres`, unless the test has chosen for itself.
    database: Option<cluster::Database>,
}

/// One of the product's processes. Dropping it kills it.
pub struct Process(pub Child);

impl Process {
    pub fn stop(mut self) {
        assert!(self.0.terminate(Duration::from_secs(60)).unwrap().success());
    }
}

/// Polls until there is a value. The limit is there only so that a failure ends.
#[track_caller]
pub fn eventually<T>(what: &str, mut poll: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    while started.elapsed() < Duration::from_secs(240) {
        if let Some(found) = poll() {
            return found;
        }
        std::thread::sleep(Duration::from_millis(25));
    }
    panic!("gave up waiting for {what}");
}

/// Emulated guests take turns, or each would slow the other past the verifier's deadlines.
pub fn one_guest_at_a_time() -> MutexGuard<'static, ()> {
    static GUEST: Mutex<()> = Mutex::new(());
    GUEST.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn libfaketime() -> Option<PathBuf> {
    let path = format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    needs::found("libfaketime", Some(PathBuf::from(path)).filter(|path| path.exists()))
}

pub fn script(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/outside").join(name)
}

/// The regulator's program, which cargo builds beside `gec` for its own package's test.
pub fn gec_verify() -> PathBuf {
    Path::new(GEC).with_file_name("gec-verify")
}

pub fn gec(arguments: &[&str]) -> Output {
    Command::new(GEC).args(arguments).output().unwrap()
}

pub fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

pub fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[track_caller]
pub fn json_of(output: &Output, status: i32) -> Value {
    let stdout = String::from_utf8_lossy(&output.stdout);
    assert_eq!(output.status.code(), Some(status), "{stdout}\n{}", stderr(output));
    serde_json::from_str(&stdout).unwrap()
}

/// The entries of an export.
pub fn log_of(export: &Path) -> Vec<Value> {
    let log = std::fs::read_to_string(export.join("log.jsonl")).unwrap();
    log.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn records<'a>(log: &'a [Value], event_type: &str) -> Vec<&'a Value> {
    let payloads = log.iter().map(|entry| &entry["payload"]);
    payloads
        .filter(|payload| payload["event_type"] == event_type)
        .map(|payload| &payload["record"])
        .collect()
}

/// What `gec export` and `gec verify` made of a deployment.
pub struct Verified {
    pub log: Vec<Value>,
    pub verdict: Value,
}

impl Verified {
    pub fn records(&self, event_type: &str) -> Vec<&Value> {
        records(&self.log, event_type)
    }

    pub fn warns_of(&self, code: &str) -> bool {
        self.verdict["warnings"].as_array().unwrap().iter().any(|warning| warning["code"] == code)
    }
}

impl Site {
    pub fn new(platform: &str) -> Self {
        Self::with(&["--platform", platform])
    }

    pub fn with(arguments: &[&str]) -> Self {
        let root = tempfile::tempdir().unwrap();
        let has_chosen =
            arguments.iter().any(|argument| ["--database", "--join"].contains(argument));
        let database = (!has_chosen).then(|| cluster::Database::if_chosen(root.path())).flatten();
        Self::made(root, database, arguments)
    }

    /// Whatever `GEC_TEST_STORE` says.
    pub fn on_sqlite() -> Self {
        Self::made(tempfile::tempdir().unwrap(), None, &["--platform", "process"])
    }

    pub fn made(root: TempDir, database: Option<cluster::Database>, arguments: &[&str]) -> Self {
        let mut site = Self { root, config: toml::Table::new(), database };
        let store: Vec<_> = site.database.iter().flat_map(|own| ["--database", &own.url]).collect();
        let port: &[_] = if arguments.contains(&"--port") { &[] } else { &["--port", "0"] };
        site.run(&[&["init"], port, arguments, &store].concat());
        site.config =
            toml::from_str(&std::fs::read_to_string(site.path("gec.toml")).unwrap()).unwrap();
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join("deployment").join(name)
    }

    /// A place beside the deployment.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn configure(&self, from: &str, to: &str) {
        let text = std::fs::read_to_string(self.path("gec.toml")).unwrap();
        assert!(text.contains(from));
        std::fs::write(self.path("gec.toml"), text.replace(from, to)).unwrap();
    }

    /// Every few requests then fill a segment.
    pub fn use_small_segments(&self) {
        self.configure("[host]", "[wal]\nsegment_bytes = 8192\n\n[host]");
    }

    /// All the entries of the journal, wherever they are.
    pub fn journal_text(&self) -> String {
        let mut reader = gec_host::journal::Reader::open(&self.path("host/journal"), None).unwrap();
        let batches = std::iter::from_fn(|| reader.next_undamaged().unwrap());
        batches.map(|batch| String::from_utf8(batch.entries).unwrap()).collect()
    }

    pub fn database_url(&self) -> Option<String> {
        self.config.get("database").map(|table| table["url"].as_str().unwrap().to_owned())
    }

    pub fn url(&self, service: &str) -> &str {
        self.config[service]["url"].as_str().unwrap()
    }

    pub fn http(&self, service: &str) -> http::Client {
        http::Client::new(self.url(service), Some(&self.path("tls/ca.pem"))).unwrap()
    }

    pub fn attempt(&self, arguments: &[&str]) -> Output {
        gec(&[arguments, &["--json", "--dir", text(&self.path(""))]].concat())
    }

    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> Value {
        json_of(&self.attempt(arguments), 0)
    }

    /// The code of the refusal that a command must end in.
    #[track_caller]
    pub fn refused(&self, arguments: &[&str]) -> Value {
        json_of(&self.attempt(arguments), 1)["code"].take()
    }

    pub fn spawn(&self, arguments: &[&str]) -> Process {
        let log = std::fs::File::options()
            .create(true)
            .append(true)
            .open(self.scratch("stderr"))
            .unwrap();
        let child = Child::spawn(GEC, |command| {
            command
                .args(arguments)
                .arg("--dir")
                .arg(self.path(""))
                .stdout(std::process::Stdio::null())
                .stderr(log);
        });
        Process(child.unwrap())
    }

    pub fn up(&self) -> Process {
        self.await_service("host", self.spawn(&["up"]))
    }

    pub fn serve(&self, service: &str) -> Process {
        self.await_service(service, self.spawn(&["serve", service]))
    }

    fn await_service(&self, service: &str, mut process: Process) -> Process {
        let (http, route) =
            (self.http(service), if service == "host" { "/readyz" } else { "/healthz" });
        eventually(service, || {
            assert_eq!(process.0.try_wait().unwrap(), None, "the {service} ended");
            let is_pinned = service != "host"
                || gec_os::file::read_text(self.path("trust.json"), 1 << 20)
                    .unwrap()
                    .contains("gec_instance_ids");
            // A host that awaits a recovery or a witness is up, though not ready.
            let is_up = |answer: &http::Response| {
                let body = String::from_utf8_lossy(&answer.body);
                answer.is_success()
                    || body.contains("ATTESTATION_LOST")
                    || body.contains("WITNESS_")
            };
            http.get(route).ok().filter(|answer| is_up(answer) && is_pinned)
        });
        process
    }

    pub fn client(&self) -> Client {
        let (text, mut canonical) = (std::fs::read(self.path("trust.json")).unwrap(), Vec::new());
        let trust = Json::parse(&text, &mut canonical).unwrap().decode().unwrap();
        let mut client =
            Client::new(self.url("host"), Some(&self.path("tls/ca.pem")), &trust).unwrap();
        client.patience = Duration::from_secs(240);
        client
    }

    pub fn caller(&self, name: &str) -> Caller {
        Caller {
            id: name.parse().unwrap(),
            signer: keyfile::load(self.path(&format!("keys/{name}.pem"))).unwrap(),
        }
    }

    pub fn add(&self, name: &str, role: &str) -> Caller {
        self.run(&["principal", "add", name, "--type", role]);
        self.caller(name)
    }

    /// Exports the log, which must verify.
    #[track_caller]
    pub fn verified(&self) -> Verified {
        let out = tempfile::tempdir().unwrap();
        eventually("the witness", || {
            std::fs::remove_dir_all(out.path()).unwrap();
            (self.run(&["export", "--out", text(out.path())])["unwitnessed"] == 0).then_some(())
        });
        let verdict =
            self.run(&["verify", text(out.path()), "--trust", text(&self.path("trust.json"))]);
        Verified { log: log_of(out.path()), verdict }
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = std::fs::read_to_string(self.scratch("stderr")).unwrap_or_default();
            log.lines()
                .rev()
                .take(30)
                .collect::<Vec<_>>()
                .iter()
                .rev()
                .for_each(|line| eprintln!("{line}"));
        }
    }
}

/// The processes below `pid`, each with its name.
pub fn descendants(pid: u32) -> Vec<(u32, String)> {
    let mut found = Vec::new();
    for task in std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten() {
        for child in std::fs::read_to_string(task.path().join("children"))
            .unwrap_or_default()
            .split_whitespace()
        {
            let name = std::fs::read_to_string(format!("/proc/{child}/comm")).unwrap_or_default();
            found.push((child.parse().unwrap(), name.trim().to_owned()));
            found.extend(descendants(child.parse().unwrap()));
        }
    }
    found
}

pub fn signal(name: &str, pid: u32) {
    Command::new("sh")
        .args(["-c", r#"kill -s "$0" "$1""#, name, &pid.to_string()])
        .output()
        .unwrap();
}

pub fn is_running(pid: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}
