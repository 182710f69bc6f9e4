//! `gec compliance`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use gec_operator::compliance::{self, Assessment, Control};
use gec_operator::deployment::Deployment;
use serde_json::json;

use super::Report;
use super::export::Period;
use super::request::Signing;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write the status of each privacy and audit control, with its evidence
    #[command(after_help = "Example:\n  gec compliance --out compliance.json")]
    Compliance {
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        #[command(flatten)]
        period: Period,
        #[command(flatten)]
        signing: Signing,
    },
}

pub fn run(dir: &Path, Command::Compliance { out, period, signing }: Command) -> Result<Report> {
    let deployment = Deployment::open(dir)?;
    let Assessment { valid, controls, coverage } =
        compliance::write_for(&deployment, &signing.caller(&deployment)?, period.part()?, &out)?;
    let row = |control: &Control| {
        let note = control.shortfall.as_ref().map_or(String::new(), |why| format!(": {why}"));
        format!("{:<8} {:<4} {}{note}\n", control.status, control.section, control.title)
    };
    let text = format!("{}Wrote {}.", controls.iter().map(row).collect::<String>(), out.display());
    let summary = json!({"path": out, "valid": valid, "coverage": coverage});
    Ok(Report { holds: valid, ..Report::new(text, summary) })
}
