//! Our own count of a session, in a fixed size, against which its SAR is checked.

use gec_records::event::Event;
use gec_records::event::escalation::DecisionType;
use gec_records::event::lifecycle::AleHeader;
use gec_records::event::prohibition::{CapHumanViolation, CapViolation};
use gec_records::event::session::CedarOutcome;
use gec_records::json::{Encode, Text};
use gec_records::sar::{
    AuditSummary, GovernanceDecision, Sar, TransitionSummary, ViolationSummary,
};
use gec_records::{Digest, Name, Uuid};
use serde::{Deserialize, Serialize};

use super::Step;

/// A digest of a list of rows.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Rows(Digest);

impl Rows {
    fn add(&mut self, row: &[&dyn Encode]) {
        self.0 = Digest::of_parts(&[&self.0.0, &row.digest().0]);
    }

    fn of<T>(rows: impl Iterator<Item = T>, add: impl Fn(&mut Self, T)) -> Self {
        let mut all = Self::default();
        rows.for_each(|row| add(&mut all, row));
        all
    }
}

#[derive(Serialize, Deserialize)]
pub struct Intent {
    pub id: Uuid,
    pub action: Name,
    /// By the policy or by a human.
    pub permitted: bool,
    /// It was put to a human, who has not answered.
    is_referred: bool,
    has_result: bool,
    goal: Digest,
    outcome: Option<CedarOutcome>,
}

