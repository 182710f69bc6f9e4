//! Fills the index from the journal.

use std::collections::BTreeMap;
use std::path::Path;

use gec_records::entry::{Entry, Payload};
use gec_records::event::lifecycle::Disposition;
use gec_records::event::registry::Role;
use gec_records::event::{Event, EventType};
use gec_records::json::Encode;
use rusqlite::{Connection, Params, params};

use super::Store;
use super::header::{Header, common_bit, request_hash};
use super::landmark::Landmarks;
use super::place::{Place, placed};
use super::query::request_key;
use crate::Error;
use crate::journal::{Batch, Reader};

const TRANSACTION_BYTES: u64 = 8 << 20;
/// About how much is read to find one entry by its sequence.
const STRETCH_BYTES: u64 = 64 << 10;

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
    ///
    /// It leaves PostgreSQL alone, since the verifier has yet to accept this journal.
    pub fn catch_up(&mut self, journal: &Path, end: u64) -> Result<u64, Error> {
        let (mut reader, mut size) = self.reader(journal)?;
        while let Some(indexed) = self.index_locally(&mut reader, end)? {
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
        let Some(archive) = &self.archive else { return self.index_locally(reader, end) };
        let stored = archive.borrow_mut().advance(self, end);
        self.close_journal();
        let Some(stored) = stored? else { return Ok(None) };
        match self.index_locally(reader, stored.min(end))? {
            // PostgreSQL is catching up with what was indexed before.
            None if stored < end => {
                Ok(Some(Indexed { size: self.reader(&self.journal)?.1, ..Indexed::default() }))
            }
            indexed => Ok(indexed),
        }
    }

    fn index_locally(&mut self, reader: &mut Reader, end: u64) -> Result<Option<Indexed>, Error> {
        if reader.offset() >= end {
            return Ok(None);
        }
        let transaction = self.db.transaction()?;
        let (mut indexed, mut runs, mut last) = (Indexed::default(), Runs::new(), None);
        let mut landmarks = Landmarks::resume(&transaction)?;
        let end = end.min(reader.offset() + TRANSACTION_BYTES);
        while let (start, Some(batch)) = (reader.offset(), reader.next_before(end)?) {
            add_batch(&transaction, &batch, start, &mut runs, &mut landmarks, &mut indexed)?;
            indexed.size = batch.size;
            last = Some((start, batch.checkpoint));
        }
        landmarks.save()?;
        for (session, places) in runs {
            let values = params![indexed.size, session, Place::pack(&places)?];
            run(&transaction, "INSERT INTO runs VALUES (?1, ?2, ?3)", values)?;
        }
        if let Some((start, checkpoint)) = last {
            let values = params![indexed.size, start, checkpoint];
            run(&transaction, "INSERT INTO batches VALUES (?1, ?2, ?3)", values)?;
        }
        transaction.commit()?;
        Ok(Some(indexed))
    }
}

fn run(db: &Connection, sql: &str, values: impl Params) -> Result<(), Error> {
    db.prepare_cached(sql)?.execute(values)?;
    Ok(())
}

/// The places of each session's entries.
type Runs = BTreeMap<u64, Vec<Place>>;

fn add_batch(
    db: &Connection,
    batch: &Batch,
    offset: u64,
    runs: &mut Runs,
    landmarks: &mut Landmarks<'_>,
    indexed: &mut Indexed,
) -> Result<(), Error> {
    let (mut stretches, mut last_session) = (Vec::<(Place, u8)>::new(), None);
    for (place, line) in placed(batch, offset) {
        let Header { kind, session, payload } = Header::of(line)?;
        landmarks.add(place.sequence, line, (kind, session), batch)?;
        let bit = common_bit(kind);
        match stretches.last_mut().filter(|(stretch, _)| stretch.length < STRETCH_BYTES) {
            Some((stretch, kinds)) => {
                stretch.extend_to(place);
                *kinds |= bit.unwrap_or(0);
            }
            None => stretches.push((place, bit.unwrap_or(0))),
        }
        if let Some(places) = session.map(|session| runs.entry(session).or_default()) {
            match places.last_mut().filter(|_| last_session == session) {
                Some(run) => run.extend_to(place),
                None => places.push(place),
            }
        }
        last_session = session;

        let Place { sequence, start, length } = place;
        if kind == EventType::RequestProcessed {
            let key = request_key(request_hash(line)?);
            run(db, "INSERT INTO requests VALUES (?1, ?2)", params![key, sequence])?;
        } else if bit.is_none() {
            let values = params![sequence, start, length, offset, kind.as_str(), session];
            run(db, "INSERT INTO events VALUES (?1, ?2, ?3, ?4, ?5, ?6)", values)?;
            if matches!(kind, EventType::PrdRegistered | EventType::DrrRecorded) {
                run(db, "INSERT INTO rationale VALUES (?1)", [sequence])?;
            } else if payload.is_some() {
                add_event(db, line, indexed)?;
            }
        }
    }
    stretches.into_iter().try_for_each(|(Place { sequence, start, length }, kinds)| {
        let values = params![sequence, start, length, kinds];
        run(db, "INSERT INTO stretches VALUES (?1, ?2, ?3, ?4)", values)
    })
}

/// Keeps the tables that follow from what a record says.
fn add_event(db: &Connection, line: &[u8], indexed: &mut Indexed) -> Result<(), Error> {
    let entry = Entry::from_line(line)?;
    let payload: Payload<'_> = entry.payload.decode()?;
    let (sequence, session) = (entry.sequence, payload.session.0);
    if payload.event_type.is_ale() {
        run(db, "INSERT INTO ales VALUES (?1, ?2)", params![sequence, payload.record.as_bytes()])?;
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
            let sql = "DELETE FROM escalations WHERE of_session = ?1 AND hem_id IS NOT NULL";
            run(db, sql, [session])?;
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

        Event::HemTriggered(hem) => run(
            db,
            "INSERT INTO escalations SELECT ?1, number, ?3 FROM sessions WHERE number = ?2 AND closing IS NULL",
            params![sequence, session, hem.hem_id.to_string()],
        ),
        Event::HemResolved(hem) => run(
            db,
            "DELETE FROM escalations WHERE of_session = ?1 AND hem_id = ?2",
            params![session, hem.hem_id.to_string()],
        ),
        Event::PartialStateRecorded(partial) => run(
            db,
            "INSERT INTO escalations SELECT ?1, number, NULL FROM sessions WHERE id = ?2",
            params![sequence, partial.session_id.to_string()],
        ),
        Event::PartialStateDisposition(decided) if decided.disposition != Disposition::Defer => {
            run(
                db,
                "DELETE FROM escalations WHERE hem_id IS NULL AND of_session = (SELECT number FROM sessions WHERE id = ?1)",
                [decided.session_id.to_string()],
            )
        }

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
