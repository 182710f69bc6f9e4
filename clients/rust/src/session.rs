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
    /// With the arguments that were declared.
    Done,
    Failed(&'a str),
}

/// A piece of work, which may take several sessions. Rules that count `per task` count over them all.
#[derive(Debug, Clone)]
pub struct Task {
    id: Uuid,
    on_behalf_of: Option<String>,
}

impl Task {
    /// `on_behalf_of` names the end user, if there is one.
    pub fn new(on_behalf_of: Option<String>) -> Self {
        Self { id: new_uuid(), on_behalf_of }
    }
}

pub struct Session {
    agent: Agent,
    opened: Opened,
    step: u64,
    /// Whether the task ends when this session closes.
    pub ends_task: bool,
    /// The id, action and arguments of the latest intent.
    intent: Option<(Uuid, Name, Vec<u8>)>,
    /// An ending that the GEC has not taken yet. It goes ahead of the next operation.
    owed: Batch,
}

fn of_another_kind<T>() -> Result<T, CallError> {
    Err(untrusted("a result is not of its operation's kind").into())
}

impl Session {
    /// As a task of its own. The GEC closes a session that is idle for longer than `idle`.
    pub fn open(agent: Agent, idle: Duration, by: Instant) -> Result<Self, CallError> {
        Ok(Self { ends_task: true, ..Self::open_for(agent, &Task::new(None), idle, by)? })
    }

    pub fn open_for(
        agent: Agent,
        task: &Task,
        idle: Duration,
        by: Instant,
    ) -> Result<Self, CallError> {
        let open = |task_id| {
            let open = Batch::of(&Operation::OpenSession(OpenSession {
                mandate: &agent.mandate,
                timeout_seconds: idle.as_secs().into(),
                causal_parent: Omit::NONE,
                task_id,
                on_behalf_of: Omit(task.on_behalf_of.as_deref().map(Text::new)),
            }));
            match agent.send(open, by)?.outcome(0)? {
                Outcome::Opened(opened) => Ok(opened),
                _ => of_another_kind(),
            }
        };
        let opened = match open(task.id.into()) {
            // The enclave of an earlier release knows no tasks.
            Err(CallError::Gec(Error::Refused { detail, acknowledged: true, .. }))
                if detail.contains("task_id") =>
            {
                open(Omit::NONE)
            }
            opened => opened,
        }?;
        Ok(Self { agent, opened, step: 0, ends_task: false, intent: None, owed: Batch::default() })
    }

    /// Whether the enclave knows tasks, and so compares arguments too.
    fn is_current(&self) -> bool {
        self.opened.task_id.0.is_some()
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
        let metadata =
            Json::parse(metadata.to_string().as_bytes(), &mut canonical).map_err(unsendable)?;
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
            metadata: metadata.into(),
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
        self.intent = Some((idp_id, action, metadata.as_bytes().to_vec()));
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
        let is_ours = self.intent.as_ref().is_some_and(|(id, ..)| status.idp_id == Some(*id));
        is_ours && status.phase == SessionPhase::Permitted
    }

    /// Notes how the latest intent ended, for the next request to carry. An older ending that is
    /// still owed means that the latest intent got no permit, and so stays.
    pub fn owe(&mut self, ending: Ending<'_>) {
        let Some((idp_id, action, used)) = self.intent.take().filter(|_| self.owed.is_empty())
        else {
            return;
        };
        let session_id = self.id();
        let metadata = Omit(Json::assume_canonical(&used).ok().filter(|_| self.is_current()));
        self.owed.push(&match ending {
            Ending::Done => {
                let detail = Omit::NONE;
                Operation::RecordTransition(RecordTransition {
                    session_id,
                    idp_id,
                    action,
                    metadata,
                    detail,
                })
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
        let end_task = Omit((self.ends_task && self.is_current()).then_some(true));
        let close = CloseSession { session_id: self.id(), close_reason: Omit::NONE, end_task };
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
