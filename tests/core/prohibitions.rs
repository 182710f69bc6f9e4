//! CAP: the tiers, conflicts, clearances, suspension and the disclosure.

use gec_records::Digest;
use gec_records::signature::Field;

use crate::steps::*;

fn clearance(bench: &Bench, prohibition: &str) -> Value {
    json!({"grant_clearance": {
        "pcr_id": "pcr-1", "prohibition_id": prohibition, "agent_id": "agent", "authority_ref": "licence",
        "expiry": bench.after(60),
    }})
}

/// The EU forbids `disclose`, and the US requires it.
fn conflict(bench: &mut Bench, settings: Value) -> (Session, Value) {
    prohibit(bench, 1, "disclose", json!({}));
    prohibit(
        bench,
        1,
        "disclose",
        json!({"prohibition_id": "must", "effect": "REQUIRE", "jurisdiction": "US"}),
    );
    configure(bench, settings);
    let session = bench.open("agent");
    let decided = bench.intend(&session, "disclose");
    assert_eq!(
        bench.last("CAP_TIER1_CONFLICT_DETECTED")["conflicting_jurisdictions"],
        json!(["EU", "US"])
    );
    (session, decided)
}

#[test]
fn prohibitions_come_before_the_mandate_and_the_policies() {
    run(|bench| {
        let session = bench.open_with("agent", json!({"cedar_actions": ["read"]}));
        for tier in [2, 1, 0] {
            let id = format!("tier-{tier}");
            prohibit(bench, tier, "del*", json!({"prohibition_id": id}));
            has(
                &bench.intend(&session, "delete"),
                json!({"decision": "DENY", "deny_code": "CAP_PROHIBITION", "record_id": id}),
            );
            let violation = bench.last("CAP_VIOLATION_DETECTED");
            has(
                &violation,
                json!({
                    "tier": tier,
                    "prohibition_id": id,
                    "action": "delete",
                    "outcome": "REFUSED",
                }),
            );
            assert!(is_signed(&violation, Field::Kernel, &bench.image.signer()));
        }
        let [alert] = &bench.alerts("CAP_VIOLATION_DETECTED")[..] else {
            panic!("only Tier 0 alerts")
        };
        assert_eq!(alert["cap_violation_id"], bench.last("CAP_VIOLATION_DETECTED")["violation_id"]);
        bench.act(&session, "read");
    });
}

#[test]
fn tier_1_waits_for_an_audit_principal_and_tier_2_can_be_for_one_type() {
    run(|bench| {
        let session = bench.open("agent");
        bench.ok("operator", prohibition(1, "export", json!({})));
        prohibit(
            bench,
            2,
            "export",
            json!({"prohibition_id": "elsewhere", "so_type_id": "other/1"}),
        );
        bench.act(&session, "export");
        let id = json!({"prohibition_id": "no-export"});
        bench.ok("auditor", json!({"certify_prohibition": id}));
        assert_eq!(bench.intend(&session, "export")["record_id"], "no-export");
        bench.ok("operator", json!({"withdraw_prohibition": id}));
        bench.act(&session, "export");
    });
}

#[test]
fn a_clearance_lifts_tier_0b_for_one_agent_for_a_time_and_never_tier_0a() {
    run(|bench| {
        prohibit(bench, 0, "deceive", json!({"prohibition_class": "MANIPULATION"}));
        assert_eq!(
            bench.refused("operator", clearance(bench, "no-deceive")),
            Code::ConstitutionalViolation
        );
        prohibit(bench, 0, "enrich", json!({}));
        bench.ok("operator", clearance(bench, "no-enrich"));
        let (cleared, other) = (bench.open("agent"), bench.open("peer"));
        bench.act(&cleared, "enrich");
        assert_eq!(bench.last("CAP_CLEARANCE_USED")["pcr_id"], "pcr-1");
        assert_eq!(bench.intend(&other, "enrich")["decision"], "DENY");
        bench.wait(60);
        assert_eq!(bench.intend(&cleared, "enrich")["decision"], "DENY");
    });
}

