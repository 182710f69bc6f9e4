//! `gec bench`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use gec_operator::deployment::Platform;

use super::Report;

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
    /// Also compare actions with and without three rules that have a history
    #[arg(long)]
    history: bool,
    /// Also run actions that each have personal data in their arguments
    #[arg(long)]
    personal_data: bool,
    /// Also fill the vault to N keys, and time each call while `gec vault rotate` runs
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=10_000_000))]
    rotate_vault: Option<u64>,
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

pub fn run(Command::Bench(asked): Command) -> Result<Report> {
    let figures = gec_bench::run(&gec_bench::Options {
        platform: asked.platform,
        seconds: asked.seconds,
        callers: asked.callers,
        batch: asked.batch,
        grow: asked.grow,
        open_sessions: asked.open_sessions,
        overload: asked.overload,
        history: asked.history,
        personal_data: asked.personal_data,
        rotate_vault: asked.rotate_vault,
        database: asked.database,
        keep: asked.keep,
    })?;
    Report::of(figures.valid, &figures)
}
