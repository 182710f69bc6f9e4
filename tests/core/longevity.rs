//! Honest use, however long, fills no table.

use gec_records::attestation::MAX_CERTIFIED_KEYS;

use crate::properties::tables;
use crate::steps::*;

const POLICY: &str = r#"
@history("a = count of * per task; b = count of * per agent; c = count of * per mandate; d = count of * per user")
permit (principal, action, resource);
@id("review") @hem_required permit (principal, action == Action::"refund", resource);
"#;

/// Brings in one of everything, uses it, and retires it as an operator would.
fn work_a_month(bench: &mut Bench, month: u64) {
    let [agent, kind, prd, user] =
        ["agent", "type", "prd", "user"].map(|it| format!("{it}-{month:03}"));
    bench.enrol(&agent, "AGENT");
    let rationale = json!({"prd_id": prd, "policy_id": "review", "rationale": "r", "review_date": bench.after(DAY)});
    let set_up = [
        json!({"register_object_type": Bench::object_type(json!({"so_type_id": kind}))}),
        json!({"register_rationale": rationale}),
        json!({"set_groups": {"agent_id": agent, "groups": ["g"]}}),
        json!({"change_list": {"list_id": "payees", "members": [user]}}),
    ];
    set_up.into_iter().for_each(|operation| drop(bench.ok("operator", operation)));

    let first = bench.open_with(&agent, json!({"so_type_id": kind}));
    // Its task is never ended, as after a crash of the agent.
    let task = json!({"task_id": bench.new_id(), "on_behalf_of": user});
    let session = reopen(bench, &first, task);
    let routed = bench.intend(&session, "refund");
    bench.ok(
        "alice",
        decision(
            &routed["hem_id"],
            "APPROVE_WITH_CONSTRAINTS",
            json!({"constraints": FORBID_SHIP}),
        ),
    );
    bench.report(&session, &routed, "refund");
    bench.close(&session);
    bench.close(&first);

    for operation in [
        json!({"remove_principal": {"principal_id": agent}}),
        json!({"archive_object": {"so_id": session.so_id}}),
        json!({"retire_object_type": {"so_type_id": kind}}),
        json!({"withdraw_rationale": {"prd_id": prd}}),
    ] {
        bench.ok("operator", operation);
    }
    bench.wait(61 * DAY / 2);
}

#[test]
fn ten_years_leave_nothing_in_the_tables_but_the_rings_that_overwrite_themselves() {
    run_with(POLICY, |bench| {
        let mut size_after = |months: std::ops::Range<u64>| {
            months.for_each(|month| work_a_month(bench, month));
            (tables(bench).len(), bench.records("REQUEST_PROCESSED").len())
        };
        let ((early, before), (late, after)) = (size_after(0..24), size_after(24..120));
        // A request, with its place in the order, takes up to 64 bytes, and a removed name 34.
        let rings = (after - before) * 64 + 96 * 34;
        assert!(
            late - early <= rings,
            "the tables grew by {} bytes, the rings by {rings}",
            late - early
        );
        assert!(!String::from_utf8(bench.lines(0)).unwrap().contains("CAPACITY_REACHED"));
    });
}

#[test]
fn a_retired_type_and_a_withdrawn_prd_give_their_rows_back() {
    run(|bench| {
        let before = open_with_timeout(bench, "SUSPEND");
        let after = open_with_timeout(bench, "AUTO_APPROVE");
        let kind = bench.records("SO_TYPE_REGISTERED")[1]["so_type_id"].clone();
        let retire = json!({"retire_object_type": {"so_type_id": kind}});
        assert_eq!(bench.refused("operator", retire.clone()), Code::Conflict);
        bench.close(&before);
        bench.ok("operator", json!({"archive_object": {"so_id": before.so_id}}));
        bench.ok("operator", retire);
        bench.ok(
            "operator",
            json!({"register_object_type": Bench::object_type(json!({"so_type_id": kind}))}),
        );
        register_prd(bench, DAY);
        bench.ok("operator", json!({"withdraw_rationale": {"prd_id": "prd-refunds"}}));
        bench.intend(&after, "refund");
        exhaust_chain(bench);
        assert_eq!(bench.last("HEM_RESOLVED")["decision_type"], "AUTO_APPROVE");
        assert_eq!(bench.last("HEM_TRIGGERED")["policy_rationale_id"], Value::Null);
    });
}

#[test]
fn what_an_old_key_signed_is_still_known_after_many_new_ones() {
    run(|bench| {
        let (root, first) = (bench.open("agent"), bench.image.signer());
        let child = delegate(bench, &root, "child", json!({}));
        bench.close(&child);
        let parent = bench.last("SAR_GENERATED");
        (0..MAX_CERTIFIED_KEYS + 2).for_each(|_| bench.rotate_key());
        reopen(bench, &child, json!({"causal_parent": parent}));
        let query = |id: String| json!({"query_key": {"key_id": id}});
        assert_eq!(
            bench.ok("alice", query(first.id().to_string()))["public_key"],
            first.public().to_string()
        );
        assert_eq!(bench.refused("alice", query(key("host").id().to_string())), Code::NotFound);
    });
}
