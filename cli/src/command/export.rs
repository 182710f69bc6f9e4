//! `gec export`.

use std::path::PathBuf;

use anyhow::Result;
use gec_operator::deployment::Deployment;
use gec_operator::export::{self, Exported};
use gec_records::Name;
use serde_json::json;

use super::Report;

#[derive(clap::Args)]
pub struct Arguments {
    /// A directory that is empty or does not exist
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The jurisdiction that the export is for. It is needed once records are tagged with one
    #[arg(long, value_name = "CODE")]
    to: Option<Name>,
}

pub fn run(deployment: &Deployment, Arguments { out, to }: &Arguments) -> Result<Report> {
    let Exported { entries, unwitnessed } = export::hand_over(deployment, out, *to)?;
    let mut text = format!("Exported {entries} entries to {}.", out.display());
    if unwitnessed > 0 {
        text += &format!("\n{unwitnessed} later entries are not witnessed yet, and were left out.");
    }
    Ok(Report::new(text, json!({"path": out, "entries": entries, "unwitnessed": unwitnessed})))
}
