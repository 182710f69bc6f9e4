//! Reading the log through the index, and waiting for it.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use gec_records::entry::{Line, Payload};
use gec_records::event::{Event, EventType};
use gec_records::json::Omit;
use gec_records::request::{Collection, Query};
use tokio::sync::watch;

use crate::Error;
use crate::serving::Serving;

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

/// Reads a number that the enclave has answered with.
pub(super) fn number(bytes: &[u8]) -> Result<u64, Error> {
    let bytes = bytes.try_into().map_err(|_| Error::Link("an answer is not a number".into()))?;
    Ok(u64::from_be_bytes(bytes))
}

/// Waits until the index holds all that is durable now, and returns how many entries that is.
pub(super) fn await_index(serving: &Serving) -> Result<u64, Error> {
    let durable = serving.durable.load(SeqCst);
    reach(serving, &serving.indexed, durable, "the index").map(|()| durable)
}

/// Nothing is deleted on evidence that a rollback could still take away.
pub(super) fn await_witness(serving: &Serving, sequence: u64) -> Result<(), Error> {
    reach(serving, &serving.witnessed, sequence + 1, "the verifier")
}

fn reach(
    serving: &Serving,
    size: &watch::Sender<u64>,
    wanted: u64,
    who: &str,
) -> Result<(), Error> {
    let started = Instant::now();
    if *size.borrow() < wanted {
        serving.wake.index.wake();
        serving.wake.witness.wake();
    }
    while *size.borrow() < wanted {
        if serving.has_ended() {
            return Err(Error::Stopping);
        }
        if started.elapsed() > PATIENCE {
            return Err(Error::Stored(format!("{who} is behind the log")));
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}
