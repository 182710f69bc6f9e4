//! The links of HTTP clients. Each MCP session has its own, and stateless requests share one.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use gec_os::lock;

use super::streams::Streams;
use crate::gateway::Gateway;
use crate::link::Link;
use crate::server::Server;

/// Each may have a process.
const MAX_SESSIONS: usize = 64;
/// A session that is idle for less is not ended to make room.
const RECENT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Session {
    pub link: Arc<Link>,
    pub streams: Arc<Streams>,
}

pub struct Running(pub Session, Box<dyn Server>);

pub struct Sessions {
    gateway: Arc<Gateway>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The stateless requests' has no id.
    running: HashMap<Option<String>, Running>,
    is_closed: bool,
}

impl Session {
    pub fn leave(&self) {
        self.link.client_has_left.store(true, SeqCst);
    }

    fn has_left(&self) -> bool {
        self.link.client_has_left.load(SeqCst)
    }
}

impl Sessions {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        Self { gateway, state: Mutex::default() }
    }

    pub fn find(&self, id: &str) -> Option<Session> {
        let state = lock(&self.state);
        state.running.get(&Some(id.into())).map(|it| it.0.clone()).filter(|it| !it.has_left())
    }

    /// Starts the session's server, unless it is running.
    pub fn open(&self, id: Option<String>) -> Result<Session, (StatusCode, String)> {
        let mut state = lock(&self.state);
        if let Some(Running(session, _)) = state.running.get(&id) {
            return Ok(session.clone());
        } else if state.is_closed {
            return Err((StatusCode::SERVICE_UNAVAILABLE, "the gateway is stopping".into()));
        }
        let live = || state.running.iter().filter(|(id, it)| id.is_some() && !it.0.has_left());
        if id.is_some() && live().count() >= MAX_SESSIONS {
            // Many clients never end their sessions.
            let idlest = live().map(|(_, it)| &it.0).max_by_key(|it| it.streams.idle());
            let full = format!("{MAX_SESSIONS} sessions are in use, which is the limit");
            let idlest = idlest.filter(|it| it.streams.idle() > Some(RECENT));
            idlest.ok_or((StatusCode::SERVICE_UNAVAILABLE, full))?.leave();
        }
        let streams = Arc::new(Streams::new(id.is_none()));
        let (link, server) = Link::start(&self.gateway, streams.clone())
            .map_err(|error| (StatusCode::BAD_GATEWAY, error.to_string()))?;
        let session = Session { link, streams };
        state.running.insert(id, Running(session.clone(), server));
        Ok(session)
    }

    /// Takes out those that their client or their server has left, or that were idle for too long.
    pub fn take_ended(&self) -> Vec<Running> {
        let limit = Some(self.gateway.options.session_timeout);
        let has_ended = |_: &_, Running(session, server): &mut Running| {
            let is_unused = session.has_left() || session.streams.idle() > limit;
            is_unused || server.has_ended() || server.is_silent()
        };
        lock(&self.state).running.extract_if(has_ended).map(|(_, running)| running).collect()
    }

    /// No more are opened.
    pub fn take_all(&self) -> Vec<Running> {
        let mut state = lock(&self.state);
        state.is_closed = true;
        state.running.drain().map(|(_, running)| running).collect()
    }
}

impl Running {
    pub fn end(self, stop: &AtomicBool) {
        let Self(Session { link, streams }, server) = self;
        link.close(|| true);
        link.end(server, stop);
        streams.close_all();
    }
}
