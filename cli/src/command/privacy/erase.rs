//! `gec erase`.

use anyhow::Result;
use gec_operator::privacy::{Erasure, erase};
use serde_json::json;

use super::{counted, subject};
use crate::command::Report;
use crate::command::request::Signing;
use gec_operator::deployment::Deployment;

#[derive(clap::Args)]
pub struct Arguments {
    /// A subject as a caller marked it, a value that was detected, or - for standard input
    subject: String,
    /// It is logged, and stands in each redaction_event
    #[arg(long)]
    reason: String,
    #[command(flatten)]
    signing: Signing,
}

pub(super) fn run(deployment: &Deployment, asked: Arguments) -> Result<Report> {
    let subject = subject(asked.subject)?;
    let (client, operator) = (deployment.client()?, asked.signing.caller(deployment)?);
    let Erasure { keys_destroyed: destroyed, keys_withheld: withheld, proof: record } =
        erase(&client, &operator, &subject, &asked.reason)?;
    let id = &record["erasure_id"];

    let mut text =
        format!("Erasure {} destroyed {}.", crate::command::shown(id), counted(destroyed, "key"));
    if withheld > 0 {
        text += &format!(
            "\nIt withheld {}: a legal hold covers someone else in the same envelope (`gec hold \
             list`), or a master key is missing (`gec vault status`). Erase again once that is over.",
            counted(withheld, "key")
        );
    } else if destroyed == 0 {
        text += " The vault has none for that subject: it was erased already, or is written differently.";
    }
    let json = json!({
        "erasure_id": id,
        "keys_destroyed": destroyed,
        "keys_withheld": withheld,
        "proof": record,
    });
    Ok(Report { holds: withheld == 0, ..Report::new(text, json) })
}
