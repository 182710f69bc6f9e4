//! Deciding again, against an enclave that decided wrongly.

use gec_audit::{Code, Disclosure, RestsOn};
use gec_tests::{Bench, POLICIES, run_with};
use serde_json::{Value, json};

use crate::case::*;

const LIMIT: &str = r#"@id("limit") forbid (principal, action == Action::"send", resource)
    when { context.metadata.amount > 100 || context.metadata.to like "*.test" };"#;

fn send(bench: &mut Bench, metadata: Value) -> Value {
    let session = bench.open("agent");
    let mut idp = bench.idp(&session, "send");
    idp["metadata"] = metadata;
    bench.ok("agent", json!({"submit_intent": idp}))["decision"].take()
}

#[test]
fn each_decision_is_made_again_under_the_policy_of_its_time() {
    run_with(POLICIES, |bench| {
        assert_eq!(send(bench, json!({"amount": 500, "to": "shop"})), "PERMIT");
        bench.image.set_policy(2, &format!("{POLICIES}{LIMIT}"));
        bench.restart();
        assert_eq!(send(bench, json!({"amount": 500, "to": "shop"})), "DENY");
        history(bench);
        let verdict = Case::of(bench).verdict();
        assert_valid(&verdict);
        assert_eq!(
            (verdict.assurance.decisions.rests_on, verdict.counts.decisions_replayed),
            (RestsOn::Checked, 8)
        );
    });
}

#[test]
fn a_decision_that_turned_on_redacted_text_is_counted_and_not_called_checked() {
    run_with(&format!("{POLICIES}{LIMIT}"), |bench| {
        assert_eq!(send(bench, json!({"amount": 5, "to": "casey@example.test"})), "DENY");
        // A marker that the agent typed hides nothing.
        assert_eq!(send(bench, json!({"amount": 5, "to": "[REDACTED:EMAIL]"})), "PERMIT");
        let verdict = Case::of(bench).verdict();
        assert_valid(&verdict);
        assert_eq!((verdict.counts.decisions_replayed, verdict.counts.decisions_redacted), (1, 1));
        assert_ne!(verdict.assurance.decisions.rests_on, RestsOn::Checked);
    });
}

#[test]
fn a_permit_that_any_rule_forbade_is_a_finding() {
    run_with(&format!("{POLICIES}{LIMIT}"), |bench| {
        let prohibition = json!({
            "prohibition_id": "no-pressure", "tier": 0, "prohibition_class": "MANIPULATION",
            "action_pattern": "pressure*", "authority_ref": "Article 5",
        });
        bench.ok("operator", json!({"register_prohibition": prohibition}));
        let granted = ["send", "pressure", "refund", "cancel", "delete"];
        let session = bench.open_with("agent", json!({"cedar_actions": granted}));
        let mut idp = bench.idp(&session, "send");
        idp["metadata"] = json!({"amount": 5, "to": "shop"});
        bench.ok("agent", json!({"submit_intent": idp}));
        let case = Case::of(bench);
        assert_valid(&case.verdict());
        for (event_type, pointer, value, expected) in [
            ("IDP_SUBMITTED", "/metadata/amount", json!(90_000), "`limit`"),
            ("IDP_SUBMITTED", "/requested_action", json!("delete"), "`no-delete`"),
            ("IDP_SUBMITTED", "/requested_action", json!("pressure"), "`no-pressure`"),
            ("IDP_SUBMITTED", "/requested_action", json!("look"), "MANDATE_SCOPE"),
            ("IDP_SUBMITTED", "/requested_action", json!("refund"), "escalation of class 1"),
            ("IDP_SUBMITTED", "/requested_action", json!("cancel"), "escalation of class 1"),
            ("IDP_SUBMITTED", "/hem_urgency", json!("REQUIRED"), "escalation of class 2"),
            ("SO_CREATED", "/state", json!("PAID"), "NO_SUCH_TRANSITION"),
            ("CEDAR_PERMIT_RECORDED", "/so_state", json!("PAID"), "the object was in `OPEN`"),
        ] {
            case.forge(bench, &bench.image.signer(), |payloads| {
                let at = first(payloads, event_type);
                *payloads[at]["record"].pointer_mut(pointer).unwrap() = value;
            });
            let verdict = case.verdict();
            assert_fails_only(&verdict, Code::DecisionWrong);
            assert!(verdict.to_string().contains(expected), "{verdict}");
        }
    });
}

#[test]
fn a_timeout_approves_only_a_waiting_intent_and_only_as_its_type_allows() {
    run_with(POLICIES, |bench| {
        let kind = json!({"so_type_id": "patient/1", "timeout_disposition": "AUTO_APPROVE"});
        bench.ok("operator", json!({"register_object_type": Bench::object_type(kind)}));
        let session = bench.open_with("agent", json!({"so_type_id": "patient/1"}));
        let referred = bench.intend(&session, "refund");
        bench.wait(600);
        bench.wait(600);
        bench.report(&session, &referred, "refund");
        let case = Case::of(bench);
        assert_valid(&case.verdict());
        let edges = &bench.last("SO_TYPE_REGISTERED")["state_machine"]["transitions"];
        let mut precious = edges.clone();
        precious.as_array_mut().unwrap().iter_mut().for_each(|it| it["high_value"] = true.into());
        for (event_type, pointer, value, code) in [
            ("SO_TYPE_REGISTERED", "/timeout_disposition", json!("TERMINATE"), Code::DecisionWrong),
            (
                "SO_TYPE_REGISTERED",
                "/designation_chain/1/timeout_seconds",
                json!(9000),
                Code::DecisionWrong,
            ),
            ("SO_TYPE_REGISTERED", "/state_machine/transitions", precious, Code::DecisionWrong),
            ("HEM_TRIGGERED", "/idp_id", Value::Null, Code::DecisionWrong),
        ] {
            case.forge(bench, &bench.image.signer(), |payloads| {
                let at = all(payloads, event_type).pop().unwrap();
                *payloads[at]["record"].pointer_mut(pointer).unwrap() = value;
            });
            assert_fails(&case.verdict(), code);
        }
    });
}

#[test]
fn a_permit_of_which_nothing_more_is_said_is_disclosed() {
    run_with(POLICIES, |bench| {
        let (done, silent) = (bench.open("agent"), bench.open("agent"));
        bench.act(&done, "reserve");
        bench.close(&done);
        bench.intend(&silent, "reserve");
        bench.close(&silent);
        let verdict = Case::of(bench).verdict();
        let warned: Vec<_> =
            verdict.warnings.iter().map(|it| (it.code, &it.message[..9])).collect();
        assert_eq!(warned, [(Disclosure::PermitWithoutOutcome, "session 2")]);
    });
}

#[test]
fn a_denial_for_too_much_work_is_made_again() {
    let policies = format!(
        r#"{} forbid (principal, action, resource)
        when {{ context.metadata has note && context.metadata.note like "*{}b" }};"#,
        POLICIES,
        "a".repeat(2000)
    );
    run_with(&policies, |bench| {
        let session = bench.open("agent");
        for ending in ["", " casey@example.org"] {
            let mut idp = bench.idp(&session, "read");
            idp["metadata"] = json!({"note": "a".repeat(20_000) + ending});
            let denied = bench.ok("agent", json!({"submit_intent": idp}));
            assert_eq!(denied["policy_reference"], "gec:too-much-work");
        }
        let verdict = Case::of(bench).verdict();
        assert_valid(&verdict);
        assert_eq!((verdict.counts.decisions_replayed, verdict.counts.decisions_redacted), (1, 1));
    });
}
