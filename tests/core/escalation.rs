//! Human escalation: its triggers, its decisions and its timeouts.

use gec_records::signature::Field;

use crate::steps::*;

fn listed(bench: &mut Bench, human: &str) -> Vec<Value> {
    bench.ok(human, json!({"list_escalations": {}})).as_array().unwrap().clone()
}

#[test]
fn a_policy_routes_to_a_human_and_the_session_waits() {
    run(|bench| {
        register_prd(bench, DAY);
        let session = bench.open("agent");
        let routed = bench.intend(&session, "refund");
        has(&routed, json!({"decision": "HEM_ROUTED", "policy_reference": "refund-review"}));
        let triggered = bench.last("HEM_TRIGGERED");
        has(
            &triggered,
            json!({
                "trigger_class": 1,
                "policy_rationale_id": "prd-refunds",
                "governance_decision": "ESCALATE",
            }),
        );
        assert!(is_signed(&triggered, Field::Kernel, &bench.image.signer()));

        let done = json!({
            "record_transition": {
                "session_id": session.id,
                "idp_id": routed["idp_id"],
                "action": "refund",
            },
        });
        for operation in [
            intent(bench, &session, "read"),
            done.clone(),
            delegation(&session, "child", json!({})),
        ] {
            assert_eq!(bench.refused("agent", operation), Code::HemPending);
        }
        let approval = decision(&routed["hem_id"], "APPROVE", json!({}));
        bench.ok("alice", approval.clone());
        has(
            &bench.last("HEM_DECISION_RECEIVED"),
            json!({"principal_id": "alice", "principal_type": "HEM", "decision_type": "APPROVE"}),
        );
        assert_eq!(bench.refused("alice", approval), Code::HemAlreadyResolved);
        assert_eq!(bench.ok("agent", done)["match_result"], "MATCHED");
    });
}

#[test]
fn an_edge_the_agent_or_a_source_can_call_for_a_human() {
    run(|bench| {
        let session = bench.open("agent");
        assert_eq!(bench.intend(&session, "cancel")["policy_reference"], "gec:requires-hem");
        has(&bench.last("HEM_TRIGGERED"), json!({"trigger_class": 1, "policy_rationale_id": null}));

        let session = bench.open("agent");
        let idp = merged(bench.idp(&session, "read"), json!({"hem_urgency": "REQUIRED"}));
        assert_eq!(bench.ok("agent", json!({"submit_intent": idp}))["decision"], "HEM_ROUTED");
        has(
            &bench.last("HEM_TRIGGERED"),
            json!({"trigger_class": 2, "trigger_source": "AGENT_DETECTED"}),
        );

        let session = bench.open("agent");
        let own = json!({
            "session_id": session.id,
            "trigger_class": 2,
            "detail": "d",
            "policy_reference": "p",
        });
        assert_eq!(
            bench.refused("source", json!({"raise_escalation": own})),
            Code::OperationInvalid
        );
        raise(bench, &session, 4);
        assert_eq!(status(bench, &session)["phase"], "HEM_PENDING_ACTIVE");
    });
}

#[test]
fn asking_for_a_human_does_not_get_round_a_denial() {
    run(|bench| {
        let session = bench.open("agent");
        let idp = merged(bench.idp(&session, "delete"), json!({"hem_urgency": "REQUIRED"}));
        assert_eq!(bench.ok("agent", json!({"submit_intent": idp}))["decision"], "DENY");
    });
}

#[test]
fn each_trigger_class_takes_only_its_own_decisions() {
    const PLAIN: &str = "APPROVE APPROVE_WITH_CONSTRAINTS";
    const PAID: &str = "APPROVE APPROVE_WITH_CONSTRAINTS APPROVE_WITH_PAYMENT";
    const LAWFUL: &str = "APPROVE APPROVE_WITH_CONSTRAINTS APPROVE_WITH_LEGAL_BASIS";
    let approvals =
        [PLAIN, PLAIN, PLAIN, PLAIN, "APPROVE_WITH_LEGAL_BASIS", "", LAWFUL, PAID, PAID, PAID];
    run(|bench| {
        let decisions = [
            ("APPROVE", json!({})),
            ("APPROVE_WITH_CONSTRAINTS", json!({"constraints": FORBID_SHIP})),
            ("APPROVE_WITH_LEGAL_BASIS", legal_basis(bench)),
            ("APPROVE_WITH_PAYMENT", json!({"payment_ref": "invoice 4"})),
            ("AUTO_APPROVE", json!({})),
            ("REDIRECT", json!({})),
            ("DEFER", json!({})),
            ("TERMINATE", rationale()),
        ];
        for (class, approvals) in (1..).zip(approvals) {
            for (kind, more) in decisions.clone() {
                let session = bench.open("agent");
                let hem_id = match class {
                    1 => bench.intend(&session, "refund")["hem_id"].clone(),
                    2 => {
                        let permit = bench.intend(&session, "read");
                        bench.report(&session, &permit, "write")["hem_id"].clone()
                    }
                    _ => raise(bench, &session, class),
                };
                let outcome = bench.call("alice", decision(&hem_id, kind, more));
                if !kind.contains("APPROVE") || approvals.split(' ').any(|own| own == kind) {
                    outcome.unwrap();
                    continue;
                }
                assert_eq!(code(outcome), Code::HemDecisionInvalid, "{kind} for class {class}");
                let logged = json!({
                    "hem_id": hem_id,
                    "trigger_class": class,
                    "submitted_decision_type": kind,
                    "rejection_code": "HEM_DECISION_INVALID",
                });
                has(&bench.last("HEM_DECISION_NOT_PERMITTED_FOR_TRIGGER_CLASS"), logged);
            }
        }
        assert!(bench.records("KERNEL_AUDIT_ANOMALY").is_empty());
    });
}

