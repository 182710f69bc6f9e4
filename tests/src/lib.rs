//! A whole deployment in one process, with a clock that the test moves.
//!
//! The core, Cedar, the KIA verifier and the receipts are the real ones, unattested (L2). The
//! [`Bench`] is the host between them. It speaks only wire commands, and is honest unless a test
//! sends commands of its own through [`Bench::handle`].

mod boot;
mod caller;
mod excerpt;
mod guest;
mod host;
mod journal;
mod privacy;
mod scenario;

use std::collections::HashMap;

use gec_kia_verifier::{Config, Verifier};
use gec_records::key::{KeyId, Signer};
use gec_records::{Digest, Time};
use serde_json::{Value, json};
use tempfile::TempDir;

pub use boot::Image;
pub use caller::{canonical, jwk, sign};
pub use excerpt::excerpt;
pub use guest::{Answer, Guest, Refusal};
pub use host::{Package, receipt};
pub use journal::Logged;
pub use scenario::{ORDER, POLICIES, Session, merged};

pub const DAY: u64 = 86_400;
/// How long the verifier's results last.
pub const RESULT_SECONDS: u64 = DAY;
pub const TRANSPARENCY_URI: &str = "https://transparency.example";
/// 2026-06-01T00:00:00Z.
const START_SECONDS: u64 = 1_780_272_000;

/// Runs a test on a deployment that has the principals and the object type of [`Bench::populate`].
pub fn run<T>(test: impl FnOnce(&mut Bench) -> T) -> T {
    run_with(POLICIES, test)
}

/// As [`run`], under these Cedar policies.
pub fn run_with<T>(policies: &str, test: impl FnOnce(&mut Bench) -> T) -> T {
    let mut bench = Bench::new(policies);
    bench.populate();
    test(&mut bench)
}

/// Every key comes from a name: a principal's, `verifier` or `transparency`.
pub fn key(name: &str) -> Signer {
    Signer::from_seed(&Digest::of(name.as_bytes()).0)
}

pub struct Bench {
    pub verifier: Verifier,
    /// What the next boot starts from.
    pub image: Image,
    pub guest: Guest,
    pub instance: KeyId,
    pub now: Time,
    /// The journal.
    pub entries: Vec<Logged>,
    /// The data keys, as the enclave wrote them.
    pub vault: Vec<Vec<u8>>,
    /// The newest checkpoint that the verifier has cosigned.
    pub cosigned: String,
    /// While this is false, closes wait for their receipts.
    pub transparency_is_up: bool,
    /// While this is false, nothing is witnessed or attested.
    pub verifier_is_up: bool,
    /// The packages that have been produced, by `package_id`.
    pub packages: HashMap<String, Package>,
    /// The key that each principal signs with, where that is not the one of its name.
    pub keys: HashMap<String, Signer>,
    /// The evidence and SARs that have been seen, by their hashes.
    attachments: HashMap<Digest, Vec<u8>>,
    attested_at: Time,
    /// How many entries the verifier is taken to have.
    pub witnessed: usize,
    drawn: u64,
    _directory: TempDir,
}

impl Bench {
    /// A new instance that is serving, and knows only its operator.
    pub fn new(policies: &str) -> Self {
        let mut bench = Self::unattested(policies);
        bench.attest().expect("the first result is accepted");
        bench.resume(&[], 0, &[]).expect("an empty log resumes");
        bench.settle();
        bench
    }

    /// A new instance that has booted, and has not met the verifier.
    pub fn unattested(policies: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let trust_path = directory.path().join("trust.json");
        std::fs::write(&trust_path, trust_json()).unwrap();
        let config = Config {
            state_dir: directory.path().join("verifier"),
            signer: key("verifier"),
            trust_path,
            result_lifetime_seconds: RESULT_SECONDS,
        };
        let (image, now) = (Image::new(policies), Time::from_seconds(START_SECONDS));
        let guest = Guest::boot(&image).expect("the image boots");
        Self {
            verifier: Verifier::open(config).unwrap(),
            instance: guest.instance,
            image,
            guest,
            now,
            entries: Vec::new(),
            vault: Vec::new(),
            cosigned: String::new(),
            transparency_is_up: true,
            verifier_is_up: true,
            packages: HashMap::new(),
            keys: HashMap::new(),
            attachments: HashMap::new(),
            attested_at: now,
            witnessed: 0,
            drawn: 0,
            _directory: directory,
        }
    }

    /// `trust.json`.
    pub fn trust(&self) -> Vec<u8> {
        trust_json()
    }

    /// A UUID that this bench has not given before.
    pub fn new_id(&mut self) -> String {
        self.drawn += 1;
        format!("00000000-0000-4000-8000-{:012x}", self.drawn)
    }

    /// The time that many seconds from now, as a record has it.
    pub fn after(&self, seconds: u64) -> String {
        self.now.plus_seconds(seconds).to_string()
    }
}

fn transparency_service() -> Value {
    json!({
        "uri": TRANSPARENCY_URI,
        "key": jwk(&key("transparency")),
        "entry_rule": "statement-sha256",
    })
}

fn trust_json() -> Vec<u8> {
    canonical(&json!({
        "version": 1,
        "operator_keys": [key("operator").public().to_string()],
        "verifier_keys": [key("verifier").public().to_string()],
        "transparency_services": [transparency_service()],
        "attestation_roots": [],
        "images": [],
        "allow_unattested": true,
        "gec_instance_ids": [],
    }))
}
