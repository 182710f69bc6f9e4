//! SO Clusters: ALE-010, 018, 019 and 020.

use crate::steps::*;

struct Cluster {
    id: Value,
    orchestrator: Session,
    members: [Session; 3],
}

/// Each member has 10 of a budget of 100.
fn cluster(bench: &mut Bench, rule: &str) -> Cluster {
    let orchestrator = bench.open("agent");
    let asked = json!({
        "session_id": orchestrator.id,
        "aggregation_rule": rule,
        "resource_type": "API_CALLS",
        "budget": 100,
    });
    let asked = merged(asked, json!({"quorum": (rule == "QUORUM").then_some(2)}));
    let id = bench.ok("agent", json!({"create_cluster": asked}))["id"].clone();
    let terms = json!({"cluster_id": id, "budget": 10, "blocking": false});
    let members = [(); 3].map(|()| delegate(bench, &orchestrator, "child", terms.clone()));
    Cluster { id, orchestrator, members }
}

fn transfer(cluster: &Cluster, amount: u64) -> Value {
    let [from, to, _] = &cluster.members;
    json!({"transfer_budget": {
        "cluster_id": cluster.id, "source_session_id": from.id, "destination_session_id": to.id, "amount": amount,
    }})
}

#[test]
fn achievability_follows_each_aggregation_rule() {
    let (degraded, lost) = (("DEGRADED", "REASSIGN_REVOKED"), ("UNACHIEVABLE", "HALT_REMAINING"));
    for (rule, verdicts) in [
        ("ALL_COMPLETE", vec![lost]),
        ("QUORUM", vec![degraded, lost]),
        ("ANY", vec![degraded, degraded, lost]),
        ("FIRST_COMPLETE", vec![degraded, degraded, lost]),
    ] {
        run(|bench| {
            let cluster = cluster(bench, rule);
            for (nth, (achievability, advice)) in verdicts.into_iter().enumerate() {
                revoke(bench, &cluster.members[nth]);
                let ale = &bench.records("ALE_CLUSTER_PARTIAL_REVOCATION")[nth];
                has(
                    ale,
                    json!({
                        "aggregation_rule": rule,
                        "cluster_achievability": achievability,
                        "recommended_disposition": advice,
                    }),
                );
                assert_eq!(
                    ale["prior_event_id"],
                    bench.records("ALE_SESSION_REVOKED")[nth]["event_id"]
                );
            }
        });
    }
}

#[test]
fn a_goal_that_is_met_stays_achievable() {
    run(|bench| {
        let Cluster { id, orchestrator, members: [done, fallen, active] } = cluster(bench, "ANY");
        bench.close(&done);
        revoke(bench, &fallen);
        let ale = bench.last("ALE_CLUSTER_PARTIAL_REVOCATION");
        has(
            &ale,
            json!({
                "cluster_id": id,
                "orchestrator_session_id": orchestrator.id,
                "revoked_member_agent_id": "child",
            }),
        );
        has(
            &ale,
            json!({"cluster_achievability": "ACHIEVABLE", "recommended_disposition": "CONTINUE"}),
        );
        has(
            &ale,
            json!({
                "members_still_active": [active.id],
                "members_completed": [done.id],
                "members_revoked": [fallen.id],
            }),
        );
        bench.act(&orchestrator, "read");
    });
}

#[test]
fn an_unachievable_cluster_halts_its_members_and_blocks_its_orchestrator() {
    run(|bench| {
        let cluster = cluster(bench, "ALL_COMPLETE");
        revoke(bench, &cluster.members[0]);
        has(
            &bench.records("ALE_DELEGATION_CHILD_REVOKED")[0],
            json!({"parent_goal_impact": "BLOCKING", "cluster_id": cluster.id}),
        );
        assert!(cluster.members.iter().all(|member| bench.sar(&member.id).is_some()));
        let next = intent(bench, &cluster.orchestrator, "read");
        assert_eq!(bench.refused("agent", next), Code::DelegationBlocked);
    });
}

