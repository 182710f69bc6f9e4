//! `gec backup` and `gec restore`.

use std::path::Path;

use anyhow::Result;
use gec_operator::backup::{self, Restored};
use gec_operator::deployment::Deployment;
use serde_json::json;

use super::Report;

pub fn back_up(deployment: &Deployment, to: &Path) -> Result<Report> {
    let copied = backup::back_up(deployment, to)?;
    let is_on_postgres = deployment.config.database.is_some();
    let mut text = format!("Copied {copied} files to {}. They include private keys.", to.display());
    if is_on_postgres {
        text += "\nThey hold the whole log, but not the verifier's store or the transparency log. \
                 Those are on PostgreSQL: back it up with its own tools.";
    }
    Ok(Report::new(text, json!({"path": to, "files": copied, "database_left_out": is_on_postgres})))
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
