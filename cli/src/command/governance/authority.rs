//! Taking authority from agents and clusters, and giving it back.

use std::path::PathBuf;

use anyhow::Result;
use gec_os::keyfile;
use gec_records::event::lifecycle::*;
use gec_records::json::Encode;
use gec_records::{Name, Time, Uuid};
use serde_json::{Value, json};

use super::{Step, table_of, text};
use crate::command::inspect::time_or_day;
use crate::command::request::{Signing, read_text};
use crate::command::{Report, word};
use gec_operator::deployment::Deployment;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Revoke a mandate or a mission, and end its sessions
    #[command(
        after_help = "Example:\n  gec revoke --session SESSION_ID --reason 'The order was cancelled.'",
        group = clap::ArgGroup::new("what").required(true)
    )]
    Revoke {
        #[arg(long, value_name = "MANDATE_ID", group = "what")]
        mandate: Option<Uuid>,
        /// The mandate of this session
        #[arg(long, value_name = "SESSION_ID", group = "what")]
        session: Option<Uuid>,
        /// Every mandate that cites this mission
        #[arg(long, value_name = "NAME", group = "what")]
        mission: Option<Name>,
        #[arg(long, value_name = "TEXT")]
        reason: String,
        /// R-2 (out of scope), R-4 (irreversibility), R-5 (rotation) or R-6 (your own decision)
        #[arg(long, default_value = "R-6")]
        class: RevocationClass,
        /// For R-6: let child mandates stand
        #[arg(long)]
        no_cascade: bool,
        #[command(flatten)]
        signing: Signing,
    },
    /// Stop an agent until it is recovered (ALE-002)
    #[command(
        after_help = "Example:\n  gec suspend bot --reason credential-compromise --authority 'Incident 41'"
    )]
    Suspend {
        agent: Name,
        /// operator-hold, credential-compromise, regulatory-hold, kia-attestation-failure or
        /// pt-systemic-failure
        #[arg(long, default_value = "operator-hold", value_parser = word::<SuspensionReason>)]
        reason: SuspensionReason,
        /// The ticket, order or rule behind it
        #[arg(long, value_name = "TEXT")]
        authority: String,
        /// Allow no recovery, until the agent is suspended again without this
        #[arg(long)]
        no_recovery: bool,
        #[command(flatten)]
        signing: Signing,
    },
    /// Bring back a suspended or revoked agent, step by step
    #[command(subcommand)]
    Recovery(Recovery),
    /// Hold and release clusters of agents, and move their budgets
    #[command(subcommand)]
    Cluster(Cluster),
}

#[derive(clap::Subcommand)]
pub enum Recovery {
    /// Show the agents that need a recovery, and the next step of each
    #[command(after_help = "Example:\n  gec recovery list")]
    List(Signing),
    /// Begin an agent's recovery (ALE-004)
    #[command(after_help = "Example:\n  gec recovery begin bot --type credential-rotation")]
    Begin {
        agent: Name,
        /// credential-rotation, operator-reinstatement, regulatory-clearance, pt-rehabilitation or
        /// kia-reattestation
        #[arg(long = "type", value_name = "TYPE", value_parser = word::<RecoveryType>)]
        kind: RecoveryType,
        /// When it is expected to end
        #[arg(long, value_name = "TIME", value_parser = time_or_day)]
        by: Option<Time>,
        /// For an agent that held a child mandate: redelegation, partial-completion, full-abort or
        /// human-decision
        #[arg(long, value_name = "STRATEGY", value_parser = word::<TreeStrategy>)]
        tree: Option<TreeStrategy>,
        /// What is held meanwhile: subtree-only or full-tree
        #[arg(long, value_name = "SCOPE", value_parser = word::<HoldScope>)]
        hold: Option<HoldScope>,
        #[command(flatten)]
        signing: Signing,
    },
    /// Record the agent's new credential (ALE-006)
    #[command(
        after_help = "Example:\n  gec recovery credential bot --method key-rotation --new-key bot.pub --old key-1 --new key-2 --score 0.9"
    )]
    Credential {
        agent: Name,
        /// key-rotation, reissuance or reattestation
        #[arg(long, value_parser = word::<RotationMethod>)]
        method: RotationMethod,
        /// For key-rotation: the agent's new public key, as PEM or a JWK
        #[arg(long, value_name = "FILE")]
        new_key: Option<PathBuf>,
        /// mjwt, wimse-svid, kia-attestation or all
        #[arg(long = "type", value_name = "TYPE", default_value = "mjwt")]
        #[arg(value_parser = word::<CredentialType>)]
        kind: CredentialType,
        /// Your reference for the old credential
        #[arg(long, value_name = "TEXT")]
        old: String,
        /// Your reference for the new one
        #[arg(long, value_name = "TEXT")]
        new: String,
        /// The agent's trust score, from 0 to 1
        #[arg(long)]
        score: f64,
        #[command(flatten)]
        signing: Signing,
    },
    /// End the recovery, and let the agent work again (ALE-008)
    #[command(after_help = "Example:\n  gec recovery restore bot --score 0.9")]
    Restore {
        agent: Name,
        /// The agent's trust score, from 0 to 1
        #[arg(long)]
        score: f64,
        /// Cedar forbid policies that bind the agent from now on
        #[arg(long, value_name = "FILE")]
        constraints: Vec<PathBuf>,
        /// The mandate that it goes on under
        #[arg(long, value_name = "MANDATE_ID")]
        mandate: Option<Uuid>,
        #[command(flatten)]
        signing: Signing,
    },
}

