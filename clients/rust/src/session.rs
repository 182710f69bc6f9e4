//! One session at the GEC. It holds one intent at a time.

use std::time::{Duration, Instant};

use gec_records::event::session::{HemUrgency, Idp, Output};
use gec_records::json::{Encode, Json, Omit, Text};
use gec_records::outcome::{Code, Decided, Opened, Outcome, SessionPhase, Status};
use gec_records::request::*;
use gec_records::sar::CloseReason;
use gec_records::{Digest, Name, Uuid, name};
use serde_json::Value;

use crate::error::{unsendable, untrusted};
use crate::{Acknowledged, Agent, Batch, CallError, Error, arguments, new_uuid};

/// Of a `detail`, in characters.
const LONGEST_DETAIL: usize = 4000;

/// How a permitted action ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending<'a> {
    /// With the arguments that were declared.
    Done,
    Failed(&'a str),
    /// The tool may or may not have run. An enclave of release 0.2.0 cannot record that, so there
    /// the session is closed with the permit unused.
    Unknown(&'a str),
}

/// A call that was refused without asking the GEC.
#[derive(Debug, Clone, Copy)]
pub struct Refusal<'a> {
    pub action: Option<Name>,
    /// A word for the cause, such as `ARGUMENTS_INVALID`.
    pub reason: Name,
    pub detail: &'a str,
}

impl<'a> Refusal<'a> {
    /// For an [`Agent`] to send, where there is no session.
    pub fn operation(self, session_id: Option<Uuid>) -> Operation<'a> {
        let (session_id, action) = (Omit(session_id), Omit(self.action));
        let (reason, detail) = (self.reason, fitted(self.detail));
        Operation::RecordRefusal(RecordRefusal { session_id, action, reason, detail })
    }
}

/// Cut at a space, because half of a credential might not be known for one.
fn fitted(detail: &str) -> Omit<Text<'_>> {
    let fitting = match detail.char_indices().nth(LONGEST_DETAIL) {
        Some((end, _)) => detail[..end].trim_end_matches(|c: char| !c.is_whitespace()),
        None => detail,
    };
    Omit(Some(Text::new(fitting)).filter(|text| !text.is_blank()))
}

/// The latest intent.
struct Declared {
    idp_id: Uuid,
    action: Name,
    metadata: Vec<u8>,
    keeps_result: bool,
    /// The hash and size of its result, and the result itself if the operator asks for it.
    output: Option<(Digest, u64, Option<String>)>,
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
    intent: Option<Declared>,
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

    /// False for the enclave of release 0.2.0 or before, which knows no tasks and does not compare
    /// arguments. It takes no wide integer or large argument, and logs no result, refusal or pin.
    pub fn is_current(&self) -> bool {
        self.opened.task_id.0.is_some()
    }

    pub fn id(&self) -> Uuid {
        self.opened.session_id
    }

    /// Asks to take an action. A policy sees `metadata`, an object, as `context.metadata`.
    /// Arguments that cannot be sent are [`Error::Unsendable`], and that refusal is logged.
    pub fn declare(
        &mut self,
        action: Name,
        metadata: &Value,
        by: Instant,
    ) -> Result<Decided, CallError> {
        let prepare = if self.is_current() { arguments::metadata } else { arguments::canonical };
        let canonical = match prepare(metadata) {
            Ok(canonical) => canonical,
            Err(detail) => {
                let (action, reason) = (Some(action), name!("ARGUMENTS_INVALID"));
                self.refuse(Refusal { action, reason, detail: &detail }, by)?;
                return Err(unsendable(detail).into());
            }
        };
        let (idp_id, metadata) =
            (new_uuid(), Json::assume_canonical(&canonical).map_err(unsendable)?);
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
        let metadata = canonical.clone();
        self.intent =
            Some(Declared { idp_id, action, metadata, keeps_result: false, output: None });
        let (answer, last) = self.send(Some(Operation::SubmitIntent(intent)), by)?;
        let Outcome::Decided(decided) = answer.outcome(last)? else { return of_another_kind() };
        self.intent.iter_mut().for_each(|it| it.keeps_result = decided.keep_result.0 == Some(true));
        Ok(decided)
    }

