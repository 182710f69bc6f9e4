//! Seeded kills and faults of the link, under load. Those of the disk are in `disks/`.
//! `GEC_FAULTS` sets how many each test causes, and `GEC_SEED` which.
//! The seed fixes the order of the faults and the pauses between them, not what they interrupt.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use gec_host::journal::SystemDisk;
use gec_host::{Config, Files, Host, Launched, Launcher};
use gec_records::Digest;
use gec_records::json::{Encode, Json};
use gec_records::scitt::EntryRule;
use gec_transport::server::Server;
use gec_transport::tls::TlsFiles;
use serde_json::Value;

use crate::site::*;
use crate::work::*;

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Ends the agents' work, even if a check fails first.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Runs two agents while `cause` makes faults of the given kinds, then checks that each
/// acknowledgement is in the log exactly once and that nothing looks like an attack.
fn survives<Kind: Copy + Ord + std::fmt::Debug>(
    site: &Site,
    kinds: &[Kind],
    mut cause: impl FnMut(Kind),
) {
    let work = Work::begin(site);
    let (done, answered, acknowledgements) =
        (AtomicBool::new(false), AtomicU64::new(0), Mutex::new(Vec::<Value>::new()));
    let (mut caused, seed) = (BTreeMap::<Kind, u64>::new(), setting("GEC_SEED", 1));
    std::thread::scope(|scope| {
        let agents = [(); 2].map(|()| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    let mut session = work.open();
                    for operations in [
                        session.action("work").to_vec(),
                        session.action("work").to_vec(),
                        vec![session.close()],
                    ] {
                        let answer = work.client.batch(&work.agent, &operations).unwrap();
                        (0..operations.len()).for_each(|index| _ = answer.result(index).unwrap());
                        acknowledgements.lock().unwrap().push(answer.acknowledgement);
                        answered.fetch_add(1, SeqCst);
                    }
                }
            })
        });
        let _finish = SetOnDrop(&done);
        for number in 0..setting("GEC_FAULTS", 20) {
            let [kind, pause, recover, ..] =
                Digest::of_parts(&[&seed.to_be_bytes(), &number.to_be_bytes()]).0;
            std::thread::sleep(Duration::from_millis(u64::from(pause % 40)));
            let kind = kinds[usize::from(kind) % kinds.len()];
            cause(kind);
            *caused.entry(kind).or_default() += 1;
            // Half of the faults strike while the system is still recovering from the last.
            let before = answered.load(SeqCst);
            eventually("progress", || {
                (recover % 2 == 0
                    || answered.load(SeqCst) > before
                    || agents.iter().any(|a| a.is_finished()))
                .then_some(())
            });
        }
    });

    let (verified, acknowledgements) = (site.verified(), acknowledgements.into_inner().unwrap());
    for acknowledgement in &acknowledgements {
        let entry = &verified.log[acknowledgement["sequence"].as_u64().unwrap() as usize];
        assert_eq!(
            entry["chain_hash"], acknowledgement["chain_hash"],
            "an acknowledged entry was lost"
        );
    }
    let distinct = |event_type, field: &str| {
        let records = verified.records(event_type);
        assert_eq!(
            records.iter().map(|record| record[field].to_string()).collect::<HashSet<_>>().len(),
            records.len(),
            "{event_type} was doubled"
        );
        records.len()
    };
    distinct("REQUEST_PROCESSED", "request_hash");
    let sessions = distinct("SESSION_OPENED", "session_id");
    assert_eq!(
        [
            distinct("SAR_GENERATED", "session_id"),
            distinct("IDP_COMMITMENT_VERIFIED", "idp_id"),
            acknowledgements.len()
        ],
        [sessions, 2 * sessions, 3 * sessions]
    );
    for alarming in ["VERIFIER_NOTICE", "ATTESTATION_LOST", "KERNEL_AUDIT_ANOMALY"] {
        assert_eq!(verified.records(alarming), [] as [&Value; 0]);
    }
    let boots = verified.records("ENCLAVE_ATTESTED").len();
    assert!(boots > 1 && sessions > 0);
    println!(
        "seed {seed}: {caused:?}; {boots} boots, {sessions} sessions, {} entries",
        verified.log.len()
    );
}

