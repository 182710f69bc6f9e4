//! A server at a URL, over Streamable HTTP: with a session up to revision 2025-11-25, and
//! stateless from 2026-07-28. Each message says which it is.

use std::collections::HashMap;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use gec_os::lock;
use gec_transport::http::{self, Method, Response, Stream};
use serde_json::{Value, json};

use super::{Input, Server, Started};
use crate::call::NOT_FORWARDED;
use crate::link::Link;
use crate::protocol::events::{self, Parser};
use crate::protocol::from_server::Fate;
use crate::protocol::message::Message;
use crate::protocol::reply::{self, INTERNAL_ERROR};
use crate::protocol::{Id, as_line, headers, scalar};
use crate::refusals::Cause;
use crate::{Error, Upstream, token};

const MAX_ANSWER_BYTES: usize = 256 << 20;
const MAX_ERROR_BYTES: u64 = 1 << 20;
/// Each takes a thread and a connection.
const MAX_REQUESTS: usize = 256;
/// Before a stream is resumed, if the server asks for no other.
const RETRY: Duration = Duration::from_secs(1);
const RETRY_BOUNDS: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(60));
/// How many attempts in a row to resume a stream may fail.
const ATTEMPTS: u32 = 3;

/// Clones share their connections.
#[derive(Clone)]
pub struct Endpoint {
    /// For what holds up the client's next message.
    prompt: http::Client,
    patient: http::Client,
    token_file: Option<PathBuf>,
}

impl Endpoint {
    /// `silence` is how long the server may say nothing about a request.
    pub fn new(upstream: &Upstream, silence: Duration) -> Result<Self, Error> {
        let (url, ca) = (&upstream.url, upstream.ca.as_deref());
        upstream.token_file.as_deref().map(token::read).transpose()?;
        Ok(Self {
            prompt: http::Client::new(url, ca)?,
            patient: http::Client::with_timeout(url, ca, silence)?,
            token_file: upstream.token_file.clone(),
        })
    }
}

struct Remote {
    endpoint: Endpoint,
    link: Arc<Link>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    session: Option<String>,
    version: Option<String>,
    /// The requests whose answers are still read.
    open: HashMap<Id, Open>,
    /// How many messages are on their way to the client.
    in_hand: usize,
    input_has_ended: bool,
    is_over: bool,
    has_expired: bool,
}

struct Open {
    is_stateless: bool,
    /// It never ends by itself, so nobody waits for that.
    is_subscription: bool,
}

type Headers = Vec<(String, String)>;

/// Why a request has no answer: how it is recorded, and the JSON-RPC error for the client.
struct Lost(Fate, Value);

impl Lost {
    fn new(fate: Fate, reason: impl std::fmt::Display) -> Self {
        Self(fate, reply::error(Value::Null, INTERNAL_ERROR, &reason.to_string())["error"].take())
    }

    fn unknown(reason: impl std::fmt::Display) -> Self {
        Self::new(Fate::Unknown("the connection to the server gave no answer"), reason)
    }
}

struct Posts(Arc<Remote>);

pub fn start(endpoint: Endpoint, link: Arc<Link>) -> Started {
    let remote = Arc::new(Remote { endpoint, link, state: Mutex::default() });
    (Box::new(Arc::clone(&remote)), Box::new(Posts(remote)))
}

impl Input for Posts {
    fn send(&mut self, line: &[u8]) -> io::Result<()> {
        let (remote, message) = (Arc::clone(&self.0), Message::new(line));
        let message = message.object();
        let method = message.text("method").unwrap_or_default();
        let id = message.get("id").filter(|_| !method.is_empty()).and_then(scalar);
        let Some((id, reply_to)) = id.as_ref().and_then(Id::of).zip(id) else {
            let cancelled = message.object("params").get("requestId").and_then(Id::read);
            remote.notify(line, &method, cancelled);
            return Ok(());
        };
        let is_stateless = headers::version_of(&message).is_some();
        let headers = match is_stateless {
            true => headers::of_request(&message, |tool| remote.link.gateway.tools.mirrors(tool)),
            false if method == "initialize" => Vec::new(),
            false => remote.session_headers(),
        };
        let open = Open { is_stateless, is_subscription: method == "subscriptions/listen" };
        let mut state = lock(&remote.state);
        if state.open.len() >= MAX_REQUESTS {
            drop(state);
            let reason = format!("{MAX_REQUESTS} requests await the server, which is the limit");
            remote.link.gateway.refused(Cause::Busy, None, &reason);
            remote.lose(&id, reply_to, Lost::new(Fate::Failed(NOT_FORWARDED), reason));
            return Ok(());
        }
        state.open.insert(id.clone(), open);
        drop(state);
        if method == "initialize" {
            // What follows needs the session's id.
            remote.ask(&remote.endpoint.prompt, line, &headers, &id, reply_to);
        } else {
            let line = line.to_vec();
            thread::spawn(move || {
                let rest = remote.ask(&remote.endpoint.patient, &line, &headers, &id, reply_to);
                // A stream that is read to its end leaves its connection for the next request.
                let _may_be_cut = rest.map(|mut rest| rest.read(&mut [0; 64]));
            });
        }
        Ok(())
    }
}

