//! Principals and their roles, object types and objects.

use crate::steps::*;

fn principal(name: &str, role: &str, key_name: &str) -> Value {
    let new = json!({"principal_id": name, "principal_type": role, "key": jwk(&key(key_name))});
    json!({"register_principal": new})
}

fn removal(name: &str) -> Value {
    json!({"remove_principal": {"principal_id": name}})
}

fn with_chain(name: &str) -> Value {
    let chain = json!([{"principal_id": name, "timeout_seconds": 60}]);
    json!({
        "register_object_type": Bench::object_type(json!({
            "so_type_id": "t/2",
            "designation_chain": chain,
        })),
    })
}

/// One of each operation, with the principals that may ask for it.
fn operations(bench: &mut Bench) -> Vec<(&'static str, Value)> {
    let id = json!(bench.new_id());
    let nothing = Session::new(
        "agent",
        "x",
        &json!({"session_id": id, "so_id": id, "mandate_id": id, "session_sequence_number": 0}),
    );
    let (in_session, soon) = (json!({"session_id": id, "idp_id": id}), bench.after(9));
    let prohibited = json!({"prohibition_id": "none"});
    vec![
        (
            "operator",
            json!({
                "configure": {
                    "sar_retention_days": 0,
                    "reauthorization_threshold": 0,
                    "conflict_resolution": "HEM",
                },
            }),
        ),
        ("operator admin", principal("agent", "AGENT", "agent")),
        ("operator admin", removal("nobody")),
        ("operator admin", with_chain("nobody")),
        ("operator admin alice", json!({"create_object": {"so_type_id": "none"}})),
        ("operator admin", json!({"archive_object": {"so_id": id}})),
        (
            "operator admin",
            json!({
                "register_rationale": {
                    "prd_id": "p",
                    "policy_id": "p",
                    "rationale": "r",
                    "review_date": soon,
                },
            }),
        ),
        ("operator admin", prohibition(2, "pry", json!({}))),
        ("auditor", json!({"certify_prohibition": prohibited})),
        ("operator admin", json!({"withdraw_prohibition": prohibited})),
        (
            "operator",
            json!({
                "grant_clearance": {
                    "pcr_id": "c",
                    "prohibition_id": "none",
                    "agent_id": "a",
                    "authority_ref": "r",
                    "expiry": soon,
                },
            }),
        ),
        ("operator admin agent alice auditor regulator", json!({"query_disclosure": {}})),
        ("agent", opening("x")),
        ("agent", intent(bench, &nothing, "read")),
        (
            "agent",
            json!({"record_transition": merged(in_session.clone(), json!({"action": "read"}))}),
        ),
        ("agent", json!({"record_failure": in_session})),
        ("agent source", json!({"session_status": {"session_id": id}})),
        ("agent source", closing(&nothing)),
        ("agent", delegation(&nothing, "child", json!({}))),
        (
            "source",
            json!({
                "open_reported_session": {
                    "agent_id": "a",
                    "so_id": id,
                    "so_type_id": "t",
                    "mandate_id": id,
                },
            }),
        ),
        ("source", event(&nothing, "IDP_SUBMITTED", json!({}))),
        (
            "source",
            json!({
                "raise_escalation": {
                    "session_id": id,
                    "trigger_class": 3,
                    "detail": "d",
                    "policy_reference": "p",
                },
            }),
        ),
        ("alice", json!({"list_escalations": {}})),
        ("alice", decision(&id, "APPROVE", json!({}))),
        ("operator admin agent source auditor regulator", json!({"read": {"collection": "sars"}})),
        ("auditor", json!({"acknowledge_alert": {"alert": {}}})),
        ("auditor", json!({"run_audit": {"scope": {}}})),
        ("operator", grant(bench, sessions(2, 1), 9)),
        ("operator", json!({"revoke_audit_access": {"auditor_id": "regulator", "reason": "r"}})),
        ("regulator", json!({"request_package": {}})),
        ("operator admin alice", revocation(&nothing, json!({}))),
        ("operator admin", suspension("nobody", json!({}))),
        ("operator admin alice", json!({"list_recoveries": {}})),
        ("operator alice", recovery("agent", "CREDENTIAL_ROTATION")),
        ("alice", disposition(&nothing, "ABANDON", json!({}))),
        ("operator", credential("agent", json!({}))),
        ("operator", restoration("agent", json!({}))),
        (
            "agent",
            json!({
                "create_cluster": {
                    "session_id": id,
                    "aggregation_rule": "ANY",
                    "resource_type": "TIME",
                    "budget": 1,
                },
            }),
        ),
        (
            "operator agent",
            json!({
                "transfer_budget": {
                    "cluster_id": id,
                    "source_session_id": id,
                    "destination_session_id": id,
                    "amount": 1,
                },
            }),
        ),
        ("operator admin", json!({"hold_cluster": {"cluster_id": id}})),
        ("operator admin", json!({"release_cluster": {"cluster_id": id}})),
        ("operator", json!({"configure_privacy": {}})),
        ("operator", json!({"set_profile": {"profile": "STANDARD"}})),
        ("source", json!({"report_record": {"data_type": "TRACE", "body": 1}})),
        ("operator", json!({"grant_personal_data": {"principal_id": "bob", "expiry": soon}})),
        // Nobody holds the right that it needs besides.
        ("", json!({"read_personal_data": {"sequence": 0, "purpose": "p"}})),
        ("operator", json!({"erase": {"subject": "s", "reason": "r"}})),
        ("operator", json!({"place_legal_hold": {"reason": "r"}})),
        ("operator", json!({"release_legal_hold": {"hold_id": id, "reason": "r"}})),
        ("operator admin auditor", json!({"list_controls": {}})),
        ("operator", json!({"configure_access": {}})),
        ("operator", json!({"set_groups": {"agent_id": "agent", "groups": []}})),
        ("operator", json!({"change_list": {"list_id": "l", "add": ["m"], "remove": []}})),
        ("operator admin", json!({"retire_object_type": {"so_type_id": "none"}})),
        ("operator admin", json!({"withdraw_rationale": {"prd_id": "none"}})),
        (
            "operator admin agent source alice auditor regulator",
            json!({"query_key": {"key_id": "0".repeat(64)}}),
        ),
        ("agent", json!({"record_unknown": {"session_id": id, "idp_id": id}})),
        ("agent", json!({"record_refusal": {"reason": "r"}})),
        (
            "agent",
            json!({"pin_definition": {"action": "a", "hash": gec_records::Digest::ZERO.to_string()}}),
        ),
        ("operator admin", json!({"enrol_totp": {"secret": "A".repeat(27), "code": ""}})),
        (
            "operator admin alice auditor regulator",
            json!({"sign_in": {"token_hash": gec_records::Digest::ZERO.to_string()}}),
        ),
    ]
}

