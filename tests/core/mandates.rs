//! Mandates, and children that can only be narrower.

use crate::steps::*;

#[test]
fn a_mandate_is_checked_claim_by_claim() {
    run(|bench| {
        let (so_id, now) = (bench.create(ORDER), bench.now.seconds());
        for changes in [
            json!({"aud": key("other").id().to_string()}),
            json!({"iss": "alice"}),
            json!({"nbf": now + 61}),
            json!({"exp": now + 367 * DAY}),
            json!({"mandate_ceiling": 1}),
            json!({"so_type_id": "other/1"}),
            json!({"cedar_actions": []}),
            json!({"permitted_phases": ["ARCHIVED"]}),
            json!({"parent_mandate_id": bench.new_id()}),
            json!({"gec_cluster_id": bench.new_id()}),
            json!({"wid": null}),
        ] {
            let mandate = bench.mandate("agent", &so_id, changes.clone());
            assert_eq!(
                bench.refused("agent", opening(&mandate)),
                Code::MandateInvalid,
                "{changes}"
            );
        }
        let expired = bench.mandate("agent", &so_id, json!({"exp": now}));
        assert_eq!(bench.refused("agent", opening(&expired)), Code::MandateExpired);
        let sound = bench.mandate(
            "agent",
            &so_id,
            json!({"mandate_ceiling": 2, "permitted_phases": ["ACTIVE"]}),
        );
        assert_eq!(bench.open_under("agent", &sound).number, 1);
    });
}

#[test]
fn a_mandate_is_useless_without_its_agents_key() {
    run(|bench| {
        let session = bench.open("agent");
        assert_eq!(bench.refused("peer", opening(&session.mandate)), Code::MandateInvalid);
        let other_key = json!({"cnf": {"jwk": jwk(&key("peer"))}});
        let mandate = bench.mandate("agent", &session.so_id, other_key);
        assert_eq!(bench.refused("agent", opening(&mandate)), Code::MandateInvalid);
    });
}

#[test]
fn only_an_operator_or_a_human_issues_a_root_mandate() {
    run(|bench| {
        let so_id = bench.create(ORDER);
        let mut issued = |kid: &str, signer: &str| {
            let claims = merged(bench.mandate_claims("agent", &so_id), json!({"iss": kid}));
            let mandate = sign("mandate+jwt", kid, &key(signer), &claims);
            bench.call("agent", opening(&mandate)).err().map(|refusal| refusal.code)
        };
        for (kid, signer) in [("agent", "agent"), ("auditor", "auditor"), ("operator", "agent")] {
            assert_eq!(issued(kid, signer), Some(Code::MandateInvalid));
        }
        assert_eq!(issued("alice", "alice"), None);
    });
}

#[test]
fn an_action_outside_the_mandate_is_denied() {
    run(|bench| {
        let terms = json!({"cedar_actions": ["re*"], "permitted_states": ["OPEN"]});
        let session = bench.open_with("agent", terms);
        let denial = json!({
            "decision": "DENY",
            "deny_code": "MANDATE_SCOPE",
            "policy_reference": "gec:mandate-scope",
        });
        has(&bench.intend(&session, "write"), denial.clone());
        bench.act(&session, "reserve");
        has(&bench.intend(&session, "release"), denial);
    });
}

#[test]
fn a_child_mandate_may_only_narrow() {
    run(|bench| {
        let terms = json!({
            "cedar_actions": ["re*", "pay"],
            "permitted_states": ["OPEN"],
            "mandate_ceiling": 2,
        });
        let parent = bench.open_with("agent", terms);
        let narrow = |changes| merged(json!({"cedar_actions": ["read*"]}), changes);
        let widenings = [
            json!({"cedar_actions": ["r*"]}),
            json!({"cedar_actions": ["pay*"]}),
            json!({"cedar_actions": ["read", "ship"]}),
            json!({"permitted_states": ["PAID"]}),
            json!({"exp": bench.now.seconds() + 31 * DAY}),
            json!({"mandate_ceiling": 3}),
            json!({"so_id": bench.create(ORDER)}),
        ];
        for wider in widenings.clone() {
            let asked = delegation(&parent, "child", narrow(wider));
            assert_eq!(bench.refused("agent", asked), Code::NarrowingViolation);
        }
        assert_eq!(bench.alerts("MANDATE_NARROWING_VIOLATION").len(), widenings.len());

        let child = delegate(bench, &parent, "child", narrow(json!({})));
        bench.act(&child, "read");
        assert_eq!(bench.intend(&child, "reserve")["deny_code"], "MANDATE_SCOPE");
        assert_eq!(
            bench.last("SESSION_OPENED")["mandate"]["ancestors"],
            json!([parent.mandate_id])
        );
    });
}

#[test]
fn a_session_delegates_only_from_its_own_mandate() {
    run(|bench| {
        let (narrow, wide) =
            (bench.open_with("agent", json!({"cedar_actions": ["read"]})), bench.open("agent"));
        let borrowed = delegation(&narrow, "child", json!({"parent_mandate": wide.mandate}));
        assert_eq!(bench.refused("agent", borrowed), Code::MandateInvalid);
        assert_eq!(
            bench.refused("peer", delegation(&wide, "child", json!({}))),
            Code::SessionNotOpen
        );
        delegate(bench, &wide, "child", json!({}));
    });
}

#[test]
fn a_child_mandate_outlives_a_change_of_key() {
    run(|bench| {
        let parent = bench.open("agent");
        let delegated = bench.ok("agent", delegation(&parent, "child", json!({})));
        bench.rotate_key();
        assert_eq!(bench.open_under("child", text(&delegated["mandate"])).number, 2);
    });
}
