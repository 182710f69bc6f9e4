//! The checks on a run of entries, which an export and a package share.

mod approval;
mod attestation;
mod boot;
mod chain;
mod checkpoint;
mod erasure;
mod expiry;
mod lifecycle;
mod notice;
mod obligation;
mod period;
mod replay;
mod sar;
mod session;
mod tally;
mod transparency;

use gec_records::Uuid;
use gec_records::attestation::Evidence;
use gec_records::checkpoint::TreeHead;
use gec_records::entry::Payload;
use gec_records::event::Event;
use gec_records::event::instance::EnclaveAttested;
use gec_records::event::lifecycle::AleHeader;
use gec_records::event::rules::Origin;
use gec_records::retention::Stub;
use gec_records::signature::Field;
use serde::{Deserialize, Serialize};

use self::approval::Approvals;
pub use self::attestation::{Attestations, Attested};
use self::boot::Boots;
use self::chain::Content;
pub use self::chain::{Chain, End};
use self::erasure::Erasures;
use self::expiry::Expiry;
use self::lifecycle::Lifecycle;
use self::obligation::Obligations;
pub use self::period::Completeness;
use self::replay::Replay;
pub use self::session::Sessions;
use crate::finding::Code;
use crate::held::Held;
use crate::inquiry::{Extent, Inquiry};