impl Drop for Posts {
    fn drop(&mut self) {
        lock(&self.0.state).input_has_ended = true;
    }
}

impl Remote {
    fn session_headers(&self) -> Headers {
        let state = lock(&self.state);
        let known = [(headers::SESSION, &state.session), (headers::VERSION, &state.version)];
        known.into_iter().filter_map(|(name, value)| Some((name.into(), value.clone()?))).collect()
    }

    /// Returns only a success.
    fn request(
        &self,
        client: &http::Client,
        method: Method,
        headers: &Headers,
        body: Option<&[u8]>,
    ) -> Result<Response<Stream>, Lost> {
        let mut request = client.request(method, "");
        request = request.header("accept", "application/json, text/event-stream");
        // Read each time, so that a renewed token needs no restart.
        if let Some(path) = &self.endpoint.token_file {
            let token =
                token::read(path).map_err(|it| Lost::new(Fate::Failed(NOT_FORWARDED), it))?;
            request = request.header("authorization", &format!("Bearer {token}"));
        }
        for (name, value) in headers {
            request = request.header(name, &headers::encode(value));
        }
        if let Some(body) = body {
            request = request.body("application/json", body.trim_ascii_end());
        }
        let response = request.stream().map_err(Lost::unknown)?;
        let status = response.status;
        if response.is_success() {
            return Ok(response);
        }
        // Not for a GET: a server that offers no stream may say so with a 404.
        if status == 404 && body.is_some() && headers.iter().any(|it| it.0 == headers::SESSION) {
            tracing::error!("the server has ended the session");
            lock(&self.state).has_expired = true;
        }
        let fate = match status {
            400..500 => Fate::Failed("the server refused the HTTP request"),
            _ => Fate::Unknown("the server answered with an HTTP error"),
        };
        let body = response.read_all(MAX_ERROR_BYTES).map(|it| it.body).unwrap_or_default();
        let mut said: Value = serde_json::from_slice(&body).unwrap_or_default();
        Err(match said["error"]["code"].is_i64() && said["error"]["message"].is_string() {
            true => Lost(fate, said["error"].take()),
            false => Lost::new(fate, format_args!("the server answered with HTTP status {status}")),
        })
    }

    /// Sends what is not one request. It returns only then, so that the order is kept.
    fn notify(self: Arc<Self>, line: &[u8], method: &str, request: Option<Id>) {
        let mut state = lock(&self.state);
        if method == "notifications/cancelled" {
            let open = request.and_then(|id| state.open.remove(&id));
            // A stateless request is cancelled by closing its stream.
            if open.map_or(state.version.is_none(), |open| open.is_stateless) {
                return;
            }
        }
        drop(state);
        if line.trim_ascii().is_empty() {
            return;
        }
        let headers = self.session_headers();
        match self.request(&self.endpoint.prompt, Method::POST, &headers, Some(line)) {
            Ok(response) => _ = self.relay(response, &mut Parser::default(), None),
            Err(Lost(_, error)) => tracing::warn!("the server did not take a message: {error}"),
        }
        if method == "notifications/initialized" {
            thread::spawn(move || self.resume(Parser::default(), None));
        }
    }

    /// Relays the answer to a request. Returns what is left of its stream.
    fn ask(
        &self,
        client: &http::Client,
        line: &[u8],
        headers: &Headers,
        id: &Id,
        reply_to: Value,
    ) -> Option<Stream> {
        let answered =
            self.request(client, Method::POST, headers, Some(line)).and_then(|response| {
                if let Some(session) = response.header(headers::SESSION) {
                    lock(&self.state).session.get_or_insert_with(|| session.into());
                }
                let mut parser = Parser::default();
                match self.relay(response, &mut parser, Some(id))? {
                    Relayed::Over(rest) => Ok(rest),
                    Relayed::Cut if parser.last_id.is_some() => {
                        self.resume(parser, Some(id)).map(|()| None)
                    }
                    Relayed::Cut => Err(Lost::unknown("the server's stream ended with no answer")),
                }
            });
        answered.unwrap_or_else(|lost| {
            if self.wants(Some(id)) {
                self.lose(id, reply_to, lost);
            }
            None
        })
    }

    fn lose(&self, id: &Id, reply_to: Value, Lost(fate, error): Lost) {
        let answer = json!({"jsonrpc": "2.0", "id": reply_to, "error": error});
        self.hand_over(Some(id), || self.link.lose(id, fate, format!("{answer}\n").as_bytes()));
    }

