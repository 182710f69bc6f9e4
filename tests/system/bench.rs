//! `gec bench` reports its fields and verifies its log. No test here judges a speed.

use crate::site::*;

#[test]
fn the_benchmark_reports_every_figure_and_verifies_all_that_it_counted() {
    let root = tempfile::tempdir().unwrap();
    let small =
        "bench --platform process --seconds 0 --callers 1 --batch 2 --open-sessions 3 --json";
    let arguments = [&small.split(' ').collect::<Vec<_>>()[..], &["--keep", text(root.path())]];
    let figures = json_of(&gec(&arguments.concat()), 0);
    for field in [
        "/actions_per_s",
        "/events_per_s",
        "/sign_per_s",
        "/action_p50_us",
        "/action_p99_us",
        "/floor_us",
        "/unbatched_actions_per_s",
        "/closes_per_s",
        "/bytes_per_action",
        "/memory/peak_mb/host",
        "/memory/peak_mb/enclave",
        "/verification/signed_records_per_s",
    ] {
        assert!(figures.pointer(field).and_then(|value| value.as_f64()) > Some(0.0), "{field}");
    }
    assert_eq!(figures["valid"], true);

    // Two batched sessions, two forwarded and five unbatched are full. Five have one action.
    let log = log_of(&root.path().join("export"));
    assert_eq!(records(&log, "IDP_COMMITMENT_VERIFIED").len(), 905);
    assert_eq!(records(&log, "SAR_GENERATED").len(), 14);
    assert_eq!(records(&log, "KERNEL_AUDIT_ANOMALY").len(), 0);
    assert_eq!(figures["verification"]["counts"]["entries"], log.len());
}

#[test]
fn the_benchmark_refuses_what_it_cannot_run() {
    let used = tempfile::tempdir().unwrap();
    std::fs::write(used.path().join("notes"), "mine").unwrap();
    for (arguments, cause) in [
        (["--keep", text(used.path())], "is not empty"),
        (["--platform", "sev-snp"], "qemu or process"),
        (["--seconds", "NaN"], "from 0 to 600"),
        (["--batch", "0"], "1..=200"),
    ] {
        let output = gec(&[&["bench"], &arguments[..]].concat());
        assert_eq!(output.status.code(), Some(2));
        assert!(stderr(&output).contains(cause), "{}", stderr(&output));
    }
    assert_eq!(std::fs::read_dir(used.path()).unwrap().count(), 1);
}

#[test]
fn the_benchmark_measures_personal_data_and_a_rotation_of_the_vault() {
    let line = "bench --seconds 0 --callers 1 --batch 1 --personal-data --rotate-vault 150 --json";
    let figures = json_of(&gec(&line.split(' ').collect::<Vec<_>>()), 0);
    let (personal, rotation) = (&figures["personal_data"], &figures["vault_rotation"]);
    assert!(personal["actions_per_s"].as_f64() > Some(0.0), "{figures}");
    assert!(
        rotation["keys"] == 150 && rotation["longest_call_ms"].as_f64() > Some(0.0),
        "{figures}"
    );
}
