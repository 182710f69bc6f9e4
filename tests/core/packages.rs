//! Type 5: Audit Packages that are complete, and hold nothing outside their scope.

use gec_records::event::EventType;
use gec_records::package::Section;
use gec_records::{Bytes, Digest, Uuid};

use crate::steps::*;

/// Three closed sessions. The second has an alert, a violation and a DRR.
fn history(bench: &mut Bench) -> [Session; 3] {
    register_prd(bench, DAY);
    prohibit(bench, 0, "enrich", json!({}));
    let sessions = [open_with_timeout(bench, "SUSPEND"), bench.open("agent"), bench.open("peer")];
    bench.act(&sessions[0], "secret-one");
    bench.intend(&sessions[1], "enrich");
    let hem_id = bench.intend(&sessions[1], "refund")["hem_id"].clone();
    bench.ok("alice", decision(&hem_id, "REDIRECT", rationale()));
    bench.act(&sessions[2], "secret-three");
    sessions.iter().for_each(|session| drop(bench.close(session)));
    sessions
}

/// A package that has been asked for, with the log witnessed.
fn requested(bench: &mut Bench) -> Uuid {
    history(bench);
    bench.ok("operator", grant(bench, json!({}), 60));
    let id = text(&bench.ok("regulator", json!({"request_package": {}}))["id"]).parse().unwrap();
    bench.witness();
    id
}

fn produce(bench: &mut Bench, id: Uuid, log: &[Logged]) -> Result<Package, Refusal> {
    let selected = bench.scan(id, log)?;
    bench.assemble(&selected)
}

fn parsed(package: &Package) -> Value {
    serde_json::from_slice(&package.text).unwrap()
}

#[test]
fn a_package_has_every_field_and_a_signed_chain_of_custody() {
    run(|bench| {
        let [_, session, _] = history(bench);
        let mut package = parsed(&bench.package(sessions(2, 2)));
        has(&package, json!({"auditor_id": "regulator", "sar_records": [bench.sar(&session.id)]}));
        for (section, kind) in [
            ("prd_records", "PRD_REGISTERED"),
            ("drr_records", "DRR_RECORDED"),
            ("audit_alert_records", "AUDIT_ALERT_FIRED"),
            ("cap_violation_records", "CAP_VIOLATION_DETECTED"),
        ] {
            assert_eq!(package[section], json!([bench.last(kind)]));
        }
        let listed = package["event_log_records"].as_array().unwrap();
        let listed = listed.iter().filter(|entry| entry["payload"]["session"] == 2);
        assert_eq!(listed.count(), bench.entries.iter().filter(|l| l.session() == Some(2)).count());

        let custody = package.as_object_mut().unwrap().remove("chain_of_custody").unwrap();
        let hash = Digest::of(&canonical(&package)).to_string();
        has(
            &custody,
            json!({
                "package_hash": hash,
                "produced_by": "regulator",
                "produced_at": bench.after(0),
            }),
        );
        let Bytes::<64>(signature) =
            text(&custody["kernel_signature"]["signature"]).parse().unwrap();
        bench.image.signer().public().verify(&[hash.as_bytes()], &signature).unwrap();
        let logged = json!({
            "package_id": package["package_id"],
            "scope": package["scope"],
            "package_hash": hash,
        });
        has(&bench.last("AUDIT_PACKAGE_PRODUCED"), logged);
    });
}

#[test]
fn a_package_discloses_nothing_outside_its_scope_and_accounts_for_every_number() {
    run(|bench| {
        let [first, second, third] = history(bench);
        let package = bench.package(merged(sessions(1, 2), json!({"so_type_filter": ORDER})));
        let all = String::from_utf8(package.text.clone()).unwrap();
        for private in ["secret-one", "secret-three", "peer", &first.id, &first.so_id, &third.id] {
            assert!(!all.contains(private), "{private}");
        }
        assert!(all.contains(&second.id));
        has(&parsed(&package)["evidence"], json!({"excluded_sessions": [1], "sessions_opened": 3}));
    });
}

