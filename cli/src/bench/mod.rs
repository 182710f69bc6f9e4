use anyhow::Result;

use crate::command::Report;

#[derive(clap::Subcommand)]
pub enum Command {}

pub fn run(_: &std::path::Path, command: Command) -> Result<Report> {
    match command {}
}
