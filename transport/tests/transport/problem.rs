use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use axum::Router;
use axum::routing::{get, post};
use gec_records::outcome::Code;
use gec_transport::http::{Client, Response};
use gec_transport::problem::{self, Problem, read_body};
use gec_transport::server::Background;
use serde_json::{Value, json};

fn start() -> (Background, Client) {
    let busy = Problem::new(Code::Overloaded, "later").retry_after(7);
    let busy = busy.with("queue", 3).with("status", 200);
    let router = Router::new()
        .route("/busy", get(|| async { busy }))
        .route("/broken", get(async || Problem::internal("/secret/path")))
        .route("/echo", post(|body| read_body(body, 4, Duration::from_secs(600))))
        .route("/hurried", post(|body| read_body(body, 4, Duration::from_millis(1))));
    let server = Background::on_loopback(problem::with_fallbacks(router)).unwrap();
    let client = Client::new(server.url(), None).unwrap();
    (server, client)
}

fn members(response: &Response) -> Value {
    assert_eq!(response.header("content-type"), Some(problem::CONTENT_TYPE));
    serde_json::from_slice(&response.body).unwrap()
}

fn post_raw(server: &Background, path: &str, rest: &str) -> String {
    let mut stream = TcpStream::connect(server.local_addr()).unwrap();
    let request = format!("POST {path} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n{rest}");
    stream.write_all(request.as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn a_problem_has_the_standard_members_and_its_own() {
    let (_server, client) = start();
    let response = client.get("/busy").unwrap();
    assert_eq!((response.status, response.retry_after()), (429, Some(Duration::from_secs(7))));
    let expected = json!({
        "type": "urn:gec:problem:OVERLOADED", "title": "Overloaded", "status": 429,
        "code": "OVERLOADED", "detail": "later", "queue": 3,
    });
    assert_eq!(members(&response), expected);
}

#[test]
fn an_internal_cause_is_not_sent() {
    let (_server, client) = start();
    let problem = members(&client.get("/broken").unwrap());
    assert_eq!(problem["code"], "INTERNAL");
    assert!(!problem.to_string().contains("secret"));
}

#[test]
fn unknown_paths_and_methods_are_problems() {
    let (_server, client) = start();
    assert_eq!(members(&client.get("/nowhere").unwrap())["code"], "NOT_FOUND");
    let response = client.get("/echo").unwrap();
    assert_eq!(members(&response)["code"], "METHOD_NOT_ALLOWED");
    assert_eq!(response.header("allow"), Some("POST"));
}

#[test]
fn a_body_over_the_limit_is_refused_whether_or_not_it_is_declared() {
    let (server, client) = start();
    assert_eq!(client.post("/echo", "text/plain", b"1234").unwrap().body, b"1234");
    let chunked = "transfer-encoding: chunked\r\n\r\n3\r\n123\r\n2\r\n45\r\n0\r\n\r\n";
    for rest in ["content-length: 5\r\n\r\n", chunked] {
        assert!(post_raw(&server, "/echo", rest).contains("REQUEST_TOO_LARGE"));
    }
}

#[test]
fn a_body_that_never_comes_is_refused() {
    let (server, _) = start();
    assert!(post_raw(&server, "/hurried", "content-length: 4\r\n\r\n").contains("REQUEST_TIMEOUT"));
}
