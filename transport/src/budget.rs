//! Bounds the memory and the work that callers can make a service hold, however slow they are.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::body::{Body, Bytes};
use gec_records::outcome::Code;
use tokio::sync::Semaphore;

use crate::problem::{Problem, read_body_within};

/// A share this small is not counted: the limit on connections bounds those, and so an ordinary
/// request gets through however many large ones there are.
const FREE_BYTES: usize = 16 << 10;

/// Work goes on when its caller hangs up, so the limit on connections does not bound it.
const MOST_WORK: usize = 256;

/// A budget of bytes. Clones share it.
#[derive(Clone)]
pub struct MemoryBudget {
    used: Arc<AtomicUsize>,
    limit: usize,
    complaint: &'static str,
}

impl MemoryBudget {
    pub fn new(limit: usize, complaint: &'static str) -> Self {
        Self { used: Arc::default(), limit, complaint }
    }

    pub fn check(&self) -> Result<(), Problem> {
        let is_within = self.used.load(SeqCst) < self.limit;
        if is_within { Ok(()) } else { Err(Problem::new(Code::Overloaded, self.complaint)) }
    }

    /// Fails only when answers, which cannot be refused, have overfilled the budget.
    pub fn check_overfilled(&self) -> Result<(), Problem> {
        if self.used.load(SeqCst) < 2 * self.limit { Ok(()) } else { self.check() }
    }

    pub fn share(&self) -> Share {
        Share { budget: self.clone(), counted: 0 }
    }

    /// Counts a body as it arrives, so a length that is only claimed keeps nobody out.
    pub async fn read_body(
        &self,
        body: Body,
        limit: usize,
        deadline: Duration,
    ) -> Result<(Bytes, Share), Problem> {
        let mut share = self.share();
        let bytes = read_body_within(body, limit, deadline, |bytes| share.try_set(bytes)).await?;
        Ok((bytes, share))
    }

    /// Counts an answer until the last of it has been sent, or its connection has ended.
    pub fn hold(&self, answer: Vec<u8>) -> Bytes {
        struct Held {
            answer: Vec<u8>,
            _share: Share,
        }

        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.answer
            }
        }

        let mut share = self.share();
        share.set(answer.len());
        Bytes::from_owner(Held { answer, _share: share })
    }
}

pub struct Share {
    budget: MemoryBudget,
    counted: usize,
}

impl Share {
    fn try_set(&mut self, bytes: usize) -> Result<(), Problem> {
        if bytes > FREE_BYTES {
            self.budget.check()?;
        }
        self.set(bytes);
        Ok(())
    }

    /// For bytes that are in memory already.
    pub fn set(&mut self, bytes: usize) {
        let counted = bytes.saturating_sub(FREE_BYTES);
        self.budget.used.fetch_add(counted, SeqCst);
        self.budget.used.fetch_sub(std::mem::replace(&mut self.counted, counted), SeqCst);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// Runs work that blocks, and refuses more than it can hold, as when a database hangs.
#[derive(Clone)]
pub struct Workers(Arc<Semaphore>);

impl Default for Workers {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MOST_WORK)))
    }
}

impl Workers {
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let full = |_| Problem::new(Code::Unavailable, "too many requests are in progress");
        let slot = self.0.clone().try_acquire_owned().map_err(full)?;
        let done = tokio::task::spawn_blocking(move || {
            let _until_the_work_ends = slot;
            work()
        });
        done.await.map_err(Problem::internal)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unread_answer_keeps_out_large_requests_and_not_small_ones() {
        let budget = MemoryBudget::new(1 << 20, "full");
        let unread = budget.hold(vec![0; 2 << 20]).slice(1 << 20..);
        assert_eq!(budget.share().try_set(FREE_BYTES + 1).unwrap_err().code, Code::Overloaded);
        assert_eq!(
            (budget.share().try_set(FREE_BYTES), budget.check_overfilled()),
            (Ok(()), Ok(()))
        );
        let another = budget.hold(vec![0; 1 << 20]);
        assert!(budget.check_overfilled().is_err());
        drop((unread, another));
        budget.share().try_set(1 << 20).unwrap();
        assert_eq!(budget.used.load(SeqCst), 0);
    }

    #[tokio::test]
    async fn work_whose_caller_has_gone_still_holds_its_slot() {
        let (workers, (release, stuck)) =
            (Workers(Arc::new(Semaphore::new(1))), std::sync::mpsc::channel::<()>());
        let abandoned = workers.run(move || stuck.recv());
        assert!(tokio::time::timeout(Duration::from_millis(1), abandoned).await.is_err());
        assert_eq!(workers.run(|| 7).await.unwrap_err().code, Code::Unavailable);
        drop(release);
        drop(workers.0.acquire().await);
        assert_eq!(workers.run(|| 7).await, Ok(7));
    }
}
