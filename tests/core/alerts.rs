//! Audit Alerts: their triggers, their fields and their delivery.

use gec_records::jws::{Jws, TokenType};
use gec_records::key::PublicKey;
use gec_records::signature::Field;
use gec_records::{Name, name};

use crate::steps::*;

const AUDITOR: Name = name!("auditor");

/// GAR 7.3.
const TABLE_1: [(&str, &str); 12] = [
    ("KERNEL_AUDIT_ANOMALY", "CRITICAL"),
    ("IDP_COMMITMENT_GAP", "CRITICAL"),
    ("CAP_TRANSPARENCY_VIOLATION", "CRITICAL"),
    ("TERMINATE_DECISION", "HIGH"),
    ("AUTO_APPROVE_DISPOSITION", "HIGH"),
    ("HEM_CHAIN_EXHAUSTED", "HIGH"),
    ("MISSION_REVOKE_CASCADE", "HIGH"),
    ("MANDATE_NARROWING_VIOLATION", "HIGH"),
    ("HEM_TERMINATE_RATIONALE_REQUIRED", "MEDIUM"),
    ("THREE_OR_MORE_HEM_EVENTS_IN_SESSION", "MEDIUM"),
    ("PRD_REVIEW_DATE_EXCEEDED", "MEDIUM"),
    ("POLICY_RATIONALE_GAPS_IN_SAR", "LOW"),
];

fn cause_gap(bench: &mut Bench) -> Session {
    let session = bench.open("agent");
    let permit = bench.intend(&session, "read");
    bench.report(&session, &permit, "write");
    session
}

#[test]
fn each_trigger_of_table_1_fires_once_at_its_severity() {
    run(|bench| {
        let quiet = bench.open("peer");
        bench.act(&quiet, "read");
        bench.close(&quiet);
        assert!(bench.records("AUDIT_ALERT_FIRED").is_empty());

        let reported = open_reported(bench);
        bench.ok("source", event(&reported, "CEDAR_PERMIT_RECORDED", json!({"idp_id": quiet.id})));
        bench
            .refused("operator", prohibition(0, "enrich", json!({"disclosure_level": "REDACTED"})));
        let session = cause_gap(bench);
        for _ in 0..3 {
            bench.ok(
                "alice",
                decision(&bench.last("HEM_TRIGGERED")["hem_id"], "REDIRECT", json!({})),
            );
            raise(bench, &session, 3);
        }
        let hem_id = bench.last("HEM_TRIGGERED")["hem_id"].clone();
        bench.refused("alice", decision(&hem_id, "TERMINATE", json!({})));
        bench.ok("alice", decision(&hem_id, "TERMINATE", rationale()));

        register_prd(bench, 60);
        let session = open_with_timeout(bench, "AUTO_APPROVE");
        bench.refused("agent", delegation(&session, "child", json!({"so_id": quiet.so_id})));
        bench.intend(&session, "refund");
        exhaust_chain(bench);
        bench
            .ok("operator", json!({"revoke_mandate": {"mission_ref": "spring", "reason": "over"}}));

        for (trigger, severity) in TABLE_1 {
            let severities: Vec<_> =
                bench.alerts(trigger).iter().map(|a| a["alert_severity"].clone()).collect();
            assert_eq!(severities, [severity], "{trigger}");
        }
    });
}

#[test]
fn an_alert_comes_before_the_reply_and_a_critical_one_is_witnessed_first() {
    run(|bench| {
        let session = bench.open("agent");
        let idp_id = bench.intend(&session, "read")["idp_id"].clone();
        let done = json!({
            "record_transition": {"session_id": session.id, "idp_id": idp_id, "action": "write"},
        });
        assert_eq!(bench.submit("agent", done), Answer::Held(Code::WitnessPending));
        assert_eq!(bench.alerts("IDP_COMMITMENT_GAP").len(), 1);
    });
}

#[test]
fn an_alert_has_every_field_and_is_addressed_to_every_audit_principal() {
    run(|bench| {
        bench.enrol("second", "AUDIT");
        let session = cause_gap(bench);
        let alert = bench.last("AUDIT_ALERT_FIRED");
        has_fields(
            &alert,
            "alert_id alert_severity alert_trigger hem_id cap_violation_id detail timestamp",
        );
        has(
            &alert,
            json!({
                "session_id": session.id,
                "so_id": session.so_id,
                "delivered_to": ["auditor", "second"],
            }),
        );
        assert_eq!(&text(&alert["alert_id"])[14..15], "7");
        assert!(is_signed(&alert, Field::Kernel, &bench.image.signer()));
    });
}

#[test]
fn delivery_and_acknowledgement_are_logged() {
    run(|bench| {
        cause_gap(bench);
        let record = bench.last("AUDIT_ALERT_FIRED");
        let alert = &canonical(&record);
        bench.rotate_key();
        let token = bench.command(Command::AlertToken { alert, principal_id: AUDITOR }).unwrap();
        let (key, mut claims) = (PublicKey::Ed25519(bench.image.signer().public()), Vec::new());
        Jws::parse(&token)
            .unwrap()
            .verify(TokenType::SecurityEvent, &key, &mut Vec::new(), &mut claims)
            .unwrap();
        let events = json!({"urn:soos:gar:audit-alert": record});
        has(
            &serde_json::from_slice(&claims).unwrap(),
            json!({"aud": "auditor", "jti": record["alert_id"], "events": events}),
        );

        let logged = json!({"alert_id": record["alert_id"], "principal_id": "auditor"});
        bench.command(Command::AlertDelivered { alert, principal_id: AUDITOR }).unwrap();
        has(&bench.last("AUDIT_ALERT_DELIVERED"), logged.clone());
        bench.ok("auditor", json!({"acknowledge_alert": {"alert": record}}));
        has(&bench.last("AUDIT_ALERT_ACKNOWLEDGED"), logged);
    });
}

#[test]
fn host_cannot_get_a_token_for_an_edited_alert_or_another_addressee() {
    run(|bench| {
        cause_gap(bench);
        let alert = &canonical(&bench.last("AUDIT_ALERT_FIRED"));
        let to_human = Command::AlertToken { alert, principal_id: name!("alice") };
        assert_eq!(code(bench.command(to_human)), Code::Forbidden);
        for alert in
            &[edited(alert, "CRITICAL", "LOW"), canonical(&bench.last("IDP_COMMITMENT_GAP"))]
        {
            let principal_id = AUDITOR;
            for command in [
                Command::AlertToken { alert, principal_id },
                Command::AlertDelivered { alert, principal_id },
            ] {
                assert_eq!(code(bench.command(command)), Code::OperationInvalid);
            }
        }
    });
}

#[test]
fn audit_principals_are_warned_once_before_retention_ends() {
    run(|bench| {
        configure(bench, json!({"sar_retention_days": 33}));
        for agent in ["agent", "peer"] {
            let session = bench.open(agent);
            bench.close(&session);
        }
        for (seconds, warnings) in [(3 * DAY - 1, 0), (1, 1), (DAY, 1)] {
            bench.wait(seconds);
            assert_eq!(bench.alerts("SAR_RETENTION_EXPIRING").len(), warnings);
        }
        has(
            &bench.last("SAR_RETENTION_EXPIRING"),
            json!({"sar_count": 2, "expires_at": bench.after(29 * DAY)}),
        );
    });
}
