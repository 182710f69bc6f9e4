//! A human's decision on an escalation.

use gec_records::event::Event;
use gec_records::event::escalation::*;
use gec_records::event::prohibition::{
    CapHumanViolation, LegalBasisRecorded, Tier, ViolationOutcome,
};
use gec_records::event::session::CedarOutcome;
use gec_records::json::Omit;
use gec_records::outcome::{Code, Decided, Outcome};
use gec_records::request::DecideEscalation;
use gec_records::{Name, Uuid};

use crate::Platform;
use crate::approval::Approved;
use crate::log::Gec;
use crate::prohibition::{Breach, Ruling};
use crate::refusal::Result;
use crate::request::{Caller, DONE};
use crate::scratch::check_text;
use crate::state::IntentStage;

/// After this many decisions that a prohibition refuses, the next principal is asked.
const REFUSALS_EACH: u64 = 3;

impl<P: Platform> Gec<'_, P> {
    pub fn decide_escalation(
        &mut self,
        caller: &Caller<'_>,
        decision: &DecideEscalation<'_>,
    ) -> Result<Outcome<'static>> {
        let (hem_id, kind, principal_id) = (decision.hem_id, decision.decision_type, caller.id);
        let number = self.escalation_with(caller, hem_id)?;
        let (escalation, timestamp) = (self.pending(number)?, self.now);

        let signed =
            SignedDecision::new(self.identity.instance, hem_id, escalation.shown, kind.as_str())
                .with(decision.redirect_action.0, decision.constraints.0)
                .binding(decision.constraint_seconds, decision.bind_waiting);
        self.check_decider(caller, escalation.entry_sequence, &signed, decision.signed_decision.0)?;

        let class = escalation.class;
        if kind == DecisionType::AutoApprove || !class.allows(kind) {
            let rejection_code = Code::HemDecisionInvalid;
            let refused = HemDecisionNotPermitted {
                hem_id,
                trigger_class: class,
                submitted_decision_type: kind,
                rejection_code,
                timestamp,
            };
            self.record(number, Event::HemDecisionNotPermitted(refused))?;
            return Err(refusal!(
                HemDecisionInvalid,
                "{kind} cannot decide an escalation of class {class}"
            ));
        }
        let rationale = decision.rationale.0;
        let safety_basis = rationale
            .and_then(|rationale| rationale.safety_basis.0)
            .filter(|text| !text.is_blank());
        if kind == DecisionType::Terminate && safety_basis.is_none() {
            let refused = HemRationaleRequired {
                hem_id,
                principal_id,
                rejection_code: Code::HemDrrRequired,
                timestamp,
            };
            self.record(number, Event::HemTerminateRationaleRequired(refused))?;
            return Err(refusal!(
                HemDrrRequired,
                "TERMINATE needs a rationale with a `safety_basis`"
            ));
        }
        let deferral = self.check_details(number, decision)?;
        if let Some((breach, action)) = self.breach_by(number, decision)? {
            return self.refuse_prohibited(number, caller, kind, &breach, action).map(|()| DONE);
        }
        let session = self.state.session(number)?;
        let releases = kind.approves() && session.intent_at(IntentStage::Escalated).is_some();
        if kind.approves() && session.intent.is_some() {
            self.check_authority(session.agent_id)?;
        }
        if releases {
            self.check_unheld(session)?;
            self.check_window()?;
            self.waiting_intent(number)?;
        }
        let constraints_until = self.check_approvers_constraints(number, decision)?;

        let rationale_class = rationale.map(|rationale| rationale.rationale_class);
        let drr_id = rationale.map(|_| self.new_id());
        if let Some((given, drr_id)) = rationale.zip(drr_id) {
            let (rationale_class, rationale) = (given.rationale_class, given.rationale);
            let drr =
                Drr { drr_id, hem_id, principal_id, rationale_class, rationale, safety_basis };
            self.record(number, Event::DrrRecorded(drr))?;
        }
        let received = HemDecisionReceived {
            hem_id,
            principal_id,
            principal_type: caller.role,
            decision_type: kind,
            drr_id,
            decision_rationale_class: rationale_class,
            constraints: decision.constraints,
            constraints_until: Omit(constraints_until),
            constraint_seconds: decision.constraint_seconds,
            bind_waiting: decision.bind_waiting,
            redirect_action: decision.redirect_action,
            payment_ref: decision.payment_ref,
            signed_decision: decision.signed_decision,
            timestamp,
        };
        self.record(number, Event::HemDecisionReceived(received))?;
        if let Some(legal_basis) = decision.legal_basis.0 {
            let recorded = LegalBasisRecorded { hem_id, principal_id, legal_basis, timestamp };
            self.record(number, Event::LegalBasisRecorded(recorded))?;
        }
        let Some(seconds) = deferral else {
            let decided = match releases.then(|| self.decide_waiting(number)).transpose()? {
                Some(Approved::InPart(approvals)) => return Ok(Outcome::Approvals(approvals)),
                Some(Approved::Decided(decided)) => Some(decided),
                None => None,
            };
            self.resolve(number, kind, Some(principal_id), rationale_class)?;
            return decided.map_or(Ok(()), |it| tell_if_denied(&it, decision)).map(|()| DONE);
        };
        let (position, deadline) =
            (escalation.position as u64, escalation.deadline.plus_seconds(seconds));
        let deferred = HemReassigned {
            hem_id,
            cause: ReassignmentCause::Deferred,
            position,
            principal_id,
            deadline,
        };
        self.record(number, Event::HemReassigned(deferred)).map(|()| DONE)
    }

    /// The operator keeps the registry, and must not be able to answer in a human's name a question
    /// that has already been put to them. `raised` is the entry that put it.
    pub fn check_decider(
        &self,
        caller: &Caller<'_>,
        raised: u64,
        decision: &SignedDecision,
        token: Option<&str>,
    ) -> Result {
        let principal = self.state.principal(&caller.id, caller.role)?;
        require!(
            principal.rekeyed_at <= raised,
            Forbidden,
            "`{}` has been given another key since the escalation was raised, and cannot decide it",
            caller.id
        );
        require!(
            token.is_none_or(|token| decision.is_signed(token, &principal.key)),
            OperationInvalid,
            "`signed_decision` is not your signature on this decision and on the request as logged"
        );
        Ok(())
    }

    /// The session of an escalation that is pending, and is with the caller now.
    fn escalation_with(&mut self, caller: &Caller<'_>, hem_id: Uuid) -> Result<u64> {
        let find = |gec: &Self| {
            // A source chooses the ids that it reports, and could repeat one of ours.
            let governed = gec.state.sessions.iter().filter(|(_, s)| s.terms().is_some());
            let mut open = governed.filter(|(_, session)| session.closing.is_none());
            let found =
                open.find(|(_, session)| session.escalation.is_some_and(|e| e.hem_id == hem_id));
            found
                .map(|(number, _)| *number)
                .ok_or_else(|| refusal!(HemAlreadyResolved, "escalation {hem_id} is not pending"))
        };
        self.enforce_deadlines(find(self)?)?;
        let number = find(self)?;
        let is_with_caller = self.is_with(self.state.session(number)?, caller.id);
        require!(is_with_caller, Forbidden, "escalation {hem_id} is not with you");
        Ok(number)
    }

    /// Checks that the decision has the field of its type and no other's. Returns a deferral's
    /// length.
    fn check_details(&self, number: u64, decision: &DecideEscalation<'_>) -> Result<Option<u64>> {
        use DecisionType::*;
        let kind = decision.decision_type;
        for (owner, field, given, optional) in [
            (ApproveWithConstraints, "constraints", decision.constraints.0.is_some(), false),
            (
                ApproveWithConstraints,
                "constraint_seconds",
                decision.constraint_seconds.0.is_some(),
                true,
            ),
            (ApproveWithConstraints, "bind_waiting", decision.bind_waiting.0.is_some(), true),
            (ApproveWithLegalBasis, "legal_basis", decision.legal_basis.0.is_some(), false),
            (ApproveWithPayment, "payment_ref", decision.payment_ref.0.is_some(), false),
            (Redirect, "redirect_action", decision.redirect_action.0.is_some(), true),
            (Defer, "defer_seconds", decision.defer_seconds.0.is_some(), true),
        ] {
            require!(!given || kind == owner, OperationInvalid, "`{field}` belongs to {owner}");
            require!(
                given || optional || kind != owner,
                OperationInvalid,
                "{owner} needs `{field}`"
            );
        }
        decision
            .rationale
            .0
            .map_or(Ok(()), |given| check_text(given.rationale, "rationale", 4000))?;
        if let Some(basis) = decision.legal_basis.0 {
            require!(
                basis.expiry > self.now,
                OperationInvalid,
                "the legal basis expired at {}",
                basis.expiry
            );
        }
        if kind != Defer {
            return Ok(None);
        }
        let escalation = self.pending(number)?;
        require!(!escalation.deferred, Conflict, "a principal may defer an escalation once");
        let link = self.designation(self.state.session(number)?, escalation.position);
        let longest = link.map_or(0, |link| link.timeout_seconds);
        let seconds = decision.defer_seconds.0.unwrap_or(longest);
        require!(
            (1..=longest).contains(&seconds),
            OperationInvalid,
            "`defer_seconds` must be 1 to {longest}"
        );
        Ok(Some(seconds))
    }

    /// The prohibitions are checked again, on the action that the decision would let through.
    fn breach_by(
        &self,
        number: u64,
        decision: &DecideEscalation<'_>,
    ) -> Result<Option<(Breach, Name)>> {
        let waiting =
            self.state.session(number)?.intent.filter(|_| decision.decision_type.approves());
        let Some(action) = decision.redirect_action.0.or(waiting.map(|intent| intent.action))
        else {
            return Ok(None);
        };
        let breach = match self.screen_with(number, action, decision.legal_basis.0.is_some())?.0 {
            Ruling::Violation(breach) => Some(breach),
            Ruling::Conflict(conflict) => {
                Some(Breach { id: conflict.forbidding, tier: Tier::Legal })
            }
            Ruling::Clear => None,
        };
        Ok(breach.map(|breach| (breach, action)))
    }

    fn refuse_prohibited(
        &mut self,
        number: u64,
        caller: &Caller<'_>,
        decision: DecisionType,
        breach: &Breach,
        action: Name,
    ) -> Result {
        let (hem_id, timestamp) = (self.pending(number)?.hem_id, self.now);
        let (tier, prohibition_id) = (breach.tier, breach.id);
        let violation = CapHumanViolation {
            session_id: self.state.session(number)?.id,
            violation_id: self.new_id(),
            hem_id,
            tier,
            prohibition_id,
            decision,
            action,
            outcome: ViolationOutcome::Refused,
            timestamp,
        };
        self.record(number, Event::CapHumanViolation(violation))?;
        if tier != Tier::Operator {
            let (principal_id, decision_type) = (caller.id, decision);
            let refused = HemDecisionViolation {
                hem_id,
                principal_id,
                decision_type,
                violation_tier: tier,
                prohibition_id,
                timestamp,
            };
            self.record(number, Event::HemHumanDecisionViolation(refused))?;
        }
        let escalation = self.pending(number)?;
        if escalation.refusals_here >= REFUSALS_EACH
            && !self.pass_on(number, ReassignmentCause::Refused)?
        {
            if escalation.timed_out {
                self.exhaust_chain(number)?;
            } else {
                let (refusal_count, final_prohibition_id) = (escalation.refusals, prohibition_id);
                let exhausted = HemConstitutionalExhausted {
                    hem_id,
                    refusal_count,
                    final_prohibition_id,
                    timestamp,
                };
                self.record(number, Event::HemChainConstitutionalExhausted(exhausted))?;
                self.resolve(number, DecisionType::Terminate, None, None)?;
            }
        }
        Err(refusal!(
            ConstitutionalViolation,
            "`{prohibition_id}` prohibits `{action}` at Tier {tier}"
        ))
    }
}

/// An approver must not believe that an action went ahead when the rules by then denied it.
fn tell_if_denied(decided: &Decided, decision: &DecideEscalation<'_>) -> Result {
    let denied_by = decided.policy_reference.0.filter(|_| decided.decision == CedarOutcome::Deny);
    let was_meant =
        |by: &Name| decision.bind_waiting.0 == Some(true) && by.as_str().starts_with("constraint:");
    let Some(rule) = denied_by.filter(|by| !was_meant(by)) else { return Ok(()) };
    let limit = core::fmt::from_fn(|f| decided.limit.0.map_or(Ok(()), |it| write!(f, ": {it}")));
    Err(refusal!(PolicyDeny, "your approval is logged, but `{rule}` denies the action now{limit}"))
}
