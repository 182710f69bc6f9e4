//! The commands of ACGP-5: erasure, legal holds, reading originals, their settings, and the vault.

pub mod erase;
mod hold;
mod reading;
mod settings;
mod vault;

use std::path::Path;

use anyhow::{Result, ensure};

use super::Report;
use super::request::read_text;
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Destroy the keys to a person's data, and check the signed proof
    #[command(after_help = "Examples:\n  gec erase casey@example.org --reason 'Request 1041'\n  \
        gec erase - --reason 'Request 1041' < subject.txt")]
    Erase(erase::Arguments),
    /// Place, release and list the legal holds that block erasure and expiry
    #[command(subcommand)]
    Hold(hold::Command),
    /// Grant the right to read personal data, and read it
    #[command(subcommand)]
    PersonalData(reading::Command),
    /// Show and change what is detected, how long it is kept, and where it may go
    #[command(subcommand)]
    Privacy(settings::Command),
    /// Show, rotate and revoke the master key
    #[command(subcommand)]
    Vault(vault::Command),
}

pub fn run(dir: &Path, command: Command) -> Result<Report> {
    let deployment = &Deployment::open(dir)?;
    match command {
        Command::Erase(arguments) => erase::run(deployment, arguments),
        Command::Hold(command) => hold::run(deployment, command),
        Command::PersonalData(command) => reading::run(deployment, command),
        Command::Privacy(command) => settings::run(deployment, command),
        Command::Vault(command) => vault::run(deployment, command),
    }
}

/// `-` stands for a line on standard input, which keeps the name out of the shell's history.
fn subject(given: String) -> Result<String> {
    if given != "-" {
        return Ok(given);
    }
    let text = read_text(Path::new("-"))?;
    ensure!(text.trim().lines().count() == 1, "standard input must hold one subject, on one line");
    Ok(text.trim().to_owned())
}

/// "1 key", "2 keys".
fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
