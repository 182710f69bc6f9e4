//! A regulator who believes only the parties that they chose, against a dishonest operator.

mod code;
mod keys;
mod witnesses;
mod world;

use std::process::Command;
use std::sync::{Arc, Mutex};

use axum::extract::Request;
use serde_json::json;

use self::world::*;
use crate::site::*;
use crate::work::{Work, code};

#[test]
fn a_plain_deployment_rests_on_its_operator_and_its_verdict_says_why() {
    let (site, world) = (Site::new("process"), World::new());
    site.up().stop();
    site.up().stop();
    let (export, trust) = (world.export(&site, "export"), site.path("trust.json"));
    let plain = gec(&["verify", &export, "--trust", text(&trust)]);
    let said = String::from_utf8(plain.stdout).unwrap();
    assert!(said.starts_with("VALID: this record is whole and unaltered, if you believe its operator.\n\nWhom it rests on:"), "{said}");

    let verdict = json_of(
        &site.attempt(&["verify", &export, "--trust", text(&trust), "--require-independent"]),
        1,
    );
    assert_eq!(
        (codes(&verdict["findings"]), codes(&verdict["warnings"])),
        (vec!["INDEPENDENCE_REQUIRED"], vec![])
    );
    for part in ["hardware", "code", "verifier", "witnesses"] {
        assert_eq!(verdict["assurance"][part]["rests_on"], "operator", "{part}");
    }
    assert!(
        verdict["findings"][1]["message"].as_str().unwrap().contains("verifier's key"),
        "{verdict}"
    );

    // Nor does it help to copy the operator's file into one's own.
    world.trust("regulator", &[text(&trust), "--allow-unattested"]);
    assert_eq!(world.verdict(&export, &[], 0)["assurance"]["verifier"]["rests_on"], "operator");
}

#[test]
fn what_a_host_takes_back_while_the_verifier_is_down_is_bounded_disclosed_and_provable() {
    let (site, world) = (Site::on_sqlite(), World::new());
    site.run(&["party", "accept", "--witness-window", "5"]);
    site.configure("hold_seconds = 10", "hold_seconds = 1");
    let (verifier, _transparency) = (site.serve("verifier"), site.serve("transparency"));
    let host = site.serve("host");
    let (mut work, kept) = (Work::begin(&site), world.path("acknowledgements"));
    work.client.keep_acknowledgements(kept.as_ref()).unwrap();
    let (mut session, mut paying) = (work.open(), work.open());
    let [mut intent, _] = paying.action("pay");
    intent["submit_intent"]["hem_urgency"] = "REQUIRED".into();
    let hem_id = work.client.call(&work.agent, intent).unwrap()["hem_id"].take();
    world.trust("regulator", &[text(&site.path("trust.json")), "--allow-unattested"]);
    let honest = world.verdict(&world.export(&site, "before"), &["--acknowledgements", &kept], 0);
    assert_eq!(honest["counts"]["acknowledgements"], 5);
    let copy = |from: &str, to: &str| {
        assert!(Command::new("cp").args(["-a", from, to]).status().unwrap().success())
    };
    let (directory, saved) = (site.path("host"), world.path("saved"));
    std::fs::create_dir(&saved).unwrap();
    for name in ["journal", "sealed-key", "checkpoint"] {
        copy(text(&directory.join(name)), &saved);
    }

    verifier.stop();
    work.act(&mut session);
    work.client.patience = std::time::Duration::ZERO;
    let approval = json!({"hem_id": hem_id, "decision_type": "APPROVE"});
    assert_eq!(code(work.client.decide(&site.caller("reviewer"), approval)), "WITNESS_PENDING");
    let status = json!({"session_status": {"session_id": paying.id()}});
    assert_eq!(code(work.client.call(&work.agent, status)), "WITNESS_PENDING");
    let refusal = eventually("the window to close", || {
        work.client.batch(&work.agent, &session.action("work")).unwrap().result(0).err()
    });
    assert_eq!(refusal.code(), Some("WITNESS_OVERDUE"));

    drop(host);
    std::fs::remove_dir_all(&directory).unwrap();
    copy(&saved, text(&directory));
    let _verifier = site.serve("verifier");
    site.serve("host").stop();
    let export = world.export(&site, "after");
    let verdict = world.verdict(&export, &[], 0);
    assert!(codes(&verdict["warnings"]).contains(&"UNCLEAN_RESTART"), "{verdict}");
    let verdict = world.verdict(&export, &["--acknowledgements", &kept], 1);
    assert_eq!(codes(&verdict["findings"]), ["ACKNOWLEDGEMENT_MISSING"]);

    // An agent cannot accuse the operator with an acknowledgement of its own making.
    let lines = std::fs::read_to_string(&kept).unwrap();
    std::fs::write(
        &kept,
        lines.lines().next().unwrap().replace(r#""sequence":"#, r#""sequence":9"#),
    )
    .unwrap();
    let verdict = world.verdict(&export, &["--acknowledgements", &kept], 1);
    assert_eq!(codes(&verdict["findings"]), ["ACKNOWLEDGEMENT_INVALID"]);
}

#[test]
fn an_agents_goals_and_arguments_never_reach_the_verifier() {
    let (site, seen) = (Site::on_sqlite(), Arc::new(Mutex::new(Vec::new())));
    let verifier = gec_kia_verifier::Verifier::open(gec_kia_verifier::Config {
        state_dir: site.path("verifier"),
        signer: gec_os::keyfile::load(site.path("verifier/key.pem")).unwrap(),
        trust_path: site.path("trust.json"),
        result_lifetime_seconds: 3600,
    });
    let kept = seen.clone();
    let listen = axum::middleware::map_request(move |request: Request| {
        let kept = kept.clone();
        async move {
            let (head, body) = request.into_parts();
            let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
            kept.lock().unwrap().extend(&body);
            Request::from_parts(head, body.into())
        }
    });
    let router = gec_kia_verifier::router(verifier.unwrap()).layer(listen);
    let verifier = gec_transport::server::Background::on_loopback(router).unwrap();
    site.configure(site.url("verifier"), verifier.url());
    let (_transparency, _host) = (site.serve("transparency"), site.serve("host"));

    let work = Work::begin(&site);
    let mut session = work.open();
    let [mut intent, _] = session.action("work");
    let idp = &mut intent["submit_intent"];
    idp["gec_instance_id"] = work.client.attestation().unwrap().instance.to_string().into();
    idp["declared_goal"] = json!({"goal_id": idp["idp_id"], "description": "a secret goal"});
    idp["reasoning_basis"] = json!({"type": "INFERENCE", "description": "a secret reason"});
    (idp["confidence_level"], idp["hem_urgency"]) = (0.9.into(), "REQUIRED".into());
    idp["metadata"] = json!({"to": "a secret payee"});
    let hem_id = work.client.call(&work.agent, intent).unwrap()["hem_id"].take();
    let rationale =
        json!({"rationale_class": "RISK", "rationale": "No.", "safety_basis": "Fraud."});
    let decision = json!({"hem_id": hem_id, "decision_type": "TERMINATE", "rationale": rationale});
    work.client.decide(&site.caller("reviewer"), decision).unwrap();

    assert!(json!(site.verified().log).to_string().contains("a secret payee"));
    let seen = String::from_utf8_lossy(&seen.lock().unwrap()).into_owned();
    assert!(seen.contains("ALE_SESSION_REVOKED") && !seen.contains("a secret"));
}