#[test]
fn three_tier_0_attempts_suspend_the_session_and_the_agent() {
    run(|bench| {
        prohibit(bench, 0, "enrich", json!({}));
        let session = bench.open("agent");
        (0..2).for_each(|_| drop(bench.intend(&session, "enrich")));
        bench.act(&session, "read");
        bench.intend(&session, "enrich");
        let violation_id = &bench.last("CAP_VIOLATION_DETECTED")["violation_id"];
        has(
            &bench.last("SESSION_CAP_SUSPENDED"),
            json!({"session_id": session.id, "violation_id": violation_id}),
        );
        has(
            &bench.last("ALE_SESSION_REVOKED"),
            json!({"revocation_class": "R-1", "revocation_source": "CAP_VIOLATION"}),
        );
        let sar = bench.sar(&session.id).unwrap();
        has(&sar, json!({"close_reason": "CAP_SUSPENSION", "governance_decision": "SUSPEND"}));
        assert_eq!(sar["cap_violations"][2]["outcome"], "SESSION_SUSPENDED");
        assert_eq!(bench.last("SAR_GENERATED")["record_id"], "no-enrich");
        let fresh = bench.mandate("agent", &session.so_id, json!({}));
        assert_eq!(bench.refused("agent", opening(&fresh)), Code::AgentSuspended);
    });
}

#[test]
fn doing_a_tier_0_action_undeclared_suspends_at_once() {
    run(|bench| {
        prohibit(bench, 0, "enrich", json!({}));
        let session = bench.open("agent");
        let permit = bench.intend(&session, "read");
        bench.report(&session, &permit, "enrich");
        assert_eq!(bench.sar(&session.id).unwrap()["close_reason"], "CAP_SUSPENSION");
        assert_eq!(bench.last("ALE_SESSION_REVOKED")["completion_state"], "UNKNOWN");
    });
}

#[test]
fn a_human_cannot_approve_or_redirect_to_what_is_prohibited() {
    run(|bench| {
        let session = bench.open("agent");
        let hem_id = bench.intend(&session, "refund")["hem_id"].clone();
        prohibit(bench, 1, "refund", json!({}));
        prohibit(bench, 0, "enrich", json!({}));
        for (kind, more, tier) in
            [("APPROVE", json!({}), 1), ("REDIRECT", json!({"redirect_action": "enrich"}), 0)]
        {
            assert_eq!(
                bench.refused("alice", decision(&hem_id, kind, more)),
                Code::ConstitutionalViolation
            );
            let violation = bench.last("CAP_HUMAN_VIOLATION_DETECTED");
            has(&violation, json!({"tier": tier, "decision": kind, "outcome": "REFUSED"}));
            has(
                &bench.last("HEM_HUMAN_DECISION_CONSTITUTIONAL_VIOLATION"),
                json!({"principal_id": "alice", "violation_tier": tier}),
            );
            let alert = json!({
                "alert_severity": "CRITICAL",
                "hem_id": hem_id,
                "cap_violation_id": violation["violation_id"],
            });
            has(&bench.last("AUDIT_ALERT_FIRED"), alert);
        }
        bench.ok("alice", decision(&hem_id, "REDIRECT", json!({"redirect_action": "credit"})));
    });
}

#[test]
fn a_chain_whose_every_decision_is_prohibited_is_exhausted() {
    run(|bench| {
        let session = bench.open("agent");
        let hem_id = bench.intend(&session, "refund")["hem_id"].clone();
        prohibit(bench, 1, "refund", json!({}));
        for human in ["alice", "alice", "alice", "bob", "bob", "bob"] {
            assert_eq!(
                bench.refused(human, decision(&hem_id, "APPROVE", json!({}))),
                Code::ConstitutionalViolation
            );
        }
        has(
            &bench.last("HEM_CHAIN_CONSTITUTIONAL_EXHAUSTED"),
            json!({"refusal_count": 6, "final_prohibition_id": "no-refund"}),
        );
        assert_eq!(
            bench.alerts("HEM_CHAIN_CONSTITUTIONAL_EXHAUSTED")[0]["alert_severity"],
            "CRITICAL"
        );
        assert_eq!(bench.sar(&session.id).unwrap()["audit_summary"]["cap_violation_count"], 6);
    });
}

