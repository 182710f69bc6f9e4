//! The operator's part of every recovery from an attestation failure.

use std::time::Duration;

use anyhow::{Context, Result};
use gec_client::{Caller, Client};
use serde_json::json;

use crate::shown;
use crate::wait::ask_until;

#[derive(Default)]
pub struct Recovered {
    /// The agents whose authority is back.
    pub restored: Vec<String>,
    /// Those that wait for a human to decide a partial state.
    pub undecided: Vec<String>,
}

/// Takes each recovery as far as it can go. It is safe to run again.
pub fn recover(client: &Client, operator: &Caller, score: f64) -> Result<Recovered> {
    let mut restored = Vec::new();
    let undecided = ask_until(Duration::from_secs(120), Duration::from_millis(250), || {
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
        Ok((!moving).then_some(undecided))
    })?;
    let late = "the verifier has not signed ALE-007; check that it is up, and run this again";
    Ok(Recovered { undecided: undecided.context(late)?, restored })
}
