use std::net::TcpListener;
use std::sync::LazyLock;
use std::time::Duration;

use axum::body::Body;
use axum::http::Response;
use gec_records::Digest;
use gec_records::scitt::EntryRule::{self, ServiceRecord, StatementHash};
use gec_transparency::{Client, ClientError, Progress, Registration};
use gec_transport::http::HttpError;

use crate::assert_refused;
use crate::fixtures::*;

static RECEIPT: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let directory = tempfile::tempdir().unwrap();
    open(directory.path(), service_key()).register(&statement(0)).unwrap().1
});

fn service(rule: EntryRule, answers: impl IntoIterator<Item = Response<Body>>) -> (Mock, Client) {
    let mock = Mock::start(answers);
    let client = Client::new(mock.server.url(), None, rule).unwrap();
    (mock, client)
}

fn at(status: u16, location: &str) -> Response<Body> {
    answer(status, &[("location", location)], if status <= 201 { &RECEIPT } else { b"" })
}

fn pending(locator: &str, seconds: u64) -> Progress {
    Progress::Pending { locator: locator.into(), retry_after: Duration::from_secs(seconds) }
}

fn registered(entry_id: &str, record: &[u8]) -> Progress {
    let (entry_id, receipt) = (entry_id.into(), RECEIPT.clone());
    Progress::Done(Registration { entry_id, receipt, service_record: record.into() })
}

#[test]
fn a_201_is_done_with_or_without_a_location() {
    let (mock, client) =
        service(StatementHash, [at(201, "/entries/2.14"), answer(201, &[], &RECEIPT)]);
    assert_eq!(client.submit(b"statement").unwrap(), registered("2.14", b""));
    let hash = Digest::of(b"statement").hex().to_string();
    assert_eq!(client.submit(b"statement").unwrap(), registered(&hash, b""));
    assert_eq!(mock.requests(), ["POST /entries"; 2]);
}

#[test]
fn a_202_is_polled_through_204_to_the_receipt() {
    let wait = answer(204, &[("retry-after", "5")], b"");
    let (mock, client) =
        service(StatementHash, [at(202, "/entries/9"), wait, answer(200, &[], &RECEIPT)]);
    assert_eq!(client.submit(b"statement").unwrap(), pending("/entries/9", 1));
    assert_eq!(client.poll("/entries/9").unwrap(), pending("/entries/9", 5));
    assert_eq!(client.poll("/entries/9").unwrap(), registered("9", b""));
    assert_eq!(mock.requests(), ["POST /entries", "GET /entries/9", "GET /entries/9"]);
}

#[test]
fn a_303_is_polled_through_302_and_the_last_location_names_the_entry() {
    let answers =
        [at(303, "/entries/temporary"), at(302, "moved?try=2"), at(200, "/entries/final")];
    let (mock, client) = service(StatementHash, answers);
    assert_eq!(client.submit(b"statement").unwrap(), pending("/entries/temporary", 1));
    assert_eq!(client.poll("/entries/temporary").unwrap(), pending("/entries/moved?try=2", 1));
    assert_eq!(client.poll("/entries/moved?try=2").unwrap(), registered("final", b""));
    assert_eq!(mock.requests().len(), 3);
}

#[test]
fn a_base_path_and_query_are_kept_and_locations_resolve_against_them() {
    let mock = Mock::start([at(202, "entries/1"), at(202, "../top/./2#fragment")]);
    let base = format!("{}/scitt/?api-version=1", mock.server.url());
    let client = Client::new(&base, None, StatementHash).unwrap();
    assert_eq!(client.submit(b"statement").unwrap(), pending("/scitt/entries/1", 1));
    assert_eq!(client.submit(b"statement").unwrap(), pending("/top/2", 1));
    assert_eq!(mock.requests(), ["POST /scitt/entries?api-version=1"; 2]);
}

#[test]
fn a_location_must_stay_on_the_origin() {
    let elsewhere = Mock::start([]);
    let (url, address) = (elsewhere.server.url(), elsewhere.server.local_addr());
    for location in [format!("{url}/entries/1"), format!("//{address}/entries/1")] {
        let (_mock, client) = service(StatementHash, [at(303, &location)]);
        assert_refused!(client.submit(b""), ClientError::Http(HttpError::OtherOrigin { .. }));
        assert_refused!(client.poll(&format!("@{address}/")), ClientError::Location(_));
    }
    assert!(elsewhere.requests().is_empty());

    let own = axum::Router::new().fallback(async |headers: axum::http::HeaderMap| {
        at(303, &format!("http://{}/entries/1", headers["host"].to_str().unwrap()))
    });
    let server = gec_transport::server::Background::on_loopback(own).unwrap();
    let client = Client::new(server.url(), None, StatementHash).unwrap();
    assert_eq!(client.submit(b"").unwrap(), pending("/entries/1", 1));
}

