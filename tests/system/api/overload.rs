//! More callers than the enclave can serve, slow callers, and callers who cannot authenticate.

use std::sync::Mutex;

use serde_json::json;

use super::{metric, send};
use crate::site::*;
use crate::work::*;

/// The enclave does nothing while this lives.
struct Stopped(u32);

impl Stopped {
    fn enclave_of(host: &Process) -> Self {
        let found = descendants(host.0.id()).into_iter().find(|(_, name)| name == "gec-enclave");
        let pid = found.unwrap().0;
        signal("STOP", pid);
        Self(pid)
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        signal("CONT", self.0);
    }
}

#[test]
fn callers_that_the_enclave_cannot_get_to_are_refused_and_leave_no_entry() {
    let site = Site::new("process");
    site.configure("# hung_seconds = 5", "hung_seconds = 600");
    let up = site.up();
    let work = Work::begin(&site);
    let create = json!({"create_object": {"so_type_id": "task"}});
    let tokens: Vec<_> = (0..48).map(|_| work.sign(&work.operator, create.clone())).collect();
    // White space after a token is ignored, so it makes a request large at no other cost.
    let padding = " ".repeat(1000 << 10);
    let answers = Mutex::new(Vec::new());
    std::thread::scope(|scope| {
        let _stopped = Stopped::enclave_of(&up);
        for token in &tokens {
            scope.spawn(|| {
                let answer = send(&site, &[token.as_str(), &padding].concat());
                answers.lock().unwrap().push((token.as_str(), answer));
            });
        }
        // All but the few that are on their way to the enclave are answered while it stands still.
        eventually("the refusals", || (answers.lock().unwrap().len() >= 40).then_some(()));
        assert_eq!(site.http("host").get("/healthz").unwrap().status, 200);
    });

    let (taken, refused): (Vec<_>, Vec<_>) =
        answers.into_inner().unwrap().into_iter().partition(|(_, (status, _))| *status == 200);
    assert!(refused.iter().all(|(_, answer)| *answer == (429, "OVERLOADED".into())));
    let counted = metric(&site, r#"gec_requests_total{route="/v1/requests",code="OVERLOADED"}"#);
    assert_eq!(counted, refused.len() as f64);
    assert_eq!(site.verified().records("SO_CREATED").len(), taken.len());
    work.client.send(refused[0].0).unwrap().result(0).unwrap();
    assert_eq!(metric(&site, "gec_boots_total"), 1.0);
}

#[test]
fn a_forger_is_kept_from_the_enclave_and_its_neighbours_are_not() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    let read = json!({"read": {"collection": "sars"}});
    let honest = |client: &gec_client::Client, caller| {
        client.send_once(&work.sign(caller, read.clone())).unwrap().result(0).map(drop).unwrap()
    };
    let newcomer = site.add("newcomer", "agent");
    honest(&work.client, &work.agent);

    let forger = gec_client::Caller { id: work.agent.id, signer: work.operator.signer.clone() };
    let (forged, http) = (work.sign(&forger, read.clone()), site.http("host"));
    let attempt = || http.post("/v1/requests", "application/jose", forged.as_bytes()).unwrap();
    let reached = (0..1000).take_while(|_| attempt().status == 401).count();
    assert!((20..1000).contains(&reached), "{reached}");
    eventually("the limit", || {
        (send(&site, &forged) == (429, "RATE_LIMITED".into())).then_some(())
    });

    // The very name that is being forged, on the connection that it had; and a name that is new.
    honest(&work.client, &work.agent);
    honest(&site.client(), &newcomer);
}

#[test]
fn a_principal_over_its_rate_is_told_when_the_next_minute_begins() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    let limit = json!({"configure_access": {"requests_per_minute": 10}});
    work.client.call(&work.operator, limit).unwrap();
    let http = site.http("host");
    let refusal = eventually("the limit", || {
        let token = work.sign(&work.agent, json!({"read": {"collection": "sars"}}));
        let answer = http.post("/v1/requests", "application/jose", token.as_bytes()).unwrap();
        Some(answer).filter(|answer| answer.status != 200)
    });
    assert_eq!(refusal.status, 429);
    assert!(String::from_utf8_lossy(&refusal.body).contains("10 requests in a minute"));
    assert!((1..=60).contains(&refusal.retry_after().unwrap().as_secs()));
}

#[test]
fn connections_that_never_speak_do_not_keep_a_caller_out() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    let address = site.url("host").trim_start_matches("https://");
    let connect = |_| std::net::TcpStream::connect(address).unwrap();
    let _silent: Vec<_> = (0..530).map(connect).collect();
    Work::resume(&site).whole_session();
    assert_eq!(work.read("SAR_GENERATED").len(), 1);
}
