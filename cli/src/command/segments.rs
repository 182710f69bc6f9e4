//! `gec segments`.

use std::path::PathBuf;

use anyhow::Result;
use gec_operator::deployment::Deployment;
use gec_operator::segments::{Place, Segment, runs};
use gec_records::Time;
use serde_json::{Value, json};

use super::Report;
use super::inspect::time_or_day;

#[derive(clap::Args)]
pub struct Arguments {
    /// Move segments to this directory. They are read there for as long as it is mounted
    #[arg(long, value_name = "DIR", requires = "before")]
    move_to: Option<PathBuf>,
    /// Only those whose entries are all older than this time or day, in UTC
    #[arg(long, value_name = "TIME", value_parser = time_or_day, requires = "move_to")]
    before: Option<Time>,
    /// Bring back all that have moved
    #[arg(long, conflicts_with = "move_to")]
    bring_back: bool,
    /// Read the whole journal, to find damage
    #[arg(long)]
    check: bool,
}

pub fn run(deployment: &Deployment, arguments: &Arguments) -> Result<Report> {
    let (files, mut lines, mut summary) = (deployment.files(), Vec::new(), json!({}));
    if let (Some(to), Some(before)) = (&arguments.move_to, arguments.before) {
        let moved = files.move_segments(to, before)?;
        lines.push(format!("Moved {moved} segments to {}.", to.display()));
        summary["moved"] = moved.into();
    }
    if arguments.bring_back {
        let brought = files.bring_back_segments()?;
        lines.push(format!("Brought back {brought} segments."));
        summary["brought_back"] = brought.into();
    }
    if arguments.check {
        files.check_journal()?;
        lines.push("Every batch of the journal matches its checksum.".into());
    }
    let segments = files.segments()?;
    lines.extend(runs(&segments));
    let open_from = segments.last().map_or(0, |last| last.entries.end() + 1);
    lines.push(format!("Entries from {open_from} on are in the open file."));
    summary["segments"] = segments.iter().map(row).collect();
    summary["open_from"] = open_from.into();
    let holds = !segments.iter().any(|segment| segment.place == Place::Missing);
    Ok(Report { holds, ..Report::new(lines.join("\n"), summary) })
}

fn row(segment: &Segment) -> Value {
    let (place, path, bytes) = match &segment.place {
        Place::Here { bytes } => ("here", None, Some(bytes)),
        Place::Unsealed => ("unsealed", None, None),
        Place::Moved { to } => ("moved", Some(to.to_string_lossy()), None),
        Place::Away { at } => ("away", Some(at.to_string_lossy()), None),
        Place::Missing => ("missing", None, None),
    };
    json!({
        "first": segment.entries.start(),
        "last": segment.entries.end(),
        "journal_bytes": segment.journal_bytes,
        "stored_bytes": bytes,
        "place": place,
        "path": path,
    })
}
