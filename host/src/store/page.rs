//! The GEC Query Interface: one page of a collection.

use std::ops::RangeInclusive;

use gec_records::entry::lines;
use gec_records::event::EventType;
use gec_records::request::{Collection, Query};
use memchr::memmem::Finder;
use rusqlite::{CachedStatement, Row, ToSql};

use super::Store;
use super::header::{Header, common_bit};
use super::place::{Place, checked};
use crate::Error;
use crate::journal::{Batch, Reader};

/// A page of rows ends early once it is this large.
const PAGE_BYTES: usize = 16 << 20;
/// How much of the journal one page of a `contains` search reads.
const SEARCH_BYTES: u64 = 256 << 20;
/// What a read costs at the least.
const BLOCK_BYTES: u64 = 4096;
const LAST: u64 = i64::MAX as u64;

const IN_SCOPE: &str = "(number BETWEEN :first AND :last AND opened_at BETWEEN :since AND :until
    AND (:so_type IS NULL OR so_type_id = :so_type) AND (:owner IS NULL OR owner = :owner))";
const THE_SESSION: &str = "session = (SELECT number FROM sessions WHERE id = :id)";

impl Store {
    /// Runs a query that the enclave has authorised. Each row is a log entry or its stub, for a SAR
    /// `{"entry", "sar"}`, and for a session `{"entry", "closing"}`.
    ///
    /// A search with `contains` that stops before the end of the log adds the row
    /// `{"continue_from"}`, which is the next page's `from_sequence`.
    pub fn page(&self, query: &Query) -> Result<Vec<Vec<u8>>, Error> {
        self.page_within(query, SEARCH_BYTES)
    }

    pub(super) fn page_within(&self, query: &Query, budget: u64) -> Result<Vec<Vec<u8>>, Error> {
        let has_rows = query.collection != Collection::Entries
            || query.event_type.0.is_some_and(|kind| common_bit(kind).is_none());
        self.patiently(|| {
            let mut page = Page::new(self, query, budget);
            match (has_rows, is_by_session(query)) {
                (true, _) => page.fill_from_events()?,
                // No session has these, so every run would be read in vain.
                (false, true) if query.event_type.0 == Some(EventType::RequestProcessed) => {}
                (false, true) => page.fill_from_runs()?,
                (false, false) => page.fill_from_stretches()?,
            }
            Ok(page.rows)
        })
    }
}

fn is_by_session(query: &Query) -> bool {
    query.scope.0.is_some() || query.session_id.0.is_some() || query.agent_id.0.is_some()
}

struct Page<'a> {
    store: &'a Store,
    query: &'a Query,
    backwards: bool,
    wanted: RangeInclusive<u64>,
    needle: Option<Finder<'static>>,
    budget: u64,
    /// The sequence after the last that was looked at, in the order of reading.
    next: Option<u64>,
    rows: Vec<Vec<u8>>,
    bytes: usize,
}

impl<'a> Page<'a> {
    fn new(store: &'a Store, query: &'a Query, budget: u64) -> Self {
        let (backwards, from) =
            (query.newest_first.0 == Some(true), query.from_sequence.0.map(|from| from.min(LAST)));
        let wanted = if backwards { 0..=from.unwrap_or(LAST) } else { from.unwrap_or(0)..=LAST };
        let needle = query.contains.0.map(|name| Finder::new(name.as_str()).into_owned());
        let (rows, bytes, next) = (Vec::new(), 0, None);
        Self { store, query, backwards, wanted, needle, budget, next, rows, bytes }
    }