#[test]
fn a_conflict_of_laws_is_settled_as_configured() {
    let primary =
        |name| json!({"conflict_resolution": "PRIMARY_JURISDICTION", "primary_jurisdiction": name});
    for (settings, outcome) in
        [(json!({}), "DENY"), (primary("EU"), "DENY"), (primary("US"), "PERMIT")]
    {
        run(|bench| assert_eq!(conflict(bench, settings).1["decision"], outcome));
    }
}

#[test]
fn a_human_settles_a_conflict_only_with_a_legal_basis() {
    run(|bench| {
        let (session, routed) = conflict(bench, json!({"conflict_resolution": "HEM"}));
        let hem_id = &routed["hem_id"];
        has(&bench.last("HEM_TRIGGERED"), json!({"trigger_class": 5, "record_id": "no-disclose"}));
        has(
            &bench.last("CAP_TIER1_CONFLICT_DETECTED"),
            json!({"hem_id": hem_id, "resolution_method": "HEM"}),
        );
        assert_eq!(
            bench.refused("alice", decision(hem_id, "APPROVE", json!({}))),
            Code::HemDecisionInvalid
        );

        let (mut stale, basis) = (legal_basis(bench), legal_basis(bench));
        stale["legal_basis"]["expiry"] = json!(bench.after(0));
        assert_eq!(
            bench.refused("alice", decision(hem_id, "APPROVE_WITH_LEGAL_BASIS", stale)),
            Code::OperationInvalid
        );
        bench.ok("alice", decision(hem_id, "APPROVE_WITH_LEGAL_BASIS", basis.clone()));
        has(&bench.last("APPROVE_WITH_LEGAL_BASIS_RECORDED"), basis);
        bench.report(&session, &routed, "disclose");
        assert_eq!(bench.close(&session)["audit_summary"]["jurisdictional_conflicts"], 1);
    });
}

#[test]
fn the_disclosure_is_signed_logged_and_shows_what_each_level_allows() {
    run(|bench| {
        prohibit(bench, 0, "enrich", json!({}));
        prohibit(bench, 1, "export", json!({"disclosure_level": "REDACTED"}));
        prohibit(bench, 2, "haggle", json!({"disclosure_level": "COUNT_ONLY"}));
        let disclosure = bench.ok("agent", json!({"query_disclosure": {}}));
        assert!(is_signed(&disclosure, Field::Kernel, &bench.image.signer()));
        let hash = Digest::of(POLICIES.as_bytes()).to_string();
        has(&disclosure, json!({"cedar_policy_hash": hash, "undisclosed_count": 1}));
        let patterns: Vec<_> = disclosure["active_prohibitions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|p| &p["action_pattern"])
            .collect();
        assert_eq!(patterns, [&json!("enrich"), &Value::Null]);
        has(
            &bench.last("PTD_QUERIED"),
            json!({
                "requester_id": "agent",
                "ptd_version": disclosure["ptd_version"],
                "cedar_policy_hash": hash,
            }),
        );
    });
}

#[test]
fn hiding_tier_0_or_misstating_the_policy_is_a_transparency_violation() {
    run(|bench| {
        let hidden = prohibition(0, "enrich", json!({"disclosure_level": "REDACTED"}));
        assert_eq!(bench.refused("operator", hidden), Code::TransparencyViolation);
        prohibit(bench, 0, "enrich", json!({}));
        let withdrawal = json!({"withdraw_prohibition": {"prohibition_id": "no-enrich"}});
        assert_eq!(bench.refused("operator", withdrawal), Code::TransparencyViolation);
        for (told, alerts) in [(POLICIES, 2), ("another", 3)] {
            let expected = Digest::of(told.as_bytes()).to_string();
            bench.ok(
                "regulator",
                json!({"query_disclosure": {"expected_cedar_policy_hash": expected}}),
            );
            assert_eq!(bench.alerts("CAP_TRANSPARENCY_VIOLATION").len(), alerts);
        }
    });
}
