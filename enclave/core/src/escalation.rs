//! Human escalation: raising one, and passing it down the designation chain.

use gec_records::event::Event;
use gec_records::event::escalation::*;
use gec_records::event::registry::{Designation, TimeoutDisposition};
use gec_records::event::session::{BasisType, HemUrgency, Idp, ReasoningMode};
use gec_records::json::{Omit, Text};
use gec_records::outcome::{Code, Created, Outcome, PendingEscalation};
use gec_records::request::RaiseEscalation;
use gec_records::sar::{CloseReason, GovernanceDecision};
use gec_records::{Name, Uuid};

use crate::Platform;
use crate::intent::check_room;
use crate::log::Gec;
use crate::prohibition::Ruling;
use crate::refusal::{OrRefuse, Result};
use crate::request::Caller;
use crate::scratch::{check_text, lend};
use crate::state::{Cause, Escalation, Session};

/// Why a session goes to a human.
#[derive(Clone, Copy)]
pub(crate) struct Referral<'a> {
    pub class: TriggerClass,
    pub source: TriggerSource,
    pub cause: Cause,
    pub prd_id: Option<Name>,
    pub detail: Text<'a>,
    /// The intent that waits for the decision.
    pub idp: Option<&'a Idp<'a>>,
    /// Or the intent under which the agent did this other action.
    pub done: Option<(Uuid, Name)>,
}

impl<'a> Referral<'a> {
    pub fn new(class: TriggerClass, cause: Cause, detail: &'a str) -> Self {
        let source = TriggerSource::SystemEvent;
        Self {
            class,
            source,
            cause,
            prd_id: None,
            detail: Text::new(detail),
            idp: None,
            done: None,
        }
    }
}

