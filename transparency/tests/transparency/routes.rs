use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use base64ct::{Base64UrlUnpadded, Encoding};
use gec_records::Digest;
use gec_records::scitt::{EntryRule, Statement};
use gec_transparency::{Client, ClientError, JwksIssuers, MAX_STATEMENT, Policy, Service, router};
use gec_transport::http::{self, Response};
use gec_transport::server::{Background, Server};
use gec_transport::tls;
use minicbor::{Decoder, Encoder};
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use crate::assert_refused;
use crate::fixtures::*;

const COSE: &str = "application/cose";

struct Running {
    http: http::Client,
    server: Background,
    service: Arc<Service>,
    _directory: TempDir,
}

fn start() -> Running {
    let directory = tempdir().unwrap();
    let service = Arc::new(open(directory.path(), service_key()));
    let server = Background::on_loopback(router(service.clone())).unwrap();
    let http = http::Client::new(server.url(), None).unwrap();
    Running { http, server, service, _directory: directory }
}

/// The status, the title and the detail.
fn problem(response: &Response) -> (u16, &str, &str) {
    assert_eq!(response.header("content-type"), Some("application/concise-problem-details+cbor"));
    let members: Vec<(i8, &str)> =
        Decoder::new(&response.body).map_iter().unwrap().map(Result::unwrap).collect();
    let [(-1, title), (-2, detail)] = members[..] else { panic!("{members:?}") };
    (response.status, title, detail)
}

/// A statement with any header, signed by the known issuer.
fn custom(alg: i8, kid: &str, claims: &[(u8, &str)], payload: Option<&[u8]>) -> Vec<u8> {
    let build = || -> Result<_, minicbor::encode::Error<_>> {
        let [mut header, mut signed, mut out] = [(); 3].map(|()| Encoder::new(Vec::new()));
        header.map(3)?.u8(1)?.i8(alg)?.u8(4)?.bytes(kid.as_bytes())?;
        header.u8(15)?.map(claims.len() as u64)?;
        claims.iter().try_for_each(|(label, text)| header.u8(*label)?.str(text)?.ok())?;
        signed.array(4)?.str("Signature1")?.bytes(header.writer())?.bytes(&[])?;
        signed.bytes(payload.unwrap_or_default())?;
        out.tag(minicbor::data::Tag::new(18))?.array(4)?.bytes(header.writer())?.map(0)?;
        match payload {
            Some(payload) => out.bytes(payload)?,
            None => out.null()?,
        };
        out.bytes(&issuer().sign(&[signed.writer()]))?;
        Ok(out.into_writer())
    };
    build().unwrap()
}

#[test]
fn a_registration_is_created_with_a_receipt_and_a_location() {
    let running = start();
    let created = running.http.post("/entries", COSE, &statement(0)).unwrap();
    assert_eq!((created.status, created.header("content-type")), (201, Some(COSE)));
    check(&created.body, &statement(0), &service_key()).unwrap();

    let location = format!("/entries/{}", Digest::of(&statement(0)).hex());
    assert_eq!(created.header("location"), Some(location.as_str()));
    let fetched = running.http.get(&location).unwrap();
    assert_eq!((fetched.status, fetched.body), (200, created.body));
    let health: Value =
        serde_json::from_slice(&running.http.get("/healthz").unwrap().body).unwrap();
    assert_eq!(health, json!({"status": "ok", "tree_size": 1}));
}

#[test]
fn our_client_registers_over_tls() {
    let directory = tempdir().unwrap();
    let files = tls::generate(directory.path(), &["127.0.0.1"]).unwrap();
    let server = Server::bind(([127, 0, 0, 1], 0).into(), Some(files)).unwrap();
    let server = server.spawn(router(open(directory.path(), service_key()))).unwrap();
    let ca = directory.path().join(tls::CA_FILE);
    let client = Client::new(server.url(), Some(&ca), EntryRule::StatementHash).unwrap();
    let registration = done(client.submit(&statement(0)).unwrap());
    assert_eq!(registration.entry_id, Digest::of(&statement(0)).hex().to_string());
    check(&registration.receipt, &statement(0), &service_key()).unwrap();
}

