//! Group commit: three threads that send commands, gather replies and sync the journal, so that
//! the enclave works on one group while the disk takes the last. No answer leaves before its
//! entries are durable.

use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::thread::Scope;
use std::time::Duration;

use gec_records::entry::lines;
use gec_records::outcome::Code;
use gec_records::wire::{self, Command};
use tokio::sync::oneshot;

use crate::Error;
use crate::journal::{Batch, Journal};
use crate::link::{self, Answer, Link};
use crate::serving::Serving;

const QUEUE: usize = 4096;
const GROUP_JOBS: usize = 256;
const GROUP_BYTES: usize = 1 << 20;

/// Commands that the enclave gets with none between them.
struct Job {
    /// Each is one frame, not yet numbered.
    commands: Vec<Vec<u8>>,
    waiter: Waiter,
}

struct Waiter {
    commands: usize,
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

pub(crate) struct Pipeline(SyncSender<Job>);
pub(crate) struct Intake(Receiver<Job>);

impl Pipeline {
    pub fn new() -> (Self, Intake) {
        let (sender, receiver) = sync_channel(QUEUE);
        (Self(sender), Intake(receiver))
    }

    /// For callers, who are turned away when the queue is full.
    pub async fn offer(&self, command: &Command<'_>) -> Result<Done, Error> {
        let (job, done) = job(std::slice::from_ref(command), None)?;
        match self.0.try_send(job) {
            Err(TrySendError::Full(_)) => Err(Error::Enclave {
                code: Code::Overloaded,
                detail: "too many requests are waiting".into(),
            }),
            Err(TrySendError::Disconnected(_)) => Err(Error::Stopping),
            Ok(()) => done.await.map_err(|_| Error::Stopping),
        }
    }

    /// For the host's own threads, which wait their turn.
    pub fn run(
        &self,
        commands: &[Command<'_>],
        attachment: Option<Vec<u8>>,
    ) -> Result<Done, Error> {
        let (job, done) = job(commands, attachment)?;
        self.0.send(job).map_err(|_| Error::Stopping)?;
        done.blocking_recv().map_err(|_| Error::Stopping)
    }

    pub fn ask(&self, command: Command<'_>) -> Result<Vec<u8>, Error> {
        self.run(&[command], None)?.answer.done()
    }
}

fn job(
    commands: &[Command<'_>],
    attachment: Option<Vec<u8>>,
) -> Result<(Job, oneshot::Receiver<Done>), Error> {
    let frame = |command| {
        let mut frame = Vec::new();
        wire::encode(command, &mut frame)
            .map(|()| frame)
            .map_err(|error| Error::Stored(error.to_string()))
    };
    let (reply, done) = oneshot::channel();
    let waiter = Waiter { commands: commands.len(), attachment, reply };
    Ok((Job { commands: commands.iter().map(frame).collect::<Result<_, _>>()?, waiter }, done))
}

struct Group {
    batch: Batch,
    keys: Vec<u8>,
    answers: Vec<(oneshot::Sender<Done>, Done)>,
}

pub(crate) fn spawn<'s>(
    scope: &'s Scope<'s, '_>,
    serving: &'s Serving,
    intake: Intake,
    link: Link,
    journal: Journal,
) {
    let (sent, awaited) = sync_channel(1);
    let (gathered, uncommitted) = sync_channel(8);
    let (Link { sender, receiver }, size) = (link, journal.size());
    scope.spawn(move || serving.end_on_error(send(serving, &intake, sender, &sent)));
    scope.spawn(move || serving.end_on_error(gather(receiver, size, &awaited, &gathered)));
    scope.spawn(move || serving.end_on_error(commit(serving, journal, &uncommitted)));
}

fn send(
    serving: &Serving,
    intake: &Intake,
    mut sender: link::Sender,
    sent: &SyncSender<Vec<Waiter>>,
) -> Result<(), Error> {
    while !serving.has_ended() {
        let Ok(first) = intake.0.recv_timeout(Duration::from_millis(50)) else { continue };
        let (mut waiters, mut bytes) = (Vec::new(), 0);
        for Job { commands, waiter } in [first].into_iter().chain(intake.0.try_iter()) {
            for frame in &commands {
                bytes += frame.len();
                sender.queue(
                    &wire::decode(&frame[4..]).map_err(|error| Error::Link(error.to_string()))?,
                )?;
            }
            waiters.push(waiter);
            if waiters.len() == GROUP_JOBS || bytes >= GROUP_BYTES {
                break;
            }
        }
        sender.queue(&Command::Checkpoint)?;
        sent.send(waiters).map_err(|_| Error::Stopping)?;
        sender.flush()?;
    }
    Ok(())
}

fn gather(
    mut receiver: link::Receiver,
    mut size: u64,
    awaited: &Receiver<Vec<Waiter>>,
    gathered: &SyncSender<Group>,
) -> Result<(), Error> {
    for waiters in awaited {
        let mut group = Group { batch: Batch::default(), keys: Vec::new(), answers: Vec::new() };
        let entries = &mut group.batch.entries;
        for Waiter { commands, attachment, reply } in waiters {
            let (start, mut answer) = (entries.len(), Answer::Done(Vec::new()));
            for _ in 0..commands {
                match receiver.receive(entries, &mut group.keys)? {
                    Answer::Refused { code: code @ Code::Internal, detail } => {
                        return Err(Error::Enclave { code, detail });
                    }
                    _ if matches!(answer, Answer::Refused { .. }) => {}
                    next => answer = next,
                }
            }
            let made = &entries[start..];
            size += made.iter().filter(|byte| **byte == b'\n').count() as u64;
            group.batch.attachments.extend(attachment.filter(|_| !made.is_empty()));
            let last_entry =
                matches!(answer, Answer::Held(_)).then(|| lines(made).last()).flatten();
            group.answers.push((
                reply,
                Done { answer, size, last_entry: last_entry.unwrap_or_default().to_vec() },
            ));
        }
        group.batch.checkpoint = receiver.receive(entries, &mut group.keys)?.done()?;
        group.batch.size = size;
        gathered.send(group).map_err(|_| Error::Stopping)?;
    }
    Ok(())
}

fn commit(
    serving: &Serving,
    mut journal: Journal,
    uncommitted: &Receiver<Group>,
) -> Result<(), Error> {
    while let Ok(Group { mut batch, mut keys, mut answers }) = uncommitted.recv() {
        for more in uncommitted.try_iter().take(8) {
            batch.entries.extend(more.batch.entries);
            batch.attachments.extend(more.batch.attachments);
            (batch.size, batch.checkpoint) = (more.batch.size, more.batch.checkpoint);
            keys.extend(more.keys);
            answers.extend(more.answers);
        }
        // An envelope that was logged without its key could never be read.
        if !keys.is_empty() {
            serving.privacy.store_keys(&keys)?;
        }
        if !batch.entries.is_empty() {
            journal.append(&batch)?;
            serving.committed(&journal);
        }
        for (reply, done) in answers {
            let _caller_may_have_gone = reply.send(done);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn callers_are_answered_at_once_when_a_boot_has_ended() {
        let (pipeline, intake) = Pipeline::new();
        let mut queued = std::pin::pin!(pipeline.offer(&Command::Tick));
        assert!(queued.as_mut().now_or_never().is_none());
        drop(intake);
        assert!(matches!(queued.now_or_never(), Some(Err(Error::Stopping))));
        let late = pipeline.offer(&Command::Tick).now_or_never();
        assert!(matches!(late, Some(Err(Error::Stopping))));
    }
}
