//! A host between the real runtime, on a socket pair, and the real verifier.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::thread::{self, JoinHandle};
use std::{fs, net};

use gec_attestation::corim::{self, Validity};
use gec_attestation::snp::Reference;
use gec_audit::{Options, Verdict, export};
use gec_core::State;
use gec_kia_verifier::{Config, Error, Status, Verifier};
use gec_records::anchors::PolicySet;
use gec_records::checkpoint::Checkpoint;
use gec_records::entry::{Entry, lines};
use gec_records::event::EventType;
use gec_records::json::{Encode, Json, Text};
use gec_records::jws::{self, TokenType};
use gec_records::key::{KeyId, PublicKey, Signer};
use gec_records::outcome::Code;
use gec_records::wire::{self, Answer, Command, Numbering, Reply};
use gec_records::{Base64, Digest, Time, Uuid};
use gec_runtime::attester::Attester;
use gec_runtime::snp::Snp;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::device::{Chip, MEASUREMENT, Vendor};

/// 2026-06-01T00:00:00Z.
pub fn now() -> Time {
    Time::from_seconds(1_780_272_000)
}

pub fn key(name: &str) -> Signer {
    Signer::from_seed(&Digest::of(name.as_bytes()).0)
}

fn value(encoded: &impl Encode) -> Value {
    serde_json::from_slice(&encoded.to_json()).unwrap()
}

fn canonical(value: &Value) -> Vec<u8> {
    Json::parse(value.to_string().as_bytes(), &mut Vec::new()).unwrap().as_bytes().to_vec()
}

fn transparency() -> Value {
    let key = value(&PublicKey::Ed25519(key("transparency").public()));
    json!({"uri": "https://transparency.example", "key": key, "entry_rule": "statement-sha256"})
}

pub fn anchors() -> Vec<u8> {
    canonical(&json!({
        "version": 1,
        "operator": key("operator").public().to_string(),
        "verifier": key("verifier").public().to_string(),
        "transparency": transparency(),
    }))
}

pub fn policy() -> String {
    let policies = PolicySet { version: 1, policies: Text::new("") };
    jws::token(TokenType::Policy, None, &policies, &key("operator"))
}

pub fn image(references: &[Reference]) -> Value {
    let validity = Validity { not_before: 0, not_after: now().seconds() + 86_400 };
    let signed = corim::sign_snp(references, validity, key("operator").as_dalek()).unwrap();
    json!({"corim": value(&Base64::Plain(&signed))})
}

pub struct Guest {
    stream: UnixStream,
    sent: Numbering,
    received: Numbering,
    thread: Option<JoinHandle<()>>,
    pub entries: Vec<u8>,
}

/// Runs a boot on a thread with the stack that it needs. A state is too large to make for each.
pub fn with_state<T: Send + 'static>(
    boot: impl FnOnce(&mut State) -> T + Send + 'static,
) -> JoinHandle<T> {
    static SPARE: Mutex<Vec<Box<State>>> = Mutex::new(Vec::new());
    let run = move || {
        let spare = SPARE.lock().unwrap().pop();
        let mut state = spare.unwrap_or_else(|| Box::new(State::new()));
        let outcome = boot(&mut state);
        SPARE.lock().unwrap().push(state);
        outcome
    };
    let stack = gec_runtime::STACK_BYTES + 4 * size_of::<State>();
    thread::Builder::new().stack_size(stack).spawn(run).unwrap()
}

impl Guest {
    /// The runtime, on the attester that `open` gives it.
    pub fn with<A: Attester>(open: impl FnOnce() -> A + Send + 'static) -> Self {
        let (stream, theirs) = UnixStream::pair().unwrap();
        let mut guest = Self::on(stream);
        guest.thread = Some(with_state(move |state| {
            let anchors_hash = Digest::of(&anchors());
            gec_runtime::serve(&theirs, &theirs, &mut open(), anchors_hash, state).unwrap();
        }));
        guest
    }

