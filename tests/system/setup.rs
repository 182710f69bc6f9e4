//! `gec doctor`, the completions, and a command for each task of an operator or auditor.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::{Duration, SystemTime};

use gec_os::keyfile;
use serde_json::{Value, json};

use crate::site::*;
use crate::work::*;

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

fn id(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// One member of each row that `gec list` gives.
#[track_caller]
fn listed(site: &Site, line: &str, pointer: &str) -> Value {
    let rows = site.run(&words(&format!("list {line}")))["rows"].take();
    rows.as_array().unwrap().iter().map(|row| row.pointer(pointer).unwrap().clone()).collect()
}

/// The checks that have this status, each with its detail.
fn with_status(report: &Value, status: &str) -> Value {
    let checks = report["checks"].as_array().unwrap().iter();
    let checks = checks.filter(|check| check["status"] == status);
    checks.map(|check| (id(&check["check"]), check["detail"].clone())).collect()
}

#[test]
fn doctor_names_each_missing_program_and_how_to_get_it() {
    let empty = tempfile::tempdir().unwrap();
    let mut doctor = Command::new(GEC);
    doctor.args(["doctor", "--json"]).current_dir(&empty);
    assert_eq!(json_of(&doctor.output().unwrap(), 0)["ready"], true);

    doctor.env_clear().env("PATH", empty.path()).env("HOME", empty.path());
    let problems = with_status(&json_of(&doctor.output().unwrap(), 1), "problem");
    for (check, remedy) in [
        ("setpriv", "apt-get install util-linux"),
        ("qemu", "apt-get install qemu-system-x86"),
        ("swtpm", "apt-get install swtpm"),
        ("vhost-device-vsock", "cargo install vhost-device-vsock"),
        ("kernel", "unpack its kernel package"),
    ] {
        assert!(id(&problems[check]).contains(remedy), "{problems}");
    }
    assert_eq!(std::fs::read_dir(&empty).unwrap().count(), 0, "it changes nothing");
}

#[test]
fn doctor_finds_what_is_wrong_with_a_deployment() {
    let site = Site::new("process");
    let up = site.up();
    assert!(id(&with_status(&site.run(&["doctor"]), "ok")["attestation"]).starts_with("L2"));
    up.stop();

    std::fs::write(site.path("policy.cedar"), "forbid (principal, action, resource);").unwrap();
    let notes = with_status(&site.run(&["doctor"]), "note");
    assert!(id(&notes["policy"]).contains("gec policy set") && notes["host"].is_string());

    let squatter = std::net::TcpListener::bind(&site.url("verifier")["https://".len()..]).unwrap();
    let hangs_up = squatter.try_clone().unwrap();
    std::thread::spawn(move || hangs_up.accept().map(drop));
    std::fs::set_permissions(site.path("keys/operator.pem"), PermissionsExt::from_mode(0o644))
        .unwrap();
    let signed = std::fs::File::open(site.path("policy.jwt")).unwrap();
    signed.set_modified(SystemTime::now() + Duration::from_secs(7200)).unwrap();
    let trust = std::fs::read_to_string(site.path("trust.json")).unwrap();
    std::fs::write(site.path("trust.json"), trust.replacen("{\n", "{\n\n\"imgs\": [],", 1))
        .unwrap();
    std::fs::write(site.path("tls/server.pem"), EXPIRED).unwrap();
    let misspelt = "forbid (principal, action, resource)\nwhen { context.metdata has a };";
    std::fs::write(site.path("policy.cedar"), misspelt).unwrap();
    let problems = with_status(&json_of(&site.attempt(&["doctor"]), 1), "problem");
    let expected = [
        ("policy", "line 2: the context never has `metdata`"),
        ("verifier", "cannot listen"),
        ("keys", "chmod 600"),
        ("clock", "set the clock"),
        ("trust.json", "line 3: `imgs` is not a known field"),
        ("certificate", "expired at 2020-01-02"),
    ];
    for (check, phrase) in expected {
        assert!(id(&problems[check]).contains(phrase), "{problems}");
    }
    assert_eq!(problems.as_object().unwrap().len(), expected.len(), "{problems}");
}

/// Self-signed, and valid for the first day of 2020.
const EXPIRED: &str = "\
-----BEGIN CERTIFICATE-----
MIIBBzCBr6ADAgECAgEBMAoGCCqGSM49BAMCMA4xDDAKBgNVBAMMA29sZDAeFw0y
MDAxMDEwMDAwMDBaFw0yMDAxMDIwMDAwMDBaMA4xDDAKBgNVBAMMA29sZDBZMBMG
ByqGSM49AgEGCCqGSM49AwEHA0IABI449uNZl7ZGOsPmN/RumzRqjXWHmbukYdnK
y5A8IzsuVJxxVRkjYOes+N2lzaESyLpd79pmJdWmR1Li/qe7aSowCgYIKoZIzj0E
AwIDRwAwRAIgVOJqEgfQ3hVsnbaPwSD2Wp43xJmrDC79R1vMcocemVUCIB52YjVM
RxIV4fvS6V4DRA09E4wOZUTSCRKpcy+jrNI7
-----END CERTIFICATE-----
";

#[test]
fn doctor_notices_an_image_of_another_runtime_or_other_anchors() {
    let site = Site::new("qemu");
    assert!(with_status(&site.run(&["doctor"]), "ok")["image"].is_string());
    std::fs::write(site.path("image/runtime"), "an older one").unwrap();
    assert!(id(&with_status(&site.run(&["doctor"]), "note")["image"]).contains("image upgrade"));
    let anchors = std::fs::read_to_string(site.path("anchors.json")).unwrap();
    std::fs::write(site.path("anchors.json"), anchors.replace("urn:gec", "urn:other")).unwrap();
    let problems = with_status(&json_of(&site.attempt(&["doctor"]), 1), "problem");
    assert!(id(&problems["image"]).contains("another anchors.json"));
}

#[test]
fn bash_completes_a_command() {
    let script = r#"source <("$0" completions bash); COMP_WORDS=(gec prohibition wi); COMP_CWORD=2
        _gec gec wi prohibition; echo "${COMPREPLY[@]}""#;
    let output = Command::new("bash").args(["-c", script, GEC]).output().unwrap();
    assert_eq!(output.stdout, b"withdraw\n", "{}", stderr(&output));
}

#[test]
fn an_operator_keeps_the_registry_and_the_prohibitions_by_command() {
    let site = Site::new("process");
    let _up = site.up();
    let (work, run) = (Work::begin(&site), |line: &str| site.run(&words(line)));
    site.add("auditor", "audit");

    let (file, kind) =
        (site.scratch("type.json"), "{\"so_type_id\": \"order\",\n\"state_machine\"");
    let kind = format!(r#"{kind}: {{"states": ["new"], "initial_state": "new"}}}}"#);
    std::fs::write(&file, kind.replace("states", "staets")).unwrap();
    let error = json_of(&site.attempt(&["object", "add-type", text(&file)]), 2)["error"].take();
    assert!(id(&error).contains("line 2: `staets`"), "{error}");
    std::fs::write(&file, kind).unwrap();
    site.run(&["object", "add-type", text(&file)]);
    assert_eq!(listed(&site, "types", "/record/so_type_id"), json!(["task", "order"]));
    let [_kept, archived] = [(); 2].map(|()| run("object create order")["so_id"].take());
    run(&format!("object archive {}", id(&archived)));
    assert_eq!(listed(&site, "objects", "/status"), json!([null, "archived"]));
    let next = run("list objects --limit 1")["next"].take();
    assert_eq!(
        listed(&site, &format!("objects --start {next}"), "/record/so_id"),
        json!([archived])
    );

    run("rationale prd-1 --policy no-deletion --review-by 2999-01-01 --text Final.");
    assert_eq!(listed(&site, "rationales", "/record/policy_id"), json!(["no-deletion"]));
    run(
        "settings --sar-retention-days 400 --reauthorization-threshold 0.5 --conflict-resolution hem",
    );
    assert_eq!(listed(&site, "settings", "/record/sar_retention_days"), json!([400]));

    let decision = |action| {
        let [intent, _] = work.open().action(action);
        work.client.call(&work.agent, intent).unwrap()["decision"].take()
    };
    run(
        "prohibition add law --tier 1 --class EXPORT --action send* --jurisdiction EU --authority Act",
    );
    assert_eq!(decision("send"), "PERMIT");
    assert_eq!(site.refused(&words("prohibition certify law")), "FORBIDDEN");
    run("prohibition certify law --as auditor");
    assert_eq!(decision("send"), "DENY");
    let disclosed = run("disclosure --as auditor");
    assert_eq!(disclosed["active_prohibitions"][0]["record_id"], "law");
    run(&format!("disclosure --expect-policy {}", id(&disclosed["cedar_policy_hash"])));
    let other = format!("disclosure --expect-policy {}", gec_records::Digest::ZERO);
    json_of(&site.attempt(&words(&other)), 1);
    run("prohibition clear law --id pcr --agent bot --until 2999-01-01 --authority Order");
    assert_eq!(decision("send"), "PERMIT");
    assert_eq!(listed(&site, "clearances", "/record/pcr_id"), json!(["pcr"]));
    run("prohibition withdraw law");
    assert_eq!(listed(&site, "prohibitions", "/status"), json!(["withdrawn"]));
}

#[test]
fn an_operator_stops_and_recovers_an_agent_and_an_auditor_reads_of_it() {
    let site = Site::new("process");
    let _up = site.up();
    let (mut work, run) = (Work::begin(&site), |line: &str| site.run(&words(line)));
    site.add("auditor", "audit");

    let (revoked, mut rogue) = (work.open(), work.open());
    run(&format!("revoke --session {} --reason Cancelled.", id(revoked.id())));
    assert_eq!(listed(&site, "sessions --agent bot", "/status"), json!(["closed", null]));
    let sar = format!("sar {} --as auditor", id(revoked.id()));
    let sar =
        eventually("the SAR", || Some(site.attempt(&words(&sar))).filter(|o| o.status.success()));
    assert_eq!(json_of(&sar, 0)["close_reason"], "TERMINATE_DECISION");
    assert_eq!(listed(&site, "sars", "/record/session_id"), json!([revoked.id()]));
    site.add("regulator", "verified-external-auditor");
    run("audit grant regulator --sessions 1");
    assert_eq!(listed(&site, "sessions --as regulator", "/status"), json!(["closed"]));
    assert_eq!(site.refused(&words("list alerts --as bot")), "OUT_OF_SCOPE");

    work.misbehave(&mut rogue);
    let alerts = format!("alerts --as auditor --session {}", id(rogue.id()));
    assert_eq!(listed(&site, &alerts, "/status"), json!([null]));
    let alert = listed(&site, &alerts, "/record/alert_id")[0].take();
    run(&format!("acknowledge {} --as auditor", id(&alert)));
    assert_eq!(listed(&site, &alerts, "/status"), json!(["acknowledged"]));

    site.run(&["suspend", "bot", "--reason", "credential-compromise", "--authority", "\u{9b}2J"]);
    assert_eq!(code(work.try_open(60).map(drop)), "AGENT_SUSPENDED");
    let ales = gec(&["list", "ales", "--dir", text(&site.path(""))]).stdout;
    assert!(String::from_utf8(ales).unwrap().contains(r"\u{9b}2J"));
    assert_eq!(run("recovery list")["recoveries"][0]["next_step"], "INITIATE_RECOVERY");
    run("recovery begin bot --type credential-rotation");
    run(&format!(
        "escalation dispose {} abandon --as reviewer --rationale None. --compensate refund Owed.",
        id(rogue.id())
    ));
    work.agent.signer = keyfile::create(site.scratch("new.pem")).unwrap();
    let (key, constraints) = (site.scratch("new.pub"), site.scratch("limits.cedar"));
    std::fs::write(&key, keyfile::public_pem(&work.agent.public_key())).unwrap();
    std::fs::write(&constraints, r#"forbid (principal, action == Action::"pay", resource);"#)
        .unwrap();
    let credential = "recovery credential bot --method key-rotation --old k1 --new k2 --score 0.9";
    run(&format!("{credential} --new-key {}", text(&key)));
    run(&format!("recovery restore bot --score 0.9 --constraints {}", text(&constraints)));
    work.whole_session();
    let [pay, _] = work.open().action("pay");
    assert_eq!(work.client.call(&work.agent, pay).unwrap()["decision"], "DENY");
    let decided = site.verified().log.into_iter().map(|entry| entry["payload"]["record"].clone());
    let compensation = decided.filter_map(|record| record.get("abandon_compensation").cloned());
    assert_eq!(
        compensation.collect::<Value>(),
        json!([[{"action": "refund", "rationale": "Owed."}]])
    );
}

#[test]
fn an_operator_holds_a_cluster_and_moves_its_budget() {
    let site = Site::new("process");
    let _up = site.up();
    let (work, run) = (Work::begin(&site), |line: &str| site.run(&words(line)));
    let call = |operation| work.client.call(&work.agent, operation).unwrap();
    let object = run("object create task")["so_id"].take();
    let mandate = format!("mandate --agent bot --object {} --type task --action *", id(&object));
    let mandate = run(&mandate)["mandate"].take();
    let session = call(json!({"open_session": {"mandate": mandate}}))["session_id"].take();
    let cluster = call(json!({"create_cluster": {
        "session_id": session, "aggregation_rule": "ANY", "resource_type": "TIME", "budget": 100,
    }}))["id"]
        .take();
    assert_eq!(listed(&site, "clusters", "/record/cluster_id"), json!([cluster]));
    let child = site.add("child", "agent");
    let join = || {
        let delegated = work.client.call(
            &work.agent,
            json!({"delegate_mandate": {
                "session_id": session, "parent_mandate": mandate, "recipient_id": "child",
                "cedar_actions": ["work"], "cluster_id": cluster, "budget": 10,
            }}),
        )?;
        work.client.call(&child, json!({"open_session": {"mandate": delegated["mandate"]}}))
    };
    let from = join().unwrap()["session_id"].take();
    run(&format!("cluster hold {}", id(&cluster)));
    assert_eq!(code(join()), "CLUSTER_BLOCKED");
    run(&format!("cluster release {}", id(&cluster)));
    let to = join().unwrap()["session_id"].take();
    run(&format!("cluster transfer {} 4 --from {} --to {}", id(&cluster), id(&from), id(&to)));
    let moved = "ales --event ale-cluster-budget-transfer";
    assert_eq!(listed(&site, moved, "/record/destination_session_id"), json!([to]));
}

#[test]
fn a_sar_whose_signature_cannot_be_trusted_is_not_shown_as_genuine() {
    let site = Site::new("process");
    let _up = site.up();
    let session = Work::begin(&site).whole_session();
    let (sar, list) = (["sar", id(session.id())], ["list", "sars"]);
    assert_eq!(site.run(&sar)["audit_summary"]["total_transitions"], 1);
    assert_eq!(site.run(&list)["doubts"], json!([]));

    site.run(&words("key compromised --since 2020-01-01T00:00:00Z --reason Leaked."));
    assert!(id(&json_of(&site.attempt(&sar), 2)["error"]).contains("not signed by an attested"));
    assert!(id(&json_of(&site.attempt(&list), 1)["doubts"][0]).contains("NOT VERIFIED"));
}
