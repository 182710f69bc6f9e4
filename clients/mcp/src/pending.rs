//! The client's requests that have no answer yet.
//!
//! All of them are kept, and not only calls: if two shared an id, the answer to one could be
//! recorded as the outcome of the other.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use serde_json::Value;

use crate::gateway::Gateway;
use crate::held::Arriving;
use crate::pool::Settling;
use crate::protocol::Id;
use crate::protocol::from_client::{Call, Passing, Purpose};
use crate::protocol::from_server::{Fate, Outcome};

/// What a call's thread is told.
pub enum Event {
    /// Nobody is left to take the result, so no human should be waited for.
    Leave,
    /// The client's clock ran out. It may make the call again.
    TimedOut(Arriving),
    /// The server wrote a line that is not JSON, and this stands for the answer that it may hold.
    Doubtful(Vec<u8>),
    Ended(Outcome, Settling, Option<Arriving>),
}

/// A call has the channel to its thread, and its id as the client wrote it.
enum Request {
    Undecided(Sender<Event>, Value),
    /// Cancelled before it was forwarded.
    Withdrawn,
    Forwarded(Sender<Event>, Value),
    Passed(Purpose),
}

pub struct Pending {
    gateway: Arc<Gateway>,
    requests: HashMap<Id, Request>,
    tasks: HashMap<String, Sender<Event>>,
    is_closed: bool,
    /// Whether the client said in `initialize` that it is one with no timeout.
    pub client_is_patient: bool,
}

pub struct IdInUse;

impl Pending {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        let (requests, tasks) = Default::default();
        Self { gateway, requests, tasks, is_closed: false, client_is_patient: false }
    }

    pub fn has(&self, id: &Id) -> bool {
        self.requests.contains_key(id)
    }

    pub fn admit(&mut self, call: &Call) -> Result<Receiver<Event>, IdInUse> {
        if self.has(&call.id) {
            return Err(IdInUse);
        }
        let (events, received) = mpsc::channel();
        if self.is_closed {
            let _is_received = events.send(Event::Leave);
        }
        self.requests.insert(call.id.clone(), Request::Undecided(events, call.reply_to.clone()));
        Ok(received)
    }

    /// Notes all of a line's messages, or none.
    pub fn pass(&mut self, messages: Vec<Passing>) -> Result<(), IdInUse> {
        let mut seen = HashSet::new();
        for message in &messages {
            if let Passing::Request(id, _) = message
                && (self.has(id) || !seen.insert(id))
            {
                return Err(IdInUse);
            }
        }
        for message in messages {
            match message {
                Passing::Request(id, purpose) => {
                    if let Purpose::Initialize { is_patient } = purpose {
                        self.client_is_patient = is_patient;
                    }
                    self.requests.insert(id, Request::Passed(purpose))
                }
                Passing::Cancellation { id, has_timed_out } => self.cancel(id, has_timed_out),
            };
        }
        Ok(())
    }

    fn cancel(&mut self, id: Id, has_timed_out: bool) -> Option<Request> {
        let next = match self.requests.get(&id)? {
            Request::Undecided(events, _) => {
                if has_timed_out {
                    let _may_be_decided = events.send(Event::TimedOut(self.gateway.held.expect()));
                }
                Request::Withdrawn
            }
            Request::Forwarded(events, _) => {
                let detail = "the client cancelled the call, which the server had been given";
                self.end(events, Fate::Unknown(detail).into());
                // The server may answer all the same.
                Request::Passed(Purpose::Other)
            }
            _ => return None,
        };
        self.requests.insert(id, next)
    }

    /// Returns whether the call is still wanted. If so, the caller must now forward it.
    pub fn forward(&mut self, id: &Id) -> bool {
        match self.requests.get_mut(id) {
            Some(request) if !self.is_closed => {
                let Request::Undecided(events, reply_to) = request else { return false };
                *request = Request::Forwarded(events.clone(), reply_to.take());
                true
            }
            _ => false,
        }
    }

    /// Forgets a call that was not forwarded. Returns whether the client awaits an answer.
    pub fn give_up(&mut self, id: &Id) -> bool {
        matches!(self.requests.remove(id), Some(Request::Undecided(..)))
    }

    /// The request ended so, unless it is a call that goes on as `task`.
    pub fn answer(&mut self, id: &Id, outcome: Outcome, task: Option<String>) {
        // The server has not been given these, so it cannot answer them.
        if let Some(Request::Undecided(..) | Request::Withdrawn) = self.requests.get(id) {
            return;
        }
        match (self.requests.remove(id), task) {
            (Some(Request::Forwarded(events, _)), Some(task)) => {
                self.end_task(&task, Fate::Unknown("the server used the task's id again").into());
                self.tasks.insert(task, events);
            }
            (Some(Request::Forwarded(events, _)), None) => self.end(&events, outcome),
            (Some(Request::Passed(Purpose::TaskResult(task))), _) => self.end_task(&task, outcome),
            // The client may now forget the task, so its end may never be asked for.
            (Some(Request::Passed(Purpose::TaskCancellation(task))), _) => {
                self.end_task(&task, Fate::Unknown("the client cancelled the task").into());
            }
            _ => {}
        }
    }

    /// Gives a doubtful answer to the call that it names, and returns whether there is one.
    pub fn doubt(&self, id: &Id, answer: &[u8]) -> bool {
        let Some(Request::Forwarded(events, _)) = self.requests.get(id) else { return false };
        events.send(Event::Doubtful(answer.into())).is_ok()
    }

    pub fn end_task(&mut self, task: &str, outcome: Outcome) {
        if let Some(events) = self.tasks.remove(task) {
            self.end(&events, outcome);
        }
    }

    fn end(&self, events: &Sender<Event>, outcome: Outcome) {
        let goes_on = matches!(outcome.fate, Fate::AsksForInput(_));
        let arriving = goes_on.then(|| self.gateway.held.expect());
        let ended = Event::Ended(outcome, self.gateway.pool.settling(), arriving);
        let _may_have_given_up = events.send(ended);
    }

    /// Tells the calls that are undecided to wait for no human, and returns whether there are any.
    pub fn leave(&self) -> bool {
        let undecided = self.requests.values().filter_map(|request| match request {
            Request::Undecided(events, _) => Some(events.send(Event::Leave)),
            _ => None,
        });
        undecided.count() > 0
    }

    /// From now on no call is forwarded.
    pub fn close(&mut self) {
        self.is_closed = true;
        self.leave();
    }

    /// Ends all that the server was given, and returns the ids that await an answer.
    pub fn abandon(&mut self) -> Vec<Value> {
        let fate = Fate::Unknown("the server ended without reporting the call's result");
        let mut unanswered = Vec::new();
        for request in self.requests.values() {
            if let Request::Forwarded(events, reply_to) = request {
                self.end(events, fate.clone().into());
                unanswered.push(reply_to.clone());
            }
        }
        self.tasks.values().for_each(|events| self.end(events, fate.clone().into()));
        unanswered
    }
}
