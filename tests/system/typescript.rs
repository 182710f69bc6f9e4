//! The TypeScript client, against a real deployment.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Once;

use crate::mcp::office::{Office, blocks, outcomes, printed, repository};
use crate::site::{needs, text};

/// Node, once the client has been compiled with it.
pub fn node() -> Option<PathBuf> {
    static COMPILED: Once = Once::new();
    let client = repository("clients/typescript");
    let packages = client.join("node_modules").is_dir().then_some(());
    needs::found("what `make typescript-packages` installs", packages)?;
    let folders = std::env::var_os("PATH").unwrap();
    let mut programs = std::env::split_paths(&folders).map(|folder| folder.join("node"));
    let node = needs::found("node", programs.find(|program| program.is_file()))?;
    COMPILED.call_once(|| {
        let mut tsc = Command::new(&node);
        tsc.arg("node_modules/typescript/bin/tsc").current_dir(client);
        printed(tsc.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    });
    Some(node)
}

/// Starts one of the client's compiled programs beside the deployment.
pub fn start(office: &Office, node: &Path, program: &str, arguments: &[&str]) -> Child {
    let program = repository("clients/typescript/dist").join(program);
    office.start(node, text(node), &[&[text(&program)], arguments].concat())
}

#[test]
fn the_clients_own_tests_pass_and_leave_a_log_that_verifies() {
    let Some(node) = node() else { return };
    let office = Office::new();
    printed(start(&office, &node, "tests/all.js", &[]));
    assert!(outcomes(&office.site.verified()).contains(&"SUCCESS"));
}

#[test]
fn the_example_for_the_vercel_ai_sdk_meets_a_permit_a_denial_and_an_escalation() {
    let Some(node) = node() else { return };
    let office = Office::new();
    let running = start(&office, &node, "examples/refunds.js", &["bot.credentials.json"]);
    office.decide(&["approve"]);
    let (said, verified) = (printed(running), office.site.verified());
    let sar_id = verified.records("SAR_GENERATED")[0]["sar_id"].as_str().unwrap();
    let denial = "The tool was not run: the GEC denied `tool:delete_order` under `no-deletion`";
    for expected in ["Refunded 20", denial, "Refunded 5000", sar_id] {
        assert!(said.contains(expected), "{said}");
    }
    assert!(!said.contains("Deleted"));
    assert_eq!(outcomes(&verified), ["SUCCESS"; 2]);
}

#[test]
fn the_manuals_page_compiles_strictly_and_runs_as_written() {
    let Some(node) = node() else { return };
    let (office, page) = (Office::empty(), include_str!("../../docs/guides/typescript.md"));
    office.shell(&node, &blocks(page, "sh").concat());
    let (client, modules) = (repository("clients/typescript"), office.site.scratch("node_modules"));
    std::fs::create_dir(&modules).unwrap();
    std::os::unix::fs::symlink(&client, modules.join("gec-client")).unwrap();
    for name in ["@types", "ai", "zod"] {
        let installed = client.join("node_modules").join(name);
        std::os::unix::fs::symlink(installed, modules.join(name)).unwrap();
    }
    std::fs::write(office.site.scratch("page.mts"), blocks(page, "ts").concat()).unwrap();
    let tsc = client.join("node_modules/typescript/bin/tsc");
    let options = "--strict --skipLibCheck --module nodenext --types node";
    let said =
        office.shell(&node, &format!("node {} {options} page.mts; node page.mjs", text(&tsc)));
    for expected in ["Refunded 20 on order A-17\n", "\nno-deletion\n", "\nL2 none\n"] {
        assert!(said.contains(expected), "{said}");
    }
    assert!(!said.contains("only on a permit"));
    assert_eq!(outcomes(&office.site.verified()), ["SUCCESS"]);
}
