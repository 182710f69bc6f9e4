//! Reading the log through the API, a page at a time. The rows are the host's word.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use gec_client::{Caller, Client};
use gec_records::event::EventType;
use gec_records::request::Collection;
use serde_json::{Value, json};

/// Where one kind of thing is in the log.
pub struct Listing {
    pub collection: Collection,
    pub event_type: Option<EventType>,
    /// Members of the record. The first identifies it. With none, the whole record is shown.
    pub columns: &'static [&'static str],
    /// Later entries that name a row, and the status that each gives it. The last here wins.
    pub sequels: &'static [(EventType, &'static str)],
    /// Whether each record bears the GEC's signature.
    pub is_signed: bool,
}

pub struct Reader {
    pub client: Client,
    pub caller: Caller,
}

impl Reader {
    pub fn page(&self, query: &Value) -> Result<Vec<Value>> {
        let answer = self.client.batch(&self.caller, &[json!({"read": query})])?;
        answer.result(0)?;
        answer.rows[0].as_array().cloned().context("the host sent no rows")
    }

    /// Hands over every row, for as long as `wants_more` says so.
    pub fn each(&self, mut query: Value, mut wants_more: impl FnMut(&Value) -> bool) -> Result<()> {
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
    pub fn statuses(&self, listing: &Listing, query: &Value, rows: &[Value]) -> Result<Vec<Value>> {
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
pub fn entry(row: &Value) -> &Value {
    row.get("entry").unwrap_or(row)
}

pub fn record(row: &Value) -> &Value {
    row.get("sar").unwrap_or(&row["payload"]["record"])
}

pub fn sequence(row: &Value) -> u64 {
    entry(row)["sequence"].as_u64().unwrap_or(0)
}

/// Whether more rows may follow. The host ends a page at `limit` rows, or at about 16 MiB.
pub fn is_full_page(rows: &[Value], limit: usize) -> bool {
    rows.len() >= limit || rows.iter().map(|row| row.to_string().len()).sum::<usize>() >= 8 << 20
}