#[test]
fn terminate_needs_a_safety_basis_and_revokes_the_mandate() {
    run(|bench| {
        let session = bench.open("agent");
        let hem_id = bench.intend(&session, "refund")["hem_id"].clone();
        let baseless = json!({
            "rationale": {"rationale_class": "SAFETY", "rationale": "no", "safety_basis": " "},
        });
        for more in [json!({}), baseless] {
            assert_eq!(
                bench.refused("alice", decision(&hem_id, "TERMINATE", more)),
                Code::HemDrrRequired
            );
        }
        has(
            &bench.last("HEM_TERMINATE_RATIONALE_REQUIRED"),
            json!({"principal_id": "alice", "rejection_code": "HEM_DRR_REQUIRED"}),
        );

        bench.ok("alice", decision(&hem_id, "TERMINATE", rationale()));
        let drr = bench.last("DRR_RECORDED");
        has(
            &bench.last("HEM_DECISION_RECEIVED"),
            json!({"drr_id": drr["drr_id"], "decision_rationale_class": "SAFETY"}),
        );
        let sar = bench.sar(&session.id).unwrap();
        has(&sar, json!({"close_reason": "TERMINATE_DECISION", "governance_decision": "DENY"}));
        has(&sar["audit_summary"], json!({"terminate_count": 1, "decision_rationale_gaps": 0}));
        assert_eq!(bench.refused("agent", opening(&session.mandate)), Code::MandateRevoked);
    });
}

#[test]
fn constraints_only_forbid_and_bind_no_other_mandate() {
    run(|bench| {
        let (session, other) = (bench.open("agent"), bench.open("agent"));
        let routed = bench.intend(&session, "refund");
        let approval = |more| decision(&routed["hem_id"], "APPROVE_WITH_CONSTRAINTS", more);
        for wrong in [
            json!(null),
            json!(" "),
            json!("forbid ("),
            json!("permit (principal, action, resource);"),
        ] {
            assert_eq!(
                bench.refused("alice", approval(json!({"constraints": wrong}))),
                Code::OperationInvalid
            );
        }
        bench.ok("alice", approval(json!({"constraints": FORBID_SHIP})));
        bench.report(&session, &routed, "refund");
        bench.restart();
        has(
            &bench.intend(&session, "ship"),
            json!({"decision": "DENY", "policy_reference": "constraint:no-ship"}),
        );
        bench.act(&session, "read");
        bench.act(&other, "ship");
    });
}

#[test]
fn redirect_drops_the_pending_action() {
    run(|bench| {
        let session = bench.open("agent");
        let hem_id = bench.intend(&session, "refund")["hem_id"].clone();
        bench.ok("alice", decision(&hem_id, "REDIRECT", json!({"redirect_action": "credit"})));
        has(
            &status(bench, &session),
            json!({
                "phase": "READY",
                "idp_id": null,
                "last_hem_decision": "REDIRECT",
                "redirect_action": "credit",
            }),
        );
    });
}

#[test]
fn an_escalation_is_with_one_principal_at_a_time() {
    run(|bench| {
        let session = bench.open("agent");
        let hem_id = bench.intend(&session, "refund")["hem_id"].clone();
        let approval = decision(&hem_id, "APPROVE", json!({}));
        bench.wait(599);
        let shown = listed(bench, "alice")[0]["entry_sequence"].as_u64().unwrap();
        assert_eq!(bench.entries[shown as usize].record()["hem_id"], hem_id);
        assert!(listed(bench, "bob").is_empty());
        assert_eq!(bench.refused("bob", approval.clone()), Code::Forbidden);

        bench.skip(1);
        assert_eq!(bench.refused("alice", approval.clone()), Code::Forbidden);
        has(&bench.last("HEM_REASSIGNED"), json!({"cause": "TIMEOUT", "principal_id": "bob"}));
        bench.ok("bob", approval);
        assert_eq!(bench.last("HEM_RESOLVED")["resolution_time_seconds"], 600);
    });
}

