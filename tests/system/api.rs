//! The HTTPS API.

mod overload;

use serde_json::{Value, json};

use crate::site::*;
use crate::work::*;

fn problem(site: &Site, target: &str, body: &[u8]) -> (u16, Value) {
    let response = site.http("host").post(target, "application/jose", body).unwrap();
    assert_eq!(response.header("content-type"), Some("application/problem+json"));
    (response.status, serde_json::from_slice::<Value>(&response.body).unwrap()["code"].take())
}

/// One try, on a new connection: the status and any code. A 429 or 503 must say when to come back.
pub fn send(site: &Site, token: &str) -> (u16, String) {
    let (ca, patience) = (site.path("tls/ca.pem"), std::time::Duration::from_secs(240));
    let http = gec_transport::http::Client::with_timeout(site.url("host"), Some(&ca), patience);
    let response =
        http.unwrap().post("/v1/requests", "application/jose", token.as_bytes()).unwrap();
    assert_eq!(response.retry_after().is_some(), matches!(response.status, 429 | 503));
    let body: Value = serde_json::from_slice(&response.body).unwrap();
    (response.status, body["code"].as_str().unwrap_or_default().to_owned())
}

fn metrics(site: &Site) -> String {
    String::from_utf8(site.http("host").get("/metrics").unwrap().body).unwrap()
}

/// The value of a series, which is named with its labels.
#[track_caller]
pub fn metric(site: &Site, series: &str) -> f64 {
    let text = metrics(site);
    let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("{series} is not in\n{text}")).parse().unwrap()
}

