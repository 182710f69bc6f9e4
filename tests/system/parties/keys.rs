//! Each party's own keys: making, replacing and revoking them, and moving to an outside verifier.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::world::*;
use crate::site::*;
use crate::work::Work;

const ARGUMENT: &str = "a-secret-of-the-agents";

/// The middle line of a PEM file, which for these keys holds the secret.
fn secret(path: &str) -> String {
    std::fs::read_to_string(path).unwrap().lines().nth(1).unwrap().to_owned()
}

/// Has the agent ask for a human, and returns the escalation's id.
fn escalate(credentials: &str) -> String {
    let read = gec_client::Credentials::read(credentials.as_ref()).unwrap();
    let agent = gec_client::Agent::load(credentials.as_ref()).unwrap();
    let call = |operation: Value| {
        let text = operation.to_string();
        let mut canonical = Vec::new();
        let operation = gec_records::json::Json::parse(text.as_bytes(), &mut canonical).unwrap();
        let batch = gec_client::Batch::of(&operation.decode().unwrap());
        let answer = agent.send(batch, Instant::now() + Duration::from_secs(240)).unwrap();
        serde_json::from_str::<Value>(answer.acknowledgement().unwrap().results.as_str()).unwrap()
            [0]
        .take()
    };
    let opened = call(json!({"open_session": {"mandate": read.mandate}}))["opened"].take();
    let decided = call(json!({"submit_intent": {
        "idp_id": gec_client::new_uuid().to_string(), "session_id": opened["session_id"],
        "so_id": opened["so_id"], "mandate_id": opened["mandate_id"], "step_sequence": 1,
        "requested_action": "tool:pay", "hem_urgency": "REQUIRED",
        "timestamp": gec_os::now().to_string(), "metadata": {"note": ARGUMENT},
    }}));
    decided["decided"]["hem_id"].as_str().unwrap_or_else(|| panic!("{decided}")).to_owned()
}

#[test]
fn no_other_partys_key_is_ever_on_the_operators_machine_and_each_replaces_its_own() {
    let world = World::new();
    let roles = [
        ("verifier", "verifier"),
        ("transparency", "log"),
        ("witness", "w1"),
        ("approver", "alice"),
        ("agent", "bot"),
    ];
    let [verifier, log, witness, alice, bot] = roles.map(|(role, name)| world.init(role, name));
    let site = Site::with(&[
        "--platform",
        "process",
        "--verifier",
        &verifier,
        "--transparency",
        &log,
        "--witness",
        &witness,
    ]);
    for party in ["log", "alice", "bot", "verifier"] {
        world.trust(party, &[&verifier, "--allow-unattested"]);
    }
    let _services = [0, 1, 2].map(|at| world.serve(roles[at].0, roles[at].1));
    let (host, _) = world.enrol(&site, &["w1", "alice", "regulator", "verifier"]);
    let grant = world.path("grant.json");
    let approve = || {
        let _may_be_missing = std::fs::remove_file(&grant);
        site.run(&[
            "agent",
            "add",
            "bot",
            "--card",
            &bot,
            "--approver-card",
            &alice,
            "--out",
            &grant,
        ]);
        assert!(
            gec_client::Agent::load(grant.as_ref())
                .err()
                .unwrap()
                .to_string()
                .contains("party accept")
        );
        let credentials = world.run("bot", &["party", "accept", &grant])["credentials"].take();
        let hem_id = escalate(credentials.as_str().unwrap());
        assert!(world.run("alice", &["escalation", "list"]).to_string().contains(ARGUMENT));
        world.run("alice", &["escalation", "decide", &hem_id, "approve"]);
    };
    approve();
    world.trust("regulator", &[&verifier, &log, &witness, &alice]);
    let early = world.export(&site, "early");
    let assurance = world.verdict(&early, &[], 0)["assurance"].take();
    let rests_on = ["verifier", "witnesses", "approvals", "decisions"]
        .map(|part| assurance[part]["rests_on"].clone());
    assert_eq!(rests_on, ["third_party", "third_party", "checked", "checked"], "{assurance}");

    let keys = ["verifier", "log", "w1"].map(|party| format!("{party}/tls/server.key"));
    for key in roles.map(|(_, party)| format!("{party}/key.pem")).iter().chain(&keys) {
        let secret = secret(&world.path(key));
        assert_ne!(files_with(world.path("").as_ref(), &secret), "");
        assert_eq!(files_with(&site.scratch(""), &secret), "", "{key}");
    }

    let old_card = world.path("old-card.json");
    std::fs::copy(&verifier, &old_card).unwrap();
    for (_, party) in &roles[3..] {
        world.run(party, &["party", "rotate"]);
    }
    site.run(&["party", "accept", &alice]);
    host.stop();
    for (_, party) in &roles[..3] {
        world.run(party, &["party", "rotate"]);
    }
    site.run(&["party", "accept", &verifier, &log, &witness]);
    let host = site.up();
    for party in ["alice", "bot"] {
        world.trust(party, &[&verifier]);
    }
    site.run(&["party", "accept", &bot]);
    site.run(&["agent", "add", "bot", "--out", &world.path("renewed.json")]);
    let work = Work::begin_as(&site, "worker");
    work.whole_session();
    host.stop();
    let export = world.export(&site, "export");
    assert!(codes(&world.verdict(&export, &[], 1)["findings"]).contains(&"ANCHORS_UNTRUSTED"));
    world.trust("regulator", &[&verifier, &log, &witness, &alice]);
    assert!(codes(&world.verdict(&export, &[], 0)["warnings"]).contains(&"PRINCIPAL_REKEYED"));

    // A revoked key vouches for no checkpoint, and for nothing from the time that it names.
    world.run("verifier", &["party", "revoke", "--since", &gec_os::now().to_string()]);
    world.trust("regulator", &[&verifier]);
    world.verdict(&export, &[], 0);
    assert_eq!(codes(&world.verdict(&early, &[], 1)["findings"]), ["CHECKPOINT_NOT_COSIGNED"]);
    let undone = world.attempt(
        "regulator",
        &["trust", "add", &old_card, "--file", &world.path("regulator/trust.json")],
    );
    assert!(stderr(&undone).contains("older than the one you have"), "{undone:?}");
    world.run("verifier", &["party", "revoke", "--since", "2020-01-01T00:00:00Z"]);
    world.trust("regulator", &[&verifier]);
    assert_eq!(codes(&world.verdict(&export, &[], 1)["findings"]), ["KEY_REVOKED"]);
}

