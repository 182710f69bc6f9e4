//! The gateway as the client of a Streamable HTTP server.

use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use gec_transport::server::Background;
use serde_json::{Value, json};

use super::gateway::{call, request};
use super::office::{Office, outcomes, unknowns};
use super::programs::Service;

fn events(text: &str) -> Response {
    ([("content-type", "text/event-stream")], text.to_owned()).into_response()
}

fn respond(method: Method, headers: &HeaderMap, body: &Value) -> Response {
    let header = |name| headers.get(name).map(|value| value.to_str().unwrap());
    let answer = |id: &Value, result| json!({"jsonrpc": "2.0", "id": id, "result": result});
    if body["method"] == "initialize" {
        let answer = answer(&body["id"], json!({"protocolVersion": "2025-11-25"}));
        return ([("mcp-session-id", "s")], format!("{answer:#}")).into_response();
    } else if [header("mcp-session-id"), header("mcp-protocol-version")]
        != [Some("s"), Some("2025-11-25")]
    {
        return StatusCode::BAD_REQUEST.into_response();
    }
    match (method, body["params"]["name"].as_str(), header("last-event-id")) {
        (Method::GET, _, None) => {
            events("id: g\ndata: {\"jsonrpc\":\"2.0\",\r\ndata: \"method\":\"hello\"}\n\n")
        }
        (Method::GET, _, Some("e")) => {
            events(&format!("data: {}\n\n", answer(&json!(1), json!({}))))
        }
        (Method::GET, ..) => StatusCode::METHOD_NOT_ALLOWED.into_response(),
        (_, Some("resumed"), _) => events("id: e\nretry: 10\ndata:\n\n"),
        (_, Some("cut"), _) => events("data: {\"jsonrpc\""),
        (_, Some("crash"), _) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        (_, Some("moved"), _) => (StatusCode::FOUND, [("location", "/elsewhere")]).into_response(),
        (_, Some("expired"), _) => StatusCode::NOT_FOUND.into_response(),
        _ => StatusCode::ACCEPTED.into_response(),
    }
}

#[test]
fn a_stream_is_resumed_and_a_lost_answer_is_recorded_as_unknown() {
    let (office, seen) = (Office::new(), Arc::new(Mutex::new(Vec::new())));
    let seeing = Arc::clone(&seen);
    let handle = async move |method: Method, headers: HeaderMap, body: String| {
        let body: Value = serde_json::from_str(&body).unwrap_or_default();
        let name = body["params"]["name"].as_str().or((method == Method::DELETE).then_some("end"));
        seeing.lock().unwrap().extend(name.map(str::to_owned));
        respond(method, &headers, &body)
    };
    let server = Background::on_loopback(axum::Router::new().fallback(handle)).unwrap();
    let mut gateway = Service::gateway(&office, &["--server-url", server.url()]);
    // It does not wait for the answer, as a script would not.
    gateway.send(request(0, "initialize", json!({})));
    gateway.send(json!({"jsonrpc": "2.0", "method": "notifications/initialized"}));
    assert_eq!(gateway.output.json()["id"], 0);
    assert_eq!(gateway.output.json()["method"], "hello");
    for (id, (tool, said)) in (1..).zip([
        ("resumed", "\"result\""),
        ("delete", "no-deletion"),
        ("cut", "ended with no answer"),
        ("crash", "HTTP status 500"),
        ("moved", "HTTP status 302"),
        ("expired", "HTTP status 404"),
    ]) {
        gateway.send(call(id, tool, json!({})));
        let answer = gateway.output.json();
        assert!(answer["id"] == id && answer.to_string().contains(said), "{answer}");
    }
    assert_eq!(gateway.process.wait().unwrap().code(), Some(1));
    assert_eq!(*seen.lock().unwrap(), ["resumed", "cut", "crash", "moved", "expired", "end"]);

    let verified = office.site.verified();
    let refused = "the server refused the HTTP request";
    assert_eq!(outcomes(&verified), ["SUCCESS", refused]);
    let error = "the server answered with an HTTP error";
    assert_eq!(unknowns(&verified), ["the connection to the server gave no answer", error, error]);
}
