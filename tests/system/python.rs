//! The Python client, against a real deployment.

use crate::mcp::office::{Office, blocks, outcomes, printed, repository};
use crate::site::{Site, eventually, outside, stderr, text};

#[test]
fn the_clients_own_tests_pass_and_leave_a_log_that_verifies() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let (office, client) = (Office::new(), repository("clients/python"));
    let arguments = ["-m", "pytest", "-q", "-p", "no:cacheprovider", text(&client)];
    printed(office.start(&python, text(&python), &arguments));
    assert!(outcomes(&office.site.verified()).contains(&"SUCCESS"));
}

#[test]
fn the_example_meets_a_permit_a_denial_and_an_escalation() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let (office, example) = (Office::new(), repository("examples/refunds.py"));
    let running = office.start(&python, text(&python), &[text(&example), "bot.credentials.json"]);
    office.decide(&["approve"]);
    let (said, verified) = (printed(running), office.site.verified());
    let sar_id = verified.records("SAR_GENERATED")[0]["sar_id"].as_str().unwrap();
    for expected in ["Refunded 20", "under `no-deletion`", "Refunded 5000", sar_id] {
        assert!(said.contains(expected), "{said}");
    }
    assert!(!said.contains("Deleted"));
    assert_eq!(outcomes(&verified), ["SUCCESS"; 2]);
}

#[test]
fn the_manuals_page_runs_as_written() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let (office, page) = (Office::empty(), include_str!("../../docs/guides/python.md"));
    office.shell(&python, &blocks(page, "sh").concat());
    let program = blocks(page, "python").concat();
    let said = printed(office.start(&python, text(&python), &["-c", &program]));
    for expected in ["Refunded 20 on order A-17\n[3, 3]\n", "\nno-deletion\nL2 none\nsha256:"] {
        assert!(said.contains(expected), "{said}");
    }
    assert!(!said.contains("only on a permit"));
    assert_eq!(outcomes(&office.site.verified()), ["SUCCESS"; 3]);
}

#[test]
fn the_page_on_frameworks_runs_as_written() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let (office, page) = (Office::new(), include_str!("../../docs/guides/frameworks.md"));
    let program = blocks(page, "python").concat();
    let arguments = ["LANGSMITH_TRACING=false", text(&python), "-c", &program];
    let said = printed(office.start(&python, "env", &arguments));
    assert!(page.contains(said.trim()) && said.contains("no-deletion"), "{said}");
}

#[test]
fn a_call_outside_a_session_does_not_wait_for_the_transparency_service() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let office = Office { up: None, site: Site::new("process") };
    let [_verifier, transparency, _host] =
        ["verifier", "transparency", "host"].map(|service| office.site.serve(service));
    office.add_bot(&[]);
    drop(transparency);
    let program = "import gec; agent = gec.Agent('bot.credentials.json', timeout=240); \
                   print(agent.tool(name='work')(lambda: 'done')())";
    let output = office.start(&python, text(&python), &["-c", program]).wait_with_output().unwrap();
    assert_eq!(output.stdout, b"done\n", "{}", stderr(&output));
    assert!(stderr(&output).contains("has no confirmed receipt yet"), "{}", stderr(&output));

    let _transparency = office.site.serve("transparency");
    let (client, operator) = (office.site.client(), office.site.caller("operator"));
    eventually("the SAR", || {
        let read = serde_json::json!({"read": {"collection": "sars"}});
        client.batch(&operator, &[read]).unwrap().rows[0].get(0).cloned()
    });
    assert_eq!(outcomes(&office.site.verified()), ["SUCCESS"]);
}
