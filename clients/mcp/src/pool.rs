//! The gateway's sessions. Calls in turn share one, and each that overlaps gets another.

use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Instant;

use gec_client::{Session, Task};
use gec_os::lock;

use crate::failure::Failure;
use crate::{Extras, Options};

pub struct Pool {
    options: Options,
    acknowledgements: Option<PathBuf>,
    task: Task,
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
    /// No call is forwarded any more, so the task is over.
    has_ended: bool,
}

/// While it lasts, a new call waits for the session that is about to be free.
pub struct Settling(Arc<Pool>);

impl Drop for Settling {
    fn drop(&mut self) {
        self.0.update(|state| state.settling -= 1);
    }
}

impl Pool {
    pub fn new(options: Options, extras: Extras) -> Arc<Self> {
        Arc::new(Self {
            options,
            acknowledgements: extras.acknowledgements,
            task: Task::new(extras.on_behalf_of),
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
        let worth_waiting = |state: &mut State| state.idle.is_empty() && state.settling > 0;
        let patience = by.saturating_duration_since(Instant::now());
        let waited = self.changed.wait_timeout_while(lock(&self.state), patience, worth_waiting);
        let idle = waited.unwrap_or_else(PoisonError::into_inner).0.idle.pop();
        idle.map_or_else(|| self.open(by), Ok)
    }

    pub fn open(&self, by: Instant) -> Result<Session, Failure> {
        Ok(Session::open_for(
            self.options.agent(self.acknowledgements.as_deref())?,
            &self.task,
            self.options.session_timeout,
            by,
        )?)
    }

    pub fn give_back(&self, session: Session) {
        self.update(|state| state.idle.push(session));
    }

    /// [`Self::close_retired`] closes it.
    pub fn retire(&self, session: Session) {
        self.update(|state| state.retired.push(session));
    }

    /// Those that cannot be closed now are kept for the next time. Returns whether none was.
    pub fn close_retired(&self) -> bool {
        let retired = std::mem::take(&mut lock(&self.state).retired);
        let by = Instant::now() + self.options.timeout;
        std::thread::scope(|scope| {
            for mut session in retired {
                session.ends_task = lock(&self.state).has_ended;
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
        self.update(|state| {
            state.has_ended = true;
            state.retired.append(&mut state.idle);
        });
        self.close_retired()
    }
}
