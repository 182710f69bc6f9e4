//! Counting again, against an enclave that let a limit or a sanction be passed.

use gec_audit::{Code, RestsOn};
use gec_tests::{Bench, DAY, Session, run_with};
use serde_json::{Value, json};

use crate::case::*;

const POLICY: &str = r#"
@id("all") permit (principal, action, resource);
@id("four-eyes") @approvers("2") permit (principal, action == Action::"sell", resource);
@id("limit") @history("given = sum n of give per agent within 90d")
forbid (principal, action == Action::"give", resource) when { context.history.given > 100 };
"#;

fn give(bench: &mut Bench, n: u64) -> (Session, Value) {
    let session = bench.open("agent");
    let mut idp = bench.idp(&session, "give");
    idp["metadata"] = json!({"n": n, "to": "casey@example.org"});
    (session, bench.ok("agent", json!({"submit_intent": idp})))
}

#[track_caller]
fn assert_forgery_fails(bench: &mut Bench, expected: &str, edit: impl FnOnce(&mut Vec<Value>)) {
    let case = Case::of(bench);
    assert_valid(&case.verdict());
    case.forge(bench, &bench.image.signer(), edit);
    let verdict = case.verdict();
    assert!(!verdict.valid && verdict.to_string().contains(expected), "{verdict}");
}

#[test]
fn a_permit_past_a_limit_or_one_that_counts_too_little_is_a_finding() {
    run_with(POLICY, |bench| {
        let decisions = [60, 40, 1].map(|n| give(bench, n).1["decision"].take());
        assert_eq!(decisions, ["PERMIT", "PERMIT", "DENY"]);
        assert_eq!(Case::of(bench).verdict().assurance.decisions.rests_on, RestsOn::Checked);
        let forge = |bench: &mut Bench, expected, n: u64, counted: Value| {
            assert_forgery_fails(bench, expected, |payloads| {
                let (intent, permit) =
                    (first(payloads, "IDP_SUBMITTED"), first(payloads, "CEDAR_PERMIT_RECORDED"));
                payloads[intent]["record"]["metadata"]["n"] = n.into();
                payloads[permit]["record"]["counted"] = counted;
            });
        };
        forge(
            bench,
            "give a denial (POLICY_DENY) by `limit`",
            70,
            json!([{"history": "given", "amount": "70"}]),
        );
        forge(bench, "`counted`", 70, json!([{"history": "given", "amount": "60"}]));
        forge(bench, "`counted`", 60, json!([]));
        assert_forgery_fails(bench, "@history", |payloads| {
            let at = first(payloads, "POLICY_LOADED");
            payloads[at]["record"]["histories"][0]["window_seconds"] = 1.into();
        });
    });
}

#[test]
fn a_permit_on_too_few_approvals_or_on_none_that_was_judged_is_a_finding() {
    run_with(POLICY, |bench| {
        let session = bench.open("agent");
        let approval =
            json!({"hem_id": bench.intend(&session, "sell")["hem_id"], "decision_type": "APPROVE"});
        for human in ["alice", "bob"] {
            bench.ok(human, json!({"decide_escalation": approval}));
        }
        assert_forgery_fails(bench, "2 different people", |payloads| {
            let at = first(payloads, "HEM_DECISION_RECEIVED");
            payloads[at]["record"]["principal_id"] = "bob".into();
        });
        assert_forgery_fails(bench, "not put to the rules again", |payloads| {
            payloads.remove(first(payloads, "CEDAR_PERMIT_RECORDED"));
        });
    });
}

#[test]
fn a_permit_under_a_mandate_that_a_gap_had_stopped_is_a_finding() {
    run_with(POLICY, |bench| {
        let session = bench.open("agent");
        let other = bench.open_under("agent", &session.mandate);
        let permit = bench.intend(&session, "read");
        let hem_id = bench.report(&session, &permit, "write")["hem_id"].take();
        bench.ok(
            "alice",
            json!({"decide_escalation": {"hem_id": hem_id, "decision_type": "APPROVE"}}),
        );
        bench.intend(&other, "read");
        assert_forgery_fails(bench, "before a human had decided", |payloads| {
            let resolved = payloads.remove(first(payloads, "HEM_RESOLVED"));
            payloads.push(resolved);
        });
    });
}

#[test]
fn a_session_that_broke_a_prohibition_cannot_close_as_allow() {
    run_with(POLICY, |bench| {
        let prohibition = json!({
            "prohibition_id": "no-prying", "tier": 2, "prohibition_class": "HOUSE", "action_pattern": "pry", "authority_ref": "Rule 1",
        });
        bench.ok("operator", json!({"register_prohibition": prohibition}));
        let session = bench.open("agent");
        bench.intend(&session, "pry");
        bench.act(&session, "read");
        bench.close(&session);
        let case = Case::of(bench);
        case.forge(bench, &bench.image.signer(), |payloads| {
            let at = first(payloads, "SESSION_CLOSING");
            payloads[at]["record"]["governance_decision"] = "ALLOW".into();
        });
        assert_fails(&case.verdict(), Code::SessionMismatch);
    });
}

#[test]
fn a_denial_that_rested_on_a_permit_since_deleted_is_counted_and_not_called_wrong() {
    run_with(POLICY, |bench| {
        let (session, permit) = give(bench, 100);
        bench.report(&session, &permit, "give");
        bench.close(&session);
        bench.wait(80 * DAY);
        assert_eq!(give(bench, 1).1["decision"], "DENY");
        bench.wait(290 * DAY);
        assert_eq!(give(bench, 100).1["decision"], "PERMIT");
        assert!(bench.expire() > 0);
        let verdict = Case::of(bench).verdict();
        assert_valid(&verdict);
        assert_eq!((verdict.counts.decisions_expired, verdict.counts.decisions_replayed), (2, 1));
    });
}
