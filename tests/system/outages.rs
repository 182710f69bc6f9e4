//! What happens while the verifier or the transparency service is down.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use axum::http::StatusCode;
use axum::routing::{get, post};
use serde_json::{Value, json};

use crate::site::*;
use crate::work::*;

/// Each service is a process of its own, as on separate machines.
fn apart(site: &Site) -> [Process; 3] {
    site.configure("hold_seconds = 10", "hold_seconds = 1");
    ["verifier", "transparency", "host"].map(|service| site.serve(service))
}

#[test]
fn a_close_is_not_confirmed_without_a_receipt() {
    let site = Site::new("process");
    let [_verifier, transparency, _host] = apart(&site);
    let work = Work::begin(&site);
    let mut session = work.open();
    drop(transparency);

    let close = work.sign(&work.agent, session.close());
    assert_eq!(code(work.client.send_once(&close)), "CLOSE_PENDING");
    let [intent, _] = session.action("work");
    assert_eq!(code(work.client.call(&work.agent, intent)), "SESSION_NOT_OPEN");
    let alert = eventually("the alert", || work.read("AUDIT_ALERT_FIRED").pop());
    assert_eq!(
        [&alert["alert_trigger"], &alert["alert_severity"]],
        ["SAR_SCITT_SUBMISSION_FAILED", "CRITICAL"]
    );
    assert!(work.read("SAR_GENERATED").is_empty());

    let _transparency = site.serve("transparency");
    let sar_id = work.client.send(&close).unwrap().result(0).unwrap()["sar_id"].clone();
    assert_eq!(
        site.verified()
            .records("SAR_GENERATED")
            .iter()
            .map(|record| &record["sar_id"])
            .collect::<Vec<_>>(),
        [&sar_id]
    );
}

#[test]
fn a_revocation_takes_effect_while_the_verifier_is_down_and_only_its_acknowledgement_waits() {
    let site = Site::new("process");
    let [verifier, _transparency, _host] = apart(&site);
    let work = Work::begin(&site);
    let (mut revoked, mut spared) = (work.open(), work.open());
    drop(verifier);

    let revoke = work.sign(
        &work.operator,
        json!({"revoke_mandate": {"session_id": revoked.id(), "reason": "It is not needed."}}),
    );
    assert_eq!(code(work.client.send_once(&revoke)), "WITNESS_PENDING");
    let [intent, _] = revoked.action("work");
    assert_eq!(code(work.client.call(&work.agent, intent)), "SESSION_NOT_OPEN");
    work.act(&mut spared);

    let _verifier = site.serve("verifier");
    work.client.send(&revoke).unwrap().result(0).unwrap();
    assert_eq!(site.verified().records("ALE_SESSION_REVOKED").len(), 1);
}

#[test]
fn results_are_renewed_and_a_lapse_stops_everything_until_the_operator_recovers() {
    let site = Site::new("process");
    site.configure("result_lifetime_seconds = 3600", "result_lifetime_seconds = 10");
    let [verifier, _transparency, _host] = apart(&site);
    let work = Work::begin(&site);
    let mut session = work.open();
    eventually("a renewal", || {
        work.read("ENCLAVE_ATTESTED").into_iter().find(|attested| attested["renewal"] == true)
    });
    let [permitted, _] = session.action("work");
    assert_eq!(work.client.call(&work.agent, permitted).unwrap()["decision"], "PERMIT");

    drop(verifier);
    eventually("the lapse", || work.read("ATTESTATION_LOST").pop());
    assert_eq!(site.http("host").get("/readyz").unwrap().status, 503);
    let [intent, _] = session.action("work");
    assert_eq!(code(work.client.call(&work.agent, intent)), "ATTESTATION_LOST");
    let create = work.sign(&work.operator, json!({"create_object": {"so_type_id": "task"}}));
    assert!(matches!(work.client.send_once(&create), Err(gec_client::Error::Expired(_))));

    site.configure("result_lifetime_seconds = 10", "result_lifetime_seconds = 3600");
    let _verifier = site.serve("verifier");
    // The result is fresh again, and still nothing is permitted.
    let status = eventually("the renewal", || {
        let status: Value = serde_json::from_slice(&site.attempt(&["status"]).stdout).unwrap();
        status["obstacle"]["detail"].to_string().contains("recovery").then_some(status)
    });
    assert_eq!(
        (&status["ready"], &status["obstacle"]["code"]),
        (&json!(false), &json!("ATTESTATION_LOST"))
    );
    assert_eq!(site.http("host").get("/readyz").unwrap().status, 503);
    assert!(json_of(&site.attempt(&["doctor"]), 1).to_string().contains("run `gec recover`"));
    assert_eq!(json_of(&site.attempt(&["recover"]), 1)["undecided"], json!(["bot"]));
    assert_eq!(code(work.try_open(60).map(drop)), "AGENT_IN_RECOVERY");
    assert_eq!(
        site.run(&["escalation", "list", "--as", "reviewer"])["escalations"][0]["partial_state"],
        true
    );
    let id = session.id().as_str().unwrap();
    site.run(&[
        "escalation",
        "dispose",
        id,
        "abandon",
        "--as",
        "reviewer",
        "--rationale",
        "It was never carried out.",
    ]);
    assert_eq!(site.run(&["recover"])["restored"], json!(["bot"]));
    assert_eq!(site.run(&["status"])["ready"], true);

    work.whole_session();
    eventually("the countersignature", || work.read("ALE_AUTHORITY_RESTORED").pop());
    let verified = site.verified();
    assert_eq!(
        verified.records("ALE_KIA_REATTESTATION_COMPLETED")[0]["sessions_during_gap"],
        json!([id])
    );
    assert!(verified.warns_of("ATTESTATION_GAP"), "{}", verified.verdict);
}