#[test]
fn each_bad_statement_gets_the_title_that_scrapi_gives_it() {
    let running = start();
    let (kid, longest) = (issuer().id().to_string(), "s".repeat(1024));
    let (claims, payload) = ([(1, "issuer"), (2, longest.as_str())], Some(&b"{}"[..]));
    let too_long = format!("{longest}s");
    let cases = [
        (b"not cose".to_vec(), "Malformed request", "COSE_Sign1"),
        (custom(-7, &kid, &claims, payload), "Bad Signature Algorithm", "`alg`"),
        (custom(-8, &kid, &claims, None), "Payload Missing", "detached"),
        (custom(-8, "key-1", &claims, payload), "Rejected", "`kid`"),
        (custom(-8, &kid, &claims[..1], payload), "Rejected", "`sub`"),
        (custom(-8, &kid, &claims[1..], payload), "Rejected", "`iss`"),
        (custom(-8, &kid, &[claims[0], (2, &too_long)], payload), "Rejected", "`sub`"),
        (signed(draft(0), &stranger()), "Rejected", "does not verify"),
    ];
    for (statement, expected, reason) in cases {
        let response = running.http.post("/entries", COSE, &statement).unwrap();
        let (status, title, detail) = problem(&response);
        assert_eq!((status, title), (400, expected));
        assert!(detail.contains(reason), "{detail}");
    }
    assert_eq!(running.service.size().unwrap(), 0);

    let honest = custom(-8, &kid, &claims, payload);
    check(&running.http.post("/entries", COSE, &honest).unwrap().body, &honest, &service_key())
        .unwrap();
}

#[test]
fn every_other_refusal_is_in_cbor_too() {
    let Running { http, server: _server, .. } = &start();
    assert_eq!(problem(&http.post("/entries", "text/plain", &statement(0)).unwrap()).0, 415);
    assert_eq!(problem(&http.post("/healthz", COSE, b"").unwrap()).0, 405);
    let absent = format!("/entries/{}", Digest::ZERO.hex());
    let cases = [
        ("/nowhere", 404, "Not Found"),
        (&absent, 404, "Not Found"),
        ("/entries/7", 400, "Invalid locator"),
        ("/entries/%ff", 400, "Invalid locator"),
        ("/entries", 400, "Malformed request"),
        ("/entries?causal_parent_id=a&from=-1", 400, "Malformed request"),
        ("/.well-known/scitt-keys/other", 404, "Not Found"),
    ];
    for (path, status, title) in cases {
        let response = http.get(path).unwrap();
        assert_eq!((problem(&response).0, problem(&response).1), (status, title), "{path}");
    }
}

/// Declares a body without sending it, and returns the status that comes first.
fn announce(running: &Running, length: usize) -> (TcpStream, u16) {
    let mut stream = TcpStream::connect(running.server.local_addr()).unwrap();
    let head = "POST /entries HTTP/1.1\r\nhost: test\r\nexpect: 100-continue\r\ncontent-length";
    stream.write_all(format!("{head}: {length}\r\n\r\n").as_bytes()).unwrap();
    let line = BufReader::new(&stream).lines().next().unwrap().unwrap();
    (stream, line.split(' ').nth(1).unwrap().parse().unwrap())
}

#[test]
fn the_largest_statement_is_kept_whole_and_a_larger_one_is_refused() {
    let running = start();
    let sized = |length| signed(Statement { payload: &vec![b'x'; length], ..draft(0) }, &issuer());
    let largest = sized(MAX_STATEMENT - (sized(1 << 16).len() - (1 << 16)));
    assert_eq!(largest.len(), MAX_STATEMENT);
    assert_eq!(running.http.post("/entries", COSE, &largest).unwrap().status, 201);
    assert!(running.service.statement(Digest::of(&largest)).unwrap() == Some(largest));
    assert_eq!(announce(&running, MAX_STATEMENT + 1).1, 413);
}

