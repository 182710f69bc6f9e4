//! The checks on a run of entries, which an export and a package share.

mod attestation;
mod chain;
mod lifecycle;
mod notice;
mod obligation;
mod sar;
mod session;
mod tally;

use gec_records::Uuid;
use gec_records::attestation::Evidence;
use gec_records::checkpoint::TreeHead;
use gec_records::entry::Payload;
use gec_records::event::Event;
use gec_records::event::instance::EnclaveAttested;

pub use self::attestation::{Attestations, Attested};
pub use self::chain::Chain;
use self::lifecycle::Lifecycle;
use self::obligation::Obligations;
pub use self::session::Sessions;
use crate::finding::Code;
use crate::inquiry::Inquiry;
use crate::report::Story;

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

/// One entry that could be read.
pub struct Step<'a> {
    pub sequence: u64,
    pub payload: Payload<'a>,
    pub event: Event<'a>,
}

#[derive(Default)]
pub struct Log<'s> {
    pub chain: Chain,
    pub attestations: Attestations,
    pub sessions: Sessions,
    lifecycle: Lifecycle,
    obligations: Obligations,
    story: Option<&'s mut Story>,
}

impl<'s> Log<'s> {
    pub fn new(story: Option<&'s mut Story>) -> Self {
        Self { story, ..Self::default() }
    }

    /// Checks the next entry. It goes on after a fault, so that the verdict shows how far it
    /// reaches.
    pub fn take<'a>(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        line: &'a [u8],
        scratch: &'a mut Vec<u8>,
        attachments: &mut dyn Attachments,
    ) -> Option<Step<'a>> {
        let (sequence, payload) = self.chain.follow(inquiry, line, scratch)?;
        let step = Step {
            sequence,
            payload,
            event: inquiry.accept(Code::EntryMalformed, payload.event())?,
        };
        self.attestations.take(inquiry, &step, attachments);
        if let Some(story) = &mut self.story {
            story.take(&step, self.attestations.in_force());
        }
        let Some(attested) = self.attestations.in_force() else {
            inquiry.fail(Code::KeyUnattested, "no attested key is in force for this entry");
            return Some(step);
        };
        let kind = payload.event_type;
        if let Some(source) = payload.reported_by.0 {
            // The GEC opens a reported session itself, and names the source that may report in it.
            let allowed = kind.is_reportable() || matches!(step.event, Event::SessionOpened(_));
            let otherwise =
                format_args!("`{source}` reported {kind}, which only the GEC generates");
            inquiry.require(allowed, Code::NotReportable, otherwise);
        } else if let Some(field) = kind.signature_field().filter(|_| !kind.is_ale()) {
            inquiry.signed(payload.record, field, &attested.signatory, Code::SignatureInvalid);
        }
        if inquiry.sees_all() && self.sessions.is_permit(&step) {
            let expiry = attested.expires_at;
            let late =
                format_args!("the GEC permitted this after its attestation expired at {expiry}");
            inquiry.require(payload.recorded_at < expiry, Code::PermitUnattested, late);
            let lost =
                "the GEC permitted this after it lost its attestation, and before a recovery";
            inquiry.require(!self.lifecycle.is_in_incident(), Code::PermitUnattested, lost);
        }
        self.obligations.take(inquiry, &step);
        self.lifecycle.take(inquiry, &step, attested, &mut self.obligations);
        self.sessions.take(inquiry, &step, attested, &mut self.obligations, attachments);
        if let Event::PackageProduced(package) = &step.event {
            sar::check_package_receipt(inquiry, package, attested);
        }
        Some(step)
    }

    /// Reports what the entries left undone, and returns the tree that they make.
    pub fn finish(&mut self, inquiry: &mut Inquiry<'_>) -> Option<TreeHead> {
        inquiry.entry = None;
        inquiry.require(inquiry.outcome.counts.entries > 0, Code::LogEmpty, "there are no entries");
        self.attestations.finish(inquiry);
        self.sessions.finish(inquiry);
        self.lifecycle.finish(inquiry);
        self.obligations.finish(inquiry);
        self.chain.head()
    }
}
