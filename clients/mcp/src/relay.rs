//! Carries lines between the client and the server, and ends both sides in order.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{ChildStdin, ChildStdout};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use gec_os::lock;
use serde_json::Value;

use crate::call::Governed;
use crate::pending::{IdInUse, Pending};
use crate::pool::Pool;
use crate::protocol::from_client::{self, Call, Line};
use crate::protocol::reply::{self, INTERNAL_ERROR, INVALID_REQUEST};
use crate::protocol::{Id, from_server};
use crate::server::Server;
use crate::{Error, Extras, Options};

/// Of a line from the client. The server's have no limit.
const MAX_LINE_BYTES: u64 = 32 << 20;
/// Each call may hold a session, and an object has at most 256.
const MAX_CALLS: usize = 128;
/// How long the server has to exit once its input has ended.
const EXIT_GRACE: Duration = Duration::from_secs(30);
/// The same after SIGTERM. The Python SDK kills us two seconds after it sends us one.
const TERM_GRACE: Duration = Duration::from_millis(500);
/// How long the server's last output may take. A child of its own could keep the pipe open.
const OUTPUT_GRACE: Duration = Duration::from_secs(5);

pub struct Gateway {
    pub options: Options,
    pub pool: Arc<Pool>,
    pub pending: Mutex<Pending>,
    to_server: Mutex<Option<ChildStdin>>,
    calls: AtomicUsize,
    client_has_left: AtomicBool,
}

/// Serves until the client or the server ends, or `stop` is set. Returns whether every session was
/// closed and the server did not fail. A thread may still be reading standard input, so the process
/// should then exit.
pub fn run(options: Options, stop: &AtomicBool) -> Result<bool, Error> {
    run_with(options, Extras::default(), stop)
}

pub fn run_with(options: Options, extras: Extras, stop: &AtomicBool) -> Result<bool, Error> {
    // A mistake in the credentials is reported now, and not at the first call.
    options.agent(extras.acknowledgements.as_deref())?;
    let (mut server, input, output) = Server::start(&options)?;
    let pool = Pool::new(options.clone(), extras);
    let gateway = Arc::new(Gateway {
        pending: Mutex::new(Pending::new(Arc::clone(&pool))),
        options,
        pool,
        to_server: Mutex::new(Some(input)),
        calls: AtomicUsize::new(0),
        client_has_left: AtomicBool::new(false),
    });
    gateway.spawn(|gateway| gateway.read_client());
    let reader = gateway.spawn(|gateway| gateway.read_server(output));

    let timeout = gateway.options.timeout;
    let mut is_over = || stop.load(SeqCst) || reader.is_finished() || server.has_ended();
    wait(Duration::MAX, || is_over() || gateway.client_has_left.load(SeqCst));
    // What the client sent before it left is still decided, unless that takes a human.
    wait(2 * timeout, || is_over() || !lock(&gateway.pending).leave());
    lock(&gateway.pending).close();
    let closing = gateway.spawn(|gateway| _ = gateway.pool.close());

    wait(EXIT_GRACE, || {
        // A write to a server that does not read holds the lock.
        gateway.to_server.try_lock().map(|mut input| input.take()).ok();
        stop.load(SeqCst) || server.has_ended()
    });
    server.terminate();
    wait(TERM_GRACE, || server.has_ended());
    let server_is_well = server.finish() || stop.load(SeqCst);
    wait(if stop.load(SeqCst) { TERM_GRACE } else { OUTPUT_GRACE }, || reader.is_finished());

    let unanswered = lock(&gateway.pending).abandon();
    let telling = gateway.spawn(|gateway| {
        for id in unanswered {
            gateway.tell(&reply::error(id, INTERNAL_ERROR, "the server ended before it answered"));
        }
    });
    let settled = wait(4 * timeout, || {
        gateway.calls.load(SeqCst) == 0 && closing.is_finished() && telling.is_finished()
    });
    if !server_is_well {
        tracing::error!("the server failed");
    }
    Ok(gateway.pool.close() && settled && server_is_well)
}

/// Returns whether the condition came to hold within the limit.
fn wait(limit: Duration, mut holds: impl FnMut() -> bool) -> bool {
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
    fn spawn(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) + Send + 'static,
    ) -> thread::JoinHandle<()> {
        let gateway = Arc::clone(self);
        thread::spawn(move || work(&gateway))
    }

    fn read_client(self: &Arc<Self>) {
        let mut input = io::stdin().lock();
        loop {
            let mut line = Vec::new();
            let Ok(1..) = input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line) else {
                break;
            };
            if line.ends_with(b"\n") {
                self.take(line);
            } else if (line.len() as u64) < MAX_LINE_BYTES {
                // A call that is still undecided may follow it to the server.
                line.push(b'\n');
                self.take(line);
            } else {
                self.reject(&format!("a line is at most {MAX_LINE_BYTES} bytes"));
                let _the_next_read_fails_too = input.skip_until(b'\n');
            }
        }
        self.client_has_left.store(true, SeqCst);
    }

    fn take(self: &Arc<Self>, line: Vec<u8>) {
        let taken = match from_client::classify(&line, self.options.namespace.as_ref()) {
            Line::Pass(messages) => {
                let noted = lock(&self.pending).pass(messages);
                noted.map(|()| write(&mut lock(&self.to_server), &line))
            }
            Line::Call(call) => self.govern(call, line),
            Line::Refuse { reason, reply } => {
                tracing::warn!("a message was not forwarded: {reason}");
                reply.iter().for_each(|reply| self.tell(reply));
                Ok(())
            }
        };
        if let Err(IdInUse) = taken {
            // Under that id, the error would pass for the answer to the earlier request.
            self.reject("the id is that of a request which has no answer yet");
        }
    }

    fn reject(&self, reason: &str) {
        tracing::warn!("a message was not forwarded: {reason}");
        self.tell(&reply::error(Value::Null, INVALID_REQUEST, reason));
    }

    fn govern(self: &Arc<Self>, call: Call, line: Vec<u8>) -> Result<(), IdInUse> {
        let events = lock(&self.pending).admit(&call)?;
        if self.calls.load(SeqCst) >= MAX_CALLS {
            lock(&self.pending).give_up(&call.id);
            let reason = format!("{MAX_CALLS} calls are in progress, which is the limit.");
            self.tell(&reply::not_run(call.reply_to, &reason));
            return Ok(());
        }
        self.calls.fetch_add(1, SeqCst);
        self.spawn(|gateway| {
            Governed { gateway, call, line, events }.run();
            gateway.calls.fetch_sub(1, SeqCst);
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

    fn read_server(&self, output: ChildStdout) {
        let mut output = BufReader::new(output);
        loop {
            let mut line = Vec::new();
            let Ok(1..) = output.read_until(b'\n', &mut line) else { break };
            for news in from_server::read(&line) {
                lock(&self.pending).hear(news);
            }
            // Our own last words must not run on from a line that was cut short.
            if !line.ends_with(b"\n") {
                line.push(b'\n');
            }
            self.write_client(&line);
        }
    }

    pub fn tell(&self, message: &Value) {
        self.write_client(format!("{message}\n").as_bytes());
    }

    fn write_client(&self, line: &[u8]) {
        let mut output = io::stdout().lock();
        if output.write_all(line).and_then(|()| output.flush()).is_err() {
            self.client_has_left.store(true, SeqCst);
        }
    }
}

fn write(input: &mut Option<ChildStdin>, line: &[u8]) {
    // If the server has died, `run` finds out, and fails its calls.
    input.take_if(|input| input.write_all(line).is_err());
}
