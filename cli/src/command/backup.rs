//! `gec backup` and `gec restore`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use gec_operator::backup::{self, Copied, Options, Restored};
use gec_operator::deployment::Deployment;
use serde_json::json;

use super::Report;

#[derive(clap::Args)]
pub struct Arguments {
    to: PathBuf,
    /// Share what has not changed with this earlier backup, by hard links. Each stays whole
    #[arg(long, value_name = "BACKUP")]
    since: Option<PathBuf>,
    /// Leave out the segments that `gec segments --move-to` has moved
    #[arg(long)]
    skip_moved: bool,
}

pub fn back_up(deployment: &Deployment, arguments: Arguments) -> Result<Report> {
    let Arguments { to, since, skip_moved } = arguments;
    let options = Options { since, skip_moved };
    let Copied { written, shared, skipped } = backup::back_up_with(deployment, &to, &options)?;
    let is_on_postgres = deployment.config.database.is_some();
    let mut text =
        format!("Copied {written} files to {}. They include private keys.", to.display());
    if let Some(since) = &options.since {
        text += &format!("\n{shared} more are shared with {}.", since.display());
    }
    if skipped > 0 {
        text += &format!("\n{skipped} segments that have moved are left out. Back them up there.");
    }
    if is_on_postgres {
        text += "\nThey hold the whole log, but not the verifier's store or the transparency log. \
                 Those are on PostgreSQL: back it up with its own tools.";
    }
    let summary = json!({
        "path": to,
        "files": written,
        "shared": shared,
        "segments_left_out": skipped,
        "database_left_out": is_on_postgres,
    });
    Ok(Report::new(text, summary))
}

pub fn restore(dir: &Path, from: &Path) -> Result<Report> {
    let Restored { files: restored, machine_replaced, is_on_postgres, later_keys } =
        backup::restore(dir, from)?;
    let mut text = format!(
        "Restored {} files, and left alone those that were there.\n\
         If the verifier has witnessed more than this log holds, `gec up` refuses until you run \
         `gec declare-loss`.",
        restored.len()
    );
    if is_on_postgres {
        text += "\nPostgreSQL was not restored. The host adds whatever entries it lacks.";
    }
    let vault_left_out = later_keys.is_some_and(|keys| keys > 0);
    if vault_left_out {
        text += "\nThe backup's vault was NOT restored, because a new one here already holds keys. \
                 To give those up for the backup's, move vault/ aside and run this again.";
    }
    if later_keys.is_some() {
        text += "\nAn erasure since the vault was lost did not reach the backup's keys. Repeat it.";
    }
    let summary = json!({
        "restored": restored,
        "machine_replaced": machine_replaced,
        "vault_left_out": vault_left_out,
    });
    Ok(Report { holds: !vault_left_out, ..Report::new(text, summary) })
}
