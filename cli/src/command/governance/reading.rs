//! Reading the log, a SAR and the disclosure, and acknowledging an alert.

use anyhow::{Context, Result, ensure};
use gec_operator::listing::{Reader, entry, is_full_page, record, sequence};
use gec_records::event::EventType;
use gec_records::{Digest, Name, Uuid};
use serde_json::json;

use super::listing::Kind;
use super::{Step, table, table_of, text};
use crate::command::audit::Scope;
use crate::command::request::Signing;
use crate::command::{Report, shown, word};
use gec_operator::deployment::Deployment;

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
        Command::List(asked) => list(&reader(deployment, &asked.signing)?, &asked),
        Command::Sar { session_id, signing } => {
            let (reader, id) = (reader(deployment, &signing)?, session_id.to_string());
            let rows = reader.page(&json!({"collection": "sars", "session_id": id}))?;
            let sar = rows.first().map(record).with_context(|| {
                format!("session {id} has no SAR that you may read; is it closed?")
            })?;
            reader.client.check_record_as(&reader.caller, sar)?;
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
            reader(deployment, &signing)?.each(query, |row| {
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

fn reader(deployment: &Deployment, signing: &Signing) -> Result<Reader> {
    Ok(Reader { client: deployment.client()?, caller: signing.caller(deployment)? })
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
            && let Err(error) = reader.client.check_record_as(&reader.caller, record(row))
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
