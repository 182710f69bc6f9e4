//! One fault must not stop everyone, or hide.

mod changes;
mod clocks;
mod doctor;
mod stalls;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::site::*;
use crate::work::*;

/// `tests/support/faults.c`, built to be preloaded.
static FAULTS: LazyLock<PathBuf> = LazyLock::new(|| {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/support/faults.c");
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join("faults.so");
    // Another run of the tests may have it loaded.
    let new = library.with_extension(std::process::id().to_string());
    let mut cc = Command::new("cc");
    let built = cc.args(["-shared", "-fPIC", "-o"]).args([&new, &source]).arg("-ldl");
    let built = built.output().unwrap();
    assert!(built.status.success(), "{}", stderr(&built));
    std::fs::rename(new, &library).unwrap();
    library
});

/// As [`Site::spawn`], with these variables.
fn spawn_with(site: &Site, line: &str, variables: &[(&str, &str)]) -> Process {
    let log = std::fs::File::options().create(true).append(true).open(site.scratch("stderr"));
    let child = gec_qemu::Child::spawn(GEC, |command| {
        command.args(words(line)).arg("--dir").arg(site.path("")).envs(variables.iter().copied());
        command.stdout(std::process::Stdio::null()).stderr(log.unwrap());
    });
    Process(child.unwrap())
}

/// Whether any of the site's processes has logged this.
fn has_said(site: &Site, phrase: &str) -> bool {
    std::fs::read_to_string(site.scratch("stderr")).unwrap().contains(phrase)
}

fn await_ready(site: &Site) {
    eventually("the host", || site.http("host").get("/readyz").ok().filter(|it| it.is_success()));
}

/// What `gec doctor`, which must fail, says of one check.
#[track_caller]
fn problem(site: &Site, check: &str) -> String {
    let report = json_of(&site.attempt(&["doctor"]), 1);
    let mut checks = report["checks"].as_array().unwrap().iter();
    let found = checks.find(|it| it["check"] == check && it["status"] == "problem");
    found.unwrap_or_else(|| panic!("{report}"))["detail"].to_string()
}

/// An intent that holds personal data, and the report that it was carried out.
fn personal(session: &mut Session) -> [Value; 2] {
    let mut action = session.action("work");
    action[0]["submit_intent"]["metadata"] = json!({"to": "casey@example.org"});
    action
}

fn data_keys(site: &Site) -> Value {
    site.run(&["vault", "status"])["keys"]["PERSONAL_DATA"].take()
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

/// The files below `root`, by their paths from there.
fn files_below(root: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in root.read_dir().unwrap().map(Result::unwrap) {
        let name = PathBuf::from(entry.file_name());
        match entry.path().is_dir() {
            true => found.extend(files_below(&entry.path()).iter().map(|below| name.join(below))),
            false => found.push(name),
        }
    }
    found.sort();
    found
}
