//! Packages, reports, exports and compliance evidence for part of the log.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::site::*;
use crate::work::Work;

/// Longer than a block of the index, with one address in it.
fn long_session(work: &Work, address: &str) {
    let mut session = work.open();
    let mut operations: Vec<_> = (0..60).flat_map(|_| session.action("work")).collect();
    operations[0]["submit_intent"]["metadata"] = json!({"to": address});
    operations.chunks(40).for_each(|some| drop(work.client.batch(&work.agent, some).unwrap()));
    work.close(&session);
}

fn time_of(log: &[Value], event_type: &str, session: u64) -> String {
    let is_it = |entry: &&Value| {
        entry["payload"]["event_type"] == event_type && entry["payload"]["session"] == session
    };
    log.iter().find(is_it).unwrap()["timestamp"].as_str().unwrap().to_owned()
}

fn verify(site: &Site, path: &Path, more: &[&str]) -> std::process::Output {
    site.attempt(
        &[&["verify", text(path), "--trust", text(&site.path("trust.json"))], more].concat(),
    )
}

fn export(site: &Site, name: &str, more: &[&str]) -> PathBuf {
    let out = site.scratch(name);
    site.run(&[&["export", "--out", text(&out)], more].concat());
    out
}

#[test]
fn a_package_a_report_an_export_and_the_evidence_hold_one_period() {
    let site = Site::new("process");
    site.use_small_segments();
    let up = site.up();
    let work = Work::begin(&site);
    (1..=7).for_each(|number| long_session(&work, &format!("user{number}@example.org")));
    for subject in ["user1@example.org", "user4@example.org"] {
        work.client
            .call(&work.operator, json!({"erase": {"subject": subject, "reason": "asked"}}))
            .unwrap();
    }
    site.add("auditor", "audit");
    site.add("regulator", "verified-external-auditor");
    site.run(&["audit", "grant", "regulator"]);
    let log = site.verified().log;
    let (from, until) = (time_of(&log, "SESSION_OPENED", 4), time_of(&log, "SAR_GENERATED", 4));
    let of_session = |entries: &[Value]| {
        let own = entries.iter().filter(|entry| entry["payload"]["session"] == 4);
        own.map(|entry| entry["chain_hash"].clone()).collect::<Vec<_>>()
    };

    // With the first session's segments away, whatever reads them fails.
    let (shelf, unmounted) = (site.scratch("shelf"), site.scratch("unmounted"));
    let before = time_of(&log, "SESSION_OPENED", 2);
    up.stop();
    site.run(&["segments", "--move-to", text(&shelf), "--before", &before]);
    std::fs::rename(&shelf, &unmounted).unwrap();
    let up = site.up();

    let out = site.scratch("package.json");
    let package = |scope: &[&str]| {
        site.run(
            &[&["audit", "package", "--as", "regulator", "--out", text(&out)], scope].concat(),
        );
        assert_eq!(json_of(&verify(&site, &out, &[]), 0)["counts"]["keys_destroyed"], 1);
        let package: Value = serde_json::from_slice(&std::fs::read(&out).unwrap()).unwrap();
        assert_eq!(of_session(package["event_log_records"].as_array().unwrap()), of_session(&log));
        package
    };
    package(&["--sessions", "4"]);
    // A range stands for sessions whose openings the enclave was never shown.
    let by_time = package(&["--from", &from, "--to", &from]);
    assert_eq!(by_time["evidence"]["excluded_sessions"][0]["first"], 1);
    let report = site.run(&["audit", "report", "--as", "auditor", "--sessions", "3-5"]);
    assert_eq!((&report["sessions"], &report["intents"]), (&json!(3), &json!(180)));

    let evidence = site.scratch("compliance.json");
    site.run(&["compliance", "--out", text(&evidence), "--from", &from, "--until", &until]);
    let evidence: Value = serde_json::from_slice(&std::fs::read(evidence).unwrap()).unwrap();
    assert_eq!(
        (&evidence["integrity"]["valid"], &evidence["deletions"]["counts"]),
        (&json!(true), &json!({}))
    );
    let monitoring =
        evidence["controls"].as_array().unwrap().iter().find(|it| it["id"] == "monitoring");
    assert_eq!(monitoring.unwrap()["status"], "met");

    let first = ["audit", "package", "--as", "regulator", "--out", text(&out), "--sessions", "1"];
    assert!(json_of(&site.attempt(&first), 1).to_string().contains("segment is away"));

    up.stop();
    let period = export(&site, "period", &["--from", &from, "--until", &until]);
    let (verdict, part) = (json_of(&verify(&site, &period, &[]), 0), log_of(&period));
    assert_eq!(verdict["period"]["entries"], evidence["period"]["entries"]);
    assert!(verdict["period"]["starts_at"].as_str() < Some(&from), "{verdict}");
    assert!(verdict["period"]["ends_at"].as_str() > Some(&until), "{verdict}");
    assert_eq!(of_session(&part), of_session(&log)[..of_session(&log).len() - 1]);
    assert!(part.len() < log.len() / 2, "{} of {}", part.len(), log.len());
    std::fs::rename(&unmounted, &shelf).unwrap();
    // These are also the lines that an older image is shown.
    let everything = export(&site, "everything", &["--from", "2000-01-01"]);
    assert_eq!(log_of(&everything), site.verified().log);

    let refusal = |more: &[&str]| {
        let output =
            site.attempt(&[&["export", "--out", text(&site.scratch("refused"))], more].concat());
        json_of(&output, 2).to_string()
    };
    assert!(refusal(&["--from", "2031-01-01", "--until", &until]).contains("before it begins"));
    std::fs::remove_file(site.path("host/index.db")).unwrap();
    assert!(refusal(&["--from", &from]).contains("index.db"));
}

