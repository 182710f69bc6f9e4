//! Hands a new boot the intents that wait for a human, so that an approval can be decided on them.

use gec_records::entry::{Entry, Line, Payload};
use gec_records::envelope::DataKey;
use gec_records::event::escalation::WHOLE_CALL;
use gec_records::event::{Event, EventType};
use gec_records::json::Omit;
use gec_records::outcome::Code;
use gec_records::request::{Collection, Query};
use gec_records::wire::Command;
use gec_vault::Found;

use super::log::of_type;
use crate::Error;
use crate::serving::Serving;

pub(super) fn hand_back(serving: &Serving) -> Result<(), Error> {
    let mut next = 0;
    loop {
        let waiting =
            Query { collection: Collection::Escalations, ..of_type(EventType::HemTriggered, next) };
        let page = serving.read(|store| store.page(&waiting))?;
        if page.is_empty() {
            return Ok(());
        }
        for line in &page {
            let line = Line::read(line)?;
            next = line.sequence() + 1;
            if let Line::Whole(entry) = line {
                offer(serving, &entry)?;
            }
        }
    }
}

fn offer(serving: &Serving, escalation: &Entry<'_>) -> Result<(), Error> {
    let payload: Payload<'_> = escalation.payload.decode()?;
    let (Event::HemTriggered(raised), None) = (payload.event()?, payload.reported_by.0) else {
        return Ok(());
    };
    let latest = Query {
        session_id: raised.session_id.into(),
        from_sequence: Omit::NONE,
        newest_first: true.into(),
        limit: 1.into(),
        ..of_type(EventType::IdpSubmitted, 0)
    };
    let Some(entry) = &serving.read(|store| store.page(&latest))?.pop() else { return Ok(()) };
    let call = &call_in(serving, escalation, &payload)?;
    match serving.pipeline.ask(Command::OfferIntent { entry, call }) {
        // The escalation is about something that was done, and no intent waits in it.
        Ok(_) | Err(Error::Enclave { code: Code::NotFound, .. }) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Empty if nothing was taken out of the call, or if its key is gone.
fn call_in(serving: &Serving, entry: &Entry<'_>, payload: &Payload<'_>) -> Result<Vec<u8>, Error> {
    for envelope in payload.envelopes.0.iter().flat_map(|all| all.iter()) {
        let Found::Readable(key) = serving.privacy.vault().find(envelope.key_id)? else { continue };
        let mut plain = Vec::new();
        let opened =
            envelope.open(&DataKey::from_line(&key)?, entry.entry_id, entry.sequence, &mut plain);
        if let Some(call) =
            opened.iter().flat_map(|all| all.iter()).find(|it| it.kind == WHOLE_CALL)
        {
            return Ok(call.value.as_bytes().to_vec());
        }
    }
    Ok(Vec::new())
}
