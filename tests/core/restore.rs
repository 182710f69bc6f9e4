//! Coming back from the host's journal and snapshots, which may be old or edited.

use gec_records::buffer::collect;
use gec_records::checkpoint::{self, Checkpoint};
use gec_records::event::EventType;

use crate::steps::*;

/// Boots again, and offers `log` as the journal.
fn resume_from(bench: &mut Bench, log: &[Logged], note: &[u8]) -> Result<(), Refusal> {
    bench.entries = log.to_vec();
    bench.reboot().unwrap();
    bench.resume(&[], 0, note)
}

#[test]
fn open_sessions_and_counters_carry_over_a_restart_and_a_new_key() {
    run(|bench| {
        let session = bench.open("agent");
        bench.act(&session, "read");
        bench.settle();
        let snapshot = bench.snapshot();
        let routed = bench.intend(&session, "refund");
        bench.restart_from(&snapshot);
        bench.rotate_key();
        bench.restart_from(&snapshot);
        bench.ok("alice", decision(&routed["hem_id"], "APPROVE", json!({})));
        bench.report(&session, &routed, "refund");
        let sar = bench.close(&session);
        assert_eq!(sar["audit_summary"]["total_transitions"], 2);
        assert_eq!(sar["gec_instance_id"], bench.instance.to_string());
        assert_ne!(sar["kernel_signature"]["key_id"], sar["gec_instance_id"]);
        assert_eq!(bench.open("agent").number, 2);
    });
}

#[test]
fn an_honest_crash_raises_no_alert() {
    run(|bench| {
        let session = bench.open("agent");
        let (journal, note) = (bench.entries.clone(), bench.checkpoint());
        bench.intend(&session, "reserve");
        bench.skip(60);
        resume_from(bench, &journal, &note).unwrap();
        bench.settle();
        bench.act(&session, "reserve");
        assert!(bench.records("AUDIT_ALERT_FIRED").is_empty());
    });
}

#[test]
fn host_cannot_resume_from_an_older_journal() {
    run(|bench| {
        let session = bench.open("agent");
        let (older, old_note) = (bench.entries.clone(), bench.checkpoint());
        revoke(bench, &session);
        let (whole, note) = (bench.entries.clone(), bench.checkpoint());
        assert_eq!(code(resume_from(bench, &older, &old_note)), Code::LogRolledBack);
        assert_eq!(code(resume_from(bench, &[], &[])), Code::LogRolledBack);
        resume_from(bench, &whole, &note).unwrap();
    });
}

