//! The README's commands, on the `process` platform and with this build.

use std::process::Command;

use crate::mcp::office::{Office, blocks, printed, repository};
use crate::site::{outside, text};

#[test]
fn the_readme_runs_as_written() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let page = include_str!("../../README.md");
    // Installing the client needs a package index, so `scripts/test-dist` tries that.
    let [make, check, start, add, _install, prove] = blocks(page, "sh")[..] else {
        panic!("a new block")
    };
    for line in make.lines() {
        let target = line.split(' ').nth(1).unwrap();
        let planned = Command::new("make").args(["-n", target, "-C"]).arg(repository("")).output();
        assert!(planned.unwrap().status.success(), "{line}");
    }
    // That is what an office has done.
    assert_eq!(start, "gec init\ngec up\n");
    let office = Office::empty();

    office.shell(&python, "gec demo --platform process --out demo-out");
    // Without a VM nothing vouches for the code. The demo's own test has the flag under QEMU.
    assert!(
        office.shell(&python, &format!("{} || true", check.trim_end())).contains("the code rests")
    );
    let verdict = office.shell(&python, &check.replace(" --require-independent", ""));
    assert!(verdict.starts_with("VALID") && verdict.contains("The trust file came with it"));
    for mistake in [".", "demo-out/log.jsonl", "demo-out --report demo-out/mine.html"] {
        let run = format!("gec verify {mistake} --trust demo-out/trust.json || echo $?");
        assert_eq!(office.shell(&python, &run), "2\n", "{mistake}");
    }
    office.shell(&python, add);
    let program = blocks(page, "python").concat();
    assert_eq!(printed(office.start(&python, text(&python), &["-c", &program])), "Refunded 9.99\n");
    let said = office.shell(&python, prove);
    assert!(said.contains("[REDACTED:EMAIL]") && said.contains("\nVALID"), "{said}");
    assert!(!said.contains("The trust file came with it"));
    assert_eq!(office.site.verified().records("redaction_event").len(), 1);

    // A run that reaches no verdict must not leave the last one standing.
    let report = || std::fs::read_to_string(office.site.scratch("report.html")).unwrap();
    assert!(report().contains("Valid"));
    office.shell(&python, "! gec verify export --trust missing.json --report report.html");
    assert_eq!(report(), "");
}
