//! The gateway's sessions. Calls in turn share one, and each that overlaps gets another.

use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Instant;

use gec_client::Session;
use gec_os::lock;
use gec_records::Uuid;

use crate::Options;
use crate::failure::Failure;

pub struct Pool {
    options: Options,
    acknowledgements: Option<PathBuf>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    idle: Vec<Session>,
    /// Of no more use, and not yet known to be closed.
    retired: Vec<Session>,
    /// How many will be idle once an outcome is recorded.
    settling: usize,
    /// The session that a human has constrained or halted. Using another would evade them.
    pinned: Option<Uuid>,
    /// That session was given up, so no call can run.
    is_pin_lost: bool,
}

/// While it lasts, a new call waits for the session that is about to be free.
pub struct Settling(Arc<Pool>);

impl Drop for Settling {
    fn drop(&mut self) {
        self.0.update(|state| state.settling -= 1);
    }
}

impl Pool {
    pub fn new(options: Options, acknowledgements: Option<PathBuf>) -> Arc<Self> {
        Arc::new(Self {
            options,
            acknowledgements,
            state: Mutex::default(),
            changed: Condvar::new(),
        })
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        change(&mut lock(&self.state));
        self.changed.notify_all();
    }

    pub fn settling(self: &Arc<Self>) -> Settling {
        lock(&self.state).settling += 1;
        Settling(Arc::clone(self))
    }

    pub fn take(&self, by: Instant) -> Result<Session, Failure> {
        let usable = |state: &State| {
            let is_allowed = |id| state.pinned.is_none_or(|pinned| pinned == id);
            state.idle.iter().rposition(|session| is_allowed(session.id()))
        };
        let worth_waiting = |state: &mut State| {
            usable(state).is_none()
                && !state.is_pin_lost
                && (state.settling > 0 || state.pinned.is_some())
        };
        let patience = by.saturating_duration_since(Instant::now());
        let waited = self.changed.wait_timeout_while(lock(&self.state), patience, worth_waiting);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        match usable(&state) {
            Some(place) => Ok(state.idle.remove(place)),
            None if state.pinned.is_some() => Err(Failure::Busy),
            None => {
                drop(state);
                self.open(by)
            }
        }
    }

    pub fn open(&self, by: Instant) -> Result<Session, Failure> {
        Ok(Session::open(
            self.options.agent(self.acknowledgements.as_deref())?,
            self.options.session_timeout,
            by,
        )?)
    }

    pub fn give_back(&self, session: Session) {
        self.update(|state| state.idle.push(session));
    }

    pub fn pin(&self, session: &Session) {
        lock(&self.state).pinned = Some(session.id());
    }

    /// [`Self::close_retired`] closes it.
    pub fn retire(&self, session: Session) {
        self.update(|state| {
            state.pinned.take_if(|pinned| *pinned == session.id());
            state.retired.push(session);
        });
    }

    /// As [`Self::retire`], for a session that the GEC has not ended. A pin stays, or cancelling a
    /// call or filling the session would shake off a human's constraints.
    pub fn abandon(&self, session: Session) {
        self.update(|state| {
            state.is_pin_lost |= state.pinned == Some(session.id());
            state.retired.push(session);
        });
    }

    /// Those that cannot be closed now are kept for the next time. Returns whether none was.
    pub fn close_retired(&self) -> bool {
        let retired = std::mem::take(&mut lock(&self.state).retired);
        let by = Instant::now() + self.options.timeout;
        std::thread::scope(|scope| {
            for mut session in retired {
                scope.spawn(move || {
                    if let Err(failure) = session.close(by).map_err(Failure::from) {
                        tracing::warn!("session {} is not closed yet: {failure}", session.id());
                        lock(&self.state).retired.push(session);
                    }
                });
            }
        });
        lock(&self.state).retired.is_empty()
    }

    /// Closes all that are not in use, and returns whether the GEC confirmed each.
    pub fn close(&self) -> bool {
        self.update(|state| state.retired.append(&mut state.idle));
        self.close_retired()
    }
}
