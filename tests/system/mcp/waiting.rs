//! Calls that go on after their first answer: for a slow approval, or for another round.

use serde_json::{Value, json};

use super::gateway::{Gateway, PATIENT, call, cancellation, large_refund, request};
use super::office::{Office, members, outcomes, unknowns};
use crate::site::eventually;

const HASTY: [&str; 4] = ["--timeout", "120", "--approval-wait", "0"];
const AGAIN: &str = "Make the same call again";

fn round(id: u64, amount: u64, state: &str, town: &str) -> Value {
    let mut round = call(id, "ship", json!({"amount": amount}));
    round["params"]["requestState"] = state.into();
    round["params"]["inputResponses"] = json!({"town": town});
    round
}

#[test]
fn an_approval_is_collected_by_the_same_call_once_and_by_no_other() {
    let office = Office::new();
    let gateway = Gateway::start(&office, &HASTY);
    let refund = |id, order| call(id, "refund", json!({"amount": 5000, "order": order}));
    for id in [1, 2] {
        gateway.send(refund(id, "A"));
        gateway.assert_not_run(id, AGAIN);
    }
    assert_eq!(office.escalations().len(), 1);
    office.decide(&["approve"]);
    gateway.send(refund(3, "B"));
    gateway.assert_not_run(3, AGAIN);
    office.decide(&["redirect"]);
    gateway.pass(call(4, "refund", json!({"order": "A", "amount": 5000})));
    gateway.answer(4, json!({}));
    gateway.send(refund(5, "B"));
    gateway.assert_not_run(5, "A human declined it");
    gateway.send(refund(6, "A"));
    gateway.assert_not_run(6, AGAIN);

    // An approval does not outlast the agent.
    office.decide(&["approve"]);
    office.site.run(&["principal", "remove", "bot"]);
    gateway.send(refund(7, "A"));
    gateway.assert_not_run(7, "");
    gateway.finish();
    assert_eq!(outcomes(&office.site.verified()), ["SUCCESS"]);
}

#[test]
fn a_clients_timeout_does_not_withdraw_its_escalation() {
    let office = Office::new();
    let gateway = Gateway::start(&office, &PATIENT);
    gateway.send(large_refund(1));
    let escalation = office.await_escalation();
    let mut timeout = cancellation(1);
    timeout["params"]["reason"] = "McpError: MCP error -32001: Request timed out".into();
    gateway.pass(timeout);
    gateway.send(large_refund(2));
    office.site.run(&["escalation", "decide", &escalation, "approve", "--as", "alice"]);
    assert_eq!(gateway.at_server.json(), large_refund(2));
    gateway.answer(2, json!({}));
    assert_eq!(gateway.finish(), 0);
    assert_eq!(office.site.verified().records("HEM_TRIGGERED").len(), 1);
}

#[test]
fn an_approval_that_nobody_collects_is_given_up() {
    let office = Office::new();
    let gateway = Gateway::start(&office, &[&HASTY[..], &["--session-timeout", "6"]].concat());
    gateway.send(large_refund(1));
    gateway.assert_not_run(1, AGAIN);
    office.decide(&["approve"]);
    let (client, bot) = (office.site.client(), office.site.caller("bot"));
    eventually("the close", || {
        let sars = client.batch(&bot, &[json!({"read": {"collection": "sars"}})]).unwrap();
        sars.rows[0].get(0).cloned()
    });
    gateway.send(large_refund(2));
    gateway.assert_not_run(2, "");
    assert_eq!(gateway.finish(), 0);
    assert!(!outcomes(&office.site.verified()).contains(&"SUCCESS"));
}

#[test]
fn one_approval_covers_a_calls_rounds_and_policy_sees_each_answer() {
    let office = Office::new();
    office.add_rules(
        r#"@id("not-abroad") forbid (principal, action == Action::"input:tool:ship", resource)
        unless { context.metadata["mcp:inputResponses"].town == "Leeds" };"#,
    );
    let gateway = Gateway::start(&office, &HASTY);
    let ship = |id| call(id, "ship", json!({"amount": 5000}));
    gateway.send(ship(1));
    gateway.assert_not_run(1, AGAIN);
    office.decide(&["approve"]);
    gateway.pass(ship(2));
    gateway.answer(2, json!({"resultType": "input_required", "requestState": "s"}));

    gateway.send(round(3, 5000, "s", "Paris"));
    gateway.assert_not_run(3, "not-abroad");
    // With other arguments or another state it is a new call.
    for (id, amount, state) in [(4, 9000, "s"), (5, 5000, "t")] {
        gateway.send(round(id, amount, state, "Leeds"));
        gateway.assert_not_run(id, AGAIN);
    }
    gateway.pass(round(6, 5000, "s", "Leeds"));
    gateway.answer(6, json!({"resultType": "input_required", "requestState": "u"}));
    let last = json!({"name": "ship", "arguments": {"amount": 5000}, "requestState": "u"});
    gateway.pass(request(7, "tools/call", last.clone()));
    gateway.answer(7, json!({}));
    gateway.send(request(8, "tools/call", last));
    gateway.assert_not_run(8, AGAIN);

    gateway.pass(call(9, "ship", json!({})));
    gateway.answer(9, json!({"resultType": "input_required"}));
    assert_eq!(gateway.finish(), 0);
    assert_eq!(office.escalations(), [] as [Value; 0]);
    let verified = office.site.verified();
    let mut done = members(&verified, "STATE_TRANSITIONED", "action");
    done.sort_by_key(|action| action.as_str());
    assert_eq!(done, ["input:tool:ship", "tool:ship"]);
    assert!(outcomes(&verified).contains(&"the tool asked for more input, and got none"));
    assert_eq!(unknowns(&verified), [""; 0]);
}
