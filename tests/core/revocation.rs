//! Losing authority: ALE-001, 002, 003, 009 and 011, and the signals that cause them.

use gec_records::signature::Field;

use crate::steps::*;

#[test]
fn a_clean_revocation_has_every_field_and_closes_the_session() {
    run(|bench| {
        let session = bench.open("agent");
        bench.act(&session, "read");
        let prior =
            bench.entries.iter().rfind(|l| l.session() == Some(1)).unwrap().entry["entry_id"]
                .clone();
        revoke(bench, &session);
        let ale = bench.last("ALE_SESSION_REVOKED");
        has_fields(
            &ale,
            "event_id occurred_at revocation_reason trigger_event_ref rollback_available",
        );
        has(
            &ale,
            json!({
                "event_type": "ALE_SESSION_REVOKED",
                "prior_event_id": prior,
                "agent_id": "agent",
            }),
        );
        has(
            &ale,
            json!({
                "session_id": session.id,
                "mandate_jwt_id": session.mandate_id,
                "so_id": session.so_id,
            }),
        );
        has(
            &ale,
            json!({
                "revocation_class": "R-6",
                "revocation_source": "OPERATOR",
                "completion_state": "CLEAN",
            }),
        );
        has(&ale, json!({"natural_breakpoint_reached": true, "irreversible_actions_taken": false}));
        has(
            &ale,
            json!({
                "so_state_at_revocation": "OPEN",
                "iterations_completed": 1,
                "cascade_depth": 0,
            }),
        );
        assert!(is_signed(&ale, Field::Gec, &bench.image.signer()));
        assert!(bench.records("ALE_PARTIAL_STATE_RECORDED").is_empty());

        let summary = &bench.sar(&session.id).unwrap()["ale_events"][0];
        has(
            summary,
            json!({
                "ale_event_id": ale["event_id"],
                "ale_event_type": "ALE_SESSION_REVOKED",
                "recovery_ref": null,
            }),
        );
        has(
            &triggers(bench, "agent")[0],
            json!({"trigger": "MANDATE_REVOCATION", "ale_event_id": ale["event_id"]}),
        );
        assert!(triggers(bench, "agent").is_empty());
        assert_eq!(bench.refused("agent", opening(&session.mandate)), Code::MandateRevoked);
        bench.open("agent");
    });
}

#[test]
fn a_partial_state_is_recorded_and_escalated_before_the_close() {
    run(|bench| {
        let session = bench.open("agent");
        let (done, from) = (bench.act(&session, "reserve"), bench.entries.len());
        revoke(bench, &session);
        let order = [
            "ALE_SESSION_REVOKED",
            "ALE_PARTIAL_STATE_RECORDED",
            "HEM_TRIGGERED",
            "SESSION_CLOSING",
        ];
        assert_eq!(bench.types_since(from)[1..5], order);
        let (revoked, ale) = (bench.last(order[0]), bench.last(order[1]));
        has(&revoked, json!({"completion_state": "PARTIAL", "rollback_available": true}));
        has(
            &ale,
            json!({"prior_event_id": revoked["event_id"], "so_state_at_suspension": "RESERVED"}),
        );
        has(
            &ale,
            json!({
                "last_committed_action": "reserve",
                "last_committed_event_id": done["state_transition_id"],
            }),
        );
        has(
            &ale,
            json!({
                "uncommitted_idp_ref": null,
                "irreversible_actions": [],
                "disposition_required_by": bench.after(DAY),
            }),
        );
        assert_eq!(
            ale["rollback_path"],
            json!([{"action": "release", "from_state": "RESERVED", "to_state": "OPEN"}])
        );
        has(
            &bench.last("HEM_TRIGGERED"),
            json!({"hem_id": ale["hem_escalation_id"], "trigger_class": 3}),
        );
        has(
            &bench.ok("bob", json!({"list_escalations": {}}))[0],
            json!({"session_id": session.id, "partial_state": true}),
        );
    });
}

#[test]
fn a_permit_with_no_result_leaves_the_state_unknown() {
    run(|bench| {
        let session = bench.open("agent");
        bench.act(&session, "reserve");
        bench.act(&session, "pay");
        let permit = bench.intend(&session, "ship");
        let hem_id = raise(bench, &session, 6);
        bench.ok("alice", decision(&hem_id, "TERMINATE", rationale()));
        has(
            &bench.last("ALE_SESSION_REVOKED"),
            json!({
                "completion_state": "UNKNOWN",
                "irreversible_actions_taken": true,
                "rollback_available": false,
            }),
        );
        let ale = bench.last("ALE_PARTIAL_STATE_RECORDED");
        assert_eq!(ale["uncommitted_idp_ref"], permit["idp_id"]);
        assert_eq!(ale["irreversible_actions"][0]["action"], "pay");
    });
}

