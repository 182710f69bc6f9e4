//! Summarises the rows that the host streams back. Nothing here is trusted until the digest matches.

use gec_records::buffer::Buffer;
use gec_records::entry::{Payload, lines};
use gec_records::event::escalation::DecisionType;
use gec_records::event::lifecycle::AleHeader;
use gec_records::event::session::*;
use gec_records::event::{Event, EventType};
use gec_records::json::{Encode, Json, Omit, Text};
use gec_records::outcome::Code;
use gec_records::sar::*;
use gec_records::{Digest, Name, Time, Uuid};

use crate::limits::ROWS_IN_A_SESSION;
use crate::refusal::{OrRefuse, Result};
use crate::scratch::{Array, kept};
use crate::state::{effective_ale, fold};

/// Far more than any session's SAR. It bounds what a host can make the builder hold.
const MAX_SAR_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct SarBuilder<B> {
    pub(super) number: u64,
    pub(super) digest: Digest,
    rows: u64,
    pub(super) opened: Option<Opening>,
    /// The latest intent and escalation, which later entries can still change.
    intent: Option<IntentRow<B>>,
    escalation: Option<HemSummary>,
    pub(super) intents: Array<B>,
    pub(super) escalations: Array<B>,
    pub(super) transitions: Array<B>,
    pub(super) violations: Array<B>,
    pub(super) ales: Array<B>,
    pub(super) summary: AuditSummary,
    pub(super) note: Option<Note>,
}

#[derive(Clone, Copy)]
pub(super) struct Opening {
    pub at: Time,
    pub so_type_id: Name,
    pub cedar_policy_hash: Digest,
    pub reported_by: Omit<Name>,
}

struct IntentRow<B> {
    idp_id: Uuid,
    goal: B,
    outcome: Option<CedarOutcome>,
    hem_id: Option<Uuid>,
    hem_decision: Option<DecisionType>,
}

fn count(counter: &mut u64, when: bool) {
    *counter = counter.saturating_add(when.into());
}

impl<B: Buffer + Default> SarBuilder<B> {
    pub fn new(number: u64) -> Self {
        let (denial_count, permits_without_outcome) = (0.into(), 0.into());
        let summary = AuditSummary { denial_count, permits_without_outcome, ..Default::default() };
        Self { number, summary, ..Self::default() }
    }