#[derive(clap::Subcommand)]
pub enum Cluster {
    /// Let no member join a cluster (ALE-019)
    #[command(after_help = "Example:\n  gec cluster hold CLUSTER_ID")]
    Hold {
        cluster_id: Uuid,
        #[command(flatten)]
        signing: Signing,
    },
    /// End a hold (ALE-020)
    #[command(after_help = "Example:\n  gec cluster release CLUSTER_ID")]
    Release {
        cluster_id: Uuid,
        #[command(flatten)]
        signing: Signing,
    },
    /// Move budget from one of a cluster's sessions to another (ALE-018)
    #[command(
        after_help = "Example:\n  gec cluster transfer CLUSTER_ID 500 --from SESSION_ID --to OTHER_SESSION_ID"
    )]
    Transfer {
        cluster_id: Uuid,
        amount: u64,
        #[arg(long, value_name = "SESSION_ID")]
        from: Uuid,
        #[arg(long, value_name = "SESSION_ID")]
        to: Uuid,
        #[command(flatten)]
        signing: Signing,
    },
}

pub fn run(deployment: &Deployment, command: Command) -> Result<Report> {
    let (step, signing) = match command {
        Command::Revoke { mandate, session, mission, reason, class, no_cascade, signing } => {
            let revoke = json!({
                "mandate_id": text(mandate),
                "session_id": text(session),
                "mission_ref": mission,
                "revocation_class": class,
                "reason": reason,
                "cascade": no_cascade.then_some(false),
            });
            (Step::new("revoke_mandate", revoke, format!("Revoked, as {class}.")), signing)
        }
        Command::Suspend { agent, reason, authority, no_recovery, signing } => {
            let suspend = json!({
                "agent_id": agent,
                "suspension_reason": reason,
                "authority_ref": authority,
                "recovery_permitted": !no_recovery,
            });
            (Step::new("suspend_agent", suspend, format!("`{agent}` is suspended.")), signing)
        }
        Command::Recovery(command) => return recovery(deployment, command),
        Command::Cluster(command) => cluster(command),
    };
    step.take(deployment, &signing)
}

fn recovery(deployment: &Deployment, command: Recovery) -> Result<Report> {
    let (step, signing) = match command {
        Recovery::List(signing) => {
            let listed = signing.call(deployment, json!({"list_recoveries": {}}))?;
            let columns =
                ["agent_id", "next_step", "attestation_failure", "undecided_partial_states"];
            return Ok(Report::new(table_of(&columns, &listed), json!({"recoveries": listed})));
        }
        Recovery::Begin { agent, kind, by, tree, hold, signing } => {
            let begin = json!({
                "agent_id": agent,
                "recovery_type": kind,
                "estimated_completion": text(by),
                "tree_recovery_strategy": tree,
                "mandate_hold_scope": hold,
            });
            let done = format!("`{agent}` is in recovery. `gec recovery list` has the next step.");
            (Step::new("initiate_recovery", begin, done), signing)
        }
        Recovery::Credential { agent, method, new_key, kind, old, new, score, signing } => {
            let key = new_key.map(keyfile::load_public).transpose()?;
            let key = key.map(|key| serde_json::from_slice::<Value>(&key.to_json())).transpose()?;
            let credential = json!({
                "agent_id": agent,
                "credential_type": kind,
                "old_credential_ref": old,
                "new_credential_ref": new,
                "rotation_method": method,
                "pt_score_at_restoration": score,
                "new_key": key,
            });
            let done = format!("Recorded the new credential of `{agent}`.");
            (Step::new("restore_credential", credential, done), signing)
        }
        Recovery::Restore { agent, score, constraints, mandate, signing } => {
            let constraints = constraints.iter().map(|path| read_text(path));
            let restore = json!({
                "agent_id": agent,
                "pt_score_at_restoration": score,
                "constraints": constraints.collect::<Result<Vec<_>>>()?,
                "new_mandate_jwt_id": text(mandate),
            });
            let done = format!("Restored the authority of `{agent}`.");
            (Step::new("restore_authority", restore, done), signing)
        }
    };
    step.take(deployment, &signing)
}

fn cluster(command: Cluster) -> (Step, Signing) {
    let on = |operation, id: Uuid, done| {
        Step::new(operation, json!({"cluster_id": id.to_string()}), format!("{done} cluster {id}."))
    };
    match command {
        Cluster::Hold { cluster_id, signing } => (on("hold_cluster", cluster_id, "Held"), signing),
        Cluster::Release { cluster_id, signing } => {
            (on("release_cluster", cluster_id, "Released"), signing)
        }
        Cluster::Transfer { cluster_id, amount, from, to, signing } => {
            let transfer = json!({
                "cluster_id": cluster_id.to_string(),
                "source_session_id": from.to_string(),
                "destination_session_id": to.to_string(),
                "amount": amount,
            });
            let done = format!("Moved {amount} to session {to}.");
            (Step::new("transfer_budget", transfer, done), signing)
        }
    }
}
