//! Recording an event: the one path from a decision to the log, the state and what must follow.

use gec_records::buffer::{Buffer, Write};
use gec_records::entry::{Payload, entry_id};
use gec_records::event::Event;
use gec_records::json::{Encode, Json, Omit};
use gec_records::outcome::Code;
use gec_records::signature::{self, Field};
use gec_records::{Name, Time, Uuid};

use crate::Platform;
use crate::identity::{Identity, Random};
use crate::memory::Memory;
use crate::privacy::{Marks, Originals};
use crate::refusal::{OrRefuse, Result};
use crate::scratch::{Array, kept};
use crate::state::{Committed, State};
use crate::waiting::Waiting;

const USUAL_RECORD_BYTES: usize = 1024;

/// The core while it handles one command.
pub(crate) struct Gec<'a, P: Platform> {
    pub state: &'a mut State,
    pub identity: &'a Identity<P::Buffer>,
    pub memory: &'a mut Memory,
    pub waiting: &'a mut Waiting<P::Buffer>,
    pub platform: &'a mut P,
    pub random: &'a mut Random,
    /// The new entries, one a line.
    pub entries: &'a mut P::Buffer,
    /// The new data keys, one a line.
    pub keys: &'a mut P::Buffer,
    pub marks: Marks<P::Buffer>,
    /// Of the new envelopes.
    pub sealed_bytes: usize,
    pub now: Time,
    /// Set by closes, revocations, holds, CRITICAL alerts and the permits that matter most: the
    /// caller hears of them only once no rollback can undo them.
    pub witness_required: bool,
}

impl<P: Platform> Gec<'_, P> {
    pub fn new_id(&mut self) -> Uuid {
        Uuid::v7(self.now, self.random.bytes())
    }

    /// Records an event of the session with this number, or of none.
    pub fn record(&mut self, session: impl Into<Option<u64>>, event: Event<'_>) -> Result {
        self.record_from(None, session.into(), &event)
    }

    /// ACGP-5 4.2: personal data goes no further than this. Only the caller keeps `event`, so a
    /// policy still decides on what was really sent.
    pub fn record_from(
        &mut self,
        source: Option<Name>,
        session: Option<u64>,
        event: &Event<'_>,
    ) -> Result {
        let mut record = self.write(event.record(), None)?;
        let originals = self.scrub(event.kind(), &mut record)?;
        if originals.is_empty() && !originals.dropped {
            return self.log(source, session, event, record, &originals);
        }
        let scrubbed = Event::from_record(event.kind(), kept(&record)?);
        let scrubbed = scrubbed.or_refuse(Code::Internal, "a scrubbed record")?;
        self.record_scrubbed(source, session, &scrubbed, &originals)
    }

    /// Records an event that has markers for `originals`.
    pub fn record_scrubbed(
        &mut self,
        source: Option<Name>,
        session: Option<u64>,
        event: &Event<'_>,
        originals: &Originals<P::Buffer>,
    ) -> Result {
        self.log(source, session, event, self.write(event.record(), None)?, originals)
    }

    /// GAR 4.1, 7.1 and 13: the self-audit and the alerts follow every entry from here, so that no
    /// operation can leave them out.
    fn log(
        &mut self,
        source: Option<Name>,
        session: Option<u64>,
        event: &Event<'_>,
        mut record: P::Buffer,
        originals: &Originals<P::Buffer>,
    ) -> Result {
        let sequence = self.state.head().chain.size();
        let anomaly = session.and_then(|number| self.state.inconsistency(number, event));
        let alert = self.alert_for(session, event);
        // A signature on the record itself would vouch for what a source merely reported.
        if let Some(field) = event.kind().signature_field().filter(|_| source.is_none()) {
            self.sign(&mut record, field)?;
        }
        self.commit(source, session, event, kept(&record)?, originals)?;
        if let Some(alert) = alert {
            self.fire(alert)?;
        }
        if let Some((number, anomaly)) = session.zip(anomaly) {
            self.record_anomaly(number, sequence, anomaly)?;
        }
        session.map_or(Ok(()), |number| self.follow_with_cluster_block(number, event))
    }

    /// The canonical form of a record, signed in `field` if one is given.
    pub fn write(&self, record: &dyn Encode, field: Option<Field>) -> Result<P::Buffer> {
        let mut out = P::Buffer::default();
        out.make_room(USUAL_RECORD_BYTES);
        record.encode(&mut out)?;
        field.map_or(Ok(()), |field| self.sign(&mut out, field)).map(|()| out)
    }

    pub fn sign(&self, record: &mut P::Buffer, field: Field) -> Result {
        Ok(signature::sign(record, field, &self.identity.signer, self.identity.label)?)
    }

    /// The agent that an entry is about, and where it originates.
    fn origin(
        &self,
        source: Option<Name>,
        session: Option<u64>,
        event: &Event<'_>,
    ) -> (Option<Name>, Option<Name>) {
        let open = session.and_then(|number| self.state.sessions.get(&number));
        let agent = match event {
            Event::SessionOpened(opened) => Some(opened.agent_id),
            Event::AcgpRecord(record) => record.agent_id,
            Event::CallRefused(refused) => Some(refused.agent_id),
            _ => open.map(|session| session.agent_id),
        };
        if self.state.jurisdictions.is_empty() {
            return (agent, None);
        }
        let owner = source.or(open.map(|session| session.owner())).or(agent);
        let owner = owner.and_then(|id| self.state.principals.get(&id));
        let own = owner.filter(|p| p.role.access_role().is_none()).and_then(|p| p.jurisdiction);
        (agent, own.or(self.state.head().jurisdiction))
    }

    /// Appends the entry for `event`, whose finished record is `record`, and applies it.
    pub fn commit(
        &mut self,
        source: Option<Name>,
        session: Option<u64>,
        event: &Event<'_>,
        record: Json<'_>,
        originals: &Originals<P::Buffer>,
    ) -> Result {
        let (kind, sequence) = (event.kind(), self.state.head().chain.size());
        let entry_id = entry_id(self.new_id(), sequence, kind);
        let sealed = (!originals.is_empty()).then(|| self.seal(originals, kind, entry_id, session));
        let sealed = sealed.transpose()?;
        let (agent, jurisdiction) = self.origin(source, session, event);
        let payload = Payload {
            event_type: kind,
            recorded_at: self.now,
            classification: kind.classification(),
            session: Omit(session),
            reported_by: Omit(source),
            agent: Omit(agent.filter(|_| kind.can_expire())),
            jurisdiction: Omit(jurisdiction),
            envelopes: Omit(sealed.as_ref().map(Array::read).transpose()?),
            dropped: Omit(originals.dropped.then_some(true)),
            record,
        };
        let text = self.write(&payload, None)?;
        let chain = &mut self.state.head_mut().chain;
        let entry =
            chain.append(entry_id, self.now, kept(&text)?).or_refuse(Code::Internal, "append")?;
        entry.encode(self.entries)?;
        self.entries.put(b"\n")?;
        self.memory.exposure.add_entry(self.now);
        self.witness_required |= event.needs_witness();
        Ok(self.state.apply(Committed { entry: &entry, payload: &payload, event })?)
    }

    /// The entry that was recorded last, if this command recorded it.
    pub fn last_line(&self) -> &[u8] {
        gec_records::entry::last_line(self.entries.bytes())
    }
}
