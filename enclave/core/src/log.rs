//! Recording an event: the one path from a decision to the log, the state and what must follow.

use gec_records::buffer::{Buffer, Write};
use gec_records::entry::Payload;
use gec_records::event::Event;
use gec_records::json::{Encode, Json, Omit};
use gec_records::outcome::Code;
use gec_records::signature::{self, Field};
use gec_records::{Name, Time, Uuid};

use crate::Platform;
use crate::identity::{Identity, Random};
use crate::refusal::{OrRefuse, Result};
use crate::scratch::kept;
use crate::state::{Committed, State};

/// The core while it handles one command.
pub(crate) struct Gec<'a, P: Platform> {
    pub state: &'a mut State,
    pub identity: &'a Identity<P::Buffer>,
    pub platform: &'a P,
    pub random: &'a mut Random,
    /// The new entries, one a line.
    pub entries: &'a mut P::Buffer,
    pub now: Time,
    /// Set by closes, revocations, holds and CRITICAL alerts: the caller hears of them only once
    /// no rollback can undo them.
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

    /// GAR 4.1, 7.1 and 13: the self-audit and the alerts follow every entry from here, so that no
    /// operation can leave them out.
    pub fn record_from(
        &mut self,
        source: Option<Name>,
        session: Option<u64>,
        event: &Event<'_>,
    ) -> Result {
        let sequence = self.state.head().chain.size();
        let anomaly = session.and_then(|number| self.state.inconsistency(number, event));
        let alert = self.alert_for(session, event);

        // A signature on the record itself would vouch for what a source merely reported.
        let field = event.kind().signature_field().filter(|_| source.is_none());
        let record = self.write(event.record(), field)?;
        self.commit(source, session, event, kept(&record)?)?;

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
        record.encode(&mut out)?;
        if let Some(field) = field {
            signature::sign(&mut out, field, &self.identity.signer, self.identity.label)?;
        }
        Ok(out)
    }

    /// Appends the entry for `event`, whose finished record is `record`, and applies it.
    pub fn commit(
        &mut self,
        source: Option<Name>,
        session: Option<u64>,
        event: &Event<'_>,
        record: Json<'_>,
    ) -> Result {
        let payload = Payload {
            event_type: event.kind(),
            recorded_at: self.now,
            classification: event.kind().classification(),
            session: Omit(session),
            reported_by: Omit(source),
            record,
        };
        let (text, entry_id) = (self.write(&payload, None)?, self.new_id());
        let chain = &mut self.state.head_mut().chain;
        let entry =
            chain.append(entry_id, self.now, kept(&text)?).or_refuse(Code::Internal, "append")?;
        entry.encode(self.entries)?;
        self.entries.put(b"\n")?;
        self.witness_required |= needs_witness(event);
        Ok(self.state.apply(Committed { entry: &entry, payload: &payload, event })?)
    }

    /// The entry that was recorded last, if this command recorded it.
    pub fn last_line(&self) -> &[u8] {
        self.entries.bytes().rsplit(|byte| *byte == b'\n').nth(1).unwrap_or_default()
    }
}

fn needs_witness(event: &Event<'_>) -> bool {
    match event {
        Event::AlertFired(alert) => alert.alert_severity == gec_records::alert::Severity::Critical,
        Event::SessionClosing(_)
        | Event::MandateRevoked(_)
        | Event::PrincipalRemoved(_)
        | Event::AccessRevoked(_)
        | Event::AleProposed(_) => true,
        _ => event.kind().is_ale(),
    }
}