#[test]
fn a_budget_transfer_is_recorded_and_bounded() {
    run(|bench| {
        let cluster = cluster(bench, "ANY");
        assert_eq!(bench.refused("child", transfer(&cluster, 4)), Code::Forbidden);
        for (caller, authority) in [("agent", "GEC_INITIATED"), ("operator", "OPERATOR_CONFIGURED")]
        {
            bench.ok(caller, transfer(&cluster, 4));
            let ale = bench.last("ALE_CLUSTER_BUDGET_TRANSFER");
            has_fields(
                &ale,
                "event_id prior_event_id source_agent_id source_session_id destination_agent_id destination_session_id gec_signature",
            );
            has(&ale, json!({"transferred_resource_type": "API_CALLS", "transferred_amount": 4}));
            has(&ale, json!({"remaining_cluster_budget": 100, "transfer_authority": authority}));
        }
        assert_eq!(bench.refused("agent", transfer(&cluster, 3)), Code::Conflict);
        let greedy = delegation(
            &cluster.orchestrator,
            "peer",
            json!({"cluster_id": cluster.id, "budget": 71}),
        );
        let mandate = bench.ok("agent", greedy)["mandate"].clone();
        assert_eq!(bench.refused("peer", opening(text(&mandate))), Code::Conflict);
    });
}

#[test]
fn an_orchestrators_transfer_needs_a_policy() {
    run_with(r#"permit (principal, action == Action::"read", resource);"#, |bench| {
        let cluster = cluster(bench, "ANY");
        assert_eq!(bench.refused("agent", transfer(&cluster, 1)), Code::PolicyDeny);
        bench.ok("operator", transfer(&cluster, 1));
    });
}

#[test]
fn a_blocked_cluster_tells_its_members_and_takes_no_new_one() {
    for (reason, resolution) in
        [("HEM_ESCALATION_PENDING", "HEM_RESOLVED"), ("OPERATOR_HOLD", "OPERATOR_RELEASED")]
    {
        run(|bench| {
            let cluster = cluster(bench, "ANY");
            let (join, named) =
                (opening(&cluster.members[0].mandate), json!({"cluster_id": cluster.id}));
            let (caller, end) = if reason == "OPERATOR_HOLD" {
                bench.ok("operator", json!({"hold_cluster": named}));
                ("operator", json!({"release_cluster": named}))
            } else {
                let routed = bench.intend(&cluster.orchestrator, "refund");
                ("alice", decision(&routed["hem_id"], "APPROVE", json!({})))
            };
            let told = |bench: &mut Bench, achievability| {
                let news = triggers(bench, "child");
                assert_eq!(news.len(), 3);
                has(
                    &news[2],
                    json!({
                        "trigger": "CLUSTER_STATUS_CHANGE",
                        "cluster_achievability": achievability,
                    }),
                );
            };
            let start = bench.last("ALE_CLUSTER_BLOCK_START");
            has(
                &start,
                json!({
                    "block_reason": reason,
                    "affected_member_count": 3,
                    "orchestrator_session_id": cluster.orchestrator.id,
                }),
            );
            told(bench, "DEGRADED");
            assert_eq!(bench.refused("child", join.clone()), Code::ClusterBlocked);

            bench.wait(5);
            bench.ok(caller, end);
            has(
                &bench.last("ALE_CLUSTER_BLOCK_END"),
                json!({
                    "prior_event_id": start["event_id"],
                    "resolution_type": resolution,
                    "block_duration_seconds": 5,
                }),
            );
            told(bench, "ACHIEVABLE");
            bench.ok("child", join);
        });
    }
}

#[test]
fn a_suspended_orchestrator_blocks_its_cluster_and_takes_it_down() {
    run(|bench| {
        prohibit(bench, 0, "enrich", json!({}));
        let cluster = cluster(bench, "ANY");
        (0..3).for_each(|_| drop(bench.intend(&cluster.orchestrator, "enrich")));
        let violation = &bench.last("CAP_VIOLATION_DETECTED")["violation_id"];
        has(
            &bench.last("ALE_CLUSTER_BLOCK_START"),
            json!({"block_reason": "CAP_SUSPENSION", "block_ref": violation}),
        );
        assert_eq!(bench.records("SAR_GENERATED").len(), 4);
    });
}
