//! Personal data in a running deployment: where it is, who reads it, and how it is erased.

mod erasure;
mod expiry;
mod keys;
pub mod search;
mod secrets;

use serde_json::{Value, json};

use crate::site::*;
use crate::work::*;

const CASEY: &str = "casey@example.org";
const CARD: &str = "4111 1111 1111 1111";
const ROBIN: &str = "robin@example.org";

/// The next intent of a session, with `note` in its metadata, and the report that it was done.
fn noted(session: &mut Session, note: &str) -> [Value; 2] {
    let mut action = session.action("work");
    action[0]["submit_intent"]["metadata"] = json!({"note": note});
    action
}

/// A whole session with one action for each note. Returns its id.
fn session_with(work: &Work, notes: &[&str]) -> String {
    let mut session = work.open();
    for notes in notes.chunks(100) {
        let actions: Vec<_> = notes.iter().flat_map(|note| noted(&mut session, note)).collect();
        let answer = work.client.batch(&work.agent, &actions).unwrap();
        (0..actions.len()).for_each(|index| _ = answer.result(index).unwrap());
    }
    work.close(&session);
    session.id().as_str().unwrap().into()
}

fn reading(session: &str) -> [&str; 6] {
    ["personal-data", "read", "--purpose", "A test", "--session", session]
}

/// For each envelope that was read: its values joined by commas, or why it has none.
fn envelopes(read: &Value) -> Vec<String> {
    let items = |list: &Value| list.as_array().unwrap().clone();
    let describe = |envelope: Value| match envelope["status"].as_str().unwrap() {
        "readable" => {
            let originals = items(&envelope["originals"]);
            originals.iter().map(|o| o["value"].as_str().unwrap()).collect::<Vec<_>>().join(",")
        }
        status => status.into(),
    };
    let entries = items(&read["entries"]);
    entries.iter().flat_map(|entry| items(&entry["envelopes"])).map(describe).collect()
}

#[track_caller]
fn read(site: &Site, session: &str) -> Vec<String> {
    envelopes(&site.run(&reading(session)))
}

/// How many keys an erasure destroyed and withheld.
#[track_caller]
fn erase(site: &Site, subject: &str, status: i32) -> [u64; 2] {
    let erased = json_of(&site.attempt(&["erase", subject, "--reason", "Request 1"]), status);
    ["keys_destroyed", "keys_withheld"].map(|count| erased[count].as_u64().unwrap())
}

#[track_caller]
fn keys_for(site: &Site, purpose: &str) -> u64 {
    let status: Value = serde_json::from_slice(&site.attempt(&["vault", "status"]).stdout).unwrap();
    status["keys"][purpose].as_u64().unwrap()
}

/// A running deployment whose operator may read personal data.
fn start() -> (Site, Process, Work) {
    let site = Site::new("process");
    let up = site.up();
    let work = Work::begin(&site);
    site.run(&["personal-data", "grant", "operator"]);
    (site, up, work)
}

fn remove(site: &Site, directories: &[&str]) {
    directories.iter().for_each(|name| std::fs::remove_dir_all(site.path(name)).unwrap());
}

