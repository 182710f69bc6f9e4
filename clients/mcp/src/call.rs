//! One call, from its intent to its outcome. Each has a thread, so none holds up another.

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use gec_client::{CallError, Ending, Error, Session};
use gec_os::lock;
use gec_records::event::escalation::DecisionType;
use gec_records::event::history::Limit;
use gec_records::event::session::CedarOutcome;
use gec_records::outcome::{Code, Overruled, SessionPhase, Status};
use gec_records::{Name, Uuid};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::gateway::{Gateway, MAX_CALLS};
use crate::held::{Arriving, Stage};
use crate::link::Link;
use crate::pending::Event;
use crate::pool::Settling;
use crate::protocol::arguments::INPUT;
use crate::protocol::from_client::{self, Call};
use crate::protocol::from_server::{Fate, GARBLED, Outcome};
use crate::protocol::{action, reply};
use crate::refusals::Cause;

pub const NOT_FORWARDED: &str = "the call was never given to the server";
/// Each poll is an entry in the log, so they slow down as the wait goes on.
const POLL_PAUSES: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(5));
/// A wait for a human outlasts a restart of the GEC that takes less than this.
const OUTAGE: Duration = Duration::from_secs(60);
/// The TypeScript SDK gives up after 60 seconds. This leaves half of them for the tool.
const APPROVAL_WAIT: Duration = Duration::from_secs(30);
/// How long a sound answer may follow a doubtful one, which may have been the server's log of it.
const DOUBT: Duration = Duration::from_secs(2);

pub struct Governed<'a> {
    gateway: &'a Gateway,
    link: &'a Link,
    call: Call,
    line: Vec<u8>,
    events: Receiver<Event>,
    started: Instant,
    progress: Cell<u32>,
}

/// Why a call is not run, in words for the model. It has a cause if the log does not say why.
struct NotRun(String, Option<Cause>);

impl NotRun {
    fn as_logged(reason: impl Into<String>) -> Self {
        Self(reason.into(), None)
    }
}

impl From<Failure> for NotRun {
    fn from(failure: Failure) -> Self {
        let advice = match failure.code() {
            Some(Code::MandateExpired | Code::MandateRevoked) => {
                " An operator can issue a new mandate with `gec agent add`."
            }
            _ => "",
        };
        let reason = format!("It needs a permit from the GEC, and got none: {failure}.{advice}");
        Self(reason, Some(Cause::NoDecision))
    }
}

/// How a wait for a human ended.
#[allow(clippy::large_enum_variant, reason = "it is matched at once, and never stored")]
enum Waited {
    /// With the session's status, or None if it has been closed.
    Decided(Option<Status>),
    /// The client can wait no longer in this request.
    Interrupted(Option<Arriving>),
}

pub fn busy() -> String {
    format!("{MAX_CALLS} calls are in progress, which is the limit.")
}

impl<'a> Governed<'a> {
    pub fn new(link: &'a Link, call: Call, line: Vec<u8>, events: Receiver<Event>) -> Self {
        let (gateway, started) = (&link.gateway, Instant::now());
        Self { gateway, link, call, line, events, started, progress: Cell::new(0) }
    }

    pub fn run(self) {
        let pool = &self.gateway.pool;
        match self.permit_input() {
            Ok(input) => match self.permit_call() {
                Ok(session) => self.perform(session, input),
                Err(not_run) => {
                    if let Some(input) = input {
                        self.record(input, Fate::Failed(NOT_FORWARDED).into());
                    }
                    self.refuse(not_run);
                }
            },
            Err(not_run) => self.refuse(not_run),
        }
        // Its channel may hold what others wait for.
        drop(self);
        pool.close_retired();
    }

    fn refuse(&self, NotRun(reason, cause): NotRun) {
        let Call { id, reply_to, kind, action, .. } = &self.call;
        let is_awaited = lock(&self.link.pending).give_up(id);
        match cause {
            // The client cancelled it, which is no refusal.
            Some(Cause::Stopped) | None if !is_awaited => {}
            Some(cause) => self.gateway.refused(cause, Some(*action), &reason),
            None => tracing::warn!("{action} was not run. {reason}"),
        }
        if is_awaited {
            self.link.tell(&reply::not_run(*kind, reply_to.clone(), &reason), Some(id));
        }
    }

    /// The answers of a later round have an intent of their own, since the call's may be decided.
    fn permit_input(&self) -> Result<Option<Session>, NotRun> {
        let input = self.call.metadata.get(INPUT).filter(|_| self.gateway.scope.is_whole);
        let permit =
            |input| self.permit(action::of_input(self.call.action), &json!({INPUT: input}));
        input.map(permit).transpose()
    }

    /// What stays the same in each round.
    fn arguments(&self) -> Value {
        let mut arguments = self.call.metadata.clone();
        arguments.as_object_mut().map(|members| members.remove(INPUT));
        arguments
    }

