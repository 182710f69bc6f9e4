//! What people signed, against an operator who keeps the registry.

use gec_audit::{Code, Disclosure, RestsOn};
use gec_records::Digest;
use gec_records::outcome::Code as Refused;
use gec_records::signature::{Field, Label};
use gec_tests::{Bench, POLICIES, canonical, jwk, key, run};
use serde_json::{Value, json};

use crate::case::*;

/// `alice`'s token on the latest escalation.
pub fn token(bench: &Bench, decision: &str, changes: Value) -> String {
    let shown = bench.last("HEM_TRIGGERED");
    let claims = json!({
        "aud": bench.instance.to_string(),
        "hem_id": shown["hem_id"],
        "shown": Digest::of(&canonical(&shown)).to_string(),
        "decision": decision,
    });
    gec_tests::sign(
        "gec-decision+jwt",
        "alice",
        &bench.key_of("alice"),
        &gec_tests::merged(claims, changes),
    )
}

fn approval(bench: &Bench, token: &str) -> Value {
    let hem_id = &bench.last("HEM_TRIGGERED")["hem_id"];
    json!({"decide_escalation": {"hem_id": hem_id, "decision_type": "APPROVE", "signed_decision": token}})
}

fn approve(bench: &mut Bench) {
    bench.ok("alice", approval(bench, &token(bench, "APPROVE", json!({}))));
}

fn escalate(bench: &mut Bench) {
    let session = bench.open("agent");
    let mut idp = bench.idp(&session, "refund");
    idp["metadata"] = json!({"amount": 90_000, "to": "casey@example.org"});
    bench.ok("agent", json!({"submit_intent": idp}));
}

fn give_alice(bench: &mut Bench, seed: &str) {
    bench.ok("operator", json!({"remove_principal": {"principal_id": "alice"}}));
    let again = json!({"principal_id": "alice", "principal_type": "HEM", "key": jwk(&key(seed))});
    bench.ok("operator", json!({"register_principal": again}));
    bench.keys.insert("alice".into(), key(seed));
}

fn with_her_card(case: &mut Case, revoked_at: Option<&str>) {
    let keys = json!([
        {"key": key("alice").public().to_string(), "revoked_at": revoked_at},
        {"key": key("next").public().to_string()},
    ]);
    let card = json!({"version": 1, "name": "alice", "role": "approver", "keys": keys});
    case.trusting(json!({"version": 2, "parties": [card]}));
}

/// The package of everything, in place of the export.
fn of_package(case: &Case, bench: &mut Bench) -> gec_audit::Verdict {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bench.package(json!({})).text).unwrap();
    gec_audit::verify(&file, &case.trust, Default::default()).unwrap()
}

#[test]
fn an_approval_is_checked_under_her_card_even_after_an_erasure() {
    run(|bench| {
        escalate(bench);
        approve(bench);
        bench.ok("operator", json!({"erase": {"subject": "casey@example.org", "reason": "Asked"}}));
        let mut case = Case::of(bench);
        assert_eq!(case.verdict().assurance.approvals.rests_on, RestsOn::Operator);
        with_her_card(&mut case, None);
        assert!(case.verdict().counts.keys_destroyed > 0);
        for verdict in [case.verdict(), of_package(&case, bench)] {
            assert_valid(&verdict);
            let approvals = &verdict.assurance.approvals;
            assert_eq!((approvals.rests_on, &*approvals.who[0].name), (RestsOn::Checked, "alice"));
            assert_eq!((verdict.counts.approvals_checked, verdict.counts.mandates_checked), (1, 1));
        }
        with_her_card(&mut case, Some("2026-01-01T00:00:00Z"));
        assert_fails_only(&case.verdict(), Code::ApproverUntrusted);
    });
}

#[test]
fn a_signature_on_anything_else_is_refused() {
    run(|bench| {
        escalate(bench);
        let other = Digest::of(b"40").to_string();
        for changes in
            [json!({"shown": other}), json!({"decision": "REDIRECT"}), json!({"note": "Casey"})]
        {
            let token = token(bench, "APPROVE", changes);
            assert_eq!(bench.refused("alice", approval(bench, &token)), Refused::OperationInvalid);
        }
        approve(bench);
    });
}

