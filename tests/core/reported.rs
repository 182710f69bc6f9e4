//! Sessions that are decided elsewhere, and the self-audit of their events.

use gec_records::event::EventType;
use gec_records::event::audit::AnomalyKind;

use crate::steps::*;

type Events = Vec<(&'static str, Value)>;

/// Events of which the last, and only the last, has this anomaly.
fn leading_to(kind: AnomalyKind, bench: &mut Bench, session: &Session) -> Events {
    let (idp, other) = (bench.idp(session, "read"), json!(bench.new_id()));
    let declared = |changes| ("IDP_SUBMITTED", merged(idp.clone(), changes));
    let done = ("STATE_TRANSITIONED", transition_record(bench, session, &idp["idp_id"], "read"));
    let triggered = ("HEM_TRIGGERED", trigger_record(bench, session, &other));
    let approved = (
        "HEM_RESOLVED",
        json!({"hem_id": other, "decision_type": "APPROVE", "resolution_time_seconds": 1}),
    );
    let denial =
        json!({"idp_id": idp["idp_id"], "governance_decision": "DENY", "deny_code": "POLICY_DENY"});
    match kind {
        AnomalyKind::TransitionWithoutIdp => vec![done],
        AnomalyKind::TransitionWithoutPermit => vec![declared(json!({})), done],
        AnomalyKind::DecisionWithoutIdp => {
            vec![("CEDAR_PERMIT_RECORDED", json!({"idp_id": other}))]
        }
        AnomalyKind::ResolutionWithoutTrigger => vec![approved],
        AnomalyKind::DecisionNotPermitted => vec![triggered, approved],
        AnomalyKind::UnknownMandate => vec![declared(json!({"mandate_id": other}))],
        AnomalyKind::WrongSessionOrObject => vec![declared(json!({"so_id": other}))],
        AnomalyKind::StepOutOfOrder => {
            vec![declared(json!({})), declared(json!({"idp_id": other}))]
        }
        AnomalyKind::ActedWhileHalted => vec![triggered, declared(json!({}))],
        AnomalyKind::TransparencyRefMissing => {
            vec![declared(json!({})), ("CEDAR_DENY_RECORDED", denial)]
        }
    }
}

fn report_action(bench: &mut Bench, session: &Session, declared: &str, done: &str) {
    let idp = bench.idp(session, declared);
    let transition = transition_record(bench, session, &idp["idp_id"], done);
    let permit = json!({"idp_id": idp["idp_id"]});
    for (kind, record) in [
        ("IDP_SUBMITTED", idp),
        ("CEDAR_PERMIT_RECORDED", permit),
        ("STATE_TRANSITIONED", transition),
    ] {
        bench.ok("source", event(session, kind, record));
    }
}

#[test]
fn reported_events_are_marked_and_audited_all_the_same() {
    run(|bench| {
        let from = bench.entries.len();
        let session = open_reported(bench);
        report_action(bench, &session, "read", "read");
        bench.close(&session);
        for logged in bench.entries[from..].iter().filter(|l| l.kind.is_reportable()) {
            assert_eq!(logged.entry["payload"]["reported_by"], "source");
        }
        assert_eq!(bench.last("IDP_COMMITMENT_VERIFIED")["match_result"], "MATCHED");
        assert!(bench.records("KERNEL_AUDIT_ANOMALY").is_empty());
        has(
            &bench.sar(&session.id).unwrap(),
            json!({"reported_by": "source", "agent_id": "remote", "governance_decision": "ALLOW"}),
        );
    });
}

#[test]
fn the_gec_does_not_sign_what_a_source_reports() {
    run(|bench| {
        let session = open_reported(bench);
        let claimed = json!({"agent_id": "peer", "kernel_signature": {"label": "L3"}});
        let record = merged(violation_record(bench, &session), claimed);
        bench.ok("source", event(&session, "CAP_VIOLATION_DETECTED", record));
        let logged = bench.last("CAP_VIOLATION_DETECTED");
        assert_eq!((logged.get("kernel_signature"), text(&logged["agent_id"])), (None, "remote"));
    });
}

#[test]
fn each_inconsistency_is_recorded_with_an_anomaly_and_a_critical_alert() {
    run(|bench| {
        for (earlier, &kind) in AnomalyKind::ALL.iter().enumerate() {
            let session = open_reported(bench);
            let mut at = 0;
            for (event_type, record) in leading_to(kind, bench, &session) {
                assert_eq!(bench.records("KERNEL_AUDIT_ANOMALY").len(), earlier, "{kind}");
                at = bench.entries.len();
                bench.ok("source", event(&session, event_type, record));
                assert_eq!(bench.types_since(at)[0], event_type);
            }
            assert_eq!(bench.types_since(at)[1..3], ["KERNEL_AUDIT_ANOMALY", "AUDIT_ALERT_FIRED"]);
            has(
                &bench.last("KERNEL_AUDIT_ANOMALY"),
                json!({"kind": kind.as_str(), "entry_sequence": at}),
            );
            has(
                &bench.alerts("KERNEL_AUDIT_ANOMALY")[earlier],
                json!({"alert_severity": "CRITICAL", "session_id": session.id}),
            );
            let missing = u64::from(kind == AnomalyKind::TransparencyRefMissing);
            let counted =
                bench.close(&session)["audit_summary"]["transparency_refs_missing"].as_u64();
            assert_eq!(counted.map(|count| count.min(1)), Some(missing), "{kind}");
        }
    });
}

#[test]
fn a_reported_gap_is_caught_and_going_on_is_an_anomaly() {
    run(|bench| {
        let session = open_reported(bench);
        report_action(bench, &session, "read", "write");
        assert_eq!(bench.alerts("IDP_COMMITMENT_GAP").len(), 1);
        assert!(bench.records("KERNEL_AUDIT_ANOMALY").is_empty());
        report_action(bench, &session, "read", "read");
        assert_eq!(bench.last("KERNEL_AUDIT_ANOMALY")["kind"], "ACTED_WHILE_HALTED");
    });
}

#[test]
fn no_caller_can_submit_an_entry_that_only_the_gec_generates() {
    run(|bench| {
        let session = open_reported(bench);
        let own = [
            "SAR_GENERATED",
            "AUDIT_ALERT_FIRED",
            "IDP_COMMITMENT_VERIFIED",
            "KERNEL_AUDIT_ANOMALY",
            "ENCLAVE_ATTESTED",
        ];
        let ales = EventType::ALL.iter().filter(|kind| kind.is_ale()).map(|kind| kind.as_str());
        assert_eq!(ales.clone().count(), 16);
        for kind in ales.chain(own) {
            assert_eq!(
                bench.refused("source", event(&session, kind, json!({}))),
                Code::EventNotReportable
            );
        }
    });
}

#[test]
fn reserved_ales_are_refused() {
    run(|bench| {
        let session = open_reported(bench);
        for number in 13..=17 {
            let reserved = event(&session, &format!("ALE-0{number}"), json!({}));
            assert_eq!(bench.refused("source", reserved), Code::OperationInvalid);
        }
    });
}

#[test]
fn a_source_reports_only_into_its_own_sessions() {
    run(|bench| {
        bench.enrol("rival", "EVENT_SOURCE");
        let (governed, reported) = (bench.open("agent"), open_reported(bench));
        for (source, session) in [("source", &governed), ("rival", &reported)] {
            let idp = bench.idp(session, "read");
            assert_eq!(
                bench.refused(source, event(session, "IDP_SUBMITTED", idp)),
                Code::SessionNotOpen
            );
        }
    });
}
