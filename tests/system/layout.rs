//! Each party's program is built from what that party needs, and no more.

use std::process::Command;

use crate::mcp::office::repository;
use crate::site::stderr;

const NETWORK: [&str; 5] = ["hyper", "ureq", "rustls", "socket2", "tokio"];
const SERVER: [&str; 4] = ["axum", "hyper", "rcgen", "tokio"];
const DATABASE: [&str; 2] = ["libsqlite3-sys", "tokio-postgres"];
const TPM: [&str; 1] = ["tss-esapi-sys"];

/// Those of `crates` that a package is built from.
fn among<'a>(package: &str, crates: &[&'a str]) -> Vec<&'a str> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["tree", "--frozen", "--edges", "normal", "--prefix", "none", "-p", package]);
    let output = cargo.current_dir(repository("")).output().unwrap();
    assert!(output.status.success(), "{}", stderr(&output));
    let tree = String::from_utf8(output.stdout).unwrap();
    let has = |name: &&str| tree.lines().any(|line| line.split(' ').next() == Some(name));
    crates.iter().copied().filter(has).collect()
}

/// The Rust files under `folders` that match a regular expression.
fn files_with(pattern: &str, folders: &[&str]) -> Vec<String> {
    let mut grep = Command::new("grep");
    grep.args(["-rlE", "--include=*.rs", "--exclude-dir=target", pattern]).args(folders);
    let output = grep.current_dir(repository("")).output().unwrap();
    assert_eq!(stderr(&output), "");
    String::from_utf8(output.stdout).unwrap().lines().map(str::to_owned).collect()
}

#[test]
fn the_regulators_program_and_the_client_drag_in_no_server() {
    let all = [&NETWORK[..], &SERVER, &DATABASE, &TPM].concat();
    assert_eq!(among("gec", &all), all, "the names are out of date");
    assert_eq!(among("gec-verify", &all), [""; 0]);
    assert_eq!(among("gec-client", &[&SERVER[..], &DATABASE, &TPM].concat()), [""; 0]);
}

#[test]
fn verification_does_not_import_the_report() {
    let mut importers = files_with(r"\breport::", &["verify/src"]);
    importers.retain(|file| !file.starts_with("verify/src/report/"));
    assert_eq!(importers, ["verify/src/lib.rs"]);
}

#[test]
fn only_the_host_knows_its_tables() {
    let tables = r#"audit_entries|FROM entries|"gec_host""#;
    assert_ne!(files_with(tables, &["host/src"]), [""; 0]);
    assert_eq!(files_with(tables, &["cli", "operator", "clients", "tests/bench"]), [""; 0]);
}

#[test]
fn a_crate_that_nobody_reviewed_cannot_enter_the_guest() {
    let reviewed =
        std::fs::read_to_string(repository("enclave/guest/reviewed-crates.txt")).unwrap();
    let shorter = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&shorter, reviewed.replace(" vsock\n", "\n")).unwrap();
    let mut check = Command::new(repository("scripts/trusted-base"));
    check
        .arg("--check")
        .env("GEC_REVIEWED_CRATES", shorter.path())
        .env("CARGO_NET_OFFLINE", "true");
    let refused = check.output().unwrap();
    assert!(
        !refused.status.success() && stderr(&refused).contains("has gained vsock:"),
        "{refused:?}"
    );
}

/// Whatever leaves a test out goes through `tests/support/needs.rs`, which fails in CI.
#[test]
fn no_test_can_pass_in_ci_by_not_running() {
    let skippers = files_with(r#""not ru[n]:|#\[ignor[e]"#, &["."]);
    assert_eq!(skippers, ["./tests/support/needs.rs"]);
}
