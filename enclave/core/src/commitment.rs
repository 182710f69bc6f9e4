//! What became of a permitted intent, and the check that the agent did what it declared.

use gec_records::event::Event;
use gec_records::event::escalation::{COMMITMENT_GAP, TriggerClass};
use gec_records::event::prohibition::ViolationOutcome;
use gec_records::event::session::*;
use gec_records::json::{Json, Kind, Omit, Text};
use gec_records::outcome::{Outcome, Transitioned};
use gec_records::request::{RecordFailure, RecordTransition, RecordUnknown};
use gec_records::{Name, Uuid};

use crate::Platform;
use crate::escalation::Referral;
use crate::log::Gec;
use crate::prohibition::Ruling;
use crate::refusal::Result;
use crate::request::Caller;
use crate::scratch::check_text;
use crate::state::{Cause, Intent, IntentStage, Tag};

impl<P: Platform> Gec<'_, P> {
    /// What was done under a permit is recorded even if the agent has since been put on hold.
    fn permitted(
        &mut self,
        caller: &Caller<'_>,
        session_id: Uuid,
        idp_id: Uuid,
        note: Omit<Text<'_>>,
    ) -> Result<(u64, Intent)> {
        let number = self.open_own_session(caller, session_id)?;
        self.check_no_escalation(number)?;
        note.0.map_or(Ok(()), |note| check_text(note, "detail", 4000))?;
        let intent = self
            .state
            .session(number)?
            .intent_at(IntentStage::Permitted)
            .filter(|i| i.idp_id == idp_id);
        Ok((
            number,
            intent.ok_or_else(|| {
                refusal!(IdpMissing, "intent {idp_id} holds no permit, or that has expired")
            })?,
        ))
    }

    pub fn record_failure(&mut self, caller: &Caller<'_>, report: &RecordFailure<'_>) -> Result {
        let (number, Intent { idp_id, action, .. }) =
            self.permitted(caller, report.session_id, report.idp_id, report.detail)?;
        let RecordFailure { detail, output, .. } = *report;
        let result = self.result_of(
            action,
            ActionResult { idp_id, result: ActionStatus::Failure, detail, output },
        )?;
        self.record(number, result)
    }

    /// The permit ends as one that expired does: it is counted, and raises an alert.
    pub fn record_unknown(&mut self, caller: &Caller<'_>, report: &RecordUnknown<'_>) -> Result {
        let RecordUnknown { session_id, idp_id, detail } = *report;
        let (number, Intent { action, .. }) = self.permitted(caller, session_id, idp_id, detail)?;
        let cause = PermitEnd::ReportedUnknown;
        let ended = PermitWithoutOutcome { session_id, idp_id, action, cause, detail };
        let ended = Event::PermitWithoutOutcome(ended);
        self.check_vault_for(&ended).and_then(|()| self.record(number, ended))
    }

    /// With its output's content only if that is asked for, and can be kept.
    fn result_of<'r>(&mut self, action: Name, mut result: ActionResult<'r>) -> Result<Event<'r>> {
        self.marks.action = Some(action);
        if let Some(output) = result.output.0.as_mut().filter(|it| it.content.0.is_some())
            && (!self.keeps_result(action)
                || self.memory.vault_is_closed
                || self.is_too_personal(output)?)
        {
            output.content = Omit::NONE;
        }
        let result = Event::ActionResult(result);
        self.check_vault_for(&result).map(|()| result)
    }

    pub fn record_transition(
        &mut self,
        caller: &Caller<'_>,
        report: &RecordTransition<'_>,
    ) -> Result<Outcome<'static>> {
        let (number, intent) =
            self.permitted(caller, report.session_id, report.idp_id, report.detail)?;
        let is_object = report.metadata.0.is_none_or(|used| used.kind() == Kind::Object);
        require!(is_object, OperationInvalid, "`metadata` must be an object");
        let declared =
            intent.arguments.or_else(|| self.state.unsaved.declared.get(&number).copied());
        let compared = declared.filter(|_| report.metadata.0.is_some());
        let arguments_match = compared.map(|it| it == Tag::of_arguments(report.metadata));
        let is_as_declared = intent.action == report.action && arguments_match != Some(false);
        let result = ActionResult {
            idp_id: intent.idp_id,
            result: ActionStatus::Success,
            detail: report.detail,
            output: report.output,
        };
        let result = self.result_of(intent.action, result)?;
        // A gap's escalation holds the arguments that were used.
        if !is_as_declared
            && report.metadata.0.is_some()
            && !self.state.argument_settings.is_empty()
        {
            self.check_vault()?;
        }
        let so_id = self.state.session(number)?.so_id;
        let (object, kind) = self.state.object(&so_id)?;
        let moved = intent.edge.filter(|edge| edge.from != edge.to && is_as_declared);
        let transition = StateTransitioned {
            from_state: kind.state_name(object.state),
            to_state: kind.state_name(moved.map_or(object.state, |edge| edge.to)),
            state_transition_id: self.new_id(),
            idp_id: intent.idp_id,
            so_id,
            action: report.action,
            timestamp: self.now,
        };
        self.record(number, Event::StateTransitioned(transition))?;
        self.record(number, result)?;

        let hem_id = self.verify_commitment(
            number,
            Some(intent.action),
            &transition,
            (report.metadata, arguments_match),
        )?;
        Ok(Outcome::Transitioned(Transitioned {
            state_transition_id: transition.state_transition_id,
            to_state: transition.to_state,
            match_result: if hem_id.is_some() { MatchResult::Gap } else { MatchResult::Matched },
            hem_id: Omit(hem_id),
        }))
    }

    /// GAR 8.1. A gap stops all that is under the root mandate until a human decides; this returns
    /// that escalation. `used` is the arguments that were reported, and whether they were declared.
    pub fn verify_commitment(
        &mut self,
        number: u64,
        declared: Option<Name>,
        done: &StateTransitioned,
        (used, arguments_match): (Omit<Json<'_>>, Option<bool>),
    ) -> Result<Option<Uuid>> {
        let session = self.state.session(number)?;
        let mut record = Commitment {
            idp_id: done.idp_id,
            session_id: session.id,
            agent_id: session.agent_id,
            state_transition_id: done.state_transition_id,
            declared_action: declared,
            actual_action: done.action,
            arguments_match: Omit(arguments_match),
            verified_at: self.now,
            match_result: MatchResult::Matched,
        };
        if declared == Some(done.action) && arguments_match != Some(false) {
            return self.record(number, Event::CommitmentVerified(record)).map(|()| None);
        }
        record.match_result = MatchResult::Gap;
        self.record(number, Event::CommitmentGap(record))?;

        let suspends = match self.screen(number, done.action)?.0 {
            Ruling::Violation(breach) => {
                self.record_violation(number, &breach, done.action, ViolationOutcome::HemFired)?
            }
            _ => None,
        };
        let detail = match declared == Some(done.action) {
            true => "the agent's arguments were not those that it had declared",
            false => "the agent's action was not the one that it had declared",
        };
        let referral =
            Referral::new(TriggerClass::AgentEscalated, Cause::policy(COMMITMENT_GAP), detail);
        let hem_id = self.new_id();
        self.escalate(
            number,
            hem_id,
            &Referral { done: Some((done.idp_id, done.action, used)), ..referral },
        )?;
        self.suspend_for(number, suspends).map(|()| Some(hem_id))
    }
}