#[test]
fn sars_are_registered_with_a_service_that_we_did_not_write() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    // That service wants its issuer's key in advance, so the enclave's key is made before it
    // starts.
    let (spare, seed) = (Site::new("process"), gec_os::random::<32>());
    let port = spare.url("host").rsplit(':').next().unwrap();
    let public =
        gec_records::key::PublicKey::Ed25519(gec_records::key::Signer::from_seed(&seed).public());
    std::fs::write(spare.scratch("service.pem"), gec_os::keyfile::public_pem(&public)).unwrap();
    std::fs::write(spare.scratch("seed"), gec_records::Digest(seed).hex().to_string()).unwrap();
    let (url, key) = (format!("http://127.0.0.1:{port}"), spare.scratch("service.pem"));
    let site = Site::with(&[
        "--platform",
        "process",
        "--transparency-url",
        &url,
        "--transparency-key",
        text(&key),
        "--entry-rule",
        "service-record",
    ]);
    let _up = site.up();
    let work = Work::begin(&site);
    let attested = work.read("ENCLAVE_ATTESTED").remove(0);
    let issuer: gec_records::key::Ed25519 =
        attested["public_key"].as_str().unwrap().parse().unwrap();
    let issuer = format!("urn:gec:{}={}", issuer.id(), gec_records::Digest(issuer.0).hex());
    let _service = gec_qemu::Child::spawn(python, |command| {
        command.args([
            "-m",
            "inspeximus.scrapi",
            "--host",
            "127.0.0.1",
            "--port",
            port,
            "--issuer",
            &issuer,
        ]);
        command
            .arg("--log")
            .arg(spare.scratch("log.jsonl"))
            .arg("--secret-file")
            .arg(spare.scratch("seed"));
        command.stdout(std::process::Stdio::null()).stderr(std::process::Stdio::null());
    })
    .unwrap();

    work.whole_session();
    site.add("regulator", "verified-external-auditor");
    site.run(&["audit", "grant", "regulator"]);
    site.run(&[
        "audit",
        "package",
        "--as",
        "regulator",
        "--submit",
        "--out",
        text(&site.scratch("package.json")),
    ]);
    eventually("the package's receipt", || {
        work.read("AUDIT_PACKAGE_PRODUCED")
            .into_iter()
            .find(|record| record["service_record"].is_string())
    });
    let verified = site.verified();
    let submitted = verified.records("SAR_SCITT_SUBMITTED")[0];
    assert_eq!(submitted["transparency_log_uri"], url);
    assert!(submitted["service_record"].is_string());
}

#[test]
fn a_slow_registration_is_polled_and_a_crash_does_not_repeat_it() {
    let site = Site::new("process");
    let [_verifier, _transparency, host] = apart(&site);
    let work = Work::begin(&site);
    drop(host);

    // It takes each statement to the real service, and keeps the receipt back until it is told.
    let (receipts, finished) = (Arc::new(Mutex::new(Vec::new())), Arc::new(AtomicBool::new(false)));
    let (real, kept, polls) =
        (site.http("transparency"), receipts.clone(), Arc::new(AtomicU32::new(0)));
    let submit = move |statement: axum::body::Bytes| async move {
        kept.lock()
            .unwrap()
            .push(real.post("/entries", "application/cose", &statement).unwrap().body);
        (StatusCode::ACCEPTED, [("location", "/entries/slow"), ("retry-after", "0")])
    };
    let (kept, is_finished, counted) = (receipts.clone(), finished.clone(), polls.clone());
    let poll = move || async move {
        counted.fetch_add(1, SeqCst);
        match is_finished.load(SeqCst) {
            true => (
                StatusCode::OK,
                [("content-type", "application/cose")],
                kept.lock().unwrap()[0].clone(),
            ),
            false => (StatusCode::NO_CONTENT, [("retry-after", "0")], Vec::new()),
        }
    };
    let routes =
        axum::Router::new().route("/entries", post(submit)).route("/entries/slow", get(poll));
    let slow = gec_transport::server::Background::on_loopback(routes).unwrap();
    site.configure(
        &format!("url = {:?}", site.url("transparency")),
        &format!("url = {:?}", slow.url()),
    );

    let host = site.serve("host");
    let close = work.sign(&work.agent, work.open().close());
    assert_eq!(code(work.client.send_once(&close)), "CLOSE_PENDING");
    eventually("a poll", || (polls.load(SeqCst) > 0).then_some(()));
    drop(host);
    finished.store(true, SeqCst);
    let _host = site.serve("host");
    work.client.send(&close).unwrap().result(0).unwrap();
    assert_eq!(receipts.lock().unwrap().len(), 1);
    let verified = site.verified();
    assert_eq!(verified.records("SAR_SCITT_SUBMITTED")[0]["scitt_entry_id"], "slow");
    assert_eq!(verified.records("AUDIT_ALERT_FIRED").len(), 0);
}