#[test]
fn no_file_holds_personal_data_at_any_stage_and_everything_still_verifies() {
    let (site, up, work) = start();
    site.add("regulator", "verified-external-auditor");
    site.run(&["audit", "grant", "regulator"]);
    let trust = site.path("trust.json");
    let stage = |name: &str| {
        let (package, export) = (site.scratch(&format!("{name}.json")), site.scratch(name));
        site.run(&["audit", "package", "--as", "regulator", "--submit", "--out", text(&package)]);
        site.run(&["export", "--out", text(&export)]);
        site.run(&["verify", text(&export), "--trust", text(&trust)]);
        assert_eq!(search::files_with_personal_data(&site.scratch("")), [""; 0], "{name}");
    };

    let session = session_with(&work, &[&format!("Refund {CASEY} to {CARD}"), ROBIN]);
    // A refusal may repeat what it was sent.
    code(work.client.call(&work.agent, json!({"close_session": {CASEY: CARD}})));
    stage("submitted");
    assert_eq!(read(&site, &session), [&format!("{CASEY},{CARD}"), ROBIN]);
    stage("read");
    assert_eq!(erase(&site, "Casey@Example.org", 0), [1, 0]);
    assert_eq!(read(&site, &session), ["key_destroyed", ROBIN]);
    stage("erased");
    site.run(&["backup", text(&site.scratch("backup"))]);
    up.stop();
    assert_eq!(search::files_with_personal_data(&site.scratch("")), [""; 0]);
    for package in ["submitted.json", "erased.json"] {
        site.run(&["verify", text(&site.scratch(package)), "--trust", text(&trust)]);
    }

    let mut searched = search::files_below(&site.scratch(""));
    let mut store = "verifier.db";
    if let Some(url) = site.database_url() {
        cluster::connect(&url).unwrap().script("CHECKPOINT").unwrap();
        let directory = cluster::Cluster::shared().directory();
        assert_eq!(search::files_with_personal_data(directory), [""; 0]);
        searched.extend(search::files_below(directory));
        store = "pg_control";
    }
    for name in ["stderr", "host/journal", "index.db", store, "keys.db", "log.jsonl"] {
        let is_it = |path: &&std::path::PathBuf| path.ends_with(name);
        assert!(
            searched.iter().filter(is_it).any(|path| path.metadata().unwrap().len() > 0),
            "{name}"
        );
    }
    let verified = site.verified();
    let [redaction] = verified.records("redaction_event")[..] else { panic!("not one redaction") };
    let entry = &verified.log[redaction["entry_sequence"].as_u64().unwrap() as usize];
    assert_eq!(entry["payload"]["envelopes"][0]["key_id"], redaction["key_id"]);
}

#[test]
fn reading_needs_a_right_and_gives_just_what_was_asked_for() {
    let (site, _up, work) = start();
    let mut session = work.open();
    let (name, mark) = (
        "Sam \u{1b}[2JLee",
        json!({"operation": 0, "subject": "customer-7", "fields": ["/metadata/note"]}),
    );
    work.client.batch_marked(&work.agent, &noted(&mut session, name), &[mark]).unwrap();
    let id = session.id().as_str().unwrap();
    let as_reviewer = [&reading(id)[..], &["--as", "reviewer"]].concat();
    assert_eq!(site.refused(&as_reviewer), "FORBIDDEN");
    site.run(&["personal-data", "grant", "reviewer", "--hours", "2160"]);
    let found = site.run(&as_reviewer);
    assert_eq!(envelopes(&found), [name]);
    let printed = gec(&[&as_reviewer[..], &["--dir", text(&site.path(""))]].concat()).stdout;
    assert!(String::from_utf8(printed).unwrap().contains(r"Sam \u{1b}[2JLee"));
    site.run(&["personal-data", "revoke", "reviewer"]);
    assert_eq!(site.refused(&as_reviewer), "FORBIDDEN");

    let sequence = found["entries"][0]["sequence"].as_u64().unwrap();
    for (asked, count) in [(sequence - 1, 0), (sequence, 1), (1 << 50, 0)] {
        let asked =
            ["personal-data", "read", "--purpose", "A test", "--sequence", &asked.to_string()];
        assert_eq!(envelopes(&site.run(&asked)).len(), count);
    }
    assert_eq!(erase(&site, "customer-7", 0), [1, 0]);
}

#[test]
fn settings_change_one_at_a_time_and_patterns_take_effect() {
    let (site, _up, work) = start();
    site.run(&["privacy", "set", "--pattern", "BADGE=B=[0-9]{6}", "--transfer", "EU=UK"]);
    site.run(&["privacy", "set", "--days", "30", "--jurisdiction", "EU"]);
    site.run(&["privacy", "profile", "safety-critical"]);
    let shown = site.run(&["privacy", "show"]);
    let expected = json!({
        "personal_data_days": 30,
        "patterns": [{"name": "BADGE", "regex": "B=[0-9]{6}"}],
        "jurisdiction": "EU",
        "transfers": [{"from": "EU", "to": "UK"}],
    });
    assert_eq!((&shown["privacy"], &shown["profile"]), (&expected, &json!("SAFETY_CRITICAL")));
    assert_eq!(read(&site, &session_with(&work, &["Badge B=123456"])), ["B=123456"]);

    assert_eq!(site.refused(&["privacy", "set", "--pattern", "BAD=("]), "OPERATION_INVALID");
    assert_eq!(site.attempt(&["privacy", "set"]).status.code(), Some(2));
    let cleared = &site.run(&["privacy", "set", "--no-patterns", "--no-transfers"])["privacy"];
    assert_eq!((&cleared["patterns"], &cleared["transfers"]), (&json!([]), &json!([])));
}
