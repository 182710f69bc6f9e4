//! `gec bench`: the real API under load, in a deployment of its own. docs/reference/performance.md has the
//! method.

mod bare;
mod figures;
mod history;
mod load;
mod overload;
mod personal;
mod scale;
mod site;
mod usage;
mod workload;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};

pub use self::figures::Figures;
use self::load::Shape;
use self::site::Site;
use self::workload::{ACTIONS_IN_A_SESSION, EVENT_MIX, HISTORY_RULES, Kind, POLICY};
use gec_operator::deployment::Platform;

/// `gec bench --help` explains each.
pub struct Options {
    pub platform: Platform,
    pub seconds: Duration,
    pub callers: u16,
    pub batch: u16,
    pub grow: Option<u64>,
    pub open_sessions: Option<u16>,
    pub overload: bool,
    pub history: bool,
    pub personal_data: bool,
    pub rotate_vault: Option<u64>,
    pub database: Option<String>,
    pub keep: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<Figures> {
    let Options { platform, seconds, .. } = *options;
    ensure!(platform != Platform::SevSnp, "the benchmark runs on qemu or process");
    let (callers, batch) = (usize::from(options.callers), usize::from(options.batch));
    let throwaway = tempfile::tempdir()?;
    let root = options.keep.as_deref().unwrap_or(throwaway.path());

    say("Timing bare signatures and syncs");
    let policy = [POLICY, if options.history { HISTORY_RULES } else { "" }].concat();
    let deployment = site::make(root, platform, options.database.clone(), &policy)?;
    let bare = bare::measure(&deployment)?;
    say("Starting the deployment");
    let mut site = Site::start(deployment)?;

    let batched = Shape { kind: Kind::Governed, callers, batch, actions: ACTIONS_IN_A_SESSION };
    let growth = options.grow.map(|size| scale::grow(&mut site, batched, size)).transpose()?;
    say("Actions, in batches");
    let actions = load::run(&site, batched, seconds)?;
    let history = options.history.then(|| history::compare(&site, batched, seconds)).transpose()?;
    say("Forwarded events");
    let events = load::run(&site, Shape { kind: Kind::Reported, ..batched }, seconds)?;
    say("Actions, one operation to a request");
    let single = Shape { kind: Kind::Unbatched, callers: 1, batch: 1, ..batched };
    let alone = load::run(&site, single, seconds / 3)?;
    let unbatched = load::run(&site, Shape { callers: callers * 4, ..single }, seconds / 3)?;
    say("Closes");
    let closes = load::run(&site, Shape { actions: 1, ..batched }, seconds / 3)?;

    let rotation = options.rotate_vault.map(|keys| personal::rotate(&site, batched, keys));
    let vault_rotation = rotation.transpose()?;
    let personal_data = options.personal_data.then(|| personal::run(&site, batched, seconds));
    let personal_data = personal_data.transpose()?;

    let events_per_s = events.actions_per_s() * EVENT_MIX.len() as f64;
    let memory = options.open_sessions.map(|count| scale::hold_open(&site, count.into()));
    let memory = memory.transpose()?;
    let overload = options.overload.then(|| overload::run(&site, events_per_s, seconds));
    let overload = overload.transpose()?;
    say("Exporting and verifying the log");
    let verification = site.finish(&root.join("export"))?;

    Ok(Figures {
        platform: site::platform_name(platform),
        seconds: seconds.as_secs_f64(),
        callers,
        batch,
        actions_per_s: actions.actions_per_s(),
        events_per_s,
        event_mix: EVENT_MIX,
        sign_per_s: bare.enclave.signatures as f64,
        verify_per_s: bare.native.verifications as f64,
        action_p50_us: alone.latencies.micros(50),
        action_p99_us: alone.latencies.micros(99),
        floor_us: bare.floor.iter().map(bare::Step::micros).sum(),
        floor: bare.floor,
        one_caller_actions_per_s: alone.actions_per_s(),
        unbatched_actions_per_s: unbatched.actions_per_s(),
        closes_per_s: closes.actions_per_s(),
        bytes_per_action: actions.stored.values().sum::<f64>() / actions.actions as f64,
        bytes_per_action_by_service: actions.each(&actions.stored, 1.0),
        cpu_us_per_action: actions.each(&actions.cpu_seconds, 1e6),
        cpu_us_per_event: events.each(&events.cpu_seconds, 1e6 / EVENT_MIX.len() as f64),
        history,
        personal_data,
        vault_rotation,
        growth,
        memory,
        overload,
        valid: verification.valid,
        verification,
    })
}

fn say(text: impl std::fmt::Display) {
    eprintln!("{text}");
}
