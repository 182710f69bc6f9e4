//! The intents that wait for a human, as the agent sent them. An approval is decided on these, and
//! the log may hold only markers, so they are kept for the boot and handed back at the next.

use gec_records::Digest;
use gec_records::buffer::Buffer;
use gec_records::entry::Entry;
use gec_records::event::Event;
use gec_records::event::escalation::Call;
use gec_records::event::session::{Goal, Idp};
use gec_records::json::{Json, Omit};
use gec_records::outcome::Code;
use heapless::index_map::FnvIndexMap as Map;

use crate::Platform;
use crate::limits::{SESSIONS, WAITING_BYTES};
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result, has_share};
use crate::state::{IntentStage, Tag};

/// By session.
#[derive(Default)]
pub(crate) struct Waiting<B> {
    intents: Map<u64, Held<B>, SESSIONS>,
    bytes: usize,
}

pub(crate) struct Held<B> {
    pub idp: B,
    /// The originals were erased, lost or never kept, or an earlier release raised the escalation.
    pub has_markers: bool,
}

impl<B: Buffer> Waiting<B> {
    pub fn get(&self, number: u64) -> Option<&Held<B>> {
        self.intents.get(&number)
    }

    pub fn forget(&mut self, number: u64) {
        if let Some(held) = self.intents.swap_remove(&number) {
            self.bytes = self.bytes.saturating_sub(held.idp.bytes().len());
        }
    }

    fn keep(&mut self, number: u64, held: Held<B>) {
        self.forget(number);
        self.bytes = self.bytes.saturating_add(held.idp.bytes().len());
        let _one_for_each_session = self.intents.insert(number, held);
    }
}

impl<P: Platform> Gec<'_, P> {
    pub fn waiting_intent(&self, number: u64) -> Result<&Held<P::Buffer>> {
        let absent = "the host has not handed back the waiting intent since the enclave started";
        self.waiting.get(number).or_refuse(Code::Unavailable, absent)
    }

    /// Returns false if the agent has had its share of the room.
    pub fn keep_waiting(&mut self, number: u64, idp: &Idp<'_>) -> Result<bool> {
        let agent = self.state.session(number)?.agent_id;
        let is_own =
            |number: &u64| self.state.session(*number).is_ok_and(|it| it.agent_id == agent);
        let own = self.waiting.intents.iter().filter(|(number, _)| is_own(number));
        let own = || own.map(|(_, held)| held.idp.bytes().len()).sum();
        if !has_share(self.waiting.bytes, WAITING_BYTES, own) {
            return Ok(false);
        }
        let mut idp = self.write(idp, None)?;
        let has_markers = self.strip_unread(&mut idp)?;
        self.waiting.keep(number, Held { idp, has_markers });
        Ok(true)
    }

    /// Takes an `IDP_SUBMITTED` entry and its call from the host, and believes each by its hash.
    pub fn take_intent(&mut self, line: &[u8], call: &[u8]) -> Result {
        let invalid = Code::RecordInvalid;
        let entry = Entry::from_line(line).or_refuse(invalid, "the entry")?;
        let payload = entry.check().or_refuse(invalid, "the entry")?;
        let waiting = payload.session.0.and_then(|number| {
            let session = self.state.session(number).ok().filter(|it| it.terms().is_some())?;
            let intent = session.intent_at(IntentStage::Escalated)?;
            (intent.entry == entry.payload_hash.into()).then_some((number, session.escalation?))
        });
        let (Some((number, escalation)), Ok(Event::IdpSubmitted(mut idp))) =
            (waiting, payload.event())
        else {
            return Err(refusal!(NotFound, "that entry holds no intent that waits for a human"));
        };
        if self.waiting.get(number).is_some_and(|held| !held.has_markers) {
            return Ok(());
        }
        if !call.is_empty() {
            let is_it = escalation.call_hash == Some(Digest::of(call));
            require!(is_it, RecordInvalid, "that is not the call which the escalation names");
            let call = Json::assume_canonical(call).or_refuse(invalid, "the call")?;
            let Call { goal_summary, metadata, .. } =
                call.decode().or_refuse(invalid, "the call")?;
            let goal = idp.declared_goal.0.zip(goal_summary.0);
            idp.declared_goal = Omit(goal.map(|(goal, description)| Goal { description, ..goal }));
            idp.metadata = metadata;
        }
        let has_markers =
            if call.is_empty() { payload.has_markers() } else { payload.dropped.0.is_some() };
        if !call.is_empty() && !has_markers {
            let _one_for_each_session =
                self.state.unsaved.declared.insert(number, Tag::of_arguments(idp.metadata));
        }
        let held = Held { idp: self.write(&idp, None)?, has_markers };
        self.waiting.keep(number, held);
        Ok(())
    }
}
