//! Clients and servers that do not keep to the protocol.

use serde_json::json;

use super::gateway::{Gateway, PATIENT, call, request};
use super::office::{Office, outcomes, unknowns};
use super::programs::Service;
use crate::site::{descendants, eventually, is_running, signal};

#[test]
fn each_call_has_one_answer_and_a_true_outcome_whatever_else_the_server_writes() {
    let office = Office::new();
    let gateway = Gateway::start(&office, &PATIENT);
    let answer = |id: u64| json!({"jsonrpc": "2.0", "id": id, "result": {}});
    let initialize = request(0, "initialize", json!({}));
    gateway.send(format!("\u{feff}{initialize}"));
    assert_eq!(gateway.at_server.json(), initialize);
    gateway.say(format!("Starting...{}", answer(0)));
    assert_eq!(gateway.at_client.json(), answer(0));

    gateway.pass(call(1, "work", json!({})));
    gateway.say(format!("\u{feff}{}", answer(1)));
    assert_eq!(gateway.at_client.json(), answer(1));

    gateway.pass(call(2, "work", json!({})));
    gateway.pass_back(json!({"level": "warn", "id": 2, "error": "cache miss"}));
    gateway.answer(2, json!({}));

    gateway.pass(call(3, "work", json!({})));
    gateway.say(format!("sending {0}\n{0}", answer(3)));
    assert_eq!(gateway.at_client.json(), answer(3));

    gateway.pass(call(4, "work", json!({})));
    gateway.say(format!("working...{}", answer(4)));
    assert_eq!(gateway.at_client.json(), answer(4));

    gateway.pass(call(5, "work", json!({})));
    gateway.say(format!("received {}", call(5, "work", json!({}))));
    gateway.say(answer(5).to_string().replace("{}", r#"{"mean":NaN}"#));
    let error = gateway.at_client.json();
    assert_eq!([&error["id"], &error["error"]["code"]], [5, -32603]);

    assert_eq!(gateway.finish(), 0);
    let verified = office.site.verified();
    assert_eq!(outcomes(&verified), ["SUCCESS"; 3]);
    assert_eq!(unknowns(&verified), ["the server's answer was not one JSON value"; 2]);
}

#[test]
fn no_process_of_the_servers_outlives_the_gateway() {
    let office = Office::new();
    let deaf = "trap '' TERM; sleep 600 & echo '{}';";
    for (ending, last) in [("TERM", "wait"), ("KILL", "wait"), ("", "cat")] {
        let mut gateway = Service::gateway(&office, &["--", "sh", "-c", &format!("{deaf} {last}")]);
        assert_eq!(gateway.output.json(), json!({}));
        let below = descendants(gateway.process.id());
        assert!(below.len() >= 3, "{below:?}");
        match ending {
            "" => gateway.process.stdin = None,
            name => signal(name, gateway.process.id()),
        }
        gateway.process.wait().unwrap();
        eventually("their end", || below.iter().all(|(id, _)| !is_running(*id)).then_some(()));
    }
}