impl<P: Platform> Gec<'_, P> {
    pub fn escalate(&mut self, number: u64, hem_id: Uuid, referral: &Referral<'_>) -> Result {
        let (session, idp) = (self.state.session(number)?, referral.idp);
        let about = idp.map(|idp| (idp.idp_id, idp.requested_action)).or(referral.done);
        // A PRD that a policy names but nobody registered is a gap, like no PRD at all.
        let named = referral.prd_id.filter(|id| self.state.rationales.contains_key(id));
        let mut rationales = self.state.rationales.iter();
        let of_policy = rationales.find(|(_, prd)| Some(prd.policy_id) == referral.cause.either());
        let triggered = HemTriggered {
            hem_id,
            session_id: session.id,
            agent_id: Some(session.agent_id),
            so_id: session.so_id,
            so_state: self.so_state(number),
            idp_id: about.map(|(id, _)| id),
            requested_action: about.map(|(_, action)| action),
            goal_summary: Omit(
                idp.and_then(|idp| idp.declared_goal.0).map(|goal| goal.description),
            ),
            metadata: Omit(idp.and_then(|idp| idp.metadata.0)),
            trigger_class: referral.class,
            trigger_source: referral.source,
            detail: referral.detail,
            governance_decision: GovernanceDecision::Escalate,
            policy_rationale_id: named.or(of_policy.map(|(id, _)| *id)),
            record_id: referral.cause.record_id,
            policy_reference: referral.cause.policy_reference,
            timestamp: self.now,
        };
        self.record(number, Event::HemTriggered(triggered))?;
        match idp.and_then(|idp| discrepancy(&triggered, idp)) {
            Some(discrepancy) => self.record(number, Event::HemLayerDiscrepancy(discrepancy)),
            None => Ok(()),
        }
    }

    /// For the trigger classes that only something outside the GEC can observe.
    pub fn raise_escalation(&mut self, raised: &RaiseEscalation<'_>) -> Result<Outcome<'static>> {
        let class = raised.trigger_class;
        require!(
            class >= TriggerClass::ProximityTriggered,
            OperationInvalid,
            "only the GEC raises trigger class {class}"
        );
        check_text(raised.detail, "detail", 1000)?;
        let id = raised.session_id;
        let number = self.state.session_numbers.get(&id).copied();
        number.map_or(Ok(()), |number| self.enforce_deadlines(number))?;
        let governed = |n: &u64| {
            self.state.session(*n).is_ok_and(|s| s.closing.is_none() && s.terms().is_some())
        };
        let number = number
            .filter(governed)
            .ok_or_else(|| refusal!(SessionNotOpen, "this GEC governs no open session {id}"))?;
        self.check_no_escalation(number)?;
        check_room(self.state.session(number)?.tally)?;
        let referral = Referral {
            source: raised.trigger_source.0.unwrap_or(TriggerSource::SystemEvent),
            prd_id: raised.policy_rationale_id.0,
            detail: raised.detail,
            ..Referral::new(class, Cause::policy(raised.policy_reference), "")
        };
        let hem_id = self.new_id();
        self.escalate(number, hem_id, &referral)?;
        Ok(Outcome::Created(Created { id: hem_id }))
    }

    /// The link at `position` in the chain of a session that this GEC governs.
    pub fn designation(&self, session: &Session, position: usize) -> Option<Designation> {
        session.terms()?;
        self.state.object(&session.so_id).ok()?.1.chain.get(position).copied()
    }

    /// GAR 5.1: a HEM Principal sees what is with them now, and nothing else.
    pub fn list_escalations<'o>(
        &self,
        caller: &Caller<'_>,
        scratch: &'o mut P::Buffer,
    ) -> Result<Outcome<'o>> {
        self.check_residency(caller.id)?;
        let of_sessions =
            self.state.sessions.values().filter(|s| s.closing.is_none()).filter_map(|session| {
                let Escalation { hem_id, class, deadline, entry_sequence, position, .. } =
                    session.escalation?;
                self.designation(session, position)
                    .filter(|link| link.principal_id == caller.id)?;
                let session_id = session.id;
                Some(PendingEscalation {
                    hem_id,
                    session_id,
                    trigger_class: class,
                    deadline,
                    entry_sequence,
                    partial_state: false,
                })
            });
        let partial =
            self.state.partial_states.values().filter(|partial| self.may_dispose(caller, partial));
        let of_partial_states = partial.map(|partial| PendingEscalation {
            hem_id: partial.hem_id,
            session_id: partial.session_id,
            trigger_class: TriggerClass::ProximityTriggered,
            deadline: partial.deadline,
            entry_sequence: partial.hem_sequence,
            partial_state: true,
        });
        lend(of_sessions.chain(of_partial_states).take(1000), scratch).map(Outcome::Escalations)
    }

    pub fn pending(&self, number: u64) -> Result<Escalation> {
        self.state.session(number)?.escalation.or_refuse(Code::Internal, "no escalation is pending")
    }

    /// Hands the escalation to the next principal. Returns false if there is none.
    pub fn pass_on(&mut self, number: u64, cause: ReassignmentCause) -> Result<bool> {
        let escalation = self.pending(number)?;
        let position = escalation.position.saturating_add(1);
        let Some(next) = self.designation(self.state.session(number)?, position) else {
            return Ok(false);
        };
        let moved = HemReassigned {
            hem_id: escalation.hem_id,
            cause,
            position: position as u64,
            principal_id: next.principal_id,
            deadline: self.now.plus_seconds(next.timeout_seconds),
        };
        self.record(number, Event::HemReassigned(moved)).map(|()| true)
    }

    /// Nobody is left to ask.
    pub fn exhaust_chain(&mut self, number: u64) -> Result {
        let (escalation, session) = (self.pending(number)?, self.state.session(number)?);
        let mut disposition = self.state.object(&session.so_id)?.1.on_timeout;
        if disposition == TimeoutDisposition::AutoApprove
            && !self.may_auto_approve(number, &escalation)?
        {
            disposition = TimeoutDisposition::Terminate;
        }
        let exhausted =
            HemChainExhausted { hem_id: escalation.hem_id, disposition, timestamp: self.now };
        self.record(number, Event::HemChainExhausted(exhausted))?;
        match disposition {
            TimeoutDisposition::AutoApprove => {
                self.resolve(number, DecisionType::AutoApprove, None, None)
            }
            TimeoutDisposition::Terminate => {
                self.resolve(number, DecisionType::Terminate, None, None)
            }
            TimeoutDisposition::Suspend => self.close(number, CloseReason::SessionTimeout, None),
        }
    }

    /// Silence approves only a waiting intent that is not of high value, that nothing prohibits,
    /// and whose agent may still act.
    fn may_auto_approve(&self, number: u64, escalation: &Escalation) -> Result<bool> {
        let session = self.state.session(number)?;
        let Some(intent) = session.intent else { return Ok(false) };
        Ok(escalation.class.allows(DecisionType::AutoApprove)
            && self.check_authority(session.agent_id).is_ok()
            && escalation.refusals == 0
            && intent.edge.is_some_and(|edge| !edge.high_value)
            && matches!(self.screen(number, intent.action)?.0, Ruling::Clear))
    }

    pub fn resolve(
        &mut self,
        number: u64,
        decision_type: DecisionType,
        decided_by: Option<Name>,
        class: Option<Name>,
    ) -> Result {
        let escalation = self.pending(number)?;
        let resolved = HemResolved {
            hem_id: escalation.hem_id,
            agent_id: Some(self.state.session(number)?.agent_id),
            policy_reference: escalation.cause.either(),
            decision_type,
            decision_rationale_class: class,
            decided_by,
            resolution_time_seconds: self.now.seconds_since(escalation.triggered_at),
        };
        self.witness_required |= decision_type.approves();
        self.record(number, Event::HemResolved(resolved))?;
        match decision_type {
            DecisionType::Terminate => self.terminate(number, &escalation, decided_by),
            _ => Ok(()),
        }
    }
}

/// GAR 8.2: a policy saw a need for a human where the agent signalled no doubt.
fn discrepancy<'a>(triggered: &HemTriggered<'_>, idp: &Idp<'_>) -> Option<HemLayerDiscrepancy<'a>> {
    let confidence = idp.confidence_level.0.filter(|level| level.get() >= 0.8)?;
    let doubts = idp.hem_urgency != HemUrgency::None
        || idp.reasoning_basis.0?.kind == BasisType::UncertaintyReduction;
    (!doubts).then_some(HemLayerDiscrepancy {
        hem_id: triggered.hem_id,
        trigger_class: triggered.trigger_class,
        idp_id: idp.idp_id,
        idp_reasoning_mode: idp.reasoning_mode.0.unwrap_or(ReasoningMode::Routine),
        idp_confidence_level: confidence,
        idp_hem_urgency: idp.hem_urgency,
        discrepancy_note: Text::new(
            "the intent was escalated, though the agent signalled no uncertainty",
        ),
        timestamp: triggered.timestamp,
    })
}
