//! The evidence of ACGP-5 10.

mod controls;
mod survey;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use gec_client::Caller;
use gec_os::file;
use gec_records::retention::{DataType, Profile};
use gec_transport::http;
use serde_json::{Map, Value, json};

use self::controls::Facts;
pub use self::controls::{Control, Status};
use self::survey::Survey;
use crate::deployment::Deployment;
use crate::export::{self, Part, Recipient};

const FORMAT_VERSION: u64 = 1;

pub struct Assessment {
    /// Whether the log verifies. A control that is not met is a finding, and no failure.
    pub valid: bool,
    pub controls: Vec<Control>,
    /// How many controls have each status.
    pub coverage: Value,
}

/// Writes the evidence to `out`.
pub fn write(deployment: &Deployment, caller: &Caller, out: &Path) -> Result<Assessment> {
    write_for(deployment, caller, None, out)
}

/// As [`write()`]. With a `part`, what the log shows is taken from that alone.
pub fn write_for(
    deployment: &Deployment,
    caller: &Caller,
    part: Option<Part>,
    out: &Path,
) -> Result<Assessment> {
    let facts = gather(deployment, caller, part)?;
    let controls = controls::assess(&facts);
    let count = |status| controls.iter().filter(|control| control.status == status).count();
    let coverage = json!({
        "met": count(Status::Met),
        "partial": count(Status::Partial),
        "not_met": count(Status::NotMet),
    });
    let evidence = json!({
        "format_version": FORMAT_VERSION,
        "specification": "ACGP-5 1.0.0-alpha.2",
        "claim": "None. This is evidence for an assessor, and no badge or certification.",
        "generated_at": gec_os::now().to_string(),
        "gec_instance_id": facts.verdict.gec_instance_id,
        "root_of_trust": facts.verdict.root_of_trust,
        "period": facts.verdict.period,
        "coverage": coverage,
        "controls": controls,
        "frameworks": by_framework(&controls),
        "retention": retention(&facts.settings),
        "deletions": facts.log.deletions,
        "integrity": facts.verdict,
        "security_events": facts.log.security_events,
        "settings_acknowledgement": facts.acknowledgement,
    });
    file::write(out, format!("{evidence:#}\n"))?;
    Ok(Assessment { valid: facts.verdict.valid, controls, coverage })
}

fn gather(deployment: &Deployment, caller: &Caller, part: Option<Part>) -> Result<Facts> {
    let answer = deployment.client()?.batch(caller, &[json!({"list_controls": {}})])?;
    let settings = match answer.result(0) {
        Err(error) if error.code() == Some("OPERATION_INVALID") => {
            Err(error).context("the image has no privacy controls; run `gec image upgrade`")?
        }
        result => result?.clone(),
    };
    // Beside the journal, so that no record leaves its jurisdiction or its disk.
    let scratch = tempfile::tempdir_in(&deployment.dir)?;
    let entries = match part {
        Some(part) => export::part(deployment, scratch.path(), part, Recipient::ThisMachine)?.1,
        None => 0..export::write(deployment, scratch.path())?.entries,
    };
    let trust = deployment.trust_text()?;
    let verdict = gec_audit::verify(scratch.path(), trust.as_bytes(), Default::default())?;
    let (config, now) = (&deployment.config, gec_os::now());
    let ready = http::Client::new(&config.host.url, Some(&deployment.ca()))?.get("/readyz")?;
    Ok(Facts {
        log: Survey::of(&scratch.path().join("log.jsonl"), entries, &settings, now)?,
        vault: gec_vault::Status::read(&deployment.vault(), now)?,
        urls: [&config.host.url, &config.verifier.url, &config.transparency.url].map(String::clone),
        is_ready: ready.is_success(),
        database_answers: deployment
            .database()?
            .map(|server| gec_host::StoredLogs::open(&server).is_ok()),
        clear_key_files: clear_key_files(&deployment.dir),
        acknowledgement: answer.acknowledgement,
        settings,
        verdict,
        now,
    })
}

/// The private keys that rest unencrypted in the deployment's folders.
fn clear_key_files(dir: &Path) -> Vec<PathBuf> {
    let children = |dir: PathBuf| std::fs::read_dir(dir).into_iter().flatten().flatten();
    let files = children(dir.into()).flat_map(|folder| children(folder.path()));
    let is_key = |path: &PathBuf| {
        file::read_text(path, 1 << 14).is_ok_and(|text| text.contains("BEGIN PRIVATE KEY"))
    };
    let keys = files.map(|file| file.path()).filter(is_key);
    let mut keys: Vec<_> =
        keys.filter_map(|key| Some(key.strip_prefix(dir).ok()?.into())).collect();
    keys.sort();
    keys
}

/// In days. Null is indefinite.
fn retention(settings: &Value) -> Value {
    let windows = |profile: Profile| -> Map<_, _> {
        DataType::ALL.iter().map(|t| (t.to_string(), t.window_days(profile).into())).collect()
    };
    let windows: Map<_, _> =
        Profile::ALL.iter().map(|p| (p.to_string(), windows(*p).into())).collect();
    json!({
        "profile": settings["profile"],
        "safety_critical_agents": settings["safety_critical_agents"],
        "window_days": windows,
        "session_entry_minimum_days": settings["sar_retention_days"],
        "personal_data_days": settings["privacy"]["personal_data_days"],
        "legal_holds": settings["legal_holds"],
    })
}

/// For each framework: its clauses, and the controls that bear on each.
fn by_framework(controls: &[Control]) -> Value {
    let mut frameworks = json!({});
    for control in controls {
        for (framework, clause) in &control.bears_on {
            frameworks[framework][clause][control.id] = json!(control.status);
        }
    }
    frameworks
}
