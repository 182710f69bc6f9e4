//! A deployment and its witness on one failing disk. Whatever a fault ends is started again.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use gec_os::file::Lock;
use gec_qemu::Child;
use gec_transport::http;
use tempfile::TempDir;

use super::dice::Dice;
use super::disk::{Disk, Fault, OPERATOR};
use crate::site::*;

const SERVICES: [&str; 4] = ["verifier", "witness", "transparency", "host"];
/// It is there only so that a failure ends.
const PATIENCE: Duration = Duration::from_secs(200);

pub struct Machine {
    running: BTreeMap<&'static str, Child>,
    /// Whether the host was asked to stop, and whether it is to be left so.
    is_host_stopping: bool,
    pub is_host_held: bool,
    /// After an error a host may keep its vault to itself for minutes, and commands then fail.
    pub has_vault_failed: bool,
    /// How the operator's last command ended.
    succeeded: bool,
    /// After a power cut, the size that the verifier and the witness must show that they remember.
    /// The host waits for that, or it would bring them up to date.
    cosigned: Option<u64>,
    pub instance: String,
    pub power_cuts: usize,
    cosigners: [http::Client; 2],
    pub dice: Dice,
    pub disk: Disk,
    pub site: Site,
    /// What is not on the failing disk.
    outside: TempDir,
    _ports: TcpListener,
}

/// Holds a port, and with it the next four. They lie below those that other tests and the kernel
/// pick, since any of those could be taken while a service is down.
fn reserve_ports() -> (TcpListener, u16) {
    let reserve = |first: u16| {
        let held = TcpListener::bind(("127.0.0.1", first)).ok()?;
        let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
        (first + 1..first + 5).all(is_free).then_some((held, first + 1))
    };
    (12_000..19_000).step_by(5).find_map(reserve).unwrap()
}

fn size_in(note: &[u8]) -> Option<u64> {
    String::from_utf8_lossy(note).lines().nth(1)?.parse().ok()
}

impl Machine {
    /// Returns once its first boot serves, and the witness knows it.
    pub fn new(interposer: &Path, dice: Dice) -> Self {
        let ((_ports, port), outside) = (reserve_ports(), tempfile::tempdir().unwrap());
        let flags = ["--platform", "process", "--port", &port.to_string()];
        let site = Site::made(tempfile::tempdir().unwrap(), None, &flags);
        let (witness, listen) = (site.scratch("witness"), format!("127.0.0.1:{}", port + 3));
        let init = ["party", "init", "witness", "--name", "witness", "--listen", &listen];
        json_of(&gec(&[&init[..], &["--json", "--dir", text(&witness)]].concat()), 0);
        // However slow this machine is, no permit is to be refused for the witness's delay.
        let card = witness.join("card.json");
        site.run(&["party", "accept", text(&card), "--witness-window", "600"]);
        site.configure("hold_seconds = 10", "hold_seconds = 1");
        site.use_small_segments();
        fs::create_dir(site.scratch("elsewhere")).unwrap();

        let ca = witness.join("tls/ca.pem");
        let of_witness = http::Client::new(&format!("https://{listen}"), Some(&ca)).unwrap();
        let root = site.path("").parent().unwrap().to_owned();
        let mut machine = Self {
            running: BTreeMap::new(),
            is_host_stopping: false,
            is_host_held: false,
            has_vault_failed: false,
            succeeded: false,
            cosigned: None,
            instance: String::new(),
            power_cuts: 0,
            cosigners: [site.http("verifier"), of_witness],
            dice,
            disk: Disk::under(&root, interposer, outside.path().join("disk")),
            site,
            outside,
            _ports,
        };
        machine.until("the first boot", |machine| {
            fs::read_to_string(machine.site.path("trust.json"))
                .unwrap()
                .contains("gec_instance_ids")
        });
        let told = machine.site.run(&["party", "card"]);
        machine.instance = told["gec_instance_id"].as_str().unwrap().into();
        let add = "trust add ./deployment/card.json --file ./witness/trust.json --allow-unattested";
        assert!(machine.operate(&format!("{add} --instance {}", machine.instance)));
        machine
    }

    pub fn outside(&self, name: &str) -> PathBuf {
        self.outside.path().join(name)
    }

    fn log(&self) -> File {
        File::options().create(true).append(true).open(self.outside("log")).unwrap()
    }

    pub fn note(&self, what: std::fmt::Arguments<'_>) {
        std::io::Write::write_all(&mut self.log(), format!("== {what}\n").as_bytes()).unwrap();
    }

    pub fn arm(&self, fault: Fault) {
        self.note(format_args!("{fault:?}"));
        self.disk.state().arm(Some(fault));
    }

    fn start(&mut self, user: &'static str, arguments: &[&str]) {
        let dir = self.site.scratch(if user == "witness" { user } else { "deployment" });
        self.disk.state().failed.remove(user);
        let child = Child::spawn(GEC, |command| {
            command.args(arguments).arg("--dir").arg(dir);
            command.stdout(Stdio::null()).stderr(self.log());
            self.disk.attach(command, user);
        });
        self.running.insert(user, child.unwrap());
    }

