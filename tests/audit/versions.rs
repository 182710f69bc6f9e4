//! Each version of the log. `data/0.1.0` is what `gec demo --platform process` of that release made.

use std::path::Path;

use gec_audit::{Options, verify};
use gec_records::wire::Command;
use gec_tests::{canonical, run};
use serde_json::json;

use crate::case::*;

#[test]
fn what_the_first_release_exported_still_verifies() {
    let export = Path::new(env!("CARGO_MANIFEST_DIR")).join("audit/data/0.1.0");
    let trust = std::fs::read(export.join("trust.json")).unwrap();
    for path in [export.join("package.json"), export] {
        let verdict = verify(path, &trust, Options::default()).unwrap();
        assert_valid(&verdict);
        assert_eq!((verdict.counts.sars, verdict.counts.alerts), (4, 3));
    }
}

#[test]
fn entries_of_no_session_from_a_steward_and_the_host_verify() {
    run(|bench| {
        bench.enrol("admin", "GOVERNANCE_ADMIN");
        bench.ok("operator", json!({"configure_privacy": {"jurisdiction": "EU"}}));
        bench.ok("operator", json!({"set_profile": {"profile": "SAFETY_CRITICAL"}}));
        let record = json!({"data_type": "BLUEPRINT", "agent_id": "agent", "body": {"v": 1}});
        bench.ok("source", json!({"report_record": record}));
        for event in [
            json!({"STORAGE_BACKLOG": {"backlog_bytes": 9, "limit_bytes": 10}}),
            json!({"STORAGE_RECOVERED": {"entries_replayed": 3, "elapsed_ms": 10}}),
            json!({"VAULT_KEY_CHANGED": {
                "key": "MASTER", "operation": "REVOKED", "key_id": "k1", "provider": "FILE",
                "occurred_at": bench.after(0),
            }}),
        ] {
            bench.command(Command::Report { event: &canonical(&event) }).unwrap();
        }
        history(bench);
        let verdict = Case::of(bench).verdict();
        assert_valid(&verdict);
        assert_eq!(verdict.counts.envelopes, 1);
    });
}
