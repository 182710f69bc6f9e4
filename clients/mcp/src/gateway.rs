//! What one run of the gateway shares between all its links.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use gec_client::{Agent, Credentials, CredentialsError, Ending, Session};
use gec_os::lock;
use gec_records::outcome::SessionPhase;

use crate::call::NOT_FORWARDED;
use crate::client::{http, stdio};
use crate::held::{Held, HeldCall, Stage};
use crate::pool::Pool;
use crate::protocol::action::{MCP_TYPES, Scope};
use crate::protocol::from_server::Definition;
use crate::refusals::{Cause, Refusals};
use crate::server::Endpoint;
use crate::tools::Tools;
use crate::{Error, Extras, Options};

/// Each call may hold two sessions, and an object has at most 256.
pub const MAX_CALLS: usize = 128;
/// How often held calls are reviewed, and what the GEC missed is sent again.
const REVIEW: Duration = Duration::from_secs(1);

pub struct Gateway {
    pub options: Options,
    pub extras: Extras,
    pub scope: Scope,
    pub endpoint: Option<Endpoint>,
    pub pool: Arc<Pool>,
    pub held: Arc<Held>,
    pub tools: Tools,
    refusals: Refusals,
    /// How many have a thread.
    pub calls: AtomicUsize,
    reporter: std::sync::OnceLock<thread::Thread>,
    is_closing: AtomicBool,
}

/// Serves until the client or the server ends, or `stop` is set. Returns whether every session was
/// closed and the server did not fail. A thread may still be reading standard input, so the process
/// should then exit.
pub fn run(options: Options, stop: &AtomicBool) -> Result<bool, Error> {
    run_with(options, Extras::default(), stop)
}

/// With [`Extras::listen`], it prints its URL and serves until `stop` is set.
pub fn run_with(options: Options, extras: Extras, stop: &AtomicBool) -> Result<bool, Error> {
    // A mistake in the credentials is reported now, and not at the first call.
    options.agent(extras.acknowledgements.as_deref())?;
    let is_whole = Credentials::read(&options.credentials)?.object_type.starts_with(MCP_TYPES);
    let endpoint = extras.upstream.as_ref().map(|it| Endpoint::new(it, options.session_timeout));
    let gateway = Arc::new(Gateway {
        scope: Scope { namespace: options.namespace.clone(), is_whole },
        endpoint: endpoint.transpose()?,
        pool: Pool::new(options.clone(), extras.clone()),
        options,
        extras,
        held: Arc::default(),
        tools: Tools::default(),
        refusals: Refusals::default(),
        calls: AtomicUsize::new(0),
        reporter: Default::default(),
        is_closing: AtomicBool::new(false),
    });
    let reporting = Arc::downgrade(&gateway);
    let reporter = thread::spawn(move || {
        while reporting.upgrade().is_some_and(|gateway| gateway.report()) {
            thread::park_timeout(REVIEW);
        }
    });
    gateway.reporter.get_or_init(|| reporter.thread().clone());
    match &gateway.extras.listen {
        Some(listen) => http::serve(&gateway, listen, stop),
        None => stdio::serve(&gateway, stop),
    }
}

/// Returns whether the condition came to hold within the limit.
pub fn wait(limit: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !holds() {
        if started.elapsed() >= limit {
            return false;
        }
        thread::sleep(Duration::from_millis(25));
    }
    true
}

impl Gateway {
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.options.timeout
    }

    fn agent(&self) -> Result<Agent, CredentialsError> {
        self.options.agent(self.extras.acknowledgements.as_deref())
    }

    /// Has a refusal of the gateway's own logged.
    pub fn refused(&self, cause: Cause, action: Option<gec_records::Name>, reason: &str) {
        self.refusals.add(cause, action, reason);
        self.wake_reporter();
    }

    /// Has these definitions pinned. No call is decided until they are.
    pub fn saw(&self, definitions: Vec<Definition>) {
        self.tools.add(self.scope.namespace.as_ref(), definitions);
        self.wake_reporter();
    }

    fn wake_reporter(&self) {
        self.reporter.get().inspect(|reporter| reporter.unpark());
    }

    /// The work that no call waits for. Returns whether to go on.
    fn report(&self) -> bool {
        self.send_reports(false);
        let waits_for_human = |session: &mut Session| match session.status(self.deadline()) {
            Ok(status) => status.phase == SessionPhase::HemPending,
            Err(failure) => matches!(failure, gec_client::CallError::Unreachable(_)),
        };
        // Within two periods, and so before the session or its permit times out.
        let forgotten = self.held.take_forgotten(self.options.session_timeout / 3, waits_for_human);
        if !forgotten.is_empty() {
            self.give_up(forgotten);
            self.pool.close_retired();
        }
        !self.is_closing.load(SeqCst)
    }

    fn send_reports(&self, is_last: bool) {
        let (by, agent) = (self.deadline(), std::cell::LazyCell::new(|| self.agent().ok()));
        self.tools.pin_alone(|| agent.as_ref(), by);
        self.refusals.send(|| agent.as_ref(), is_last, by);
    }

    fn give_up(&self, calls: Vec<HeldCall>) {
        for call in calls {
            let Some(mut session) = lock(&call.session).take() else { continue };
            session.owe(Ending::Failed(match call.stage {
                Stage::Escalated(_) => NOT_FORWARDED,
                Stage::BetweenRounds(_) => "the tool asked for more input, and got none",
            }));
            self.pool.retire(session);
        }
    }

    /// Closes every session, beginning while the servers end, since a client may soon kill us.
    /// Returns whether all went well.
    pub fn close_during(&self, end_servers: impl FnOnce() -> bool) -> bool {
        self.is_closing.store(true, SeqCst);
        let close = || {
            self.give_up(self.held.take_all());
            self.pool.close()
        };
        let servers_are_well = thread::scope(|scope| {
            scope.spawn(close);
            scope.spawn(|| self.send_reports(true));
            end_servers()
        });
        let settled = wait(4 * self.options.timeout, || self.calls.load(SeqCst) == 0);
        let closed = thread::scope(|scope| {
            scope.spawn(|| self.send_reports(true));
            close()
        });
        if let unsent @ 1.. = self.refusals.unsent() {
            tracing::error!("{unsent} refusals were not logged, because the GEC did not take them");
        }
        closed && settled && servers_are_well
    }
}
