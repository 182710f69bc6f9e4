//! The HTTP responses that are open on one link, and which of them takes each message.

use std::collections::VecDeque;
use std::io;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use gec_os::lock;
use serde_json::value::RawValue;
use tokio::sync::mpsc::{self, Receiver, Sender};

use crate::client::Client;
use crate::protocol::Id;
use crate::protocol::message::Message;
use crate::protocol::object::Object;

/// How many messages wait for a stream to open, or for one that is open to be read.
const BACKLOG: usize = 256;
const SUBSCRIPTION: &str = "io.modelcontextprotocol/subscriptionId";

pub struct Delivery {
    pub text: String,
    pub is_answer: bool,
    pub error_code: Option<i32>,
}

/// A request that awaits its answer.
pub struct Awaited {
    pub id: Id,
    pub progress_token: Option<Id>,
    pub is_subscription: bool,
    /// The client's own id and progress token, as JSON, if the server was given others.
    pub originals: Option<(String, Option<String>)>,
}

struct Stream {
    number: u64,
    /// None for the stream that a GET opens.
    request: Option<Awaited>,
    sender: Sender<Delivery>,
}

pub struct Streams {
    /// Whether its requests come from any number of stateless clients.
    pub is_shared: bool,
    state: Mutex<State>,
}

struct State {
    open: Vec<Stream>,
    backlog: VecDeque<String>,
    used: Instant,
}

impl Streams {
    pub fn new(is_shared: bool) -> Self {
        let state = State { open: Vec::new(), backlog: VecDeque::new(), used: Instant::now() };
        Self { is_shared, state: Mutex::new(state) }
    }

    /// None if the request's id is in use. A GET takes the place of the one before.
    pub fn open(&self, number: u64, request: Option<Awaited>) -> Option<Receiver<Delivery>> {
        let mut state = lock(&self.state);
        match &request {
            Some(request) if state.find(|other| other.id == request.id).is_some() => return None,
            Some(_) => {}
            None => state.open.retain(|stream| stream.request.is_some()),
        }
        let (sender, receiver) = mpsc::channel(BACKLOG + 1);
        for text in state.backlog.drain(..) {
            let _has_room = sender.try_send(Delivery { text, is_answer: false, error_code: None });
        }
        state.open.push(Stream { number, request, sender });
        Some(receiver)
    }

    /// Returns whether it was still open.
    pub fn close(&self, number: u64) -> bool {
        let mut state = lock(&self.state);
        state.used = Instant::now();
        state.open.extract_if(.., |stream| stream.number == number).count() > 0
    }

    /// For a request that was cancelled, and so gets no answer.
    pub fn close_request(&self, id: &Id) {
        let is_other = |stream: &Stream| stream.request.as_ref().is_none_or(|it| it.id != *id);
        lock(&self.state).open.retain(is_other);
    }

    pub fn close_all(&self) {
        lock(&self.state).open.clear();
    }

    /// For how long none has been open.
    pub fn idle(&self) -> Option<Duration> {
        let state = lock(&self.state);
        state.open.is_empty().then(|| state.used.elapsed())
    }

    /// A stdio server does not say which request a message is about, so that is a guess.
    fn guess(&self, state: &State, message: &Object<'_>) -> Option<usize> {
        let is_log = message.text("method").is_some_and(|it| it == "notifications/message");
        let newest = state.find(|request| !request.is_subscription);
        if self.is_shared {
            // It must not go to another client.
            let requests = state.open.iter().flat_map(|stream| &stream.request);
            let is_alone = requests.filter(|request| !request.is_subscription).count() == 1;
            return newest.filter(|_| is_log && is_alone);
        }
        let get = state.open.iter().position(|stream| stream.request.is_none());
        if is_log || message.get("id").is_some() { newest.or(get) } else { get.or(newest) }
    }
}

impl State {
    /// The newest.
    fn find(&self, is_it: impl Fn(&Awaited) -> bool) -> Option<usize> {
        self.open.iter().rposition(|stream| stream.request.as_ref().is_some_and(&is_it))
    }
}

impl Client for Streams {
    fn send(&self, line: &[u8], about: Option<&Id>) -> io::Result<()> {
        let whole = Message::new(line);
        let message = whole.object();
        // The Python SDK would take anything else for a broken answer.
        if message.get("jsonrpc").is_none() {
            return Ok(());
        }
        let (method, params) = (message.text("method"), message.object("params"));
        let is_answer = method.is_none();
        let ends_subscription =
            self.is_shared && method.as_deref() == Some("notifications/cancelled");
        let ids: [Option<&RawValue>; 4] = [
            message.get("id").filter(|_| is_answer),
            params.get("requestId").filter(|_| ends_subscription),
            params.object("_meta").get(SUBSCRIPTION),
            message.object("result").object("_meta").get(SUBSCRIPTION),
        ];
        let id = ids.into_iter().flatten().next().and_then(Id::read);
        let token = params.get("progressToken");

        let mut state = lock(&self.state);
        let by_token = |token| state.find(|it| it.progress_token.as_ref() == Some(&token));
        let place = match id.as_ref().or(about) {
            Some(id) => state.find(|request| request.id == *id),
            None => token.and_then(Id::read).and_then(by_token),
        };
        // What belongs to a stateless request that has ended is for no other.
        let may_guess = !is_answer && !(self.is_shared && (id.is_some() || about.is_some()));
        let place = place.or_else(|| self.guess(&state, &message).filter(|_| may_guess));
        let Some(place) = place else {
            if !is_answer && !self.is_shared {
                let excess = usize::from(state.backlog.len() == BACKLOG);
                state.backlog.drain(..excess);
                state.backlog.push_back(whole.with([]));
            }
            return Ok(());
        };
        let stream = &state.open[place];
        let text = match stream.request.as_ref().and_then(|request| request.originals.as_ref()) {
            Some((id, original)) => {
                let ids = ids.into_iter().flatten().map(|part| (part, id.as_str()));
                whole.with(ids.chain(token.zip(original.as_deref())))
            }
            None => whole.with([]),
        };
        let sender = match is_answer || ends_subscription {
            true => state.open.remove(place).sender,
            false => stream.sender.clone(),
        };
        state.used = Instant::now();
        drop(state);
        let error_code = message.object("error").get("code").and_then(|it| it.get().parse().ok());
        let _may_have_closed = sender.blocking_send(Delivery { text, is_answer, error_code });
        Ok(())
    }
}
