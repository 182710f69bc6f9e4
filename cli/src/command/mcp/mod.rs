//! `gec agent` and `gec mcp`: an agent's credentials, and the gateway that takes them.

mod agent;
mod gateway;

use std::path::Path;

use anyhow::Result;

use crate::command::Report;
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one, and it is parsed once")]
pub enum Command {
    /// Set up an agent that calls tools
    #[command(subcommand, after_help = "Example:\n  gec agent add bot --approver alice")]
    Agent(agent::Command),
    /// Stand in front of an MCP server, and forward only the calls that are permitted
    #[command(
        after_help = "Examples:\n  gec mcp --credentials bot.credentials.json -- python server.py\n  gec mcp --credentials bot.credentials.json --listen 8808 --token-file bot.token --server-url https://example.com/mcp"
    )]
    Mcp(gateway::Arguments),
}

pub fn run(dir: &Path, command: Command) -> Result<Report> {
    match command {
        Command::Agent(agent::Command::Add(asked)) => agent::add(&Deployment::open(dir)?, &asked),
        Command::Agent(agent::Command::Groups(asked)) => {
            agent::set_groups(&Deployment::open(dir)?, &asked)
        }
        Command::Mcp(arguments) => gateway::run(arguments),
    }
}
