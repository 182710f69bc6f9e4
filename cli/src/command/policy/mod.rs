//! `gec policy`.

mod cases;
mod check;
mod list;
mod replay;
mod trial;

use std::path::PathBuf;

use anyhow::Result;
use gec_operator::deployment::{Deployment, POLICY_TEXT};
use gec_operator::policy::Files;

use crate::command::Report;
use crate::command::request::read_text;

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one, and it is parsed once")]
pub enum Command {
    /// Find the mistakes in Cedar files, and try a request against them
    ///
    /// An error is a test that can never hold, or that always fails to evaluate. A warning is one
    /// that fails on some requests. A note may be no mistake, and never fails the check.
    /// A request is decided by the enclave's own evaluator, with no history; mandates,
    /// prohibitions and the object's state machine play no part.
    #[command(
        after_help = "Examples:\n  gec policy check new.cedar --tools tools.json\n  gec policy check --agent bot --action tool:refund --metadata '{\"amount\": 5000}' --expect hem-routed"
    )]
    Check {
        #[command(flatten)]
        checking: check::Checking,
        #[command(flatten)]
        trial: trial::Trial,
    },
    /// Run a file of cases against a policy, sequences of calls included
    #[command(after_help = "Example:\n  gec policy test cases.toml new.cedar --junit results.xml")]
    Test(cases::Arguments),
    /// Show what a draft would have decided on past traffic
    ///
    /// Its histories begin empty, and count what it would have permitted. Its lists and groups are
    /// today's. The host serves the entries; only `gec verify` shows that none was left out.
    #[command(
        after_help = "Examples:\n  gec policy replay new.cedar --from 2026-01-01\n  gec policy replay new.cedar --purpose 'Trying the new payee rule'"
    )]
    Replay(replay::Arguments),
    /// Sign Cedar files as one policy set, and put it in force
    #[command(after_help = "Example:\n  gec policy set --strict new.cedar")]
    Set(check::Checking),
    /// Keep the lists that policies look arguments up in. A change needs no reboot
    #[command(subcommand)]
    List(list::Command),
}

pub fn run(open: impl Fn() -> Result<Deployment>, command: Command) -> Result<Report> {
    match command {
        Command::Check { checking, trial } => {
            check::check(&read(&open, &checking.files)?, &checking, &trial)
        }
        Command::Set(checking) => check::set(&read(&open, &checking.files)?, &checking, open),
        Command::Test(asked) => cases::run(&read(&open, &asked.files)?, &asked),
        Command::Replay(asked) => replay::run(&read(&open, &asked.files)?, &asked, &open()?),
        Command::List(command) => list::run(&open()?, command),
    }
}

/// With no path, the deployment's own.
fn read(open: impl Fn() -> Result<Deployment>, paths: &[PathBuf]) -> Result<Files> {
    let own = paths.is_empty().then(|| open().map(|it| it.path(POLICY_TEXT))).transpose()?;
    let mut files = Files::default();
    for path in paths.iter().chain(&own) {
        files.add(path.display().to_string(), &read_text(path)?);
    }
    Ok(files)
}