#[test]
fn roles_are_not_interchangeable() {
    run(|bench| {
        bench.enrol("admin", "GOVERNANCE_ADMIN");
        let operations = operations(bench);
        assert_eq!(operations.len(), gec_records::request::OperationType::ALL.len());
        for (allowed, operation) in operations {
            for caller in ["operator", "admin", "agent", "source", "alice", "auditor", "regulator"]
            {
                let refusal = bench.call(caller, operation.clone()).err().map(|r| r.code);
                let may = allowed.split(' ').any(|name| name == caller);
                assert_eq!(
                    refusal != Some(Code::Forbidden),
                    may,
                    "{caller}: {operation}: {refusal:?}"
                );
            }
            assert_eq!(bench.refused("transmitter", operation), Code::RequestMalformed);
        }
    });
}

#[test]
fn one_name_or_key_cannot_hold_two_roles() {
    run(|bench| {
        for taken in [
            principal("alice", "AUDIT", "new"),
            principal("new", "AUDIT", "alice"),
            principal("gec", "AGENT", "new"),
        ] {
            assert_eq!(bench.refused("operator", taken), Code::Conflict);
        }
        bench.ok("operator", principal("new", "AUDIT", "new"));
        has(
            &bench.last("PRINCIPAL_REGISTERED"),
            json!({"principal_id": "new", "principal_type": "AUDIT"}),
        );
    });
}

#[test]
fn an_audit_principal_cannot_be_in_a_designation_chain() {
    run(|bench| {
        assert_eq!(bench.refused("operator", with_chain("auditor")), Code::Conflict);
        assert_eq!(bench.refused("operator", with_chain("agent")), Code::NotFound);
        bench.ok("operator", with_chain("bob"));

        bench.ok("operator", removal("bob"));
        assert_eq!(bench.refused("operator", principal("bob", "AUDIT", "bob")), Code::Conflict);
        bench.ok("operator", principal("bob", "HEM", "bob"));
    });
}

#[test]
fn a_removed_agent_loses_its_sessions_and_its_voice() {
    run(|bench| {
        let session = bench.open("agent");
        bench.ok("operator", removal("agent"));
        assert_eq!(bench.last("PRINCIPAL_REMOVED")["principal_id"], "agent");
        assert_eq!(bench.sar(&session.id).unwrap()["close_reason"], "TERMINATE_DECISION");
        assert_eq!(bench.refused("agent", closing(&session)), Code::Unauthenticated);
        assert_eq!(bench.refused("operator", removal("operator")), Code::Forbidden);
    });
}

#[test]
fn an_object_type_is_checked_and_never_changes() {
    run(|bench| {
        let register = |changes| json!({"register_object_type": Bench::object_type(changes)});
        assert_eq!(bench.refused("operator", register(json!({}))), Code::Conflict);
        let lost = json!({"states": ["A"], "initial_state": "B"});
        for changes in [
            json!({"so_type_id": "t/2", "state_machine": lost}),
            json!({
                "so_type_id": "t/2",
                "designation_chain": [],
                "timeout_disposition": "AUTO_APPROVE",
            }),
        ] {
            assert_eq!(bench.refused("operator", register(changes)), Code::OperationInvalid);
        }
        bench.ok("operator", register(json!({"so_type_id": "t/2"})));
    });
}

#[test]
fn an_object_is_archived_only_when_no_session_is_on_it() {
    run(|bench| {
        let session = bench.open("agent");
        let archive = json!({"archive_object": {"so_id": session.so_id}});
        assert_eq!(bench.refused("operator", archive.clone()), Code::Conflict);
        bench.close(&session);
        bench.ok("operator", archive);
        assert_eq!(bench.refused("agent", opening(&session.mandate)), Code::NotFound);
    });
}
