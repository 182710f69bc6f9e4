//! The gateway between the official Python SDK's client and server.

use std::path::Path;
use std::process::Child;

use serde_json::{Value, json};

use super::office::{Office, blocks, outcomes, printed, repository};
use crate::site::{GEC, eventually, outside, script, text};

fn start_client(office: &Office, python: &Path, mode: &str, server: &Value, calls: Value) -> Child {
    let (client, server, calls) = (script("mcp_client.py"), server.to_string(), calls.to_string());
    office.start(python, text(python), &[text(&client), mode, &server, &calls])
}

fn report_of(client: Child) -> Value {
    serde_json::from_str(&printed(client)).unwrap()
}

#[test]
fn the_sdk_works_through_the_gateway_in_both_eras_of_the_protocol() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let office = Office::new();
    let (credentials, server) = (office.credentials(), script("mcp_server.py"));
    let arguments =
        json!(["mcp", "--timeout", "120", "--credentials", credentials, "--", python, server]);
    let server = json!({"command": "gec", "args": arguments});
    for mode in ["legacy", "2026-07-28"] {
        let calls =
            json!([["count", {"amount": 5000}], ["delete_order", {}], ["jam", {}], ["ship", {}]]);
        let client = start_client(&office, &python, mode, &server, calls);
        office.decide(&["approve"]);
        let report = report_of(client);
        assert_eq!(report["tools"], json!(["count", "delete_order", "jam", "refund", "ship"]));
        let calls = report["calls"].as_array().unwrap();
        let errors: Vec<_> = calls.iter().map(|call| &call["error"]).collect();
        assert_eq!(errors, [false, true, true, false], "{report}");
        assert_eq!([&calls[0]["text"], &calls[3]["text"]], ["Counted 5000", "Shipped to Leeds"]);
        let progress = calls[0]["progress"].as_array().unwrap();
        assert!(progress[0][1].as_str().unwrap().starts_with("Waiting for a human"));
        assert!(progress.is_sorted_by(|a, b| a[0].as_f64() < b[0].as_f64()), "{progress:?}");
    }

    let verified = eventually("both SARs", || {
        Some(office.site.verified()).filter(|it| it.records("SAR_GENERATED").len() == 2)
    });
    let (error, more) = (
        "the tool reported an error",
        "the tool asked for more input; the next round is a new intent",
    );
    let expected = ["SUCCESS", error, "SUCCESS", "SUCCESS", error, more, "SUCCESS"];
    assert_eq!(outcomes(&verified), expected);
    let last_round = verified.records("IDP_SUBMITTED").pop().unwrap();
    assert!(last_round["metadata"]["mcp:inputResponses"].to_string().contains("Leeds"));
}

#[test]
fn the_manuals_page_runs_as_written() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let page = include_str!("../../../docs/guides/mcp.md");
    let [add, decide, verify] = blocks(page, "sh")[..] else { panic!("a block is not run") };
    let ([configuration], [rule]) = (&blocks(page, "json")[..], &blocks(page, "cedar")[..]) else {
        panic!("a block is not run")
    };
    let office = Office::empty();
    office.shell(&python, add);
    let policy = office.site.path("policy.cedar");
    std::fs::write(&policy, std::fs::read_to_string(&policy).unwrap() + rule).unwrap();
    office.site.run(&["policy", "set"]);

    let configuration = configuration
        .replace("/usr/bin/gec", GEC)
        .replace("/srv/venv/bin/python", text(&python))
        .replace("/srv/examples", text(&repository("examples")))
        .replace("/srv/", text(&office.site.scratch("")))
        .replace(r#""--","#, r#""--timeout", "120", "--","#);
    let server = &serde_json::from_str::<Value>(&configuration).unwrap()["mcpServers"]["shop"];
    let refund = |order, amount| json!(["refund", {"order": order, "amount": amount}]);
    let calls = json!([
        refund("A-1", 20),
        ["delete_order", {"order": "A-1"}],
        refund("A-2", 5000),
        refund("B-1", 20),
    ]);
    let client = start_client(&office, &python, "auto", server, calls);
    office.await_escalation();
    assert!(office.shell(&python, decide).contains(r#"{"amount":5000,"order":"A-2"}"#));
    let report = report_of(client);
    let said = |call: usize| report["calls"][call]["text"].as_str().unwrap();
    assert_eq!([said(0), said(2)], ["Refunded 20 on order A-1", "Refunded 5000 on order A-2"]);
    assert!(said(1).contains("no-deletion") && page.contains(said(1)), "{}", said(1));
    assert!(said(3).contains("own-orders-only"));
    office.shell(&python, verify);
}
