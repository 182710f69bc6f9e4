//! `gec export`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use gec_host::Files;
use gec_records::Name;
use gec_records::checkpoint::Checkpoint;
use gec_records::entry::{Line, Payload};
use gec_records::event::EventType;
use gec_records::event::privacy::{PrivacySettings, may_transfer};
use gec_records::outcome::Code;
use gec_service::file;
use serde_json::json;

use super::Report;
use crate::deployment::{Deployment, TRUST};

#[derive(clap::Args)]
pub struct Arguments {
    /// A directory that is empty or does not exist
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
    /// The jurisdiction that the export is for. It is needed once records are tagged with one
    #[arg(long, value_name = "CODE")]
    pub to: Option<Name>,
}

/// An export for somebody else, who may be anywhere.
pub fn hand_over(deployment: &Deployment, arguments: &Arguments) -> Result<Report> {
    export(deployment, &arguments.out, |checkpoint| {
        check_residency(&deployment.files(), checkpoint, arguments.to)
    })
}

/// An export that stays on this machine.
pub fn run(deployment: &Deployment, out: &Path) -> Result<Report> {
    export(deployment, out, |_| Ok(()))
}

/// ACGP-5 6.3, before anything is written.
fn check_residency(files: &Files, checkpoint: &[u8], to: Option<Name>) -> Result<()> {
    let (mut origins, mut transfers) = (BTreeSet::new(), Vec::new());
    files.read_log::<anyhow::Error>(checkpoint, |line, _| {
        if str::from_utf8(line)?.contains(r#""jurisdiction":"#)
            && let Line::Whole(entry) = Line::read(line)?
        {
            let payload: Payload<'_> = entry.payload.decode()?;
            origins.extend(payload.jurisdiction.0);
            if payload.event_type == EventType::PrivacyConfigured {
                transfers =
                    payload.record.decode::<PrivacySettings<'_>>()?.transfers.iter().collect();
            }
        }
        Ok(())
    })?;
    for origin in origins {
        let to = to.with_context(|| {
            format!("the log has records of {origin}; say with --to where it is going")
        })?;
        if !may_transfer(transfers.iter().copied(), origin, to) {
            let detail = format!(
                "records of {origin} may not go to {to}; `gec privacy set` allows a transfer"
            );
            let code = Code::Residency.to_string();
            bail!(gec_client::Error::Refused { code, detail, acknowledged: false });
        }
    }
    Ok(())
}

/// It reads only the journal, so it works whether the GEC is running, stopped or unable to start.
fn export(
    deployment: &Deployment,
    out: &Path,
    allow: impl FnOnce(&[u8]) -> Result<()>,
) -> Result<Report> {
    let files = deployment.files();
    let nothing = "the log is empty; start the deployment with `gec up`";
    let written = files.head()?.context(nothing)?.size;
    let mut cosigned = None;
    for _ in 0..30 {
        cosigned = file::read(files.checkpoint(), 1 << 16)
            .ok()
            .and_then(|note| Some((Checkpoint::parse(&note).ok()?.head.size, note)));
        if cosigned.as_ref().is_some_and(|(size, _)| *size >= written) {
            break;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    let (size, checkpoint) =
        cosigned.context("nothing has been witnessed yet; run `gec up` with the verifier up")?;

    allow(&checkpoint)?;
    let mut writer = gec_audit::export::Writer::create(out)?;
    files.read_log::<anyhow::Error>(&checkpoint, |line, attachment| {
        Ok(writer.push(line, attachment)?)
    })?;
    writer.finish(&checkpoint, file::read_text(deployment.path(TRUST), 8 << 20)?.as_bytes())?;

    let (mut text, left_out) =
        (format!("Exported {size} entries to {}.", out.display()), written.saturating_sub(size));
    if left_out > 0 {
        text += &format!("\n{left_out} later entries are not witnessed yet, and were left out.");
    }
    Ok(Report::new(text, json!({"path": out, "entries": size, "unwitnessed": left_out})))
}