    pub fn take_rows(&mut self, payloads: &[u8]) -> Result {
        for line in lines(payloads) {
            self.digest = fold(self.digest, Digest::of(line));
            count(&mut self.rows, true);
            let payload = Json::assume_canonical(line)
                .ok()
                .and_then(|json| json.decode::<Payload<'_>>().ok());
            let row = payload.and_then(|payload| Some((payload, payload.event().ok()?)));
            let (payload, event) =
                row.or_refuse(Code::Incomplete, "a row is not the payload of an entry")?;
            // Until the digest is checked, a row that does not fit is the host's fault.
            let taken = self.take(&payload, &event).is_ok();
            let arrays =
                [&self.intents, &self.escalations, &self.transitions, &self.violations, &self.ales];
            let size = arrays.into_iter().map(Array::size).fold(0, usize::saturating_add);
            require!(
                taken && size <= MAX_SAR_BYTES && self.rows <= 2 * ROWS_IN_A_SESSION,
                Incomplete,
                "the rows are not the session's"
            );
        }
        Ok(())
    }

    fn take(&mut self, payload: &Payload<'_>, event: &Event<'_>) -> Result {
        let summary = &mut self.summary;
        let mut outcome_of = |idp_id: Option<Uuid>, outcome| {
            if let Some(row) = self.intent.as_mut().filter(|row| Some(row.idp_id) == idp_id) {
                row.outcome.get_or_insert(outcome);
            }
        };
        match *event {
            Event::SessionOpened(SessionOpened { so_type_id, cedar_policy_hash, .. }) => {
                let (at, reported_by) = (payload.recorded_at, payload.reported_by);
                self.opened = Some(Opening { at, so_type_id, cedar_policy_hash, reported_by });
            }
            Event::IdpSubmitted(ref idp) => {
                self.end_intent()?;
                let mut goal = B::default();
                let action = Text::new(idp.requested_action.as_str());
                idp.declared_goal.0.map_or(action, |goal| goal.description).encode(&mut goal)?;
                self.intent = Some(IntentRow {
                    idp_id: idp.idp_id,
                    goal,
                    outcome: None,
                    hem_id: None,
                    hem_decision: None,
                });
            }
            Event::CedarPermit(permit) => outcome_of(Some(permit.idp_id), CedarOutcome::Permit),
            Event::CedarDeny(deny) => {
                outcome_of(Some(deny.idp_id), CedarOutcome::Deny);
                count(summary.denial_count.0.get_or_insert(0), true);
                count(
                    &mut summary.transparency_refs_missing,
                    deny.record_id.or(deny.policy_reference).is_none(),
                );
            }
            Event::StateTransitioned(StateTransitioned {
                idp_id,
                from_state,
                to_state,
                action,
                timestamp,
                ..
            }) => {
                outcome_of(Some(idp_id), CedarOutcome::Permit);
                count(&mut summary.total_transitions, true);
                self.transitions.push(&TransitionSummary {
                    from_state,
                    to_state,
                    action,
                    timestamp,
                })?;
            }
            Event::HemTriggered(ref hem) => {
                outcome_of(hem.idp_id, CedarOutcome::HemRouted);
                count(&mut summary.hem_events_count, true);
                count(&mut summary.policy_rationale_gaps, hem.policy_rationale_id.is_none());
                count(
                    &mut summary.transparency_refs_missing,
                    hem.record_id.or(hem.policy_reference).is_none(),
                );
                if let Some(row) = self.intent.as_mut().filter(|row| Some(row.idp_id) == hem.idp_id)
                {
                    (row.hem_id, row.hem_decision) = (Some(hem.hem_id), None);
                }
                self.end_escalation()?;
                self.escalation = Some(HemSummary {
                    hem_id: hem.hem_id,
                    trigger_class: hem.trigger_class,
                    trigger_source: hem.trigger_source,
                    policy_rationale_id: hem.policy_rationale_id,
                    decision_type: None,
                    decision_rationale_class: None,
                    resolution_time_seconds: None,
                });
            }
            Event::HemResolved(resolved) => {
                let pending = self
                    .escalation
                    .as_mut()
                    .filter(|row| row.hem_id == resolved.hem_id && row.decision_type.is_none());
                let Some(row) = pending else { return Ok(()) };
                row.decision_type = Some(resolved.decision_type);
                row.decision_rationale_class = resolved.decision_rationale_class;
                row.resolution_time_seconds = Some(resolved.resolution_time_seconds);
                let terminated = resolved.decision_type == DecisionType::Terminate;
                count(&mut summary.terminate_count, terminated);
                count(
                    &mut summary.auto_approve_count,
                    resolved.decision_type == DecisionType::AutoApprove,
                );
                count(
                    &mut summary.decision_rationale_gaps,
                    terminated && resolved.decision_rationale_class.is_none(),
                );
                if let Some(row) =
                    self.intent.as_mut().filter(|row| row.hem_id == Some(resolved.hem_id))
                {
                    row.hem_decision = Some(resolved.decision_type);
                }
            }
            Event::CapViolation(v) => {
                let (violation_id, prohibition_id) = (v.violation_id, v.prohibition_id);
                self.violation(&ViolationSummary {
                    violation_id,
                    tier: v.tier,
                    prohibition_id,
                    action: v.action,
                    outcome: v.outcome,
                })?;
            }
            Event::CapHumanViolation(v) => {
                let (violation_id, prohibition_id) = (v.violation_id, v.prohibition_id);
                self.violation(&ViolationSummary {
                    violation_id,
                    tier: v.tier,
                    prohibition_id,
                    action: v.action,
                    outcome: v.outcome,
                })?;
            }
            Event::PermitWithoutOutcome(_) => {
                count(summary.permits_without_outcome.0.get_or_insert(0), true)
            }
            Event::CapConflict(_) => count(&mut summary.jurisdictional_conflicts, true),
            Event::SessionClosing(closing) => {
                let cited = closing.record_id.or(closing.policy_reference).is_some();
                count(
                    &mut summary.transparency_refs_missing,
                    !cited && closing.governance_decision != GovernanceDecision::Allow,
                );
                self.end_intent()?;
                self.end_escalation()?;
            }
            _ => {
                let (kind, ale) =
                    effective_ale(event, payload.record).or_refuse(Code::Incomplete, "row")?;
                let header: AleHeader = ale.decode().or_refuse(Code::Incomplete, "row")?;
                count(&mut summary.ale_events_count, true);
                if matches!(event, Event::AleProposed(_)) {
                    self.note = Some(Note::AttestationGapWarning);
                }
                self.ales.push(&AleSummary {
                    ale_event_id: header.event_id,
                    ale_event_type: kind,
                    occurred_at: header.occurred_at,
                    recovery_ref: header.recovery_ref,
                    summary: Text::new(describe(kind)),
                })?;
            }
        }
        Ok(())
    }

    fn violation(&mut self, row: &ViolationSummary) -> Result {
        count(&mut self.summary.cap_violation_count, true);
        self.violations.push(row)
    }

    fn end_intent(&mut self) -> Result {
        let Some(row) = self.intent.take() else { return Ok(()) };
        self.intents.push(&IdpSummary {
            idp_id: row.idp_id,
            goal_summary: kept(&row.goal)?,
            // Only a source can leave an intent undecided, and nothing was done under it.
            cedar_outcome: row.outcome.unwrap_or(CedarOutcome::Deny),
            hem_triggered: row.hem_id.is_some(),
            hem_decision: row.hem_decision,
        })
    }

    fn end_escalation(&mut self) -> Result {
        self.escalation.take().map_or(Ok(()), |row| self.escalations.push(&row))
    }
}

fn describe(ale: EventType) -> &'static str {
    match ale {
        EventType::SessionRevoked => "The session's authority was revoked.",
        EventType::PartialStateRecorded => "The session left its object in a partial state.",
        EventType::ChildRevoked => "A child of the session's mandate was revoked.",
        EventType::ClusterPartialRevocation => "A member of the session's cluster was revoked.",
        EventType::SiblingRevoked => "Another session on the same object was revoked.",
        EventType::TreeRecoveryInitiated => "Recovery began in the session's delegation tree.",
        EventType::BudgetTransfer => "Budget moved between members of the session's cluster.",
        EventType::ClusterBlockStart => "The session's cluster was blocked.",
        EventType::ClusterBlockEnd => "The session's cluster was unblocked.",
        _ => "The agent's authority changed.",
    }
}
