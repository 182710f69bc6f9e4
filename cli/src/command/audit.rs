//! `gec audit`: grants, Type 4 reports, Audit Packages, and the token for polling alerts.

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::Result;
use gec_client::{Caller, Client};
use gec_operator::audit;
use gec_records::{Name, Time};
use serde_json::{Value, json};

use super::inspect::time_or_day;
use super::request::Signing;
use super::{Report, shown};
use gec_operator::deployment::Deployment;

#[derive(clap::Args)]
pub struct Scope {
    /// Session numbers, such as 1-20
    #[arg(long, value_name = "FIRST-LAST", value_parser = range)]
    sessions: Option<(u64, u64)>,
    /// Sessions on objects of this type
    #[arg(long = "type", value_name = "SO_TYPE_ID")]
    so_type_id: Option<Name>,
    /// Sessions opened from this day or time on
    #[arg(long, value_name = "TIME", value_parser = time_or_day)]
    from: Option<Time>,
    /// Sessions opened up to this time
    #[arg(long, value_name = "TIME")]
    to: Option<Time>,
}

fn range(text: &str) -> Result<(u64, u64), std::num::ParseIntError> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Ok((first.trim().parse()?, last.trim().parse()?))
}

impl Scope {
    /// None if it limits nothing.
    pub fn limits(&self) -> Option<Value> {
        Some(self.json()).filter(|scope| {
            scope.as_object().is_some_and(|limits| !limits.values().all(Value::is_null))
        })
    }

    fn json(&self) -> Value {
        let (from, to) =
            (self.from.unwrap_or(Time::MIN).to_string(), self.to.unwrap_or(Time::MAX).to_string());
        json!({
            "session_range": self.sessions.map(|(first, last)| json!({
                "first": first,
                "last": last,
            })),
            "so_type_filter": self.so_type_id,
            "time_window": self.from.or(self.to).map(|_| json!({"from": from, "to": to})),
        })
    }
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Give an external auditor access for a time
    #[command(after_help = "Example:\n  gec audit grant regulator --sessions 1-20 --days 30")]
    Grant {
        auditor: Name,
        #[arg(long, default_value_t = 30)]
        days: u32,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        signing: Signing,
    },
    /// End an external auditor's access
    #[command(
        after_help = "Example:\n  gec audit revoke regulator --reason 'The inquiry is over.'"
    )]
    Revoke {
        auditor: Name,
        #[arg(long, value_name = "TEXT")]
        reason: String,
        #[command(flatten)]
        signing: Signing,
    },
    /// As an external auditor, get an Audit Package. Without limits it covers your whole grant
    #[command(after_help = "Example:\n  gec audit package --as regulator --out package.json")]
    Package {
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// Also register it with the transparency service
        #[arg(long)]
        submit: bool,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        signing: Signing,
    },
    /// As an Audit Principal, look for patterns across sessions
    #[command(after_help = "Example:\n  gec audit report --as auditor --from 2026-01-01T00:00:00Z")]
    Report {
        /// Count only what this policy decided
        #[arg(long, value_name = "ID")]
        policy: Option<Name>,
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        signing: Signing,
    },
    /// As an Audit Principal, sign the bearer token with which to poll for alerts
    #[command(after_help = "Example:\n  gec audit token --as auditor --days 7")]
    Token {
        #[arg(long, default_value_t = 1)]
        days: u32,
        #[command(flatten)]
        signing: Signing,
    },
}

pub fn run(deployment: &Deployment, command: Command) -> Result<Report> {
    match command {
        Command::Grant { auditor, days, scope, signing } => {
            let expiry = gec_os::now().plus_seconds(u64::from(days) * 86_400).to_string();
            signing.call(
                deployment,
                json!({
                    "grant_audit_access": {
                        "auditor_id": auditor,
                        "scope": scope.json(),
                        "expiry": expiry,
                    },
                }),
            )?;
            Ok(Report::done(format_args!("`{auditor}` has access until {expiry}.")))
        }
        Command::Revoke { auditor, reason, signing } => {
            signing.call(
                deployment,
                json!({"revoke_audit_access": {"auditor_id": auditor, "reason": reason}}),
            )?;
            Ok(Report::done(format_args!("`{auditor}` no longer has access.")))
        }
        Command::Package { out, submit, scope, signing } => {
            let mut client = deployment.client()?;
            client.patience = audit::SCAN_PATIENCE;
            let id = audit::fetch_package(
                &client,
                &signing.caller(deployment)?,
                json!({"scope": scope.limits(), "submit": submit}),
                &out,
            )?;
            let text = format!(
                "Wrote package {id} to {0}. Check it with `gec verify {0} --trust FILE`.",
                out.display()
            );
            Ok(Report::new(text, json!({"package_id": id, "path": out})))
        }
        Command::Report { policy, scope, signing } => report(
            &deployment.client()?,
            &signing.caller(deployment)?,
            json!({"scope": scope.json(), "policy_id": policy}),
        ),
        Command::Token { days, signing } => {
            let token = signing
                .caller(deployment)?
                .bearer(deployment.instance()?, u64::from(days) * 86_400);
            Ok(Report::new(&token, json!({"token": token})))
        }
    }
}

fn report(client: &Client, auditor: &Caller, scope: Value) -> Result<Report> {
    let record = audit::run(client, auditor, scope)?;
    let mut text = format!(
        "{} findings in {} sessions with {} intents.\n",
        record["findings_count"], record["sessions"], record["intents"]
    );
    for finding in record["findings"].as_array().into_iter().flatten() {
        let [count, pattern, agent, policy, first] =
            ["count", "pattern", "agent_id", "policy_reference", "first_sequence"]
                .map(|name| shown(&finding[name]));
        writeln!(
            text,
            "{count:>7}  {pattern:24} agent {agent}, policy {policy}, first at entry {first}"
        )?;
    }
    Ok(Report::new(text, record))
}