    /// A request is closed before the client hears its answer, since it may then use the id again.
    fn hand_over<T>(&self, answered: Option<&Id>, tell: impl FnOnce() -> T) -> T {
        let mut state = lock(&self.state);
        state.in_hand += 1;
        answered.map(|id| state.open.remove(id));
        drop(state);
        let told = tell();
        lock(&self.state).in_hand -= 1;
        told
    }

    /// Whether to go on reading for a request, or with None for the server's own messages.
    fn wants(&self, about: Option<&Id>) -> bool {
        let state = lock(&self.state);
        !state.is_over && about.is_none_or(|id| state.open.contains_key(id))
    }

    /// Opens a stream again each time that it ends, from its last event.
    fn resume(&self, mut parser: Parser, about: Option<&Id>) -> Result<(), Lost> {
        let (mut failures, mut is_first) = (0, about.is_none());
        loop {
            if !std::mem::take(&mut is_first) {
                thread::sleep(parser.retry.unwrap_or(RETRY).clamp(RETRY_BOUNDS.0, RETRY_BOUNDS.1));
            }
            if !self.wants(about) {
                return Ok(());
            }
            parser = parser.resumed();
            let mut headers = self.session_headers();
            headers.extend(parser.last_id.clone().map(|id| ("last-event-id".into(), id)));
            match self.request(&self.endpoint.patient, Method::GET, &headers, None) {
                Ok(response) if is_stream(&response) => {
                    failures = 0;
                    if let Relayed::Over(_) = self.relay(response, &mut parser, about)? {
                        return Ok(());
                    }
                }
                Err(Lost(Fate::Unknown(_), _)) if failures + 1 < ATTEMPTS => failures += 1,
                _ => return Err(Lost::unknown("the server's stream ended, and was not resumed")),
            }
        }
    }

    fn relay(
        &self,
        response: Response<Stream>,
        parser: &mut Parser,
        about: Option<&Id>,
    ) -> Result<Relayed, Lost> {
        if !is_stream(&response) {
            let body = response.read_all(MAX_ANSWER_BYTES as u64).map_err(Lost::unknown)?.body;
            let is_answer = !body.is_empty() && self.hear(&body, about);
            return Ok(if is_answer { Relayed::Over(None) } else { Relayed::Cut });
        }
        let (mut stream, mut chunk) = (response.body, [0; 16 * 1024]);
        while self.wants(about) {
            let Ok(count @ 1..) = stream.read(&mut chunk) else { return Ok(Relayed::Cut) };
            if parser.feed(&chunk[..count]).iter().any(|message| self.hear(message, about)) {
                return Ok(Relayed::Over(Some(stream)));
            } else if parser.held() > MAX_ANSWER_BYTES {
                let reason = format!("a message of the server's passes {MAX_ANSWER_BYTES} bytes");
                return Err(Lost::unknown(reason));
            }
        }
        Ok(Relayed::Over(None))
    }

    /// Returns whether it is the answer.
    fn hear(&self, body: &[u8], about: Option<&Id>) -> bool {
        let line = as_line(body);
        let message = Message::new(&line);
        let message = message.object();
        let answers = message.get("id").filter(|_| message.get("method").is_none());
        let answers = answers.filter(|_| message.get("jsonrpc").is_some()).and_then(Id::read);
        if lock(&self.state).version.is_none() {
            lock(&self.state).version = message.object("result").text("protocolVersion");
        }
        self.hand_over(answers.as_ref(), || self.link.hear(&line, about))
    }
}

enum Relayed {
    /// The request is answered or no longer wanted.
    Over(Option<Stream>),
    Cut,
}

fn is_stream(response: &Response<Stream>) -> bool {
    let media_type = response.header("content-type").unwrap_or_default();
    media_type.to_ascii_lowercase().starts_with(events::MEDIA_TYPE)
}

impl Server for Arc<Remote> {
    fn has_ended(&mut self) -> bool {
        self.is_silent()
    }

    fn is_silent(&self) -> bool {
        let state = lock(&self.state);
        let is_idle = state.in_hand == 0 && state.open.values().all(|open| open.is_subscription);
        state.is_over || (is_idle && (state.input_has_ended || state.has_expired))
    }

    fn terminate(&mut self) {
        lock(&self.state).is_over = true;
    }

    fn finish(&mut self) -> bool {
        let (remote, headers) = (Arc::clone(self), self.session_headers());
        if headers.iter().any(|(name, _)| name == headers::SESSION) {
            let deleting = thread::spawn(move || {
                let _may_be_refused =
                    remote.request(&remote.endpoint.prompt, Method::DELETE, &headers, None);
            });
            crate::gateway::wait(self.link.gateway.options.timeout, || deleting.is_finished());
        }
        !lock(&self.state).has_expired
    }
}
