//! What Cedar is asked, and how its answers are named.

use gec_runtime::cedar::Cedar;

use crate::steps::*;

fn decide(bench: &mut Bench, action: &str, changes: Value) -> Value {
    let session = bench.open_with("agent", json!({"mission_ref": "spring"}));
    let idp = merged(bench.full_idp(&session, action), changes);
    bench.ok("agent", json!({"submit_intent": idp}))
}

#[test]
fn every_denial_names_its_policy() {
    let policies = r#"
        permit (principal, action == Action::"read", resource);
        @id("no-delete") @record_id("shop.retention.v1") forbid (principal, action == Action::"delete", resource);
        forbid (principal, action in [Action::"delete", Action::"purge"], resource);
    "#;
    run_with(policies, |bench| {
        for (action, policy, record) in [
            ("delete", "no-delete", json!("shop.retention.v1")),
            ("purge", "policy2", Value::Null),
            ("write", "gec:default-deny", Value::Null),
        ] {
            has(
                &decide(bench, action, json!({})),
                json!({"decision": "DENY", "policy_reference": policy}),
            );
            let logged = json!({
                "governance_decision": "DENY",
                "policy_reference": policy,
                "record_id": record,
            });
            has(&bench.last("CEDAR_DENY_RECORDED"), logged);
        }
        has(
            &decide(bench, "read", json!({})),
            json!({"decision": "PERMIT", "policy_reference": "policy0"}),
        );
    });
}

#[test]
fn a_policy_that_fails_to_evaluate_denies() {
    let policies = r#"
        @id("all") permit (principal, action, resource);
        @id("limit") forbid (principal, action == Action::"pay", resource) when { context.metadata.amount > 100 };
        @id("review") @hem_required permit (principal, action == Action::"refund", resource) when { context.metadata.amount > 10 };
    "#;
    run_with(policies, |bench| {
        for (action, policy) in [("pay", "limit"), ("refund", "review")] {
            for metadata in
                [json!({}), json!({"amount": "5"}), json!({"amount": 5.5}), json!({"amount": null})]
            {
                let decided = decide(bench, action, json!({"metadata": metadata}));
                has(&decided, json!({"decision": "DENY", "policy_reference": policy}));
            }
            assert_eq!(
                decide(bench, action, json!({"metadata": {"amount": 5}}))["decision"],
                "PERMIT"
            );
        }
    });
}

#[test]
fn a_fraction_falls_on_the_right_side_of_a_limit() {
    let policies = "permit (principal, action, resource) when {
        context.rounded_down.cart.total >= 1 && context.rounded_up.cart.total <= 100 };";
    run_with(policies, |bench| {
        let inside = json!([1, 1.01, 99.99, 100, "100.00"]);
        let outside = json!([0.99, -5.5, 100.01, "100.001", "5 EUR", 1e30]);
        for (totals, expected) in [(inside, "PERMIT"), (outside, "DENY")] {
            for total in totals.as_array().unwrap() {
                let decided =
                    decide(bench, "read", json!({"metadata": {"cart": {"total": total}}}));
                assert_eq!(decided["decision"], expected, "{total}");
            }
        }
    });
}

#[test]
fn policies_see_the_agent_the_object_and_the_intent() {
    let policies = r#"
        permit (principal == Agent::"agent", action == Action::"read", resource is Object) when {
            resource.type == "shop/order/1" && resource.state == "OPEN" && context.action == "read" &&
            context.time == 1780272000 && context.mission_ref == "spring" && context.step_sequence > 0 &&
            context.hem_urgency == "NONE" && context.goal like "to read*" &&
            context.reasoning_type == "RULE_BASED" && context.confidence_percent == 29 &&
            context.metadata.cart.tags.contains("gift") && context.metadata.cart.paid
        };
    "#;
    run_with(policies, |bench| {
        let idp = |level| {
            json!({
                "confidence_level": level,
                "metadata": {"cart": {"tags": ["gift"], "paid": true}},
            })
        };
        assert_eq!(decide(bench, "read", idp(0.29))["decision"], "PERMIT");
        assert_eq!(decide(bench, "read", idp(0.28))["decision"], "DENY");
    });
}

#[test]
fn metadata_cannot_pass_for_an_entity() {
    let policies =
        r#"permit (principal, action, resource) when { context.metadata.owner == principal };"#;
    run_with(policies, |bench| {
        let owner = json!({"__entity": {"type": "Agent", "id": "agent"}});
        let decided = decide(bench, "read", json!({"metadata": {"owner": owner}}));
        has(&decided, json!({"decision": "DENY", "policy_reference": "gec:default-deny"}));
    });
}

#[test]
fn a_policy_set_with_a_mistake_is_refused_with_the_reason() {
    let any = "permit (principal, action, resource);";
    for (policies, reason) in [
        (format!("{any}\npermit (principal"), "line 2"),
        (format!("@hem_requird {any}"), "@hem_requird is not one of"),
        (format!(r#"@id("a") {any} @id("a") {any}"#), "two policies"),
        (format!(r#"@id("a b") {any}"#), "@id"),
        ("@hem_required forbid (principal, action, resource);".into(), "goes on a permit"),
        ("permit (principal == ?principal, action, resource);".into(), "templates"),
    ] {
        let error = Cedar::parse(&policies).err().expect("it is refused");
        assert!(error.contains(reason), "{error}");
        assert_eq!(Guest::boot(&Image::new(&policies)).err().unwrap().code, Code::PolicyInvalid);
    }
    assert!(Cedar::parse(POLICIES).is_ok());
}
