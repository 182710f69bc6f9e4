//! Reading the log, a SAR and the disclosure, and acknowledging an alert.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use gec_client::{Caller, Client};
use gec_records::event::EventType;
use gec_records::{Digest, Name, Uuid};
use serde_json::{Value, json};

use super::listing::{Kind, Listing};
use super::{Step, table, table_of, text};
use crate::command::audit::Scope;
use crate::command::request::{Signing, is_full_page};
use crate::command::{Report, shown, word};
use crate::deployment::Deployment;

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one, and it is parsed once")]
pub enum Command {
    /// List the log's entries, sessions, SARs, alerts or what is registered
    ///
    /// The host serves the rows, oldest first. The signatures of SARs and alerts are checked; only
    /// `gec verify` shows that nothing was changed or left out.
    #[command(
        after_help = "Examples:\n  gec list sessions --agent bot\n  gec list alerts --as auditor\n  gec list entries --event cedar-deny-recorded --from 2026-01-01"
    )]
    List(List),
    /// Print a closed session's Session Audit Record, with its signature checked
    #[command(after_help = "Example:\n  gec sar SESSION_ID --as auditor")]
    Sar {
        session_id: Uuid,
        #[command(flatten)]
        signing: Signing,
    },
    /// As an Audit Principal, record that you have seen an alert
    #[command(after_help = "Example:\n  gec acknowledge ALERT_ID --as auditor")]
    Acknowledge {
        alert_id: Uuid,
        #[command(flatten)]
        signing: Signing,
    },
    /// Get the signed statement of the policy and prohibitions in force
    #[command(after_help = "Example:\n  gec disclosure --as regulator")]
    Disclosure {
        /// The policy hash that you were told. An auditor who finds another raises an alert
        #[arg(long, value_name = "HASH")]
        expect_policy: Option<Digest>,
        #[command(flatten)]
        signing: Signing,
    },
}

#[derive(clap::Args)]
pub struct List {
    #[arg(value_enum)]
    kind: Kind,
    #[arg(long, value_name = "SESSION_ID")]
    session: Option<Uuid>,
    /// Only what belongs to this agent's sessions
    #[arg(long, value_name = "PRINCIPAL")]
    agent: Option<Name>,
    /// For entries, ales and rationales: only this type of event
    #[arg(long, alias = "event-type", value_name = "TYPE", value_parser = word::<EventType>)]
    event: Option<EventType>,
    #[command(flatten)]
    scope: Scope,
    /// Begin at this entry of the log
    #[arg(long, value_name = "ENTRY", default_value_t = 0)]
    start: u64,
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=1000))]
    limit: u16,
    #[command(flatten)]
    signing: Signing,
}

pub fn run(deployment: &Deployment, command: Command) -> Result<Report> {
    match command {
        Command::List(asked) => list(&Reader::new(deployment, &asked.signing)?, &asked),
        Command::Sar { session_id, signing } => {
            let (reader, id) = (Reader::new(deployment, &signing)?, session_id.to_string());
            let rows = reader.page(&json!({"collection": "sars", "session_id": id}))?;
            let sar = rows.first().map(record).with_context(|| {
                format!("session {id} has no SAR that you may read; is it closed?")
            })?;
            reader.client.check_record(sar)?;
            ensure!(
                sar["session_id"] == id && sar["audit_summary"].is_object(),
                "the host sent something other than this session's SAR"
            );
            let lines =
                format!("{sar:#}").lines().map(|line| shown(&line.into())).collect::<Vec<_>>();
            Ok(Report::new(lines.join("\n"), sar.clone()))
        }
        Command::Acknowledge { alert_id, signing } => {
            let query = json!({"collection": "entries", "event_type": EventType::AlertFired});
            let (id, mut alert) = (alert_id.to_string(), None);
            Reader::new(deployment, &signing)?.each(query, |row| {
                alert = Some(record(row)).filter(|alert| alert["alert_id"] == id).cloned();
                alert.is_none()
            })?;
            let alert = alert.with_context(|| format!("there is no alert {id}"))?;
            Step::new("acknowledge_alert", json!({"alert": alert}), format!("Acknowledged {id}."))
                .take(deployment, &signing)
        }
        Command::Disclosure { expect_policy, signing } => {
            let query = json!({"expected_cedar_policy_hash": text(expect_policy)});
            let disclosure = signing.call(deployment, json!({"query_disclosure": query}))?;
            let hash = shown(&disclosure["cedar_policy_hash"]);
            let holds = expect_policy.is_none_or(|expected| expected.to_string() == hash);
            let columns = [
                "record_id",
                "tier",
                "prohibition_class",
                "effect",
                "action_pattern",
                "jurisdiction",
            ];
            let text = format!(
                "The policy in force is {hash}{}.\nProhibitions, less {} that are only counted:\n{}",
                if holds { "" } else { ", which is NOT the one that you expected" },
                disclosure["undisclosed_count"],
                table_of(&columns, &disclosure["active_prohibitions"])
            );
            Ok(Report { holds, ..Report::new(text, disclosure) })
        }
    }
}

struct Reader {
    client: Client,
    caller: Caller,
}

