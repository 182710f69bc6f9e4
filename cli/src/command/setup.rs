//! `gec doctor` and `gec completions`: what helps before anything runs.

use anyhow::Result;
use clap::CommandFactory;
use serde_json::json;

use crate::command::Report;
use crate::deployment::Platform;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Say what this machine or the deployment lacks, and how to get it
    #[command(after_help = "Examples:\n  gec doctor\n  gec doctor --dir /var/lib/gec/deployment")]
    Doctor {
        /// What to check the machine for. By default the deployment's platform, or else qemu
        #[arg(long, value_enum)]
        platform: Option<Platform>,
    },
    /// Print a shell's completions
    #[command(after_help = "Example:\n  source <(gec completions bash)")]
    Completions { shell: clap_complete::Shell },
}

pub fn run(dir: &std::path::Path, command: Command) -> Result<Report> {
    match command {
        Command::Doctor { platform } => Ok(crate::doctor::run(dir, platform)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut crate::Arguments::command(), "gec", &mut script);
            let script = String::from_utf8(script)?;
            Ok(Report::new(&script, json!({"shell": shell.to_string(), "script": script})))
        }
    }
}