#[test]
fn only_bytes_that_have_arrived_keep_out_large_statements_and_nothing_keeps_out_small_ones() {
    let running = start();
    let post = |length| {
        let statement = signed(Statement { payload: &vec![b'x'; length], ..draft(0) }, &issuer());
        running.http.post("/entries", COSE, &statement).unwrap().status
    };
    let mut stalled = [(); 9].map(|()| announce(&running, MAX_STATEMENT).0);
    assert_eq!(post(20_000), 201);

    // Eight nearly fill the room, and the ninth takes what is left.
    let nearly_all = vec![0; MAX_STATEMENT - 1];
    stalled[..8].iter_mut().for_each(|stream| stream.write_all(&nearly_all).unwrap());
    let mut pieces = nearly_all.chunks(16 << 10);
    while post(20_000) != 429 {
        std::thread::sleep(Duration::from_millis(20));
        stalled[8].write_all(pieces.next().unwrap()).unwrap();
    }
    assert_eq!(post(100), 201);
}

#[test]
fn an_outage_of_the_verifier_is_transient_and_an_unknown_key_is_not() {
    let (directory, verifier) =
        (tempdir().unwrap(), Mock::start([500, 404].map(|status| answer(status, &[], b""))));
    let issuers = JwksIssuers::certified_by(verifier.server.url(), None).unwrap();
    let service = Service::open(directory.path(), service_key(), Policy::new(SERVICE_URI, issuers));
    let server = Background::on_loopback(router(service.unwrap())).unwrap();
    let client = Client::new(server.url(), None, EntryRule::StatementHash).unwrap();
    assert_refused!(
        client.submit(&statement(0)),
        error @ ClientError::Refused { status: 503, .. }
            if error.is_transient() && error.retry_after() == Some(Duration::from_secs(1))
    );
    assert_refused!(
        client.submit(&statement(0)),
        error @ ClientError::Refused { status: 400, .. } if !error.is_transient()
    );
}

#[test]
fn the_key_is_served_in_a_set_and_alone() {
    let running = start();
    let kid = service_key().id().to_string();
    let (head, middle) = (b"\xa5\x01\x01\x02\x58\x40", b"\x03\x27\x20\x06\x21\x58\x20");
    let key = [head, kid.as_bytes(), middle, &service_key().public().0].concat();
    let set = running.http.get("/.well-known/scitt-keys").unwrap();
    assert_eq!(set.header("content-type"), Some("application/cbor"));
    assert_eq!(set.body, [&[0x81], &key[..]].concat());
    for name in [Base64UrlUnpadded::encode_string(kid.as_bytes()), kid] {
        assert_eq!(running.http.get(&format!("/.well-known/scitt-keys/{name}")).unwrap().body, key);
    }
}

#[test]
fn entries_are_found_by_their_causal_parent_a_page_at_a_time() {
    let running = start();
    let child = |number, parent: Option<u64>| {
        signed(Statement { causal_parent_id: parent.map(uuid), ..draft(number) }, &issuer())
    };
    let parents = [None, Some(2)].into_iter().chain([Some(1); 257]);
    for (number, parent) in (0..).zip(parents) {
        running.service.register(&child(number, parent)).unwrap();
    }
    let page = |parent, from: u64| -> Value {
        let path = format!("/entries?causal_parent_id={}&from={from}", uuid(parent));
        serde_json::from_slice(&running.http.get(&path).unwrap().body).unwrap()
    };
    let only = json!({
        "entry_id": Digest::of(&child(1, Some(2))).hex().to_string(),
        "leaf_index": 1,
        "issuer": format!("urn:gec:{}", issuer().id()),
        "subject": format!("urn:uuid:{}", uuid(1)),
    });
    assert_eq!(page(2, 0), json!({"entries": [only], "next": null}));
    assert_eq!(page(2, u64::MAX), json!({"entries": [], "next": null}));
    let (first, last) = (page(1, 0), page(1, 258));
    assert_eq!((first["entries"].as_array().unwrap().len(), &first["next"]), (256, &json!(258)));
    assert_eq!((last["entries"].as_array().unwrap().len(), &last["next"]), (1, &Value::Null));
}
