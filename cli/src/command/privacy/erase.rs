//! `gec erase`.

use anyhow::{Context, Result, ensure};
use gec_client::{Caller, Client};
use serde_json::json;

use super::{counted, subject};
use crate::command::Report;
use crate::command::request::Signing;
use crate::deployment::Deployment;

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
    erase(&deployment.client()?, &asked.signing.caller(deployment)?, &subject, &asked.reason)
}

/// The counts come from the record that the enclave signed, and not from the host.
pub fn erase(client: &Client, operator: &Caller, subject: &str, reason: &str) -> Result<Report> {
    let answer =
        client.batch(operator, &[json!({"erase": {"subject": subject, "reason": reason}})])?;
    let (id, record) = (&answer.result(0)?["erasure_id"], &answer.rows[0][0]["payload"]["record"]);
    ensure!(record["erasure_id"] == *id, "the host sent no proof that erasure {id} is complete");
    client.check_record(record).context("the proof of the erasure")?;
    let count = |name| record[name].as_u64().context("the host sent another record as the proof");
    let (destroyed, withheld) = (count("keys_destroyed")?, count("keys_withheld")?);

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
