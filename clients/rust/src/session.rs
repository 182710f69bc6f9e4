//! One session at the GEC. It holds one intent at a time.

use std::time::{Duration, Instant};

use gec_records::event::session::{HemUrgency, Idp};
use gec_records::json::{Json, Omit, Text};
use gec_records::outcome::{Code, Decided, Opened, Outcome, SessionPhase, Status};
use gec_records::request::*;
use gec_records::{Name, Uuid};
use serde_json::Value;

use crate::error::{unsendable, untrusted};
use crate::{Acknowledged, Agent, Batch, CallError, Error, new_uuid};

/// How a permitted action ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending<'a> {
    Done,
    Failed(&'a str),
}

pub struct Session {
    agent: Agent,
    opened: Opened,
    step: u64,
    /// The id and action of the latest intent.
    intent: Option<(Uuid, Name)>,
    /// An ending that the GEC has not taken yet. It goes ahead of the next operation.
    owed: Batch,
}

fn of_another_kind<T>() -> Result<T, CallError> {
    Err(untrusted("a result is not of its operation's kind").into())
}

impl Session {
    /// The GEC closes a session that is idle for longer than `idle`.
    pub fn open(agent: Agent, idle: Duration, by: Instant) -> Result<Self, CallError> {
        let open = Batch::of(&Operation::OpenSession(OpenSession {
            mandate: &agent.mandate,
            timeout_seconds: idle.as_secs().into(),
            causal_parent: Omit::NONE,
        }));
        let Outcome::Opened(opened) = agent.send(open, by)?.outcome(0)? else {
            return of_another_kind();
        };
        Ok(Self { agent, opened, step: 0, intent: None, owed: Batch::default() })
    }

    pub fn id(&self) -> Uuid {
        self.opened.session_id
    }

    /// Asks to take an action. A policy sees `metadata`, an object, as `context.metadata`.
    pub fn declare(
        &mut self,
        action: Name,
        metadata: &Value,
        by: Instant,
    ) -> Result<Decided, CallError> {
        let (idp_id, mut canonical) = (new_uuid(), Vec::new());
        let metadata = Json::parse(metadata.to_string().as_bytes(), &mut canonical);
        self.step += 1;
        let intent = Idp {
            idp_id,
            session_id: self.id(),
            so_id: self.opened.so_id,
            mandate_id: self.opened.mandate_id,
            step_sequence: self.step,
            requested_action: action,
            hem_urgency: HemUrgency::None,
            timestamp: gec_os::now(),
            metadata: metadata.map_err(unsendable)?.into(),
            profile: Omit::NONE,
            gec_instance_id: Omit::NONE,
            declared_goal: Omit::NONE,
            reasoning_basis: Omit::NONE,
            confidence_level: Omit::NONE,
            reasoning_mode: Omit::NONE,
            mission_ref: Omit::NONE,
            context_refs: Omit::NONE,
            audit_accessible: Omit::NONE,
            data_residency: Omit::NONE,
        };
        self.intent = Some((idp_id, action));
        let (answer, last) = self.send(Some(Operation::SubmitIntent(intent)), by)?;
        let Outcome::Decided(decided) = answer.outcome(last)? else { return of_another_kind() };
        Ok(decided)
    }

    pub fn status(&mut self, by: Instant) -> Result<Status, CallError> {
        let ask = Operation::SessionStatus(SessionRef { session_id: self.id() });
        let (answer, last) = self.send(Some(ask), by)?;
        let Outcome::Status(status) = answer.outcome(last)? else { return of_another_kind() };
        Ok(status)
    }

    /// Whether `status` shows a permit for the latest intent.
    pub fn is_permitted(&self, status: &Status) -> bool {
        let is_ours = self.intent.is_some_and(|(id, _)| status.idp_id == Some(id));
        is_ours && status.phase == SessionPhase::Permitted
    }

    /// Notes how the latest intent ended, for the next request to carry. An older ending that is
    /// still owed means that the latest intent got no permit, and so stays.
    pub fn owe(&mut self, ending: Ending<'_>) {
        let Some((idp_id, action)) = self.intent.take().filter(|_| self.owed.is_empty()) else {
            return;
        };
        let session_id = self.id();
        self.owed.push(&match ending {
            Ending::Done => {
                let detail = Omit::NONE;
                Operation::RecordTransition(RecordTransition { session_id, idp_id, action, detail })
            }
            Ending::Failed(detail) => {
                let detail = Text::new(detail).into();
                Operation::RecordFailure(RecordFailure { session_id, idp_id, detail })
            }
        });
    }

    /// Says how the latest intent ended. After a failure, the next request says it again.
    pub fn record(&mut self, ending: Ending<'_>, by: Instant) -> Result<(), CallError> {
        self.owe(ending);
        let (answer, last) = self.send(None, by)?;
        Ok(answer.outcome(last).map(drop)?)
    }

    /// Returns once the session's record is registered and witnessed, or if it had ended already.
    pub fn close(&mut self, by: Instant) -> Result<(), CallError> {
        let close = CloseSession { session_id: self.id(), close_reason: Omit::NONE };
        let (answer, last) = self.send(Some(Operation::CloseSession(close)), by)?;
        match answer.outcome(last) {
            Err(refusal) if !is(&refusal, Code::SessionNotOpen) => Err(refusal.into()),
            _ => Ok(()),
        }
    }

    /// Also returns the place of the last result. An ending can be sent twice: a permit ends once.
    fn send(
        &mut self,
        operation: Option<Operation<'_>>,
        by: Instant,
    ) -> Result<(Acknowledged, usize), CallError> {
        let mut batch = self.owed.clone();
        operation.iter().for_each(|operation| batch.push(operation));
        let last = batch.len().saturating_sub(1);
        let answer = self.agent.send(batch, by)?;
        if !answer.outcome(0).is_err_and(|refusal| is(&refusal, Code::HemPending)) {
            self.owed = Batch::default();
        }
        Ok((answer, last))
    }
}

fn is(refusal: &Error, code: Code) -> bool {
    refusal.code() == Some(code.as_str())
}
