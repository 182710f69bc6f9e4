//! `gec bench`: the real API under load, in a deployment of its own. docs/performance.md has the
//! method.

mod bare;
mod connection;
mod figures;
mod load;
mod overload;
mod scale;
mod site;
mod usage;
mod workload;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;

use self::figures::Figures;
use self::load::Shape;
use self::site::Site;
use self::workload::{ACTIONS_IN_A_SESSION, EVENT_MIX, Kind};
use crate::command::Report;
use crate::deployment::Platform;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Measure speed through the HTTPS API in a throwaway deployment, then verify its log
    #[command(after_help = "Example:\n  gec bench --platform process --seconds 5 --json")]
    Bench(Arguments),
}

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, value_enum, default_value = "process")]
    platform: Platform,
    /// How long to begin new sessions for, in each of the two main runs. The others get a third
    #[arg(long, value_name = "N", default_value = "5", value_parser = seconds)]
    seconds: Duration,
    /// Concurrent callers. The unbatched run has four times as many
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = value_parser!(u16).range(1..=64))]
    callers: u16,
    /// How many sessions each caller advances with one request
    #[arg(long, value_name = "N", default_value_t = 25, value_parser = value_parser!(u16).range(1..=200))]
    batch: u16,
    /// First grow the log to N entries, and compare it with itself at a tenth of that size
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1000..=100_000_000))]
    grow: Option<u64>,
    /// Also hold N sessions open at once, and report memory
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=16_000))]
    open_sessions: Option<u16>,
    /// Also offer ten times the measured capacity
    #[arg(long)]
    overload: bool,
    /// An empty PostgreSQL database for the stores, in place of SQLite. It is left filled
    #[arg(long, value_name = "URL")]
    database: Option<String>,
    /// Keep the deployment and its export here. Otherwise they go under $TMPDIR and are removed
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("it must be a number from 0 to 600")
}

pub fn run(_: &Path, Command::Bench(arguments): Command) -> Result<Report> {
    let Arguments { platform, seconds, .. } = arguments;
    ensure!(platform != Platform::SevSnp, "the benchmark runs on qemu or process");
    let (callers, batch) = (usize::from(arguments.callers), usize::from(arguments.batch));
    let throwaway = tempfile::tempdir()?;
    let root = arguments.keep.as_deref().unwrap_or(throwaway.path());

    say("Timing bare signatures and syncs");
    let deployment = site::make(root, platform, arguments.database.clone())?;
    let bare = bare::measure(&deployment)?;
    say("Starting the deployment");
    let mut site = Site::start(deployment)?;

    let batched = Shape { kind: Kind::Governed, callers, batch, actions: ACTIONS_IN_A_SESSION };
    let growth = arguments.grow.map(|size| scale::grow(&mut site, batched, size)).transpose()?;
    say("Actions, in batches");
    let actions = load::run(&site, batched, seconds)?;
    say("Forwarded events");
    let events = load::run(&site, Shape { kind: Kind::Reported, ..batched }, seconds)?;
    say("Actions, one operation to a request");
    let single = Shape { kind: Kind::Unbatched, callers: 1, batch: 1, ..batched };
    let alone = load::run(&site, single, seconds / 3)?;
    let unbatched = load::run(&site, Shape { callers: callers * 4, ..single }, seconds / 3)?;
    say("Closes");
    let closes = load::run(&site, Shape { actions: 1, ..batched }, seconds / 3)?;

    let events_per_s = events.actions_per_s() * EVENT_MIX.len() as f64;
    let memory = arguments.open_sessions.map(|count| scale::hold_open(&site, count.into()));
    let memory = memory.transpose()?;
    let overload = arguments.overload.then(|| overload::run(&site, events_per_s, seconds));
    let overload = overload.transpose()?;
    say("Exporting and verifying the log");
    let verification = site.finish(&root.join("export"))?;

    let figures = Figures {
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
        growth,
        memory,
        overload,
        valid: verification.valid,
        verification,
    };
    Report::of(figures.valid, &figures)
}

fn say(text: impl std::fmt::Display) {
    eprintln!("{text}");
}
