//! `gec recover`: the operator's part of every R-3 recovery that is open.

use anyhow::Result;
use gec_operator::recover::{Recovered, recover};
use serde_json::json;

use super::Report;
use super::request::Signing;
use gec_operator::deployment::Deployment;

#[derive(clap::Args)]
pub struct Arguments {
    /// The trust score to record for each agent, from 0 to 1
    #[arg(long, default_value_t = 1.0)]
    score: f64,
    #[command(flatten)]
    signing: Signing,
}

pub fn run(deployment: &Deployment, arguments: &Arguments) -> Result<Report> {
    let (client, operator) = (deployment.client()?, arguments.signing.caller(deployment)?);
    let Recovered { restored, undecided } = recover(&client, &operator, arguments.score)?;
    let mut text = match restored.is_empty() {
        true => "No authority was restored.".to_owned(),
        false => format!("Restored the authority of {}.", restored.join(", ")),
    };
    if !undecided.is_empty() {
        text += &format!(
            "\nA human must first decide the partial states of {}: see `gec escalation list`.",
            undecided.join(", ")
        );
    }
    Ok(Report {
        holds: undecided.is_empty(),
        ..Report::new(text, json!({"restored": restored, "undecided": undecided}))
    })
}