#[test]
fn a_principal_may_defer_once() {
    run(|bench| {
        let session = bench.open("agent");
        let hem_id = bench.intend(&session, "refund")["hem_id"].clone();
        let deferral = |seconds| decision(&hem_id, "DEFER", json!({"defer_seconds": seconds}));
        assert_eq!(bench.refused("alice", deferral(601)), Code::OperationInvalid);
        bench.ok("alice", deferral(300));
        assert_eq!(bench.refused("alice", deferral(300)), Code::Conflict);
        bench.wait(899);
        assert_eq!(listed(bench, "alice").len(), 1);
        bench.wait(1);
        assert_eq!(listed(bench, "bob").len(), 1);
    });
}

#[test]
fn an_exhausted_chain_ends_as_the_object_type_says() {
    run(|bench| {
        let [ended, suspended, approved] =
            ["TERMINATE", "SUSPEND", "AUTO_APPROVE"].map(|disposition| {
                let session = open_with_timeout(bench, disposition);
                (bench.intend(&session, "refund"), session)
            });
        exhaust_chain(bench);
        assert_eq!(bench.alerts("HEM_CHAIN_EXHAUSTED").len(), 3);
        has(
            &bench.sar(&ended.1.id).unwrap(),
            json!({"close_reason": "TERMINATE_DECISION", "governance_decision": "DENY"}),
        );
        has(
            &bench.sar(&suspended.1.id).unwrap(),
            json!({"close_reason": "SESSION_TIMEOUT", "governance_decision": "ESCALATE"}),
        );
        bench.report(&approved.1, &approved.0, "refund");
        assert_eq!(bench.close(&approved.1)["audit_summary"]["auto_approve_count"], 1);
    });
}

#[test]
fn silence_never_approves_high_value_a_gap_or_a_prohibited_action() {
    run(|bench| {
        let sessions = [(); 3].map(|()| open_with_timeout(bench, "AUTO_APPROVE"));
        bench.intend(&sessions[0], "cancel");
        let permit = bench.intend(&sessions[1], "read");
        bench.report(&sessions[1], &permit, "write");
        bench.intend(&sessions[2], "refund");
        prohibit(bench, 2, "refund", json!({}));
        exhaust_chain(bench);
        for session in sessions {
            assert_eq!(bench.sar(&session.id).unwrap()["close_reason"], "TERMINATE_DECISION");
        }
    });
}

#[test]
fn escalating_a_confident_agent_records_a_discrepancy() {
    run(|bench| {
        for (confidence, discrepancies) in [(0.5, 0), (0.9, 1)] {
            let session = bench.open("agent");
            let idp =
                merged(bench.full_idp(&session, "refund"), json!({"confidence_level": confidence}));
            bench.ok("agent", json!({"submit_intent": idp}));
            assert_eq!(bench.records("HEM_LAYER_DISCREPANCY").len(), discrepancies);
        }
        let fields = "hem_id trigger_class idp_id idp_reasoning_mode idp_confidence_level idp_hem_urgency discrepancy_note timestamp";
        has_fields(&bench.last("HEM_LAYER_DISCREPANCY"), fields);
    });
}

#[test]
fn a_source_cannot_shadow_an_escalation_by_reporting_its_id() {
    run(|bench| {
        let (reported, session) = (open_reported(bench), bench.open("agent"));
        let hem_id = bench.intend(&session, "refund")["hem_id"].clone();
        bench.ok(
            "source",
            event(&reported, "HEM_TRIGGERED", trigger_record(bench, &reported, &hem_id)),
        );
        bench.ok("alice", decision(&hem_id, "REDIRECT", json!({})));
        assert_eq!(status(bench, &session)["phase"], "READY");
    });
}

#[test]
fn neither_a_human_nor_silence_approves_for_an_agent_that_was_suspended_meanwhile() {
    run(|bench| {
        let waiting = open_with_timeout(bench, "AUTO_APPROVE");
        let hem_id = bench.intend(&waiting, "refund")["hem_id"].take();
        prohibit(bench, 0, "pressure", json!({}));
        let other = bench.open("agent");
        (0..3).for_each(|_| drop(bench.intend(&other, "pressure")));
        assert_eq!(bench.records("SESSION_CAP_SUSPENDED").len(), 1);

        let approval = json!({"decide_escalation": {"hem_id": hem_id, "decision_type": "APPROVE"}});
        assert_eq!(bench.refused("alice", approval), Code::AgentSuspended);
        exhaust_chain(bench);
        assert_eq!(bench.last("HEM_RESOLVED")["decision_type"], "TERMINATE");
    });
}
