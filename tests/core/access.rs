//! Reads, and the grants of external auditors.

use crate::steps::*;

fn read(collection: &str, more: Value) -> Value {
    json!({"read": merged(json!({"collection": collection}), more)})
}

#[test]
fn an_audit_principal_reads_everything_and_a_hem_principal_nothing() {
    run(|bench| {
        for collection in ["entries", "sars", "rationale", "ales"] {
            let allowed = bench.ok("auditor", read(collection, json!({})));
            assert_eq!(allowed, json!({"collection": collection, "limit": 100}));
            assert_eq!(bench.refused("alice", read(collection, json!({}))), Code::Forbidden);
        }
        assert_eq!(
            bench.refused("auditor", read("sars", json!({"limit": 1001}))),
            Code::OperationInvalid
        );
    });
}

#[test]
fn an_agent_reads_only_its_own_sars() {
    run(|bench| {
        for query in [read("entries", json!({})), read("sars", json!({"agent_id": "peer"}))] {
            assert_eq!(bench.refused("agent", query), Code::OutOfScope);
        }
        assert_eq!(bench.ok("agent", read("sars", json!({})))["agent_id"], "agent");
    });
}

#[test]
fn an_external_auditor_is_held_to_the_scope_of_the_grant() {
    run(|bench| {
        let package = |scope: &Value| json!({"request_package": {"scope": scope}});
        for ungranted in [read("sars", json!({})), package(&json!({}))] {
            assert_eq!(bench.refused("regulator", ungranted), Code::OutOfScope);
        }
        let window =
            |seconds| json!({"time_window": {"from": bench.after(0), "to": bench.after(seconds)}});
        let (granted, longer) = (
            merged(merged(sessions(2, 5), window(60)), json!({"so_type_filter": ORDER})),
            window(61),
        );
        bench.ok("operator", grant(bench, granted.clone(), DAY));
        has(
            &bench.last("EXTERNAL_AUDIT_ACCESS_GRANTED"),
            json!({
                "auditor_id": "regulator",
                "granted_by": "operator",
                "scope": granted,
                "expiry": bench.after(DAY),
            }),
        );

        for wider in [
            sessions(1, 5),
            sessions(2, 6),
            longer,
            json!({"so_type_filter": null}),
            json!({"so_type_filter": "other"}),
        ] {
            let scope = merged(granted.clone(), wider);
            for operation in [read("entries", json!({"scope": scope})), package(&scope)] {
                assert_eq!(bench.refused("regulator", operation), Code::OutOfScope);
            }
        }
        assert_eq!(bench.ok("regulator", read("entries", json!({})))["scope"], granted);
        bench.ok("regulator", package(&merged(granted, sessions(3, 4))));
    });
}

#[test]
fn a_grant_expires_by_itself_or_is_revoked() {
    run(|bench| {
        bench.ok("operator", grant(bench, json!({}), 60));
        bench.wait(59);
        bench.ok("regulator", read("sars", json!({})));
        bench.wait(1);
        has(
            &bench.last("EXTERNAL_AUDIT_ACCESS_REVOKED"),
            json!({"revocation_reason": "the grant expired", "revoked_at": bench.after(0)}),
        );
        assert_eq!(bench.refused("regulator", read("sars", json!({}))), Code::OutOfScope);

        bench.ok("operator", grant(bench, json!({}), 60));
        bench.ok(
            "operator",
            json!({"revoke_audit_access": {"auditor_id": "regulator", "reason": "done"}}),
        );
        assert_eq!(bench.last("EXTERNAL_AUDIT_ACCESS_REVOKED")["revocation_reason"], "done");
        assert_eq!(bench.refused("regulator", read("sars", json!({}))), Code::OutOfScope);
    });
}
