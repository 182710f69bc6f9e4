//! Group commit: three threads that send commands, gather replies and sync the journal, so that
//! the enclave works on one group while the disk takes the last.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread::Scope;
use std::time::{Duration, Instant};

use gec_os::lock;
use gec_records::entry::last_line;
use gec_records::outcome::Code;
use gec_records::wire::Command;
use tokio::sync::oneshot;

use super::{Done, Intake, Job, Waiter};
use crate::Error;
use crate::journal::{Batch, Journal};
use crate::link::{self, Answer, Link, Message};
use crate::serving::Serving;

/// Groups that may wait for the disk. They share its next sync.
const UNCOMMITTED: usize = 4;
/// A lone group of fewer bytes is synced by the thread that gathered it, which saves waking another.
const LONE_BYTES: usize = 32 << 10;

/// A group that the enclave has been sent.
struct Sent {
    waiters: Vec<Waiter>,
    weight: usize,
    has_checkpoint: bool,
    at: Instant,
}

/// A group that the enclave has answered.
#[derive(Default)]
struct Group {
    batch: Batch,
    keys: Vec<u8>,
    answers: Vec<(oneshot::Sender<Done>, Done)>,
    /// Whether the host's own work made entries, which a held caller may be waiting for.
    has_own_entries: bool,
}

struct Disk {
    journal: Mutex<Journal>,
    /// Groups that have gone to the commit thread and are not durable. It stays up after a failure.
    handed_over: AtomicUsize,
}

pub(crate) fn spawn<'s>(
    scope: &'s Scope<'s, '_>,
    serving: &'s Serving,
    intake: Intake,
    link: Link,
    journal: Journal,
) {
    let (sent, awaited) = sync_channel(1);
    let (gathered, uncommitted) = sync_channel(UNCOMMITTED);
    let Link { sender, receiver } = link;
    let disk = Arc::new(Disk { journal: Mutex::new(journal), handed_over: 0.into() });
    let shared = disk.clone();
    scope.spawn(move || serving.end_on_error(send(serving, &intake, sender, &sent)));
    scope.spawn(move || {
        serving.end_on_error(gather(serving, receiver, &shared, &awaited, &gathered))
    });
    scope.spawn(move || serving.end_on_error(merge(serving, &disk, &uncommitted)));
}

fn send(
    serving: &Serving,
    intake: &Intake,
    mut sender: link::Sender,
    sent: &SyncSender<Sent>,
) -> Result<(), Error> {
    let checkpoint = Message::of(&Command::Checkpoint)?;
    while !serving.has_ended() {
        let Some((jobs, weight)) = intake.next_group(Duration::from_millis(50)) else { continue };
        let mut waiters = Vec::with_capacity(jobs.len());
        for Job { messages, waiter } in jobs {
            messages.into_iter().try_for_each(|message| sender.queue(&message))?;
            waiters.push(waiter);
        }
        let has_checkpoint = waiters.iter().any(|waiter| waiter.may_log);
        if has_checkpoint {
            sender.queue(&checkpoint)?;
        }
        let group = Sent { waiters, weight, has_checkpoint, at: Instant::now() };
        sent.send(group).map_err(|_| Error::Stopping)?;
        sender.flush()?;
    }
    Ok(())
}

fn gather(
    serving: &Serving,
    mut receiver: link::Receiver,
    disk: &Disk,
    awaited: &Receiver<Sent>,
    gathered: &SyncSender<Group>,
) -> Result<(), Error> {
    let (mut size, mut free_at) = (lock(&disk.journal).size(), Instant::now());
    let mut next = None;
    while let Some(sent) = next.take().or_else(|| awaited.recv().ok()) {
        let (weight, began) = (sent.weight, sent.at.max(free_at));
        let group = receive(&mut receiver, sent, size)?;
        (size, free_at) = (group.batch.size, Instant::now());
        let _may_have_ended =
            serving.pipeline.with_queue(|queue| queue.finished(weight, free_at - began));

        next = awaited.try_recv().ok();
        let bytes = group.batch.entries.len();
        // Even an answer that made no entry may tell of earlier ones, so it cannot pass them.
        let is_first = disk.handed_over.load(SeqCst) == 0;
        if is_first && (bytes == 0 || (next.is_none() && bytes < LONE_BYTES)) {
            commit(serving, disk, group)?;
        } else {
            disk.handed_over.fetch_add(1, SeqCst);
            gathered.send(group).map_err(|_| Error::Stopping)?;
        }
    }
    Ok(())
}

/// Reads a group's replies. `size` is that of the log before them.
fn receive(receiver: &mut link::Receiver, sent: Sent, mut size: u64) -> Result<Group, Error> {
    let mut group = Group::default();
    let entries = &mut group.batch.entries;
    for Waiter { commands, is_request, attachment, reply, .. } in sent.waiters {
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
        size += memchr::memchr_iter(b'\n', made).count() as u64;
        group.batch.attachments.extend(attachment.filter(|_| !made.is_empty()));
        group.has_own_entries |= !is_request && !made.is_empty();
        let last_entry = if matches!(answer, Answer::Held(_)) { last_line(made) } else { &[] };
        group.answers.push((reply, Done { answer, size, last_entry: last_entry.to_vec() }));
    }
    if sent.has_checkpoint {
        group.batch.checkpoint = receiver.receive(entries, &mut group.keys)?.done()?;
    } else if !entries.is_empty() {
        return Err(Error::Link("entries came from a command that makes none".into()));
    }
    group.batch.size = size;
    Ok(group)
}

/// Commits together the groups that came during the last sync.
fn merge(serving: &Serving, disk: &Disk, uncommitted: &Receiver<Group>) -> Result<(), Error> {
    while let Ok(mut group) = uncommitted.recv() {
        let mut merged = 1;
        for more in uncommitted.try_iter().take(UNCOMMITTED) {
            let batch = &mut group.batch;
            if !more.batch.entries.is_empty() {
                batch.entries.extend(more.batch.entries);
                batch.attachments.extend(more.batch.attachments);
                (batch.size, batch.checkpoint) = (more.batch.size, more.batch.checkpoint);
            }
            group.keys.extend(more.keys);
            group.answers.extend(more.answers);
            group.has_own_entries |= more.has_own_entries;
            merged += 1;
        }
        commit(serving, disk, group)?;
        disk.handed_over.fetch_sub(merged, SeqCst);
    }
    Ok(())
}

fn commit(serving: &Serving, disk: &Disk, group: Group) -> Result<(), Error> {
    let Group { batch, keys, answers, has_own_entries } = group;
    // An envelope that was logged without its key could never be read.
    if !keys.is_empty() {
        serving.privacy.store_keys(&keys)?;
    }
    if !batch.entries.is_empty() {
        let (mut journal, metrics) = (lock(&disk.journal), &serving.metrics);
        let (before, began) = (journal.size(), Instant::now());
        journal.append(&batch)?;
        metrics.journal_sync_seconds.observe(began.elapsed().as_secs_f64());
        metrics.batch_entries.observe((batch.size - before) as f64);
        metrics.batch_answers.observe(answers.len() as f64);
        serving.committed(&journal, has_own_entries);
    }
    for (reply, done) in answers {
        let _caller_may_have_gone = reply.send(done);
    }
    Ok(())
}
