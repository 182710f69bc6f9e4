//! The gateway as a Streamable HTTP server.

use std::io::{BufRead, BufReader};

use gec_transport::http::{self, Method, Response, Stream};
use gec_transport::tls::{self, CA_FILE};
use serde_json::{Value, json};

use super::gateway::{call, large_refund, request};
use super::office::{Office, members, outcomes};
use super::programs::Service;
use crate::site::{descendants, eventually, gec, stderr, text};

/// It answers each request with the request itself, after some progress. `hold` is answered only
/// when `release` comes.
const MIRROR: [&str; 5] = [
    "--",
    "jq",
    "-cn",
    "--unbuffered",
    r#"
    foreach inputs as $it ([]; if $it.method == "hold" then . + [$it] else . end;
        if $it.method == "release" then .[], $it elif $it.method == "hold" then empty else $it end)
    | select(.id) | (.params._meta.progressToken // empty
        | {jsonrpc: "2.0", method: "notifications/progress", params: {progressToken: .}}),
      {jsonrpc: "2.0", id, result: .}"#,
];

struct Caller {
    http: http::Client,
    token: String,
}

type Headers<'a> = &'a [(&'a str, &'a str)];

impl Caller {
    fn of(entry: &Value) -> Self {
        let url = entry["url"].as_str().unwrap();
        let http = http::Client::with_timeout(url, None, std::time::Duration::from_secs(240));
        Self {
            http: http.unwrap(),
            token: entry["headers"]["Authorization"].as_str().unwrap().into(),
        }
    }

    fn bare(&self, headers: Headers<'_>, body: &Value) -> Response<Stream> {
        let (request, body) = (self.http.request(Method::POST, ""), format!("{body:#}"));
        let request = headers.iter().fold(request, |it, (name, value)| it.header(name, value));
        request.body("application/json", body.as_bytes()).stream().unwrap()
    }

    fn post(&self, headers: Headers<'_>, body: &Value) -> Response<Stream> {
        self.bare(&[headers, &[("authorization", &self.token)]].concat(), body)
    }

    fn begin(&self) -> String {
        let answer = self.post(&[], &request(0, "initialize", json!({})));
        answer.header("mcp-session-id").unwrap().into()
    }

    fn stateless(&self, name: &str, mut body: Value) -> Response<Stream> {
        body["params"]["_meta"] =
            json!({"io.modelcontextprotocol/protocolVersion": "2026-07-28", "progressToken": "p"});
        let method = body["method"].as_str().unwrap();
        let version = ("mcp-protocol-version", "2026-07-28");
        self.post(&[version, ("mcp-method", method), ("mcp-name", name)], &body)
    }
}

/// Of a JSON body, or of a stream.
fn messages(response: Response<Stream>) -> Vec<Value> {
    let lines = BufReader::new(response.body).lines().map(Result::unwrap);
    lines.filter_map(|line| serde_json::from_str(line.trim_start_matches("data:")).ok()).collect()
}

#[test]
fn a_stranger_reaches_neither_the_server_nor_a_session_and_cannot_fill_the_log() {
    let office = Office::new();
    let (gateway, entry) = Service::listening(&office, &MIRROR);
    assert!(entry["url"].as_str().unwrap().starts_with("http://127.0.0.1:"));
    let caller = Caller::of(&entry);
    let (initialize, token) =
        (request(0, "initialize", json!({})), ("authorization", &*caller.token));
    let wrong = format!("{}0", caller.token);
    for (headers, status) in [
        (&[][..], 401),
        (&[("authorization", &*wrong)], 401),
        (&[token, ("origin", "https://shop.example")], 403),
        (&[token, ("origin", "http://127.0.0.1:1")], 403),
        (&[token, ("origin", "null")], 403),
        (&[token, ("host", "shop.example"), ("origin", "http://shop.example")], 403),
    ] {
        let refused = caller.bare(headers, &initialize);
        assert_eq!(refused.status, status, "{headers:?}");
        assert_eq!(refused.header("www-authenticate").is_some(), status == 401);
    }
    assert_eq!(descendants(gateway.process.id()), []);

    let session = caller.begin();
    let (session, work) = (("mcp-session-id", &*session), call(1, "work", json!({})));
    (0..50).for_each(|_| assert_eq!(caller.bare(&[session], &work).status, 401));
    let own = ("origin", entry["url"].as_str().unwrap().trim_end_matches("/mcp"));
    assert_eq!(messages(caller.post(&[session, own], &work))[0]["result"], work);
    gateway.stop();

    let verified = office.site.verified();
    assert_eq!(outcomes(&verified), ["SUCCESS"]);
    let details = members(&verified, "CALL_REFUSED", "detail");
    let count = |it: &&Value| it.as_str()?.split(' ').next()?.parse::<u64>().ok();
    assert!(
        details.len() < 10 && details.iter().filter_map(count).sum::<u64>() == 56,
        "{details:?}"
    );
}

