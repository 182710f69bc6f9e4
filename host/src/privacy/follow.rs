//! The log is the authority: this destroys the keys that it says are destroyed.
//!
//! The vault notes how far it has followed, so one that was restored reads again what it missed.

use std::ops::RangeInclusive;

use gec_os::lock;
use gec_records::entry::Line;
use gec_records::envelope::{DataKeyId, Purpose};
use gec_records::event::{Event, EventType};
use gec_records::{Digest, Name};

use super::log::{await_index, await_witness, event, of_type, unless_away};
use crate::Error;
use crate::serving::Serving;
use crate::store::Store;

/// The size of the log as 8 big-endian bytes, then the `chain_hash` of its last entry.
const NOTE: &str = "followed/v1";
/// Reading this many entries again after a crash costs less than a sync for each.
const NOTE_INTERVAL: u64 = 10_000;

const DESTROYING: [EventType; 7] = [
    EventType::Redaction,
    EventType::ErasureCompleted,
    EventType::DataKeysExpired,
    EventType::RecordsExpired,
    EventType::LegalHoldReleased,
    EventType::TotpEnrolled,
    EventType::PrincipalRemoved,
];

/// How many entries have been followed, and how many the vault's note says.
#[derive(Default)]
pub(super) struct Cursor {
    followed: u64,
    noted: u64,
}

fn note_for(store: &Store, size: u64) -> Result<Option<Vec<u8>>, Error> {
    let Some(last) = store.entry(size.saturating_sub(1))? else { return Ok(None) };
    let Digest(hash) = match Line::read(&last)? {
        Line::Whole(entry) => entry.chain_hash,
        Line::Expired(stub) => stub.chain_hash,
    };
    Ok(Some([&size.to_be_bytes()[..], &hash].concat()))
}

/// Goes on from the vault's note if that is of this log, and otherwise from the first entry.
pub(super) fn resume(serving: &Serving) -> Result<(), Error> {
    let end = await_index(serving)?;
    let note = serving.privacy.vault().note(NOTE)?;
    let size = note.as_ref().and_then(|note| note.first_chunk().copied()).map(u64::from_be_bytes);
    if let Some(size) = size.filter(|size| *size <= end)
        // Only what has long been settled moves away.
        && unless_away(serving.read(|store| note_for(store, size)))?.is_none_or(|own| own == note)
    {
        *lock(&serving.privacy.cursor) = Cursor { followed: size, noted: size };
    }
    follow(serving, end)
}

/// Afterwards the vault has no key that any durable entry has destroyed.
pub(super) fn catch_up(serving: &Serving) -> Result<(), Error> {
    follow(serving, await_index(serving)?)
}

/// Follows the first `end` entries, which the index must have.
pub(super) fn follow(serving: &Serving, end: u64) -> Result<(), Error> {
    let mut cursor = lock(&serving.privacy.cursor);
    if end <= cursor.followed {
        return Ok(());
    }
    // With a note after each entry that destroys, a boot never needs an old segment for it.
    let mut needs_note = end >= cursor.noted + NOTE_INTERVAL;
    for kind in DESTROYING {
        let mut next = cursor.followed;
        while let Some(last) = follow_page(serving, kind, next, end)? {
            (next, needs_note) = (last + 1, true);
        }
    }
    cursor.followed = end;
    if needs_note && let Some(note) = serving.read(|store| note_for(store, end))? {
        serving.privacy.vault().set_note(NOTE, &note)?;
        cursor.noted = end;
    }
    Ok(())
}

/// Returns the sequence of the page's last entry, if it has any.
fn follow_page(
    serving: &Serving,
    kind: EventType,
    from: u64,
    end: u64,
) -> Result<Option<u64>, Error> {
    let (mut doomed, mut last) = (Vec::new(), None);
    for line in serving.read(|store| store.page(&of_type(kind, from)))? {
        let sequence = Line::read(&line)?.sequence();
        if sequence >= end {
            break;
        }
        last = Some(sequence);
        for id in named_by(serving, sequence, &line)? {
            if serving.privacy.vault().has(id)? {
                doomed.push(id);
            }
        }
    }
    if let Some(last) = last.filter(|_| !doomed.is_empty()) {
        await_witness(serving, last)?;
        for ids in doomed.chunks(1000) {
            match kind {
                EventType::Redaction => serving.privacy.vault().erase(ids)?,
                _ => serving.privacy.vault().destroy(ids)?,
            }
        }
    }
    Ok(last)
}

fn named_by(serving: &Serving, sequence: u64, line: &[u8]) -> Result<Vec<DataKeyId>, Error> {
    Ok(match event(line)? {
        Some(Event::Redaction(redaction)) => vec![redaction.key_id],
        Some(Event::ErasureCompleted(completed)) => vec![completed.key_id],
        Some(Event::DataKeysExpired(expired)) => expired.key_ids.iter().collect(),
        Some(Event::RecordsExpired(run)) => {
            of_stubs(serving, run.first_sequence..=run.last_sequence)?
        }
        Some(Event::LegalHoldReleased(released)) => released.key_id.into_iter().collect(),
        Some(Event::TotpEnrolled(new)) => totp_keys(serving, new.principal_id, sequence)?,
        Some(Event::PrincipalRemoved(old)) => totp_keys(serving, old.principal_id, sequence)?,
        _ => Vec::new(),
    })
}

/// The keys for a purpose, among those of some entries, whose entry passes a test.
fn keys_where(
    serving: &Serving,
    purpose: Purpose,
    sequences: RangeInclusive<u64>,
    test: impl Fn(DataKeyId, Option<&[u8]>) -> Result<bool, Error>,
) -> Result<Vec<DataKeyId>, Error> {
    let (keys, mut passed) = (serving.privacy.vault().list(purpose, sequences)?, Vec::new());
    for (sequence, id) in keys {
        if let Some(line) = unless_away(serving.read(|store| store.entry(sequence)))?
            && test(id, line.as_deref())?
        {
            passed.push(id);
        }
    }
    Ok(passed)
}

/// The keys of whole records that have been deleted.
pub(super) fn of_stubs(
    serving: &Serving,
    sequences: RangeInclusive<u64>,
) -> Result<Vec<DataKeyId>, Error> {
    keys_where(serving, Purpose::Record, sequences, |_, line| {
        Ok(matches!(line.map(Line::read).transpose()?, Some(Line::Expired(_))))
    })
}

/// The secrets that a principal enrolled before an entry.
fn totp_keys(serving: &Serving, principal: Name, before: u64) -> Result<Vec<DataKeyId>, Error> {
    keys_where(serving, Purpose::Totp, 0..=before.saturating_sub(1), |_, line| {
        let event = line.map(event).transpose()?.flatten();
        Ok(matches!(event, Some(Event::TotpEnrolled(old)) if old.principal_id == principal))
    })
}

/// The keys of holds, erasures and TOTP secrets whose entry a crash kept out of the log.
/// No request may be under way.
pub(super) fn strays(serving: &Serving) -> Result<Vec<DataKeyId>, Error> {
    let mut all = Vec::new();
    for purpose in [Purpose::Hold, Purpose::Erasure, Purpose::Totp] {
        let strays = keys_where(serving, purpose, 0..=u64::MAX, |id, line| {
            Ok(match line.map(event).transpose()?.flatten() {
                Some(Event::LegalHoldPlaced(placed)) => placed.key_id != Some(id),
                Some(Event::ErasureRequested(asked)) => asked.key_id != id,
                Some(Event::TotpEnrolled(enrolled)) => enrolled.key_id != id,
                _ => true,
            })
        })?;
        all.extend(strays);
    }
    Ok(all)
}
