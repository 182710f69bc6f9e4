//! Getting authority back: ALE-004, 005, 006, 008 and 012.

use crate::steps::*;

fn initiate(agent: &str) -> Value {
    recovery(agent, "CREDENTIAL_ROTATION")
}

/// A session of `agent` that was revoked with its order RESERVED.
fn half_done(bench: &mut Bench) -> Session {
    let session = bench.open("agent");
    bench.act(&session, "reserve");
    revoke(bench, &session);
    session
}

#[test]
fn each_ale_of_a_recovery_names_its_prior_event() {
    run(|bench| {
        let session = half_done(bench);
        let recovery_ref = bench.ok("alice", initiate("agent"))["id"].clone();
        bench
            .ok("bob", disposition(&session, "ROLLBACK", json!({"rollback_target_state": "OPEN"})));
        bench.ok("operator", credential("agent", json!({})));
        bench.ok("operator", restoration("agent", json!({})));
        let [revoked, partial, initiated, decided, renewed, restored] = [
            "SESSION_REVOKED",
            "PARTIAL_STATE_RECORDED",
            "RECOVERY_INITIATED",
            "PARTIAL_STATE_DISPOSITION",
            "CREDENTIAL_RESTORED",
            "AUTHORITY_RESTORED",
        ]
        .map(|name| bench.last(&format!("ALE_{name}")));
        for (ale, prior) in [
            (&initiated, &revoked),
            (&decided, &partial),
            (&renewed, &initiated),
            (&restored, &renewed),
        ] {
            has(
                ale,
                json!({
                    "prior_event_id": prior["event_id"],
                    "recovery_ref": recovery_ref,
                    "agent_id": "agent",
                }),
            );
            assert!(is_signed(ale, gec_records::signature::Field::Gec, &bench.image.signer()));
        }
        has(
            &initiated,
            json!({
                "mandate_hold": true,
                "initiated_by": "HUMAN_PRINCIPAL",
                "initiator_ref": "alice",
                "revocation_ref": revoked["event_id"],
            }),
        );
        has(
            &decided,
            json!({
                "disposition": "ROLLBACK",
                "decided_by": "bob",
                "disposition_rationale": "checked",
            }),
        );
        has_fields(&decided["principal_signature"], "request_hash signature");
        has_fields(
            &renewed,
            "credential_type new_credential_ref old_credential_ref rotation_method pt_score_at_restoration",
        );
        has(
            &restored,
            json!({
                "mandate_hold_lifted": true,
                "restored_by": "OPERATOR",
                "restoration_scope": "FULL",
            }),
        );
        has(
            &restored,
            json!({
                "prior_revocation_ref": revoked["event_id"],
                "partial_state_disposition_ref": decided["event_id"],
            }),
        );

        let mandate = bench.mandate("agent", &session.so_id, json!({}));
        let next = bench.open_under("agent", &mandate);
        assert_eq!(status(bench, &next)["so_state"], "OPEN");
    });
}

#[test]
fn a_mandate_hold_refuses_every_mandate_until_ale_008() {
    run(|bench| {
        let (revoked, standing, issuer) =
            (bench.open("agent"), bench.open("agent"), bench.open("peer"));
        revoke(bench, &revoked);
        bench.ok("operator", initiate("agent"));
        bench.ok("operator", credential("agent", json!({})));
        bench.rotate_key();
        let attempts = [
            ("agent", opening(&bench.mandate("agent", &revoked.so_id, json!({})))),
            ("peer", delegation(&issuer, "agent", json!({}))),
            ("agent", intent(bench, &standing, "read")),
        ];
        for (caller, operation) in attempts.clone() {
            assert_eq!(bench.refused(caller, operation), Code::AgentInRecovery);
        }
        bench.ok("operator", restoration("agent", json!({})));
        attempts.into_iter().for_each(|(caller, operation)| drop(bench.ok(caller, operation)));
    });
}

#[test]
fn the_steps_of_a_recovery_cannot_be_skipped_or_repeated() {
    run(|bench| {
        let steps = [
            suspension("agent", json!({})),
            initiate("agent"),
            credential("agent", json!({})),
            restoration("agent", json!({})),
        ];
        let waits_for = [
            json!("INITIATE_RECOVERY"),
            json!("RESTORE_CREDENTIAL"),
            json!("RESTORE_AUTHORITY"),
            Value::Null,
        ];
        for (due, step) in steps.iter().enumerate() {
            for other in (1..steps.len()).filter(|other| *other != due) {
                assert_eq!(
                    bench.refused("operator", steps[other].clone()),
                    Code::RecoveryOutOfOrder
                );
            }
            assert_eq!(
                bench.refused("operator", recovery("agent", "KIA_REATTESTATION")),
                Code::RecoveryOutOfOrder
            );
            bench.ok("operator", step.clone());
            assert_eq!(
                bench.ok("operator", json!({"list_recoveries": {}}))[0]["next_step"],
                waits_for[due]
            );
        }
        let root = &bench.last("ALE_AUTHORITY_SUSPENDED")["event_id"];
        assert_eq!(&bench.last("ALE_RECOVERY_INITIATED")["prior_event_id"], root);
    });
}

#[test]
fn ale_008_is_refused_while_a_partial_state_is_undecided_or_deferred() {
    run(|bench| {
        let session = half_done(bench);
        let abandon = disposition(
            &session,
            "ABANDON",
            json!({"abandon_compensation": [{"action": "refund", "rationale": "owed"}]}),
        );
        assert_eq!(bench.refused("alice", abandon.clone()), Code::RecoveryOutOfOrder);
        bench.ok("operator", initiate("agent"));
        bench.ok("operator", credential("agent", json!({})));
        let deferral = disposition(&session, "DEFER", json!({"defer_deadline": bench.after(60)}));
        for decision in [deferral, abandon] {
            assert_eq!(
                bench.refused("operator", restoration("agent", json!({}))),
                Code::PartialStateUnresolved
            );
            bench.ok("alice", decision);
        }
        bench.ok("operator", restoration("agent", json!({})));
    });
}