#[test]
fn each_session_has_its_own_server_and_http_carries_nothing_past_policy() {
    let office = Office::new();
    let (gateway, entry) = Service::listening(&office, &MIRROR);
    let caller = Caller::of(&entry);
    let servers = || descendants(gateway.process.id()).iter().filter(|it| it.1 == "jq").count();
    let (first, second) = (caller.begin(), caller.begin());
    let (first, second) = (("mcp-session-id", &*first), ("mcp-session-id", &*second));
    assert_eq!(servers(), 2);
    let (hold, delete) = (request(1, "hold", json!({})), call(2, "delete", json!({})));
    let held = caller.post(&[first], &hold);
    for (headers, body, status) in [
        (&[][..], &delete, 400),
        (&[("mcp-session-id", "")], &delete, 404),
        (&[first, ("mcp-protocol-version", "1999-01-01")], &delete, 400),
        (&[first, ("accept", "text/html")], &delete, 406),
        (&[first], &json!([delete]), 400),
        (&[first], &json!({"method": "tools/call", "params": delete["params"]}), 400),
        (&[first], &call(1, "work", json!({})), 400),
    ] {
        assert_eq!(caller.post(headers, body).status, status, "{headers:?} {body}");
    }
    assert!(messages(caller.post(&[first], &delete))[0].to_string().contains("no-deletion"));
    assert_eq!(messages(caller.post(&[second], &call(1, "work", json!({})))).len(), 1);
    caller.post(&[first], &json!({"jsonrpc": "2.0", "method": "release"}));
    assert_eq!(messages(held)[0]["result"], hold);

    let ending = caller.http.request(Method::DELETE, "").header("authorization", &caller.token);
    assert_eq!(ending.header(first.0, first.1).send().unwrap().status, 200);
    assert_eq!(caller.post(&[first], &hold).status, 404);
    eventually("its server's end", || (servers() == 1).then_some(()));
    gateway.stop();
    assert_eq!(office.site.verified().records("CALL_REFUSED").len(), 8);
}

#[test]
fn stateless_clients_may_use_the_same_ids_and_cancel_by_hanging_up() {
    let office = Office::new();
    let (gateway, entry) =
        Service::listening(&office, &[&["--approval-wait", "600"], &MIRROR[..]].concat());
    let caller = Caller::of(&entry);
    let waiting = caller.stateless("refund", large_refund(1));
    office.await_escalation();
    let [progress, answer] = &messages(caller.stateless("work", call(1, "work", json!({}))))[..]
    else {
        panic!("two messages")
    };
    assert_eq!((&progress["params"]["progressToken"], &answer["id"]), (&json!("p"), &json!(1)));
    assert_eq!(answer["result"]["params"]["name"], "work");

    let mismatched = caller.stateless("work", call(2, "delete", json!({})));
    assert_eq!(mismatched.status, 400);
    assert_eq!(messages(mismatched)[0]["error"]["code"], -32020);
    // The gateway gave the waiting call this id.
    assert_eq!(caller.stateless("", super::gateway::cancellation(1)).status, 202);
    let denied = messages(caller.stateless("delete", call(3, "delete", json!({}))));
    assert_eq!((&denied[0]["id"], &denied[0]["result"]["isError"]), (&json!(3), &json!(true)));
    assert_eq!(office.escalations().len(), 1);
    drop(waiting);
    eventually("the withdrawal", || office.escalations().is_empty().then_some(()));
    gateway.stop();
}

#[test]
fn beyond_loopback_it_needs_a_token_and_tls() {
    let office = Office::new();
    let (credentials, short) = (office.credentials(), office.site.scratch("short"));
    let token = office.site.scratch("token");
    std::fs::write(&short, "letmein").unwrap();
    // An address for documentation, which no machine has.
    for (flags, cause) in [
        (&["--listen", "0"][..], "--token-file"),
        (&["--listen", "0", "--token-file", text(&short)], "at least 32 characters"),
        (&["--listen", "192.0.2.1:1", "--no-token"], "needs a bearer token"),
        (&["--listen", "192.0.2.1:1", "--token-file", text(&token)], "needs a TLS certificate"),
    ] {
        let output = gec(&[&["mcp", "--credentials", text(&credentials)], flags, &MIRROR].concat());
        assert!(output.status.code() == Some(2) && stderr(&output).contains(cause), "{output:?}");
    }

    // One gateway's server is another gateway.
    let directory = office.site.scratch("tls");
    let files = tls::generate(&directory, &["127.0.0.1"]).unwrap();
    let secure = ["--tls-certificate", text(&files.certificate), "--tls-key", text(&files.key)];
    let (inner, entry) = Service::listening(&office, &[&secure[..], &MIRROR].concat());
    let (url, ca) = (entry["url"].as_str().unwrap(), directory.join(CA_FILE));
    for (flags, said) in [
        (&["--server-token-file", text(&token)][..], "TLS with"),
        (&["--server-ca", text(&ca)], "the bearer token is missing"),
        (&["--server-ca", text(&ca), "--server-token-file", text(&token)], "\"result\""),
    ] {
        let outer = Service::gateway(&office, &[&["--server-url", url], flags].concat());
        outer.send(request(0, "initialize", json!({})));
        let answer = outer.output.next().unwrap();
        assert!(answer.contains(said), "{answer}");
        outer.stop();
    }
    inner.stop();
}