    /// `sql` ends in the column to order by, and may use any of the query's values.
    fn prepare(&self, sql: &str) -> Result<CachedStatement<'a>, Error> {
        let order = if self.backwards { "DESC" } else { "ASC" };
        let mut statement = self.store.db.prepare_cached(&format!("{sql} {order}"))?;
        let (query, scope) = (self.query, self.query.scope.0.unwrap_or_default());
        let (numbers, times) = (scope.numbers(), scope.times());
        let values: [(&str, &dyn ToSql); 11] = [
            (":low", self.wanted.start()),
            (":high", self.wanted.end()),
            (":type", &query.event_type.0.map(|kind| kind.as_str())),
            (":bit", &query.event_type.0.and_then(common_bit)),
            (":id", &query.session_id.0.map(|id| id.to_string())),
            (":first", &LAST.min(*numbers.start())),
            (":last", &LAST.min(*numbers.end())),
            (":since", &times.start().millis()),
            (":until", &times.end().millis()),
            (":so_type", &scope.so_type_filter.map(|name| name.to_string())),
            (":owner", &query.agent_id.0.map(|name| name.to_string())),
        ];
        for (name, value) in values {
            if let Some(index) = statement.parameter_index(name)? {
                statement.raw_bind_parameter(index, value)?;
            }
        }
        Ok(statement)
    }

    fn fill_from_stretches(&mut self) -> Result<(), Error> {
        let mut statement = self.prepare(
            "SELECT sequence, start, length FROM stretches
             WHERE sequence BETWEEN (SELECT max(sequence) FROM stretches WHERE sequence <= :low) AND :high
               AND (:bit IS NULL OR kinds & :bit) ORDER BY sequence",
        )?;
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()?
            && self.read(Place::of(row)?, |line| Ok(line.to_vec()))?
        {}
        Ok(())
    }

    fn fill_from_runs(&mut self) -> Result<(), Error> {
        let session = if self.query.session_id.0.is_some() { THE_SESSION } else { "TRUE" };
        let mut statement = self.prepare(&format!(
            "SELECT size, places FROM runs CROSS JOIN sessions ON number = session
             WHERE size > :low AND size <= coalesce((SELECT min(size) FROM batches WHERE size > :high), :high)
               AND {session} AND {IN_SCOPE} ORDER BY size"
        ))?;
        // The runs of one transaction's sessions lie among one another.
        let (mut rows, mut size, mut places) = (statement.raw_query(), None, Vec::new());
        loop {
            let row = rows.next()?;
            let row_size = row.map(|row| row.get::<_, u64>(0)).transpose()?;
            if std::mem::replace(&mut size, row_size) != row_size {
                places.sort_unstable();
                if self.backwards {
                    places.reverse();
                }
                for place in places.drain(..) {
                    if !self.read(place, |line| Ok(line.to_vec()))? {
                        return Ok(());
                    }
                }
            }
            let Some(row) = row else { return Ok(()) };
            places.extend(Place::unpack(&row.get::<_, Vec<u8>>(1)?)?);
        }
    }

    fn fill_from_events(&mut self) -> Result<(), Error> {
        let query = self.query;
        let (table, kind) = match query.collection {
            Collection::Entries => (None, query.event_type.0),
            Collection::Sars => (None, Some(EventType::SarGenerated)),
            Collection::Sessions => (None, Some(EventType::SessionOpened)),
            Collection::Ales => (Some("ales"), None),
            Collection::Rationale => (Some("rationale"), None),
            Collection::Escalations => (Some("escalations"), None),
        };
        // The order of the join, and the plus sign, tell SQLite which index to go by.
        let (from, filter) = match (table, query.session_id.0) {
            (Some(table), None) => (format!("{table} CROSS JOIN events USING (sequence)"), "TRUE"),
            (Some(table), Some(_)) => {
                (format!("events CROSS JOIN {table} USING (sequence)"), THE_SESSION)
            }
            (None, id) => ("events".into(), id.map_or("TRUE", |_| THE_SESSION)),
        };
        let plus = if query.session_id.0.is_some() { "+" } else { "" };
        let of_kind = kind.map_or("TRUE".into(), |kind| format!("{plus}event_type = '{kind}'"));
        // A PRD belongs to no session, and governs all of them.
        let sessionless = match query.collection == Collection::Rationale || !is_by_session(query) {
            true => "session IS NULL",
            false => "FALSE",
        };
        let mut statement = self.prepare(&format!(
            "SELECT sequence, start, length, batch, closing FROM {from} LEFT JOIN sessions ON number = session
             WHERE sequence BETWEEN :low AND :high AND {filter} AND {of_kind}
               AND (:type IS NULL OR event_type = :type) AND ({sessionless} OR {IN_SCOPE}) ORDER BY sequence"
        ))?;
        let (store, mut rows, mut batch) = (self.store, statement.raw_query(), None);
        while let Some(row) = rows.next()?
            && self.read(Place::of(row)?, |line| dress(store, query, row, line, &mut batch))?
        {
        }
        Ok(())
    }

    /// Takes the wanted lines at `place`, and returns whether the page goes on.
    fn read(
        &mut self,
        place: Place,
        mut row_of: impl FnMut(&[u8]) -> Result<Vec<u8>, Error>,
    ) -> Result<bool, Error> {
        if let (Some(_), 0, Some(next)) = (&self.needle, self.budget, self.next) {
            self.rows.push(format!(r#"{{"continue_from":{next}}}"#).into_bytes());
            return Ok(false);
        }
        self.budget = self.budget.saturating_sub(place.length.max(BLOCK_BYTES));
        let bytes = self.store.bytes_at(place)?;
        let mut found: Vec<_> = (place.sequence..).zip(lines(&bytes)).collect();
        found.retain(|(sequence, _)| self.wanted.contains(sequence));
        if self.backwards {
            found.reverse();
        }
        for (sequence, line) in found {
            if self.is_full() {
                break;
            }
            self.next = if self.backwards { sequence.checked_sub(1) } else { Some(sequence + 1) };
            if self.needle.as_ref().is_some_and(|needle| needle.find(line).is_none()) {
                continue;
            }
            let kind = Header::of(line).map_err(|_| Error::Misread(sequence))?.kind;
            if self.query.event_type.0.is_none_or(|wanted| wanted == kind) {
                let row = row_of(checked(line, sequence)?)?;
                self.bytes += row.len();
                self.rows.push(row);
            }
        }
        Ok(!self.is_full())
    }

    fn is_full(&self) -> bool {
        self.rows.len() as u64 >= self.query.limit.0.unwrap_or(0) || self.bytes >= PAGE_BYTES
    }
}

/// Adds what the collection has beside the entry. `kept` is the batch that was read last.
fn dress(
    store: &Store,
    query: &Query,
    row: &Row<'_>,
    line: &[u8],
    kept: &mut Option<(u64, Batch)>,
) -> Result<Vec<u8>, Error> {
    let with = |name: &str, value: &[u8]| {
        [br#"{"entry":"#, line, b",\"", name.as_bytes(), b"\":", value, b"}"].concat()
    };
    match query.collection {
        Collection::Sessions => {
            let closing = row.get::<_, Option<u64>>(4)?.map(|closing| store.known_entry(closing));
            Ok(with("closing", closing.transpose()?.as_deref().unwrap_or(b"null")))
        }
        Collection::Sars => {
            let (sequence, start): (u64, u64) = (row.get(0)?, row.get(3)?);
            if kept.as_ref().is_none_or(|(at, _)| *at != start) {
                let batch = Reader::open(&store.journal, Some(start))?.next_whole()?;
                *kept = batch.map(|batch| (start, batch));
            }
            let sar = kept.as_ref().and_then(|(_, batch)| batch.attachment_of(line));
            let missing =
                || Error::Stored(format!("the journal lacks the SAR of entry {sequence}"));
            Ok(with("sar", sar.ok_or_else(missing)?))
        }
        _ => Ok(line.to_vec()),
    }
}
