//! A human's decision on a partial state (ALE-005).

use gec_records::event::Event;
use gec_records::event::escalation::{DecisionType, HemResolved, SignedDecision};
use gec_records::event::lifecycle::{Disposition, DispositionOverdue, PrincipalSignature};
use gec_records::event::registry::Role;
use gec_records::name;
use gec_records::outcome::Code;
use gec_records::request::DecidePartialState;

use super::ale;
use crate::Platform;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result};
use crate::request::Caller;
use crate::scratch::check_text;
use crate::state::{PartialState, Stage};

impl<P: Platform> Gec<'_, P> {
    /// Anyone in the object's designation chain, or any HEM Principal if none of those is left.
    pub fn may_dispose(&self, caller: &Caller<'_>, partial: &PartialState) -> bool {
        self.state.object(&partial.so_id).is_ok_and(|(_, kind)| {
            let mut present = kind
                .chain
                .iter()
                .filter(|link| self.state.principals.contains_key(&link.principal_id));
            present.clone().next().is_none() || present.any(|link| link.principal_id == caller.id)
        })
    }

    pub fn record_overdue_dispositions(&mut self) -> Result {
        let partial = self.state.partial_states.iter();
        let late = partial.filter(|(_, it)| !it.is_overdue && it.deadline <= self.now);
        let late: heapless::Vec<_, 256> =
            late.map(|(number, it)| (*number, *it)).take(256).collect();
        late.into_iter().try_for_each(
            |(number, PartialState { session_id, so_id, hem_id, deadline, .. })| {
                let overdue = DispositionOverdue {
                    session_id,
                    so_id,
                    hem_id,
                    disposition_required_by: deadline,
                };
                self.record(number, Event::DispositionOverdue(overdue))
            },
        )
    }

    /// ALE-005.
    pub fn decide_partial_state(
        &mut self,
        caller: &Caller<'_>,
        asked: &DecidePartialState<'_>,
    ) -> Result {
        let found = self
            .state
            .partial_states
            .iter()
            .find(|(_, partial)| partial.session_id == asked.session_id);
        let (&number, &partial) =
            found.or_refuse(Code::NotFound, "that session has no undecided partial state")?;
        require!(
            self.may_dispose(caller, &partial),
            Forbidden,
            "you are not in the object's designation chain"
        );
        let recovery = self.recovery_of(partial.agent_id)?;
        let (Stage::Initiated { recovery_ref, .. } | Stage::Restorable { recovery_ref, .. }) =
            recovery.stage
        else {
            return Err(refusal!(
                RecoveryOutOfOrder,
                "first initiate the recovery of `{}`",
                partial.agent_id
            ));
        };
        self.check_disposition(asked, &partial)?;
        let (instance, word) = (self.identity.instance, asked.disposition.as_str());
        let signed = SignedDecision::new(instance, partial.hem_id, partial.shown, word)
            .with(asked.rollback_target_state.0.or(asked.completion_agent_id.0), None);
        self.check_decider(caller, partial.hem_sequence, &signed, asked.signed_decision.0)?;
        let decided = ale!(
            self,
            self.new_id(),
            PartialStateDisposition {
                prior_event_id: partial.event,
                recovery_ref,
                session_id: partial.session_id,
                agent_id: partial.agent_id,
                so_id: partial.so_id,
                disposition: asked.disposition,
                decided_by: caller.id,
                principal_signature: PrincipalSignature {
                    request_hash: caller.request_hash,
                    signature: caller.signature,
                    signed_decision: asked.signed_decision,
                },
                disposition_rationale: asked.disposition_rationale,
                rollback_target_state: asked.rollback_target_state.0,
                completion_agent_id: asked.completion_agent_id.0,
                completion_mandate_ref: asked.completion_mandate_ref.0,
                abandon_compensation: asked.abandon_compensation,
                defer_deadline: asked.defer_deadline.0,
            }
        );
        self.record_ale(Some(number), recovery.incident.is_some(), decided)?;
        let decision_type = match asked.disposition {
            Disposition::Defer => return Ok(()),
            Disposition::Complete => DecisionType::Approve,
            Disposition::Rollback | Disposition::Abandon => DecisionType::Redirect,
        };
        let resolved = HemResolved {
            hem_id: partial.hem_id,
            agent_id: Some(partial.agent_id),
            policy_reference: Some(name!("gec:partial-state")),
            decision_type,
            decision_rationale_class: None,
            decided_by: Some(caller.id),
            resolution_time_seconds: self.now.seconds_since(partial.recorded_at),
        };
        self.record(number, Event::HemResolved(resolved))
    }

    /// GAR 12.7: each disposition has its own fields.
    fn check_disposition(&self, asked: &DecidePartialState<'_>, partial: &PartialState) -> Result {
        check_text(asked.disposition_rationale, "disposition_rationale", 4000)?;
        for (owner, field, given) in [
            (
                Disposition::Rollback,
                "rollback_target_state",
                asked.rollback_target_state.0.is_some(),
            ),
            (Disposition::Complete, "completion_agent_id", asked.completion_agent_id.0.is_some()),
            (
                Disposition::Complete,
                "completion_mandate_ref",
                asked.completion_mandate_ref.0.is_some(),
            ),
            (Disposition::Defer, "defer_deadline", asked.defer_deadline.0.is_some()),
        ] {
            require!(
                given == (asked.disposition == owner),
                OperationInvalid,
                "{owner}, and only {owner}, has `{field}`"
            );
        }
        let compensates =
            asked.disposition == Disposition::Abandon || asked.abandon_compensation.is_empty();
        require!(compensates, OperationInvalid, "only ABANDON has `abandon_compensation`");
        require!(
            asked.defer_deadline.0.is_none_or(|at| at > self.now),
            OperationInvalid,
            "`defer_deadline` has passed"
        );
        asked
            .completion_agent_id
            .0
            .map_or(Ok(()), |agent| self.state.principal(&agent, Role::Agent).map(drop))?;
        if let Some(target) = asked.rollback_target_state.0 {
            let (object, kind) = self.state.object(&partial.so_id)?;
            require!(
                kind.state_number(&target).is_some(),
                OperationInvalid,
                "`{}` has no state `{target}`",
                kind.id
            );
            let moving =
                self.state.sessions.get(&object.mover).is_some_and(|other| other.intent.is_some());
            require!(
                !moving,
                Conflict,
                "a session is about to change the object's state; try again when it has"
            );
        }
        Ok(())
    }
}
