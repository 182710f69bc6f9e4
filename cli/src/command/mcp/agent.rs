//! `gec agent add`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::value_parser;
use gec_operator::agent::{self, Added};
use gec_operator::deployment::Deployment;
use gec_operator::party::Card;
use gec_records::Name;
use gec_records::card::PartyRole;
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
    /// The agent's card. No key is then made here, and the agent completes its credentials with
    /// `gec party accept`
    #[arg(long, value_name = "FILE")]
    card: Option<PathBuf>,
    /// The card of the human who decides its escalations
    #[arg(long, value_name = "FILE", group = "human")]
    approver_card: Option<PathBuf>,
    /// The human who decides its escalations. A new name is registered, with a key in keys/
    #[arg(long, value_name = "PRINCIPAL", group = "human")]
    approver: Option<Name>,
    /// How long the approver has to decide [default: 3600]
    #[arg(long, value_name = "SECONDS", requires = "human")]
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
    let read =
        |path: &Option<PathBuf>, role| path.as_ref().map(|it| Card::read_as(it, role)).transpose();
    let (own, human) =
        (read(&asked.card, PartyRole::Agent)?, read(&asked.approver_card, PartyRole::Approver)?);
    ensure!(own.as_ref().is_none_or(|card| card.name == name), "that card is not of `{name}`");
    let approver = asked.approver.or(human.as_ref().map(|card| card.name));
    let approver = approver.map(|human| (human, asked.approval_timeout.unwrap_or(3600)));
    let cards = own.into_iter().chain(human).collect();
    let add = agent::Add { name, approver, cards, days: asked.days, out: out.clone() };
    let Added { object, object_type, expires_at, renewed, has_key, approver, replaced_approver } =
        agent::add(deployment, deployment.client()?, asked.signing.caller(deployment)?, &add)?;

    let path = out.display();
    let escalations = approver.as_ref().map_or(
        "It has no approver, so a call that needs a human is refused; give one with --approver."
            .into(),
        |human| format!("Its escalations wait in `gec escalation list --as {human}`."),
    );
    let replaced = replaced_approver
        .map_or(String::new(), |before| format!(" They no longer go to `{before}`."));
    let next = match has_key {
        true => format!(
            "Its credentials, with its private key, are in {path}.\n\
             MCP:     gec mcp --credentials {path} -- SERVER_COMMAND\n\
             Python:  gec.Agent({out:?})"
        ),
        false => format!("Hand it {path}, which it completes with `gec party accept`."),
    };
    let text = format!(
        "{} `{name}`, with a mandate until {expires_at}.\n{escalations}{replaced}\n{next}",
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