impl Intent {
    pub fn lacks_outcome(&self) -> bool {
        self.permitted && !self.has_result
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Tally {
    /// The latest intent and escalation, whose outcomes may be still to come.
    pub intent: Option<Intent>,
    escalation: Option<(Uuid, Option<DecisionType>)>,
    intents: Rows,
    escalations: Rows,
    transitions: Rows,
    violations: Rows,
    ales: Rows,
    #[serde(with = "crate::carried::as_json")]
    summary: AuditSummary,
    denials: u64,
    permits_without_outcome: u64,
}

impl Tally {
    /// Takes each entry of the session up to its `SESSION_CLOSING`.
    pub fn take(&mut self, step: &Step<'_>) {
        let uncited = |record: Option<Name>, policy| u64::from(record.or(policy).is_none());
        match &step.event {
            Event::IdpSubmitted(idp) => {
                self.end_intent();
                let (id, action) = (idp.idp_id, idp.requested_action);
                let goal = idp
                    .declared_goal
                    .0
                    .map_or(Text::new(action.as_str()), |goal| goal.description)
                    .digest();
                let (permitted, is_referred, has_result) = (false, false, false);
                self.intent = Some(Intent {
                    id,
                    action,
                    permitted,
                    is_referred,
                    has_result,
                    goal,
                    outcome: None,
                });
            }
            Event::CedarPermit(permit) => {
                self.decide(Some(permit.idp_id), CedarOutcome::Permit);
                self.intent
                    .iter_mut()
                    .for_each(|intent| intent.permitted |= intent.id == permit.idp_id);
            }
            Event::CedarDeny(deny) => {
                self.decide(Some(deny.idp_id), CedarOutcome::Deny);
                self.denials += 1;
                // The rules may deny what a human has approved.
                self.intent.iter_mut().for_each(|it| it.is_referred &= it.id != deny.idp_id);
                self.summary.transparency_refs_missing +=
                    uncited(deny.record_id, deny.policy_reference);
            }
            Event::StateTransitioned(done) => {
                self.decide(Some(done.idp_id), CedarOutcome::Permit);
                let (from_state, to_state, action, timestamp) =
                    (done.from_state, done.to_state, done.action, done.timestamp);
                self.transitions.add(&[&TransitionSummary {
                    from_state,
                    to_state,
                    action,
                    timestamp,
                }]);
                self.summary.total_transitions += 1;
            }
            Event::PermitWithoutOutcome(ended) => {
                self.permits_without_outcome += 1;
                self.intent.iter_mut().for_each(|it| it.permitted &= it.id != ended.idp_id);
            }
            Event::ActionResult(result) => {
                self.intent.iter_mut().for_each(|it| it.has_result |= it.id == result.idp_id);
            }
            Event::HemTriggered(hem) => {
                if let Some(intent) = &mut self.intent {
                    intent.is_referred = hem.idp_id == Some(intent.id) && intent.outcome.is_none();
                }
                self.decide(hem.idp_id, CedarOutcome::HemRouted);
                self.end_escalation();
                self.escalation = Some((hem.hem_id, None));
                self.summary.hem_events_count += 1;
                self.summary.policy_rationale_gaps += u64::from(hem.policy_rationale_id.is_none());
                self.summary.transparency_refs_missing +=
                    uncited(hem.record_id, hem.policy_reference);
            }
            Event::HemResolved(resolved) if self.escalation == Some((resolved.hem_id, None)) => {
                let decision = resolved.decision_type;
                self.escalation = Some((resolved.hem_id, Some(decision)));
                if let Some(intent) = &mut self.intent {
                    // A source need not say which intent its escalation is about.
                    let is_about = intent.is_referred || step.payload.reported_by.0.is_some();
                    intent.permitted |= is_about && decision.approves();
                }
                self.summary.auto_approve_count += u64::from(decision == DecisionType::AutoApprove);
                if decision == DecisionType::Terminate {
                    self.summary.terminate_count += 1;
                    self.summary.decision_rationale_gaps +=
                        u64::from(resolved.decision_rationale_class.is_none());
                }
            }
            &Event::CapViolation(CapViolation {
                violation_id,
                tier,
                prohibition_id,
                action,
                outcome,
                ..
            })
            | &Event::CapHumanViolation(CapHumanViolation {
                violation_id,
                tier,
                prohibition_id,
                action,
                outcome,
                ..
            }) => {
                self.violations.add(&[&ViolationSummary {
                    violation_id,
                    tier,
                    prohibition_id,
                    action,
                    outcome,
                }]);
                self.summary.cap_violation_count += 1;
            }
            Event::CapConflict(_) => self.summary.jurisdictional_conflicts += 1,
            Event::SessionClosing(closing) => {
                self.end_intent();
                self.end_escalation();
                if closing.governance_decision != GovernanceDecision::Allow {
                    self.summary.transparency_refs_missing +=
                        uncited(closing.record_id, closing.policy_reference);
                }
            }
            Event::AleProposed(proposed) => self.ale(proposed.ale.decode().ok()),
            event if event.kind().is_ale() => self.ale(step.payload.record.decode().ok()),
            _ => {}
        }
    }

    pub fn has_violations(&self) -> bool {
        self.summary.cap_violation_count > 0
    }

    /// A SAR has these from version 4 of the log.
    pub fn state_later_counts(&mut self) {
        self.summary.denial_count = self.denials.into();
        self.summary.permits_without_outcome = self.permits_without_outcome.into();
    }

    /// Whether each part of `sar` that rests on entries which can expire agrees with the count.
    pub fn compare(&self, sar: &Sar<'_>) -> [(&'static str, bool); 4] {
        let intents = Rows::of(sar.idp_submissions.iter(), |rows, row| {
            rows.add(&[&row.idp_id, &row.goal_summary.digest(), &row.cedar_outcome]);
        });
        let escalations = Rows::of(sar.hem_events.iter(), |rows, row| {
            rows.add(&[&row.hem_id, &row.decision_type])
        });
        let transitions = Rows::of(sar.state_transitions.iter(), |rows, row| rows.add(&[&row]));
        [
            ("idp_submissions", intents == self.intents),
            ("hem_events", escalations == self.escalations),
            ("state_transitions", transitions == self.transitions),
            ("audit_summary", sar.audit_summary == self.summary),
        ]
    }

    /// As [`Self::compare`], for the parts whose entries never expire.
    pub fn compare_kept(&self, sar: &Sar<'_>) -> [(&'static str, bool); 2] {
        let violations = Rows::of(sar.cap_violations.iter(), |rows, row| rows.add(&[&row]));
        let ales = Rows::of(sar.ale_events.0.iter().flat_map(|list| list.iter()), |rows, row| {
            rows.add(&[
                &row.ale_event_id,
                &row.ale_event_type,
                &row.occurred_at,
                &row.recovery_ref,
            ]);
        });
        [("cap_violations", violations == self.violations), ("ale_events", ales == self.ales)]
    }

    /// An intent's outcome is the first thing that happened to it.
    fn decide(&mut self, id: Option<Uuid>, outcome: CedarOutcome) {
        if let Some(intent) = self.intent.as_mut().filter(|intent| Some(intent.id) == id) {
            intent.outcome.get_or_insert(outcome);
        }
    }

    fn ale(&mut self, header: Option<AleHeader>) {
        if let Some(ale) = header {
            self.ales.add(&[&ale.event_id, &ale.event_type, &ale.occurred_at, &ale.recovery_ref]);
            self.summary.ale_events_count += 1;
        }
    }

    fn end_intent(&mut self) {
        if let Some(Intent { id, goal, outcome, .. }) = self.intent.take() {
            self.intents.add(&[&id, &goal, &outcome.unwrap_or(CedarOutcome::Deny)]);
        }
    }

    fn end_escalation(&mut self) {
        if let Some((id, decision)) = self.escalation.take() {
            self.escalations.add(&[&id, &decision]);
        }
    }
}
