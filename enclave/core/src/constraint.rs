//! Extra `forbid` policies that a human puts on an agent.

use gec_records::Time;
use gec_records::event::escalation::CONSTRAINT_SECONDS;
use gec_records::event::history::LONGEST_WINDOW_SECONDS;
use gec_records::event::session::CedarOutcome;
use gec_records::json::Text;
use gec_records::request::DecideEscalation;

use crate::Platform;
use crate::limits::{CONSTRAINED, CONSTRAINT_BYTES, CONSTRAINTS_ON_A_MANDATE};
use crate::log::Gec;
use crate::refusal::{Result, room};
use crate::scratch::check_text;
use crate::state::{Constrained, IntentStage, append};

type Policies = heapless::String<CONSTRAINT_BYTES>;

impl<P: Platform> Gec<'_, P> {
    /// Joins the texts, and checks that they only forbid and that there is room for them.
    pub fn check_constraints<'t>(&self, texts: impl Iterator<Item = Text<'t>>) -> Result<Policies> {
        room(self.state.constraints.len(), CONSTRAINED, "constraints")?;
        let mut all = Policies::new();
        let mut parts = texts.flat_map(|text| [text, Text::new("\n")]);
        let fits = parts.try_for_each(|part| append(&mut all, part)).is_ok();
        require!(
            fits,
            OperationInvalid,
            "constraints have at most {CONSTRAINT_BYTES} bytes in all"
        );
        self.platform.check_constraints(&all).map(|()| all)
    }

    /// Checks an approver's constraints, and returns when they end.
    pub fn check_approvers_constraints(
        &self,
        number: u64,
        decision: &DecideEscalation<'_>,
    ) -> Result<Option<Time>> {
        let Some(text) = decision.constraints.0 else { return Ok(None) };
        check_text(text, "constraints", CONSTRAINT_BYTES)?;
        let (policies, session) =
            (self.check_constraints([text].into_iter())?, self.state.session(number)?);
        let seconds = decision.constraint_seconds.0.unwrap_or(CONSTRAINT_SECONDS);
        require!(
            (1..=LONGEST_WINDOW_SECONDS).contains(&seconds),
            OperationInvalid,
            "`constraint_seconds` must be 1 second to 90 days"
        );
        let subject = Constrained::Mandate(session.first_held());
        let others = self.state.constraints.iter();
        let others = others
            .filter(|it| it.subject == subject && it.until > self.now && it.policies != policies);
        room(others.count(), CONSTRAINTS_ON_A_MANDATE, "constraints on one mandate")?;

        if decision.bind_waiting.0.is_none() && session.intent_at(IntentStage::Escalated).is_some()
        {
            let verdict = self.judge_waiting(number, Some(&policies))?.verdict;
            require!(
                verdict.outcome != CedarOutcome::Deny
                    || !verdict.policy.as_str().starts_with("constraint:"),
                WaitingActionForbidden,
                "`{}` would forbid the action that waits, so nothing was decided; give \
                 `bind_waiting` as true to deny that too, or as false to let it through",
                verdict.policy
            );
        }
        Ok(Some(self.now.plus_seconds(seconds)))
    }
}
