//! Alerts on their way to Audit Principals, and signals on their way in.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use gec_records::alert::ALERT_EVENT_TYPE;
use gec_records::json::Json;
use gec_records::jws::{self, Jws, TokenType};
use gec_transport::http::Method;
use serde_json::{Value, json};

use crate::site::*;
use crate::work::*;

#[test]
fn alerts_are_pushed_and_survive_a_restart() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    // A deployment that never runs has a port to spare, outside the range that clients take.
    let (site, spare) = (Site::new("process"), Site::new("process"));
    let port = spare.url("host").rsplit(':').next().unwrap();
    let up = site.up();
    let work = Work::begin(&site);
    site.run(&[
        "principal",
        "add",
        "auditor",
        "--type",
        "audit",
        "--delivery-url",
        &format!("http://127.0.0.1:{port}/events"),
    ]);
    work.misbehave(&mut work.open());
    let fired = work.read("AUDIT_ALERT_FIRED").remove(0);
    assert_eq!(work.read("AUDIT_ALERT_DELIVERED"), [] as [Value; 0]);
    up.stop();

    let _up = site.up();
    let mut receiver = gec_qemu::Child::spawn(python, |command| {
        command
            .arg(script("receiver.py"))
            .args([port, site.url("host")])
            .arg(site.path("tls/ca.pem"))
            .stdout(Stdio::piped());
    })
    .unwrap();
    let delivered = eventually("the delivery", || work.read("AUDIT_ALERT_DELIVERED").pop());
    assert_eq!(
        (&delivered["alert_id"], &delivered["principal_id"]),
        (&fired["alert_id"], &json!("auditor"))
    );
    let received = BufReader::new(receiver.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert_eq!(
        serde_json::from_str::<Value>(&received).unwrap()["events"][ALERT_EVENT_TYPE],
        fired
    );
    assert_eq!(fired["alert_severity"], "CRITICAL");
}

#[test]
fn alerts_are_polled_and_acknowledged() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    let auditor = site.add("auditor", "audit");
    work.misbehave(&mut work.open());
    let poll = |token: &Value, body: Value| {
        let (http, body, bearer) =
            (site.http("host"), body.to_string(), format!("Bearer {}", token.as_str().unwrap()));
        let request = http.request(Method::POST, "/v1/ssf/poll").header("authorization", &bearer);
        let response = request.body("application/json", body.as_bytes()).send().unwrap();
        (response.status, serde_json::from_slice::<Value>(&response.body).unwrap())
    };
    for name in ["bot", "reviewer"] {
        assert_eq!(poll(&site.run(&["audit", "token", "--as", name])["token"], json!({})).0, 401);
    }
    assert_eq!(
        poll(&site.run(&["audit", "token", "--as", "auditor", "--days", "0"])["token"], json!({}))
            .0,
        401
    );

    let token = site.run(&["audit", "token", "--as", "auditor"])["token"].take();
    let sets = poll(&token, json!({"returnImmediately": true})).1["sets"].take();
    let (jti, set) = sets.as_object().unwrap().iter().next().unwrap();
    assert!(
        poll(&token, json!({"returnImmediately": true})).1["sets"][jti].is_string(),
        "it is sent until it is acknowledged"
    );
    assert_eq!(
        poll(&token, json!({"returnImmediately": true, "ack": [jti]})).1,
        json!({"sets": {}, "moreAvailable": false})
    );

    let (mut scratch, mut claims) = (Vec::new(), Vec::new());
    let claims = Jws::parse(set.as_str().unwrap().as_bytes())
        .unwrap()
        .unverified_claims(&mut scratch, &mut claims)
        .unwrap();
    let alert =
        serde_json::from_str::<Value>(claims.as_str()).unwrap()["events"][ALERT_EVENT_TYPE].take();
    work.client.call(&auditor, json!({"acknowledge_alert": {"alert": alert}})).unwrap();

    // The enclave will not vouch for this alert once its key is compromised, and newer ones pass it.
    work.misbehave(&mut work.open());
    site.run(&[
        "key",
        "compromised",
        "--since",
        &gec_os::now().to_string(),
        "--reason",
        "It leaked.",
    ]);
    let newer = work.read("AUDIT_ALERT_FIRED").pop().unwrap();
    assert_eq!(newer["alert_trigger"], "VERIFIER_NOTICE");
    let next = || poll(&token, json!({"returnImmediately": true, "maxEvents": 1})).1;
    assert_eq!(next(), json!({"sets": {}, "moreAvailable": true}));
    assert!(next()["sets"][newer["alert_id"].as_str().unwrap()].is_string());

    let verified = site.verified();
    for event_type in ["AUDIT_ALERT_DELIVERED", "AUDIT_ALERT_ACKNOWLEDGED"] {
        assert_eq!(
            verified
                .records(event_type)
                .iter()
                .map(|record| &record["alert_id"])
                .collect::<Vec<_>>(),
            [jti.as_str()]
        );
    }
}

#[test]
fn a_caep_token_revokes_a_session_only_if_a_transmitter_signed_it() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    let (transmitter, mut session) = (site.add("idp", "transmitter"), work.open());
    let claims = json!({
        "iss": "https://idp.example",
        "aud": format!("urn:gec:{}", work.client.attestation().unwrap().instance),
        "iat": gec_os::now().seconds(),
        "jti": "1",
        "sub_id": {"format": "opaque", "id": session.id()},
        "events": {"https://schemas.openid.net/secevent/caep/event-type/session-revoked": {}},
    });
    let mut canonical = Vec::new();
    let claims = Json::parse(claims.to_string().as_bytes(), &mut canonical).unwrap();
    let push = |signer| {
        let token = jws::token(TokenType::SecurityEvent, Some(transmitter.id), &claims, signer);
        site.http("host")
            .post("/v1/ssf/events", "application/secevent+jwt", token.as_bytes())
            .unwrap()
    };
    let refusal = push(&work.agent.signer);
    assert_eq!(
        (refusal.status, &serde_json::from_slice::<Value>(&refusal.body).unwrap()["err"]),
        (400, &json!("invalid_key"))
    );
    work.act(&mut session);

    assert_eq!([push(&transmitter.signer).status, push(&transmitter.signer).status], [202, 202]);
    let [intent, _] = session.action("work");
    assert_eq!(code(work.client.call(&work.agent, intent)), "SESSION_NOT_OPEN");
    let revoked = work.read("ALE_SESSION_REVOKED");
    assert_eq!(
        revoked.iter().map(|ale| &ale["revocation_source"]).collect::<Vec<_>>(),
        ["CAEP_SIGNAL"]
    );
}
