use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use gec_transport::http::{Client, HttpError, Method};
use gec_transport::tls::TlsError;

use crate::assert_refused;

/// Takes one connection, and gives these answers on it.
fn answering(answers: &'static [&'static str]) -> (Client, JoinHandle<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = Client::new(&format!("http://{}", listener.local_addr().unwrap()), None).unwrap();
    let server = thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        drop(listener);
        let mut lines = BufReader::new(stream.try_clone().unwrap()).lines();
        for answer in answers {
            lines.find(|line| line.as_ref().unwrap().is_empty());
            stream.write_all(format!("HTTP/1.1 {answer}").as_bytes()).unwrap();
        }
    });
    (client, server)
}

const FIVE_BYTES: &str = "200 OK\r\ncontent-length: 5\r\n\r\nhello";

#[test]
fn errors_and_redirects_are_answers_on_one_connection() {
    let (client, server) = answering(&[
        "500 Oops\r\ncontent-length: 2\r\n\r\nno",
        "302 Found\r\nlocation: /next\r\ncontent-length: 0\r\n\r\n",
        FIVE_BYTES,
    ]);
    let answers = [(); 3].map(|()| client.get("/").unwrap());
    assert_eq!(answers.each_ref().map(|answer| answer.status), [500, 302, 200]);
    assert_eq!(answers.each_ref().map(|answer| answer.is_success()), [false, false, true]);
    assert_eq!(answers[1].header("location"), Some("/next"));
    server.join().unwrap();
}

#[test]
fn the_limit_on_a_body_is_exact_and_a_stream_has_none() {
    let (client, server) = answering(&[FIVE_BYTES; 3]);
    let limited = |limit| client.request(Method::GET, "/").limit(limit);
    assert_eq!(limited(5).send().unwrap().body, b"hello");
    let mut streamed = String::new();
    limited(1).stream().unwrap().body.read_to_string(&mut streamed).unwrap();
    assert_eq!(streamed, "hello");
    assert_refused!(limited(4).send(), HttpError::TooLarge { limit: 4, .. });
    server.join().unwrap();
}

#[test]
fn a_body_that_is_cut_short_is_a_transient_error() {
    let (client, server) = answering(&["200 OK\r\ncontent-length: 9\r\n\r\nhello"]);
    assert_refused!(client.get("/"), error @ HttpError::Transport { .. } if error.is_transient());
    server.join().unwrap();
}

#[test]
fn a_silent_server_is_a_timeout() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", silent.local_addr().unwrap());
    let client = Client::with_timeout(&url, None, Duration::from_millis(20)).unwrap();
    assert_refused!(client.get("/"), HttpError::Timeout { .. });
}

// The tests from here on only build clients and URLs. They send nothing.

#[test]
fn plain_http_is_for_loopback_only() {
    for url in ["http://127.0.0.1:1", "http://[::1]:1", "http://LOCALHOST", "https://gec.invalid"] {
        Client::new(url, None).unwrap();
    }
    for url in ["http://gec.invalid", "http://localhost.invalid", "http://127.0.0.1.invalid"] {
        assert_refused!(Client::new(url, None), HttpError::Plaintext(_));
    }
    for url in ["", "localhost:1", "ftp://localhost", "http://a@localhost", "http://[::1]:99999"] {
        assert_refused!(Client::new(url, None), HttpError::Url(_));
    }
}

#[test]
fn a_client_stays_on_its_origin() {
    let client = Client::new("https://localhost/base/", None).unwrap();
    assert_eq!(client.url("").unwrap(), "https://localhost/base/");
    assert_eq!(client.url("/v1?a").unwrap(), "https://localhost/base/v1?a");
    assert_eq!(client.url("https://localhost:443/x").unwrap(), "https://localhost:443/x");
    for other in ["http://localhost:443/", "https://localhost:444/", "https://gec.invalid/"] {
        assert_refused!(client.url(other), HttpError::OtherOrigin { .. });
    }
}

#[test]
fn an_empty_ca_file_does_not_fall_back_to_the_public_roots() {
    let empty = tempfile::NamedTempFile::new().unwrap();
    let client = Client::new("https://localhost", Some(empty.path()));
    assert_refused!(client, HttpError::Authority(TlsError::Pem { .. }));
}
