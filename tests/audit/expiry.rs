//! Missing payloads: expiry verifies, and suppression that is dressed up as expiry does not.

use gec_audit::export::{ExportError, Writer};
use gec_audit::{Code, Verdict};
use gec_records::Digest;
use gec_records::entry::Entry;
use gec_records::json::Encode;
use gec_records::retention::Stub;
use gec_records::signature::{Field, Label};
use gec_tests::{Bench, DAY, canonical, run};
use serde_json::{Value, json};

use crate::case::*;
use crate::package::{sign_package, verdict_on};

/// The usual history and a revocation, which expire, and then a session that is too young to.
pub fn aged(bench: &mut Bench) -> usize {
    history(bench);
    let revoked = bench.open("peer");
    bench.ok("operator", json!({"revoke_mandate": {"session_id": revoked.id, "reason": "test"}}));
    let record = json!({"data_type": "TRACE", "body": {"step": 1}});
    bench.ok("source", json!({"report_record": record}));
    bench.wait(400 * DAY);
    young_session(bench);
    bench.expire()
}

fn young_session(bench: &mut Bench) {
    let session = bench.open("agent");
    bench.act(&session, "look");
    bench.close(&session);
}

fn stub_of(line: &[u8], expired_by: u64) -> Stub<'_> {
    let entry = Entry::from_line(line.trim_ascii_end()).unwrap();
    Stub::of(&entry, &entry.check().unwrap(), expired_by)
}

fn expire(line: &mut String, expired_by: u64) {
    *line = String::from_utf8(stub_of(line.as_bytes(), expired_by).to_json()).unwrap() + "\n";
}

fn places(bench: &Bench, event_type: &str) -> Vec<usize> {
    let is_it = |at: &usize| bench.entries[*at].kind.as_str() == event_type;
    (0..bench.entries.len()).filter(is_it).collect()
}

/// The verdict on the log as a host has edited it. The log is then put back.
fn edited(case: &Case, edit: impl FnOnce(&mut Vec<String>)) -> Verdict {
    let honest = case.read("log.jsonl");
    case.edit_lines("log.jsonl", edit);
    let verdict = case.verdict();
    case.write("log.jsonl", honest);
    verdict
}

fn change(line: &mut String, field: &str, value: Value) {
    let mut stub: Value = serde_json::from_str(line).unwrap();
    assert_ne!(stub[field], value);
    stub[field] = value;
    *line = String::from_utf8(canonical(&stub)).unwrap() + "\n";
}

#[test]
fn expired_payloads_verify_and_what_was_skipped_is_said() {
    run(|bench| {
        let expired = aged(bench) as u64;
        let case = Case::of(bench);
        let verdict = case.verdict();
        assert_valid(&verdict);
        let counts = verdict.counts;
        assert!(expired > 10);
        assert_eq!((counts.payloads_expired, counts.unexpired_evidence), (expired, 0));
        assert_eq!((counts.expired_sessions, counts.sessions, counts.sars), (4, 6, 6));
        assert!(verdict.not_checked.iter().any(|limit| limit.contains("have expired (4 of 6)")));

        let id = bench.records("SAR_GENERATED")[0]["sar_id"].as_str().unwrap().to_owned();
        let sar = format!("sars/{id}.json");
        case.write(&sar, case.read(&sar).replace("delete", "remove"));
        assert_fails_only(&case.verdict(), Code::SarEdited);
    });
}

#[test]
fn a_host_cannot_pass_off_suppression_as_expiry() {
    run(|bench| {
        aged(bench);
        let young = *places(bench, "IDP_SUBMITTED").last().unwrap();
        let whole = String::from_utf8(bench.entries[young].line.clone()).unwrap() + "\n";
        bench.wait(400 * DAY);
        young_session(bench);
        bench.expire();
        let case = Case::of(bench);
        assert_valid(&edited(&case, |_| {}));
        let [earlier, later] = places(bench, "RECORDS_EXPIRED")[..] else { panic!("two runs") };
        let (earlier, later) = (earlier as u64, later as u64);
        let intents = places(bench, "IDP_SUBMITTED");
        let (old, youngest) = (intents[0], *intents.last().unwrap());

        for no_evidence in [0, youngest as u64, later - 1, 1 << 40] {
            let verdict = edited(&case, |lines| expire(&mut lines[youngest], no_evidence));
            assert_fails(&verdict, Code::ExpiryUnproven);
        }
        let one_more = edited(&case, |lines| expire(&mut lines[youngest], later));
        assert_fails(&one_more, Code::ExpiryMismatch);
        assert_fails(&one_more, Code::ExpiryEarly);
        assert_fails_only(&edited(&case, |lines| lines[young] = whole), Code::ExpiryMismatch);

        let before = bench.entries[old - 1].entry["timestamp"].clone();
        assert_eq!(bench.entries[old].entry["expired_by"], earlier);
        for (field, value) in [
            ("expired_by", json!(later)),
            ("event_type", json!("CEDAR_PERMIT_RECORDED")),
            ("session", json!(2)),
            ("timestamp", json!(before.as_str().unwrap().replace("2026", "2020"))),
        ] {
            let verdict = edited(&case, |lines| change(&mut lines[old], field, value));
            assert_fails(&verdict, Code::ExpiryMismatch);
        }
        let noted =
            edited(&case, |lines| change(&mut lines[old], "gec_signature", json!("a note")));
        assert_fails_only(&noted, Code::EntryEdited);

        let revocation = places(bench, "MANDATE_REVOKED")[0];
        let hidden = edited(&case, |lines| expire(&mut lines[revocation], earlier));
        assert_fails(&hidden, Code::ExpiryForbidden);
        let disguised = edited(&case, |lines| {
            expire(&mut lines[revocation], earlier);
            change(&mut lines[revocation], "event_type", json!("REQUESTS_REFUSED"));
        });
        assert_fails(&disguised, Code::ExpiryMismatch);
    });
}

