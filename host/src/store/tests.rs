//! The index against a plain reading of the same log.

use std::os::unix::fs::FileExt;
use std::sync::Arc;

use gec_records::buffer::collect;
use gec_records::checkpoint;
use gec_records::entry::{Chain, Entry};
use gec_records::event::EventType;
use gec_records::json::{Encode, Json};
use gec_records::key::Signer;
use gec_records::request::Query;
use gec_records::retention::Stub;
use gec_records::{Digest, Time, Uuid};
use proptest::prelude::*;
use serde_json::{Value, json};

use super::Store;
use super::archive::{Archive, holder};
use crate::Files;
use crate::journal::{Batch, Journal, SystemDisk};

#[path = "../../../tests/support/cluster.rs"]
mod cluster;

const KINDS: [&str; 4] =
    ["IDP_SUBMITTED", "ACTION_RESULT_RECORDED", "DRR_RECORDED", "REQUEST_PROCESSED"];

fn canonical(value: &Value) -> Vec<u8> {
    let mut text = Vec::new();
    Json::parse(value.to_string().as_bytes(), &mut text).unwrap();
    text
}

fn session_id(number: u64) -> String {
    Uuid(u128::from(number).to_be_bytes()).to_string()
}

fn agent_of(number: u64) -> String {
    format!("agent-{}", number % 2)
}

struct Log {
    _directory: tempfile::TempDir,
    files: Files,
    journal: Journal,
    store: Store,
    chain: Chain,
    unwritten: Vec<u8>,
    lines: Vec<Vec<u8>>,
}

