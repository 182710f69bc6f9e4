use super::*;

fn granting(bench: &Bench, reader: &str, seconds: u64) -> Value {
    json!({"grant_personal_data": {"principal_id": reader, "expiry": bench.after(seconds)}})
}

fn reading() -> Value {
    json!({"read_personal_data": {"sequence": 7, "purpose": "a subject's access request"}})
}

#[test]
fn reading_an_original_needs_a_right_that_ends_and_is_logged() {
    run(|bench| {
        for reader in ["operator", "auditor", "agent"] {
            assert_eq!(bench.refused(reader, reading()), Code::Forbidden);
        }
        for (reader, seconds) in [("agent", 60), ("auditor", 91 * DAY)] {
            let grant = granting(bench, reader, seconds);
            assert_eq!(bench.refused("operator", grant), Code::OperationInvalid);
        }
        assert!(bench.records("PERSONAL_DATA_READ").is_empty());

        bench.ok("operator", granting(bench, "auditor", 60));
        has(&bench.ok("auditor", reading()), json!({"from_sequence": 7, "limit": 1}));
        let logged = json!({"principal_id": "auditor", "entry_sequence": 7, "purpose": "a subject's access request"});
        has(&bench.last("PERSONAL_DATA_READ"), logged);
        bench.wait(60);
        assert_eq!(bench.refused("auditor", reading()), Code::Forbidden);
    });
}

#[test]
fn an_external_auditor_reads_originals_only_within_the_grant() {
    run(|bench| {
        bench.ok("operator", granting(bench, "regulator", DAY));
        assert_eq!(bench.refused("regulator", reading()), Code::OutOfScope);
        bench.ok("operator", grant(bench, sessions(2, 3), DAY));
        let scope = &bench.ok("regulator", reading())["scope"];
        assert_eq!(scope["session_range"], json!({"first": 2, "last": 3}));
    });
}

#[test]
fn a_search_for_personal_data_is_refused_and_not_logged() {
    run(|bench| {
        let search = |term: &str| json!({"read": {"collection": "entries", "contains": term}});
        assert_eq!(bench.refused("auditor", search(EMAIL)), Code::OperationInvalid);
        assert!(!is_logged(bench, "casey"));
        bench.ok("auditor", search("refund"));
    });
}

#[test]
fn records_are_tagged_and_go_only_where_a_transfer_allows() {
    run(|bench| {
        bench.ok("operator", json!({"configure_privacy": {"jurisdiction": "EU"}}));
        for (name, role, place) in
            [("swiss", "AGENT", "CH"), ("sec", "VERIFIED_EXTERNAL_AUDITOR", "US")]
        {
            let new = json!({
                "principal_id": name, "principal_type": role, "key": jwk(&key(name)),
                "jurisdiction": place,
            });
            bench.ok("operator", json!({"register_principal": new}));
        }
        for (agent, tag) in [("agent", "EU"), ("swiss", "CH")] {
            let session = bench.open(agent);
            bench.act(&session, "read");
            let mut own = bench.entries.iter().filter(|l| l.session() == Some(session.number));
            assert!(own.all(|logged| logged.entry["payload"]["jurisdiction"] == tag));
        }

        let abroad = json!({
            "principal_id": "abroad", "principal_type": "HEM", "key": jwk(&key("abroad")),
            "jurisdiction": "US",
        });
        bench.ok("operator", json!({"register_principal": abroad}));
        assert_eq!(bench.refused("abroad", json!({"list_escalations": {}})), Code::Residency);
        bench.ok("alice", json!({"list_escalations": {}}));

        let takings = [json!({"read": {"collection": "sars"}}), json!({"request_package": {}})];
        let mut transfers = Vec::new();
        for auditor in ["sec", "regulator"] {
            let grant = json!({"auditor_id": auditor, "scope": {}, "expiry": bench.after(DAY)});
            bench.ok("operator", json!({"grant_audit_access": grant}));
        }
        for origin in ["EU", "CH"] {
            for taking in &takings {
                assert_eq!(bench.refused("sec", taking.clone()), Code::Residency);
            }
            transfers.push(json!({"from": origin, "to": "US"}));
            bench.ok("operator", json!({"configure_privacy": {"transfers": transfers}}));
        }
        for taking in takings {
            bench.ok("sec", taking.clone());
            assert_eq!(bench.refused("regulator", taking), Code::Residency);
        }
    });
}

#[test]
fn only_an_operator_brings_a_jurisdiction_into_use() {
    run(|bench| {
        bench.enrol("admin", "GOVERNANCE_ADMIN");
        let agent = |name: &str| {
            json!({"register_principal": {
                "principal_id": name, "principal_type": "AGENT", "key": jwk(&key(name)),
                "jurisdiction": "EU",
            }})
        };
        assert_eq!(bench.refused("admin", agent("first")), Code::Forbidden);
        bench.ok("operator", agent("first"));
        bench.ok("admin", agent("second"));
    });
}
