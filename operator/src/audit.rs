//! Audit Packages and Type 4 reports, for which the enclave reads the log back.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use gec_client::{Caller, Client};
use serde_json::{Value, json};

use crate::shown;
use crate::wait::ask_until;

pub const SCAN_PATIENCE: Duration = Duration::from_secs(3600);

/// Asks for a package and writes it to `out`, whole or not at all. Returns its id.
pub fn fetch_package(
    client: &Client,
    auditor: &Caller,
    request: Value,
    out: &Path,
) -> Result<String> {
    let directory =
        out.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(directory)
        .with_context(|| format!("cannot write {}", out.display()))?;
    let id = shown(&client.call(auditor, json!({"request_package": request}))?["id"]);
    client.download_package(auditor, id.parse()?, &mut file)?;
    file.persist(out)?;
    Ok(id)
}

/// Runs an audit, and returns its signed record.
pub fn run(client: &Client, auditor: &Caller, audit: Value) -> Result<Value> {
    let begun = client.batch(auditor, &[json!({"run_audit": audit})])?;
    let (id, from) = (begun.result(0)?["id"].clone(), &begun.acknowledgement["sequence"]);
    let read = [json!({
        "read": {
            "collection": "entries",
            "event_type": "SCHEDULED_AUDIT_COMPLETED",
            "from_sequence": from,
        },
    })];
    let record = ask_until(SCAN_PATIENCE, Duration::from_secs(10), || {
        let rows = client.batch(auditor, &read)?.rows[0].take();
        let mut records =
            rows.as_array().into_iter().flatten().map(|row| &row["payload"]["record"]);
        Ok(records.find(|record| record["audit_id"] == id).cloned())
    })?;
    let record = record
        .with_context(|| format!("audit {id} has not finished; its report will be in the log"))?;
    client.check_record(&record)?;
    Ok(record)
}