impl Log {
    /// With the open sessions 1 to 3.
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let files = Files::in_directory(directory.path());
        let store = Store::in_directory(&files).unwrap();
        let journal = Journal::open(&files.journal(), None, Arc::new(SystemDisk)).unwrap();
        let (chain, unwritten, lines) = (Chain::EMPTY, Vec::new(), Vec::new());
        let mut log =
            Self { _directory: directory, files, journal, store, chain, unwritten, lines };
        for number in 1..=3 {
            let id = session_id(number);
            let opened = json!({
                "session_id": id, "session_sequence_number": number, "agent_id": agent_of(number),
                "so_id": id, "so_type_id": "task", "mandate_id": id, "mission_ref": null,
                "causal_parent_id": null, "cedar_policy_hash": Digest::ZERO.to_string(),
                "timeout_seconds": 1,
            });
            log.push("SESSION_OPENED", Some(number), opened);
        }
        log
    }

    fn push(&mut self, kind: &str, session: Option<u64>, record: Value) {
        let at = Time::from_seconds(1_800_000_000);
        let mut payload = json!({
            "event_type": kind, "recorded_at": at.to_string(), "classification": "internal",
            "record": record,
        });
        session.into_iter().for_each(|session| payload["session"] = session.into());
        let payload = canonical(&payload);
        let payload = Json::assume_canonical(&payload).unwrap();
        let line = self.chain.append(Uuid([1; 16]), at, payload).unwrap().to_json();
        self.unwritten.extend([&line[..], b"\n"].concat());
        self.lines.push(line);
    }

    /// Its record imitates the members that the index looks for.
    fn push_decoy(&mut self, kind: &str, session: Option<u64>, tag: u8, padding: usize) {
        let hash = Digest::of(&self.chain.size().to_be_bytes()).to_string();
        let record = json!({
            "a": format!("tag-{tag} {}}}", "x".repeat(padding)), "event_type": "SESSION_CLOSING",
            "request_hash": hash, "session": 2,
        });
        self.push(kind, session, record);
    }

    fn expire_last(&mut self) {
        let line = self.lines.pop().unwrap();
        let entry = Entry::from_line(&line).unwrap();
        let stub = Stub::of(&entry, &entry.payload.decode().unwrap(), 9999).to_json();
        let at = self.unwritten.len() - line.len() - 1;
        self.unwritten[at..].fill(b'\n');
        self.unwritten[at..][..stub.len()].copy_from_slice(&stub);
        self.lines.push(stub);
    }

    fn write(&mut self) {
        if !self.unwritten.is_empty() {
            let (size, entries) = (self.chain.size(), std::mem::take(&mut self.unwritten));
            let (key, head) = (Signer::from_seed(&[1; 32]), self.chain.head());
            let checkpoint = collect(|out| checkpoint::sign(key.id(), head, &key, out));
            self.journal.append(&Batch { size, entries, checkpoint, ..Batch::default() }).unwrap();
        }
    }

    fn index(&mut self) {
        self.write();
        self.store.catch_up(&self.files.journal(), self.journal.end()).unwrap();
    }

    /// The sequences of all pages.
    fn read(&self, mut query: Value, budget: u64) -> Vec<u64> {
        let mut found = Vec::new();
        loop {
            let text = canonical(&query);
            let decoded: Query = Json::assume_canonical(&text).unwrap().decode().unwrap();
            let rows = self.store.page_within(&decoded, budget).unwrap();
            let mut next = None;
            for row in rows {
                let value: Value = serde_json::from_slice(&row).unwrap();
                next = value["continue_from"].as_u64().or_else(|| {
                    let sequence = value["sequence"].as_u64().unwrap();
                    assert_eq!(row, self.lines[sequence as usize]);
                    found.push(sequence);
                    sequence.checked_add_signed(if query["newest_first"] == true { -1 } else { 1 })
                });
            }
            let Some(next) = next else { return found };
            query["from_sequence"] = next.into();
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 12,
        rng_seed: proptest::test_runner::RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn pages_hold_what_a_plain_reading_finds(
        steps in prop::collection::vec((0..4usize, 0..4u64, 0..3u8, 0..24u8), 1..60),
        queries in prop::collection::vec(
            (0..6usize, 0..6u64, 0..6u8, any::<bool>(), prop::option::of(0..70u64), 1..9u64),
            30,
        ),
    ) {
        let mut log = Log::new();
        let mut facts: Vec<_> = (1..=3).map(|number| ("SESSION_OPENED", number, None)).collect();
        for (kind, session, tag, then) in steps {
            // The core gives a request's entry no session.
            let session = if KINDS[kind] == "REQUEST_PROCESSED" { 0 } else { session };
            let padding = if then == 0 { 70_000 } else { 100 };
            log.push_decoy(KINDS[kind], (session > 0).then_some(session), tag, padding);
            let expires = then % 5 == 1 && kind < 3;
            facts.push((KINDS[kind], session, (!expires).then_some(tag)));
            if expires {
                log.expire_last();
            }
            match then {
                20 | 21 => log.write(),
                22 | 23 => log.index(),
                _ => {}
            }
        }
        log.index();
        for (sequence, (kind, ..)) in (0u64..).zip(&facts) {
            let line = Some(&log.lines[sequence as usize]);
            assert_eq!(log.store.entry(sequence).unwrap().as_ref(), line);
            let request = log.store.request_entry(Digest::of(&sequence.to_be_bytes())).unwrap();
            assert_eq!(request.as_ref(), line.filter(|_| *kind == "REQUEST_PROCESSED"));
        }
        assert_eq!(log.store.entry(facts.len() as u64).unwrap(), None);

        for (kind, who, tag, backwards, from, limit) in queries {
            let mut query = json!({"collection": "entries", "limit": limit, "newest_first": backwards});
            let (kind, tag) = (KINDS.get(kind), (tag < 3).then_some(tag));
            kind.into_iter().for_each(|kind| query["event_type"] = (*kind).into());
            tag.into_iter().for_each(|tag| query["contains"] = format!("tag-{tag}").into());
            from.into_iter().for_each(|from| query["from_sequence"] = from.into());
            let sessions = match who {
                1..=3 => {
                    query["session_id"] = session_id(who).into();
                    vec![who]
                }
                4 => {
                    query["agent_id"] = agent_of(1).into();
                    vec![1, 3]
                }
                _ => vec![0, 1, 2, 3],
            };
            let mut expected: Vec<u64> = (0..).zip(&facts).filter(|(sequence, fact)| {
                kind.is_none_or(|kind| *kind == fact.0)
                    && sessions.contains(&fact.1)
                    && (tag.is_none() || tag == fact.2)
                    && from.is_none_or(|from| if backwards { *sequence <= from } else { *sequence >= from })
            }).map(|(sequence, _)| sequence).collect();
            if backwards {
                expected.reverse();
            }
            assert_eq!(log.read(query.clone(), 5000), expected, "{query}");
        }
    }
}

#[test]
fn a_damaged_line_is_not_served() {
    let mut log = Log::new();
    log.push_decoy(EventType::IdpSubmitted.as_str(), Some(1), 0, 10);
    log.index();
    assert_eq!(log.store.entry(3).unwrap().as_ref(), log.lines.last());
    let bytes = std::fs::read(log.files.journal()).unwrap();
    let at = memchr::memmem::find(&bytes, b"tag-0").unwrap();
    let file = std::fs::File::options().write(true).open(log.files.journal()).unwrap();
    file.write_all_at(b"g", at as u64).unwrap();
    assert!(log.store.entry(3).unwrap_err().to_string().contains("damaged at entry 3"));
}

#[test]
fn an_index_of_version_1_is_made_again() {
    let mut log = Log::new();
    log.write();
    drop(log.store);
    std::fs::remove_file(log.files.database()).unwrap();
    let old = "CREATE TABLE batches (size); CREATE TABLE entries (line);
        INSERT INTO entries VALUES ('a payload')";
    gec_database::open(log.files.database(), &[old]).unwrap();
    let (mut store, known) = Store::matching(&log.files).unwrap();
    assert_eq!(
        (known, store.catch_up(&log.files.journal(), log.journal.end()).unwrap()),
        (None, 3)
    );
    assert_eq!(
        memchr::memmem::find(&std::fs::read(log.files.database()).unwrap(), b"a payload"),
        None
    );
}

#[test]
fn an_expired_payload_is_deleted_on_postgres_too() {
    let mut log = Log::new();
    let database = cluster::Cluster::shared().database(log.files.directory());
    log.push_decoy(KINDS[0], Some(1), 0, 10);
    log.push_decoy(KINDS[0], Some(1), 1, 10);
    log.index();
    assert_eq!(log.files.copy_to_database(&database.server()).unwrap(), 5);
    let archive = Archive::new(database.server(), holder(log.files.directory()), true);
    log.store.archive = Some(archive.into());
    let entry = Entry::from_line(&log.lines[3]).unwrap();
    let stub = Stub::of(&entry, &entry.payload.decode().unwrap(), 9999).to_json();
    let count = |condition: &str| {
        database.number(&format!("SELECT count(*) FROM gec_host.audit_entries WHERE {condition}"))
    };

    let early = log.store.replace_with_stubs(&[(3, stub.clone()), (5, stub.clone())]);
    assert!(early.unwrap_err().to_string().contains("has yet to catch up"));
    assert_eq!(count("entry LIKE '%tag-0%'"), 1);
    log.store.replace_with_stubs(&[(3, stub)]).unwrap();
    let conditions = ["entry LIKE '%tag-0%'", "entry LIKE '%tag-1%'", "expired AND sequence = 3"];
    assert_eq!(conditions.map(count), [0, 1, 1]);
}

#[test]
fn a_second_copy_to_postgres_deletes_what_has_expired_since_the_first() {
    let logs = [false, true].map(|has_expired| {
        let mut log = Log::new();
        log.push_decoy(KINDS[0], Some(1), 0, 10);
        if has_expired {
            log.expire_last();
        }
        log.index();
        log
    });
    let database = cluster::Cluster::shared().database(logs[0].files.directory());
    let whole = logs.each_ref().map(|log| {
        log.files.copy_to_database(&database.server()).unwrap();
        database.number("SELECT count(*) FROM gec_host.audit_entries WHERE entry LIKE '%tag-0%'")
    });
    assert_eq!(whole, [1, 0]);
}

#[test]
fn an_outline_that_is_cut_from_a_line_is_the_one_that_parsing_gives() {
    let (mut chain, at) = (Chain::EMPTY, Time::from_seconds(1_800_000_000));
    for kind in EventType::ALL {
        let decoy =
            json!({"a": {"payload_hash": Digest::ZERO.to_string()}, "z": "},\"sequence\":1}"});
        let payload = canonical(&json!({
            "event_type": kind.as_str(), "recorded_at": at.to_string(), "classification": "internal",
            "record": decoy,
        }));
        let id = gec_records::entry::entry_id(Uuid([7; 16]), chain.size(), *kind);
        let entry = chain.append(id, at, Json::assume_canonical(&payload).unwrap()).unwrap();
        let cut = |line: &[u8]| super::outline_of(line).map(|parts| parts.concat());
        let (line, parsed) = (entry.to_json(), gec_records::outline::Outline::of(&entry));
        assert_eq!(cut(&line), parsed.map(|outline| outline.to_json()), "{kind}");
        assert_eq!(cut(&Stub::of(&entry, &entry.payload.decode().unwrap(), 9999).to_json()), None);
        assert_eq!(cut(&line[..line.len() - 1]), None);
    }
}
