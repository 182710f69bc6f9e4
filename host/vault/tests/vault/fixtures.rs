//! A vault in a temporary directory, and keys as the enclave would write them.

use std::path::{Path, PathBuf};

use gec_records::envelope::{DataKey, DataKeyId, Purpose, SubjectTag, half};
use gec_records::json::{Encode, List, Omit};
use gec_records::{Bytes, Digest, Time, Uuid};
use gec_vault::{Config, Found, Settings, Status, Vault};
use serde_json::Value;
use tempfile::TempDir;

pub struct Place {
    pub root: TempDir,
    pub config: Config,
}

pub struct Key {
    pub id: DataKeyId,
    pub line: Vec<u8>,
}

pub fn day(number: u64) -> Time {
    Time::from_seconds(1_800_000_000 + number * 86_400)
}

pub fn subject(number: u64) -> SubjectTag {
    half(Digest::of_parts(&[b"subject", &number.to_be_bytes()]))
}

pub fn key(sequence: u64, subjects: &[u64]) -> Key {
    let subjects: Vec<_> = subjects.iter().copied().map(subject).collect();
    let key = DataKey {
        key: Bytes(Digest::of(&sequence.to_be_bytes()).0),
        purpose: Purpose::PersonalData,
        created_at: day(0).plus_millis(sequence / 2),
        sequence,
        entry_id: Uuid([7; 16]).into(),
        session: Omit::NONE,
        subjects: List::new(&subjects),
    };
    Key { id: key.id(), line: key.to_json() }
}

/// Stores a key for each number, whose subject is that number modulo 3.
pub fn fill(vault: &mut Vault, numbers: std::ops::Range<u64>) -> Vec<Key> {
    let keys: Vec<_> = numbers.map(|number| key(number, &[number % 3])).collect();
    let lines: Vec<_> = keys.iter().map(|key| key.line.clone()).collect();
    vault.store(&lines.join(&b'\n')).unwrap();
    keys
}

pub fn opens(vault: &Vault, key: &Key) -> bool {
    matches!(vault.find(key.id).unwrap(), Found::Readable(line) if *line == key.line)
}

pub fn count_of(vault: &Vault, number: u64) -> usize {
    vault.of_subject(subject(number), 1 << 40, None, 10_000).unwrap().len()
}

pub fn finish(vault: &mut Vault, now: Time) {
    while vault.rewrap(now).unwrap() {}
}

/// Takes the waiting reports, each as its key and operation.
pub fn take_reports(vault: &mut Vault) -> Vec<String> {
    let reports = vault.reports().unwrap();
    let take = |(number, event): (u64, Vec<u8>)| {
        vault.reported(number).unwrap();
        let record = &serde_json::from_slice::<Value>(&event).unwrap()["VAULT_KEY_CHANGED"];
        format!("{} {}", record["key"].as_str().unwrap(), record["operation"].as_str().unwrap())
    };
    reports.into_iter().map(take).collect()
}

pub fn files_in(directory: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(directory).unwrap().map(|found| found.unwrap().path()).collect()
}

pub fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for path in files_in(from) {
        std::fs::copy(&path, to.join(path.file_name().unwrap())).unwrap();
    }
}

impl Place {
    pub fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        Self { config: Config::in_deployment(root.path(), Settings::default()), root }
    }

    pub fn open(&self) -> Vault {
        Vault::open(&self.config, day(0)).unwrap()
    }

    pub fn status(&self, now: Time) -> Status {
        Status::read(&self.config, now).unwrap()
    }

    pub fn database(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.config.keys_dir.join("keys.db")).unwrap()
    }

    /// The key's secret as the master key wraps it.
    pub fn wrapped(&self, key: &Key) -> Vec<u8> {
        let sql = "SELECT wrapped FROM keys JOIN slots USING (slot) WHERE id = ?1";
        self.database().query_row(sql, [key.id.0], |row| row.get(0)).unwrap()
    }

    /// Those of `needles` that stand in any of the vault's files.
    pub fn holding(&self, needles: &[Vec<u8>]) -> usize {
        let read = |path| std::fs::read(path).unwrap();
        let bytes = files_in(&self.config.keys_dir).into_iter().flat_map(read).collect::<Vec<_>>();
        needles.iter().filter(|needle| memchr::memmem::find(&bytes, needle).is_some()).count()
    }

    pub fn back_up(&self) {
        copy(&self.config.keys_dir, &self.root.path().join("backup"));
    }

    pub fn restore(&self) {
        std::fs::remove_dir_all(&self.config.keys_dir).unwrap();
        copy(&self.root.path().join("backup"), &self.config.keys_dir);
    }
}
