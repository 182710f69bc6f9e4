//! The commands that work on PostgreSQL.

mod migrate;
mod query;

use std::path::Path;

use anyhow::Result;

use crate::command::Report;
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Move a stopped deployment from SQLite to PostgreSQL, and verify what is there
    #[command(after_help = "Example:\n  gec migrate --database postgresql://gec@db.example/gec")]
    Migrate(migrate::Arguments),
    /// Search the logs of all the instances on a PostgreSQL database
    #[command(
        after_help = "Example:\n  gec query --agent bot --event-type CEDAR_DENY_RECORDED --since 2026-06-01T00:00:00Z"
    )]
    Query(Box<query::Arguments>),
}

pub fn run(dir: &Path, command: Command) -> Result<Report> {
    match command {
        Command::Migrate(arguments) => migrate::run(Deployment::open(dir)?, &arguments),
        Command::Query(arguments) => query::run(dir, &arguments),
    }
}
