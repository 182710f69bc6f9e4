//! Whether a deployment has kept every promise that it made.

use std::collections::HashSet;
use std::fs;

use gec_records::Digest;
use serde_json::{Value, json};

use super::agents::Told;
use super::machine::Machine;
use crate::site::*;

/// Returns the number of entries in the log.
pub fn audit(machine: &mut Machine, told: &Told) -> usize {
    let (export, kept) = (machine.outside("export"), machine.outside("acknowledgements"));
    machine.until("the witnesses", |machine| {
        let _may_be_missing = fs::remove_dir_all(&export);
        machine.site.run(&["export", "--out", text(&export)])["unwitnessed"] == 0
    });
    let (site, log) = (&machine.site, log_of(&export));

    for acknowledgement in &told.acknowledgements {
        let entry = log.get(acknowledgement["sequence"].as_u64().unwrap() as usize);
        let is_there = entry.is_some_and(|it| it["chain_hash"] == acknowledgement["chain_hash"]);
        assert!(is_there, "an acknowledged entry was lost: {acknowledgement}");
    }
    fs::write(&kept, String::from_iter(told.acknowledgements.iter().map(|it| format!("{it}\n"))))
        .unwrap();
    let trust = site.path("trust.json");
    site.run(&[
        "verify",
        text(&export),
        "--trust",
        text(&trust),
        "--acknowledgements",
        text(&kept),
    ]);

    let once_each = |event_type, field: &str| {
        let records = records(&log, event_type);
        let distinct: HashSet<_> = records.iter().map(|it| it[field].to_string()).collect();
        assert_eq!(distinct.len(), records.len(), "{event_type} was doubled");
        records.len()
    };
    once_each("REQUEST_PROCESSED", "request_hash");
    let sessions = told.originals.len();
    assert_eq!(once_each("SESSION_OPENED", "session_id"), sessions);
    assert_eq!(once_each("IDP_COMMITMENT_VERIFIED", "idp_id"), sessions);
    assert_eq!(once_each("SAR_GENERATED", "session_id"), sessions);

    // No fault may look like an attack.
    let mut alarms = records(&log, "VERIFIER_NOTICE");
    alarms.retain(|notice| notice["kind"] != "MACHINE_REPLACED");
    alarms.extend(
        ["ATTESTATION_LOST", "KERNEL_AUDIT_ANOMALY"].iter().flat_map(|it| records(&log, it)),
    );
    assert_eq!(alarms, [] as [&Value; 0]);

    let (transparency, mut statements) = (site.http("transparency"), 0);
    for path in fs::read_dir(export.join("scitt")).unwrap().map(|entry| entry.unwrap().path()) {
        if text(&path).ends_with(".statement.cose") {
            let route = format!("/entries/{}", Digest::of(&fs::read(path).unwrap()).hex());
            let answer = eventually("the transparency service", || transparency.get(&route).ok());
            assert_eq!(answer.status, 200, "the transparency service forgot what it receipted");
            statements += 1;
        }
    }
    assert_eq!(statements, sessions);

    // This also shows that the operator's key still works.
    site.run(&["personal-data", "grant", "operator"]);
    let (client, operator) = (site.client(), site.caller("operator"));
    for (session, original) in &told.originals {
        let Some(original) = original else { continue };
        let asked = json!({"session_id": session, "purpose": "An audit"});
        let read = gec_operator::privacy::read_originals(&client, &operator, asked).unwrap();
        assert!(json!(read).to_string().contains(original), "a data key was lost: {read:?}");
    }
    log.len()
}
