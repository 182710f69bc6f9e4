//! What a client or a gateway saw outside any intent: a call that it refused, and a tool's
//! definition.

use gec_records::event::Event;
use gec_records::event::session::{CallRefused, DefinitionPinned};
use gec_records::json::Omit;
use gec_records::outcome::{Outcome, Pinned};
use gec_records::request::{PinDefinition, RecordRefusal};

use crate::Platform;
use crate::limits::PINS;
use crate::log::Gec;
use crate::refusal::{Result, has_share};
use crate::request::Caller;
use crate::scratch::check_text;
use crate::state::Tag;

impl<P: Platform> Gec<'_, P> {
    /// It is logged whatever has become of the session or of the agent's authority.
    pub fn record_refusal(&mut self, caller: &Caller<'_>, report: &RecordRefusal<'_>) -> Result {
        let RecordRefusal { session_id, action, reason, detail } = *report;
        detail.0.map_or(Ok(()), |detail| check_text(detail, "detail", 4000))?;
        let number = session_id.0.and_then(|id| self.state.session_numbers.get(&id).copied());
        let is_own = |number: &u64| {
            self.state
                .session(*number)
                .is_ok_and(|it| it.owner() == caller.id && it.closing.is_none())
        };
        let refused = CallRefused { agent_id: caller.id, action, reason, detail };
        let (number, refused) = (number.filter(is_own), Event::CallRefused(refused));
        self.check_vault_for(&refused).and_then(|()| self.record(number, refused))
    }

    pub fn pin_definition(
        &mut self,
        caller: &Caller<'_>,
        PinDefinition { action, hash }: PinDefinition,
    ) -> Result<Outcome<'static>> {
        let (pins, owner) = (&self.state.pins, Tag::of_name(caller.id));
        let previous = pins.get(&(owner, Tag::of_name(action))).copied();
        if previous == Some(hash) {
            return Ok(Outcome::Pinned(Pinned { previous: Omit::NONE }));
        }
        let own = || pins.keys().filter(|(agent, _)| *agent == owner).count();
        require!(
            previous.is_some() || has_share(pins.len(), PINS, own),
            CapacityReached,
            "the agent has pinned its share of {PINS} definitions"
        );
        let previous = Omit(previous);
        let pinned = DefinitionPinned { agent_id: caller.id, action, hash, previous };
        self.record(None, Event::DefinitionPinned(pinned))?;
        Ok(Outcome::Pinned(Pinned { previous }))
    }
}