#[test]
fn host_cannot_edit_drop_or_reorder_entries() {
    for is_witnessed in [true, false] {
        run(|bench| {
            let session = bench.open_with("agent", json!({"cedar_actions": ["read"]}));
            bench.intend(&session, "delete");
            if is_witnessed {
                bench.settle();
            }
            let (whole, note) = (bench.entries.clone(), bench.checkpoint());
            let at = whole.iter().position(|l| l.kind == EventType::SessionOpened).unwrap();
            let [mut changed, mut dropped, mut swapped] = [(); 3].map(|()| whole.clone());
            changed[at].line = edited(&whole[at].line, r#"["read"]"#, r#"["*"]"#);
            dropped.remove(at + 1);
            swapped.swap(at + 1, at + 2);
            let rehashed = if is_witnessed { Code::LogRolledBack } else { Code::LogInvalid };
            for log in [changed, dropped, swapped] {
                assert_eq!(code(resume_from(bench, &log, &note)), Code::LogInvalid);
                assert_eq!(code(resume_from(bench, &rechained(&log), &note)), rehashed);
            }
            resume_from(bench, &whole, &note).unwrap();
        });
    }
}

#[test]
fn host_cannot_vouch_for_the_unwitnessed_end_of_the_log() {
    run(|bench| {
        let (log, note) = (bench.entries.clone(), bench.checkpoint());
        let head = Checkpoint::parse(&note).unwrap().head;
        let forged = collect(|out| checkpoint::sign(bench.instance, head, &key("host"), out));
        for note in [&forged[..], &[]] {
            assert_eq!(code(resume_from(bench, &log, note)), Code::LogInvalid);
        }
        resume_from(bench, &log, &note).unwrap();
    });
}

#[test]
fn an_edited_or_unwitnessed_snapshot_is_refused_and_the_log_still_serves() {
    run(|bench| {
        bench.settle();
        let (honest, _) = bench.snapshot();
        bench.open("agent");
        let ((ahead, _), note) = (bench.snapshot(), bench.checkpoint());
        let mut changed = honest.clone();
        changed[honest.len() / 2] ^= 1;
        bench.reboot().unwrap();
        for snapshot in [&changed[..], &honest[1..], &honest[..honest.len() - 1], &ahead] {
            assert_eq!(code(bench.command(Command::Restore { snapshot })), Code::SnapshotInvalid);
        }
        bench.resume(&[], 0, &note).unwrap();
    });
}

#[test]
fn a_clones_history_is_neither_witnessed_nor_resumed() {
    run(|bench| {
        bench.settle();
        let (common, note) = (bench.entries.clone(), bench.checkpoint());
        bench.create(ORDER);
        let (lost, lost_note) = (bench.entries.clone(), bench.checkpoint());
        let (lost_snapshot, _) = bench.snapshot();
        let mut clone = std::mem::replace(&mut bench.guest, Guest::boot(&bench.image).unwrap());
        resume_from(bench, &common, &note).unwrap();
        bench.create(ORDER);
        let cosigned = bench.witness().checkpoint;

        let (_, _, answer) = clone.handle(&Command::Witnessed { checkpoint: cosigned.as_bytes() });
        assert_eq!(code(answer.done()), Code::RecordInvalid);
        assert!(bench.verifier.witness(&lost_note, &[], bench.now).is_err());
        assert_eq!(code(resume_from(bench, &lost, &lost_note)), Code::LogRolledBack);
        bench.reboot().unwrap();
        assert_eq!(code(bench.resume(&lost_snapshot, lost.len(), &lost_note)), Code::LogRolledBack);
    });
}

#[test]
fn a_compromised_key_is_disclosed_and_vouches_for_nothing_more() {
    run(|bench| {
        let parent = bench.open("agent");
        let child = bench.ok("agent", delegation(&parent, "child", json!({})))["mandate"].clone();
        bench.settle();
        let (snapshot, _) = bench.snapshot();
        bench.wait(10);
        let order = json!({
            "key_id": bench.image.signer().id().to_string(),
            "compromised_at": bench.after(0),
        });
        bench.order("declare_compromise", order);
        bench.discard_key();
        bench.reboot().unwrap();
        assert_eq!(
            code(bench.command(Command::Restore { snapshot: &snapshot })),
            Code::SnapshotInvalid
        );
        let size = bench.entries.len();
        bench.resume(&[], 0, &[]).unwrap();

        let notice = bench.last("VERIFIER_NOTICE");
        assert_eq!(
            (text(&notice["kind"]), &notice["witnessed"]["size"]),
            ("GEC_KEY_COMPROMISE_DISCLOSED", &json!(size))
        );
        assert!(is_signed(&notice, gec_records::signature::Field::Kernel, &bench.image.signer()));
        assert_eq!(bench.alerts("VERIFIER_NOTICE")[0]["alert_severity"], "CRITICAL");
        assert_eq!(bench.refused("child", opening(text(&child))), Code::MandateInvalid);
        bench.act(&parent, "read");
    });
}

#[test]
fn after_a_declared_loss_no_session_number_is_used_again() {
    run(|bench| {
        let (remaining, note) = (bench.entries.clone(), bench.checkpoint());
        let session = bench.open("agent");
        bench.close(&session);
        assert_eq!(code(resume_from(bench, &remaining, &note)), Code::LogRolledBack);
        let head = Checkpoint::parse(&note).unwrap().head;
        bench.order(
            "declare_loss",
            json!({"remaining": {"size": head.size, "root": head.root.to_string()}}),
        );
        resume_from(bench, &remaining, &note).unwrap();
        assert_eq!(bench.last("VERIFIER_NOTICE")["kind"], "LOSS_DECLARED");
        bench.witnessed = 0;
        assert_eq!(bench.open("agent").number, 2);
    });
}
