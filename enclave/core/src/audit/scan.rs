//! Reading the whole log back from the host, for a report or a package.
//!
//! The core picks out what is in scope itself, and acts on it only if all that it was shown leads
//! to a witnessed checkpoint. So a host that leaves anything out gets nothing signed.

use gec_records::Uuid;
use gec_records::buffer::Write;
use gec_records::checkpoint::Checkpoint;
use gec_records::entry::{Chain, Line, lines};
use gec_records::event::{Event, EventType};
use gec_records::outcome::Code;
use gec_records::retention::{Stub, Unvouched};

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
    /// Whether the entry that asked for the job has gone by, which ties the scan to our own log.
    met_job: bool,
    finished: bool,
    in_scope: SessionSet,
    pub(super) sessions_opened: u64,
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
        let in_scope = stub.session.0.is_some_and(|number| self.in_scope.has(number));
        match &mut self.work {
            Work::Report(tallies) => {
                tallies.take_stub(in_scope);
                Ok(())
            }
            Work::Package(selection) => selection.take_stub(stub, in_scope, out),
        }
    }

    pub fn take_lines(&mut self, text: &[u8], out: &mut dyn Write) -> Result {
        // No checkpoint would vouch for lines that came after the one that ended the scan.
        require!(!self.finished, WrongPhase, "the scan has finished");
        let mut attachment = None;
        for line in lines(text) {
            if let Some(attached) = line.strip_prefix(b"+") {
                attachment = Some(attached);
                continue;
            }
            let entry = match Line::read(line).or_refuse(Code::Incomplete, "an entry")? {
                Line::Whole(entry) => entry,
                Line::Expired(stub) => {
                    self.take_stub(&stub, out)?;
                    continue;
                }
            };
            let payload = self.chain.follow(&entry).or_refuse(Code::Incomplete, "the log")?;
            self.met_job |=
                (entry.sequence, entry.chain_hash) == (self.job.sequence, self.job.chain_hash);
            if payload.event_type == EventType::RecordsExpired
                && let Ok(Event::RecordsExpired(evidence)) = payload.event()
            {
                let vouched = self.unvouched.vouch(entry.sequence, &evidence);
                vouched.or_refuse(Code::Incomplete, "the log")?;
            }
            let mut excluded = None;
            if payload.event_type == EventType::SessionOpened
                && let Ok(Event::SessionOpened(opened)) = payload.event()
            {
                let number = opened.session_sequence_number;
                self.sessions_opened = number;
                if self.job.scope.holds(number, &opened.so_type_id, entry.timestamp) {
                    self.in_scope
                        .add(number)
                        .or_refuse(Code::Incomplete, "the scope spans too many sessions")?;
                } else {
                    excluded = self.job.scope.numbers().contains(&number).then_some(number);
                }
            }
            let in_scope = payload.session.0.is_some_and(|number| self.in_scope.has(number));
            match &mut self.work {
                Work::Report(tallies) if in_scope => tallies.take(entry.sequence, &payload),
                Work::Report(_) => {}
                Work::Package(selection) => {
                    excluded.map_or(Ok(()), |number| selection.exclude(number, out))?;
                    selection.take(&entry, &payload, in_scope, attachment.take(), out)?;
                }
            }
        }
        Ok(())
    }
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
            met_job: false,
            finished: false,
            in_scope,
            sessions_opened: 0,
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
            scan.met_job
                && (checkpoint.instance, checkpoint.head)
                    == (self.identity.instance, scan.chain.head()),
            Incomplete,
            "the entries that were shown are not the whole witnessed log"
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
