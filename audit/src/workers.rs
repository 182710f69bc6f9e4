//! Runs signature checks on other threads, through a queue of bounded size.

use std::num::NonZero;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use crate::finding::{Code, Place, Remarks};

const BATCH_CHECKS: usize = 64;
const BATCH_BYTES: usize = 256 << 10;
const MAX_THREADS: usize = 16;

type Check = Box<dyn FnOnce(&mut Remarks<Code>) + Send>;

pub(crate) struct Workers {
    queue: SyncSender<Vec<Check>>,
    threads: Vec<JoinHandle<Remarks<Code>>>,
    batch: Vec<Check>,
    bytes: usize,
    found_here: Remarks<Code>,
}

impl Workers {
    /// The caller counts as one of the threads: it runs whatever the others have no room for.
    pub fn start() -> Self {
        let others = thread::available_parallelism().map_or(1, NonZero::get).min(MAX_THREADS) - 1;
        let (queue, batches) = sync_channel(2 * others);
        let batches = Arc::new(Mutex::new(batches));
        let spawn = |_| {
            let batches = Arc::clone(&batches);
            thread::Builder::new().spawn(move || work(&batches)).ok()
        };
        let threads = (0..others).filter_map(spawn).collect();
        Self { queue, threads, batch: Vec::new(), bytes: 0, found_here: Remarks::default() }
    }

    /// `bytes` is the size of what `check` holds.
    pub fn run(&mut self, bytes: usize, check: impl FnOnce(&mut Remarks<Code>) + Send + 'static) {
        if bytes > BATCH_BYTES {
            return check(&mut self.found_here);
        }
        self.batch.push(Box::new(check));
        self.bytes += bytes;
        if self.batch.len() >= BATCH_CHECKS || self.bytes >= BATCH_BYTES {
            self.bytes = 0;
            if let Err(TrySendError::Full(batch) | TrySendError::Disconnected(batch)) =
                self.queue.try_send(std::mem::take(&mut self.batch))
            {
                batch.into_iter().for_each(|check| check(&mut self.found_here));
            }
        }
    }

    pub fn finish(self) -> Remarks<Code> {
        let Self { queue, threads, batch, mut found_here, .. } = self;
        drop(queue);
        batch.into_iter().for_each(|check| check(&mut found_here));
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

fn work(batches: &Mutex<Receiver<Vec<Check>>>) -> Remarks<Code> {
    let mut found = Remarks::default();
    while let Some(batch) = batches.lock().ok().and_then(|batches| batches.recv().ok()) {
        batch.into_iter().for_each(|check| check(&mut found));
    }
    found
}
