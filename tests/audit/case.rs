//! An export on disk, and the means to tamper with it.

use std::fs;
use std::path::PathBuf;

use gec_audit::export::Writer;
use gec_audit::{Code, Disclosure, Options, Verdict, verify};
use gec_records::buffer::collect;
use gec_records::checkpoint::{self, Checkpoint};
use gec_records::entry::Chain;
use gec_records::json::{Encode, Json};
use gec_records::key::Signer;
use gec_records::signature::{self, Field, Label};
use gec_tests::{Bench, canonical, key};
use serde_json::{Value, json};
use tempfile::TempDir;

/// Four sessions: one with a denial and an escalation, one that it caused, one with a commitment
/// gap, and one that a source reported with an anomaly.
pub fn history(bench: &mut Bench) {
    let first = bench.open("agent");
    bench.intend(&first, "delete");
    let referred = bench.intend(&first, "refund");
    let approval = json!({"hem_id": referred["hem_id"], "decision_type": "APPROVE"});
    bench.ok("alice", json!({"decide_escalation": approval}));
    bench.report(&first, &referred, "refund");
    bench.act(&first, "reserve");
    bench.close(&first);

    let so_id = bench.create(gec_tests::ORDER);
    let (mandate, parent) = (bench.mandate("peer", &so_id, json!({})), bench.last("SAR_GENERATED"));
    let opened =
        bench.ok("peer", json!({"open_session": {"mandate": mandate, "causal_parent": parent}}));
    let caused = gec_tests::Session::new("peer", &mandate, &opened);
    bench.act(&caused, "look");
    bench.close(&caused);

    let stray = bench.open("child");
    let permit = bench.intend(&stray, "look");
    bench.report(&stray, &permit, "reserve");
    let decision =
        json!({"hem_id": bench.last("HEM_TRIGGERED")["hem_id"], "decision_type": "APPROVE"});
    bench.ok("alice", json!({"decide_escalation": decision}));
    bench.close(&stray);

    let (so_id, mandate_id) = (bench.new_id(), bench.new_id());
    let elsewhere = json!({
        "agent_id": "remote",
        "so_id": so_id,
        "so_type_id": "other",
        "mandate_id": mandate_id,
    });
    let id = bench.ok("source", json!({"open_reported_session": elsewhere}))["session_id"].clone();
    let transition = json!({
        "state_transition_id": bench.new_id(), "idp_id": bench.new_id(), "so_id": so_id,
        "from_state": "A", "to_state": "B", "action": "move", "timestamp": bench.after(0),
    });
    let event = json!({"session_id": id, "event_type": "STATE_TRANSITIONED", "record": transition});
    bench.ok("source", json!({"report_event": event}));
    bench.ok("source", json!({"close_session": {"session_id": id}}));
}

pub struct Case {
    directory: TempDir,
    pub trust: Vec<u8>,
}

impl Case {
    pub fn of(bench: &mut Bench) -> Self {
        bench.settle();
        let case = Self { directory: tempfile::tempdir().unwrap(), trust: bench.trust() };
        let mut writer = Writer::create(case.path("")).unwrap();
        bench.log().for_each(|(line, attachment)| writer.push(line, attachment).unwrap());
        writer.finish(bench.cosigned.as_bytes(), &case.trust).unwrap();
        case
    }

    pub fn honest() -> (Self, Bench) {
        let mut bench = Bench::new(gec_tests::POLICIES);
        bench.populate();
        history(&mut bench);
        (Self::of(&mut bench), bench)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn edit_lines(&self, name: &str, edit: impl FnOnce(&mut Vec<String>)) {
        let mut lines: Vec<_> = self.read(name).lines().map(|line| format!("{line}\n")).collect();
        edit(&mut lines);
        self.write(name, lines.concat());
    }

    pub fn trusting(&mut self, changes: Value) {
        self.trust =
            canonical(&gec_tests::merged(serde_json::from_slice(&self.trust).unwrap(), changes));
    }

    pub fn verdict(&self) -> Verdict {
        verify(self.path(""), &self.trust, Options::default()).unwrap()
    }

    /// Rewrites the payloads as one who holds `gec` and has the verifier cosign anything, so that
    /// the chain and the checkpoint hold and only the content can give the forgery away.
    pub fn forge(&self, bench: &Bench, gec: &Signer, edit: impl FnOnce(&mut Vec<Value>)) {
        let mut payloads =
            bench.entries.iter().map(|logged| logged.entry["payload"].clone()).collect();
        edit(&mut payloads);
        let (mut chain, mut log, mut ales) = (Chain::EMPTY, Vec::new(), Vec::new());
        for (index, payload) in (0u128..).zip(&payloads) {
            let (text, time) = (canonical(payload), payload["recorded_at"].as_str().unwrap());
            let (id, json) =
                (gec_records::Uuid(index.to_be_bytes()), Json::assume_canonical(&text).unwrap());
            log.extend(chain.append(id, time.parse().unwrap(), json).unwrap().to_json());
            log.push(b'\n');
            let kind = payload["event_type"].as_str().unwrap();
            if kind.starts_with("ALE_") && kind != "ALE_PROPOSED" {
                ales.extend([canonical(&payload["record"]), vec![b'\n']].concat());
            }
        }
        let note = collect(|out| checkpoint::sign(bench.instance, chain.head(), gec, out));
        let note = Checkpoint::parse(&note).unwrap();
        self.write(
            "checkpoint",
            collect(|out| note.cosign(&key("verifier"), bench.now.max(chain.last_time()), out)),
        );
        self.write("log.jsonl", log);
        self.write("ales.jsonl", ales);
    }
}

/// The places of the payloads of one type.
pub fn all(payloads: &[Value], event_type: &str) -> Vec<usize> {
    (0..payloads.len()).filter(|at| payloads[*at]["event_type"] == event_type).collect()
}

pub fn first(payloads: &[Value], event_type: &str) -> usize {
    all(payloads, event_type)[0]
}

/// Replaces the signature in `field`, or adds it.
pub fn sign(record: &mut Value, field: Field, signer: &Signer, label: Label) {
    record.as_object_mut().unwrap().remove(field.as_str());
    let mut text = canonical(record);
    signature::sign(&mut text, field, signer, label).unwrap();
    *record = serde_json::from_slice(&text).unwrap();
}

#[track_caller]
pub fn assert_valid(verdict: &Verdict) {
    assert!(verdict.valid && verdict.findings.is_empty(), "{verdict}");
}

#[track_caller]
pub fn assert_fails(verdict: &Verdict, code: Code) {
    assert!(!verdict.valid && verdict.has(code), "no {code} in:\n{verdict}");
}

#[track_caller]
pub fn assert_fails_only(verdict: &Verdict, code: Code) {
    assert_fails(verdict, code);
    assert!(verdict.findings.iter().all(|finding| finding.code == code), "{verdict}");
}

#[track_caller]
pub fn assert_discloses(verdict: &Verdict, disclosure: Disclosure) {
    assert_valid(verdict);
    assert!(
        verdict.warnings.iter().any(|warning| warning.code == disclosure),
        "no {disclosure} in:\n{verdict}"
    );
}