#[test]
fn a_deployment_moves_to_an_outside_verifier_which_enrols_only_what_it_is_told_of() {
    let (site, world) = (Site::on_sqlite(), World::new());
    let host = site.up();
    let session = Work::begin(&site).open();
    let store = site.path("verifier/verifier.db");
    host.stop();
    world.run(
        "verifier",
        &["party", "init", "verifier", "--name", "outside", "--import", text(&store)],
    );
    let (card, empty) = (world.card("verifier"), world.init("verifier", "empty"));
    for party in ["verifier", "empty"] {
        world.trust(party, &[text(&site.path("trust.json")), "--allow-unattested"]);
    }
    let _empty = world.serve("verifier", "empty");
    let refused = site.attempt(&["party", "accept", &empty]);
    assert!(stderr(&refused).contains("--import") && site.path("verifier/key.pem").exists());
    let _verifier = world.serve("verifier", "verifier");
    site.run(&["party", "accept", &card]);
    assert!(!site.path("verifier/key.pem").exists());
    let host = site.up();
    Work::resume(&site).close(&session);

    // The operator starts a second instance under the same verifier, to keep a second set of books.
    let second = Site::with(&["--platform", "process", "--verifier", &card]);
    let waiting = second.spawn(&["up"]);
    eventually("the refusal", || {
        files_with(&second.scratch("stderr"), "INSTANCE_NOT_LISTED").lines().next().map(drop)
    });
    let id = second.run(&["party", "card"])["gec_instance_id"].take();
    world.trust("verifier", &[text(&second.path("card.json")), "--instance", id.as_str().unwrap()]);
    eventually("the host", || second.http("host").get("/readyz").ok().filter(|it| it.is_success()));
    waiting.stop();
    host.stop();
    site.up().stop();

    world.trust("regulator", &[text(&site.path("trust.json")), &card, "--allow-unattested"]);
    let verdict = world.verdict(&world.export(&site, "export"), &[], 0);
    assert_eq!(codes(&verdict["warnings"]), ["OTHER_INSTANCES"]);
    let verifier = &verdict["assurance"]["verifier"];
    assert_eq!(
        (&verifier["rests_on"], &verifier["who"][1]["name"]),
        (&"operator".into(), &"outside".into())
    );
}

#[test]
fn a_card_that_is_not_what_it_should_be_is_refused_with_the_cause() {
    let world = World::new();
    let (witness, verifier) = (world.init("witness", "w1"), world.init("verifier", "verifier"));
    let (edited, card) = (world.path("edited.json"), std::fs::read_to_string(&witness).unwrap());
    let refusal =
        |arguments: &[&str]| json_of(&world.attempt("new", arguments), 2)["error"].to_string();
    let init = |flags: &[&str]| {
        refusal(&[&["init", "--platform", "process", "--port", "0"], flags].concat())
    };
    assert!(init(&["--verifier", &witness]).contains("has the role `witness`, not `verifier`"));
    assert!(init(&["--witness", &witness, "--witness-threshold", "2"]).contains("threshold"));
    std::fs::write(&edited, card.replace(r#""w1""#, r#""w2""#)).unwrap();
    assert!(init(&["--witness", &witness, "--witness", &edited]).contains("key of its own"));
    let file = world.path("trust.json");
    assert!(refusal(&["trust", "add", &witness, &edited, "--file", &file]).contains("same key"));
    std::fs::write(&edited, card.replace(r#""version": 1"#, r#""version": 2"#)).unwrap();
    assert!(refusal(&["trust", "add", &verifier, &edited, "--file", &file]).contains("newer gec"));
    assert!(!std::path::Path::new(&file).exists());

    let saved = format!("\u{feff}{}", card.replace('\n', "\r\n"));
    std::fs::write(&edited, saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    world.run("new", &["trust", "add", &edited, "--file", &file]);
}

#[test]
fn a_false_card_does_not_outlive_the_true_one() {
    let world = World::new();
    let (real, file) = (world.init("verifier", "verifier"), world.path("trust.json"));
    let key =
        world.run("false", &["party", "init", "verifier", "--name", "verifier"])["card"]["keys"][0]
            ["key"]
            .take();
    let is_trusted = || std::fs::read_to_string(&file).unwrap().contains(key.as_str().unwrap());
    world.run("new", &["trust", "add", &world.card("false"), "--file", &file]);
    let refused = world.attempt("new", &["trust", "add", &real, "--file", &file]);
    assert!(stderr(&refused).contains("--replace") && is_trusted(), "{refused:?}");
    world.run("new", &["trust", "add", &real, "--file", &file, "--replace"]);
    assert!(!is_trusted());
}
