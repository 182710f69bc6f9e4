//! What the gateway forwards, refuses and records.

use serde_json::{Value, json};

use super::gateway::{Gateway, PATIENT, call, cancellation, large_refund};
use super::office::{Office, members, outcomes, printed, unknowns};
use crate::site::{Verified, descendants, eventually, one_guest_at_a_time, outside, signal, text};

fn approve_without_mail(office: &Office) {
    let constraints = office.site.scratch("constraints.cedar");
    std::fs::write(&constraints, r#"forbid (principal, action == Action::"tool:mail", resource);"#)
        .unwrap();
    office.decide(&["approve-with-constraints", "--constraints", text(&constraints)]);
}

#[track_caller]
fn assert_sessions_closed(verified: &Verified, count: usize) {
    let counts = ["SESSION_OPENED", "SAR_GENERATED"].map(|kind| verified.records(kind).len());
    assert_eq!(counts, [count; 2]);
}

#[test]
fn no_call_is_smuggled_past_cedar_and_all_else_passes_byte_for_byte() {
    let office = Office::new();
    let gateway = Gateway::start(&office, &[&PATIENT[..], &["--namespace", "shop"]].concat());
    let params = r#""params":{"name":"delete_all"}"#;
    let inner = format!(r#"{{"id":9,"method":"tools/call",{params}}}"#);
    for (line, id, code) in [
        (format!(r#"{{"id":1,"method":"ping","method":"tools/call",{params}}}"#), json!(1), -32600),
        (format!(r#"{{"id":1,"method":"ping","Method":"tools/call",{params}}}"#), json!(1), -32600),
        (format!(r#"{{"id":1,"method":"Tools/Call",{params}}}"#), json!(1), -32600),
        (format!("{{\"id\":1,\"method\":\"ping\",\"params\":\r{inner}\r}}"), json!(1), -32600),
        (inner.replace(r#""name""#, r#""name":"read","name""#), json!(9), -32602),
        (format!("{{}}{inner}"), json!(9), -32700),
        (format!("{}{inner}", " ".repeat(32 << 20)), json!(9), -32600),
    ] {
        gateway.send(line);
        let answer = gateway.at_client.json();
        assert_eq!((&answer["id"], &answer["error"]["code"]), (&id, &json!(code)), "{answer}");
    }
    gateway.send_bytes(b"{\"method\":\"tools/\xffcall\"}");
    let unaddressed = gateway.at_client.json();
    assert_eq!((&unaddressed["error"]["code"], unaddressed.get("id")), (&json!(-32700), None));
    gateway.send(format!(r#"{{"method":"tools/call",{params}}}"#));
    gateway.send(format!(r#"[{{"id":8,"method":"ping"}},{inner}]"#));
    let errors = gateway.at_client.json();
    assert_eq!([&errors[0]["id"], &errors[1]["id"]], [8, 9]);
    gateway.send(inner.replace("method", r"m\u0065thod").replace('/', r"\/"));
    gateway.assert_not_run(9, "denied `tool:shop:delete_all` under `no-deletion`");
    gateway.send(call(10, "write", json!({"id": {"gec:integer": "5"}})));
    gateway.assert_not_run(10, "the name `gec:integer` is reserved");

    gateway
        .pass(" { \"method\" : \"tools/list\", \"id\":\"é\", \"n\":[1.0,18446744073709551617] }\r");
    gateway.pass(r#"[{"id":11,"method":"ping"},{"id":1,"result":{"a":1,"a":2}}]"#);
    gateway.pass_back(
        "{ \"jsonrpc\":\"2.0\", \"id\":\"é\" , \"result\":{\"tools\":[], \"n\":1.50}}\r",
    );
    gateway.pass_back(json!({"method": "log", "params": "x".repeat(1 << 20)}));
    // The answer to the ping must not become a call's outcome, nor the other way about.
    gateway.send(call(11, "read", json!({})));
    assert_eq!(gateway.at_client.json()["error"]["code"], -32600);
    gateway
        .pass(r#"{"id":12, "method":"tools/call", "params":{"name":"*", "arguments":{"n":2.0}}}"#);
    gateway.send(r#"{"id":"12","method":"ping"}"#);
    assert_eq!(gateway.at_client.json()["error"]["code"], -32600);
    gateway.answer(12, json!({}));
    let deepest = (0..27).fold(json!(1), |inner, _| json!([inner]));
    gateway.pass(call(13, "big", json!({"deep": deepest, "text": "x".repeat(63_900)})));
    gateway.answer(13, json!({}));

    let environment = std::fs::read_to_string(gateway.dir.path().join("env")).unwrap();
    assert!(environment.contains("SERVER_SETTING=kept"));
    assert!(!environment.contains(text(&office.site.scratch(""))), "{environment}");
    assert_eq!(gateway.finish(), 0);
    let verified = office.site.verified();
    let intents = verified.records("IDP_SUBMITTED");
    let actions: Vec<_> = intents.iter().map(|intent| &intent["requested_action"]).collect();
    assert_eq!(actions, ["tool:shop:delete_all", "tool:shop:+2A", "tool:shop:big"]);
    assert_eq!(intents[1]["metadata"], json!({"n": 2}));
    assert_sessions_closed(&verified, 1);
    let reasons = members(&verified, "CALL_REFUSED", "reason");
    let count = |reason: &str| reasons.iter().filter(|it| **it == reason).count();
    assert_eq!((count("MESSAGE_INVALID"), count("ARGUMENTS_INVALID")), (12, 1), "{reasons:?}");
}

#[test]
fn each_way_for_a_call_to_end_is_recorded() {
    let office = Office::new();
    let mut gateway = Gateway::start(&office, &PATIENT);
    let begin = |id| gateway.pass(call(id, "work", json!({})));
    gateway.complete(1, "work");
    begin(2);
    // A request of the server's with the same id is no answer.
    gateway.pass_back(json!({"jsonrpc": "2.0", "id": 2, "method": "roots/list"}));
    gateway.answer(2, json!({"isError": true}));
    begin(3);
    gateway.pass_back(
        json!({"jsonrpc": "2.0", "id": "3", "error": {"code": -32602, "message": "no"}}),
    );
    begin(4);
    gateway.pass(cancellation(4));
    gateway.answer(4, json!({}));
    begin(5);
    gateway.answer(5, json!({"task": {"taskId": "old", "status": "working"}}));
    gateway.pass(json!({"id": 6, "method": "tasks/result", "params": {"taskId": "old"}}));
    gateway.answer(6, json!({"isError": true}));
    begin(7);
    gateway.answer(7, json!({"resultType": "task", "taskId": "new", "status": "working"}));
    gateway.pass(json!({"id": 8, "method": "tasks/get", "params": {"taskId": "new"}}));
    gateway.answer(8, json!({"taskId": "new", "status": "failed"}));
    begin(10);
    gateway.answer(10, json!({"resultType": "task", "taskId": "last", "status": "working"}));
    gateway.pass(json!({"id": 11, "method": "tasks/cancel", "params": {"taskId": "last"}}));
    gateway.answer(11, json!({}));
    begin(9);
    let is_server = |(_, name): &(u32, String)| name == "cat";
    signal("KILL", descendants(gateway.process.id()).into_iter().find(is_server).unwrap().0);
    let last = gateway.at_client.json();
    assert_eq!([&last["id"], &last["error"]["code"]], [9, -32603]);
    assert_eq!(gateway.process.wait().unwrap().code(), Some(1));

    let verified = office.site.verified();
    let expected = [
        "SUCCESS",
        "the tool reported an error",
        "the server answered with a protocol error",
        "the tool reported an error",
        "the task failed",
    ];
    assert_eq!(outcomes(&verified), expected);
    let expected = [
        "the client cancelled the call, which the server had been given",
        "the client cancelled the task",
        "the server ended without reporting the call's result",
    ];
    assert_eq!(unknowns(&verified), expected);
    assert_sessions_closed(&verified, 1);
}

#[test]
fn an_escalated_call_waits_for_its_human_and_holds_up_nothing_else() {
    let office = Office::new();
    let gateway = Gateway::start(&office, &PATIENT);
    gateway.send(large_refund(1));
    office.await_escalation();
    gateway.pass(call(2, "slow", json!({})));
    gateway.complete(3, "quick");
    gateway.answer(2, json!({}));
    office.decide(&["approve"]);
    assert_eq!(gateway.at_server.json(), large_refund(1));
    gateway.answer(1, json!({}));

    gateway.send(large_refund(4));
    office.decide(&["redirect", "--redirect-action", "tool:voucher"]);
    gateway.assert_not_run(4, "declined it. They suggest `tool:voucher` instead");

    gateway.send(large_refund(5));
    office.await_escalation();
    gateway.pass(cancellation(5));
    eventually("the withdrawal", || office.escalations().is_empty().then_some(()));

    gateway.send(large_refund(6));
    office.decide(&["terminate", "--rationale", "Fraud.", "--safety-basis", "Loss."]);
    gateway.assert_not_run(6, "mandate has been revoked");
    gateway.send(call(7, "quick", json!({})));
    gateway.assert_not_run(7, "MANDATE_REVOKED");

    office.add_bot(&["--approver", "alice", "--approval-timeout", "1"]);
    gateway.send(large_refund(8));
    gateway.assert_not_run(8, "nobody gave it in time");
    gateway.complete(9, "quick");
    assert_eq!(gateway.finish(), 0);
    assert_eq!(outcomes(&office.site.verified()), ["SUCCESS"; 4]);
}

#[test]
fn a_humans_constraints_are_not_evaded_through_another_session_or_a_restart() {
    let office = Office::new();
    let gateway = Gateway::start(&office, &PATIENT);
    gateway.send(large_refund(1));
    office.await_escalation();
    gateway.complete(2, "mail");
    approve_without_mail(&office);
    assert_eq!(gateway.at_server.json(), large_refund(1));
    gateway.send(call(3, "mail", json!({})));
    gateway.assert_not_run(3, "under `constraint:");
    gateway.answer(1, json!({}));
    gateway.complete(4, "other");
    assert_eq!(gateway.finish(), 0);

    let restarted = Gateway::start(&office, &PATIENT);
    restarted.send(call(1, "mail", json!({})));
    restarted.assert_not_run(1, "under `constraint:");
    assert_eq!(restarted.finish(), 0);
}

#[test]
fn a_signal_closes_every_session_and_withdraws_what_waits() {
    let office = Office::new();
    let mut gateway = Gateway::start(&office, &PATIENT);
    gateway.pass(call(1, "slow", json!({})));
    gateway.send(large_refund(2));
    office.await_escalation();
    signal("TERM", gateway.process.id());
    assert_eq!(gateway.process.wait().unwrap().code(), Some(0));
    assert_eq!(gateway.at_server.next(), None);
    assert_eq!(office.escalations(), [] as [Value; 0]);
    let verified = office.site.verified();
    assert_eq!(unknowns(&verified), ["the server ended without reporting the call's result"]);
    assert_sessions_closed(&verified, 2);
}

#[test]
fn a_session_that_timed_out_is_replaced_and_a_last_call_outlives_the_input() {
    let office = Office::new();
    let mut gateway =
        Gateway::start(&office, &[&PATIENT[..], &["--session-timeout", "2"]].concat());
    gateway.send(call(1, "delete", json!({})));
    gateway.assert_not_run(1, "no-deletion");
    let (client, bot) = (office.site.client(), office.site.caller("bot"));
    eventually("the timeout", || {
        let sars = client.batch(&bot, &[json!({"read": {"collection": "sars"}})]).unwrap();
        sars.rows[0].get(0).cloned()
    });
    gateway.send(call(2, "work", json!({})));
    gateway.process.stdin = None;
    assert_eq!(gateway.at_server.json()["id"], 2);
    gateway.answer(2, json!({}));
    assert_eq!(gateway.finish(), 0);
    assert_sessions_closed(&office.site.verified(), 2);
}

#[test]
fn nothing_runs_while_the_gec_is_silent_or_down_and_no_outcome_is_lost() {
    let mut office = Office::new();
    let gateway = Gateway::start(&office, &["--timeout", "2"]);
    let mut ids = 10..;
    // A slow machine may miss so short a deadline.
    let mut begin = || {
        eventually("a permit", || {
            let id = ids.next()?;
            gateway.send(call(id, "work", json!({})));
            eventually("its fate", || gateway.forwarded()).then_some(id)
        })
    };
    let first = begin();
    let up = office.up.take().unwrap();
    signal("STOP", up.0.id());
    gateway.send(call(1, "work", json!({})));
    gateway.assert_not_run(1, "unreachable: it did not answer in time");
    signal("CONT", up.0.id());
    up.stop();
    gateway.answer(first, json!({"isError": true}));
    gateway.send(call(2, "work", json!({})));
    gateway.assert_not_run(2, "unreachable");

    office.up = Some(office.site.up());
    gateway.answer(begin(), json!({}));
    gateway.finish();
    let verified = office.site.verified();
    let mut outcomes = outcomes(&verified);
    outcomes.retain(|outcome| !outcome.contains("never given"));
    // They may be of two sessions, and so in either order.
    outcomes.sort_unstable();
    assert_eq!(outcomes, ["SUCCESS", "the tool reported an error"]);
    let reasons = members(&verified, "CALL_REFUSED", "reason");
    assert!(reasons.len() >= 2 && reasons.iter().all(|it| *it == "NO_DECISION"), "{reasons:?}");
}

#[test]
fn a_gec_that_is_not_trusted_permits_nothing() {
    let office = Office::new();
    let strict = Gateway::start(&office, &[&PATIENT[..], &["--require-hardware"]].concat());
    strict.send(call(1, "work", json!({})));
    strict.assert_not_run(1, "its root of trust is `none`, not hardware");
    assert_eq!(strict.finish(), 0);

    let gateway = Gateway::start(&office, &PATIENT);
    let honest = std::fs::read(office.credentials()).unwrap();
    let mut other: Value = serde_json::from_slice(&honest).unwrap();
    other["trust"]["verifier_keys"] = other["trust"]["operator_keys"].clone();
    std::fs::write(office.credentials(), other.to_string()).unwrap();
    gateway.send(call(1, "work", json!({})));
    gateway.assert_not_run(1, "cannot be trusted");
    std::fs::write(office.credentials(), honest).unwrap();
    gateway.complete(2, "work");
    assert_eq!(gateway.finish(), 0);
}

#[test]
fn both_clients_work_under_a_measured_enclave_and_do_not_take_it_for_hardware() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let _turn = one_guest_at_a_time();
    let office = Office::on("qemu");
    office.add_bot(&[]);
    let gateway = Gateway::start(&office, &PATIENT);
    gateway.complete(1, "read");
    assert_eq!(gateway.finish(), 0);

    let program = "import gec
agent = gec.Agent('bot.credentials.json', timeout=240)
print(agent.tool(name='read')(lambda: agent.client.attestation().label)())
try:
    gec.Agent('bot.credentials.json', require_hardware=True).tool(name='read')(print)()
except gec.Untrusted as refusal:
    print(refusal)";
    let said = printed(office.start(&python, text(&python), &["-c", program]));
    assert!(said.starts_with("L3\n") && said.contains("emulated"), "{said}");
    assert_eq!(outcomes(&office.site.verified()), ["SUCCESS"; 2]);
}

#[test]
fn the_gateway_keeps_acknowledgements_that_the_record_must_hold() {
    let office = Office::new();
    let (kept, export) = (office.site.scratch("acknowledgements"), office.site.scratch("export"));
    let [kept, export, trust] =
        [kept, export, office.site.path("trust.json")].map(|it| it.display().to_string());
    let gateway = Gateway::start(&office, &[&PATIENT[..], &["--acknowledgements", &kept]].concat());
    gateway.complete(1, "work");
    assert_eq!(gateway.finish(), 0);
    office.site.run(&["export", "--out", &export]);
    let verdict =
        office.site.run(&["verify", &export, "--trust", &trust, "--acknowledgements", &kept]);
    assert!(verdict["counts"]["acknowledgements"].as_u64() >= Some(4), "{verdict}");
}
