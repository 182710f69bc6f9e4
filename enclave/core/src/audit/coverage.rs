//! Whether the stretches of the log that a host skips could hold anything that a job needs.
//!
//! Session numbers and times only rise. So a stretch has no opening in scope if an entry after it
//! comes before the scope, or one before it is past the scope. It has no step of a session in scope
//! if none of those is open. The core knows the digests of the context and of the late entries, so
//! the host must account for all of both. Nothing is skipped after the entry that asked for the job.

use gec_records::Time;
use gec_records::entry::{Entry, Payload};
use gec_records::event::EventType;
use gec_records::landmark::Landmarks;

use crate::refusal::Result;
use crate::state::Job;

pub(super) struct Coverage {
    /// Of what the host has shown and named.
    pub seen: Landmarks,
    pub has_skipped: bool,
    /// Whether the entry that asked for the job has gone by, which ties the scan to our own log.
    pub met_job: bool,
    /// The sessions in scope that have no SAR yet.
    open: u64,
    /// A stretch was skipped, and nothing has shown yet that it lies before the scope.
    is_in_doubt: bool,
    /// The late entry that was named last, and whether it must be the next to be shown.
    named: (u64, bool),
}

impl Coverage {
    pub const NEW: Self = Self {
        seen: Landmarks::NONE,
        has_skipped: false,
        met_job: false,
        open: 0,
        is_in_doubt: false,
        named: (0, false),
    };

    /// `since` is the time of the last entry that was shown.
    pub fn skip(&mut self, job: &Job, since: Time) -> Result {
        require!(!self.met_job, Incomplete, "entries after the request were skipped");
        require!(
            self.open == 0,
            Incomplete,
            "entries were skipped while a session in scope was open"
        );
        let (first, last) = job.scope.numbers().into_inner();
        let last = last.min(job.landmarks.last_session);
        let is_past =
            first > last || self.seen.last_session >= last || since > *job.scope.times().end();
        self.is_in_doubt |= !is_past;
        self.has_skipped = true;
        Ok(())
    }

    pub fn name_late(&mut self, sequence: u64, session: u64, in_scope: bool) -> Result {
        let (owed, is_owed) = self.named;
        require!(!is_owed, Incomplete, "entry {owed} is in scope, and was not shown");
        self.seen.add_late(sequence, session);
        self.named = (sequence, in_scope);
        Ok(())
    }

    /// Takes each entry and stub. A late one that is named too early would pass for out of scope.
    pub fn pass(&mut self, job: &Job, sequence: u64, at: Time) -> Result {
        let (named, is_owed) = core::mem::take(&mut self.named);
        require!(
            if is_owed { sequence == named } else { sequence >= named },
            Incomplete,
            "entry {named} was not shown where it was named"
        );
        self.is_in_doubt &= at >= *job.scope.times().start();
        Ok(())
    }

    pub fn take(
        &mut self,
        job: &Job,
        entry: &Entry<'_>,
        payload: &Payload<'_>,
        in_scope: bool,
    ) -> Result {
        self.seen.take(entry, payload);
        match payload.event_type {
            EventType::SessionOpened => {
                self.is_in_doubt &= self.seen.last_session > *job.scope.numbers().start();
                self.open = self.open.saturating_add(in_scope.into());
            }
            EventType::SarGenerated => self.open = self.open.saturating_sub(in_scope.into()),
            _ => {}
        }
        if (entry.sequence, entry.chain_hash) == (job.sequence, job.chain_hash) {
            let Landmarks { context, late, last_session } = job.landmarks;
            require!(!self.is_in_doubt, Incomplete, "sessions in scope may have been skipped");
            require!(
                !self.has_skipped || (self.seen.context, self.seen.late) == (context, late),
                Incomplete,
                "a boot, a policy, other context or a late entry of a session was left out"
            );
            (self.met_job, self.seen.last_session) = (true, last_session);
        }
        Ok(())
    }
}
