//! What personal data costs: in every call, and when the vault's keys are rotated.

use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gec_qemu::Child;
use serde::Serialize;

use super::load::{self, Amounts, Latencies, Shape};
use super::site::Site;
use super::workload::Kind;

#[derive(Serialize)]
pub struct PersonalData {
    pub actions_per_s: f64,
    pub action_p50_us: f64,
    pub bytes_per_action: f64,
    pub cpu_us_per_action: Amounts,
}

#[derive(Serialize)]
pub struct Rotation {
    /// In the vault when it began.
    pub keys: u64,
    pub seconds: f64,
    /// Requests that were made meanwhile. Every intent among them made a key.
    pub calls: usize,
    pub call_p50_ms: f64,
    pub longest_call_ms: f64,
}

fn alone(shape: Shape) -> Shape {
    Shape { kind: Kind::PersonalUnbatched, callers: 1, batch: 1, ..shape }
}

/// The usual actions, each with another e-mail address in its arguments.
pub fn run(site: &Site, shape: Shape, period: Duration) -> Result<PersonalData> {
    super::say("Actions, each with personal data");
    let shape = Shape { kind: Kind::Personal, ..shape };
    let (batched, single) =
        (load::run(site, shape, period)?, load::run(site, alone(shape), period / 3)?);
    Ok(PersonalData {
        actions_per_s: batched.actions_per_s(),
        action_p50_us: single.latencies.micros(50),
        bytes_per_action: batched.stored.values().sum::<f64>() / batched.actions as f64,
        cpu_us_per_action: batched.each(&batched.cpu_seconds, 1e6),
    })
}

/// Fills the vault to at least `keys`, and runs `gec vault rotate` while one agent makes calls.
pub fn rotate(site: &Site, shape: Shape, keys: u64) -> Result<Rotation> {
    super::say(format_args!("Rotating a vault of {keys} keys"));
    let count = || -> Result<u64> {
        Ok(gec_vault::Status::read(&site.deployment.vault(), gec_os::now())?.keys.values().sum())
    };
    let sessions = (shape.callers * shape.batch) as u64;
    while let missing @ 1.. = keys.saturating_sub(count()?) {
        let actions = missing.div_ceil(sessions).min(shape.actions);
        load::run(site, Shape { kind: Kind::Personal, actions, ..shape }, Duration::ZERO)?;
    }
    let (keys, mut agent, has_ended) = (count()?, site.worker(1)?, AtomicBool::new(false));
    let started = Instant::now();
    let mut command = Child::spawn(std::env::current_exe()?, |command| {
        command.args(["vault", "rotate", "--dir"]).arg(&site.deployment.dir).stdout(Stdio::null());
    })?;
    let (calls, (status, elapsed)) = std::thread::scope(|scope| {
        let calls = scope.spawn(|| agent.time_each_call(&|| has_ended.load(SeqCst)));
        let ended = (command.wait(), started.elapsed());
        has_ended.store(true, SeqCst);
        (calls.join(), ended)
    });
    ensure!(status?.success(), "`gec vault rotate` failed");
    let calls: Latencies = calls.map_err(|_| anyhow::anyhow!("a caller panicked"))??;
    Ok(Rotation {
        keys,
        seconds: elapsed.as_secs_f64(),
        calls: calls.0.len(),
        call_p50_ms: calls.micros(50) / 1000.0,
        longest_call_ms: calls.micros(100) / 1000.0,
    })
}
