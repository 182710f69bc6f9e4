//! The gateway between the official SDKs, the official servers and the conformance suite.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use serde_json::{Value, json};

use super::office::{Office, blocks, members, outcomes, printed, repository, unknowns};
use super::programs::{Sdk, Service, entry, node};
use crate::privacy::search::{files_below, files_with};
use crate::site::{GEC, Verified, eventually, outside, script, text};

/// A client may end before its gateway has closed every session.
fn closed(office: &Office) -> Verified {
    let is_closed =
        |it: &Verified| it.records("SAR_GENERATED").len() == it.records("SESSION_OPENED").len();
    eventually("every SAR", || Some(office.site.verified()).filter(is_closed))
}

fn said(report: &Value, call: usize) -> &str {
    report["calls"][call]["text"].as_str().unwrap()
}

fn official(modules: &Path, server: &str) -> String {
    text(&modules.join(format!("@modelcontextprotocol/server-{server}/dist/index.js"))).into()
}

#[test]
fn the_python_sdk_works_in_both_eras_of_the_protocol_over_both_transports() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let (office, server) = (Office::new(), script("mcp_server.py"));
    let remote = Service::start(text(&python), |command| {
        command.arg(&server).arg("http").env("PYTHONDONTWRITEBYTECODE", "1").stderr(Stdio::null());
    });
    let (listening, over_http) = Service::listening(&office, &["--server-url", &remote.url()]);
    let over_stdio = entry(&office, &["--", text(&python), text(&server)]);
    let large = json!({"amount": 5000});
    let calls = json!([["count", large], ["delete_order", {}], ["jam", {}], ["ship", large]]);
    for (mode, server) in
        ["legacy", "2026-07-28"].into_iter().flat_map(|it| [(it, &over_stdio), (it, &over_http)])
    {
        let client = Sdk::Python(python.clone()).call(mode, server, &calls);
        office.decide(&["approve"]);
        office.decide(&["approve"]);
        let report = client.report();
        assert_eq!(report["tools"], json!(["count", "delete_order", "jam", "refund", "ship"]));
        let calls = report["calls"].as_array().unwrap();
        let errors: Vec<_> = calls.iter().map(|call| &call["error"]).collect();
        assert_eq!(errors, [false, true, true, false], "{report}");
        assert_eq!([said(&report, 0), said(&report, 3)], ["Counted 5000", "Shipped to Leeds"]);
        let progress = calls[0]["progress"].as_array().unwrap();
        assert!(progress[0][1].as_str().unwrap().starts_with("Waiting for a human"));
        assert!(progress.is_sorted_by(|a, b| a[0].as_f64() < b[0].as_f64()), "{progress:?}");
    }
    listening.stop();

    let verified = closed(&office);
    let failed = outcomes(&verified).into_iter().filter(|outcome| *outcome != "SUCCESS");
    assert_eq!(Vec::from_iter(failed), ["the tool reported an error"; 4]);
    assert_eq!(unknowns(&verified), [""; 0]);
    let changed = members(&verified, "DEFINITION_PINNED", "previous");
    assert_eq!(changed, [&Value::Null; 5]);
    let last_round = verified.records("IDP_SUBMITTED").pop().unwrap();
    assert_eq!(last_round["requested_action"], "input:tool:ship");
    assert!(last_round["metadata"]["mcp:inputResponses"].to_string().contains("Leeds"));
}

#[test]
fn the_official_servers_work_under_both_sdks_and_no_secret_is_stored() {
    let Some([python, typescript]) = Sdk::both() else { return };
    let (office, files) = (Office::new(), tempfile::tempdir().unwrap());
    office.add_rules(
        r#"@id("no-graph") forbid (principal, action == Action::"resource:memory:read", resource);"#,
    );
    let at = |name: &str| text(&files.path().join(name)).to_owned();
    let secrets @ [on_disk, in_large, key, token, password] = [
        "the vault opens with zebra-quartz",
        "the launch is on the ninth of June",
        concat!("sk-", "proj-Tq7mV2xKd9RbLw4ZnYc8HfJ3uPe6GsA1"),
        "k8Jq2vNw7Rt4Xz9Lm3Pb6Yd1Fh5Gc0Sa",
        "plum-Tractor-71",
    ];
    std::fs::write(at("secret"), on_disk).unwrap();
    let (filesystem, memory) =
        (official(typescript.path(), "filesystem"), official(typescript.path(), "memory"));
    let graph = format!("MEMORY_FILE_PATH={}", at("graph"));
    let filesystem = ["--namespace", "files", "--", "node", &filesystem, &at("")];
    let memory = ["--namespace", "memory", "--", "env", &graph, "node", &memory];
    let (files_gateway, files_over_http) = Service::listening(&office, &filesystem);
    let (memory_gateway, memory_over_http) = Service::listening(&office, &memory);

    let large = in_large.repeat(60_000);
    for (sdk, mode, server) in
        [(&python, "legacy", entry(&office, &filesystem)), (&typescript, "1", files_over_http)]
    {
        let calls = json!([
            ["read_text_file", {"path": at("secret")}],
            ["write_file", {"path": at(mode), "content": large}],
            ["write_file", {"path": at(".env"), "content": format!("OPENAI_API_KEY={key}")}],
            ["list_directory", {"path": at(""), "password": password}],
        ]);
        let report = sdk.call(mode, &server, &calls).report();
        assert_eq!(said(&report, 0), on_disk);
        assert!(std::fs::read_to_string(at(mode)).unwrap() == large);
        assert!(std::fs::read_to_string(at(".env")).unwrap().ends_with(key));
        assert!(said(&report, 3).contains("secret"), "{report}");
    }
    for (sdk, mode, server) in
        [(&python, "auto", memory_over_http), (&typescript, "legacy", entry(&office, &memory))]
    {
        let observations = [format!("Call it with Authorization: Bearer {token}")];
        let entity = json!({"name": mode, "entityType": "service", "observations": observations});
        let calls = json!([
            ["create_entities", {"entities": [entity]}],
            ["open_nodes", {"names": [mode]}],
            ["delete_entities", {"entityNames": [mode]}],
            ["memory://knowledge-graph", null],
        ]);
        let report = sdk.call(mode, &server, &calls).report();
        assert!(said(&report, 1).contains(token), "{report}");
        assert!(said(&report, 2).contains("no-deletion") && said(&report, 3).contains("no-graph"));
    }
    files_gateway.stop();
    memory_gateway.stop();

    assert_eq!(outcomes(&closed(&office)), ["SUCCESS"; 12]);
    office.site.run(&["export", "--out", text(&office.site.scratch("export"))]);
    let stored = office.site.scratch("");
    assert_ne!(files_with(&stored, &["tool:files:write_file"]), [""; 0]);
    for secret in secrets {
        assert_eq!(files_with(&stored, &[secret]), [""; 0], "{secret}");
    }
}

