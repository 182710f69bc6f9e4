//! An action: the intent, and the decision on it.

use gec_records::event::Event;
use gec_records::event::escalation::{TriggerClass, TriggerSource};
use gec_records::event::prohibition::ViolationOutcome;
use gec_records::event::session::*;
use gec_records::json::{Kind, Omit};
use gec_records::outcome::{Code, Decided, Outcome};
use gec_records::{Name, argument, name};

use crate::Platform;
use crate::approval::TOO_FEW_APPROVERS;
use crate::escalation::Referral;
use crate::facts::{Putting, denial};
use crate::limits::*;
use crate::log::Gec;
use crate::permit::decided;
use crate::prohibition::Ruling;
use crate::refusal::{OrRefuse, Result};
use crate::request::Caller;
use crate::state::{Cause, Intent, Tag, Tally};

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
        self.marks.action = Some(idp.requested_action);
        self.check_vault_for(&Event::IdpSubmitted(*idp))?;
        self.record(number, Event::IdpSubmitted(*idp))?;
        if self.state.session(number)?.intent.is_some_and(|intent| intent.arguments.is_none()) {
            let _one_for_each_session =
                self.state.unsaved.declared.insert(number, Tag::of_arguments(idp.metadata));
        }
        let decided = self.decide(number, idp)?;
        let keeps =
            decided.decision != CedarOutcome::Deny && self.keeps_result(idp.requested_action);
        Ok(Outcome::Decided(Decided { keep_result: Omit(keeps.then_some(true)), ..decided }))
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
        let edge = kind.edge(object.state, &idp.requested_action);
        require!(
            !edge.is_some_and(|edge| edge.irreversible) || self.has_room_for_irreversible(session),
            SessionFull,
            "the session has had its share of irreversible actions; close it and open another"
        );
        let moves = |edge: crate::state::Edge| edge.from != edge.to;
        let rival = self.state.sessions.get(&object.mover).and_then(|other| other.intent?.edge);
        require!(
            !(edge.is_some_and(moves) && rival.is_some_and(moves)),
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
                let denied = self.deny(number, DenyCode::Prohibition, Cause::record(breach.id))?;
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
            return self.deny(number, DenyCode::Mandate, Cause::policy(name!("gec:mandate-scope")));
        }
        let judgement = self.judge(number, idp.requested_action, Some(idp), Putting::default())?;
        let (verdict, cause) = (judgement.verdict, judgement.cause());
        let edge = session.intent.and_then(|intent| intent.edge);
        self.record_shadow(number, idp.idp_id, &judgement)?;
        if verdict.outcome == CedarOutcome::Deny {
            return self.deny_for(number, &judgement);
        }
        let Some(edge) = edge else {
            return self.deny(
                number,
                DenyCode::StateMachine,
                Cause::policy(name!("gec:state-machine")),
            );
        };

        let referral = |class, cause, detail| Referral {
            idp: Some(idp),
            prd_id: verdict.prd_id,
            approvals: judgement.approvals,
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
            return self.permit(number, &judgement);
        };
        let approvers = self.approvers(self.state.session(number)?).count() as u64;
        if judgement.approvals > approvers.max(1) {
            return self.deny_for(number, &denial(TOO_FEW_APPROVERS));
        }
        // Padding an argument must not take it out of the approver's sight.
        if idp.metadata.0.is_some_and(|it| self.hides_from_approver(idp.requested_action, it)) {
            return self.deny_for(number, &denial(name!("gec:too-large-to-approve")));
        }
        if !self.keep_waiting(number, idp)? {
            return self.deny_for(number, &denial(name!("gec:capacity")));
        }
        let hem_id = self.new_id();
        if let Some(conflict) = conflict {
            self.record_conflict(number, &conflict, Some(hem_id))?;
        }
        self.escalate(number, hem_id, &referral)?;
        Ok(Decided {
            hem_id: hem_id.into(),
            ..decided(idp.idp_id, CedarOutcome::HemRouted, referral.cause)
        })
    }

    /// The state of the object of a session that this GEC governs.
    pub fn so_state(&self, number: u64) -> Omit<Name> {
        let session = self.state.session(number).ok().filter(|session| session.terms().is_some());
        let object = session.and_then(|session| self.state.object(&session.so_id).ok());
        Omit(object.map(|(object, kind)| kind.state_name(object.state)))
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
    idp.metadata
        .0
        .map_or(Ok(()), argument::check)
        .map_err(|why| refusal!(IdpMalformed, "{why}"))?;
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
