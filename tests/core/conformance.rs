//! Keeps docs/reference/conformance.md true to the tree.

use std::collections::HashSet;
use std::path::Path;

fn collect_tests(directory: &Path, names: &mut HashSet<String>) {
    for entry in std::fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() && !path.ends_with("target") && !path.ends_with(".git") {
            collect_tests(&path, names);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let source = std::fs::read_to_string(&path).unwrap();
            let tests = ["#[test]", "#[tokio::test"]
                .into_iter()
                .flat_map(|mark| source.split(mark).skip(1));
            names.extend(
                tests.filter_map(|test| {
                    Some(test.split_once("fn ")?.1.split_once('(')?.0.to_owned())
                }),
            );
        }
    }
}

#[test]
fn every_test_that_the_conformance_table_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let mut tests = HashSet::new();
    collect_tests(root, &mut tests);
    let page = std::fs::read_to_string(root.join("docs/reference/conformance.md")).unwrap();
    let is_requirement =
        |row: &&str| row.strip_prefix("| ").is_some_and(|row| row.starts_with(char::is_numeric));
    let (mut rows, mut missing) = (0, Vec::new());
    for row in page.lines().filter(is_requirement) {
        let shown_by = row.trim_end_matches(['|', ' ']).rsplit('|').next().unwrap().trim();
        let named: Vec<_> = shown_by.split('`').skip(1).step_by(2).collect();
        assert!(!named.is_empty() || shown_by.starts_with("**"), "no test and no verdict: {row}");
        missing.extend(named.into_iter().filter(|name| !tests.contains(*name)));
        rows += 1;
    }
    assert!(rows > 0, "the page has no table");
    assert!(missing.is_empty(), "these tests do not exist: {missing:?}");
}

#[test]
fn every_test_that_the_threat_model_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let mut tests = HashSet::new();
    collect_tests(root, &mut tests);
    let page = std::fs::read_to_string(root.join("docs/reference/threat-model.md")).unwrap();
    let last_cells = page.lines().filter_map(|row| row.strip_suffix(" |")?.rsplit('|').next());
    let named: Vec<_> = last_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert!(!named.is_empty(), "the page has no table");
    let missing: Vec<_> = named.into_iter().filter(|name| !tests.contains(*name)).collect();
    assert!(missing.is_empty(), "these tests do not exist: {missing:?}");
}
