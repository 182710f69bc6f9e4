//! The way to the enclave. No answer comes back before its entries are durable.

mod queue;
mod stages;

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use gec_os::lock;
use gec_records::outcome::Code;
use gec_records::wire::Command;
use queue::{MAX_WAIT, Queue};
pub(crate) use stages::spawn;
use tokio::sync::oneshot;

use crate::Error;
use crate::link::{Answer, Message};

/// Commands that the enclave gets with none between them.
struct Job {
    messages: Vec<Message>,
    waiter: Waiter,
}

struct Waiter {
    commands: usize,
    may_log: bool,
    is_request: bool,
    /// Stored with the entries, if the commands make any.
    attachment: Option<Vec<u8>>,
    reply: oneshot::Sender<Done>,
}

pub(crate) struct Done {
    /// The first refusal, or else the last answer.
    pub answer: Answer,
    /// The size of the log after the commands.
    pub size: u64,
    /// With a held answer, the entry to ask again with.
    pub last_entry: Vec<u8>,
}

struct Shared {
    /// None once the boot has ended.
    queue: Mutex<Option<Queue<Job>>>,
    has_jobs: Condvar,
}

pub(crate) struct Pipeline(Arc<Shared>);

/// Dropping it fails each job that waits, and each that comes later.
pub(crate) struct Intake(Arc<Shared>);

impl Drop for Intake {
    fn drop(&mut self) {
        lock(&self.0.queue).take();
    }
}

impl Intake {
    /// None if no job comes in time.
    fn next_group(&self, patience: Duration) -> Option<(Vec<Job>, usize)> {
        let is_idle = |queue: &mut Option<Queue<Job>>| queue.as_ref().is_some_and(Queue::is_empty);
        let waited = self.0.has_jobs.wait_timeout_while(lock(&self.0.queue), patience, is_idle);
        let mut queue = waited.unwrap_or_else(PoisonError::into_inner).0;
        queue.as_mut().filter(|queue| !queue.is_empty()).map(Queue::take_group)
    }
}

fn overloaded() -> Error {
    Error::Enclave { code: Code::Overloaded, detail: "too many requests are waiting".into() }
}

impl Pipeline {
    pub fn new() -> (Self, Intake) {
        let shared =
            Arc::new(Shared { queue: Mutex::new(Some(Queue::new())), has_jobs: Condvar::new() });
        (Self(shared.clone()), Intake(shared))
    }

    fn with_queue<T>(&self, change: impl FnOnce(&mut Queue<Job>) -> T) -> Result<T, Error> {
        lock(&self.0.queue).as_mut().map(change).ok_or(Error::Stopping)
    }

    /// How many callers wait, and how long the next one would.
    pub fn load(&self) -> (usize, Duration) {
        let load = self.with_queue(|queue| (queue.callers(), queue.expected_wait(Instant::now())));
        load.unwrap_or_default()
    }

    /// Fails as [`Self::offer`] would now.
    pub fn check_room(&self) -> Result<(), Error> {
        let is_full = self.with_queue(|queue| queue.is_full(Instant::now()))?;
        if is_full { Err(overloaded()) } else { Ok(()) }
    }

    /// For callers, who are turned away when the wait is long. Then the command has had no effect.
    pub async fn offer(&self, command: &Command<'_>) -> Result<Done, Error> {
        let (job, bytes, mut done) = job(std::slice::from_ref(command), None)?;
        let ticket = self.with_queue(|queue| queue.offer(job, bytes, Instant::now()))?;
        let ticket = ticket.ok_or_else(overloaded)?;
        self.0.has_jobs.notify_one();
        match tokio::time::timeout(2 * MAX_WAIT, &mut done).await {
            Ok(done) => done,
            Err(_) if self.with_queue(|queue| queue.withdraw(ticket)).unwrap_or(false) => {
                return Err(overloaded());
            }
            Err(_) => done.await,
        }
        .map_err(|_| Error::Stopping)
    }

    /// For a caller whose request has taken effect, and so is not to be turned away.
    pub async fn follow_up(&self, command: Command<'_>) -> Result<Done, Error> {
        self.push_own(&[command], None)?.await.map_err(|_| Error::Stopping)
    }

    /// For the host's own threads, which do not wait behind the callers.
    pub fn run(
        &self,
        commands: &[Command<'_>],
        attachment: Option<Vec<u8>>,
    ) -> Result<Done, Error> {
        self.push_own(commands, attachment)?.blocking_recv().map_err(|_| Error::Stopping)
    }

    pub fn ask(&self, command: Command<'_>) -> Result<Vec<u8>, Error> {
        self.run(&[command], None)?.answer.done()
    }

    fn push_own(
        &self,
        commands: &[Command<'_>],
        attachment: Option<Vec<u8>>,
    ) -> Result<oneshot::Receiver<Done>, Error> {
        let (job, bytes, done) = job(commands, attachment)?;
        self.with_queue(|queue| queue.push_own(job, bytes, Instant::now()))?;
        self.0.has_jobs.notify_one();
        Ok(done)
    }
}

/// A job, its size in bytes, and where its answer will come.
fn job(
    commands: &[Command<'_>],
    attachment: Option<Vec<u8>>,
) -> Result<(Job, usize, oneshot::Receiver<Done>), Error> {
    let messages: Vec<_> = commands.iter().map(Message::of).collect::<Result<_, _>>()?;
    let (bytes, (reply, done)) = (messages.iter().map(Message::size).sum(), oneshot::channel());
    let waiter = Waiter {
        commands: commands.len(),
        may_log: commands.iter().any(may_log),
        is_request: matches!(commands, [Command::Request { .. }]),
        attachment,
        reply,
    };
    Ok((Job { messages, waiter }, bytes, done))
}

/// A group in which no command can make an entry needs no checkpoint.
fn may_log(command: &Command<'_>) -> bool {
    use Command::*;
    !matches!(
        command,
        Acknowledge { .. }
            | Witnessed { .. }
            | BeginSar { .. }
            | SarRows { .. }
            | FinishSar
            | Ready
            | Vault { .. }
    )
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn callers_are_answered_at_once_when_a_boot_has_ended() {
        let (pipeline, intake) = Pipeline::new();
        let mut queued = std::pin::pin!(pipeline.offer(&Command::Tick));
        assert!(queued.as_mut().now_or_never().is_none());
        drop(intake);
        assert!(matches!(queued.now_or_never(), Some(Err(Error::Stopping))));
        let late = pipeline.offer(&Command::Tick).now_or_never();
        assert!(matches!(late, Some(Err(Error::Stopping))));
    }

    #[tokio::test]
    async fn a_request_that_is_refused_after_waiting_never_reaches_the_enclave() {
        let (pipeline, intake) = Pipeline::new();
        let refusal = pipeline.offer(&Command::Tick).await;
        assert!(matches!(refusal, Err(Error::Enclave { code: Code::Overloaded, .. })));
        assert!(intake.next_group(Duration::ZERO).is_none());
    }
}
