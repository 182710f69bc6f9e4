//! `gec compliance` reports what the deployment is, and not what it might be.

use serde_json::{Value, json};

use crate::site::*;
use crate::work::Work;
use crate::{access, upgrade};

fn evidence(site: &Site) -> Value {
    let out = site.scratch("compliance.json");
    site.run(&["compliance", "--out", text(&out)]);
    serde_json::from_slice(&std::fs::read(out).unwrap()).unwrap()
}

fn statuses<const N: usize>(evidence: &Value, ids: [&str; N]) -> [Value; N] {
    let controls = evidence["controls"].as_array().unwrap();
    ids.map(|id| controls.iter().find(|control| control["id"] == id).unwrap()["status"].clone())
}

#[test]
fn each_control_follows_the_running_deployment() {
    let site = Site::new("process");
    let _up = site.up();
    let changing = ["mfa", "sign_in", "monitoring", "residency"];
    let fresh = evidence(&site);
    assert_eq!(statuses(&fresh, changing), ["not_met"; 4]);
    assert_eq!(statuses(&fresh, ["key_custody", "encryption_at_rest"]), ["not_met", "partial"]);
    assert_eq!(statuses(&fresh, ["integrity", "detection", "personal_data_window"]), ["met"; 3]);
    assert_eq!(fresh["retention"]["window_days"]["STANDARD"]["TRACE"], 90);
    assert_eq!(fresh["retention"]["window_days"]["SAFETY_CRITICAL"]["BLUEPRINT"], Value::Null);
    assert_eq!(fresh["frameworks"].as_object().unwrap().len(), 5);

    let work = Work::begin(&site);
    site.add("auditor", "audit");
    let operate = |operation| work.client.call(&work.operator, operation).unwrap();
    operate(json!({"configure_privacy": {"jurisdiction": "EU", "personal_data_days": 120}}));
    let [mut intent, done] = work.open().action("read");
    intent["submit_intent"]["metadata"] = json!({"to": "casey@example.org"});
    work.client.batch(&work.agent, &[intent, done]).unwrap();
    operate(json!({"erase": {"subject": "casey@example.org", "reason": "asked"}}));
    access::sign_in(&site, "operator", &access::enrol(&site, "operator"));
    site.run(&["access", "settings", "--require-sign-in", "true"]);

    let hardened = evidence(&site);
    assert_eq!(statuses(&hardened, changing), ["met"; 4]);
    assert_eq!(statuses(&hardened, ["personal_data_window", "erasure"]), ["partial", "met"]);
    assert_eq!(hardened["deletions"]["counts"]["redaction_event"], 1);
    assert_eq!(hardened["security_events"]["counts"]["TOTP_ENROLLED"], 1);
    assert_eq!(hardened["frameworks"]["GDPR"]["Art. 44"]["residency"], "met");
    assert_eq!(hardened["integrity"]["valid"], true);
    assert!(!hardened.to_string().contains("casey"));
}

#[test]
fn personal_data_that_an_earlier_release_logged_is_reported() {
    let site = upgrade::released("0.1.0");
    let _up = site.up();
    assert_eq!(statuses(&evidence(&site), ["detection", "integrity"]), ["not_met", "met"]);
}

#[test]
fn a_new_pattern_a_withheld_key_and_a_stopped_database_each_show() {
    let cluster = cluster::Cluster::start();
    let database = cluster.database(tempfile::tempdir().unwrap().path());
    let site = Site::with(&["--platform", "process", "--database", &database.url]);
    let _up = site.up();
    let work = Work::begin(&site);
    let [mut intent, done] = work.open().action("read");
    intent["submit_intent"]["metadata"] =
        json!({"badge": "EMP-1234", "to": ["casey@example.org", "robin@example.org"]});
    work.client.batch(&work.agent, &[intent, done]).unwrap();
    let controls = ["detection", "erasure", "durability"];
    assert_eq!(statuses(&evidence(&site), controls), ["met"; 3]);

    let patterns = json!([{"name": "BADGE", "regex": "EMP-[0-9]+"}]);
    for operation in [
        json!({"configure_privacy": {"patterns": patterns}}),
        json!({"place_legal_hold": {"subject": "robin@example.org", "reason": "a case"}}),
        json!({"erase": {"subject": "casey@example.org", "reason": "asked"}}),
    ] {
        work.client.call(&work.operator, operation).unwrap();
    }
    site.verified();
    cluster.pg_ctl(&["stop", "--mode", "fast"]);
    assert_eq!(statuses(&evidence(&site), controls), ["not_met", "partial", "not_met"]);
    cluster.pg_ctl(&["start"]);
}