#[test]
fn a_revocation_cascades_unless_its_class_or_the_operator_says_otherwise() {
    for (changes, cascades) in [
        (json!({}), true),
        (json!({"revocation_class": "R-2"}), true),
        (json!({"revocation_class": "R-5"}), false),
        (json!({"cascade": false}), false),
    ] {
        run(|bench| {
            let root = bench.open("agent");
            let child = delegate(bench, &root, "child", json!({}));
            let grandchild = delegate(bench, &child, "peer", json!({}));
            bench.ok("operator", revocation(&root, changes));
            assert_eq!(bench.alerts("MISSION_REVOKE_CASCADE").len(), usize::from(cascades));
            if cascades {
                has(
                    &bench.last("ALE_SESSION_REVOKED"),
                    json!({
                        "session_id": grandchild.id,
                        "revocation_source": "CASCADE",
                        "cascade_depth": 2,
                    }),
                );
                assert_eq!(bench.refused("child", opening(&child.mandate)), Code::MandateRevoked);
            } else {
                bench.act(&grandchild, "read");
                bench.open_under("child", &child.mandate);
            }
        });
    }
}

#[test]
fn only_the_gec_revokes_for_a_prohibition_or_a_lost_attestation() {
    run(|bench| {
        let session = bench.open("agent");
        for class in ["R-1", "R-3", "R-7"] {
            let asked = revocation(&session, json!({"revocation_class": class}));
            assert_eq!(bench.refused("operator", asked), Code::OperationInvalid);
        }
        let asked = suspension("agent", json!({"suspension_reason": "KIA_ATTESTATION_FAILURE"}));
        assert_eq!(bench.refused("operator", asked), Code::OperationInvalid);
    });
}

#[test]
fn revoking_a_mission_ends_every_mandate_that_cites_it() {
    run(|bench| {
        let [spring, autumn] =
            ["spring", "autumn"].map(|name| bench.open_with("agent", json!({"mission_ref": name})));
        bench
            .ok("operator", json!({"revoke_mandate": {"mission_ref": "spring", "reason": "over"}}));
        assert!(bench.sar(&spring.id).is_some());
        let later = bench.mandate("peer", &spring.so_id, json!({"mission_ref": "spring"}));
        assert_eq!(bench.refused("peer", opening(&later)), Code::MandateRevoked);
        bench.act(&autumn, "read");
    });
}

#[test]
fn a_suspension_names_its_sessions_and_stops_the_agent() {
    run(|bench| {
        let (first, second, other) = (bench.open("agent"), bench.open("agent"), bench.open("peer"));
        bench.ok("operator", suspension("agent", json!({})));
        let ale = bench.last("ALE_AUTHORITY_SUSPENDED");
        has_fields(&ale, "event_id prior_event_id occurred_at trigger_event_ref gec_signature");
        has(&ale, json!({"suspension_reason": "OPERATOR_HOLD", "suspension_source": "OPERATOR"}));
        has(&ale, json!({"operator_authority_ref": "ticket 7", "recovery_permitted": true}));
        has(
            &ale,
            json!({
                "affected_session_ids": [first.id, second.id],
                "affected_so_ids": [first.so_id, second.so_id],
            }),
        );
        assert_eq!(bench.records("SAR_GENERATED").len(), 2);
        assert_eq!(bench.refused("agent", opening(&first.mandate)), Code::AgentSuspended);
        bench.act(&other, "read");
    });
}

#[test]
fn a_parent_whose_blocking_child_is_revoked_must_delegate_again_or_escalate() {
    run(|bench| {
        let parent = bench.open("agent");
        for escalates in [false, true] {
            let child = delegate(bench, &parent, "child", json!({"blocking": true}));
            revoke(bench, &child);
            let ale = bench.last("ALE_DELEGATION_CHILD_REVOKED");
            has(
                &ale,
                json!({"parent_session_id": parent.id, "parent_mandate_jwt_id": parent.mandate_id}),
            );
            has(
                &ale,
                json!({
                    "revoked_child_mandate_id": child.mandate_id,
                    "revoked_agent_id": "child",
                    "revoked_so_id": child.so_id,
                }),
            );
            has(
                &ale,
                json!({
                    "revocation_class": "R-6",
                    "child_completion_state": "CLEAN",
                    "delegation_depth": 1,
                }),
            );
            has(
                &ale,
                json!({
                    "cascade_depth_remaining": 0,
                    "cluster_id": null,
                    "parent_goal_impact": "BLOCKING",
                }),
            );
            has(
                &triggers(bench, "agent")[0],
                json!({"trigger": "DELEGATION_EVENT", "goal_impact": "BLOCKING"}),
            );
            let next = intent(bench, &parent, "read");
            assert_eq!(bench.refused("agent", next), Code::DelegationBlocked);
            if escalates {
                let idp = merged(bench.idp(&parent, "read"), json!({"hem_urgency": "REQUIRED"}));
                let routed = bench.ok("agent", json!({"submit_intent": idp}));
                bench.ok("alice", decision(&routed["hem_id"], "REDIRECT", json!({})));
            } else {
                bench.ok("agent", delegation(&parent, "peer", json!({})));
            }
            bench.act(&parent, "read");
        }
        let optional = delegate(bench, &parent, "child", json!({"blocking": false}));
        revoke(bench, &optional);
        bench.act(&parent, "read");
    });
}

