use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use axum::Router;
use axum::routing::{get, post};
use gec_transport::http::{Client, HttpError};
use gec_transport::problem::read_body;
use gec_transport::server::{Background, Limits, Server, ServerError};
use gec_transport::tls::{self, CA_FILE, TlsError, TlsFiles};
use tempfile::{TempDir, tempdir};
use tokio::sync::Notify;

use crate::assert_refused;

const SHORT: Duration = Duration::from_millis(20);
const LONG: Duration = Duration::from_secs(3600);
const PATIENT: Limits = Limits {
    connections: 8,
    stall: LONG,
    handshake: LONG,
    header: LONG,
    write: LONG,
    shutdown: LONG,
};

fn loopback() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

fn hello() -> Router {
    Router::new().route("/", get("hello"))
}

fn plain(limits: Limits, router: Router) -> Background {
    Server::bind(loopback(), None).unwrap().with_limits(limits).spawn(router).unwrap()
}

fn secure(names: &[&str], limits: Limits) -> (TempDir, Background) {
    let directory = tempdir().unwrap();
    let files = tls::generate(directory.path(), names).unwrap();
    let server = Server::bind(loopback(), Some(files)).unwrap().with_limits(limits);
    (directory, server.spawn(hello()).unwrap())
}

fn fetch(server: &Background, authority: Option<&TempDir>) -> Result<Vec<u8>, HttpError> {
    let ca = authority.map(|directory| directory.path().join(CA_FILE));
    Ok(Client::new(server.url(), ca.as_deref())?.get("/")?.body)
}

#[test]
fn only_the_pinned_authority_and_the_right_name_are_accepted() {
    let (ours, server) = secure(&["127.0.0.1"], PATIENT);
    let (theirs, misnamed) = secure(&["other.invalid"], PATIENT);
    assert_eq!(fetch(&server, Some(&ours)).unwrap(), b"hello");
    for (server, authority) in
        [(&server, Some(&theirs)), (&server, None), (&misnamed, Some(&theirs))]
    {
        assert_refused!(
            fetch(server, authority),
            HttpError::Tls { cause: rustls::Error::InvalidCertificate(_), .. }
        );
    }
}

#[test]
fn strict_python_accepts_the_certificate_and_cannot_get_tls_1_2() {
    let (directory, server) = secure(&["localhost", "127.0.0.1"], PATIENT);
    let script = "
import socket, ssl, sys
for newest in ssl.TLSVersion.TLSv1_3, ssl.TLSVersion.TLSv1_2:
    context = ssl.create_default_context(cafile='ca.pem')
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    context.maximum_version = newest
    try:
        stream = socket.create_connection(('127.0.0.1', int(sys.argv[1])))
        print(context.wrap_socket(stream, server_hostname='localhost').version())
    except ssl.SSLError as error:
        print(error.reason)";
    let port = server.local_addr().port().to_string();
    let Some(printed) = crate::python(script, directory.path(), &[&port]) else { return };
    assert_eq!(printed, "TLSv1.3\nTLSV1_ALERT_PROTOCOL_VERSION\n");
}

#[test]
fn a_bad_configuration_is_refused_before_anything_is_served() {
    let (ours, server) = secure(&["127.0.0.1"], PATIENT);
    let other = tempdir().unwrap();
    assert_refused!(tls::generate(other.path(), &[""; 0]), TlsError::NoNames);
    assert_refused!(tls::generate(other.path(), &["localhost:8443"]), TlsError::Name(_));

    let key = tls::generate(other.path(), &["localhost"]).unwrap().key;
    let mixed = TlsFiles { key, ..TlsFiles::in_directory(ours.path()) };
    assert_refused!(
        Server::bind(loopback(), Some(mixed)),
        ServerError::Tls(TlsError::Unusable { .. })
    );
    assert_refused!(Server::bind(server.local_addr(), None), ServerError::Bind { .. });
    // An address kept for documentation (RFC 5737), which no machine could bind.
    assert_refused!(Server::bind(([192, 0, 2, 1], 0).into(), None), ServerError::Plaintext(_));
}

