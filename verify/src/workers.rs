//! Runs signature checks on other threads, through a queue of bounded size.

use std::num::NonZero;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use crate::finding::{Code, Place, Remarks};

/// A job that holds more is run at once, so the queue holds at most 8 MiB.
pub const JOB_BYTES: usize = 256 << 10;
const QUEUED_JOBS: usize = 32;
const MAX_THREADS: usize = 16;

type Job = Box<dyn FnOnce(&mut Remarks<Code>) + Send>;

pub(crate) struct Workers {
    queue: SyncSender<Job>,
    jobs: Arc<Mutex<Receiver<Job>>>,
    threads: Vec<JoinHandle<Remarks<Code>>>,
    found_here: Remarks<Code>,
}

impl Workers {
    /// The caller counts as one of the threads: it runs whatever the others have no room for.
    pub fn start() -> Self {
        let others = thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS) - 1;
        let (queue, jobs) = sync_channel(QUEUED_JOBS);
        let jobs = Arc::new(Mutex::new(jobs));
        let spawn = |_| {
            let jobs = Arc::clone(&jobs);
            thread::Builder::new().spawn(move || work(&jobs)).ok()
        };
        let threads = (0..others).filter_map(spawn).collect();
        Self { queue, jobs, threads, found_here: Remarks::default() }
    }

    /// `bytes` is the size of what `job` holds.
    pub fn run(&mut self, bytes: usize, job: impl FnOnce(&mut Remarks<Code>) + Send + 'static) {
        if bytes > JOB_BYTES {
            return job(&mut self.found_here);
        }
        if let Err(TrySendError::Full(job) | TrySendError::Disconnected(job)) =
            self.queue.try_send(Box::new(job))
        {
            job(&mut self.found_here);
        }
    }

    pub fn finish(self) -> Remarks<Code> {
        let Self { queue, jobs, threads, mut found_here } = self;
        drop(queue);
        found_here.merge(work(&jobs));
        for thread in threads {
            match thread.join() {
                Ok(found) => found_here.merge(found),
                Err(_) => found_here.add(
                    Code::SignatureInvalid,
                    Place::default(),
                    "a thread failed before it had checked its signatures",
                ),
            }
        }
        found_here
    }
}

fn work(jobs: &Mutex<Receiver<Job>>) -> Remarks<Code> {
    let mut found = Remarks::default();
    let next = || jobs.lock().unwrap_or_else(PoisonError::into_inner).recv().ok();
    while let Some(job) = next() {
        job(&mut found);
    }
    found
}
