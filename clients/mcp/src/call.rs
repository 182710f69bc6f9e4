//! One tool call, from its intent to its outcome. Each has a thread, so none holds up another.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use gec_client::{CallError, Session};
use gec_os::lock;
use gec_records::Uuid;
use gec_records::event::escalation::DecisionType;
use gec_records::event::history::Limit;
use gec_records::event::session::CedarOutcome;
use gec_records::outcome::{Code, Overruled, SessionPhase, Status};

use crate::failure::Failure;
use crate::pending::Event;
use crate::protocol::from_client::Call;
use crate::protocol::from_server::Outcome;
use crate::protocol::reply;
use crate::relay::Gateway;

const NOT_FORWARDED: Outcome = Outcome::Failed("the call was never given to the server");
/// Each poll is an entry in the log, so they slow down as the wait goes on.
const POLL_PAUSES: (Duration, Duration) = (Duration::from_millis(200), Duration::from_secs(5));
/// A wait for a human outlasts a restart of the GEC that takes less than this.
const OUTAGE: Duration = Duration::from_secs(60);

pub struct Governed<'a> {
    pub gateway: &'a Gateway,
    pub call: Call,
    pub line: Vec<u8>,
    pub events: Receiver<Event>,
}

/// Why a call is not run, in words for the model.
struct NotRun(String);

impl From<Failure> for NotRun {
    fn from(failure: Failure) -> Self {
        let advice = match failure.code() {
            Some(Code::MandateExpired | Code::MandateRevoked) => {
                " An operator can issue a new mandate with `gec agent add`."
            }
            _ => "",
        };
        Self(format!("It needs a permit from the GEC, and got none: {failure}.{advice}"))
    }
}

impl Governed<'_> {
    pub fn run(self) {
        match self.permit() {
            Ok(session) => self.perform(session),
            Err(NotRun(reason)) => self.refuse(&reason),
        }
        self.gateway.pool.close_retired();
    }

    fn deadline(&self) -> Instant {
        Instant::now() + self.gateway.options.timeout
    }

    fn refuse(&self, reason: &str) {
        let is_awaited = lock(&self.gateway.pending).give_up(&self.call.id);
        if is_awaited {
            tracing::warn!("{} was not run. {reason}", self.call.action);
            self.gateway.tell(&reply::not_run(self.call.reply_to.clone(), reason));
        }
    }

    /// Returns the session in which the call holds a permit.
    fn permit(&self) -> Result<Session, NotRun> {
        let (pool, by) = (&self.gateway.pool, self.deadline());
        let (session, decided) = loop {
            let mut session = pool.take(by)?;
            let failure = match session.declare(self.call.action, &self.call.metadata, by) {
                Ok(decided) => break (session, decided),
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
            (CedarOutcome::HemRouted, Some(hem_id)) => self.await_human(session, hem_id),
            _ => {
                pool.give_back(session);
                let rule = word(decided.record_id.0.or(decided.policy_reference.0));
                let (action, code) = (self.call.action, word(decided.deny_code.0));
                let why = match decided.evaluation_failed.0 {
                    Some(true) => ": a rule could not be evaluated on these arguments".into(),
                    _ => met(decided.limit.0),
                };
                Err(NotRun(format!("The GEC denied `{action}` under `{rule}` ({code}){why}.")))
            }
        }
    }

    /// For an intent whose fate is unknown. Closing the session withdraws any escalation.
    fn abandon(&self, mut session: Session) {
        session.owe(NOT_FORWARDED);
        self.gateway.pool.retire(session);
    }

    fn await_human(&self, mut session: Session, hem_id: Uuid) -> Result<Session, NotRun> {
        let pool = &self.gateway.pool;
        let status = match self.poll(&mut session, hem_id) {
            Ok(status) => status,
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
                return Err(NotRun(format!(
                    "A human approved it, but by then `{rule}` denied it{}.",
                    met(limit.0)
                )));
            } else if status.last_hem_decision.is_some_and(DecisionType::approves) {
                return Err(NotRun("It was approved, but its permit has expired.".into()));
            }
            let instead =
                status.redirect_action.map(|action| format!(" They suggest `{action}` instead."));
            return Err(NotRun(format!("A human declined it.{}", instead.unwrap_or_default())));
        }
        pool.retire(session);
        // A closed session cannot be asked why it ended, but a termination revokes the mandate.
        let reason = match pool.open(self.deadline()) {
            Ok(fresh) => {
                pool.give_back(fresh);
                "It needs a human's approval, and nobody gave it in time."
            }
            Err(failure) if failure.code() == Some(Code::MandateRevoked) => {
                "It was not approved, and the agent's mandate has been revoked."
            }
            Err(_) => "It needs a human's approval, and its session ended without one.",
        };
        Err(NotRun(reason.into()))
    }

    /// Returns the session's status once it waits no more, or None if it has been closed.
    fn poll(&self, session: &mut Session, hem_id: Uuid) -> Result<Option<Status>, NotRun> {
        let message = format!("Waiting for a human to decide escalation {hem_id}");
        tracing::warn!("{}: {message}; see `gec escalation list --as APPROVER`", self.call.action);
        let (started, mut heard, mut count) = (Instant::now(), Instant::now(), 0);
        loop {
            if let Some(token) = &self.call.progress_token {
                count += 1;
                self.gateway.tell(&reply::progress(token, count, &message));
            }
            let pause = (started.elapsed() / 10).clamp(POLL_PAUSES.0, POLL_PAUSES.1);
            if !matches!(self.events.recv_timeout(pause), Err(RecvTimeoutError::Timeout)) {
                return Err(NotRun("The gateway stopped before a human had decided.".into()));
            }
            match session.status(self.deadline()).map_err(Failure::from) {
                Ok(status) if status.phase == SessionPhase::HemPending => heard = Instant::now(),
                Ok(status) => return Ok(Some(status)),
                Err(Failure::Call(CallError::Unreachable(_))) if heard.elapsed() < OUTAGE => {}
                Err(failure) if failure.code() == Some(Code::SessionNotOpen) => {
                    return Ok(None);
                }
                Err(failure) => return Err(failure.into()),
            }
        }
    }

    fn perform(&self, mut session: Session) {
        let pool = &self.gateway.pool;
        let (outcome, _settling) = if self.gateway.forward(&self.call.id, &self.line) {
            loop {
                match self.events.recv_timeout(self.gateway.options.session_timeout) {
                    Ok(Event::Leave) => {}
                    Ok(Event::Ended(outcome, settling)) => break (outcome, settling),
                    Err(_) => break (Outcome::Failed("the server took too long"), pool.settling()),
                }
            }
        } else {
            let settling = pool.settling();
            self.refuse("The server or the gateway has stopped.");
            (NOT_FORWARDED, settling)
        };
        if let Err(failure) = session.record(outcome, self.deadline()).map_err(Failure::from) {
            tracing::warn!("the outcome of {} is not recorded: {failure}", self.call.action);
        }
        pool.give_back(session);
    }
}

fn met(limit: Option<Limit>) -> String {
    word(limit.map(|limit| format!(": {limit}")))
}

fn word(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}
