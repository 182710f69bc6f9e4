//! A bounded number of connections, in which one that stalls gives way to a new one.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;

/// Since when a connection has waited for its peer: for a handshake, a request, the rest of a body,
/// or to read an answer. None while the peer waits for us.
#[derive(Clone)]
pub(super) struct Stall(Arc<Mutex<Option<Instant>>>);

impl Stall {
    fn since(&self) -> MutexGuard<'_, Option<Instant>> {
        gec_os::lock(&self.0)
    }

    pub fn begin(&self) {
        *self.since() = Some(Instant::now());
    }

    pub fn end(&self) {
        *self.since() = None;
    }
}

/// Dropping it ends its connections.
pub(super) struct ConnectionSlots {
    capacity: usize,
    /// How long a stall may last before it costs the slot, when another peer wants one.
    patience: Duration,
    taken: Vec<(JoinHandle<()>, Stall)>,
}

impl ConnectionSlots {
    pub fn new(capacity: usize, patience: Duration) -> Self {
        Self { capacity, patience, taken: Vec::new() }
    }

    /// Whether there is a slot, if need be that of the connection which has stalled longest.
    pub fn free_one(&mut self) -> bool {
        self.taken.retain(|(task, _)| !task.is_finished());
        if self.taken.len() < self.capacity {
            return true;
        }
        let stalls = self.taken.iter().enumerate();
        let longest = stalls.filter_map(|(at, (_, stall))| Some(((*stall.since())?, at))).min();
        let overdue = longest.filter(|(since, _)| since.elapsed() >= self.patience);
        overdue.map(|(_, at)| self.taken.swap_remove(at).0.abort()).is_some()
    }

    pub fn take<F>(&mut self, serve: impl FnOnce(Stall) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let stall = Stall(Arc::new(Mutex::new(Some(Instant::now()))));
        self.taken.push((tokio::spawn(serve(stall.clone())), stall));
    }

    pub async fn drain(&mut self) {
        while let Some((task, _)) = self.taken.last_mut() {
            let _a_panic_is_already_reported = task.await;
            self.taken.pop();
        }
    }
}

impl Drop for ConnectionSlots {
    fn drop(&mut self) {
        self.taken.iter().for_each(|(task, _)| task.abort());
    }
}