#[test]
fn killing_any_process_loses_and_doubles_nothing() {
    let site = Site::new("process");
    let mut processes = BTreeMap::from(
        ["verifier", "transparency", "host"].map(|service| (service, site.serve(service))),
    );
    survives(&site, &["host", "enclave", "verifier", "transparency"], |victim| {
        if victim == "enclave" {
            let runtime = || {
                descendants(processes["host"].0.id())
                    .into_iter()
                    .find(|(pid, name)| name == "gec-enclave" && is_running(*pid))
            };
            return signal("KILL", eventually("an enclave", runtime).0);
        }
        drop(processes.remove(victim));
        processes.insert(victim, site.spawn(&["serve", victim]));
    });
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mishap {
    DroppedCommand,
    RepeatedCommand,
    DroppedReply,
    RepeatedReply,
}

/// Makes the next frame in some direction go wrong.
#[derive(Clone)]
struct Gremlin {
    armed: Arc<Mutex<Option<Mishap>>>,
    anchors_hash: Digest,
}

impl Gremlin {
    fn strikes(&self, mishap: Mishap) -> bool {
        self.armed.lock().unwrap().take_if(|armed| *armed == mishap).is_some()
    }

    fn relay(&self, mut from: UnixStream, mut to: UnixStream, [dropped, repeated]: [Mishap; 2]) {
        let gremlin = self.clone();
        std::thread::spawn(move || {
            let mut relay_one = || -> io::Result<()> {
                let mut frame = vec![0; 4];
                from.read_exact(&mut frame)?;
                frame.resize(4 + u32::from_be_bytes(frame[..].try_into().unwrap()) as usize, 0);
                from.read_exact(&mut frame[4..])?;
                let copies = 1 + usize::from(gremlin.strikes(repeated))
                    - usize::from(gremlin.strikes(dropped));
                to.write_all(&frame.repeat(copies))
            };
            while relay_one().is_ok() {}
            let _ = [from, to].map(|stream| stream.shutdown(Shutdown::Both));
        });
    }
}

impl Launcher for Gremlin {
    fn launch(&self, _: &dyn Fn() -> bool) -> Result<Launched, gec_host::Error> {
        let ((stream, host_side), (enclave_side, theirs)) =
            (UnixStream::pair()?, UnixStream::pair()?);
        let child = gec_qemu::Child::spawn(env!("CARGO_BIN_EXE_gec-enclave"), |command| {
            command
                .arg(self.anchors_hash.to_string())
                .stdin(OwnedFd::from(theirs))
                .stderr(std::process::Stdio::null());
        });
        self.relay(
            host_side.try_clone()?,
            enclave_side.try_clone()?,
            [Mishap::DroppedCommand, Mishap::RepeatedCommand],
        );
        self.relay(enclave_side, host_side, [Mishap::DroppedReply, Mishap::RepeatedReply]);
        Ok(Launched { stream, machine: Box::new(child.unwrap()) })
    }
}

#[test]
fn a_failing_link_loses_and_doubles_nothing() {
    let site = Site::new("process");
    let _services = ["verifier", "transparency"].map(|service| site.serve(service));
    let anchors_hash =
        Json::parse(&std::fs::read(site.path("anchors.json")).unwrap(), &mut Vec::new())
            .unwrap()
            .digest();
    let gremlin = Gremlin { armed: Arc::default(), anchors_hash };
    let host = Host::open(Config {
        database: site.database_url(),
        wal: Default::default(),
        vault: gec_vault::Config::in_deployment(&site.path(""), Default::default()),
        files: Files::in_directory(site.path("host")),
        anchors_path: site.path("anchors.json"),
        policy_path: site.path("policy.jwt"),
        launcher: Box::new(gremlin.clone()),
        verifier: gec_kia_verifier::Client::new(site.http("verifier")),
        transparency: gec_transparency::Client::new(
            site.url("transparency"),
            Some(&site.path("tls/ca.pem")),
            EntryRule::StatementHash,
        )
        .unwrap(),
        public_url: site.url("host").into(),
        push_ca: None,
        hold: Duration::from_secs(2),
        enclave_timeout: Duration::from_secs(2),
        disk: Arc::new(SystemDisk),
    })
    .unwrap();
    let address = site.url("host").trim_start_matches("https://").parse().unwrap();
    let _server = Server::bind(address, Some(TlsFiles::in_directory(site.path("tls"))))
        .unwrap()
        .spawn(host.router())
        .unwrap();
    let running = std::thread::spawn({
        let host = host.clone();
        move || host.run()
    });

    use Mishap::*;
    survives(&site, &[DroppedCommand, RepeatedCommand, DroppedReply, RepeatedReply], |mishap| {
        *gremlin.armed.lock().unwrap() = Some(mishap);
        eventually("the fault to strike", || {
            assert!(!running.is_finished(), "the host gave up");
            gremlin.armed.lock().unwrap().is_none().then_some(())
        });
    });
    host.stop();
    running.join().unwrap().unwrap();
}
