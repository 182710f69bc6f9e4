//! An action: the intent, and the decision on it.

use gec_records::event::Event;
use gec_records::event::escalation::{TriggerClass, TriggerSource};
use gec_records::event::prohibition::ViolationOutcome;
use gec_records::event::session::*;
use gec_records::json::{Kind, Omit};
use gec_records::outcome::{Code, Decided, Outcome};
use gec_records::sar::GovernanceDecision;
use gec_records::{Name, name};

use crate::escalation::Referral;
use crate::limits::*;
use crate::log::Gec;
use crate::prohibition::Ruling;
use crate::refusal::{OrRefuse, Result};
use crate::request::Caller;
use crate::state::{Cause, Constrained, Intent, Tally};
use crate::{Platform, Question, Verdict};

impl<P: Platform> Gec<'_, P> {
    pub fn submit_intent(
        &mut self,
        caller: &Caller<'_>,
        idp: &Idp<'_>,
    ) -> Result<Outcome<'static>> {
        let number = self.acting_session(caller, idp.session_id)?;
        check_form(idp)?;
        self.check_fit(number, idp)?;
        self.check_window()?;
        self.record(number, Event::IdpSubmitted(*idp))?;
        self.decide(number, idp).map(Outcome::Decided)
    }

    fn check_fit(&self, number: u64, idp: &Idp<'_>) -> Result {
        let (session, instance) = (self.state.session(number)?, self.identity.instance);
        let named = idp.gec_instance_id.0.or((!is_full(idp)).then_some(instance));
        require!(named == Some(instance), IdpMalformed, "`gec_instance_id` must be {instance}");
        require!(
            idp.so_id == session.so_id,
            IdpObjectMismatch,
            "the session is for object {}",
            session.so_id
        );
        require!(
            idp.mandate_id == session.mandate_id,
            IdpMandateMismatch,
            "the session is under mandate {}",
            session.mandate_id
        );
        let mission_fits =
            idp.mission_ref.0.is_none_or(|mission| session.mission_ref == Some(mission));
        require!(mission_fits, IdpMandateMismatch, "`mission_ref` is not the mandate's");
        let step = session.tally.step_sequence;
        require!(
            idp.step_sequence > step,
            IdpDuplicate,
            "`step_sequence` must be greater than {step}"
        );
        require!(
            session.last_idp_id != Some(idp.idp_id),
            IdpDuplicate,
            "`idp_id` is that of the last intent"
        );
        if let Some(Intent { idp_id, .. }) = session.intent {
            return Err(refusal!(
                IdpOutstanding,
                "first record the transition or failure of intent {idp_id}"
            ));
        }
        require!(
            !session.blocked_on_child || idp.hem_urgency == HemUrgency::Required,
            DelegationBlocked,
            "a child that this session depends on was revoked; delegate again or escalate"
        );
        check_room(session.tally)?;

        let (object, kind) = self.state.object(&session.so_id)?;
        let moves = |edge: crate::state::Edge| edge.from != edge.to;
        let rival = self.state.sessions.get(&object.mover).and_then(|other| other.intent?.edge);
        require!(
            !(kind.edge(object.state, &idp.requested_action).is_some_and(moves)
                && rival.is_some_and(moves)),
            Conflict,
            "another session is about to change the object's state; try again when it has"
        );
        Ok(())
    }

    /// Prohibitions first, so that no other refusal can hide an attempt; then the mandate, the
    /// policies and the state machine. Only what all of them allow can go to a human.
    fn decide(&mut self, number: u64, idp: &Idp<'_>) -> Result<Decided> {
        let conflict = match self.screen_intent(number, idp)? {
            Ruling::Violation(breach) => {
                let suspends = self.record_violation(
                    number,
                    &breach,
                    idp.requested_action,
                    ViolationOutcome::Refused,
                )?;
                let denied =
                    self.deny(number, idp, DenyCode::Prohibition, Cause::record(breach.id))?;
                return self.suspend_for(number, suspends).map(|()| denied);
            }
            Ruling::Conflict(conflict) => Some(conflict),
            Ruling::Clear => None,
        };
        let session = self.state.session(number)?;
        let terms = session.terms().or_refuse(Code::Internal, "no mandate")?;
        let state = self.state.object(&session.so_id)?.0.state;
        if !terms.states.has(state)
            || !terms.actions.iter().any(|own| own.covers(&idp.requested_action))
        {
            return self.deny(
                number,
                idp,
                DenyCode::Mandate,
                Cause::policy(name!("gec:mandate-scope")),
            );
        }
        let verdict = self.ask_policies(number, idp.requested_action, Some(idp))?;
        let cause = Cause { record_id: verdict.record_id, policy_reference: Some(verdict.policy) };
        if verdict.outcome == CedarOutcome::Deny {
            return self.deny(number, idp, DenyCode::Policy, cause);
        }
        let Some(edge) = session.intent.and_then(|intent| intent.edge) else {
            return self.deny(
                number,
                idp,
                DenyCode::StateMachine,
                Cause::policy(name!("gec:state-machine")),
            );
        };

        let referral = |class, cause, detail| Referral {
            idp: Some(idp),
            prd_id: verdict.prd_id,
            ..Referral::new(class, cause, detail)
        };
        let referral = if let Some(conflict) = conflict {
            referral(
                TriggerClass::JurisdictionalConflict,
                Cause::record(conflict.forbidding),
                "the laws of two jurisdictions conflict",
            )
        } else if verdict.outcome == CedarOutcome::HemRouted {
            referral(TriggerClass::CedarRouted, cause, "a policy requires a human's decision")
        } else if edge.requires_hem {
            referral(
                TriggerClass::CedarRouted,
                Cause::policy(name!("gec:requires-hem")),
                "the transition requires a human's decision",
            )
        } else if idp.hem_urgency == HemUrgency::Required {
            let asked = referral(
                TriggerClass::AgentEscalated,
                cause,
                "the agent asked for a human's decision",
            );
            Referral { source: TriggerSource::AgentDetected, ..asked }
        } else {
            let (so_state, policy_reference) = (self.so_state(number), Some(verdict.policy));
            let permit = CedarPermit { idp_id: idp.idp_id, so_state, policy_reference };
            self.witness_required |=
                edge.irreversible || self.platform.asks_for_witness(verdict.policy);
            self.record(number, Event::CedarPermit(permit))?;
            return Ok(decided(idp, CedarOutcome::Permit, cause));
        };
        let hem_id = self.new_id();
        if let Some(conflict) = conflict {
            self.record_conflict(number, &conflict, Some(hem_id))?;
        }
        self.escalate(number, hem_id, &referral)?;
        Ok(Decided {
            hem_id: hem_id.into(),
            ..decided(idp, CedarOutcome::HemRouted, referral.cause)
        })
    }

    pub fn ask_policies(
        &self,
        number: u64,
        action: Name,
        idp: Option<&Idp<'_>>,
    ) -> Result<Verdict> {
        let session = self.state.session(number)?;
        let (object, kind) = self.state.object(&session.so_id)?;
        let bound = [Constrained::Agent(session.agent_id), Constrained::Session(number)];
        Ok(self.platform.decide(&Question {
            agent_id: session.agent_id,
            action,
            so_id: session.so_id,
            so_type_id: kind.id,
            state: kind.state_name(object.state),
            mission_ref: session.mission_ref,
            now: self.now,
            idp,
            constraints: bound.each_ref().map(|subject| self.state.constraints_on(subject)),
        }))
    }

    /// The state of the object of a session that this GEC governs.
    pub fn so_state(&self, number: u64) -> Omit<Name> {
        let session = self.state.session(number).ok().filter(|session| session.terms().is_some());
        let object = session.and_then(|session| self.state.object(&session.so_id).ok());
        Omit(object.map(|(object, kind)| kind.state_name(object.state)))
    }

    fn deny(
        &mut self,
        number: u64,
        idp: &Idp<'_>,
        deny_code: DenyCode,
        cause: Cause,
    ) -> Result<Decided> {
        let deny = CedarDeny {
            idp_id: idp.idp_id,
            agent_id: Some(self.state.session(number)?.agent_id),
            so_state: self.so_state(number),
            governance_decision: GovernanceDecision::Deny,
            deny_code,
            record_id: cause.record_id,
            policy_reference: cause.policy_reference,
        };
        self.record(number, Event::CedarDeny(deny))?;
        Ok(Decided { deny_code: deny_code.into(), ..decided(idp, CedarOutcome::Deny, cause) })
    }
}