#[test]
fn an_approval_outlasts_the_default_timeouts_of_both_sdks() {
    let Some([python, typescript]) = Sdk::both() else { return };
    let (office, server) = (Office::new(), repository("examples/shop_server.py"));
    let server = ["--", text(python.path()), text(&server)];
    let (listening, over_http) = Service::listening(&office, &server);
    let clients = [
        (&python, "2026-07-28", &over_http),
        (&typescript, "auto", &over_http),
        (&typescript, "1", &entry(&office, &server)),
    ];
    let clients = clients.map(|(sdk, order, server)| {
        let calls = json!([["refund", {"order": order, "amount": 5000}]]);
        (order, sdk.call(order, server, &calls))
    });
    eventually("the escalations", || (office.escalations().len() == 3).then_some(()));
    // The TypeScript SDK gives a request 60 seconds.
    std::thread::sleep(Duration::from_secs(62));
    (0..3).for_each(|_| office.decide(&["approve"]));
    for (order, client) in clients {
        let report = client.report();
        assert_eq!(said(&report, 0), format!("Refunded 5000 on order {order}"));
        assert_ne!(report["calls"][0]["repeats"], 0);
    }
    listening.stop();
    let verified = closed(&office);
    assert_eq!(verified.records("HEM_TRIGGERED").len(), 3);
    assert_eq!(outcomes(&verified), ["SUCCESS"; 3]);
}

/// The status of each check that is more than a note, by its scenario and its id.
fn conformance(modules: &Path, url: &str) -> BTreeMap<(String, String), String> {
    let out = tempfile::tempdir().unwrap();
    let mut suite = node(modules, "mcp_conformance.cjs");
    suite.args(["server", "--suite", "all", "--url", url, "--output-dir", text(out.path())]);
    printed(suite.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let mut statuses = BTreeMap::new();
    for path in files_below(out.path()) {
        // Its directory is named for the scenario and the time.
        let directory = text(path.parent().unwrap().file_name().unwrap().as_ref());
        let scenario = &directory[..directory.len() - "-2026-01-01T00-00-00-000Z".len()];
        let checks: Vec<Value> = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
        for check in checks.iter().filter(|check| check["status"] != "INFO") {
            let [id, status] = ["id", "status"].map(|it| check[it].as_str().unwrap().to_owned());
            statuses.insert((scenario.into(), id), status);
        }
    }
    statuses
}

#[test]
fn the_conformance_suite_finds_the_same_with_and_without_the_gateway() {
    let Some(modules) = outside("GEC_NODE_MODULES") else { return };
    let office = Office::new();
    let server = Service::start("node", |command| {
        command.arg(script("mcp_conformance_server.cjs")).arg("http").env("NODE_PATH", &modules);
    });
    let url = server.url();
    // The suite cannot send a token.
    let gateway = Service::gateway(&office, &["--listen", "0", "--no-token", "--server-url", &url]);
    let (without, with) = (conformance(&modules, &url), conformance(&modules, &gateway.url()));
    assert_eq!(with, without);
    assert!(with.values().filter(|status| *status == "SUCCESS").count() >= 40, "{with:?}");
    gateway.stop();
    let verified = office.site.verified();
    let actions = members(&verified, "IDP_SUBMITTED", "requested_action");
    for action in ["tool:test_sampling", "resource:read", "prompt:test_simple_prompt"] {
        assert!(actions.contains(&&json!(action)), "{action}");
    }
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
    office.add_rules(rule);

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
    let client = Sdk::Python(python.clone()).call("auto", server, &calls);
    office.await_escalation();
    assert!(office.shell(&python, decide).contains(r#"{"amount":5000,"order":"A-2"}"#));
    let report = client.report();
    let said = |call| said(&report, call);
    assert_eq!([said(0), said(2)], ["Refunded 20 on order A-1", "Refunded 5000 on order A-2"]);
    assert!(said(1).contains("no-deletion") && page.contains(said(1)), "{}", said(1));
    assert!(said(3).contains("own-orders-only"));
    office.shell(&python, verify);
}