#[test]
fn each_export_and_verdict_carries_on_from_the_last() {
    let site = Site::new("process");
    let up = site.up();
    let work = Work::begin(&site);
    long_session(&work, "casey@example.org");
    let mut open = work.open();
    work.act(&mut open);
    site.verified();
    let (first, state) = (export(&site, "first", &[]), site.scratch("state"));
    let verdict = json_of(&verify(&site, &first, &["--keep-state", text(&state)]), 0);
    let fingerprint = verdict["state_fingerprint"].as_str().unwrap();
    let after = ["--after", text(&state), "--fingerprint", fingerprint];

    work.act(&mut open);
    work.close(&open);
    let second = export(&site, "second", &["--after", text(&first)]);
    up.stop();
    let up = site.up();
    Work::resume(&site).whole_session();
    up.stop();
    let (note, pasted) = (second.join("checkpoint"), site.scratch("pasted"));
    let note = std::fs::read_to_string(note).unwrap().replace('\n', " \r\n");
    std::fs::write(&pasted, format!("\u{feff}{note}")).unwrap();
    let third = export(&site, "third", &["--after", text(&pasted)]);
    assert!(log_of(&second).iter().all(|entry| entry["payload"]["session"] != 1));
    assert_eq!(json_of(&verify(&site, &third, &after), 1)["findings"][0]["code"], "EARLIER_GAP");

    let keep = [&after[..], &["--keep-state", text(&state)]].concat();
    let verdict = json_of(&verify(&site, &second, &keep), 0);
    assert_eq!(verdict["carried_on_from"]["entries"], log_of(&first).len());
    assert!(json_of(&verify(&site, &third, &after), 2).to_string().contains("that fingerprint"));
    let after =
        ["--after", text(&state), "--fingerprint", verdict["state_fingerprint"].as_str().unwrap()];
    let (last, whole) = (json_of(&verify(&site, &third, &after), 0), site.verified().verdict);
    for count in ["entries", "sars", "decisions_replayed", "attestations"] {
        assert_eq!(last["counts"][count], whole["counts"][count], "{count}");
    }

    let other = Site::new("process");
    let _up = other.up();
    long_session(&Work::begin(&other), "robin@example.org");
    let foreign =
        other.attempt(&["export", "--out", text(&other.scratch("out")), "--after", text(&first)]);
    assert!(json_of(&foreign, 2).to_string().contains("another history"));
}
