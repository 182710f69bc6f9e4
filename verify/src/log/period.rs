//! That an export of a period has each entry of it, and the context from outside it.

use std::collections::HashSet;
use std::ops::Range;

use gec_records::Time;
use gec_records::event::Event;
use gec_records::landmark::Landmarks;

use super::{Chain, Step};
use crate::finding::{Code, Disclosure};
use crate::inquiry::Inquiry;
use crate::verdict::Period;

pub struct Completeness {
    /// What the export claims to hold.
    pub entries: Range<u64>,
    found: u64,
    times: Option<(Time, Time)>,
    landmarks: Landmarks,
    context_checked_to: Option<u64>,
    pub earlier_sessions: HashSet<u64>,
}

impl Completeness {
    pub fn new(entries: Range<u64>) -> Self {
        Self {
            entries,
            found: 0,
            times: None,
            landmarks: Landmarks::NONE,
            context_checked_to: None,
            earlier_sessions: HashSet::new(),
        }
    }

    /// Takes each line. The chain sees to it that their sequences rise.
    pub fn pass(&mut self, sequence: u64, at: Time) {
        if self.entries.contains(&sequence) {
            self.found += 1;
            self.times = Some((self.times.map_or(at, |(first, _)| first), at));
        }
    }

    /// Each attestation has the digest of the context before it, and so shows if any is missing.
    pub fn take(&mut self, inquiry: &mut Inquiry<'_>, step: &Step<'_>, chain: &Chain) {
        if let Event::EnclaveAttested(attested) = step.event
            && let Some(expected) = attested.context_hash.0
        {
            let message = "a boot, a policy, a notice or other context before it was left out";
            inquiry.require(self.landmarks.context == expected, Code::PeriodIncomplete, message);
            self.context_checked_to = Some(step.sequence);
        }
        if step.payload.is_context() {
            self.landmarks.add_context(chain.last_hash());
        }
        let belongs = self.entries.contains(&step.sequence) || step.payload.session.0.is_none();
        let message = "it is of a session, and outside the period that the export states";
        inquiry.require(belongs, Code::PeriodIncomplete, message);
    }

    pub fn finish(&self, inquiry: &mut Inquiry<'_>) {
        let (Range { start, end }, found) = (self.entries.clone(), self.found);
        let message = format_args!(
            "it should hold each entry from {start} to before {end}, and has {found} of them"
        );
        inquiry.require(end.checked_sub(start) == Some(found), Code::PeriodIncomplete, message);
        if !inquiry.sees_all() {
            let message = format_args!(
                "this is not the whole log: it has {found} entries from entry {start} on, and \
                 their context"
            );
            inquiry.warn(Disclosure::PeriodOnly, message);
        }
        inquiry.outcome.period = Some(Period {
            first_entry: start,
            entries: found,
            starts_at: self.times.map(|(first, _)| first.to_string()),
            ends_at: self.times.map(|(_, last)| last.to_string()),
            context_checked_to: self.context_checked_to,
            earlier_sessions: self.earlier_sessions.len() as u64,
        });
    }
}
