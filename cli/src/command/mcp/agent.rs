//! `gec agent add`.

use std::path::PathBuf;

use anyhow::Result;
use clap::value_parser;
use gec_operator::agent::{self, Added};
use gec_operator::deployment::Deployment;
use gec_records::Name;
use serde_json::json;

use crate::command::Report;
use crate::command::request::Signing;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Register an agent, and write the credentials that `gec mcp` and the Python client take.
    /// Run it again to renew them
    #[command(after_help = "Example:\n  gec agent add bot --approver alice")]
    Add(Add),
}

#[derive(clap::Args)]
pub struct Add {
    name: Name,
    /// The human who decides its escalations. A new name is registered, with a key in keys/
    #[arg(long, value_name = "PRINCIPAL")]
    approver: Option<Name>,
    /// How long the approver has to decide [default: 3600]
    #[arg(long, value_name = "SECONDS", requires = "approver")]
    #[arg(value_parser = value_parser!(u64).range(1..=30 * 86_400))]
    approval_timeout: Option<u64>,
    /// How long the mandate lasts
    #[arg(long, default_value_t = 30, value_parser = value_parser!(u64).range(1..=366))]
    days: u64,
    /// Where to write the credentials [default: NAME.credentials.json]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    signing: Signing,
}

pub fn add(deployment: &Deployment, asked: &Add) -> Result<Report> {
    let name = asked.name;
    let default = || format!("{}.credentials.json", name.as_str().replace('/', "%2F")).into();
    let out = std::path::absolute(asked.out.clone().unwrap_or_else(default))?;
    let approver = asked.approver.map(|human| (human, asked.approval_timeout.unwrap_or(3600)));
    let add = agent::Add { name, approver, days: asked.days, out: out.clone() };
    let Added { object, object_type, expires_at, renewed, approver, replaced_approver } =
        agent::add(deployment, deployment.client()?, asked.signing.caller(deployment)?, &add)?;

    let path = out.display();
    let escalations = approver.as_ref().map_or(
        "It has no approver, so a call that needs a human is refused; give one with --approver."
            .into(),
        |human| format!("Its escalations wait in `gec escalation list --as {human}`."),
    );
    let replaced = replaced_approver
        .map_or(String::new(), |before| format!(" They no longer go to `{before}`."));
    let text = format!(
        "{} `{name}`, with a mandate until {expires_at}.\n{escalations}{replaced}\n\
         Its credentials, with its private key, are in {path}.\n\
         MCP:     gec mcp --credentials {path} -- SERVER_COMMAND\n\
         Python:  gec.Agent({out:?})",
        if renewed { "Renewed" } else { "Added" },
    );
    let json = json!({
        "agent": name,
        "credentials": out,
        "object": object.to_string(),
        "object_type": object_type,
        "approver": approver,
        "expires_at": expires_at.to_string(),
        "renewed": renewed,
    });
    Ok(Report::new(text, json))
}
