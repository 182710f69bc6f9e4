//! What someone without any key can do to an export.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};

use gec_audit::export::{ExportError, Writer};
use gec_audit::{Code, Disclosure, Options, Unreadable, verify};
use gec_tests::{Bench, key};
use serde_json::{Value, json};

use crate::case::*;

fn sar_id(bench: &Bench, index: usize) -> String {
    bench.records("SAR_GENERATED")[index]["sar_id"].as_str().unwrap().into()
}

fn files(directory: &Path) -> Vec<PathBuf> {
    let paths = directory.read_dir().unwrap().map(|item| item.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn an_honest_export_verifies() {
    let (case, bench) = Case::honest();
    let last = Cell::new(None);
    let options = Options { progress: Some(&|now| last.set(Some(now))), ..Options::default() };
    let verdict = verify(case.path(""), &case.trust, options).unwrap();
    assert_discloses(&verdict, Disclosure::CriticalAlert);
    let counts = verdict.counts;
    assert_eq!((counts.entries, counts.sessions, counts.sars), (bench.entries.len() as u64, 4, 4));
    assert_eq!(last.get().unwrap().done, case.read("log.jsonl").len() as u64);

    let json = serde_json::to_value(&verdict).unwrap();
    assert_eq!(
        (&json["valid"], &json["root_of_trust"], &json["findings"]),
        (&json!(true), &json!("none"), &json!([]))
    );
    assert!(json["not_checked"][0].as_str().unwrap().contains(&bench.now.to_string()));
}

#[test]
fn an_edited_entry_is_named() {
    let (case, bench) = Case::honest();
    let at =
        bench.entries.iter().position(|logged| logged.record()["deny_code"].is_string()).unwrap();
    case.edit_lines("log.jsonl", |lines| {
        lines[at] = lines[at].replace("POLICY_DENY", "MANDATE_SCOPE")
    });
    let verdict = case.verdict();
    let found: Vec<_> = verdict.findings.iter().map(|it| (it.code, it.place.entry)).collect();
    assert_eq!(found, [Code::EntryEdited, Code::DecisionWrong].map(|code| (code, Some(at as u64))));
}

#[test]
fn text_that_no_hash_covers_is_refused() {
    let (case, _) = Case::honest();
    case.edit_lines("log.jsonl", |lines| {
        lines[3] = lines[3].replacen('{', r#"{"kernel_signature":"approved","#, 1)
    });
    assert_fails_only(&case.verdict(), Code::EntryEdited);
}

#[test]
fn a_reordered_log_fails() {
    let (case, _) = Case::honest();
    case.edit_lines("log.jsonl", |lines| lines.swap(5, 6));
    assert_fails(&case.verdict(), Code::EntryOutOfOrder);
}

#[test]
fn a_truncated_log_fails() {
    let (case, _) = Case::honest();
    case.edit_lines("log.jsonl", |lines| lines.truncate(lines.len() - 1));
    assert_fails(&case.verdict(), Code::CheckpointMismatch);
}

#[test]
fn an_emptied_log_or_directory_fails() {
    let (case, _) = Case::honest();
    case.write("log.jsonl", "");
    assert_fails(&case.verdict(), Code::LogEmpty);
    let empty = tempfile::tempdir().unwrap();
    assert_fails(
        &verify(empty.path(), &case.trust, Options::default()).unwrap(),
        Code::FileMissing,
    );
}

#[test]
fn a_missing_or_edited_sar_fails() {
    let (case, bench) = Case::honest();
    let name = format!("sars/{}.json", sar_id(&bench, 0));
    case.write(&name, case.read(&name).replace("NORMAL_COMPLETION", "ERROR"));
    assert_fails_only(&case.verdict(), Code::SarEdited);
    fs::remove_file(case.path(&name)).unwrap();
    let verdict = case.verdict();
    assert_fails_only(&verdict, Code::SarMissing);
    assert_eq!(verdict.findings[0].place.file, Some(name));
}

#[test]
fn a_swapped_receipt_fails() {
    let (case, bench) = Case::honest();
    let [one, other] =
        [0, 1].map(|n| case.path(&format!("scitt/{}.receipt.cose", sar_id(&bench, n))));
    fs::copy(one, other).unwrap();
    assert_fails_only(&case.verdict(), Code::ReceiptInvalid);
}

#[test]
fn a_checkpoint_without_its_cosignature_fails() {
    let (case, _) = Case::honest();
    case.edit_lines("checkpoint", |lines| lines.retain(|line| !line.contains("kia-verifier")));
    assert_fails_only(&case.verdict(), Code::CheckpointNotCosigned);
}

#[test]
fn no_file_can_be_changed_emptied_removed_or_added() {
    let mut bench = Bench::new(gec_tests::POLICIES);
    bench.populate();
    let session = bench.open("agent");
    bench.ok("operator", json!({"revoke_mandate": {"session_id": session.id, "reason": "done"}}));
    let case = Case::of(&mut bench);
    for path in files(&case.path("")).into_iter().filter(|path| !path.ends_with("trust.json")) {
        let original = fs::read(&path).unwrap();
        let mut changed = original.clone();
        changed[original.len() / 2] ^= 1;
        for content in [changed, Vec::new()] {
            fs::write(&path, content).unwrap();
            assert!(!case.verdict().valid, "{path:?}");
        }
        fs::remove_file(&path).unwrap();
        assert!(!case.verdict().valid, "{path:?}");
        fs::write(&path, &original).unwrap();

        let extra = path.with_file_name("extra\x1b[2J");
        fs::write(&extra, original).unwrap();
        assert_fails_only(&case.verdict(), Code::FileUnexpected);
        assert!(!case.verdict().to_string().contains('\x1b'));
        fs::remove_file(extra).unwrap();
    }
    assert_valid(&case.verdict());
}

#[test]
fn only_the_parties_of_the_trust_file_are_believed() {
    let (mut case, bench) = Case::honest();
    let stranger = json!([key("stranger").public().to_string()]);
    for (changes, code) in [
        (json!({"verifier_keys": stranger}), Code::ResultUntrusted),
        (json!({"verifier_keys": stranger}), Code::CheckpointNotCosigned),
        (json!({"operator_keys": stranger}), Code::AnchorsUntrusted),
        (json!({"transparency_services": []}), Code::ReceiptInvalid),
        (json!({"allow_unattested": false}), Code::EvidenceRefused),
        (json!({"gec_instance_ids": [key("stranger").id().to_string()]}), Code::InstanceMismatch),
    ] {
        case.trust = bench.trust();
        case.trusting(changes);
        assert_fails(&case.verdict(), code);
    }
    case.trusting(json!({"gec_instance_ids": [bench.instance.to_string()]}));
    assert_valid(&case.verdict());
}

#[test]
fn hardware_can_be_required() {
    let (case, _) = Case::honest();
    let options = Options { require_hardware: true, ..Options::default() };
    assert_fails_only(
        &verify(case.path(""), &case.trust, options).unwrap(),
        Code::HardwareRequired,
    );
}

#[test]
fn files_that_an_editor_saved_still_verify() {
    let (mut case, bench) = Case::honest();
    let pretty = |text: &str| {
        serde_json::to_string_pretty(&serde_json::from_str::<Value>(text).unwrap()).unwrap()
    };
    let saved = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    for name in [&format!("sars/{}.json", sar_id(&bench, 0)), "jwks.json", "kia-jwks.json"] {
        case.write(name, saved(&pretty(&case.read(name))));
    }
    for name in ["log.jsonl", "checkpoint", "scitt/service.pem"] {
        case.write(name, saved(&case.read(name)));
    }
    let trust = saved(&pretty(&case.read("trust.json")));
    for bytes in
        [trust.clone().into_bytes(), trust.encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        case.trust = bytes;
        assert_valid(&case.verdict());
    }
}

#[test]
fn without_a_path_or_a_trust_file_there_is_no_verdict() {
    let (case, _) = Case::honest();
    let missing = verify(case.path("nothing"), &case.trust, Options::default());
    assert!(matches!(missing, Err(Unreadable::Path { .. })));
    for trust in ["", "{}", "[1"] {
        let verdict = verify(case.path(""), trust.as_bytes(), Options::default());
        assert!(matches!(verdict, Err(Unreadable::Trust(_))));
    }
    let newer = verify(case.path(""), br#"{"version":3}"#, Options::default());
    assert!(matches!(newer, Err(Unreadable::TrustVersion(3))));
}

#[test]
fn unfinished_sessions_are_reported() {
    gec_tests::run(|bench| {
        bench.open("peer");
        let closing = bench.open("agent");
        bench.transparency_is_up = false;
        bench.submit("agent", json!({"close_session": {"session_id": closing.id}}));
        let verdict = Case::of(bench).verdict();
        assert_discloses(&verdict, Disclosure::SessionOpen);
        assert_discloses(&verdict, Disclosure::SessionPending);
    });
}

#[test]
fn the_writer_refuses_a_used_directory_and_a_damaged_log() {
    let (case, bench) = Case::honest();
    assert!(matches!(Writer::create(case.path("")), Err(ExportError::NotEmpty(_))));
    let ((line, attachment), fresh) =
        (bench.log().next().unwrap(), |name| Writer::create(case.path(name)).unwrap());
    assert!(matches!(fresh("a").push(line, None), Err(ExportError::Entry { sequence: 0, .. })));
    let mut writer = fresh("b");
    writer.push(line, attachment).unwrap();
    assert!(matches!(writer.push(line, attachment), Err(ExportError::Chain(_))));
    let finished = writer.finish(bench.cosigned.as_bytes(), &case.trust);
    assert!(matches!(finished, Err(ExportError::Uncovered { written: 1, .. })));
}