#[test]
fn metrics_follow_the_log_hold_no_text_of_a_caller_and_are_all_in_the_manual() {
    let site = Site::new("process");
    let _up = site.up();
    Work::begin(&site).whole_session();
    for target in ["/casey", "/v1/packages/casey", "/v1/requests?casey"] {
        problem(&site, target, b"casey");
    }
    let entries = site.verified().log.len() as f64;
    for (series, value) in [
        ("gec_log_entries", entries),
        ("gec_witness_lag_entries", 0.0),
        ("gec_index_lag_entries", 0.0),
        ("gec_backlog_bytes", 0.0),
        ("gec_pending_closes", 0.0),
        ("gec_boots_total", 1.0),
        ("gec_ready", 1.0),
        (r#"gec_requests_total{route="other",code="NOT_FOUND"}"#, 1.0),
        (r#"gec_requests_total{route="/v1/requests",code="REQUEST_MALFORMED"}"#, 1.0),
    ] {
        eventually(series, || (metric(&site, series) == value).then_some(()));
    }
    assert!(metric(&site, "gec_journal_sync_seconds_count") >= 5.0);
    assert!((1.0..=3600.0).contains(&metric(&site, "gec_attestation_remaining_seconds")));

    let (text, manual) = (metrics(&site), include_str!("../../docs/guides/monitoring.md"));
    assert!(!text.contains("casey") && text.ends_with("# EOF\n"));
    for line in text.lines().filter_map(|line| line.strip_prefix("# TYPE ")) {
        let (name, kind) = line.split_once(' ').unwrap();
        let total = if kind == "counter" { "_total" } else { "" };
        assert!(manual.contains(&format!("`{name}{total}`")), "{name} is not in the manual");
    }
}

#[test]
fn jwks_endpoint_lists_the_signing_key() {
    let site = Site::new("process");
    let _up = site.up();
    let status = site.run(&["status"]);
    let jwks: Value =
        serde_json::from_slice(&site.http("host").get("/.well-known/jwks.json").unwrap().body)
            .unwrap();
    assert_eq!(jwks["keys"].as_array().unwrap().len(), 1);
    assert_eq!(
        (&jwks["keys"][0]["kid"], &jwks["keys"][0]["kty"]),
        (&status["key_id"], &json!("OKP"))
    );
    assert_eq!(status["gec_instance_id"], status["key_id"]);
    assert_eq!((&status["label"], &status["root_of_trust"]), (&json!("L2"), &json!("none")));
}

#[test]
fn errors_are_problems_with_stable_codes_and_a_stranger_leaves_no_entry() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    let before = site.verified().log.len();
    let impostor = gec_client::Caller { id: work.operator.id, signer: work.agent.signer.clone() };
    let forged = work.sign(&impostor, json!({"remove_principal": {"principal_id": "reviewer"}}));
    assert_eq!(problem(&site, "/v1/requests", forged.as_bytes()), (401, json!("UNAUTHENTICATED")));
    assert_eq!(problem(&site, "/v1/requests", b"{}"), (400, json!("REQUEST_MALFORMED")));
    assert_eq!(problem(&site, "/v1/nothing", b""), (404, json!("NOT_FOUND")));
    assert_eq!(problem(&site, "/readyz", b""), (405, json!("METHOD_NOT_ALLOWED")));
    assert_eq!(site.verified().log.len(), before);

    let beyond_its_role =
        work.sign(&work.agent, json!({"remove_principal": {"principal_id": "reviewer"}}));
    assert_eq!(
        problem(&site, "/v1/requests", beyond_its_role.as_bytes()),
        (403, json!("FORBIDDEN"))
    );
    let refusal = work.client.send(&beyond_its_role).unwrap().result(0).unwrap_err();
    assert!(matches!(refusal, gec_client::Error::Refused { acknowledged: true, .. }), "{refusal}");
}

#[test]
fn a_retry_has_no_second_effect_even_across_a_restart() {
    let site = Site::new("process");
    let up = site.up();
    let work = Work::begin(&site);
    let token = work.sign(&work.operator, json!({"create_object": {"so_type_id": "task"}}));
    let first = work.client.send(&token).unwrap().acknowledgement;
    assert_eq!(work.client.send(&token).unwrap().acknowledgement, first);
    drop(up);
    let _up = eventually("the ports", || {
        site.http("verifier").get("/healthz").is_err().then(|| site.up())
    });
    assert_eq!(work.client.send(&token).unwrap().acknowledgement, first);
    assert_eq!(site.verified().records("SO_CREATED").len(), 1);
}

#[test]
fn a_second_up_carries_on_with_the_same_key_log_and_sessions() {
    let site = Site::new("process");
    let up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    work.act(&mut session);
    let key = site.run(&["status"])["key_id"].take();
    assert!(stderr(&site.attempt(&["up"])).contains("running already"));
    up.stop();

    // The index is derived, so losing it loses nothing.
    std::fs::write(site.path("host/index.db"), b"not a database").unwrap();
    let _up = site.up();
    work.act(&mut session);
    work.close(&session);
    assert_eq!(site.run(&["status"])["key_id"], key);
    let sars =
        work.client.batch(&work.agent, &[json!({"read": {"collection": "sars"}})]).unwrap().rows;
    assert_eq!(sars[0][0]["sar"]["audit_summary"]["total_transitions"], 2);
    assert_eq!(site.verified().records("ENCLAVE_ATTESTED").len(), 2);
}

#[test]
fn an_idle_session_is_closed_with_a_sar_unasked() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    let (idle, _busy) = (work.try_open(1).unwrap(), work.open());
    // An export reads the journal, so no request reaches the enclave while we wait.
    let generated = eventually("the SAR", || {
        site.verified().records("SAR_GENERATED").first().map(|record| (*record).clone())
    });
    assert_eq!(
        (&generated["session_id"], &generated["close_reason"]),
        (idle.id(), &json!("SESSION_TIMEOUT"))
    );
}

#[test]
fn concurrent_batches_are_each_acknowledged_and_logged_once() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                let mut session = work.open();
                let mut operations: Vec<Value> =
                    (0..25).flat_map(|_| session.action("work")).collect();
                operations.push(session.close());
                let answer = work.client.batch(&work.agent, &operations).unwrap();
                assert_eq!(
                    answer.rows[50][0]["payload"]["record"]["sar_id"],
                    answer.result(50).unwrap()["sar_id"]
                );
            });
        }
    });
    let verified = site.verified();
    assert_eq!(verified.records("IDP_COMMITMENT_VERIFIED").len(), 200);
    assert_eq!(verified.records("SAR_GENERATED").len(), 8);
}

