//! Reading the log through the index, and waiting for it.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use gec_records::entry::{Line, Payload};
use gec_records::event::{Event, EventType};
use gec_records::json::Omit;
use gec_records::request::{Collection, Query};

use crate::Error;
use crate::serving::{Follower, Serving};

const PATIENCE: Duration = Duration::from_secs(30);

pub(super) fn of_type(kind: EventType, from: u64) -> Query {
    Query {
        collection: Collection::Entries,
        scope: Omit::NONE,
        session_id: Omit::NONE,
        agent_id: Omit::NONE,
        event_type: kind.into(),
        from_sequence: from.into(),
        limit: 1000.into(),
        newest_first: Omit::NONE,
        contains: Omit::NONE,
    }
}

/// None for an entry that has expired.
pub(super) fn event(line: &[u8]) -> Result<Option<Event<'_>>, Error> {
    Ok(match Line::read(line)? {
        Line::Whole(entry) => Some(entry.payload.decode::<Payload<'_>>()?.event()?),
        Line::Expired(_) => None,
    })
}

/// None if the answer is in a segment that is away.
pub(super) fn unless_away<T>(read: Result<T, Error>) -> Result<Option<T>, Error> {
    match read {
        Err(error) if error.is_away() => Ok(None),
        read => read.map(Some),
    }
}

/// Reads a number that the enclave has answered with.
pub(super) fn number(bytes: &[u8]) -> Result<u64, Error> {
    let bytes = bytes.try_into().map_err(|_| Error::Link("an answer is not a number".into()))?;
    Ok(u64::from_be_bytes(bytes))
}

/// Waits until the index holds all that is durable now, and returns how many entries that is.
pub(super) fn await_index(serving: &Serving) -> Result<u64, Error> {
    let durable = serving.durable.load(SeqCst);
    reach(serving, Follower::Index, durable).map(|()| durable)
}

/// Nothing is deleted on evidence that a rollback could still take away.
pub(super) fn await_witness(serving: &Serving, sequence: u64) -> Result<(), Error> {
    reach(serving, Follower::Verifier, sequence + 1)
}

fn reach(serving: &Serving, follower: Follower, size: u64) -> Result<(), Error> {
    let who = match follower {
        Follower::Index => "the index",
        Follower::Verifier => "the verifier",
    };
    match serving.await_size(follower, size, PATIENCE) {
        true => Ok(()),
        false if serving.has_ended() => Err(Error::Stopping),
        false => Err(Error::Stored(format!("{who} is behind the log"))),
    }
}