#[test]
fn peers_on_the_same_object_are_told_and_go_on() {
    run(|bench| {
        let parent = bench.open("agent");
        let [fallen, sibling] =
            ["child", "peer"].map(|name| delegate(bench, &parent, name, json!({})));
        let cousin = delegate(bench, &sibling, "peer", json!({}));
        let mandate = bench.mandate("peer", &parent.so_id, json!({}));
        let (stranger, elsewhere) = (bench.open_under("peer", &mandate), bench.open("peer"));
        for session in [&sibling, &fallen, &sibling] {
            bench.act(session, "read");
            bench.wait(1);
        }
        revoke(bench, &fallen);

        let notices = bench.records("ALE_SIBLING_REVOCATION_NOTICE");
        let expected = [
            (&sibling, "SIBLING", "INTERLEAVED"),
            (&cousin, "COUSIN", "CLEAN_SEPARATION"),
            (&stranger, "UNRELATED_SAME_SO", "CLEAN_SEPARATION"),
        ];
        assert_eq!((notices.len(), triggers(bench, "peer").len()), (3, 3));
        for (notice, (peer, relationship, contamination)) in notices.iter().zip(expected) {
            has_fields(
                notice,
                "prior_event_id notified_agent_id revoked_agent_id revoked_mandate_jwt_id revocation_class last_revoked_event_id",
            );
            has(
                notice,
                json!({
                    "notified_session_id": peer.id,
                    "revoked_session_id": fallen.id,
                    "shared_so_id": parent.so_id,
                }),
            );
            has(
                notice,
                json!({
                    "peer_relationship": relationship,
                    "contamination_assessment": contamination,
                }),
            );
            bench.act(peer, "read");
        }
        assert_eq!(bench.close(&elsewhere).get("ale_events"), None);
    });
}

#[test]
fn a_caep_token_revokes_a_session_and_a_risc_token_suspends_an_agent() {
    run(|bench| {
        let session = bench.open("agent");
        let token = signal(bench, "session-revoked", &session.id, json!({"jti": "set-1"}));
        bench.send(&token).unwrap();
        has(
            &bench.last("ALE_SESSION_REVOKED"),
            json!({
                "session_id": session.id,
                "revocation_source": "CAEP_SIGNAL",
                "trigger_event_ref": "set-1",
            }),
        );
        assert_eq!(code(bench.send(&token)), Code::RequestReplayed);

        let token = signal(bench, "account-disabled", "peer", json!({}));
        bench.send(&token).unwrap();
        let expected = json!({
            "agent_id": "peer",
            "suspension_source": "RISC_SIGNAL",
            "suspension_reason": "CREDENTIAL_COMPROMISE",
        });
        has(&bench.last("ALE_AUTHORITY_SUSPENDED"), expected);
    });
}

#[test]
fn a_signal_must_be_fresh_addressed_here_and_from_a_transmitter() {
    run(|bench| {
        let stale = json!({"iat": bench.now.seconds() - DAY - 1});
        for (changes, refusal) in
            [(json!({"aud": "urn:gec:other"}), Code::WrongAudience), (stale, Code::RequestExpired)]
        {
            let token = signal(bench, "account-disabled", "peer", changes);
            assert_eq!(code(bench.send(&token)), refusal);
        }
        let token = signal(bench, "account-enabled", "peer", json!({}));
        assert_eq!(
            bench.send(&token).unwrap()["results"][0]["refused"]["code"],
            "OPERATION_INVALID"
        );
        bench.ok("operator", json!({"remove_principal": {"principal_id": "transmitter"}}));
        bench.enrol("transmitter", "AGENT");
        let token = signal(bench, "account-disabled", "peer", json!({}));
        assert_eq!(code(bench.send(&token)), Code::RequestMalformed);
        assert!(bench.records("ALE_AUTHORITY_SUSPENDED").is_empty());
    });
}