#[test]
fn the_operator_cannot_take_over_an_escalation_that_was_put_to_her() {
    run(|bench| {
        escalate(bench);
        give_alice(bench, "alice");
        assert_eq!(bench.records("AUDIT_ALERT_FIRED").len(), 0);
        give_alice(bench, "operator's");
        assert_eq!(bench.last("AUDIT_ALERT_FIRED")["alert_trigger"], "PRINCIPAL_REKEYED");
        // Adding the false key twice must not make it look like her own.
        give_alice(bench, "operator's");
        bench.restart();
        let token = token(bench, "APPROVE", json!({}));
        assert_eq!(bench.refused("alice", approval(bench, &token)), Refused::Forbidden);
    });
}

#[test]
fn an_operator_who_approves_as_her_and_puts_her_key_back_is_seen_in_a_package() {
    run(|bench| {
        give_alice(bench, "operator's");
        escalate(bench);
        approve(bench);
        give_alice(bench, "alice");
        let mut case = Case::of(bench);
        for verdict in [case.verdict(), of_package(&case, bench)] {
            assert_discloses(&verdict, Disclosure::PrincipalRekeyed);
            assert_eq!(verdict.assurance.approvals.rests_on, RestsOn::Operator);
        }
        with_her_card(&mut case, None);
        assert_fails_only(&case.verdict(), Code::ApproverUntrusted);
        assert_fails_only(&of_package(&case, bench), Code::ApproverUntrusted);
    });
}

#[test]
fn an_enclave_cannot_change_what_she_was_shown_what_she_decided_or_what_a_mandate_grants() {
    let mut bench = Bench::new(POLICIES);
    bench.populate();
    escalate(&mut bench);
    approve(&mut bench);
    let (case, gec) = (Case::of(&mut bench), bench.image.signer());
    for (event_type, pointer, value, code) in [
        ("HEM_TRIGGERED", "/metadata/amount", json!(40), Code::ApprovalInvalid),
        ("HEM_DECISION_RECEIVED", "/decision_type", json!("DEFER"), Code::ApprovalInvalid),
        ("HEM_DECISION_RECEIVED", "/principal_id", json!("bob"), Code::ApprovalInvalid),
        ("SESSION_OPENED", "/mandate/cedar_actions", json!(["*", "more"]), Code::MandateInvalid),
        ("SESSION_OPENED", "/mandate/issuer", json!("alice"), Code::MandateInvalid),
    ] {
        case.forge(&bench, &gec, |payloads| {
            let at = first(payloads, event_type);
            let record = &mut payloads[at]["record"];
            *record.pointer_mut(pointer).unwrap() = value;
            if record["kernel_signature"].is_object() {
                sign(record, Field::Kernel, &gec, Label::L2);
            }
        });
        assert_fails(&case.verdict(), code);
    }
    case.forge(&bench, &gec, |payloads| {
        drop(payloads.remove(first(payloads, "HEM_DECISION_RECEIVED")))
    });
    assert_fails(&case.verdict(), Code::ApprovalInvalid);
    // Nor can it let the action through beside the escalation.
    case.forge(&bench, &gec, |payloads| {
        let at = first(payloads, "HEM_DECISION_RECEIVED");
        let permit = json!({"idp_id": bench.last("IDP_SUBMITTED")["idp_id"], "policy_reference": "allow-all"});
        payloads.truncate(at + 1);
        (payloads[at]["event_type"], payloads[at]["record"]) = (json!("CEDAR_PERMIT_RECORDED"), permit);
    });
    assert_fails_only(&case.verdict(), Code::DecisionWrong);
}

#[test]
fn her_decision_on_a_partial_state_is_checked_too() {
    run(|bench| {
        let session = bench.open("agent");
        bench.act(&session, "reserve");
        bench.lapse();
        let recovery = json!({"agent_id": "agent", "recovery_type": "KIA_REATTESTATION"});
        bench.ok("operator", json!({"initiate_recovery": recovery}));
        let rollback = |bench: &Bench, signed_target: &str| {
            json!({"decide_partial_state": {
                "session_id": session.id,
                "disposition": "ROLLBACK",
                "disposition_rationale": "Nothing was paid.",
                "rollback_target_state": "OPEN",
                "signed_decision": token(bench, "ROLLBACK", json!({"target": signed_target})),
            }})
        };
        assert_eq!(bench.refused("alice", rollback(bench, "PAID")), Refused::OperationInvalid);
        bench.ok("alice", rollback(bench, "OPEN"));
        let verdict = Case::of(bench).verdict();
        assert_valid(&verdict);
        assert_eq!((verdict.counts.approvals_checked, verdict.counts.approvals_unchecked), (1, 0));
    });
}
