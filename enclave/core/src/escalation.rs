//! Human escalation: raising one, and passing it down the designation chain.

use gec_records::event::escalation::*;
use gec_records::event::registry::{Designation, TimeoutDisposition};
use gec_records::event::session::{
    BasisType, CedarOutcome, HemUrgency, Idp, PermitEnd, ReasoningMode,
};
use gec_records::event::{Event, EventType};
use gec_records::json::{Encode, Json, Omit, Text};
use gec_records::outcome::{Approvals, Code, Created, Outcome, PendingEscalation};
use gec_records::request::RaiseEscalation;
use gec_records::sar::{CloseReason, GovernanceDecision};
use gec_records::{Bytes, Name, Time, Uuid};

use crate::intent::check_room;
use crate::log::Gec;
use crate::prohibition::Ruling;
use crate::refusal::{OrRefuse, Result};
use crate::request::Caller;
use crate::scratch::{check_text, kept, lend};
use crate::state::{Cause, Escalation, IntentStage, Session};
use crate::{Judgement, Platform};

/// How long after a boot a timeout waits for the host to hand back the intent that it would approve.
const HAND_BACK_SECONDS: u64 = 600;

/// Why a session goes to a human.
#[derive(Clone, Copy)]
pub(crate) struct Referral<'a> {
    pub class: TriggerClass,
    pub source: TriggerSource,
    pub cause: Cause,
    pub prd_id: Option<Name>,
    pub detail: Text<'a>,
    /// How many different people must approve.
    pub approvals: u64,
    /// The intent that waits for the decision.
    pub idp: Option<&'a Idp<'a>>,
    /// Or the intent under which the agent did this other action, with these arguments.
    pub done: Option<(Uuid, Name, Omit<Json<'a>>)>,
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
            approvals: 1,
            idp: None,
            done: None,
        }
    }
}

