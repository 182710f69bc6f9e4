//! `gec principal` and `gec mandate`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use gec_client::MandateTerms;
use gec_operator::principal;
use gec_os::keyfile;
use gec_records::event::registry::Role;
use gec_records::json::Encode;
use gec_records::key::PublicKey;
use gec_records::{Name, Uuid};
use serde_json::{Value, json};

use super::request::Signing;
use super::{Report, word};
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Register a principal
    #[command(after_help = "Example:\n  gec principal add bot --type agent")]
    Add {
        name: Name,
        /// agent, hem, audit, verified-external-auditor, event-source, transmitter,
        /// governance-admin or operator
        #[arg(long = "type", value_name = "TYPE", value_parser = word::<Role>)]
        role: Role,
        /// Its public key, as PEM or a JWK. Without it, a key is made in the deployment's keys/
        #[arg(long, value_name = "FILE")]
        public_key: Option<PathBuf>,
        /// Where to push an Audit Principal's alerts
        #[arg(long, value_name = "URL")]
        delivery_url: Option<String>,
        /// Whom NAME is a pseudonym of. It is logged encrypted, and `gec erase` forgets it
        #[arg(long, value_name = "WHO")]
        person: Option<String>,
        /// Where an agent's records originate, or where a reader takes them
        #[arg(long, value_name = "CODE")]
        jurisdiction: Option<Name>,
        #[command(flatten)]
        signing: Signing,
    },
    /// Remove a principal, and revoke its sessions
    #[command(after_help = "Example:\n  gec principal remove bot")]
    Remove {
        name: Name,
        #[command(flatten)]
        signing: Signing,
    },
}

pub fn run(deployment: &Deployment, command: Command) -> Result<Report> {
    match command {
        Command::Add { name, role, public_key, delivery_url, person, jurisdiction, signing } => {
            let (key, note) = match public_key {
                Some(file) => (keyfile::load_public(file)?, String::new()),
                None => (
                    principal::with_key(deployment, name)?.public_key(),
                    format!(" Its private key is {}.", deployment.key_path(name).display()),
                ),
            };
            let key: Value = serde_json::from_slice(&key.to_json())?;
            let mut principal = json!({
                "principal_id": name,
                "principal_type": role,
                "key": key,
                "delivery_url": delivery_url,
            });
            // An older image knows neither member.
            for (member, value) in
                [("person", json!(person)), ("jurisdiction", json!(jurisdiction))]
            {
                if !value.is_null() {
                    principal[member] = value;
                }
            }
            signing.call(deployment, json!({"register_principal": principal}))?;
            if name.as_str().contains('@') {
                tracing::warn!(
                    "a name is logged as it is, for good; for a pseudonym, see --person"
                );
            }
            Ok(Report::new(format_args!("Registered `{name}` as {role}.{note}"), principal))
        }
        Command::Remove { name, signing } => {
            principal::remove(
                deployment,
                &deployment.client()?,
                &signing.caller(deployment)?,
                name,
            )?;
            Ok(Report::done(format_args!("Removed `{name}`.")))
        }
    }
}

#[derive(clap::Args)]
pub struct Mandate {
    #[arg(long, value_name = "PRINCIPAL")]
    agent: Name,
    /// The agent's public key, if its key is not in the deployment's keys/
    #[arg(long, value_name = "FILE")]
    agent_key: Option<PathBuf>,
    #[arg(long, value_name = "SO_ID")]
    object: Uuid,
    #[arg(long = "type", value_name = "SO_TYPE_ID")]
    so_type_id: Name,
    /// An action that the agent may ask for. A final * stands for any ending
    #[arg(long = "action", value_name = "ACTION", required = true)]
    actions: Vec<Name>,
    #[arg(long, value_name = "NAME")]
    mission: Option<Name>,
    /// The one end user for whom the agent may act under it
    #[arg(long, value_name = "USER")]
    on_behalf_of: Option<String>,
    /// How long it lasts
    #[arg(long, default_value_t = 3600)]
    seconds: u64,
    #[command(flatten)]
    signing: Signing,
}

pub fn mandate(deployment: &Deployment, asked: &Mandate) -> Result<Report> {
    let agent_key = match &asked.agent_key {
        Some(file) => keyfile::load_public(file)?,
        None => {
            let own = keyfile::load(deployment.key_path(asked.agent))
                .context("give the agent's public key with --agent-key")?;
            PublicKey::Ed25519(own.public())
        }
    };
    let terms = MandateTerms {
        agent_id: asked.agent,
        agent_key,
        so_id: asked.object,
        so_type_id: asked.so_type_id,
        actions: &asked.actions,
        mission_ref: asked.mission,
        seconds: asked.seconds,
    };
    let token = asked.signing.caller(deployment)?.mandate_for(
        deployment.instance()?,
        &terms,
        asked.on_behalf_of.as_deref(),
    );
    Ok(Report::new(&token, json!({"mandate": token})))
}
