//! `gec vault`.

use anyhow::Result;
use gec_operator::privacy::{self, VaultChange};
use gec_vault::{KeyAge, Status};
use indicatif::ProgressBar;

use super::counted;
use crate::command::Report;
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the keys and their ages. Status 1 if a master key is missing or a rotation is overdue
    #[command(after_help = "Example:\n  gec vault status --json")]
    Status,
    /// Rotate the master and index keys now. The old master key is archived, so backups still open
    #[command(after_help = "Example:\n  gec vault rotate")]
    Rotate,
    /// Move to new keys and destroy every earlier master key. No earlier backup's vault will open
    #[command(after_help = "Example:\n  gec vault revoke")]
    Revoke {
        /// Give up, for good, the data keys whose master key is missing
        #[arg(long)]
        abandon_unreadable: bool,
    },
}

pub fn run(deployment: &Deployment, command: Command) -> Result<Report> {
    let done = match command {
        Command::Status => return status(deployment),
        Command::Rotate => {
            change(deployment, VaultChange::Rotate, false)?;
            "Rotated the keys, and archived the old master key. Copy master/ to where you keep it."
        }
        Command::Revoke { abandon_unreadable } => {
            change(deployment, VaultChange::Revoke, abandon_unreadable)?;
            "Destroyed the earlier master keys. Destroy your own copies of them, copy master/ to \
             where you keep it, and make a new backup."
        }
    };
    let Report { text, json, .. } = status(deployment)?;
    Ok(Report::new(format_args!("{done}\n\n{text}"), json))
}

fn change(deployment: &Deployment, change: VaultChange, abandon_unreadable: bool) -> Result<()> {
    let progress = ProgressBar::new_spinner().with_message("Rewrapping the data keys");
    let changed = privacy::change_vault(deployment, change, abandon_unreadable, || progress.tick());
    progress.finish_and_clear();
    changed
}

fn status(deployment: &Deployment) -> Result<Report> {
    let status = Status::read(&deployment.vault(), gec_os::now())?;
    let age = |key: &Option<KeyAge>| match key {
        None => "none until the host first starts".into(),
        Some(KeyAge { id, age_days, rotates_at, is_overdue, .. }) => {
            let due = if *is_overdue { "OVERDUE since" } else { "rotates at" };
            format!("{id}, {} old, {due} {rotates_at}", counted(*age_days, "day"))
        }
    };
    let counts = status.keys.iter().filter(|(_, count)| **count > 0);
    let counts: Vec<_> = counts.map(|(purpose, count)| format!("{count} {purpose}")).collect();
    let mut rows = vec![
        ("provider", status.provider.into()),
        ("master key", age(&status.master)),
        ("index key", age(&status.index)),
        ("archived", counted(status.archived_masters, "master key")),
        ("data keys", if counts.is_empty() { "none".into() } else { counts.join(", ") }),
    ];
    rows.extend(status.oldest_personal_data_key.clone().map(|time| ("oldest", time)));
    if status.awaiting_rewrap > 0 {
        rows.push(("to rewrap", counted(status.awaiting_rewrap, "key")));
    }
    if status.unreported > 0 {
        rows.push(("to be logged", counted(status.unreported, "operation")));
    }
    if !status.missing_masters.is_empty() {
        let (keys, masters) =
            (counted(status.unreadable, "key"), status.missing_masters.join(", "));
        rows.push(("UNREADABLE", format!("{keys}, for want of master key {masters}")));
    }
    let is_overdue =
        [&status.master, &status.index].into_iter().flatten().any(|key| key.is_overdue);
    let text: String = rows.iter().map(|(name, value)| format!("{name:14}{value}\n")).collect();
    let report = Report::new(text, serde_json::to_value(&status)?);
    Ok(Report { holds: status.unreadable == 0 && !is_overdue, ..report })
}
