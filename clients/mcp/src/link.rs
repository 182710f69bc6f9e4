//! Carries messages between one client and one server, and ends both sides in order.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use gec_os::lock;
use serde_json::Value;

use crate::Error;
use crate::call::{self, Governed};
use crate::client::Client;
use crate::gateway::{Gateway, MAX_CALLS, wait};
use crate::pending::{IdInUse, Pending};
use crate::protocol::from_client::{self, Call, Line, Refusal};
use crate::protocol::from_server::{self, Fate, News};
use crate::protocol::reply::{self, INTERNAL_ERROR, INVALID_REQUEST};
use crate::protocol::{Id, unmarked};
use crate::refusals::Cause;
use crate::server::{self, Input, Server};

/// How long the server has to exit once its input has ended.
const EXIT_GRACE: Duration = Duration::from_secs(30);
/// The same after SIGTERM. The Python SDK kills us two seconds after it sends us one.
const TERM_GRACE: Duration = Duration::from_millis(500);
/// How long the server's last output may take. A child of its own could keep the pipe open.
const OUTPUT_GRACE: Duration = Duration::from_secs(5);
pub const ID_IN_USE: &str = "the id is that of a request which has no answer yet";

pub struct Link {
    pub gateway: Arc<Gateway>,
    pub pending: Mutex<Pending>,
    client: Arc<dyn Client>,
    to_server: Mutex<Option<Box<dyn Input>>>,
    pub client_has_left: AtomicBool,
}

impl Link {
    pub fn start(
        gateway: &Arc<Gateway>,
        client: Arc<dyn Client>,
    ) -> Result<(Arc<Self>, Box<dyn Server>), Error> {
        let link = Arc::new(Self {
            gateway: Arc::clone(gateway),
            pending: Mutex::new(Pending::new(Arc::clone(gateway))),
            client,
            to_server: Mutex::new(None),
            client_has_left: AtomicBool::new(false),
        });
        let (server, input) = server::start(&link)?;
        *lock(&link.to_server) = Some(input);
        Ok((link, server))
    }

    /// Takes a line from the client. If it is refused, the caller is to send the reply, if any.
    pub fn take(self: &Arc<Self>, mut line: Vec<u8>) -> Result<(), Option<Value>> {
        line.drain(..line.len() - unmarked(&line).len());
        let id_in_use = |IdInUse| Refusal::new(Some(Value::Null), INVALID_REQUEST, ID_IN_USE);
        let taken = match from_client::classify(&line, &self.gateway.scope) {
            Line::Pass(messages) => {
                let noted = lock(&self.pending).pass(messages);
                noted.map(|()| write(&mut lock(&self.to_server), &line)).map_err(id_in_use)
            }
            Line::Call(call) if self.gateway.calls.load(SeqCst) >= MAX_CALLS => Err(
                Refusal::of_call(Cause::Busy, call.kind, call.action, call.reply_to, call::busy()),
            ),
            Line::Call(call) => {
                let action = Some(call.action);
                self.govern(call, line).map_err(|it| Refusal { action, ..id_in_use(it) })
            }
            Line::Refuse(refusal) => Err(refusal),
        };
        taken.map_err(|refusal| self.refuse(refusal))
    }

    /// Logs a refusal, and returns the reply.
    pub fn refuse(&self, Refusal { cause, action, reason, reply }: Refusal) -> Option<Value> {
        self.gateway.refused(cause, action, &reason);
        reply.map(|reply| match Id::of(&reply["id"]) {
            // Under that id, it would pass for the answer to the earlier request.
            Some(id) if lock(&self.pending).has(&id) => {
                reply::error(Value::Null, INVALID_REQUEST, &reason)
            }
            _ => reply,
        })
    }

    fn govern(self: &Arc<Self>, call: Call, line: Vec<u8>) -> Result<(), IdInUse> {
        let (events, link) = (lock(&self.pending).admit(&call)?, Arc::clone(self));
        self.gateway.calls.fetch_add(1, SeqCst);
        thread::spawn(move || {
            Governed::new(&link, call, line, events).run();
            link.gateway.calls.fetch_sub(1, SeqCst);
        });
        Ok(())
    }

