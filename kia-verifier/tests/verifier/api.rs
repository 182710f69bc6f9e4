//! The HTTP API and its client.

use gec_kia_verifier::{Client, ClientError, router};
use gec_os::now;
use gec_records::attestation::{NoticeKind, Order, OrderKind};
use gec_records::checkpoint::Checkpoint;
use gec_records::jws::{self, TokenType};
use gec_transport::http;
use gec_transport::server::Background;
use serde_json::Value;

use crate::fixtures::{Certified, Enclave, Log, World, operator, verifier_key};

fn serve(world: &World) -> (Background, http::Client) {
    let server = Background::on_loopback(router(world.replica())).unwrap();
    let http = http::Client::new(server.url(), None).unwrap();
    (server, http)
}

fn attest(client: &Client, enclave: &Enclave) -> Result<Certified, ClientError> {
    let nonce = client.challenge(&[], &[])?.nonce;
    client.attest(&enclave.evidence(&enclave.binding(nonce), None), &[]).map(Certified::from)
}

#[test]
fn the_client_tells_a_refusal_from_missing_entries_and_from_no_verdict() {
    let world = World::new().at_real_time();
    let (server, http) = serve(&world);
    let (client, enclave) = (Client::new(http), Enclave::first());
    let mut log = Log::of(&enclave);
    let empty = log.head();
    log.attested(&world, &enclave, &attest(&client, &enclave).unwrap());
    // More than a web framework takes by default.
    log.grow(8000);
    let missing = client.witness(&log.note(), &log.lines_from(1));
    assert_eq!(missing, Err(ClientError::EntriesMissing { witnessed: 0 }));
    let cosigned = client.witness(&log.note(), &log.lines_from(0)).unwrap().checkpoint;
    let checkpoint = Checkpoint::parse(cosigned.as_bytes()).unwrap();
    checkpoint.verify_cosignature(&verifier_key().public()).unwrap();

    let Err(ClientError::Refused { code, detail }) = attest(&client, &enclave.successor()) else {
        panic!("a stranger took the instance over");
    };
    assert_eq!(code, "SUCCESSOR_NOT_ORDERED");
    assert!(detail.contains("replace_machine"), "{detail}");
    let order = world.draft(OrderKind::ReplaceMachine, enclave.instance);
    let order = Order { iat: now().seconds(), ..order };
    client.order(&jws::token(TokenType::Order, None, &order, &operator())).unwrap();
    client.report_rollback(&attest(&client, &enclave.successor()).unwrap().token, empty).unwrap();

    let status = client.status(enclave.instance).unwrap();
    assert_eq!(status, world.verifier.status(enclave.instance).unwrap());
    assert_eq!((status.witnessed, status.keys.len()), (log.head(), 2));
    let expected = [NoticeKind::MachineReplaced, NoticeKind::RollbackRefused];
    assert_eq!(world.notices(enclave.instance), expected);

    client.health().unwrap();
    std::fs::remove_file(&world.config.trust_path).unwrap();
    let Err(ClientError::Unreachable(cause)) = client.health() else { panic!("healthy") };
    assert!(cause.starts_with("INTERNAL") && !cause.contains("trust.json"), "{cause}");
    drop(server);
    assert!(matches!(client.status(enclave.instance), Err(ClientError::Unreachable(_))));
}

#[test]
fn keys_are_published_and_every_refusal_is_a_problem() {
    let world = World::new();
    let (enclave, _) = world.enrolled();
    let (_server, http) = serve(&world);
    let certified = format!("/v1/certified-keys/{}", enclave.key.id());
    for (path, key) in [("/.well-known/jwks.json", verifier_key()), (&certified, enclave.key)] {
        let jwks: Value = serde_json::from_slice(&http.get(path).unwrap().body).unwrap();
        let [jwk] = &jwks["keys"].as_array().unwrap()[..] else { panic!("{jwks}") };
        assert_eq!(jwk["x"], key.public().to_string());
    }

    let post = |path, body: &[u8]| http.post(path, "application/json", body);
    let stranger = operator().id();
    for (answer, status, code) in [
        (http.get(&format!("/v1/certified-keys/{stranger}")), 404, "NOT_FOUND"),
        (http.get(&format!("/v1/instances/{stranger}")), 404, "INSTANCE_UNKNOWN"),
        (http.get("/v1/instances/%ff"), 400, "REQUEST_MALFORMED"),
        (http.get("/v1/orders"), 405, "METHOD_NOT_ALLOWED"),
        (post("/v1/attestations", b"{"), 400, "REQUEST_MALFORMED"),
        (post("/v1/checkpoints", b"\"note\"\n"), 400, "CHECKPOINT_MALFORMED"),
        (post("/v1/challenges", br#"{"ak_public":"AA"}"#), 403, "NO_ATTESTATION_ROOTS"),
    ] {
        let answer = answer.unwrap();
        assert_eq!(answer.header("content-type"), Some("application/problem+json"));
        let problem: Value = serde_json::from_slice(&answer.body).unwrap();
        assert_eq!((answer.status, problem["code"].as_str()), (status, Some(code)));
    }
}
