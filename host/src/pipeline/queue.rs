//! What waits for the enclave, and who is turned away.
//!
//! The host's own jobs have a lane of their own. It needs no bound, since each comes from a thread
//! or a held caller that waits for it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// A caller who would wait longer than this is refused.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(1);
/// Of the callers' jobs, however fast the enclave is.
const MAX_WEIGHT: usize = 16 << 20;
/// A job's weight is its bytes and this, which stands for its signatures.
const JOB_WEIGHT: usize = 2 << 10;
/// Each lane's share of a group. The shorter it is, the less one lane waits for the other.
const GROUP_TIME: Duration = Duration::from_millis(10);
const GROUP_WEIGHT: (usize, usize) = (32 << 10, 1 << 20);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Ticket(u64);

struct Queued<T> {
    job: T,
    weight: usize,
    ticket: Ticket,
    since: Instant,
}

pub(super) struct Queue<T> {
    own: VecDeque<Queued<T>>,
    callers: VecDeque<Queued<T>>,
    /// Of the callers' jobs that wait here or are with the enclave.
    weight: usize,
    tickets: u64,
    /// How much of the callers' weight the enclave has lately got through, in how many seconds.
    pace: (f64, f64),
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        let (own, callers) = Default::default();
        Self { own, callers, weight: 0, tickets: 0, pace: (100_000.0, 0.01) }
    }

    pub fn is_empty(&self) -> bool {
        self.own.is_empty() && self.callers.is_empty()
    }

    pub fn callers(&self) -> usize {
        self.callers.len()
    }

    /// An enclave that has stopped shows in the age of the oldest job, and not in its pace.
    pub fn expected_wait(&self, now: Instant) -> Duration {
        let waited = self.callers.front().map_or(Duration::ZERO, |oldest| now - oldest.since);
        let (weight, seconds) = self.pace;
        let expected = Duration::try_from_secs_f64(self.weight as f64 * seconds / weight);
        expected.unwrap_or(Duration::MAX).max(waited)
    }

    pub fn is_full(&self, now: Instant) -> bool {
        self.weight >= MAX_WEIGHT || self.expected_wait(now) > MAX_WAIT
    }

    fn queued(&mut self, job: T, bytes: usize, since: Instant) -> Queued<T> {
        self.tickets += 1;
        Queued { job, weight: bytes + JOB_WEIGHT, ticket: Ticket(self.tickets), since }
    }

    pub fn push_own(&mut self, job: T, bytes: usize, now: Instant) {
        let queued = self.queued(job, bytes, now);
        self.own.push_back(queued);
    }

    /// A job's own size does not count against it, so that a large one is not always refused.
    pub fn offer(&mut self, job: T, bytes: usize, now: Instant) -> Option<Ticket> {
        if self.is_full(now) {
            return None;
        }
        let queued = self.queued(job, bytes, now);
        let ticket = queued.ticket;
        self.weight += queued.weight;
        self.callers.push_back(queued);
        Some(ticket)
    }

    /// Takes a caller's job back. False if the enclave has it already.
    pub fn withdraw(&mut self, ticket: Ticket) -> bool {
        let at = self.callers.iter().position(|queued| queued.ticket == ticket);
        let withdrawn = at.and_then(|at| self.callers.remove(at));
        withdrawn.map(|queued| self.weight -= queued.weight).is_some()
    }

    /// The next group, with jobs of both lanes, and the weight to give to [`Self::finished`].
    pub fn take_group(&mut self) -> (Vec<T>, usize) {
        let (weight, seconds) = self.pace;
        let share = (weight / seconds * GROUP_TIME.as_secs_f64()) as usize;
        let (share, mut jobs) = (share.clamp(GROUP_WEIGHT.0, GROUP_WEIGHT.1), Vec::new());
        let [_, callers] = [&mut self.own, &mut self.callers].map(|lane| {
            let mut taken = 0;
            while taken < share
                && let Some(queued) = lane.pop_front()
            {
                taken += queued.weight;
                jobs.push(queued.job);
            }
            taken
        });
        (jobs, callers)
    }

    /// The enclave has answered a group, which kept it busy for `took`.
    pub fn finished(&mut self, weight: usize, took: Duration) {
        if weight > 0 {
            self.weight -= weight;
            // So the pace is that of about the last half second of work.
            let kept = 0.5 / (0.5 + took.as_secs_f64());
            let (done, seconds) = self.pace;
            self.pace = (done * kept + weight as f64, seconds * kept + took.as_secs_f64());
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// How many jobs of `bytes` get in at once, where the enclave takes `each` over one.
    fn admitted(bytes: usize, each: Duration) -> usize {
        let (mut queue, now) = (Queue::new(), Instant::now());
        for _ in 0..5000 {
            queue.offer((), bytes, now).unwrap();
            let (_, weight) = queue.take_group();
            queue.finished(weight, each);
        }
        std::iter::from_fn(|| queue.offer((), bytes, now)).count()
    }

    #[test]
    fn the_queue_holds_a_second_of_work_and_no_more_than_its_bytes() {
        assert_eq!(admitted(1000, Duration::from_millis(30)), 34);
        assert_eq!(admitted(1 << 20, Duration::from_secs(5)), 1);
        assert_eq!(admitted(1 << 20, Duration::from_millis(1)), 16);
    }

    #[test]
    fn an_enclave_that_has_stopped_fills_the_queue() {
        let (mut queue, now) = (Queue::new(), Instant::now());
        let ticket = queue.offer((), 1, now).unwrap();
        assert!(!queue.is_full(now + MAX_WAIT));
        assert_eq!(queue.offer((), 1, now + 2 * MAX_WAIT), None);
        assert!(queue.withdraw(ticket) && !queue.is_full(now + 2 * MAX_WAIT));
    }

    #[test]
    fn neither_lane_starves_the_other() {
        let (mut queue, now) = (Queue::new(), Instant::now());
        while queue.offer("caller", 1 << 20, now).is_some() {}
        (0..3).for_each(|_| queue.push_own("own", 1 << 20, now));
        assert_eq!(queue.take_group().0, ["own", "caller"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(7),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn each_job_that_gets_in_is_sent_in_order_or_withdrawn(
            steps in prop::collection::vec((0..5u8, 0..1usize << 20), 0..200),
        ) {
            let (mut queue, now) = (Queue::new(), Instant::now());
            let (mut admitted, mut sent) = (Vec::new(), Vec::new());
            let drain = std::iter::repeat_n((0, 1), steps.len());
            for (job, (step, size)) in steps.into_iter().chain(drain).enumerate() {
                match step {
                    0 => {
                        let (jobs, weight) = queue.take_group();
                        sent.extend(jobs);
                        queue.finished(weight, Duration::from_micros(size as u64));
                    }
                    1 if !admitted.is_empty() => {
                        let at = size % admitted.len();
                        let (job, ticket) = admitted[at];
                        prop_assert_eq!(queue.withdraw(ticket), !sent.contains(&job));
                        if !sent.contains(&job) {
                            admitted.remove(at);
                        }
                    }
                    _ => admitted.extend(queue.offer(job, size, now).map(|ticket| (job, ticket))),
                }
                prop_assert!(queue.weight <= MAX_WEIGHT + (1 << 20) + JOB_WEIGHT);
            }
            prop_assert_eq!(sent, admitted.iter().map(|(job, _)| *job).collect::<Vec<_>>());
            prop_assert_eq!(queue.weight, 0);
        }
    }
}
