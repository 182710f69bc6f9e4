//! Reading the log back from the host, for a report or a package.
//!
//! The core picks out what is in scope itself, and acts on it only if all that it was shown leads
//! to a witnessed checkpoint, and its [`Coverage`] excuses all that was skipped. So a host that
//! leaves anything out gets nothing signed.

use gec_records::Uuid;
use gec_records::buffer::Write;
use gec_records::checkpoint::Checkpoint;
use gec_records::entry::{Chain, Entry, Line, lines};
use gec_records::event::{Event, EventType};
use gec_records::outcome::Code;
use gec_records::package::SessionRange;
use gec_records::retention::{Stub, Unvouched};

use super::coverage::Coverage;
use super::package::Selection;
use super::report::Tallies;
use crate::Platform;
use crate::limits::SESSIONS_IN_A_SCOPE;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result};
use crate::state::{Job, Product};

pub(crate) struct Scan {
    pub(super) id: Uuid,
    pub(super) job: Job,
    chain: Chain,
    unvouched: Unvouched,
    pub(super) coverage: Coverage,
    finished: bool,
    in_scope: SessionSet,
    pub(super) work: Work,
}

#[allow(clippy::large_enum_variant, reason = "there is no allocator to box with")]
pub(super) enum Work {
    Report(Tallies),
    Package(Selection),
}

/// Session numbers, as bits from the first one that was added.
struct SessionSet {
    first: Option<u64>,
    bits: [u8; SESSIONS_IN_A_SCOPE / 8],
}

impl SessionSet {
    fn place(&self, number: u64) -> Option<(usize, u8)> {
        let offset = usize::try_from(number.checked_sub(self.first?)?).ok()?;
        Some((offset / 8, 1 << (offset % 8)))
    }

    fn add(&mut self, number: u64) -> Option<()> {
        self.first.get_or_insert(number);
        let (byte, bit) = self.place(number)?;
        self.bits.get_mut(byte).map(|byte| *byte |= bit)
    }

    fn has(&self, number: u64) -> bool {
        self.place(number)
            .is_some_and(|(byte, bit)| self.bits.get(byte).is_some_and(|byte| byte & bit != 0))
    }
}

impl Scan {
    fn take_stub(&mut self, stub: &Stub<'_>, out: &mut dyn Write) -> Result {
        self.chain.follow_stub(stub).or_refuse(Code::Incomplete, "the log")?;
        self.unvouched.add(stub).or_refuse(Code::Incomplete, "the log")?;
        self.coverage.pass(&self.job, stub.sequence, stub.timestamp)?;
        let in_scope = stub.session.0.is_some_and(|number| self.in_scope.has(number));
        match &mut self.work {
            Work::Report(tallies) => {
                tallies.take_stub(in_scope);
                Ok(())
            }
            Work::Package(selection) => selection.take_stub(stub, in_scope, out),
        }
    }

    fn take_entry(
        &mut self,
        entry: &Entry<'_>,
        attachment: Option<&[u8]>,
        out: &mut dyn Write,
    ) -> Result {
        let payload = self.chain.follow(entry).or_refuse(Code::Incomplete, "the log")?;
        self.coverage.pass(&self.job, entry.sequence, entry.timestamp)?;
        if payload.event_type == EventType::RecordsExpired
            && let Ok(Event::RecordsExpired(evidence)) = payload.event()
        {
            let vouched = self.unvouched.vouch(entry.sequence, &evidence);
            vouched.or_refuse(Code::Incomplete, "the log")?;
        }
        if payload.event_type == EventType::SessionOpened
            && let Ok(Event::SessionOpened(opened)) = payload.event()
        {
            let number = opened.session_sequence_number;
            self.exclude_skipped(number.saturating_sub(1), out)?;
            if self.job.scope.holds(number, &opened.so_type_id, entry.timestamp) {
                let added = self.in_scope.add(number);
                added.or_refuse(Code::Incomplete, "the scope spans too many sessions")?;
            } else if let Work::Package(selection) = &mut self.work
                && self.job.scope.numbers().contains(&number)
            {
                selection.exclude(&number, out)?;
            }
        } else if entry.sequence == self.job.sequence {
            self.exclude_skipped(self.job.landmarks.last_session, out)?;
        }
        let in_scope = payload.session.0.is_some_and(|number| self.in_scope.has(number));
        self.coverage.take(&self.job, entry, &payload, in_scope)?;
        match &mut self.work {
            Work::Report(tallies) if in_scope => tallies.take(entry.sequence, &payload),
            Work::Report(_) => {}
            Work::Package(selection) => {
                selection.take(entry, &payload, in_scope, attachment, out)?
            }
        }
        Ok(())
    }

