//! Type 4: patterns across sessions (GAR 4.4).

use gec_records::entry::Payload;
use gec_records::event::audit::{AuditCompleted, AuditInitiated, Finding, Pattern};
use gec_records::event::escalation::{COMMITMENT_GAP, DecisionType};
use gec_records::event::{Event, EventType};
use gec_records::json::{List, Omit, Text};
use gec_records::outcome::{Created, Outcome};
use gec_records::package::Scope;
use gec_records::{Name, Uuid};

use super::access::{check_scope, describe};
use crate::Platform;
use crate::limits::{FINDINGS, JOBS};
use crate::log::Gec;
use crate::refusal::{Result, detail, room};

pub(super) struct Tallies {
    only_policy: Option<Name>,
    sessions: u64,
    intents: u64,
    /// Sorted by what they count, until the report is made.
    findings: heapless::Vec<Finding, FINDINGS>,
    unlisted: u64,
    expired: u64,
}

impl Tallies {
    pub fn new(only_policy: Option<Name>) -> Self {
        Self {
            only_policy,
            sessions: 0,
            intents: 0,
            findings: heapless::Vec::new(),
            unlisted: 0,
            expired: 0,
        }
    }

    pub fn take_stub(&mut self, is_in_scope: bool) {
        self.expired = self.expired.saturating_add(is_in_scope.into());
    }

    pub fn take(&mut self, sequence: u64, payload: &Payload<'_>) {
        use EventType::*;
        match payload.event_type {
            SessionOpened => return self.sessions = self.sessions.saturating_add(1),
            IdpSubmitted => return self.intents = self.intents.saturating_add(1),
            CedarDeny | HemTriggered | HemResolved | CommitmentGap | CapViolation => {}
            _ => return,
        }
        let key @ (pattern, agent_id, policy_reference) = match payload.event() {
            Ok(Event::CedarDeny(e)) => {
                (Pattern::Denials, e.agent_id, e.policy_reference.or(e.record_id))
            }
            Ok(Event::HemTriggered(e)) => {
                (Pattern::Escalations, e.agent_id, e.policy_reference.or(e.record_id))
            }
            Ok(Event::HemResolved(e)) if e.decision_type == DecisionType::AutoApprove => {
                (Pattern::AutoApprovals, e.agent_id, e.policy_reference)
            }
            Ok(Event::CommitmentGap(e)) => {
                (Pattern::CommitmentGaps, Some(e.agent_id), Some(COMMITMENT_GAP))
            }
            Ok(Event::CapViolation(e)) => {
                (Pattern::Prohibitions, e.agent_id, Some(e.prohibition_id))
            }
            _ => return,
        };
        if self.only_policy.is_some_and(|only| Some(only) != policy_reference) {
            return;
        }
        let at = self
            .findings
            .binary_search_by_key(&key, |f| (f.pattern, f.agent_id, f.policy_reference));
        let at = at.map(Some).unwrap_or_else(|at| {
            let new = Finding {
                pattern,
                agent_id,
                policy_reference,
                count: 0,
                first_sequence: sequence,
                last_sequence: sequence,
            };
            self.findings.insert(at, new).ok().map(|()| at)
        });
        match at.and_then(|at| self.findings.get_mut(at)) {
            Some(finding) => {
                (finding.count, finding.last_sequence) = (finding.count.saturating_add(1), sequence)
            }
            None => self.unlisted = self.unlisted.saturating_add(1),
        }
    }
}

impl<P: Platform> Gec<'_, P> {
    /// Half of the table of jobs is kept for the audits that the GEC starts by itself.
    pub(super) fn check_job_room(&self, scope: &Scope) -> Result {
        check_scope(scope)?;
        self.check_span(scope)?;
        room(self.state.jobs.len(), JOBS / 2, "pending audits and packages")
    }

    pub fn initiate_audit(
        &mut self,
        by: Name,
        scope: Scope,
        policy_id: Option<Name>,
    ) -> Result<Outcome<'static>> {
        self.check_job_room(&scope)?;
        self.start_audit(by, scope, policy_id).map(|id| Outcome::Created(Created { id }))
    }

    pub fn start_audit(
        &mut self,
        initiated_by: Name,
        mut scope: Scope,
        policy_id: Option<Name>,
    ) -> Result<Uuid> {
        if self.check_span(&scope).is_err() {
            let last = self.state.head().next_session;
            let first = last.saturating_sub(crate::limits::SESSIONS_IN_A_SCOPE as u64);
            scope.session_range =
                Some(gec_records::package::SessionRange { first: first.saturating_add(1), last });
        }
        let (audit_id, description) = (self.new_id(), detail(format_args!("{}", describe(&scope))));
        let scope_description = Text::new(&description);
        let initiated = AuditInitiated {
            audit_id,
            initiated_by,
            scope_description,
            scope,
            policy_id,
            initiated_at: self.now,
        };
        self.record(None, Event::AuditInitiated(initiated)).map(|()| audit_id)
    }

    pub(super) fn complete_audit(&mut self, audit_id: Uuid, tallies: &mut Tallies) -> Result {
        tallies.findings.sort_unstable_by_key(|finding| {
            (core::cmp::Reverse(finding.count), finding.first_sequence)
        });
        let completed = AuditCompleted {
            audit_id,
            completed_at: self.now,
            sessions: tallies.sessions,
            intents: tallies.intents,
            findings_count: tallies.findings.len() as u64,
            findings: List::new(&tallies.findings),
            unlisted_occurrences: tallies.unlisted,
            expired_entries: Omit(Some(tallies.expired).filter(|count| *count > 0)),
        };
        self.record(None, Event::AuditCompleted(completed))
    }
}
