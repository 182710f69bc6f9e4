//! What three rules with a history cost.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::load::{self, Shape};
use super::site::Site;
use super::workload::Kind;

/// Runs with and without the rules take turns, so that a drift of the machine falls on both alike.
const TURNS: [bool; 8] = [false, true, true, false, true, false, false, true];

#[derive(Serialize)]
pub struct History {
    pub actions_per_s_without: f64,
    pub actions_per_s_with: f64,
    /// As a share of the first.
    pub cost: f64,
}

pub fn compare(site: &Site, shape: Shape, period: Duration) -> Result<History> {
    super::say("Actions, with and without three history rules");
    let mut totals = [(0, 0.0); 2];
    for is_counted in TURNS {
        let kind = if is_counted { Kind::Counted } else { Kind::Governed };
        let run = load::run(site, Shape { kind, ..shape }, period / 2)?;
        let (actions, seconds) = &mut totals[usize::from(is_counted)];
        (*actions, *seconds) = (*actions + run.actions, *seconds + run.elapsed.as_secs_f64());
    }
    let [without, with] = totals.map(|(actions, seconds)| actions as f64 / seconds);
    Ok(History {
        actions_per_s_without: without,
        actions_per_s_with: with,
        cost: 1.0 - with / without,
    })
}
