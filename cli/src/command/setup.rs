//! `gec doctor` and `gec completions`: what helps before anything runs.

use anyhow::Result;
use clap::CommandFactory;
use gec_operator::doctor::{self, Finding, Status};
use serde_json::json;

use crate::command::Report;
use gec_operator::deployment::Platform;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Say what this machine or the deployment lacks, and how to get it
    #[command(
        after_help = "Examples:\n  gec doctor\n  gec doctor --attest\n  gec doctor --dir /var/lib/gec/deployment"
    )]
    Doctor {
        /// What to check the machine for. By default the deployment's platform, or else qemu
        #[arg(long, value_enum)]
        platform: Option<Platform>,
        /// Attest the deployment's machine once, explain each check, and save the evidence. A running
        /// deployment pauses for that
        #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "evidence.json", conflicts_with = "platform")]
        attest: Option<std::path::PathBuf>,
    },
    /// Print a shell's completions
    #[command(after_help = "Example:\n  source <(gec completions bash)")]
    Completions { shell: clap_complete::Shell },
}

pub fn run(dir: &std::path::Path, command: Command) -> Result<Report> {
    match command {
        Command::Doctor { attest: Some(out), .. } => {
            Ok(describe(&doctor::attest(&gec_operator::deployment::Deployment::open(dir)?, &out)?))
        }
        Command::Doctor { platform, .. } => Ok(describe(&doctor::run(dir, platform))),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut crate::Arguments::command(), "gec", &mut script);
            let script = String::from_utf8(script)?;
            Ok(Report::new(&script, json!({"shell": shell.to_string(), "script": script})))
        }
    }
}

fn describe(findings: &[Finding]) -> Report {
    let mut text = String::new();
    for Finding { check, status, detail } in findings {
        let status = match status {
            Status::Ok => "ok",
            Status::Note => "note",
            Status::Problem => "PROBLEM",
        };
        let detail = detail.trim_end().replace('\n', &format!("\n{:28}", ""));
        text += &format!("{status:8}{check:20}{detail}\n");
    }
    let holds = findings.iter().all(|finding| finding.status != Status::Problem);
    Report { holds, ..Report::new(text, json!({"ready": holds, "checks": findings})) }
}
