//! Type 4: patterns across sessions.

use crate::steps::*;

fn findings(report: &Value) -> Vec<String> {
    let line = |f: &Value| {
        format!(
            "{} {} {} {}",
            f["count"],
            text(&f["pattern"]),
            text(&f["agent_id"]),
            text(&f["policy_reference"])
        )
    };
    report["findings"].as_array().unwrap().iter().map(line).collect()
}

fn audit(bench: &mut Bench, scope: Value) -> Value {
    let id = bench.ok("auditor", json!({"run_audit": {"scope": scope}}))["id"].clone();
    bench.settle();
    has(
        &bench.last("SCHEDULED_AUDIT_INITIATED"),
        json!({"audit_id": id, "initiated_by": "auditor"}),
    );
    let report = bench.last("SCHEDULED_AUDIT_COMPLETED");
    assert_eq!(report["audit_id"], id);
    report
}

#[test]
fn a_report_counts_patterns_by_agent_and_policy_within_its_scope() {
    run(|bench| {
        let first = bench.open("peer");
        (0..2).for_each(|_| drop(bench.intend(&first, "delete")));
        bench.wait(10);
        let (since, second) = (bench.after(0), open_with_timeout(bench, "AUTO_APPROVE"));
        let routed = bench.intend(&second, "refund");
        exhaust_chain(bench);
        bench.report(&second, &routed, "write");

        let all = [
            "2 DENIALS peer no-delete",
            "1 ESCALATIONS agent refund-review",
            "1 AUTO_APPROVALS agent refund-review",
            "1 COMMITMENT_GAPS agent gec:commitment-gap",
            "1 ESCALATIONS agent gec:commitment-gap",
        ];
        let report = audit(bench, json!({}));
        assert_eq!(findings(&report), all);
        has(&report, json!({"findings_count": 5, "sessions": 2, "intents": 3}));
        assert_eq!(findings(&audit(bench, json!({"so_type_filter": ORDER}))), all[..1]);
        let window = json!({"time_window": {"from": since, "to": bench.after(0)}});
        assert_eq!(findings(&audit(bench, window)), all[1..]);
    });
}

#[test]
fn an_overdue_prd_alerts_and_starts_an_audit_of_its_policy() {
    run(|bench| {
        register_prd(bench, 60);
        let session = bench.open("agent");
        bench.intend(&session, "delete");
        bench.intend(&session, "refund");
        bench.wait(60);
        assert!(bench.records("PRD_REVIEW_DATE_EXCEEDED").is_empty());
        bench.wait(1);
        bench.wait(1);
        let [overdue] = &bench.records("PRD_REVIEW_DATE_EXCEEDED")[..] else { panic!("one entry") };
        has(overdue, json!({"prd_id": "prd-refunds", "policy_id": "refund-review"}));
        assert_eq!(bench.alerts("PRD_REVIEW_DATE_EXCEEDED")[0]["alert_severity"], "MEDIUM");
        assert_eq!(bench.last("SCHEDULED_AUDIT_INITIATED")["initiated_by"], "gec");
        assert_eq!(
            findings(&bench.last("SCHEDULED_AUDIT_COMPLETED")),
            ["1 ESCALATIONS agent refund-review"]
        );
    });
}

#[test]
fn host_cannot_keep_a_denial_out_of_a_report() {
    run(|bench| {
        let session = bench.open("agent");
        bench.intend(&session, "delete");
        let id =
            text(&bench.ok("auditor", json!({"run_audit": {"scope": {}}}))["id"]).parse().unwrap();
        bench.witness();
        let (whole, mut log) = (bench.entries.clone(), bench.entries.clone());
        log.retain(|logged| logged.kind.as_str() != "CEDAR_DENY_RECORDED");
        assert_eq!(code(bench.scan(id, &rechained(&log))), Code::Incomplete);
        assert!(bench.records("SCHEDULED_AUDIT_COMPLETED").is_empty());
        bench.scan(id, &whole).unwrap();
        assert_eq!(bench.last("SCHEDULED_AUDIT_COMPLETED")["findings_count"], 1);
    });
}

#[test]
fn a_report_says_how_many_entries_had_expired() {
    run(|bench| {
        let session = bench.open("agent");
        bench.act(&session, "read");
        bench.close(&session);
        let whole = audit(bench, json!({}));
        assert_eq!((&whole["intents"], whole.get("expired_entries")), (&json!(1), None));
        bench.wait(367 * DAY);
        bench.expire();
        has(&audit(bench, json!({})), json!({"sessions": 1, "intents": 0, "expired_entries": 5}));
    });
}
