//! The commands that people type.

use std::process::Command;

use serde_json::json;

use crate::mcp::office::blocks;
use crate::site::*;
use crate::work::*;

#[test]
fn a_person_lists_and_decides_an_escalation() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    site.add("auditor", "audit");
    let mut session = work.open();
    let [mut intent, report] = session.action("pay");
    intent["submit_intent"]["metadata"] = json!({"amount": 5000, "note": "\u{1b}[2J"});
    let hem_id =
        work.client.call(&work.agent, intent).unwrap()["hem_id"].as_str().unwrap().to_owned();
    assert_eq!(code(work.client.call(&work.agent, report.clone())), "HEM_PENDING_ACTIVE");

    let listed = gec(&["escalation", "list", "--as", "reviewer", "--dir", text(&site.path(""))]);
    let listed = String::from_utf8(listed.stdout).unwrap();
    assert!(
        listed.contains(&hem_id) && listed.contains("5000") && !listed.contains('\u{1b}'),
        "{listed}"
    );
    assert_eq!(
        site.refused(&["escalation", "decide", &hem_id, "approve", "--as", "auditor"]),
        "FORBIDDEN"
    );
    assert_eq!(
        site.refused(&["escalation", "decide", &hem_id, "terminate", "--as", "reviewer"]),
        "HEM_DRR_REQUIRED"
    );
    site.run(&[
        "escalation",
        "decide",
        &hem_id,
        "approve",
        "--as",
        "reviewer",
        "--rationale",
        "It matches the invoice.",
    ]);
    assert_eq!(work.client.call(&work.agent, report).unwrap()["match_result"], "MATCHED");
    assert_eq!(site.run(&["escalation", "list", "--as", "reviewer"])["escalations"], json!([]));

    let finding = site.run(&["audit", "report", "--as", "auditor"])["findings"][0].take();
    assert_eq!(
        [&finding["pattern"], &finding["agent_id"], &finding["policy_reference"]],
        ["ESCALATIONS", "bot", "large-amounts-need-a-human"]
    );
    let rationale = work
        .client
        .batch(&work.operator, &[json!({"read": {"collection": "rationale"}})])
        .unwrap()
        .rows;
    assert_eq!(rationale[0][0]["payload"]["record"]["rationale"], "It matches the invoice.");
}

#[test]
fn the_walk_through_in_the_manual_runs_as_written() {
    let manual = include_str!("../../docs/guides/http.md");
    let steps = blocks(manual, "sh").concat();
    let site = Site::new("process");
    let _up = site.up();
    let path = format!(
        "{}:{}",
        text(std::path::Path::new(GEC).parent().unwrap()),
        std::env::var("PATH").unwrap()
    );
    let output = Command::new("bash")
        .args([
            "-euo",
            "pipefail",
            "-c",
            &steps.replace("https://127.0.0.1:8443", site.url("host")),
        ])
        .current_dir(site.scratch(""))
        .env("PATH", path)
        .env("no_proxy", "*")
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}\n{}",
        String::from_utf8_lossy(&output.stdout),
        stderr(&output)
    );
    let verified = site.verified();
    assert_eq!(verified.records("IDP_COMMITMENT_VERIFIED").len(), 1);
    assert_eq!(verified.records("SAR_GENERATED").len(), 1);
}

#[test]
fn files_work_as_people_save_them_and_mistakes_are_reported_with_their_line() {
    let site = Site::new("process");
    for name in ["gec.toml", "policy.cedar", "trust.json", "anchors.json", "keys/operator.pem"] {
        let text = std::fs::read_to_string(site.path(name)).unwrap().replace('\n', "\r\n");
        let units = "\u{feff}".encode_utf16().chain(text.encode_utf16());
        std::fs::write(site.path(name), units.flat_map(u16::to_le_bytes).collect::<Vec<_>>())
            .unwrap();
    }
    site.run(&["policy", "set"]);
    let up = site.up();
    Work::begin(&site).whole_session();
    up.stop();

    let mistake = |file: &str, content: &str, command: &[&str]| {
        std::fs::write(site.path(file), content).unwrap();
        json_of(&site.attempt(command), 2)["error"].as_str().unwrap().to_owned()
    };
    assert!(
        mistake("policy.cedar", "\n\npermit (principal action);", &["policy", "set"])
            .contains("line 3")
    );
    assert!(
        mistake(
            "policy.cedar",
            "@hem_requird permit (principal, action, resource);",
            &["policy", "check"]
        )
        .contains("@hem_requird")
    );
    for file in ["anchors.json", "trust.json"] {
        let error = mistake(file, "{\"version\": 1,\n\n\"verifer\": []}", &["up"]);
        assert!(error.contains(&format!("{file}: line 3: `verifer` is not a known")), "{error}");
    }
    let error = mistake(
        "trust.json",
        "{\n\"version\": 1,\n}",
        &["verify", ".", "--trust", text(&site.path("trust.json"))],
    );
    assert!(error.contains("trust.json: line 3"), "{error}");
    let error = mistake("gec.toml", "version = 1\nplatfrom = \"qemu\"\n", &["status"]);
    assert!(error.contains("line 2") && error.contains("platfrom"), "{error}");
    assert!(json_of(&site.attempt(&["init"]), 2)["error"].as_str().unwrap().contains("not empty"));
}

