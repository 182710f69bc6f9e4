//! One fault must not stop everyone, or hide.

mod changes;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::site::*;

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