/// Deletes one payload, with evidence that `signer` signs `days` later.
fn vouched(bench: &Bench, case: &Case, signer: &str, place: usize, days: u64) -> Verdict {
    let gec = bench.image.signer();
    case.forge(bench, &gec, |_| {});
    let log = case.read("log.jsonl");
    let digest = stub_of(log.lines().nth(place).unwrap().as_bytes(), 0).fold(Digest::ZERO);
    let at = bench.after(days * DAY);
    let mut record = json!({
        "count": 1, "first_sequence": place, "last_sequence": place,
        "digest": digest.to_string(), "expired_at": at,
    });
    let other = gec_tests::key(signer);
    sign(&mut record, Field::Kernel, if signer == "gec" { &gec } else { &other }, Label::L2);
    case.forge(bench, &gec, |payloads| {
        payloads.push(json!({
            "event_type": "RECORDS_EXPIRED", "recorded_at": at, "classification": "internal",
            "record": record,
        }));
    });
    assert_eq!(case.verdict().counts.unexpired_evidence, 1);
    edited(case, |lines| expire(&mut lines[place], bench.entries.len() as u64))
}

#[test]
fn even_the_enclaves_key_cannot_expire_what_is_not_due() {
    run(|bench| {
        history(bench);
        let open = bench.open("agent");
        bench.act(&open, "look");
        let case = Case::of(bench);
        let (intents, referral) =
            (places(bench, "IDP_SUBMITTED"), places(bench, "HEM_TRIGGERED")[0]);
        for (place, window) in [(intents[0], 90), (referral, 366)] {
            assert_valid(&vouched(bench, &case, "gec", place, window));
            assert_fails_only(&vouched(bench, &case, "gec", place, window - 1), Code::ExpiryEarly);
        }
        let of_open_session = vouched(bench, &case, "gec", *intents.last().unwrap(), 9000);
        assert_fails_only(&of_open_session, Code::ExpiryEarly);
        let principal = places(bench, "PRINCIPAL_REGISTERED")[1];
        assert_fails_only(&vouched(bench, &case, "gec", principal, 9000), Code::ExpiryForbidden);
        assert_fails_only(&vouched(bench, &case, "host", intents[0], 90), Code::SignatureInvalid);
    });
}

#[test]
fn a_package_holds_its_stubs_with_their_evidence() {
    run(|bench| {
        let expired = aged(bench) as u64;
        let part = bench.package(json!({"session_range": {"first": 2, "last": 2}}));
        let verdict = verdict_on(bench, &part.text);
        assert_valid(&verdict);
        assert!((1..expired).contains(&verdict.counts.payloads_expired));

        let whole: Value = serde_json::from_slice(&bench.package(json!({})).text).unwrap();
        let signed_again = |edit: &dyn Fn(&mut Vec<Value>)| {
            let mut package = whole.clone();
            edit(package["event_log_records"].as_array_mut().unwrap());
            sign_package(&mut package, &bench.image.signer());
            verdict_on(bench, &canonical(&package))
        };
        assert_valid(&signed_again(&|_| {}));
        let evidence = places(bench, "RECORDS_EXPIRED")[0] as u64;
        let young = *places(bench, "IDP_SUBMITTED").last().unwrap();
        for (cited, code) in
            [(evidence, Code::ExpiryMismatch), (evidence + 1, Code::ExpiryUnproven)]
        {
            let stub = stub_of(&bench.entries[young].line, cited).to_json();
            let verdict = signed_again(&|entries| {
                let entry = entries.iter_mut().find(|entry| entry["sequence"] == young).unwrap();
                let skipped = json!({"skipped": entry["skipped"]});
                *entry = gec_tests::merged(serde_json::from_slice(&stub).unwrap(), skipped);
            });
            assert_fails(&verdict, code);
        }
    });
}

#[test]
fn no_export_is_finished_with_a_payload_missing_and_no_evidence() {
    run(|bench| {
        history(bench);
        let place = places(bench, "IDP_SUBMITTED")[0];
        bench.entries[place].expire(1 << 40);
        let directory = tempfile::tempdir().unwrap();
        let mut writer = Writer::create(&directory).unwrap();
        bench.log().for_each(|(line, attachment)| writer.push(line, attachment).unwrap());
        let finished = writer.finish(bench.cosigned.as_bytes(), &bench.trust());
        assert!(matches!(finished, Err(ExportError::Expiry(_))), "{finished:?}");
    });
}
