//! `gec-verify`, on what 0.2.0 exported.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

fn verify(export: &Path, flags: &[&str]) -> (Option<i32>, Value) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_gec-verify"));
    command.arg(export).arg("--trust").arg(export.join("trust.json")).arg("--json");
    let output = command.args(flags).output().unwrap();
    (output.status.code(), serde_json::from_slice(&output.stdout).unwrap())
}

#[test]
fn its_status_tells_valid_from_invalid_from_unreadable() {
    let directory = tempfile::tempdir().unwrap();
    let (export, archive) = (directory.path(), "../../tests/releases/0.2.0/export.tar.gz");
    let mut tar = Command::new("tar");
    tar.current_dir(env!("CARGO_MANIFEST_DIR")).args(["-xzf", archive, "-C"]).arg(export);
    assert!(tar.status().unwrap().success());

    let report = export.join("report.html");
    std::fs::remove_file(&report).unwrap();
    let (status, verdict) = verify(export, &["--report", report.to_str().unwrap()]);
    assert_eq!((status, &verdict["valid"]), (Some(0), &true.into()));
    assert!(std::fs::read_to_string(report).unwrap().contains("no hardware root of trust"));
    let (status, verdict) = verify(export, &["--require-hardware"]);
    assert_eq!((status, &verdict["findings"][0]["code"]), (Some(1), &"HARDWARE_REQUIRED".into()));

    let log = std::fs::read_to_string(export.join("log.jsonl")).unwrap();
    std::fs::write(export.join("log.jsonl"), log.replace("2500", "25")).unwrap();
    assert_eq!(verify(export, &[]).0, Some(1));

    std::fs::write(export.join("trust.json"), "{\n\"version\": \"one\"}").unwrap();
    let (status, failure) = verify(export, &[]);
    assert_eq!(status, Some(2));
    assert!(failure["error"].as_str().unwrap().contains("line 2: `version`"), "{failure}");
}
