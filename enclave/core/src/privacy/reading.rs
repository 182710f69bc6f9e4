//! Who may read originals (ACGP-5 4.2), and where records may go (6.3).

use gec_records::Name;
use gec_records::event::access::{PersonalDataRead, ReadingGranted};
use gec_records::event::privacy::may_transfer;
use gec_records::event::registry::Role;
use gec_records::event::{Event, EventType};
use gec_records::json::Omit;
use gec_records::outcome::Outcome;
use gec_records::request::{Collection, GrantPersonalData, Query, ReadPersonalData};

use crate::Platform;
use crate::limits::READING_SECONDS;
use crate::log::Gec;
use crate::refusal::Result;
use crate::request::Caller;
use crate::scratch::check_text;

impl<P: Platform> Gec<'_, P> {
    pub fn grant_reading(&mut self, caller: &Caller<'_>, grant: GrantPersonalData) -> Result {
        let GrantPersonalData { principal_id, expiry } = grant;
        let role = self.state.principals.get(&principal_id).map(|reader| reader.role);
        let role =
            role.ok_or_else(|| refusal!(NotFound, "there is no principal `{principal_id}`"))?;
        require!(
            role.access_role().is_some(),
            OperationInvalid,
            "only a person may read personal data, and `{principal_id}` is of type {role}"
        );
        require!(
            expiry <= self.now.plus_seconds(READING_SECONDS),
            OperationInvalid,
            "`expiry` must be at most 90 days away"
        );
        let granted = ReadingGranted { principal_id, expiry, granted_by: caller.id };
        self.record(None, Event::ReadingGranted(granted))
    }

    pub fn read_personal_data(
        &mut self,
        caller: &Caller<'_>,
        asked: &ReadPersonalData<'_>,
    ) -> Result<Outcome<'static>> {
        let until = self.state.principal(&caller.id, caller.role)?.reads_personal_data_until;
        let (sequence, session_id) = (asked.sequence.0, asked.session_id.0);
        let lists = asked.lists.0.filter(|asked| *asked);
        // Nobody can approve what they may not see, and an agent must not decide what they see.
        let is_theirs_to_decide =
            caller.role == Role::Hem && self.entries_with(caller.id).any(|it| Some(it) == sequence);
        require!(
            until > self.now || is_theirs_to_decide,
            Forbidden,
            "you have no right to read personal data; an operator gives it with `grant_personal_data`"
        );
        let ways = [sequence.is_some(), session_id.is_some(), lists.is_some()];
        require!(
            ways.into_iter().filter(|given| *given).count() == 1,
            OperationInvalid,
            "give exactly one of `sequence`, `session_id` and `lists`"
        );
        check_text(asked.purpose, "purpose", 1000)?;
        self.check_residency(caller.id)?;
        let is_outsider = caller.role == Role::ExternalAuditor;
        let query = Query {
            collection: Collection::Entries,
            scope: Omit(is_outsider.then(|| self.granted_scope(caller.id, None)).transpose()?),
            session_id: asked.session_id,
            agent_id: Omit::NONE,
            event_type: Omit(lists.map(|_| EventType::MemberAdded)),
            from_sequence: Omit(sequence.or(asked.from_sequence.0)),
            limit: if sequence.is_some() { 1 } else { 1000 }.into(),
            newest_first: Omit::NONE,
            contains: Omit::NONE,
        };
        let read = PersonalDataRead {
            principal_id: caller.id,
            entry_sequence: sequence,
            session_id,
            lists: Omit(lists),
            purpose: asked.purpose,
        };
        self.record(None, Event::PersonalDataRead(read)).map(|()| Outcome::Revealable(query))
    }

    /// A reader may see any record, so every tag in use must be allowed to go where they are. Only
    /// an insider may be registered without saying where that is.
    pub fn check_residency(&self, reader: Name) -> Result {
        let Some(principal) = self.state.principals.get(&reader) else { return Ok(()) };
        let allowed = |origin: Name| match principal.jurisdiction {
            Some(there) => may_transfer(self.state.transfers.iter().copied(), origin, there),
            None => principal.role != Role::ExternalAuditor,
        };
        let Some(origin) = self.state.jurisdictions.iter().find(|origin| !allowed(**origin)) else {
            return Ok(());
        };
        Err(match principal.jurisdiction {
            Some(there) => refusal!(Residency, "records of {origin} may not go to {there}"),
            None => {
                refusal!(Residency, "records of {origin} go only to a reader with a jurisdiction")
            }
        })
    }
}