#[test]
fn a_policy_is_checked_and_tried_before_it_is_signed() {
    let site = Site::new("process");
    let check = |line: &str, status| {
        let words: Vec<_> =
            ["policy", "check"].into_iter().chain(line.split_whitespace()).collect();
        json_of(&site.attempt(&words), status)
    };
    assert_eq!(check("", 0)["findings"], json!([]));

    let _up = site.up();
    let work = Work::begin(&site);
    for (action, amount, decision) in [
        ("pay", json!(5), "PERMIT"),
        ("pay", json!(5000), "HEM_ROUTED"),
        ("pay", json!(9.99), "PERMIT"),
        ("pay", json!("1000.01"), "HEM_ROUTED"),
        ("pay", json!("plenty"), "DENY"),
        ("delete", json!(5), "DENY"),
    ] {
        let (metadata, [mut intent, _]) = (json!({"amount": amount}), work.open().action(action));
        let asked = format!("--agent bot --action {action} --metadata {metadata} --expect");
        let tried = check(&format!("{asked} {decision}"), 0)["trial"].take();
        intent["submit_intent"]["metadata"] = metadata;
        let decided = work.client.call(&work.agent, intent).unwrap();
        assert_eq!(tried["decision"], decided["decision"]);
        assert_eq!(tried["policy_reference"], decided["policy_reference"]);
    }
    assert_eq!(check("--action delete --expect permit", 1)["trial"]["decision"], "DENY");
    assert!(check("--action pay --metadata [1]", 2)["error"].to_string().contains("JSON object"));
    for without_an_action in [["--expect", "deny"], ["--agent", "bot"]] {
        let output = site.attempt(&[&["policy", "check"][..], &without_an_action].concat());
        assert_eq!(output.status.code(), Some(2));
    }

    let forbid = |test: &str| {
        let policy = format!("forbid (principal, action, resource)\nwhen {{ {test} }};");
        std::fs::write(site.path("policy.cedar"), policy).unwrap();
    };
    forbid("context has amount");
    assert_eq!(check("", 1)["findings"][0]["line"], 2);
    forbid("context.metadata.amount > 1");
    assert_eq!(check("", 0)["findings"][0]["severity"], "warning");
    check("--strict", 1);
}

#[test]
fn inspect_gives_each_kind_of_evidence_its_exit_status() {
    let Some(vectors) = outside("GEC_VECTORS") else { return };
    let run = |line: &str| {
        Command::new(GEC)
            .current_dir(&vectors)
            .args(["inspect", "--json"])
            .args(line.split(' '))
            .output()
            .unwrap()
    };
    let recorded = |path: &str| std::fs::read_to_string(vectors.join(path)).unwrap();

    let pcr = json_of(&run("eventlog attestation/eventlog/laptop-locality3.bin"), 0)["sha256"]["0"]
        .take();
    assert!(recorded("attestation/eventlog/laptop-locality3.json").contains(pcr.as_str().unwrap()));
    let snp = |name| {
        run(&format!(
            "snp attestation/snp/{name}.report.bin --certs attestation/snp/{name}.certs.pem --at 2026-06-01"
        ))
    };
    let measurement = json_of(&snp("genoa-v3"), 0)["measurement"].take();
    assert!(recorded("attestation/snp/expected.json").contains(measurement.as_str().unwrap()));
    assert!(
        json_of(&run("corim attestation/corim/sevsnp.cbor"), 0)
            .to_string()
            .contains(measurement.as_str().unwrap())
    );
    assert!(json_of(&snp("milan-v2-debug"), 1).to_string().contains("DEBUG"));
    assert!(json_of(&snp("milan-v3-vlek"), 1).to_string().contains("EXPIRED"));

    let receipt = |case| {
        let at = format!("scitt/scitt-cose-v1/v1/{case}");
        run(&format!(
            "receipt {at}/receipt.cose --statement {at}/statement.cose --key {at}/log-key.pub"
        ))
        .status
        .code()
    };
    assert_eq!(
        ["valid-eddsa", "valid-es256", "valid-ccf-vds2", "fail-tampered-path"].map(receipt),
        [0, 0, 0, 1].map(Some)
    );
    assert_eq!(run("eventlog scitt/SOURCES.txt").status.code(), Some(2));
}

#[test]
fn a_policy_with_an_error_is_signed_only_without_strict() {
    let site = Site::new("process");
    let signed = || std::fs::read(site.path("policy.jwt")).unwrap();
    let (before, misspelt) =
        (signed(), "forbid (principal, action, resource) when { context.metdata.x };");
    std::fs::write(site.path("policy.cedar"), misspelt).unwrap();
    assert_eq!(json_of(&site.attempt(&["policy", "set", "--strict"]), 1)["findings"][0]["line"], 1);
    assert_eq!(signed(), before);
    site.run(&["policy", "set"]);
    assert_ne!(signed(), before);
}

#[test]
fn a_url_without_its_scheme_is_reported_with_its_own_line() {
    let site = Site::new("process");
    let url = site.url("verifier");
    let config = std::fs::read_to_string(site.path("gec.toml")).unwrap();
    let line = config.lines().position(|line| line.contains(url)).unwrap() + 1;
    site.configure(url, url.trim_start_matches("https://"));
    let error = json_of(&site.attempt(&["status"]), 2)["error"].to_string();
    assert!(error.contains(&format!("line {line}: `url` must")), "{error}");
}
