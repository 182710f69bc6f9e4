//! `gec query`: the view `gec_host.audit_entries`, across instances.

use std::path::Path;

use anyhow::{Context, Result};
use gec_records::event::EventType;
use gec_records::key::KeyId;
use gec_records::{Name, Time, Uuid};
use gec_service::database::{Row, Server};
use serde_json::{Value, json};

use super::HOSTS;
use crate::command::{Report, shown, word};
use crate::deployment::Deployment;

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
    let (sql, values) = statement(arguments);
    let rows = HOSTS.attach(&server)?.all(&sql, values)?;
    let mut entries = rows.iter().map(entry_of).collect::<Result<Vec<_>>>()?;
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

/// Every value is bound. Only the conditions that are given appear, so that each gets its index.
fn statement(arguments: &Arguments) -> (String, Vec<String>) {
    let Arguments { agent, event_type, instance, session, since, until, limit, after, .. } =
        arguments;
    fn text(value: &Option<impl ToString>) -> Option<Vec<String>> {
        value.as_ref().map(|value| vec![value.to_string()])
    }
    let conditions = [
        ("agent_id = ?", text(agent)),
        ("event_type = ?", text(event_type)),
        ("instance = ?", text(instance)),
        ("session_id = ?", text(session)),
        ("recorded_at >= ?::text::timestamptz", text(since)),
        ("recorded_at < ?::text::timestamptz", text(until)),
        (
            "(recorded_at, instance, sequence) > (?::text::timestamptz, ?, ?::text::bigint)",
            after.map(|(at, id, sequence)| {
                vec![at.to_string(), id.to_string(), sequence.to_string()]
            }),
        ),
    ];
    let mut sql = "SELECT instance, sequence, event_type, session_id, agent_id, entry
        FROM audit_entries WHERE TRUE"
        .to_owned();
    let mut bound = Vec::new();
    for (condition, values) in conditions {
        if let Some(values) = values {
            sql += &format!(" AND {condition}");
            bound.extend(values);
        }
    }
    (format!("{sql} ORDER BY recorded_at, instance, sequence LIMIT {}", limit + 1), bound)
}

fn entry_of(row: &Row) -> Result<Value> {
    let text = |column| row.get::<Option<String>>(column);
    let entry: Value =
        serde_json::from_str(&row.get::<String>(5)?).context("a stored entry is not JSON")?;
    Ok(json!({
        "instance": text(0)?,
        "sequence": row.get::<u64>(1)?,
        "recorded_at": entry["timestamp"],
        "event_type": text(2)?,
        "session_id": text(3)?,
        "agent_id": text(4)?,
        "entry": entry,
    }))
}

fn line_of(entry: &Value) -> String {
    let field = |name| if entry[name].is_null() { "-".into() } else { shown(&entry[name]) };
    let [at, instance, sequence, kind, agent, session] =
        ["recorded_at", "instance", "sequence", "event_type", "agent_id", "session_id"].map(field);
    format!("{at}  {instance:.12}  {sequence:>8}  {kind:<28}  {agent}  {session}")
}
