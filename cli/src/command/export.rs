//! `gec export`.

use std::path::PathBuf;

use anyhow::Result;
use gec_operator::deployment::Deployment;
use gec_operator::export::{self, Exported, Part, Recipient};
use gec_records::{Name, Time};
use serde_json::json;

use super::Report;
use super::inspect::time_or_day;

#[derive(clap::Args)]
pub struct Period {
    /// Only the period from this day or time on
    #[arg(long, value_name = "TIME", value_parser = time_or_day)]
    from: Option<Time>,
    /// Only the period up to this time
    #[arg(long, value_name = "TIME")]
    until: Option<Time>,
}

impl Period {
    pub fn part(&self) -> Result<Option<Part>> {
        Part::period(self.from, self.until)
    }
}

#[derive(clap::Args)]
pub struct Arguments {
    /// A directory that is empty or does not exist
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The jurisdiction that the export is for. It is needed once records are tagged with one
    #[arg(long, value_name = "CODE")]
    to: Option<Name>,
    #[command(flatten)]
    period: Period,
    /// Only what came since an earlier export. Give its directory, or its checkpoint
    #[arg(long, value_name = "PATH", conflicts_with_all = ["from", "until"])]
    after: Option<PathBuf>,
}

pub fn run(
    deployment: &Deployment,
    Arguments { out, to, period, after }: &Arguments,
) -> Result<Report> {
    let part = after.as_deref().map(Part::since).transpose()?.or(period.part()?);
    let (Exported { entries, unwitnessed }, first) = match part {
        Some(part) => export::part(deployment, out, part, Recipient::Outsider(*to))
            .map(|(exported, entries)| (exported, entries.start))?,
        None => (export::hand_over(deployment, out, *to)?, 0),
    };
    let extent =
        part.map_or(String::new(), |_| format!(", from entry {first} on, and their context"));
    let mut text = format!("Exported {entries} entries{extent} to {}.", out.display());
    if unwitnessed > 0 {
        text += &format!("\n{unwitnessed} later entries are not witnessed yet, and were left out.");
    }
    Ok(Report::new(
        text,
        json!({"path": out, "first_entry": first, "entries": entries, "unwitnessed": unwitnessed}),
    ))
}