    /// Accounts for the sessions up to `last` that opened in a skipped stretch, outside the window.
    fn exclude_skipped(&mut self, last: u64, out: &mut dyn Write) -> Result {
        let (scope, Coverage { seen, has_skipped, .. }) = (self.job.scope, &self.coverage);
        let first = seen.last_session.saturating_add(1).max(*scope.numbers().start());
        let last = last.min(*scope.numbers().end());
        match &mut self.work {
            Work::Package(selection)
                if *has_skipped && scope.time_window.is_some() && first <= last =>
            {
                selection.exclude(&SessionRange { first, last }, out)
            }
            _ => Ok(()),
        }
    }

    pub fn take_lines(&mut self, text: &[u8], out: &mut dyn Write) -> Result {
        // No checkpoint would vouch for lines that came after the one that ended the scan.
        require!(!self.finished, WrongPhase, "the scan has finished");
        let mut attachment = None;
        for line in lines(text) {
            if let Some(attached) = line.strip_prefix(b"+") {
                attachment = Some(attached);
            } else if let Some(name) = line.strip_prefix(b"~") {
                let (sequence, session) =
                    two_numbers(name).or_refuse(Code::Incomplete, "a late entry is misnamed")?;
                self.coverage.name_late(sequence, session, self.in_scope.has(session))?;
            } else {
                let line = Line::read(line).or_refuse(Code::Incomplete, "an entry")?;
                if let Some(roots) = line.skipped() {
                    self.coverage.skip(&self.job, self.chain.last_time())?;
                    self.chain.skip_before(&line).or_refuse(Code::Incomplete, "the log")?;
                    if let Work::Package(selection) = &mut self.work {
                        selection.skip_to(line.sequence(), roots)?;
                    }
                }
                match line {
                    Line::Whole(entry) => self.take_entry(&entry, attachment.take(), out)?,
                    Line::Expired(stub) => self.take_stub(&stub, out)?,
                }
            }
        }
        Ok(())
    }
}

fn two_numbers(text: &[u8]) -> Option<(u64, u64)> {
    let (first, second) = core::str::from_utf8(text).ok()?.split_once(' ')?;
    first.parse().ok().zip(second.parse().ok())
}

impl<P: Platform> Gec<'_, P> {
    /// Refuses a scope that a scan could not hold.
    pub(super) fn check_span(&self, scope: &gec_records::package::Scope) -> Result {
        let numbers = scope.numbers();
        let span =
            self.state.head().next_session.min(*numbers.end()).saturating_sub(*numbers.start());
        // Half, because sessions may open between the request and the scan.
        let limit = SESSIONS_IN_A_SCOPE as u64 / 2;
        require!(
            span < limit,
            CapacityReached,
            "give a `session_range` of fewer than {limit} sessions"
        );
        Ok(())
    }

    pub fn begin_scan(&self, id: Uuid, scan: &mut Option<Scan>) -> Result {
        let job = *self
            .state
            .jobs
            .get(&id)
            .ok_or_else(|| refusal!(NotFound, "no audit or package {id} is pending"))?;
        let work = match job.product {
            Product::Report { policy_id } => Work::Report(Tallies::new(policy_id)),
            Product::Package { .. } => Work::Package(Selection::new(job.scope)),
        };
        let in_scope = SessionSet { first: None, bits: [0; _] };
        *scan = Some(Scan {
            id,
            job,
            chain: Chain::EMPTY,
            unvouched: Unvouched::default(),
            coverage: Coverage::NEW,
            finished: false,
            in_scope,
            work,
        });
        Ok(())
    }

    pub fn finish_scan(&mut self, scan: &mut Scan, note: &[u8]) -> Result {
        let incomplete = Code::Incomplete;
        let checkpoint = Checkpoint::parse(note).or_refuse(incomplete, "the scan")?;
        checkpoint.verify(&self.identity.signer.public()).or_refuse(incomplete, "the scan")?;
        let witnesses = self.check_cosigned(&checkpoint, incomplete)?;
        require!(
            scan.coverage.met_job
                && (checkpoint.instance, checkpoint.head)
                    == (self.identity.instance, scan.chain.head()),
            Incomplete,
            "the entries that were shown do not lead to the witnessed checkpoint"
        );
        require!(self.state.jobs.contains_key(&scan.id), NotFound, "the job is no longer pending");
        scan.unvouched.finish().or_refuse(incomplete, "the scan")?;
        scan.finished = true;
        match &mut scan.work {
            Work::Report(tallies) => self.complete_audit(scan.id, tallies),
            Work::Package(selection) => {
                selection.seal(note, witnesses, &self.identity.signer.public())
            }
        }
    }
}