impl<P: Platform> Gec<'_, P> {
    pub fn escalate(&mut self, number: u64, hem_id: Uuid, referral: &Referral<'_>) -> Result {
        let (session, idp) = (self.state.session(number)?, referral.idp);
        let about =
            idp.map(|idp| (idp.idp_id, idp.requested_action, idp.metadata)).or(referral.done);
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
            idp_id: about.map(|(id, ..)| id),
            requested_action: about.map(|(_, action, _)| action),
            goal_summary: Omit(
                idp.and_then(|idp| idp.declared_goal.0).map(|goal| goal.description),
            ),
            metadata: about.map(|(.., metadata)| metadata).unwrap_or_default(),
            call_hash: Omit::NONE,
            approvals_needed: Omit((referral.approvals > 1).then_some(referral.approvals)),
            trigger_class: referral.class,
            trigger_source: referral.source,
            detail: referral.detail,
            governance_decision: GovernanceDecision::Escalate,
            policy_rationale_id: named.or(of_policy.map(|(id, _)| *id)),
            record_id: referral.cause.record_id,
            policy_reference: referral.cause.policy_reference,
            timestamp: self.now,
        };
        self.record_request(number, &triggered)?;
        match idp.and_then(|idp| discrepancy(&triggered, idp)) {
            Some(discrepancy) => self.record(number, Event::HemLayerDiscrepancy(discrepancy)),
            None => Ok(()),
        }
    }

    /// Whatever was marked or detected, the approver can read the whole call and check it. Only
    /// what is never kept is missing from it.
    fn record_request(&mut self, number: u64, triggered: &HemTriggered<'_>) -> Result {
        let mut record = self.write(triggered, None)?;
        let dropped = self.strip(EventType::HemTriggered, &mut record)?;
        let stripped = self.write(&kept::<Json<'_>>(&record)?, None)?;
        let mut originals = self.set_aside(EventType::HemTriggered, &mut record, dropped)?;
        let mut logged: HemTriggered<'_> = kept(&record)?;
        let HemTriggered { goal_summary, metadata, .. } = kept(&stripped)?;
        if (logged.goal_summary, logged.metadata) != (goal_summary, metadata) {
            let call = Call { salt: Bytes(self.random.bytes()), goal_summary, metadata };
            originals.add_call(kept(&self.write(&call, None)?)?)?;
            logged.call_hash = call.digest().into();
        }
        self.record_scrubbed(None, Some(number), &Event::HemTriggered(logged), &originals)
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

    /// Whether this principal may decide the session's escalation now.
    pub fn is_with(&self, session: &Session, principal: Name) -> bool {
        let waits = session.terms().is_some() && session.closing.is_none();
        let Some(escalation) = session.escalation.filter(|_| waits) else { return false };
        let own = self.approvers(session).find(|(_, name)| *name == principal);
        if escalation.deadline == Time::MAX {
            own.is_some() || self.approvers(session).next().is_none()
        } else if escalation.approvals_needed > 1 || escalation.approved != 0 {
            own.is_some_and(|(place, _)| !escalation.is_approved_at(place))
        } else {
            let link = self.designation(session, escalation.position);
            link.is_some_and(|link| link.principal_id == principal)
        }
    }

    /// The entry of each escalation that is with this principal.
    pub fn entries_with(&self, principal: Name) -> impl Iterator<Item = u64> {
        let theirs = self.state.sessions.values().filter(move |it| self.is_with(it, principal));
        theirs.filter_map(|session| Some(session.escalation?.entry_sequence))
    }

    /// GAR 5.1: a HEM Principal sees what is with them now, and nothing else.
    pub fn list_escalations<'o>(
        &self,
        caller: &Caller<'_>,
        scratch: &'o mut P::Buffer,
    ) -> Result<Outcome<'o>> {
        self.check_residency(caller.id)?;
        let theirs = self.state.sessions.values().filter(|it| self.is_with(it, caller.id));
        let of_sessions = theirs.filter_map(|session| {
            let escalation = session.escalation?;
            let given = self.approvals_given(session, &escalation);
            let needed = escalation.approvals_needed.max(given.saturating_add(1));
            Some(PendingEscalation {
                hem_id: escalation.hem_id,
                session_id: session.id,
                trigger_class: escalation.class,
                deadline: escalation.deadline,
                entry_sequence: escalation.entry_sequence,
                partial_state: false,
                approvals: Omit((needed > 1).then_some(Approvals { given, needed })),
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
            approvals: Omit::NONE,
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
        let mut approval = None;
        if disposition == TimeoutDisposition::AutoApprove {
            let is_awaited = session.intent_at(IntentStage::Escalated).is_some()
                && self.waiting_intent(number).is_err();
            if is_awaited && self.now < self.identity.now(0).plus_seconds(HAND_BACK_SECONDS) {
                return Ok(());
            }
            approval = self.approval_by_silence(number, &escalation)?;
            if approval.is_none() {
                disposition = TimeoutDisposition::Terminate;
            }
        }
        let exhausted =
            HemChainExhausted { hem_id: escalation.hem_id, disposition, timestamp: self.now };
        self.record(number, Event::HemChainExhausted(exhausted))?;
        match disposition {
            TimeoutDisposition::AutoApprove => {
                approval.flatten().map(|judgement| self.permit(number, &judgement)).transpose()?;
                self.resolve(number, DecisionType::AutoApprove, None, None)
            }
            TimeoutDisposition::Terminate => {
                self.resolve(number, DecisionType::Terminate, None, None)
            }
            // Silence does not settle a gap. It now waits for anyone in the chain.
            TimeoutDisposition::Suspend if escalation.is_about_gap => Ok(()),
            TimeoutDisposition::Suspend => self.close(number, CloseReason::SessionTimeout, None),
        }
    }

    /// Silence approves only an intent that is not of high value, that needs one approval at most,
    /// that nothing forbids, and whose agent may still act. One that holds its permit already gets
    /// no judgement.
    fn approval_by_silence(
        &self,
        number: u64,
        escalation: &Escalation,
    ) -> Result<Option<Option<Judgement>>> {
        let session = self.state.session(number)?;
        let Some(intent) = session.intent else { return Ok(None) };
        let may = escalation.class.allows(DecisionType::AutoApprove)
            && self.check_authority(session.agent_id).is_ok()
            && (escalation.refusals, escalation.approvals_needed) == (0, 1)
            && intent.edge.is_some_and(|edge| !edge.high_value)
            && matches!(self.screen(number, intent.action)?.0, Ruling::Clear);
        if !may || intent.stage == IntentStage::Permitted {
            return Ok(may.then_some(None));
        }
        let judgement =
            self.check_unheld(session).and_then(|()| self.judge_waiting(number, None)).ok();
        let permits =
            |it: &Judgement| it.verdict.outcome != CedarOutcome::Deny && it.approvals <= 1;
        Ok(judgement.filter(permits).map(Some))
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
        self.waiting.forget(number);
        if decision_type == DecisionType::Redirect {
            self.end_permit(number, PermitEnd::Redirected)?;
        }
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
