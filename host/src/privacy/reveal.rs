//! The rows that go beside the acknowledgement of a reading or an erasure.

use gec_records::Uuid;
use gec_records::entry::{Entry, Line, Payload};
use gec_records::envelope::{DataKey, DataKeyId, Envelope, Original};
use gec_records::event::{Event, EventType};
use gec_records::json::{Encode, Json, List, Omit};
use gec_records::request::Query;
use gec_vault::Found;

use super::log::{event, of_type};
use crate::Error;
use crate::serving::Serving;
use crate::store::Store;

/// The rows end early once they are this large.
const ROWS_BYTES: usize = 16 << 20;

gec_records::vocabulary! {
    enum Status { Readable = "readable", KeyDestroyed = "key_destroyed", Unavailable = "unavailable" }
}

gec_records::record! {
    struct Revealed<'a> {
        sequence: u64,
        entry_id: Uuid,
        event_type: EventType,
        envelopes: List<'a, Json<'a>>,
    }

    struct Opened<'a> {
        key_id: DataKeyId,
        status: Status,
        originals: List<'a, Original<'a>>,
    }
}

/// The originals of the entries that an authorised query finds. Only entries with envelopes count
/// towards its limit, but a limit of 1 asks for the entry at `from_sequence` and no other.
pub(crate) fn reveal(
    serving: &Serving,
    store: &Store,
    query: &Query,
) -> Result<Vec<Vec<u8>>, Error> {
    let (limit, mut next) = (query.limit.0.unwrap_or(0), query.from_sequence.0.unwrap_or(0));
    let (mut rows, mut bytes) = (Vec::new(), 0);
    // No entry is so far on, and no store need take such a number.
    while i64::try_from(next).is_ok() {
        let page = store.page(&Query { from_sequence: next.into(), ..*query })?;
        for line in &page {
            let line = Line::read(line)?;
            if let Line::Whole(entry) = line
                && (limit > 1 || entry.sequence == next)
                && let Some(row) = row_of(serving, &entry)?
            {
                bytes += row.len();
                rows.push(row);
            }
            if limit == 1 || rows.len() as u64 >= limit || bytes >= ROWS_BYTES {
                return Ok(rows);
            }
            next = line.sequence() + 1;
        }
        if page.is_empty() {
            break;
        }
    }
    Ok(rows)
}

fn row_of(serving: &Serving, entry: &Entry<'_>) -> Result<Option<Vec<u8>>, Error> {
    let Payload { event_type, envelopes, .. } = entry.payload.decode()?;
    let Some(envelopes) = envelopes.0 else { return Ok(None) };
    let opened = envelopes.iter().map(|envelope| open(serving, entry, &envelope));
    let opened = opened.collect::<Result<Vec<_>, _>>()?;
    let opened: Vec<_> = opened.iter().flat_map(|json| Json::assume_canonical(json)).collect();
    let (sequence, entry_id) = (entry.sequence, entry.entry_id);
    Ok(Some(Revealed { sequence, entry_id, event_type, envelopes: List::new(&opened) }.to_json()))
}

fn open(serving: &Serving, entry: &Entry<'_>, envelope: &Envelope<'_>) -> Result<Vec<u8>, Error> {
    let (key_id, mut plain) = (envelope.key_id, Vec::new());
    let found = serving.privacy.vault().find(key_id)?;
    let (status, originals) = match &found {
        Found::Absent => (Status::KeyDestroyed, List::EMPTY),
        Found::Unreadable => (Status::Unavailable, List::EMPTY),
        Found::Readable(line) => {
            match envelope.open(
                &DataKey::from_line(line)?,
                entry.entry_id,
                entry.sequence,
                &mut plain,
            ) {
                Ok(originals) => (Status::Readable, originals),
                Err(_) => (Status::Unavailable, List::EMPTY),
            }
        }
    };
    Ok(Opened { key_id, status, originals }.to_json())
}

/// The `ERASURE_COMPLETED` entry of an erasure.
pub(crate) fn completion(store: &Store, erasure: Uuid) -> Result<Vec<Vec<u8>>, Error> {
    let all = of_type(EventType::ErasureCompleted, 0);
    let is_it = |line: &Vec<u8>| matches!(event(line), Ok(Some(Event::ErasureCompleted(done))) if done.erasure_id == erasure);
    // It is among the newest, unless the request is being sent again much later.
    let newest =
        Query { from_sequence: Omit::NONE, newest_first: true.into(), limit: 100.into(), ..all };
    let (mut page, mut next) = (store.page(&newest)?, 0);
    while !page.is_empty() {
        if let Some(found) = page.iter().find(|line| is_it(line)) {
            return Ok(vec![found.clone()]);
        }
        page = store.page(&Query { from_sequence: next.into(), ..all })?;
        next = page
            .last()
            .map(|line| Line::read(line))
            .transpose()?
            .map_or(0, |last| last.sequence() + 1);
    }
    Ok(page)
}