#[test]
fn reads_and_packages_stay_within_the_readers_rights() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    let sessions = [work.whole_session(), work.whole_session(), work.whole_session()];
    let (regulator, rival, other) = (
        site.add("regulator", "verified-external-auditor"),
        site.add("rival", "verified-external-auditor"),
        site.add("other", "agent"),
    );
    let read = |caller, query: Value| work.client.batch(caller, &[json!({"read": query})]).unwrap();
    assert_eq!(read(&other, json!({"collection": "sars"})).rows[0], json!([]));
    assert_eq!(code(read(&regulator, json!({"collection": "entries"})).result(0)), "OUT_OF_SCOPE");

    site.run(&["audit", "grant", "regulator", "--sessions", "2"]);
    site.run(&["audit", "grant", "rival"]);
    let rows = read(&regulator, json!({"collection": "entries"})).rows[0].take();
    assert!(rows.as_array().unwrap().len() > 5);
    assert!(rows.as_array().unwrap().iter().all(|entry| entry["payload"]["session"] == 2));
    assert_eq!(
        read(&regulator, json!({"collection": "entries", "session_id": sessions[0].id()})).rows[0],
        json!([])
    );
    let token = work.sign(&regulator, json!({"read": {"collection": "sars"}}));
    assert_eq!(
        &work.client.send(&token).unwrap().rows[0][0]["sar"]["session_id"],
        sessions[1].id()
    );
    assert_eq!(work.client.send(&token).unwrap().rows, Value::Null, "a replayed read gets no rows");

    let out = site.scratch("package.json");
    assert_eq!(
        site.refused(&[
            "audit",
            "package",
            "--as",
            "regulator",
            "--sessions",
            "1-2",
            "--out",
            text(&out)
        ]),
        "OUT_OF_SCOPE"
    );
    let id = site.run(&["audit", "package", "--as", "regulator", "--submit", "--out", text(&out)])
        ["package_id"]
        .take();
    assert_eq!(
        site.run(&["verify", text(&out), "--trust", text(&site.path("trust.json"))])["valid"],
        true
    );
    let package = std::fs::read_to_string(&out).unwrap();
    assert_eq!(
        sessions.each_ref().map(|session| package.contains(session.id().as_str().unwrap())),
        [false, true, false]
    );
    assert_eq!(
        code(work.client.download_package(
            &rival,
            id.as_str().unwrap().parse().unwrap(),
            &mut Vec::new()
        )),
        "NOT_FOUND"
    );
    eventually("the package's receipt", || {
        work.read("AUDIT_PACKAGE_PRODUCED")
            .into_iter()
            .find(|record| record["scitt_entry_id"].is_string())
    });
    site.verified();
}

#[test]
fn a_client_believes_no_gec_that_its_own_verifier_has_not_certified() {
    let (site, foreign) = (Site::new("process"), Site::new("process"));
    let _up = site.up();
    site.client().attestation().unwrap();
    let trusting = std::fs::read(foreign.path("trust.json")).unwrap();
    let mut canonical = Vec::new();
    let trust =
        gec_records::json::Json::parse(&trusting, &mut canonical).unwrap().decode().unwrap();
    let client =
        gec_client::Client::new(site.url("host"), Some(&site.path("tls/ca.pem")), &trust).unwrap();
    assert!(
        matches!(client.attestation(), Err(gec_client::Error::Untrusted(why)) if why.contains("verifier"))
    );
}

#[test]
fn host_cannot_fake_a_permit_for_a_request_that_it_dropped() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    let mut session = work.open();
    let permit = work.client.batch(&work.agent, &session.action("work")).unwrap().acknowledgement;
    let dropped = work
        .agent
        .sign(work.client.attestation().unwrap().instance, &session.action("work"))
        .unwrap();
    let mut renamed = permit.clone();
    renamed["request_hash"] =
        gec_records::jws::Jws::parse(dropped.as_bytes()).unwrap().digest().to_string().into();

    // This host shows the genuine attestation, and answers every request from what it has seen.
    let attestation = site.http("host").get("/v1/attestation").unwrap().body;
    let trust = std::fs::read(site.path("trust.json")).unwrap();
    for (acknowledgement, complaint) in [(permit, "another request"), (renamed, "not signed")] {
        let (attestation, answer) =
            (attestation.clone(), json!({"acknowledgement": acknowledgement}).to_string());
        let routes = axum::Router::new()
            .route("/v1/attestation", axum::routing::get(|| async move { attestation }))
            .route("/v1/requests", axum::routing::post(|_: String| async move { answer }));
        let host = gec_transport::server::Background::on_loopback(routes).unwrap();
        let mut canonical = Vec::new();
        let trust =
            gec_records::json::Json::parse(&trust, &mut canonical).unwrap().decode().unwrap();
        let refusal =
            gec_client::Client::new(host.url(), None, &trust).unwrap().send(&dropped).unwrap_err();
        assert!(
            matches!(&refusal, gec_client::Error::Untrusted(why) if why.contains(complaint)),
            "{refusal}"
        );
    }

    work.act(&mut session);
    assert_eq!(
        work.read("IDP_SUBMITTED").iter().map(|idp| &idp["step_sequence"]).collect::<Vec<_>>(),
        [1, 3]
    );
}