#[test]
fn retry_after_is_seconds_or_a_date_and_at_most_an_hour() {
    let cases = [
        ("120", 120),
        ("86400", 3600),
        ("Sun, 06 Nov 1994 08:49:37 GMT", 0),
        ("Fri, 31 Dec 9999 23:59:59 GMT", 3600),
        ("soon", 1),
    ];
    let answers = cases.map(|(value, _)| answer(204, &[("retry-after", value)], b""));
    let (_mock, client) = service(StatementHash, answers);
    for (value, seconds) in cases {
        assert_eq!(client.poll("/entries/1").unwrap(), pending("/entries/1", seconds), "{value}");
    }
}

#[test]
fn an_error_carries_its_problem_details_made_printable() {
    let definite = b"\xa3\x20\x68Rejected\x61x\x81\x01\x21\x65no\x1b[m";
    let indefinite = b"\xbf\x20\x68Rejected\x21\x65no\x1b[m\xff";
    let bodies: [&[u8]; 3] = [definite, indefinite, b"Bad Gateway\n"];
    let (_mock, client) = service(StatementHash, bodies.map(|body| answer(400, &[], body)));
    for _ in 0..2 {
        assert_refused!(
            client.submit(b""),
            ClientError::Refused { title, detail, .. } if title == "Rejected" && detail == "no\u{fffd}[m"
        );
    }
    assert_refused!(client.submit(b""), ClientError::Refused { detail, .. } if detail == "Bad Gateway");
}

#[test]
fn errors_are_transient_or_permanent_by_class() {
    let cases = [
        (400, false),
        (404, false),
        (499, false),
        (408, true),
        (429, true),
        (500, true),
        (599, true),
    ];
    let answers = cases.map(|(status, _)| answer(status, &[("retry-after", "3")], b""));
    let (_mock, client) = service(StatementHash, answers);
    for (expected, is_transient) in cases {
        let error = client.poll("/entries/1").unwrap_err();
        assert!(matches!(error, ClientError::Refused { status, .. } if status == expected));
        assert_eq!(error.is_transient(), is_transient, "{expected}");
        assert_eq!(error.retry_after(), Some(Duration::from_secs(3)));
    }
}

#[test]
fn a_dropped_connection_is_transient() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let hang_up = std::thread::spawn(move || drop(listener.accept()));
    let client = Client::new(&url, None, StatementHash).unwrap();
    assert_refused!(client.submit(b""), error @ ClientError::Http(_) if error.is_transient());
    hang_up.join().unwrap();
}

#[test]
fn an_answer_outside_scrapi_is_refused() {
    let answers = [
        answer(202, &[], b""),
        at(301, "/entries"),
        at(201, "/"),
        at(202, "/a b"),
        answer(201, &[], b"<html>"),
        answer(201, &[], &vec![0; (1 << 20) + 1]),
    ];
    let (_mock, client) = service(StatementHash, answers);
    assert_refused!(client.submit(b""), ClientError::NoLocation(202));
    assert_refused!(client.submit(b""), ClientError::Status(301));
    assert_refused!(client.submit(b""), ClientError::Location(path) if path == "/");
    assert_refused!(client.submit(b""), ClientError::Location(path) if path == "/a b");
    assert_refused!(client.submit(b""), ClientError::Receipt(_));
    assert_refused!(client.submit(b""), ClientError::Http(HttpError::TooLarge { .. }));
}

#[test]
fn the_service_record_is_fetched_and_an_outage_does_not_lose_the_entry() {
    let (outage, record) = (answer(503, &[], b""), answer(200, &[], b"{}"));
    let answers = [at(201, "/entries/3"), outage, answer(200, &[], &RECEIPT), record];
    let (mock, client) = service(ServiceRecord, answers);
    assert_eq!(client.submit(b"").unwrap(), pending("/entries/3", 1));
    assert_eq!(client.poll("/entries/3").unwrap(), registered("3", b"{}"));
    let leaf = "GET /entries/3/leaf";
    assert_eq!(mock.requests(), ["POST /entries", leaf, "GET /entries/3", leaf]);
}

#[test]
fn a_service_that_has_no_record_to_give_is_refused() {
    let answers = [answer(201, &[], &RECEIPT), at(201, "/entries/3"), answer(404, &[], b"")];
    let (_mock, client) = service(ServiceRecord, answers);
    assert_refused!(client.submit(b""), ClientError::NoLocation(201));
    assert_refused!(client.submit(b""), ClientError::Refused { status: 404, .. });
}
