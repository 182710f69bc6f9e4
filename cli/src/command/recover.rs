//! `gec recover`: the operator's part of every R-3 recovery that is open.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gec_client::{Caller, Client};
use serde_json::json;

use super::request::Signing;
use super::{Report, shown};
use crate::deployment::Deployment;

#[derive(clap::Args)]
pub struct Arguments {
    /// The trust score to record for each agent, from 0 to 1
    #[arg(long, default_value_t = 1.0)]
    score: f64,
    #[command(flatten)]
    signing: Signing,
}

pub fn run(deployment: &Deployment, arguments: &Arguments) -> Result<Report> {
    recover(&deployment.client()?, &arguments.signing.caller(deployment)?, arguments.score)
}

/// Takes each recovery as far as it can go. It is safe to run again.
pub fn recover(client: &Client, operator: &Caller, score: f64) -> Result<Report> {
    let (mut restored, started) = (Vec::new(), Instant::now());
    loop {
        let listed = client.call(operator, json!({"list_recoveries": {}}))?;
        let (mut moving, mut undecided) = (false, Vec::new());
        for recovery in listed
            .as_array()
            .into_iter()
            .flatten()
            .filter(|recovery| recovery["attestation_failure"] == true)
        {
            let agent_id = &recovery["agent_id"];
            match recovery["next_step"].as_str() {
                Some("INITIATE_RECOVERY") => {
                    client.call(
                        operator,
                        json!({
                            "initiate_recovery": {
                                "agent_id": agent_id,
                                "recovery_type": "KIA_REATTESTATION",
                            },
                        }),
                    )?;
                }
                Some("RESTORE_AUTHORITY") if recovery["undecided_partial_states"] != 0 => {
                    undecided.push(shown(agent_id));
                    continue;
                }
                Some("RESTORE_AUTHORITY") => {
                    client.call(
                        operator,
                        json!({
                            "restore_authority": {
                                "agent_id": agent_id,
                                "pt_score_at_restoration": score,
                            },
                        }),
                    )?;
                    restored.push(shown(agent_id));
                }
                _ => {}
            }
            moving = true;
        }
        if !moving {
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
            return Ok(Report {
                holds: undecided.is_empty(),
                ..Report::new(text, json!({"restored": restored, "undecided": undecided}))
            });
        }
        ensure!(
            started.elapsed() < Duration::from_secs(120),
            "the verifier has not signed ALE-007; check that it is up, and run this again"
        );
        std::thread::sleep(Duration::from_millis(250));
    }
}
