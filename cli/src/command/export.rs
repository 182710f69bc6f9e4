//! `gec export`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use gec_records::checkpoint::Checkpoint;
use gec_service::file;
use serde_json::json;

use super::Report;
use crate::deployment::{Deployment, TRUST};

#[derive(clap::Args)]
pub struct Arguments {
    /// A directory that is empty or does not exist
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
}

/// It reads only the journal, so it works whether the GEC is running, stopped or unable to start.
pub fn run(deployment: &Deployment, out: &Path) -> Result<Report> {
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
