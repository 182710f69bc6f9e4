//! Missing payloads (ACGP-5 6): each needs the GEC's signed evidence, and must have been due.

use std::collections::BTreeMap;

use gec_records::Time;
use gec_records::event::EventType;
use gec_records::event::privacy::RecordsExpired;
use gec_records::retention::{DataType, Profile, Stub, Unvouched};

use super::Step;
use crate::finding::Code;
use crate::inquiry::{Extent, Inquiry};

const DAY: u64 = 86_400;

/// The stubs that cite one entry as their evidence.
struct Run {
    count: u64,
    first: u64,
    last: u64,
    /// The end of the window that ends last, and the stub whose window that is.
    due: (Time, u64),
}

#[derive(Default)]
pub struct Expiry {
    /// It also bounds the size of `runs`.
    unvouched: Box<Unvouched>,
    runs: BTreeMap<u64, Run>,
}

/// Under any profile. A stub does not say which data type an `ACGP_RECORD` had.
fn shortest_window_days(kind: EventType) -> Option<u64> {
    let applies = |data_type: &&DataType| {
        kind == EventType::AcgpRecord || kind.data_type() == Some(**data_type)
    };
    let data_types = DataType::ALL.iter().filter(applies);
    data_types.flat_map(|of| Profile::ALL.iter().filter_map(|under| of.window_days(*under))).min()
}

impl Expiry {
    pub fn take_stub(&mut self, inquiry: &mut Inquiry<'_>, stub: &Stub<'_>) {
        let Stub { sequence, event_type: kind, .. } = *stub;
        inquiry.outcome.counts.payloads_expired += 1;
        let days = shortest_window_days(kind);
        let forbidden = format_args!("its payload is missing, and {kind} never expires");
        inquiry.require(days.is_some(), Code::ExpiryForbidden, forbidden);
        if inquiry.accept(Code::ExpiryUnproven, self.unvouched.add(stub)).is_none() {
            return;
        }
        let due = (stub.timestamp.plus_seconds(days.unwrap_or(0) * DAY), sequence);
        let new = Run { count: 0, first: sequence, last: sequence, due };
        let run = self.runs.entry(stub.expired_by).or_insert(new);
        (run.count, run.last, run.due) = (run.count + 1, sequence, run.due.max(due));
    }

    /// The signature on `evidence` is checked like that of any other record.
    pub fn vouch(&mut self, inquiry: &mut Inquiry<'_>, step: &Step<'_>, evidence: &RecordsExpired) {
        let vouched = self.unvouched.vouch(step.sequence, evidence);
        let Some(run) = self.runs.remove(&step.sequence) else {
            let is_in_view = inquiry.sees_all() && evidence.first_sequence >= inquiry.settled();
            inquiry.outcome.counts.unexpired_evidence += u64::from(is_in_view);
            return;
        };
        let RecordsExpired { count, first_sequence: first, last_sequence: last, .. } = *evidence;
        let agrees = match inquiry.outcome.extent != Extent::Scope {
            true => vouched.is_ok() && (run.count, run.first, run.last) == (count, first, last),
            // A package holds only the stubs of its sessions. The enclave checked the digest.
            false => run.count <= count && first <= run.first && run.last <= last,
        };
        let message = format_args!(
            "it vouches for {count} payloads in entries {first} to {last}, and they are not the {} \
             in entries {} to {} that cite it",
            run.count, run.first, run.last
        );
        inquiry.require(agrees, Code::ExpiryMismatch, message);
        let ((due, entry), signed) = (run.due, evidence.expired_at.min(step.payload.recorded_at));
        if signed < due {
            let message = format_args!("it expired at {signed}, and had to be kept until {due}");
            inquiry.fail_at(entry, Code::ExpiryEarly, message);
        }
    }

    pub fn finish(&self, inquiry: &mut Inquiry<'_>) {
        for (cited, run) in &self.runs {
            let message = format_args!(
                "its payload is missing, and entry {cited} is not the evidence of an expiry; \
                 entries that cite it: {}",
                run.count
            );
            inquiry.fail_at(run.first, Code::ExpiryUnproven, message);
        }
    }
}