    pub fn on(stream: UnixStream) -> Self {
        stream.set_read_timeout(Some(std::time::Duration::from_secs(120))).unwrap();
        let (sent, received) = Default::default();
        Self { stream, sent, received, thread: None, entries: Vec::new() }
    }

    pub fn call(&mut self, command: Command<'_>) -> Result<Vec<u8>, Code> {
        let (mut frame, mut header) = (Vec::new(), [0; 4]);
        self.sent.encode(&command, &mut frame).unwrap();
        self.stream.write_all(&frame).unwrap();
        self.stream.read_exact(&mut header).unwrap();
        frame.resize(wire::frame_length(header).unwrap(), 0);
        self.stream.read_exact(&mut frame).unwrap();
        let reply: Reply<'_> = self.received.decode(&frame).unwrap();
        self.entries.extend(reply.entries);
        match reply.answer {
            Answer::Done(body) | Answer::Evidence { evidence: body, activation: [] } => {
                Ok(body.to_vec())
            }
            Answer::Identity { ek_certificate: [], ak_public: [] } => Ok(Vec::new()),
            Answer::Refused { code, .. } => Err(code),
            other => panic!("{other:?}"),
        }
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.stream.shutdown(net::Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// All that the host keeps between boots.
#[derive(Clone, Default)]
pub struct Disk {
    pub log: Vec<u8>,
    pub checkpoint: Vec<u8>,
    evidence: Vec<Vec<u8>>,
    sealed_key: Vec<u8>,
}

pub struct Host {
    pub vendor: Vendor,
    pub verifier: Verifier,
    pub disk: Disk,
    trust: Value,
    pub dir: TempDir,
}

impl Host {
    /// The test root is listed as `emulated`, and [`MEASUREMENT`] is approved.
    pub fn new() -> Self {
        let (vendor, dir) = (Vendor::new(), TempDir::new().unwrap());
        let trust = json!({
            "version": 1,
            "operator_keys": [key("operator").public().to_string()],
            "verifier_keys": [key("verifier").public().to_string()],
            "transparency_services": [transparency()],
            "attestation_roots": [{"root_of_trust": "emulated", "certificates": vendor.ark.pem()}],
            "images": [image(&[Reference::new("gec", MEASUREMENT)])],
            "allow_unattested": false,
            "gec_instance_ids": [],
        });
        let (trust_path, state_dir) = (dir.path().join("trust.json"), dir.path().join("verifier"));
        fs::write(&trust_path, canonical(&trust)).unwrap();
        let config = Config {
            state_dir,
            signer: key("verifier"),
            trust_path,
            result_lifetime_seconds: 3600,
        };
        Self {
            vendor,
            verifier: Verifier::open(config).unwrap(),
            disk: Disk::default(),
            trust,
            dir,
        }
    }

    pub fn trust(&mut self, member: &str, value: Value) {
        self.trust[member] = value;
        fs::write(self.dir.path().join("trust.json"), canonical(&self.trust)).unwrap();
    }

    pub fn trust_root(&mut self, root_of_trust: &str, certificates: &[&str]) {
        let root = json!({"root_of_trust": root_of_trust, "certificates": certificates.concat()});
        self.trust("attestation_roots", json!([root]));
    }

    fn instance(&self) -> Option<KeyId> {
        Checkpoint::parse(&self.disk.checkpoint).ok().map(|checkpoint| checkpoint.instance)
    }

    pub fn status(&self) -> Status {
        self.verifier.status(self.instance().unwrap()).unwrap()
    }

    /// Offers a sealed key that the `process` platform would take.
    pub fn boot(&self, chip: &Chip) -> Guest {
        let reports = TempDir::new_in(self.dir.path()).unwrap().keep();
        chip.attach(&reports, 1);
        let sealed_key = [&b"gec-unsealed-key/v1\n"[..], &[7; 64]].concat();
        self.boot_with(Guest::with(move || Snp::open(&reports).unwrap()), &sealed_key)
    }

    pub fn boot_guest(&self, guest: Guest) -> Guest {
        self.boot_with(guest, &self.disk.sealed_key)
    }

    fn boot_with(&self, mut guest: Guest, sealed_key: &[u8]) -> Guest {
        let (anchors, policy) = (&anchors(), policy());
        let (policy, instance) = (policy.as_bytes(), self.instance());
        guest.call(Command::Boot { anchors, policy, sealed_key, instance }).unwrap();
        guest
    }

    pub fn evidence(&self, guest: &mut Guest) -> Result<Vec<u8>, Error> {
        let nonce = self.verifier.challenge(&[], &[], now())?.nonce;
        Ok(guest.call(Command::Attest { nonce, id_object: &[], encrypted_secret: &[] }).unwrap())
    }

    /// Has a boot certified, or its result renewed. A refusal is given as its code.
    pub fn attest(&mut self, guest: &mut Guest) -> Result<(), &'static str> {
        let evidence = self.evidence(guest).map_err(|error| error.code())?;
        let attested = self.verifier.attest(&evidence, &[], now()).map_err(|error| error.code())?;
        let sealed = guest.call(Command::Certify { result: attested.result.as_bytes() }).unwrap();
        let is_of_snp = Json::assume_canonical(&evidence).unwrap().get("snp").is_some();
        assert_eq!(sealed.is_empty(), is_of_snp, "under SEV-SNP the key never leaves the guest");
        self.disk.sealed_key = sealed;
        self.disk.evidence.push(evidence);
        Ok(())
    }

    pub fn resume(&self, guest: &mut Guest) -> Result<Vec<u8>, Code> {
        guest.call(Command::Replay { entries: &self.disk.log })?;
        guest.call(Command::Resume { checkpoint: &self.disk.checkpoint })
    }

    pub fn witness(&mut self, guest: &mut Guest) {
        let note = guest.call(Command::Checkpoint).unwrap();
        self.disk.log.append(&mut guest.entries);
        let witnessed = self.verifier.witness(&note, &self.disk.log, now()).unwrap();
        self.disk.checkpoint = witnessed.checkpoint.into_bytes();
    }

    /// A whole start, up to a witnessed log.
    pub fn start(&mut self, chip: &Chip) -> Result<Guest, &'static str> {
        let mut guest = self.boot(chip);
        self.attest(&mut guest)?;
        self.resume(&mut guest).unwrap();
        self.witness(&mut guest);
        Ok(guest)
    }

    pub fn order_replacement(&self) {
        let claims = canonical(&json!({
            "kind": "replace_machine",
            "jti": Uuid::v7(now(), Default::default()).to_string(),
            "iat": now().seconds(),
            "gec_instance_id": self.instance().unwrap().to_string(),
            "reason": "a test",
        }));
        let claims = Json::assume_canonical(&claims).unwrap();
        let order = jws::token(TokenType::Order, None, &claims, &key("operator"));
        self.verifier.order(&order, now()).unwrap();
    }

    /// Writes an export to `export` in [`Self::dir`].
    pub fn export(&self) {
        let mut writer = export::Writer::create(self.dir.path().join("export")).unwrap();
        for line in lines(&self.disk.log) {
            let payload = Entry::from_line(line).unwrap().check().unwrap();
            let hash = payload.record.get("evidence_hash").map(|hash| hash.decode().unwrap());
            let mut evidence =
                self.disk.evidence.iter().filter(|one| Some(Digest::of(one)) == hash);
            let attachment =
                evidence.next().filter(|_| payload.event_type == EventType::EnclaveAttested);
            writer.push(line, attachment.map(Vec::as_slice)).unwrap();
        }
        writer.finish(&self.disk.checkpoint, &canonical(&self.trust)).unwrap();
    }

    pub fn verify(&self, require_hardware: bool) -> Verdict {
        let options = Options { require_hardware, progress: None, report: None };
        gec_audit::verify(self.dir.path().join("export"), &canonical(&self.trust), options).unwrap()
    }
}
