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
#[allow(clippy::large_enum_variant, reason = "there is one, and it is parsed once")]
pub enum Command {
    /// Register an agent, and write the credentials that `gec mcp` and the Python client take.
    /// Run it again to renew them
    #[command(after_help = "Example:\n  gec agent add bot --approver alice")]
    Add(Add),
    /// Replace the groups that an agent is in. Policies test them with `principal in Group::"NAME"`
    #[command(
        after_help = "Examples:\n  gec agent groups bot staff night-shift\n  gec agent groups bot --none"
    )]
    Groups(Groups),
}

#[derive(clap::Args)]
pub struct Groups {
    name: Name,
    #[arg(required_unless_present = "none")]
    groups: Vec<Name>,
    /// Take it out of all groups
    #[arg(long, conflicts_with = "groups")]
    none: bool,
    #[command(flatten)]
    signing: Signing,
}

pub fn set_groups(
    deployment: &Deployment,
    Groups { name, groups, signing, .. }: &Groups,
) -> Result<Report> {
    let set = json!({"agent_id": name, "groups": groups});
    signing.call(deployment, json!({"set_groups": set}))?;
    let names: Vec<_> = groups.iter().map(|group| format!("`{group}`")).collect();
    let text = if groups.is_empty() { "no group".into() } else { names.join(", ") };
    Ok(Report::new(format_args!("`{name}` is in {text}."), set))
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("human").multiple(true))]
pub struct Add {
    name: Name,
    /// The agent's card. No key is then made here, and the agent completes its credentials with
    /// `gec party accept`
    #[arg(long, value_name = "FILE")]
    card: Option<PathBuf>,
    /// The card of a human who decides its escalations
    #[arg(long, value_name = "FILE", group = "human")]
    approver_card: Vec<PathBuf>,
    /// A human who decides its escalations. A new name is registered, with a key in keys/. Give
    /// several for rules with @approvers; where one is enough, they are asked in turn
    #[arg(long, value_name = "PRINCIPAL", group = "human")]
    approver: Vec<Name>,
    /// A group that policies can name
    #[arg(long = "group", value_name = "NAME")]
    groups: Vec<Name>,
    /// How long each approver has to decide [default: 3600]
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
    let own = asked.card.as_ref().map(|it| Card::read_as(it, PartyRole::Agent)).transpose()?;
    ensure!(own.as_ref().is_none_or(|card| card.name == name), "that card is not of `{name}`");
    let humans = asked.approver_card.iter().map(|it| Card::read_as(it, PartyRole::Approver));
    let humans = humans.collect::<Result<Vec<_>, _>>()?;
    let by_card = humans.iter().map(|card| card.name).filter(|name| !asked.approver.contains(name));
    let add = agent::Add {
        name,
        approvers: asked.approver.iter().copied().chain(by_card).collect(),
        approval_seconds: asked.approval_timeout.unwrap_or(3600),
        groups: asked.groups.clone(),
        cards: own.into_iter().chain(humans).collect(),
        days: asked.days,
        out: out.clone(),
    };
    let Added { object, object_type, expires_at, renewed, has_key, approvers, replaced_approvers } =
        agent::add(deployment, deployment.client()?, asked.signing.caller(deployment)?, &add)?;

    let path = out.display();
    let escalations = match approvers.is_empty() {
        true => {
            "It has no approver, so a call that needs a human is refused; give one with --approver."
                .into()
        }
        false => format!(
            "Its escalations wait in `gec escalation list --as {}`.",
            approvers.join("` or `--as ")
        ),
    };
    let replaced: String = replaced_approvers
        .iter()
        .map(|before| format!(" They no longer go to `{before}`."))
        .collect();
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
        "approver": approvers.first(),
        "approvers": approvers,
        "expires_at": expires_at.to_string(),
        "renewed": renewed,
    });
    Ok(Report::new(text, json))
}