#[test]
fn each_disposition_needs_its_own_fields_and_a_designated_human() {
    run(|bench| {
        let session = half_done(bench);
        bench.ok("operator", initiate("agent"));
        for (kind, more) in [
            ("ROLLBACK", json!({})),
            ("ROLLBACK", json!({"rollback_target_state": "NOWHERE"})),
            ("COMPLETE", json!({"completion_agent_id": "peer"})),
            ("COMPLETE", json!({"completion_mandate_ref": session.id})),
            ("DEFER", json!({})),
            ("DEFER", json!({"defer_deadline": bench.after(0)})),
            ("ABANDON", json!({"rollback_target_state": "OPEN"})),
            ("ABANDON", json!({"disposition_rationale": " "})),
        ] {
            assert_eq!(
                bench.refused("alice", disposition(&session, kind, more)),
                Code::OperationInvalid
            );
        }
        let complete = disposition(
            &session,
            "COMPLETE",
            json!({"completion_agent_id": "peer", "completion_mandate_ref": session.id}),
        );
        bench.enrol("carol", "HEM");
        assert_eq!(bench.refused("carol", complete.clone()), Code::Forbidden);
        bench.ok("alice", complete.clone());
        assert_eq!(bench.refused("alice", complete), Code::NotFound);
    });
}

#[test]
fn a_low_score_restores_authority_only_with_constraints() {
    run(|bench| {
        configure(bench, json!({"reauthorization_threshold": 0.95}));
        for step in
            [suspension("agent", json!({})), initiate("agent"), credential("agent", json!({}))]
        {
            bench.ok("operator", step);
        }
        assert_eq!(
            bench.refused("operator", restoration("agent", json!({}))),
            Code::OperationInvalid
        );
        bench.ok("operator", restoration("agent", json!({"constraints": [FORBID_SHIP]})));
        has(
            &bench.last("ALE_AUTHORITY_RESTORED"),
            json!({"restoration_scope": "CONSTRAINED", "constraints": [FORBID_SHIP]}),
        );
        let (bound, free) = (bench.open("agent"), bench.open("peer"));
        assert_eq!(bench.intend(&bound, "ship")["policy_reference"], "constraint:no-ship");
        bench.act(&free, "ship");
    });
}

#[test]
fn a_key_rotation_locks_the_old_key_out() {
    run(|bench| {
        let rotation = json!({"rotation_method": "KEY_ROTATION", "new_key": jwk(&key("new"))});
        for step in [
            suspension("agent", json!({})),
            initiate("agent"),
            credential("agent", rotation),
            restoration("agent", json!({})),
        ] {
            bench.ok("operator", step);
        }
        assert_eq!(bench.refused("agent", json!({"query_disclosure": {}})), Code::Unauthenticated);
        assert_eq!(bench.alerts("PRINCIPAL_REKEYED").len(), 1);
        bench.keys.insert("agent".into(), key("new"));
        bench.open("agent");
    });
}

#[test]
fn only_the_operator_lifts_a_ban_on_recovery() {
    run(|bench| {
        bench.ok("operator", suspension("agent", json!({"recovery_permitted": false})));
        let token = signal(bench, "account-disabled", "agent", json!({}));
        bench.send(&token).unwrap();
        assert_eq!(bench.refused("alice", initiate("agent")), Code::Forbidden);
        bench.ok("operator", suspension("agent", json!({})));
        bench.ok("alice", initiate("agent"));
    });
}

#[test]
fn the_root_is_told_when_any_descendants_recovery_begins() {
    run(|bench| {
        let root = bench.open("agent");
        let child = delegate(bench, &root, "child", json!({}));
        let grandchild = delegate(bench, &child, "peer", json!({}));
        bench.act(&grandchild, "reserve");
        revoke(bench, &child);
        let notices = bench.records("ALE_DELEGATION_CHILD_REVOKED");
        assert_eq!(notices[0]["cascade_depth_remaining"], 1);
        triggers(bench, "agent");

        let recovery_ref = bench.ok("operator", initiate("peer"))["id"].clone();
        let ale = bench.last("ALE_DELEGATION_TREE_RECOVERY_INITIATED");
        has(&ale, json!({"prior_event_id": notices[1]["event_id"], "recovery_ref": recovery_ref}));
        has(
            &ale,
            json!({"root_mandate_jwt_id": root.mandate_id, "orchestrator_session_id": root.id}),
        );
        has(
            &ale,
            json!({"revoked_subtree_root": grandchild.mandate_id, "partial_so_ids": [root.so_id]}),
        );
        has(
            &ale,
            json!({
                "tree_recovery_strategy": "HUMAN_DECISION",
                "mandate_hold_scope": "SUBTREE_ONLY",
            }),
        );
        has(&ale["revoked_agents"][1], json!({"agent_id": "peer", "completion_state": "PARTIAL"}));
        assert_eq!(
            ale["still_active_agents"],
            json!([{"agent_id": "agent", "mandate_jwt_id": root.mandate_id, "so_id": root.so_id}])
        );
        assert!(triggers(bench, "agent").is_empty());

        let whole = json!({
            "agent_id": "child",
            "recovery_type": "CREDENTIAL_ROTATION",
            "mandate_hold_scope": "FULL_TREE",
        });
        bench.ok("operator", json!({"initiate_recovery": whole}));
        has(
            &triggers(bench, "agent")[0],
            json!({"trigger": "MANDATE_REVOCATION", "session_id": root.id}),
        );
    });
}