    /// Gives the server a permitted call, unless it is no longer wanted.
    pub fn forward(&self, id: &Id, line: &[u8]) -> bool {
        // Taken first, so that a cancellation cannot reach the server ahead of its call.
        let mut input = lock(&self.to_server);
        let is_wanted = lock(&self.pending).forward(id);
        if is_wanted {
            write(&mut input, line);
        }
        is_wanted
    }

    /// Takes a line from the server. `about` is the request on whose HTTP stream it came, and the
    /// result says whether it answers that.
    pub fn hear(&self, line: &[u8], about: Option<&Id>) -> bool {
        let line = unmarked(line);
        let Some(news) = from_server::read(line) else {
            self.hear_noise(line);
            return false;
        };
        let mut is_answer = false;
        for news in news {
            match news {
                News::Response { id, outcome, task } => {
                    is_answer |= about == Some(&id);
                    lock(&self.pending).answer(&id, outcome, task);
                }
                News::TaskEnded { task, outcome } => lock(&self.pending).end_task(&task, outcome),
                News::Tools(definitions) => self.gateway.saw(definitions),
            }
        }
        self.write_client(line, about);
        is_answer
    }

    /// What we cannot read does not reach the client, which might find a tool's definition in it.
    /// If it seems to hold an answer, the client is not left waiting.
    fn hear_noise(&self, line: &[u8]) {
        let start = String::from_utf8_lossy(&line[..line.len().min(200)]);
        if !start.trim().is_empty() {
            tracing::warn!("the server wrote what is not JSON: {:?}", start.trim_end());
        }
        let Some((id, answer)) = from_server::salvage(line) else { return };
        if !lock(&self.pending).doubt(&id, &answer) {
            self.lose(&id, from_server::GARBLED, &answer);
        }
    }

    /// Ends a request for which no sound answer will come, and gives the client this one.
    pub fn lose(&self, id: &Id, fate: Fate, answer: &[u8]) {
        let mut pending = lock(&self.pending);
        if pending.has(id) {
            pending.answer(id, fate.into(), None);
            drop(pending);
            self.hear(answer, Some(id));
        }
    }

    pub fn tell(&self, message: &Value, about: Option<&Id>) {
        self.write_client(format!("{message}\n").as_bytes(), about);
    }

    fn write_client(&self, line: &[u8], about: Option<&Id>) {
        if self.client.send(line, about).is_err() {
            self.client_has_left.store(true, SeqCst);
        }
    }

    /// Forwards no more calls, once those that need no human are decided or `is_over` holds.
    pub fn close(&self, mut is_over: impl FnMut() -> bool) {
        wait(2 * self.gateway.options.timeout, || is_over() || !lock(&self.pending).leave());
        lock(&self.pending).close();
    }

    /// Ends the server, and all that it was given. Returns whether it did not fail.
    pub fn end(self: &Arc<Self>, mut server: Box<dyn Server>, stop: &AtomicBool) -> bool {
        wait(EXIT_GRACE, || {
            // A write to a server that does not read holds the lock.
            self.to_server.try_lock().map(|mut input| input.take()).ok();
            stop.load(SeqCst) || server.has_ended()
        });
        server.terminate();
        wait(TERM_GRACE, || server.has_ended() && server.is_silent());
        let is_well = server.finish() || stop.load(SeqCst);
        wait(if stop.load(SeqCst) { TERM_GRACE } else { OUTPUT_GRACE }, || server.is_silent());
        if !is_well {
            tracing::error!("the server failed");
        }

        let (unanswered, link) = (lock(&self.pending).abandon(), Arc::clone(self));
        // On a thread, because the client may have stopped reading.
        let telling = thread::spawn(move || {
            for id in unanswered {
                let reason = "the server ended before it answered";
                link.tell(&reply::error(id, INTERNAL_ERROR, reason), None);
            }
        });
        wait(if stop.load(SeqCst) { TERM_GRACE } else { OUTPUT_GRACE }, || telling.is_finished());
        is_well
    }
}

fn write(input: &mut Option<Box<dyn Input>>, line: &[u8]) {
    // If the server has died, whoever watches it finds out, and ends its calls.
    input.take_if(|input| input.send(line).is_err());
}
