//! The gateway's own refusals, on their way to the log. They wait here while the GEC is down.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use gec_client::{Agent, Batch, CallError, Error, Refusal};
use gec_os::lock;
use gec_records::{Name, name};

/// Those beyond it are only counted.
const MAX_WAITING: usize = 4096;
const BATCH: usize = 100;
/// Those that are only counted are logged no more often, so that a stranger cannot fill the log.
const COUNT_PERIOD: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cause {
    Message,
    Arguments,
    Busy,
    NoDecision,
    Stopped,
    Http,
    Unauthorized,
}

impl Cause {
    fn word(self) -> Name {
        match self {
            Self::Message => name!("MESSAGE_INVALID"),
            Self::Arguments => name!("ARGUMENTS_INVALID"),
            Self::Busy => name!("TOO_MANY_CALLS"),
            Self::NoDecision => name!("NO_DECISION"),
            Self::Stopped => name!("GATEWAY_STOPPED"),
            Self::Http => name!("HTTP_INVALID"),
            Self::Unauthorized => name!("HTTP_UNAUTHORIZED"),
        }
    }
}

#[derive(Default)]
pub struct Refusals {
    state: Mutex<State>,
    sending: Mutex<()>,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<(Cause, Option<Name>, String)>,
    /// For each cause, how many and the reason for the first.
    counted: Vec<(Cause, u64, String)>,
    counts_sent: Option<Instant>,
}

impl Refusals {
    pub fn add(&self, cause: Cause, action: Option<Name>, reason: &str) {
        let mut state = lock(&self.state);
        if cause != Cause::Unauthorized && state.waiting.len() < MAX_WAITING {
            state.waiting.push_back((cause, action, reason.into()));
        } else if let Some((_, count, _)) = state.counted.iter_mut().find(|it| it.0 == cause) {
            return *count += 1;
        } else {
            state.counted.push((cause, 1, reason.into()));
        }
        drop(state);
        match action {
            Some(action) => tracing::warn!("{action} was not run. {reason}"),
            None => tracing::warn!("a message was not forwarded: {reason}"),
        }
    }

    pub fn unsent(&self) -> u64 {
        let state = lock(&self.state);
        state.waiting.len() as u64 + state.counted.iter().map(|(_, count, _)| count).sum::<u64>()
    }

    /// What the GEC does not take by then is kept for the next time.
    pub fn send<'a>(&self, agent: impl Fn() -> Option<&'a Agent>, is_last: bool, by: Instant) {
        let _alone = lock(&self.sending);
        lock(&self.state).release_counts(is_last);
        loop {
            let (mut batch, state) = (Batch::default(), lock(&self.state));
            for (cause, action, detail) in state.waiting.iter().take(BATCH) {
                let refusal = Refusal { action: *action, reason: cause.word(), detail };
                batch.push(&refusal.operation(None));
            }
            drop(state);
            let count = batch.len();
            let Some(agent) = (count > 0).then(&agent).flatten() else { return };
            let logged = agent.send(batch, by).and_then(|answer| {
                Ok(answer.outcomes()?.try_for_each(|outcome| outcome.map(drop))?)
            });
            match logged {
                Ok(()) => {}
                // As the enclave of an earlier release does. To ask again would change nothing.
                Err(CallError::Gec(refusal @ Error::Refused { .. })) => {
                    tracing::warn!("the GEC did not log a refusal: {refusal}");
                }
                Err(_) => return,
            }
            lock(&self.state).waiting.drain(..count);
        }
    }
}

impl State {
    fn release_counts(&mut self, is_last: bool) {
        let is_due = self.counts_sent.is_none_or(|sent| sent.elapsed() >= COUNT_PERIOD);
        if self.counted.is_empty() || !(is_last || is_due && self.waiting.len() < MAX_WAITING) {
            return;
        }
        self.counts_sent = Some(Instant::now());
        for (cause, count, reason) in self.counted.drain(..) {
            self.waiting.push_back((cause, None, format!("{count} refused; the first: {reason}")));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_takes_bounded_room_and_is_counted() {
        let refusals = Refusals::default();
        for cause in [Cause::Message, Cause::Unauthorized] {
            (0..MAX_WAITING + 7).for_each(|_| refusals.add(cause, None, "no"));
        }
        let mut state = lock(&refusals.state);
        state.release_counts(true);
        let counts: Vec<_> = state.waiting.iter().skip(MAX_WAITING).map(|it| &*it.2).collect();
        assert_eq!(counts, ["7 refused; the first: no", "4103 refused; the first: no"]);
    }
}
