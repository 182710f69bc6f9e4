//! Writing the witnessed log, with all that is needed to verify it.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use gec_host::Files;
use gec_os::file;
use gec_records::Name;
use gec_records::checkpoint::Checkpoint;
use gec_records::entry::{Line, Payload};
use gec_records::event::EventType;
use gec_records::event::privacy::{PrivacySettings, may_transfer};
use gec_records::outcome::Code;

use crate::deployment::Deployment;
use crate::wait::Watch;

/// How long a running host gets to have the end of its log witnessed.
const WITNESS_PATIENCE: Duration = Duration::from_secs(3);

pub struct Exported {
    pub entries: u64,
    /// The later entries, which were left out.
    pub unwitnessed: u64,
}

/// An export for somebody else, who is in the jurisdiction `to`.
pub fn hand_over(deployment: &Deployment, out: &Path, to: Option<Name>) -> Result<Exported> {
    export(deployment, out, |checkpoint| check_residency(&deployment.files(), checkpoint, to))
}

/// An export that stays on this machine.
pub fn write(deployment: &Deployment, out: &Path) -> Result<Exported> {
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
) -> Result<Exported> {
    let files = deployment.files();
    let nothing = "the log is empty; start the deployment with `gec up`";
    let written = files.head()?.context(nothing)?.size;
    let (watch, started) = (Watch::on(files.directory()), Instant::now());
    let cosigned = loop {
        let cosigned = file::read(files.checkpoint(), 1 << 16)
            .ok()
            .and_then(|note| Some((Checkpoint::parse(&note).ok()?.head.size, note)));
        let is_whole = cosigned.as_ref().is_some_and(|(size, _)| *size >= written);
        if is_whole || started.elapsed() >= WITNESS_PATIENCE {
            break cosigned;
        }
        watch.wait(&[])?;
    };
    let (size, checkpoint) =
        cosigned.context("nothing has been witnessed yet; run `gec up` with the verifier up")?;

    allow(&checkpoint)?;
    let mut writer = gec_audit::export::Writer::create(out)?;
    files.read_log::<anyhow::Error>(&checkpoint, |line, attachment| {
        Ok(writer.push(line, attachment)?)
    })?;
    writer.finish(&checkpoint, deployment.trust_text()?.as_bytes())?;
    Ok(Exported { entries: size, unwitnessed: written.saturating_sub(size) })
}
