//! Calls that were answered before they were over, and that go on when the client makes them again.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use gec_client::Session;
use gec_os::lock;
use gec_records::{Digest, Name, Uuid};
use serde_json::Value;

#[derive(Debug, Clone, PartialEq)]
pub enum Stage {
    /// It waits for a human, or has been decided since.
    Escalated(Uuid),
    /// It has a permit, and the server has asked for input and given this state.
    BetweenRounds(Option<String>),
}

/// Clones are the same call.
#[derive(Clone)]
pub struct HeldCall {
    action: Name,
    arguments: Digest,
    pub stage: Stage,
    /// Whoever takes the session out has the call.
    pub session: Arc<Mutex<Option<Session>>>,
    /// Whether the last review found that it waits for nobody but the client.
    is_overdue: bool,
    reviewed: Instant,
}

#[derive(Default)]
pub struct Held {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    calls: Vec<HeldCall>,
    arriving: usize,
}

/// While it lasts a call may be about to be held, so a search waits.
pub struct Arriving(Arc<Held>);

impl Drop for Arriving {
    fn drop(&mut self) {
        lock(&self.0.state).arriving -= 1;
        self.0.changed.notify_all();
    }
}

fn digest(arguments: &Value) -> Digest {
    let mut sorted = arguments.clone();
    sorted.sort_all_objects();
    Digest::of(sorted.to_string().as_bytes())
}

impl Held {
    pub fn expect(self: &Arc<Self>) -> Arriving {
        lock(&self.state).arriving += 1;
        Arriving(Arc::clone(self))
    }

    pub fn count(&self) -> usize {
        lock(&self.state).calls.len()
    }

    pub fn keep(&self, action: Name, arguments: &Value, stage: Stage, session: Session) {
        let (arguments, session) = (digest(arguments), Arc::new(Mutex::new(Some(session))));
        let reviewed = Instant::now();
        let call = HeldCall { action, arguments, stage, session, is_overdue: false, reviewed };
        lock(&self.state).calls.push(call);
    }

    /// Takes out a call with just this action and these arguments, so that no other gets its permit.
    pub fn take(
        &self,
        action: Name,
        arguments: &Value,
        is_at: impl Fn(&Stage) -> bool,
        by: Instant,
    ) -> Option<(Stage, Session)> {
        let patience = by.saturating_duration_since(Instant::now());
        let waited =
            self.changed.wait_timeout_while(lock(&self.state), patience, |it| it.arriving > 0);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner).0;
        let ours = std::cell::LazyCell::new(|| digest(arguments));
        let is_it =
            |it: &HeldCall| it.action == action && is_at(&it.stage) && it.arguments == *ours;
        let place = state.calls.iter().position(is_it)?;
        let call = state.calls.remove(place);
        drop(state);
        lock(&call.session).take().map(|session| (call.stage, session))
    }

    pub fn take_all(&self) -> Vec<HeldCall> {
        std::mem::take(&mut lock(&self.state).calls)
    }

    /// Asks once in each `period` whether a call still waits for a human. Takes out those that
    /// twice running did not, so the client has had at least a whole period to come back.
    pub fn take_forgotten(
        &self,
        period: Duration,
        mut waits_for_human: impl FnMut(&mut Session) -> bool,
    ) -> Vec<HeldCall> {
        let is_due = |call: &&HeldCall| call.reviewed.elapsed() >= period;
        let due: Vec<_> = lock(&self.state).calls.iter().filter(is_due).cloned().collect();
        let review = |call: HeldCall| {
            let waits = lock(&call.session).as_mut().is_some_and(&mut waits_for_human);
            let calls = &mut lock(&self.state).calls;
            let place = calls.iter().position(|it| Arc::ptr_eq(&it.session, &call.session))?;
            (calls[place].is_overdue, calls[place].reviewed) = (!waits, Instant::now());
            (call.is_overdue && !waits).then(|| calls.remove(place))
        };
        due.into_iter().filter_map(review).collect()
    }
}