    fn permit_call(&self) -> Result<Session, NotRun> {
        let Call { action, metadata, request_state, .. } = &self.call;
        if request_state.is_some() || metadata.get(INPUT).is_some() {
            let stage = Stage::BetweenRounds(request_state.clone());
            let (held, by) = (&self.gateway.held, self.gateway.deadline());
            if let Some((_, mut session)) =
                held.take(*action, &self.arguments(), |it| *it == stage, by)
            {
                // The permit may have expired, or the mandate been revoked.
                let status = session.status(self.gateway.deadline());
                if status.is_ok_and(|status| session.is_permitted(&status)) {
                    return Ok(session);
                }
                session.owe(Ending::Failed("the tool asked for more input, which came too late"));
                self.gateway.pool.retire(session);
            }
        }
        self.permit(*action, metadata)
    }

    /// Returns the session in which the intent holds a permit.
    fn permit(&self, action: Name, metadata: &Value) -> Result<Session, NotRun> {
        let Gateway { pool, held, tools, calls, .. } = self.gateway;
        let is_escalated = |stage: &Stage| matches!(stage, Stage::Escalated(_));
        if let Some((Stage::Escalated(hem_id), session)) =
            held.take(action, metadata, is_escalated, self.gateway.deadline())
        {
            return self.await_human(session, hem_id, action, metadata);
        } else if calls.load(SeqCst) + held.count() > MAX_CALLS {
            return Err(NotRun(busy(), Some(Cause::Busy)));
        }
        let by = self.gateway.deadline();
        let (session, decided) = loop {
            let mut session = pool.take(by)?;
            if let Err(failure) = tools.pin(&session, by) {
                pool.give_back(session);
                return Err(failure.into());
            }
            let failure = match session.declare(action, metadata, by) {
                Ok(decided) => break (session, decided),
                Err(CallError::Gec(Error::Unsendable(why))) => {
                    pool.give_back(session);
                    return Err(NotRun::as_logged(from_client::unchecked(&why)));
                }
                Err(failure) => Failure::from(failure),
            };
            match failure.code() {
                // If a revocation ended it, the GEC will refuse to open another.
                Some(Code::SessionNotOpen | Code::SessionFull) => {
                    pool.retire(session);
                    continue;
                }
                Some(_) => pool.give_back(session),
                None => self.abandon(session),
            }
            return Err(failure.into());
        };
        match (decided.decision, decided.hem_id.0) {
            (CedarOutcome::Permit, _) => Ok(session),
            (CedarOutcome::HemRouted, Some(hem_id)) => {
                tracing::warn!(
                    "{action} waits for escalation {hem_id}; see `gec escalation list --as APPROVER`"
                );
                self.await_human(session, hem_id, action, metadata)
            }
            _ => {
                pool.give_back(session);
                let rule = word(decided.record_id.0.or(decided.policy_reference.0));
                let code = word(decided.deny_code.0);
                let why = match decided.evaluation_failed.0 {
                    Some(true) => ": a rule could not be evaluated on these arguments".into(),
                    _ => met(decided.limit.0),
                };
                Err(NotRun::as_logged(format!(
                    "The GEC denied `{action}` under `{rule}` ({code}){why}."
                )))
            }
        }
    }

    /// For an intent whose fate is unknown. Closing the session withdraws any escalation.
    fn abandon(&self, mut session: Session) {
        session.owe(Ending::Failed(NOT_FORWARDED));
        self.gateway.pool.retire(session);
    }

    fn await_human(
        &self,
        mut session: Session,
        hem_id: Uuid,
        action: Name,
        metadata: &Value,
    ) -> Result<Session, NotRun> {
        let pool = &self.gateway.pool;
        let status = match self.poll(&mut session, hem_id) {
            Ok(Waited::Decided(status)) => status,
            Ok(Waited::Interrupted(_arriving)) => {
                self.gateway.held.keep(action, metadata, Stage::Escalated(hem_id), session);
                return Err(NotRun::as_logged(format!(
                    "It is waiting for a human to decide escalation {hem_id}. Make the same call \
                     again, now or later, and it will run once it is approved."
                )));
            }
            Err(not_run) => {
                self.abandon(session);
                return Err(not_run);
            }
        };
        if status.is_some_and(|status| session.is_permitted(&status)) {
            return Ok(session);
        }
        if let Some(status) = status.filter(|status| status.phase == SessionPhase::Ready) {
            pool.give_back(session);
            if let Some(Overruled { policy_reference: rule, limit }) = status.overruled.0 {
                return Err(NotRun::as_logged(format!(
                    "A human approved it, but by then `{rule}` denied it{}.",
                    met(limit.0)
                )));
            } else if status.last_hem_decision.is_some_and(DecisionType::approves) {
                return Err(NotRun::as_logged("It was approved, but its permit has expired."));
            }
            let instead =
                status.redirect_action.map(|action| format!(" They suggest `{action}` instead."));
            let instead = instead.unwrap_or_default();
            return Err(NotRun::as_logged(format!("A human declined it.{instead}")));
        }
        pool.retire(session);
        // A closed session cannot be asked why it ended, but a termination revokes the mandate.
        Err(NotRun::as_logged(match pool.open(self.gateway.deadline()) {
            Ok(fresh) => {
                pool.give_back(fresh);
                "It needs a human's approval, and nobody gave it in time."
            }
            Err(failure) if failure.code() == Some(Code::MandateRevoked) => {
                "It was not approved, and the agent's mandate has been revoked."
            }
            Err(_) => "It needs a human's approval, and its session ended without one.",
        }))
    }