    /// Keeps the services running until `is_done`.
    #[track_caller]
    pub fn until(&mut self, what: &str, mut is_done: impl FnMut(&mut Self) -> bool) {
        let started = Instant::now();
        loop {
            self.tend();
            if is_done(self) {
                return self.bury();
            }
            assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    pub fn until_ready(&mut self) {
        let host = self.site.http("host");
        self.until("the host", |_| host.get("/readyz").is_ok_and(|it| it.is_success()));
    }

    /// Runs a command of the operator's, and returns whether it succeeded.
    /// A word that begins with `./` is a path on the disk.
    pub fn operate(&mut self, line: &str) -> bool {
        // Some commands start a verifier of their own if none answers, and would take its port.
        self.until("the verifier", |it| {
            it.cosigned.is_none() && it.cosigners[0].get("/healthz").is_ok()
        });
        self.note(format_args!("gec {line}"));
        let root = format!("{}/", text(self.site.path("").parent().unwrap()));
        let words = Vec::from_iter(line.split(' ').map(|word| word.replacen("./", &root, 1)));
        self.succeeded = false;
        self.start(OPERATOR, &Vec::from_iter(words.iter().map(String::as_str)));
        self.until("the command", |it| !it.running.contains_key(OPERATOR));
        self.succeeded
    }

    /// Removes a file or a directory, if it is there, so that no power cut brings it back.
    pub fn remove(&self, name: &str) {
        let path = self.site.scratch(name);
        if fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).is_ok() {
            self.disk.state().platter.sync(File::open(path.parent().unwrap()).unwrap());
        }
    }

    /// Asks the host to stop, as for maintenance.
    pub fn stop_host(&mut self) {
        if let Some(host) = self.running.get("host").filter(|_| !self.is_host_stopping) {
            signal("TERM", host.id());
            self.is_host_stopping = true;
        }
    }

    pub fn has_succeeded(&self) -> bool {
        self.succeeded
    }

    pub fn has_host(&self) -> bool {
        self.running.contains_key("host") && !self.is_host_stopping
    }

    /// Returns once the host has stopped. It stays so while `is_host_held`.
    pub fn hold_host(&mut self) {
        self.is_host_held = true;
        self.stop_host();
        self.until("the host to stop", |it| !it.running.contains_key("host"));
    }

    /// `compare` is called when all has stopped, and again when what was not synced is gone.
    pub fn cut_power(&mut self, mut compare: impl FnMut()) {
        self.disk.state().has_power = false;
        self.note(format_args!("power cut"));
        self.power_cuts += 1;
        self.running.values_mut().for_each(|child| child.kill().unwrap());
        self.running.clear();
        let note = fs::read(self.site.path("host/checkpoint")).unwrap_or_default();
        self.cosigned = self.cosigned.max(size_in(&note).or(Some(0)));
        self.is_host_stopping = false;

        compare();
        let mut disk = self.disk.state();
        if self.dice.one_in(2) {
            disk.platter.write_back_some(&mut self.dice);
        }
        disk.platter.lose_the_rest();
        disk.killed.clear();
        disk.has_power = true;
        drop(disk);
        compare();
    }

    /// Clears away the processes that have ended. Only a fault may end one.
    fn bury(&mut self) {
        let mut disk = self.disk.state();
        if !disk.has_power {
            drop(disk);
            return self.cut_power(|| {});
        }
        self.running.retain(|&user, child| {
            let was_killed = disk.killed.contains(user);
            let ended = if was_killed { child.kill().and(child.wait()).ok() } else { None };
            let Some(status) = ended.or_else(|| child.try_wait().unwrap()) else { return true };
            disk.killed.remove(user);
            let is_excused = match user {
                "host" => std::mem::take(&mut self.is_host_stopping),
                OPERATOR => {
                    self.succeeded = status.success();
                    self.succeeded
                }
                _ => false,
            };
            let has_cause = is_excused || was_killed || disk.failed.contains(user);
            assert!(has_cause, "the {user} ended with {status}, and no fault struck it");
            false
        });
    }

    fn tend(&mut self) {
        self.bury();
        if let Some(promised) = self.cosigned {
            let route = format!("/v1/instances/{}/checkpoint", self.instance);
            let size = |cosigner: &http::Client| match cosigner.get(&route).ok()? {
                none if none.status == 404 => Some(0),
                answer => size_in(&answer.body),
            };
            if let Some(verifier) = size(&self.cosigners[0])
                && let Some(witness) = size(&self.cosigners[1])
            {
                assert!(witness >= promised, "the witness forgot that it cosigned {promised}");
                assert!(verifier >= witness, "the verifier forgot that it cosigned {witness}");
                self.cosigned = None;
            }
        }
        for service in SERVICES {
            if !self.running.contains_key(service) && (service != "host" || self.may_start_host()) {
                self.start(service, &["serve", service]);
            }
        }
    }

    fn may_start_host(&self) -> bool {
        // A child that a killed host was just starting has its lock for a moment longer.
        let lock = self.site.path("host/host.lock");
        self.cosigned.is_none()
            && !self.is_host_held
            && (!lock.exists() || Lock::acquire(lock).is_ok())
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.running.clear();
        if std::thread::panicking() {
            let log = fs::read_to_string(self.outside("log")).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("{}", lines[lines.len().saturating_sub(20)..].join("\n"));
            let kept = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap().keep();
            let mut copy = std::process::Command::new("cp");
            copy.arg("-a").arg(self.outside("log")).arg(self.site.scratch(".")).arg(&kept);
            if copy.status().is_ok() {
                eprintln!("The whole log and the files are kept in {}", kept.display());
            }
        }
    }
}