impl Reader {
    fn new(deployment: &Deployment, signing: &Signing) -> Result<Self> {
        Ok(Self { client: deployment.client()?, caller: signing.caller(deployment)? })
    }

    fn page(&self, query: &Value) -> Result<Vec<Value>> {
        let answer = self.client.batch(&self.caller, &[json!({"read": query})])?;
        answer.result(0)?;
        answer.rows[0].as_array().cloned().context("the host sent no rows")
    }

    /// Hands over every row, for as long as `wants_more` says so.
    fn each(&self, mut query: Value, mut wants_more: impl FnMut(&Value) -> bool) -> Result<()> {
        query["limit"] = 1000.into();
        loop {
            let rows = self.page(&query)?;
            let Some(last) = rows.last().map(sequence) else { return Ok(()) };
            ensure!(
                last >= query["from_sequence"].as_u64().unwrap_or(0),
                "the host sent rows that were not asked for"
            );
            if !rows.iter().all(&mut wants_more) {
                return Ok(());
            }
            query["from_sequence"] = last.saturating_add(1).into();
        }
    }

    /// What has since become of each row.
    fn statuses(&self, listing: &Listing, query: &Value, rows: &[Value]) -> Result<Vec<Value>> {
        let mut statuses = vec![Value::Null; rows.len()];
        let (Some(key), Some(first)) = (listing.columns.first(), rows.first()) else {
            return Ok(statuses);
        };
        let mut query = query.clone();
        query["from_sequence"] = sequence(first).into();
        // What follows a session's entry is in that session, so the others need not be read.
        let sessions: Option<Vec<_>> =
            rows.iter().map(|row| row["payload"]["session"].as_u64()).collect();
        if let Some(numbers) = sessions {
            let range = json!({"first": numbers.iter().min(), "last": numbers.iter().max()});
            query["scope"]["session_range"] = range;
        }
        for &(event_type, status) in listing.sequels {
            query["event_type"] = json!(event_type);
            let mut latest = HashMap::new();
            self.each(query.clone(), |row| {
                latest.insert(record(row)[key].to_string(), sequence(row));
                true
            })?;
            for (row, slot) in rows.iter().zip(&mut statuses) {
                if latest.get(&record(row)[key].to_string()) > Some(&sequence(row)) {
                    *slot = status.into();
                }
            }
        }
        Ok(statuses)
    }
}

/// A row is an entry, or an entry and a SAR.
fn entry(row: &Value) -> &Value {
    row.get("entry").unwrap_or(row)
}

fn record(row: &Value) -> &Value {
    row.get("sar").unwrap_or(&row["payload"]["record"])
}

fn sequence(row: &Value) -> u64 {
    entry(row)["sequence"].as_u64().unwrap_or(0)
}

fn list(reader: &Reader, asked: &List) -> Result<Report> {
    let listing = asked.kind.listing();
    ensure!(
        asked.event.is_none() || listing.columns.is_empty(),
        "--event goes with entries, ales or rationales"
    );
    let mut query = json!({
        "collection": listing.collection,
        "event_type": listing.event_type.or(asked.event),
        "scope": asked.scope.limits(),
        "session_id": text(asked.session),
        "agent_id": asked.agent,
        "from_sequence": asked.start,
        "limit": asked.limit,
    });
    let answer = reader.client.batch(&reader.caller, &[json!({"read": query})])?;
    // An external auditor's query comes back narrowed to their grant.
    query["scope"] = answer.result(0)?["scope"].clone();
    let rows = answer.rows[0].as_array().context("the host sent no rows")?;
    let statuses = reader.statuses(&listing, &query, rows)?;

    let mut headings = vec!["entry", "time"];
    headings.extend((!listing.sequels.is_empty()).then_some("status"));
    headings.extend(if listing.columns.is_empty() {
        &["event", "record"]
    } else {
        listing.columns
    });
    let (mut cells, mut listed, mut doubts) = (Vec::new(), Vec::new(), String::new());
    for (row, status) in rows.iter().zip(statuses) {
        let item = json!({
            "entry": sequence(row),
            "time": entry(row)["timestamp"],
            "event": entry(row).get("payload").unwrap_or(entry(row))["event_type"],
            "expired_by": entry(row)["expired_by"],
            "status": status,
            "record": record(row),
        });
        let cell = |name: &&str| item.get(name).unwrap_or(&record(row)[name]).clone();
        cells.push(headings.iter().map(cell).collect());
        listed.push(item);
        if listing.is_signed
            && let Err(error) = reader.client.check_record(record(row))
        {
            doubts += &format!("Entry {} is NOT VERIFIED: {error}\n", sequence(row));
        }
    }
    let next = rows.last().map(|last| sequence(last).saturating_add(1));
    let more = next.filter(|_| is_full_page(rows, asked.limit.into()));
    let more = more.map(|next| format!("There may be more: add --start {next}.\n"));
    let text = format!("{}{doubts}{}", table(&headings, cells), more.unwrap_or_default());
    let json = json!({"rows": listed, "next": next, "doubts": doubts.lines().collect::<Vec<_>>()});
    Ok(Report { holds: doubts.is_empty(), ..Report::new(text, json) })
}