    /// Logs a refusal of the caller's own. It can be done whatever state the session is in.
    pub fn refuse(&mut self, refusal: Refusal<'_>, by: Instant) -> Result<(), CallError> {
        if !self.is_current() {
            return Ok(());
        }
        let (answer, last) = self.send(Some(refusal.operation(Some(self.id()))), by)?;
        Ok(answer.outcome(last).map(drop)?)
    }

    /// Gives the hash of each tool's definition. Returns the actions whose definitions have changed
    /// since this agent last gave one, for each of which the enclave has raised an alert.
    pub fn pin(&self, tools: &[(Name, Digest)], by: Instant) -> Result<Vec<Name>, CallError> {
        let mut changed = Vec::new();
        for tools in tools.chunks(MAX_OPERATIONS).filter(|_| self.is_current()) {
            let mut batch = Batch::default();
            for &(action, hash) in tools {
                batch.push(&Operation::PinDefinition(PinDefinition { action, hash }));
            }
            let answer = self.agent.send(batch, by)?;
            for ((action, _), outcome) in tools.iter().zip(answer.outcomes()?) {
                let Outcome::Pinned(pinned) = outcome? else { return of_another_kind() };
                changed.extend(pinned.previous.0.map(|_| *action));
            }
        }
        Ok(changed)
    }

    /// Notes what the tool returned, for the ending that follows to carry its hash and size.
    pub fn note_result(&mut self, result: &[u8]) {
        let is_current = self.is_current();
        let Some(intent) = self.intent.as_mut().filter(|_| is_current) else { return };
        let content = intent.keeps_result.then(|| str::from_utf8(result).ok()).flatten();
        let content = content.filter(|text| text.size() <= MAX_CONTENT_BYTES as u64);
        let hash = self.agent.result_hash(intent.idp_id, result);
        intent.output = Some((hash, result.len() as u64, content.map(str::to_owned)));
    }

    pub fn status(&mut self, by: Instant) -> Result<Status, CallError> {
        let ask = Operation::SessionStatus(SessionRef { session_id: self.id() });
        let (answer, last) = self.send(Some(ask), by)?;
        let Outcome::Status(status) = answer.outcome(last)? else { return of_another_kind() };
        Ok(status)
    }

    /// Whether `status` shows a permit for the latest intent.
    pub fn is_permitted(&self, status: &Status) -> bool {
        let is_ours = self.intent.as_ref().is_some_and(|it| status.idp_id == Some(it.idp_id));
        is_ours && status.phase == SessionPhase::Permitted
    }

    /// Notes how the latest intent ended, for the next request to carry. An older ending that is
    /// still owed means that the latest intent got no permit, and so stays.
    pub fn owe(&mut self, ending: Ending<'_>) {
        let Some(intent) = self.intent.take().filter(|_| self.owed.is_empty()) else { return };
        let (session_id, Declared { idp_id, action, .. }) = (self.id(), &intent);
        let (idp_id, action) = (*idp_id, *action);
        let used = Json::assume_canonical(&intent.metadata).ok().filter(|_| self.is_current());
        let output = Omit(intent.output.as_ref().map(|(hash, size, content)| Output {
            hash: *hash,
            size: *size,
            content: Omit(content.as_deref().map(Text::new)),
        }));
        self.owed.push(&match ending {
            Ending::Done => Operation::RecordTransition(RecordTransition {
                session_id,
                idp_id,
                action,
                metadata: Omit(used),
                detail: Omit::NONE,
                output,
            }),
            Ending::Failed(why) => {
                let detail = fitted(why);
                Operation::RecordFailure(RecordFailure { session_id, idp_id, detail, output })
            }
            Ending::Unknown(why) if self.is_current() => {
                Operation::RecordUnknown(RecordUnknown { session_id, idp_id, detail: fitted(why) })
            }
            Ending::Unknown(_) => {
                let (close_reason, end_task) = (CloseReason::Error.into(), Omit::NONE);
                Operation::CloseSession(CloseSession { session_id, close_reason, end_task })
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