fn decided(idp: &Idp<'_>, decision: CedarOutcome, cause: Cause) -> Decided {
    let (record_id, policy_reference) = (Omit(cause.record_id), Omit(cause.policy_reference));
    Decided {
        idp_id: idp.idp_id,
        decision,
        deny_code: Omit::NONE,
        record_id,
        policy_reference,
        hem_id: Omit::NONE,
    }
}

fn is_full(idp: &Idp<'_>) -> bool {
    let says_more = idp.declared_goal.0.is_some()
        || idp.reasoning_basis.0.is_some()
        || idp.confidence_level.0.is_some();
    idp.profile.0.map_or(says_more, |profile| profile == IdpProfile::Standard)
}

pub(crate) fn check_form(idp: &Idp<'_>) -> Result {
    let (goal, basis) = (idp.declared_goal.0, idp.reasoning_basis.0);
    require!(
        !is_full(idp) || (goal.is_some() && basis.is_some() && idp.confidence_level.0.is_some()),
        IdpMalformed,
        "a full IDP has `declared_goal`, `reasoning_basis` and `confidence_level`"
    );
    require!(
        !idp.requested_action.has_wildcard(),
        IdpMalformed,
        "`requested_action` must not have a wildcard"
    );
    require!(
        !goal.is_some_and(|g| g.description.is_longer_than(500)),
        IdpMalformed,
        "a goal has at most 500 characters"
    );
    require!(
        !basis.is_some_and(|b| b.description.is_longer_than(1000)),
        IdpMalformed,
        "a reasoning basis has at most 1,000 characters"
    );
    require!(
        idp.metadata.0.is_none_or(|data| data.kind() == Kind::Object),
        IdpMalformed,
        "`metadata` must be an object"
    );
    match basis.map(|basis| basis.kind) {
        Some(BasisType::MissionStage) if idp.mission_ref.0.is_none() => {
            Err(refusal!(IdpMalformed, "MISSION_STAGE needs `mission_ref`"))
        }
        Some(BasisType::RetryContinuation)
            if idp.context_refs.0.is_none_or(|refs| refs.is_empty()) =>
        {
            Err(refusal!(
                IdpMalformed,
                "RETRY_CONTINUATION needs the earlier `idp_id` in `context_refs`"
            ))
        }
        _ => Ok(()),
    }
}

/// Keeps the session small enough that its SAR can always be built.
pub(crate) fn check_room(tally: Tally) -> Result {
    require!(
        tally.intents < ACTIONS_IN_A_SESSION
            && tally.goal_bytes < GOAL_BYTES_IN_A_SESSION
            && tally.row_bytes < ROW_BYTES_IN_A_SESSION
            && tally.rows < ROWS_IN_A_SESSION
            && tally.violations < VIOLATIONS_IN_A_SESSION
            && tally.escalations < ESCALATIONS_IN_A_SESSION,
        SessionFull,
        "the session has reached a limit on its size; close it and open another"
    );
    Ok(())
}
