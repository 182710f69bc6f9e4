//! `gec query`: the logs of all the instances on a database.

use std::path::Path;

use anyhow::{Context, Result};
use gec_database::Server;
use gec_host::{Search, StoredLogs};
use gec_records::event::EventType;
use gec_records::key::KeyId;
use gec_records::{Name, Time, Uuid};
use serde_json::{Value, json};

use crate::command::{Report, shown, word};
use gec_operator::deployment::Deployment;

#[derive(clap::Args)]
pub struct Arguments {
    /// By default, the deployment's. With it, no deployment is needed
    #[arg(long, value_name = "URL", env = "GEC_DATABASE_URL", hide_env_values = true)]
    database: Option<String>,
    /// Only the entries of this agent's sessions
    #[arg(long, value_name = "NAME")]
    agent: Option<Name>,
    #[arg(long, alias = "event", value_name = "TYPE", value_parser = word::<EventType>)]
    event_type: Option<EventType>,
    #[arg(long, value_name = "ID")]
    instance: Option<KeyId>,
    #[arg(long, value_name = "ID")]
    session: Option<Uuid>,
    /// Only entries from this time on
    #[arg(long, value_name = "TIME")]
    since: Option<Time>,
    /// Only entries before this time
    #[arg(long, value_name = "TIME")]
    until: Option<Time>,
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    limit: u32,
    /// Go on after the last entry of an earlier answer, which gives this value as `next`
    #[arg(long, value_name = "PLACE", value_parser = place)]
    after: Option<(Time, KeyId, i64)>,
}

fn place(text: &str) -> Result<(Time, KeyId, i64), &'static str> {
    let mut parts = text.splitn(3, '/');
    let mut read = || {
        Some((
            parts.next()?.parse().ok()?,
            parts.next()?.parse().ok()?,
            parts.next()?.parse().ok()?,
        ))
    };
    read().ok_or("it is not the `next` of an earlier answer")
}

pub fn run(dir: &Path, arguments: &Arguments) -> Result<Report> {
    let server = match &arguments.database {
        Some(url) => Server::parse(url)?,
        None => Deployment::open(dir)?.database()?.context(
            "this deployment is on SQLite; give --database, or move it with `gec migrate`",
        )?,
    };
    let Arguments { agent, event_type, instance, session, since, until, after, .. } = *arguments;
    let limit = arguments.limit + 1;
    let search = Search { agent, event_type, instance, session, since, until, after, limit };
    let mut entries = StoredLogs::open(&server)?.search(&search)?;
    let has_more = entries.len() > arguments.limit as usize;
    entries.truncate(arguments.limit as usize);

    let next = entries.last().filter(|_| has_more).map(|last| {
        ["recorded_at", "instance", "sequence"].map(|name| shown(&last[name])).join("/")
    });
    let mut lines: Vec<_> = entries.iter().map(line_of).collect();
    lines.push(match (&next, entries.len()) {
        (Some(next), _) => format!("There are more. Go on with --after {next}"),
        (None, 1) => "1 entry.".into(),
        (None, count) => format!("{count} entries."),
    });
    Ok(Report::new(lines.join("\n"), json!({"entries": entries, "next": next})))
}

fn line_of(entry: &Value) -> String {
    let field = |name| if entry[name].is_null() { "-".into() } else { shown(&entry[name]) };
    let [at, instance, sequence, kind, agent, session] =
        ["recorded_at", "instance", "sequence", "event_type", "agent_id", "session_id"].map(field);
    format!("{at}  {instance:.12}  {sequence:>8}  {kind:<28}  {agent}  {session}")
}
