//! What belongs in a package: the sessions of its scope, and the arrays that repeat their records.

use std::collections::BTreeMap;
use std::ops::Range;

use gec_records::event::Event;
use gec_records::json::Encode;
use gec_records::package::{Scope, Section, SessionRange};
use gec_records::{Digest, Hasher};

use crate::finding::Code;
use crate::inquiry::Inquiry;
use crate::log::Step;

/// Session numbers that were added in rising order, as runs.
#[derive(Default)]
struct Numbers(Vec<Range<u64>>);

impl Numbers {
    /// False if the numbers do not rise.
    fn add(&mut self, first: u64, last: u64) -> bool {
        let end = last.saturating_add(1);
        match self.0.last_mut() {
            Some(run) if first < run.end => return false,
            Some(run) if first == run.end => run.end = end,
            _ => self.0.push(first..end),
        }
        true
    }

    fn has_any(&self, first: u64, last: u64) -> bool {
        let run = self.0.get(self.0.partition_point(|run| run.end <= first));
        run.is_some_and(|run| run.start <= last)
    }
}

pub struct Selection {
    scope: Scope,
    sessions_opened: u64,
    included: Numbers,
    excluded: Numbers,
    /// For each array, the digests of its elements: as the entries demand them, and as found.
    sections: BTreeMap<Section, [Hasher; 2]>,
}

impl Selection {
    pub fn new(scope: Scope, sessions_opened: u64) -> Self {
        let (included, excluded, sections) = Default::default();
        Self { scope, sessions_opened, included, excluded, sections }
    }

    pub fn take(&mut self, inquiry: &mut Inquiry<'_>, step: &Step<'_>) {
        let (payload, code) = (&step.payload, Code::PackageOutOfScope);
        if let Event::SessionOpened(opened) = &step.event {
            let number = opened.session_sequence_number;
            let holds = self.scope.holds(number, &opened.so_type_id, payload.recorded_at);
            let message = format_args!("session {number} is outside the package's scope");
            inquiry.require(holds && number <= self.sessions_opened, code, message);
            self.included.add(number, number);
        }
        if !payload.event_type.is_in_every_package() {
            self.admit(inquiry, payload.session.0);
        }

        let record = || payload.record.digest();
        let (section, digest) = match &step.event {
            Event::AttestationGapWarning(_) => (Section::AttestationGaps, record()),
            Event::AlertFired(_) => (Section::Alerts, record()),
            Event::CapViolation(_) | Event::CapHumanViolation(_) => (Section::Violations, record()),
            Event::DrrRecorded(_) => (Section::Drrs, record()),
            Event::PrdRegistered(_) => (Section::Prds, record()),
            Event::SarGenerated(generated) => (Section::Sars, generated.sar_hash),
            Event::EnclaveAttested(attested) => (Section::Attestations, attested.evidence_hash),
            _ => return,
        };
        let [demanded, _] = self.sections.entry(section).or_default();
        demanded.update(&digest.0);
    }

    /// Requires that an entry of this session belongs in the package.
    pub fn admit(&self, inquiry: &mut Inquiry<'_>, session: Option<u64>) {
        let belongs = session.is_some_and(|number| self.included.has_any(number, number));
        let message = "the entry belongs to no session that the package opens";
        inquiry.require(belongs, Code::PackageOutOfScope, message);
    }

    /// Takes an element of an array that repeats the entries.
    pub fn found(&mut self, section: Section, element: &[u8]) {
        let [_, found] = self.sections.entry(section).or_default();
        found.update(&Digest::of(element).0);
    }

    pub fn exclude(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        SessionRange { first, last }: SessionRange,
    ) {
        let has_limit = self.scope.so_type_filter.is_some() || self.scope.time_window.is_some();
        let numbers = self.scope.numbers();
        let may = has_limit
            && (first <= last && numbers.contains(&first) && numbers.contains(&last))
            && !self.included.has_any(first, last);
        let message = format_args!(
            "sessions {first} to {last} are listed as excluded, and the scope does not exclude them"
        );
        inquiry.require(may && self.excluded.add(first, last), Code::PackageIncomplete, message);
    }

    /// `lost` are the numbers that went with a declared loss.
    pub fn finish(self, inquiry: &mut Inquiry<'_>, lost: &[Range<u64>]) {
        for (section, [demanded, found]) in self.sections {
            let message = format_args!("`{section}` does not hold exactly what the entries name");
            inquiry.require(demanded.finish() == found.finish(), Code::PackageSection, message);
        }
        let (mut next, last) = self.scope.numbers().into_inner();
        let end = last.min(self.sessions_opened) + 1;
        let mut runs = [&self.included.0, &self.excluded.0, lost].concat();
        runs.push(end..end + 1);
        runs.sort_by_key(|run| run.start);
        for run in runs.into_iter().filter(|run| !run.is_empty() && run.start <= end) {
            let message = format_args!(
                "sessions {next} to {} are neither included nor excluded",
                run.start.saturating_sub(1)
            );
            inquiry.require(run.start <= next, Code::PackageIncomplete, message);
            next = next.max(run.end);
        }
    }
}