/// Where the things that entries name by their hash are kept. Each method makes its own finding.
pub trait Attachments {
    fn evidence(&mut self, inquiry: &mut Inquiry<'_>, attestation_id: Uuid) -> Option<Vec<u8>>;

    fn sar(&mut self, inquiry: &mut Inquiry<'_>, sar_id: Uuid) -> Option<Vec<u8>>;

    /// The file to blame for a SAR that was changed.
    fn sar_file(&self, sar_id: Uuid) -> String;

    /// Compares any copies that are kept for other tools.
    fn evidence_copies(&mut self, _: &mut Inquiry<'_>, _: &EnclaveAttested<'_>, _: &Evidence<'_>) {}

    fn scitt_copies(
        &mut self,
        _: &mut Inquiry<'_>,
        _sar_id: Uuid,
        _statement: &[u8],
        _receipt: &[u8],
    ) {
    }
}

/// Is shown each entry as it is checked. It has no say in the verdict.
pub trait Observer {
    fn take(&mut self, step: &Step<'_>, attested: Option<&Attested>);

    fn take_stub(&mut self, stub: &Stub<'_>);
}

/// One entry that could be read.
pub struct Step<'a> {
    pub sequence: u64,
    pub payload: Payload<'a>,
    pub event: Event<'a>,
}

impl<'a> Step<'a> {
    /// The event that takes effect here. An ALE does when it is proposed, and not again when it comes
    /// back countersigned.
    pub fn in_effect(&self) -> Option<Event<'a>> {
        match self.event {
            Event::AleProposed(proposal) => {
                let header: AleHeader = proposal.ale.decode().ok()?;
                Event::from_record(header.event_type, proposal.ale).ok()
            }
            event if event.kind().is_ale() => {
                self.payload.record.get(Field::KiaVerifier.as_str()).is_none().then_some(event)
            }
            event => Some(event),
        }
    }
}

/// One line that could be read.
#[allow(clippy::large_enum_variant, reason = "a box for each entry costs more than the move")]
pub enum Taken<'a> {
    Whole(Step<'a>),
    Expired(Stub<'a>),
}

/// What is not skipped here is [carried](crate::carried) to a later verdict.
#[derive(Default, Serialize, Deserialize)]
pub struct Log<'s> {
    #[serde(skip)]
    pub chain: Chain,
    #[serde(skip)]
    pub period: Option<Completeness>,
    pub attestations: Attestations,
    pub sessions: Sessions,
    lifecycle: Lifecycle,
    obligations: Obligations,
    erasures: Erasures,
    /// At the end of a valid log it waits for nothing.
    #[serde(skip)]
    expiry: Expiry,
    boots: Boots,
    growth: transparency::Growth,
    approvals: Approvals,
    replay: Replay,
    #[serde(skip)]
    held: Held,
    #[serde(skip)]
    observer: Option<&'s mut dyn Observer>,
}

impl<'s> Log<'s> {
    pub fn new(held: Held, observer: Option<&'s mut dyn Observer>) -> Self {
        Self { held, observer, ..Self::default() }
    }

    /// Takes up what an earlier verdict knew at the end of its log.
    pub fn carry_on(&mut self, earlier: Log<'s>, end: End) {
        let Self { chain, period, held, observer, .. } = std::mem::take(self);
        *self = Self { chain, period, held, observer, ..earlier };
        self.chain.awaited = Some(end);
    }

    /// Checks the next entry. It goes on after a fault, so that the verdict shows how far it
    /// reaches.
    pub fn take<'a>(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        line: &'a [u8],
        scratch: &'a mut Vec<u8>,
        attachments: &mut dyn Attachments,
    ) -> Option<Taken<'a>> {
        let counted = inquiry.outcome.counts;
        let content = self.chain.follow(inquiry, line, scratch)?;
        let (sequence, at) = match &content {
            Content::Whole(sequence, payload) => (*sequence, payload.recorded_at),
            Content::Expired(stub) => (stub.sequence, stub.timestamp),
        };
        self.held.pass(sequence, &self.chain);
        self.period.iter_mut().for_each(|period| period.pass(sequence, at));
        // An earlier verdict has checked such an entry. Only its expiry can be new.
        let is_settled = sequence < inquiry.settled();
        let taken = match content {
            Content::Whole(sequence, payload) => {
                let event = inquiry.accept(Code::EntryMalformed, payload.event())?;
                let step = Step { sequence, payload, event };
                if !is_settled {
                    self.take_step(inquiry, &step, attachments);
                } else if let Event::RecordsExpired(evidence) = &step.event {
                    self.expiry.vouch(inquiry, &step, evidence);
                }
                Taken::Whole(step)
            }
            Content::Expired(stub) => {
                self.expiry.take_stub(inquiry, &stub);
                if !is_settled
                    && self.period.as_ref().is_none_or(|it| it.entries.contains(&sequence))
                {
                    self.take_stub(inquiry, &stub);
                }
                Taken::Expired(stub)
            }
        };
        if is_settled {
            inquiry.outcome.counts = counted;
        }
        Some(taken)
    }

    /// Whether the entry is of a session that opened before the period.
    fn note_earlier(&mut self, inquiry: &Inquiry<'_>, session: Option<u64>) -> bool {
        let is_earlier = self.sessions.is_earlier(inquiry, session);
        if let Some(period) = self.period.as_mut().filter(|_| is_earlier) {
            period.earlier_sessions.extend(session);
        }
        is_earlier
    }

    fn take_stub(&mut self, inquiry: &mut Inquiry<'_>, stub: &Stub<'_>) {
        if !self.note_earlier(inquiry, stub.session.0) {
            self.sessions.take_stub(inquiry, stub);
        }
        self.approvals.take_stub(inquiry, stub);
        self.replay.take_stub(inquiry, stub);
        if let Some(observer) = &mut self.observer {
            observer.take_stub(stub);
        }
    }

    fn take_step(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        attachments: &mut dyn Attachments,
    ) {
        let (payload, extent) = (&step.payload, inquiry.outcome.extent);
        if let Some(period) = self.period.as_mut().filter(|_| extent == Extent::Period) {
            period.take(inquiry, step, &self.chain);
        }
        let is_earlier = !matches!(step.event, Event::SessionOpened(_))
            && self.note_earlier(inquiry, payload.session.0);
        self.attestations.take(inquiry, step, &mut self.boots, attachments);
        self.boots.take(inquiry, step);
        if let Some(observer) = &mut self.observer {
            observer.take(step, self.attestations.in_force());
        }
        let Some(attested) = self.attestations.in_force() else {
            return inquiry.fail(Code::KeyUnattested, "no attested key is in force for this entry");
        };
        let kind = payload.event_type;
        if let Some(source) = payload.reported_by.0 {
            let otherwise =
                format_args!("`{source}` reported {kind}, which only the GEC generates");
            inquiry.require(kind.rules().origin != Origin::Own, Code::NotReportable, otherwise);
        } else if let Some(field) = kind.signature_field().filter(|_| !kind.is_ale()) {
            inquiry.signed(payload.record, field, &attested.signatory, Code::SignatureInvalid);
        }
        if extent != Extent::Scope && self.sessions.is_permit(step) {
            let expiry = attested.expires_at;
            let late =
                format_args!("the GEC permitted this after its attestation expired at {expiry}");
            inquiry.require(payload.recorded_at < expiry, Code::PermitUnattested, late);
            let lost =
                "the GEC permitted this after it lost its attestation, and before a recovery";
            // The recovery may lie before a period.
            let is_lost = inquiry.sees_all() && self.lifecycle.is_in_incident();
            inquiry.require(!is_lost, Code::PermitUnattested, lost);
        }
        self.obligations.take(inquiry, step);
        self.lifecycle.take(inquiry, step, attested, &mut self.obligations);
        if is_earlier {
            self.sessions.take_earlier(inquiry, step, attested, attachments);
        } else {
            self.sessions.take(inquiry, step, attested, &mut self.obligations, attachments);
            self.approvals.take(inquiry, step);
        }
        self.growth.take(inquiry, step);
        self.erasures.take(inquiry, step);
        self.replay.take(inquiry, step);
        match &step.event {
            Event::PackageProduced(package) => {
                sar::check_package_receipt(inquiry, package, attested);
            }
            Event::RecordsExpired(evidence) => self.expiry.vouch(inquiry, step, evidence),
            _ => {}
        }
    }

    /// Reports what the entries left undone, and returns the tree that they make.
    pub fn finish(&mut self, inquiry: &mut Inquiry<'_>) -> Option<TreeHead> {
        inquiry.entry = None;
        inquiry.require(inquiry.outcome.counts.entries > 0, Code::LogEmpty, "there are no entries");
        self.period.iter().for_each(|period| period.finish(inquiry));
        self.chain.meet(inquiry);
        if let Some(End { head, .. }) = self.chain.awaited {
            let message = format_args!(
                "the record does not pass through the {} entries of the earlier verdict: it is \
                 older, or of another history",
                head.size
            );
            inquiry.fail(Code::EarlierMismatch, message);
        }
        self.attestations.finish(inquiry);
        self.sessions.finish(inquiry);
        self.lifecycle.finish(inquiry);
        self.obligations.finish(inquiry);
        self.erasures.finish(inquiry);
        self.expiry.finish(inquiry);
        self.boots.finish(inquiry);
        self.approvals.finish(inquiry);
        let size = self.chain.size().unwrap_or(0);
        self.held.compare_acknowledgements(inquiry, &self.attestations.certified, size);
        self.chain.head()
    }
}
