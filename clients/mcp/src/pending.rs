//! The client's requests that have no answer yet.
//!
//! All of them are kept, and not only calls: if two shared an id, the answer to one could be
//! recorded as the outcome of the other.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use serde_json::Value;

use crate::pool::{Pool, Settling};
use crate::protocol::Id;
use crate::protocol::from_client::{Call, Passing};
use crate::protocol::from_server::{News, Outcome};

/// What a call's thread is told.
pub enum Event {
    /// Nobody is left to take the result, so no human should be waited for.
    Leave,
    Ended(Outcome, Settling),
}

/// A call has the channel to its thread, and its id as the client wrote it.
enum Request {
    Undecided(Sender<Event>, Value),
    /// Cancelled before it was forwarded.
    Withdrawn,
    Forwarded(Sender<Event>, Value),
    TaskResult(String),
    Other,
}

pub struct Pending {
    pool: Arc<Pool>,
    requests: HashMap<Id, Request>,
    tasks: HashMap<String, Sender<Event>>,
    is_closed: bool,
}

pub struct IdInUse;

impl Pending {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self { pool, requests: HashMap::new(), tasks: HashMap::new(), is_closed: false }
    }

    pub fn admit(&mut self, call: &Call) -> Result<Receiver<Event>, IdInUse> {
        if self.requests.contains_key(&call.id) {
            return Err(IdInUse);
        }
        let (events, received) = mpsc::channel();
        self.requests.insert(call.id.clone(), Request::Undecided(events, call.reply_to.clone()));
        Ok(received)
    }

    /// Notes all of a line's messages, or none.
    pub fn pass(&mut self, messages: Vec<Passing>) -> Result<(), IdInUse> {
        let mut seen = HashSet::new();
        for message in &messages {
            if let Passing::Request(id) | Passing::TaskResult(id, _) = message
                && (self.requests.contains_key(id) || !seen.insert(id))
            {
                return Err(IdInUse);
            }
        }
        for message in messages {
            match message {
                Passing::Request(id) => self.requests.insert(id, Request::Other),
                Passing::TaskResult(id, task) => {
                    self.requests.insert(id, Request::TaskResult(task))
                }
                Passing::Cancellation(id) => self.cancel(id),
            };
        }
        Ok(())
    }

    fn cancel(&mut self, id: Id) -> Option<Request> {
        let next = match self.requests.get(&id)? {
            Request::Undecided(..) => Request::Withdrawn,
            Request::Forwarded(events, _) => {
                let detail = "the client cancelled the call, which the server had been given";
                self.end(events, Outcome::Failed(detail));
                // The server may answer all the same.
                Request::Other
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

    pub fn hear(&mut self, news: News) {
        match news {
            News::TaskEnded { task, outcome } => self.end_task(&task, outcome),
            // The server has not been given these, so it cannot answer them.
            News::Response { id, .. }
                if let Some(Request::Undecided(..) | Request::Withdrawn) =
                    self.requests.get(&id) => {}
            News::Response { id, outcome, task } => match (self.requests.remove(&id), task) {
                (Some(Request::Forwarded(events, _)), Some(task)) => {
                    self.end_task(&task, Outcome::Failed("the server used the task's id again"));
                    self.tasks.insert(task, events);
                }
                (Some(Request::Forwarded(events, _)), None) => self.end(&events, outcome),
                (Some(Request::TaskResult(task)), _) => self.end_task(&task, outcome),
                _ => {}
            },
        }
    }

    fn end_task(&mut self, task: &str, outcome: Outcome) {
        if let Some(events) = self.tasks.remove(task) {
            self.end(&events, outcome);
        }
    }

    fn end(&self, events: &Sender<Event>, outcome: Outcome) {
        let _may_have_given_up = events.send(Event::Ended(outcome, self.pool.settling()));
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

    /// Fails all that the server was given, and returns the ids that await an answer.
    pub fn abandon(&mut self) -> Vec<Value> {
        let outcome = Outcome::Failed("the server ended without reporting the call's result");
        let mut unanswered = Vec::new();
        for request in self.requests.values() {
            if let Request::Forwarded(events, reply_to) = request {
                self.end(events, outcome);
                unanswered.push(reply_to.clone());
            }
        }
        self.tasks.values().for_each(|events| self.end(events, outcome));
        unanswered
    }
}
