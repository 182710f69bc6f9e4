//! Fills the index from the journal.

use std::path::Path;

use gec_records::entry::{Entry, Payload, lines};
use gec_records::event::registry::Role;
use gec_records::event::{Event, EventType};
use gec_records::json::Encode;
use rusqlite::{Connection, Params, params};

use super::Store;
use crate::Error;
use crate::journal::{Batch, Reader};

const TRANSACTION_BYTES: u64 = 8 << 20;

/// How far the index has got, and which workers have something new to do.
#[derive(Default)]
pub(crate) struct Indexed {
    pub size: u64,
    pub closes: bool,
    pub jobs: bool,
    pub alerts: bool,
}

impl Store {
    /// Indexes the journal up to `end`, and returns the size of the log.
    pub fn catch_up(&mut self, journal: &Path, end: u64) -> Result<u64, Error> {
        let (mut reader, mut size) = self.reader(journal)?;
        while let Some(indexed) = self.index(&mut reader, end)? {
            size = indexed.size;
        }
        Ok(size)
    }

    /// A reader at the first batch that is not indexed, with the size of the log before it.
    pub fn reader(&self, journal: &Path) -> Result<(Reader, u64), Error> {
        let last = self.last_batch()?.map(|(start, _)| start);
        let mut reader = Reader::open(journal, last)?;
        let size =
            if last.is_some() { reader.next_whole()?.map_or(0, |batch| batch.size) } else { 0 };
        Ok((reader, size))
    }

    /// One transaction's worth. After an error, get a new reader.
    pub fn index(&mut self, reader: &mut Reader, end: u64) -> Result<Option<Indexed>, Error> {
        if reader.offset() >= end {
            return Ok(None);
        }
        let transaction = self.0.transaction()?;
        let (mut indexed, mut last) = (Indexed::default(), None);
        let end = end.min(reader.offset() + TRANSACTION_BYTES);
        while let (start, Some(batch)) = (reader.offset(), reader.next_before(end)?) {
            lines(&batch.entries)
                .try_for_each(|line| add(&transaction, &batch, line, &mut indexed))?;
            indexed.size = batch.size;
            last = Some((start, batch.checkpoint));
        }
        if let Some((start, checkpoint)) = last {
            run(
                &transaction,
                "INSERT INTO batches VALUES (?1, ?2, ?3)",
                params![indexed.size, start, checkpoint],
            )?;
        }
        transaction.commit()?;
        Ok(Some(indexed))
    }
}

fn run(db: &Connection, sql: &str, values: impl Params) -> Result<(), Error> {
    db.prepare_cached(sql)?.execute(values)?;
    Ok(())
}

fn add(db: &Connection, batch: &Batch, line: &[u8], indexed: &mut Indexed) -> Result<(), Error> {
    use EventType::*;
    let entry = Entry::from_line(line)?;
    let payload: Payload<'_> = entry.payload.decode()?;
    let (sequence, kind, session) = (entry.sequence, payload.event_type, payload.session.0);
    run(
        db,
        "INSERT INTO entries VALUES (?1, ?2, ?3, ?4)",
        params![sequence, kind.as_str(), session, line],
    )?;
    match kind {
        // Most of the log, and nothing more to index.
        IdpSubmitted | CedarPermit | StateTransitioned | ActionResult | CommitmentVerified => {
            return Ok(());
        }
        PrdRegistered | DrrRecorded => {
            return run(db, "INSERT INTO rationale VALUES (?1)", [sequence]);
        }
        _ if kind.is_ale() => {
            return run(
                db,
                "INSERT INTO ales VALUES (?1, ?2)",
                params![sequence, payload.record.as_bytes()],
            );
        }
        SarGenerated | EnclaveAttested => {
            let missing = || {
                Error::Stored(format!("the journal lacks the SAR or evidence of entry {sequence}"))
            };
            run(
                db,
                "INSERT INTO attachments VALUES (?1, ?2)",
                params![sequence, batch.attachment_of(line).ok_or_else(missing)?],
            )?;
        }
        _ => {}
    }
    let finish = |id: gec_records::Uuid| {
        run(
            db,
            "UPDATE jobs SET finished = coalesce(finished, ?2) WHERE id = ?1",
            params![id.to_string(), sequence],
        )
    };
    let mut start = |id: gec_records::Uuid| {
        indexed.jobs = true;
        run(db, "INSERT INTO jobs VALUES (?1, ?2, NULL)", params![id.to_string(), sequence])
    };
    match payload.event()? {
        Event::RequestProcessed(request) => run(
            db,
            "INSERT OR REPLACE INTO requests VALUES (?1, ?2)",
            params![request.request_hash.0, sequence],
        ),
        Event::EnclaveAttested(attested) => run(
            db,
            "INSERT OR IGNORE INTO keys VALUES (?1, ?2)",
            params![sequence, attested.public_key.to_string()],
        ),
        Event::SessionOpened(opened) => {
            let (owner, at) =
                (payload.reported_by.0.unwrap_or(opened.agent_id), entry.timestamp.millis());
            let values = params![
                session,
                opened.session_id.to_string(),
                owner.as_str(),
                opened.so_type_id.as_str(),
                at
            ];
            run(db, "INSERT INTO sessions VALUES (?1, ?2, ?3, ?4, ?5, NULL, NULL)", values)
        }
        Event::SessionClosing(_) => {
            indexed.closes = true;
            run(
                db,
                "UPDATE sessions SET closing = ?2 WHERE number = ?1",
                params![session, sequence],
            )
        }
        Event::SarGenerated(_) => run(
            db,
            "UPDATE sessions SET generated = ?2 WHERE number = ?1",
            params![session, sequence],
        ),

        Event::PrincipalRegistered(new) if new.principal_type == Role::Audit => {
            let values = params![new.principal_id.as_str(), new.key.to_json(), new.delivery_url.0];
            run(db, "INSERT OR REPLACE INTO auditors VALUES (?1, ?2, ?3)", values)
        }
        Event::PrincipalRemoved(old) => {
            run(db, "DELETE FROM auditors WHERE id = ?1", [old.principal_id.as_str()])?;
            run(db, "DELETE FROM deliveries WHERE principal = ?1", [old.principal_id.as_str()])
        }
        Event::AlertFired(alert) => {
            indexed.alerts = true;
            alert.delivered_to.iter().try_for_each(|principal| {
                let values = params![principal.as_str(), alert.alert_id.to_string(), sequence];
                run(db, "INSERT INTO deliveries VALUES (?1, ?2, ?3)", values)
            })
        }
        Event::AlertDelivered(delivered) => {
            let values = params![delivered.principal_id.as_str(), delivered.alert_id.to_string()];
            run(db, "DELETE FROM deliveries WHERE principal = ?1 AND alert_id = ?2", values)
        }

        Event::AuditInitiated(audit) => start(audit.audit_id),
        Event::PackageRequested(package) => start(package.package_id),
        Event::AuditCompleted(audit) => finish(audit.audit_id),
        Event::PackageProduced(package) => finish(package.package_id),
        Event::PackageAbandoned(package) => finish(package.package_id),
        _ => Ok(()),
    }
}
