//! The model checker spin explores `tests/model/witnessing.pml`, whole and less each of its checks.

use std::path::Path;
use std::process::Command;

use crate::crashes::setting;
use crate::mcp::office::repository;
use crate::site::{needs, stderr, text};

/// A line of the model's table of checks.
struct Check<'a> {
    name: &'a str,
    number: &'a str,
    promise: &'a str,
    file: &'a str,
    function: &'a str,
}

fn checks(model: &str) -> Vec<Check<'_>> {
    let checks =
        model.lines().filter_map(|line| match Vec::from_iter(line.split_whitespace())[..] {
            ["#define", name, number, "/*", promise, file, function, "*/"] => {
                Some(Check { name, number, promise, file, function })
            }
            _ => None,
        });
    let checks: Vec<_> = checks.collect();
    assert_eq!(checks.len(), 18);
    checks
}

fn run(directory: &Path, command: &mut Command) -> String {
    let output = command.current_dir(directory).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{said}{}", stderr(&output));
    said
}

#[test]
fn spin_finds_no_loss_and_no_fork_until_any_one_check_is_removed() {
    let Some(_) = needs::found("spin", Command::new("spin").arg("-V").output().ok()) else {
        return;
    };
    let (path, built) = (
        repository("tests/model/witnessing.pml"),
        tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")),
    );
    let (model, built) = (std::fs::read_to_string(&path).unwrap(), built.unwrap());
    let (directory, entries) = (built.path(), setting("GEC_MODEL_ENTRIES", 4));
    run(directory, Command::new("spin").args(["-a", &format!("-DENTRIES={entries}"), text(&path)]));
    run(
        directory,
        Command::new("cc").args(["-O1", "-DSAFETY", "-DNOREDUCE", "-o", "pan", "pan.c"]),
    );
    let search = |removed: &str| {
        let mut pan = Command::new(directory.join("pan"));
        run(directory, pan.args(["-m100000", "-w21"]).env("REMOVE", removed))
    };

    let whole = search("0");
    println!("{whole}");
    assert!(whole.contains("Full statespace search") && whole.contains("errors: 0\n"));
    for cut_short in ["not completed", "too small", "out of memory"] {
        assert!(!whole.contains(cut_short));
    }
    // The host never ends. All else has run, and with it each `reach`.
    let unreached: Vec<_> = whole.lines().filter(|line| line.contains(", state ")).collect();
    assert!(matches!(unreached[..], [end] if end.ends_with(r#""-end-""#)), "{unreached:#?}");

    for Check { name, number, promise, .. } in checks(&model) {
        let found = search(number);
        assert!(found.contains(&format!("assertion violated {promise} ")), "less {name}: {found}");
    }
}

#[test]
fn each_check_of_the_model_points_at_a_function_that_exists() {
    let model = std::fs::read_to_string(repository("tests/model/witnessing.pml")).unwrap();
    for Check { name, file, function, .. } in checks(&model) {
        let code = std::fs::read_to_string(repository(file)).unwrap_or_default();
        let is_there = ['(', '<'].iter().any(|next| code.contains(&format!("fn {function}{next}")));
        assert!(
            is_there,
            "{file} has no `{function}`: see whether the model's {name} is still true"
        );
    }
}
