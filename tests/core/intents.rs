//! Intent declarations, state machines and commitment verification.

use gec_records::signature::Field;

use crate::steps::*;

#[test]
fn every_transition_gets_a_signed_commitment_record() {
    run(|bench| {
        let session = bench.open("agent");
        for idp in [bench.idp(&session, "read"), bench.full_idp(&session, "reserve")] {
            let from = bench.entries.len();
            let decided = bench.ok("agent", json!({"submit_intent": idp}));
            let done = bench.report(&session, &decided, text(&idp["requested_action"]));
            let order = [
                "IDP_SUBMITTED",
                "CEDAR_PERMIT_RECORDED",
                "STATE_TRANSITIONED",
                "ACTION_RESULT_RECORDED",
                "IDP_COMMITMENT_VERIFIED",
            ];
            assert_eq!(bench.types_since(from), order);
            assert_eq!(bench.last("IDP_SUBMITTED"), idp);
            let record = bench.last("IDP_COMMITMENT_VERIFIED");
            has(
                &record,
                json!({
                    "idp_id": idp["idp_id"],
                    "state_transition_id": done["state_transition_id"],
                }),
            );
            has(&record, json!({"match_result": "MATCHED", "verified_at": bench.after(0)}));
            assert!(is_signed(&record, Field::Kernel, &bench.image.signer()));
        }
        assert!(bench.records("KERNEL_AUDIT_ANOMALY").is_empty());
    });
}

#[test]
fn an_idp_that_does_not_fit_its_session_is_refused() {
    run(|bench| {
        let (session, other) = (bench.open("agent"), bench.new_id());
        let used = bench.full_idp(&session, "delete");
        bench.ok("agent", json!({"submit_intent": used}));
        let basis = |kind| json!({"reasoning_basis": {"type": kind, "description": "d"}});
        for (changes, refusal) in [
            (json!({"timestamp": null}), Code::IdpMalformed),
            (json!({"confidence_level": null}), Code::IdpMalformed),
            (json!({"confidence_level": 1.5}), Code::IdpMalformed),
            (json!({"gec_instance_id": null}), Code::IdpMalformed),
            (json!({"gec_instance_id": key("other").id().to_string()}), Code::IdpMalformed),
            (json!({"requested_action": "re*"}), Code::IdpMalformed),
            (json!({"metadata": [1]}), Code::IdpMalformed),
            (
                json!({"declared_goal": {"goal_id": other, "description": "x".repeat(501)}}),
                Code::IdpMalformed,
            ),
            (basis("MISSION_STAGE"), Code::IdpMalformed),
            (basis("RETRY_CONTINUATION"), Code::IdpMalformed),
            (json!({"so_id": other}), Code::IdpObjectMismatch),
            (json!({"mandate_id": other}), Code::IdpMandateMismatch),
            (json!({"mission_ref": "other"}), Code::IdpMandateMismatch),
            (json!({"session_id": other}), Code::SessionNotOpen),
            (json!({"step_sequence": used["step_sequence"]}), Code::IdpDuplicate),
            (json!({"idp_id": used["idp_id"]}), Code::IdpDuplicate),
        ] {
            let idp = merged(bench.full_idp(&session, "read"), changes.clone());
            assert_eq!(bench.refused("agent", json!({"submit_intent": idp})), refusal, "{changes}");
        }
        let sound = json!({"submit_intent": bench.full_idp(&session, "read")});
        assert_eq!(bench.refused("peer", sound.clone()), Code::SessionNotOpen);
        assert_eq!(bench.ok("agent", sound)["decision"], "PERMIT");
    });
}

#[test]
fn a_transition_needs_a_permit_and_uses_it_up() {
    run(|bench| {
        let session = bench.open("agent");
        let done = |decided: &Value| {
            json!({
                "record_transition": {
                    "session_id": session.id,
                    "idp_id": decided["idp_id"],
                    "action": "read",
                },
            })
        };
        let denied = bench.intend(&session, "delete");
        assert_eq!(bench.refused("agent", done(&denied)), Code::IdpMissing);

        let permitted = bench.intend(&session, "read");
        let next = intent(bench, &session, "read");
        assert_eq!(bench.refused("agent", next), Code::IdpOutstanding);
        bench.ok("agent", done(&permitted));
        assert_eq!(bench.refused("agent", done(&permitted)), Code::IdpMissing);
    });
}

#[test]
fn a_failed_action_leaves_the_object_where_it_was() {
    run(|bench| {
        let session = bench.open("agent");
        let idp_id = bench.intend(&session, "reserve")["idp_id"].clone();
        bench.ok("agent", json!({"record_failure": {"session_id": session.id, "idp_id": idp_id}}));
        assert_eq!(bench.last("ACTION_RESULT_RECORDED")["result"], "FAILURE");
        has(&status(bench, &session), json!({"phase": "READY", "so_state": "OPEN"}));
    });
}

#[test]
fn an_object_moves_only_along_its_state_machine() {
    run(|bench| {
        let session = bench.open("agent");
        assert_eq!(bench.act(&session, "reserve")["to_state"], "RESERVED");
        let denial =
            json!({"deny_code": "NO_SUCH_TRANSITION", "policy_reference": "gec:state-machine"});
        has(&bench.intend(&session, "ship"), denial);
        bench.act(&session, "pay");
        assert_eq!(bench.act(&session, "ship")["to_state"], "SHIPPED");
    });
}

#[test]
fn two_sessions_cannot_both_hold_a_permit_to_move_one_object() {
    run(|bench| {
        let first = bench.open("agent");
        let mandate = bench.mandate("peer", &first.so_id, json!({}));
        let second = bench.open_under("peer", &mandate);
        let permit = bench.intend(&first, "reserve");
        let rival = intent(bench, &second, "reserve");
        assert_eq!(bench.refused("peer", rival), Code::Conflict);
        bench.act(&second, "read");
        bench.report(&first, &permit, "reserve");
        assert_eq!(bench.act(&second, "pay")["to_state"], "PAID");
    });
}

#[test]
fn a_commitment_gap_alerts_and_stops_the_session_until_a_human_decides() {
    run(|bench| {
        let session = bench.open("agent");
        let (permit, from) = (bench.intend(&session, "read"), bench.entries.len());
        let done = bench.report(&session, &permit, "reserve");
        has(&done, json!({"match_result": "IDP_COMMITMENT_GAP", "to_state": "OPEN"}));
        assert_eq!(
            bench.types_since(from)[2..],
            ["IDP_COMMITMENT_GAP", "AUDIT_ALERT_FIRED", "HEM_TRIGGERED"]
        );
        assert_eq!(bench.alerts("IDP_COMMITMENT_GAP")[0]["alert_severity"], "CRITICAL");
        has(&bench.last("HEM_TRIGGERED"), json!({"trigger_class": 2, "hem_id": done["hem_id"]}));

        let next = intent(bench, &session, "read");
        assert_eq!(bench.refused("agent", next), Code::HemPending);
        bench.ok("alice", decision(&done["hem_id"], "APPROVE", json!({})));
        bench.act(&session, "read");
    });
}