#[test]
fn a_host_that_leaves_out_a_session_an_entry_or_an_alert_gets_nothing_signed() {
    run(|bench| {
        let id = requested(bench);
        let whole = bench.entries.clone();
        let omissions: [&dyn Fn(&Logged) -> bool; 4] = [
            &|logged| logged.session() == Some(2),
            &|logged| logged.kind == EventType::CedarDeny,
            &|logged| logged.kind == EventType::AlertFired,
            &|logged| logged.entry["sequence"] == whole.len() - 1,
        ];
        for is_left_out in omissions {
            let log: Vec<_> = whole.iter().filter(|logged| !is_left_out(logged)).cloned().collect();
            assert_eq!(code(produce(bench, id, &log)), Code::Incomplete);
            assert_eq!(code(produce(bench, id, &rechained(&log))), Code::Incomplete);
        }
        assert!(bench.records("AUDIT_PACKAGE_PRODUCED").is_empty());
        produce(bench, id, &whole).unwrap();
    });
}

#[test]
fn host_cannot_stop_the_scan_at_an_earlier_checkpoint() {
    run(|bench| {
        let (earlier, log) = (bench.witness().checkpoint, bench.entries.clone());
        let id = requested(bench);
        bench.cosigned = earlier;
        assert_eq!(code(produce(bench, id, &log)), Code::Incomplete);
    });
}

#[test]
fn host_cannot_withhold_or_edit_a_sar_or_the_evidence() {
    run(|bench| {
        let id = requested(bench);
        for kind in [EventType::SarGenerated, EventType::EnclaveAttested] {
            for replacement in [None, Some(b"{}".to_vec())] {
                let mut log = bench.entries.clone();
                log.iter_mut().find(|logged| logged.kind == kind).unwrap().attachment = replacement;
                assert_eq!(code(produce(bench, id, &log)), Code::Incomplete);
            }
        }
    });
}

#[test]
fn host_cannot_change_a_section_between_the_two_passes() {
    run(|bench| {
        let id = requested(bench);
        let log = bench.entries.clone();
        for section in 0..Section::ALL.len() {
            let mut selected = bench.scan(id, &log).unwrap();
            if selected[section].pop().is_none() {
                selected[section].push(b"1".into());
            }
            assert_eq!(code(bench.assemble(&selected)), Code::Incomplete);
        }
        produce(bench, id, &log).unwrap();
    });
}

#[test]
fn host_cannot_add_entries_after_the_scan_has_finished() {
    run(|bench| {
        let id = requested(bench);
        let log = bench.entries.clone();
        let again = log.iter().find(|logged| logged.kind == EventType::CedarDeny).unwrap().clone();
        let forged = rechained(&[&log[..], &[again]].concat()).pop().unwrap();
        bench.scan(id, &log).unwrap();
        assert_eq!(code(bench.command(Command::Scan { lines: &forged.line })), Code::WrongPhase);
    });
}

#[test]
fn a_package_is_not_signed_once_its_grant_has_ended() {
    run(|bench| {
        let id = requested(bench);
        let selected = bench.scan(id, &bench.entries.clone()).unwrap();
        bench.skip(60);
        assert_eq!(code(bench.assemble(&selected)), Code::OutOfScope);
        bench.wait(0);
        assert_eq!(bench.last("AUDIT_PACKAGE_ABANDONED")["package_id"], id.to_string());
    });
}

#[test]
fn a_submitted_package_is_logged_with_its_scitt_entry() {
    run(|bench| {
        bench.ok("operator", grant(bench, json!({}), 60));
        let id = bench.ok("regulator", json!({"request_package": {"submit": true}}))["id"].clone();
        bench.settle();
        let statement = bench.packages[text(&id)].statement.clone();
        let entry =
            json!({"package_id": id, "scitt_entry_id": Digest::of(&statement).hex().to_string()});
        has(&bench.last("AUDIT_PACKAGE_PRODUCED"), entry);
        let forged = receipt(&statement, &key("host"));
        assert_eq!(code(bench.present_receipt(&statement, &forged)), Code::ReceiptInvalid);
    });
}