#[test]
fn a_peer_that_stalls_is_dropped() {
    let (_directory, server) = secure(&["127.0.0.1"], Limits { handshake: SHORT, ..PATIENT });
    assert_eq!(TcpStream::connect(server.local_addr()).unwrap().read(&mut [0]).unwrap(), 0);

    let server = plain(Limits { header: SHORT, ..PATIENT }, hello());
    assert_eq!(TcpStream::connect(server.local_addr()).unwrap().read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_peer_that_stops_reading_gives_up_its_place() {
    let router = hello().route("/large", get(async || vec![0u8; 64 << 20]));
    let server = plain(Limits { connections: 1, write: SHORT, ..PATIENT }, router);
    let mut deaf = TcpStream::connect(server.local_addr()).unwrap();
    deaf.write_all(b"GET /large HTTP/1.1\r\nhost: test\r\n\r\n").unwrap();
    await_a_place(&server);
}

/// Until there is one, each attempt must get a refusal that says when to come back.
fn await_a_place(server: &Background) {
    for _ in 0..6000 {
        let response = Client::new(server.url(), None).unwrap().get("/").unwrap();
        if response.body == b"hello" {
            return;
        }
        assert_eq!((response.status, response.retry_after()), (429, Some(Duration::from_secs(1))));
        thread::sleep(SHORT);
    }
    panic!("no place came free");
}

#[test]
fn a_connection_over_the_cap_is_refused_even_while_it_sends_a_large_body() {
    let server = plain(Limits { connections: 1, ..PATIENT }, hello());
    let first = TcpStream::connect(server.local_addr()).unwrap();
    let client = Client::new(server.url(), None).unwrap();
    let refusal = client.post("/", "text/plain", &vec![0; 8 << 20]).unwrap();
    assert_eq!((refusal.status, refusal.retry_after()), (429, Some(Duration::from_secs(1))));
    drop(first);
    await_a_place(&server);
}

#[test]
fn at_the_cap_each_kind_of_slow_peer_gives_way() {
    let router = hello()
        .route("/large", get(async || vec![0u8; 64 << 20]))
        .route("/upload", post(|body| read_body(body, 100, LONG)));
    for sent in [
        "",
        "GET / HTTP/1.1\r\nhost: te",
        "GET / HTTP/1.1\r\nhost: test\r\n\r\n",
        "POST /upload HTTP/1.1\r\nhost: test\r\ncontent-length: 9\r\n\r\n123",
        "GET /large HTTP/1.1\r\nhost: test\r\n\r\n",
    ] {
        let server = plain(Limits { connections: 1, stall: SHORT, ..PATIENT }, router.clone());
        let mut slow = TcpStream::connect(server.local_addr()).unwrap();
        slow.write_all(sent.as_bytes()).unwrap();
        await_a_place(&server);
    }
}

#[test]
fn a_request_in_progress_keeps_its_place() {
    let release = Arc::new(Notify::new());
    let limits = Limits { connections: 1, stall: Duration::ZERO, ..PATIENT };
    let (server, request) = held_request(limits, release.clone());
    assert_eq!(Client::new(server.url(), None).unwrap().get("/").unwrap().status, 429);
    release.notify_one();
    assert_eq!(request.join().unwrap().unwrap(), b"finished");
}

/// Starts a request, and returns once its handler is waiting for `release`.
fn held_request(
    limits: Limits,
    release: Arc<Notify>,
) -> (Background, thread::JoinHandle<Result<Vec<u8>, HttpError>>) {
    let (entered, has_entered) = mpsc::channel();
    let handler = move || async move {
        entered.send(()).unwrap();
        release.notified().await;
        "finished"
    };
    let server = plain(limits, Router::new().route("/", get(handler)));
    let client = Client::new(server.url(), None).unwrap();
    let request = thread::spawn(move || Ok(client.get("/")?.body));
    has_entered.recv().unwrap();
    (server, request)
}

#[test]
fn shutdown_closes_idle_connections_and_lets_a_request_finish() {
    let release = Arc::new(Notify::new());
    let (server, request) = held_request(PATIENT, release.clone());
    let mut idle = TcpStream::connect(server.local_addr()).unwrap();
    let stopping = thread::spawn(move || drop(server));
    assert_eq!(idle.read(&mut [0]).unwrap_or(0), 0);
    release.notify_one();
    assert_eq!(request.join().unwrap().unwrap(), b"finished");
    stopping.join().unwrap();
}

#[test]
fn shutdown_does_not_wait_for_ever() {
    let (server, request) = held_request(Limits { shutdown: SHORT, ..PATIENT }, Arc::default());
    drop(server);
    assert_refused!(request.join().unwrap(), HttpError::Transport { .. });
}