    /// How long the client can wait in one request.
    fn patience(&self) -> Duration {
        let is_patient = lock(&self.link.pending).client_is_patient
            || from_client::is_from_patient_client(&self.line);
        let usual = if is_patient { Duration::MAX } else { APPROVAL_WAIT };
        self.gateway.extras.approval_wait.unwrap_or(usual)
    }

    fn poll(&self, session: &mut Session, hem_id: Uuid) -> Result<Waited, NotRun> {
        let message = format!("Waiting for a human to decide escalation {hem_id}");
        let (patience, mut heard) = (self.patience(), Instant::now());
        loop {
            if let Some(token) = &self.call.progress_token {
                self.progress.update(|count| count + 1);
                let progress = reply::progress(token, self.progress.get(), &message);
                self.link.tell(&progress, Some(&self.call.id));
            }
            let waited = self.started.elapsed();
            let pause = (waited / 10).clamp(POLL_PAUSES.0, POLL_PAUSES.1);
            match self.events.recv_timeout(pause.min(patience.saturating_sub(waited))) {
                Err(RecvTimeoutError::Timeout) => {}
                Ok(Event::TimedOut(arriving)) => return Ok(Waited::Interrupted(Some(arriving))),
                _ => {
                    let reason = "The gateway stopped before a human had decided.";
                    return Err(NotRun(reason.into(), Some(Cause::Stopped)));
                }
            }
            match session.status(self.gateway.deadline()).map_err(Failure::from) {
                Ok(status) if status.phase == SessionPhase::HemPending => heard = Instant::now(),
                Ok(status) => return Ok(Waited::Decided(Some(status))),
                Err(Failure::Call(CallError::Unreachable(_))) if heard.elapsed() < OUTAGE => {}
                Err(failure) if failure.code() == Some(Code::SessionNotOpen) => {
                    return Ok(Waited::Decided(None));
                }
                Err(failure) => return Err(failure.into()),
            }
            if self.started.elapsed() >= patience {
                return Ok(Waited::Interrupted(None));
            }
        }
    }

    fn perform(&self, session: Session, input: Option<Session>) {
        if !self.link.forward(&self.call.id, &self.line) {
            let _settling = self.gateway.pool.settling();
            let reason = "The server or the gateway has stopped.";
            self.refuse(NotRun(reason.into(), Some(Cause::Stopped)));
            for session in input.into_iter().chain([session]) {
                self.record(session, Fate::Failed(NOT_FORWARDED).into());
            }
            return;
        }
        if let Some(input) = input {
            self.record(input, Fate::Done.into());
        }
        let (outcome, _settling, arriving) = self.await_server();
        match outcome.fate {
            Fate::AsksForInput(state) if self.gateway.scope.is_whole => {
                let stage = Stage::BetweenRounds(state);
                self.gateway.held.keep(self.call.action, &self.arguments(), stage, session);
            }
            _ => {
                drop(arriving);
                self.record(session, outcome);
            }
        }
    }

    fn await_server(&self) -> (Outcome, Settling, Option<Arriving>) {
        let mut doubtful: Option<Vec<u8>> = None;
        loop {
            let patience =
                doubtful.as_ref().map_or(self.gateway.options.session_timeout, |_| DOUBT);
            match self.events.recv_timeout(patience) {
                Ok(Event::Leave | Event::TimedOut(_)) => {}
                Ok(Event::Doubtful(answer)) => doubtful = Some(answer),
                Ok(Event::Ended(outcome, settling, arriving)) => {
                    return (outcome, settling, arriving);
                }
                Err(_) if let Some(answer) = doubtful.take() => {
                    self.link.lose(&self.call.id, GARBLED, &answer);
                }
                Err(_) => {
                    let fate = Fate::Unknown("the server took too long");
                    return (fate.into(), self.gateway.pool.settling(), None);
                }
            }
        }
    }

    fn record(&self, mut session: Session, Outcome { fate, result }: Outcome) {
        if let Some(result) = result {
            session.note_result(result.as_bytes());
        }
        let ending = match fate {
            Fate::Done => Ending::Done,
            Fate::Failed(why) => Ending::Failed(why),
            Fate::Unknown(why) => Ending::Unknown(why),
            Fate::AsksForInput(_) => {
                Ending::Failed("the tool asked for more input; the next round is a new intent")
            }
        };
        if let Err(failure) = session.record(ending, self.gateway.deadline()).map_err(Failure::from)
        {
            tracing::warn!("the outcome of {} is not recorded: {failure}", self.call.action);
        }
        self.gateway.pool.give_back(session);
    }
}

fn met(limit: Option<Limit>) -> String {
    word(limit.map(|limit| format!(": {limit}")))
}

fn word(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}
