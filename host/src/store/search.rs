//! Reading the hosts' tables on PostgreSQL, for a program that is not one of those hosts.

use gec_database::{Connection, DatabaseError, Row, Server};
use gec_records::event::EventType;
use gec_records::key::KeyId;
use gec_records::{Name, Time, Uuid};
use serde_json::{Value, json};

use super::archive::SCHEMA;
use crate::Error;

const ROWS_AT_ONCE: u64 = 1000;

/// The logs of all the instances on one database. It is only read.
pub struct StoredLogs(Connection);

/// Each condition that is given must hold.
pub struct Search {
    pub agent: Option<Name>,
    pub event_type: Option<EventType>,
    pub instance: Option<KeyId>,
    pub session: Option<Uuid>,
    pub since: Option<Time>,
    /// Exclusive.
    pub until: Option<Time>,
    /// The time, instance and sequence of the last entry that is not wanted.
    pub after: Option<(Time, KeyId, i64)>,
    pub limit: u32,
}

impl StoredLogs {
    pub fn open(server: &Server) -> Result<Self, DatabaseError> {
        SCHEMA.attach(server).map(Self)
    }

    /// The entries that are found, oldest first.
    pub fn search(&self, search: &Search) -> Result<Vec<Value>, Error> {
        let (sql, values) = statement(search);
        self.0.all(&sql, values)?.iter().map(entry_of).collect()
    }

    /// Hands over an instance's first `size` entries, each with its SAR or evidence if it has one.
    pub fn read_log<E: From<DatabaseError>>(
        &self,
        instance: KeyId,
        size: u64,
        mut take: impl FnMut(&[u8], Option<&[u8]>) -> Result<(), E>,
    ) -> Result<(), E> {
        let sql = "SELECT line, attachment FROM entries
            WHERE instance = ? AND sequence >= ? AND sequence < ? ORDER BY sequence";
        for first in (0..size).step_by(ROWS_AT_ONCE as usize) {
            let end = size.min(first + ROWS_AT_ONCE);
            for row in self.0.all(sql, (instance.to_string(), first, end))? {
                let (line, attachment): (String, Option<String>) = (row.get(0)?, row.get(1)?);
                take(line.as_bytes(), attachment.as_deref().map(str::as_bytes))?;
            }
        }
        Ok(())
    }
}

/// Every value is bound. Only the conditions that are given appear, so that each gets its index.
fn statement(search: &Search) -> (String, Vec<String>) {
    let Search { agent, event_type, instance, session, since, until, limit, after } = search;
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
    (format!("{sql} ORDER BY recorded_at, instance, sequence LIMIT {limit}"), bound)
}

fn entry_of(row: &Row) -> Result<Value, Error> {
    let text = |column| row.get::<Option<String>>(column);
    let entry: Value = serde_json::from_str(&row.get::<String>(5)?)
        .map_err(|error| Error::Stored(format!("a stored entry is not JSON: {error}")))?;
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
