//! A timed run of concurrent callers.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use gec_records::Uuid;

use super::site::Site;
use super::usage;
use super::workload::{Kind, Worker};

/// An amount for each process or service.
pub type Amounts = BTreeMap<&'static str, f64>;

#[derive(Clone, Copy)]
pub struct Shape {
    pub kind: Kind,
    pub callers: usize,
    /// The sessions that each caller has open at once.
    pub batch: usize,
    /// In each session.
    pub actions: u64,
}

#[derive(Default)]
pub struct Latencies(pub Vec<Duration>);

impl Latencies {
    /// The percentile by nearest rank, or 0 if there are none.
    pub fn micros(&self, percent: usize) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_unstable();
        let rank = (sorted.len() * percent).div_ceil(100);
        sorted.get(rank.saturating_sub(1)).map_or(0.0, |time| time.as_secs_f64() * 1e6)
    }
}

pub struct Run {
    /// Those of sessions whose close was acknowledged.
    pub actions: u64,
    pub sessions: Vec<Uuid>,
    pub elapsed: Duration,
    pub latencies: Latencies,
    pub cpu_seconds: Amounts,
    /// In bytes.
    pub stored: Amounts,
}

impl Run {
    pub fn actions_per_s(&self) -> f64 {
        self.actions as f64 / self.elapsed.as_secs_f64()
    }

    /// One action's share of `amounts`, times `scale`.
    pub fn each(&self, amounts: &Amounts, scale: f64) -> Amounts {
        amounts.iter().map(|(name, all)| (*name, all * scale / self.actions as f64)).collect()
    }
}

/// Each caller begins sessions until `period` is over, and at least once. The clock stops when the
/// last of them is closed.
pub fn run(site: &Site, shape: Shape, period: Duration) -> Result<Run> {
    let orders = if shape.kind == Kind::Reported { 0 } else { shape.batch };
    let mut workers = site.workers(shape.callers, orders)?;
    usage::await_sealing(&site.deployment);
    let (stored, cpu_seconds) = (usage::stored(&site.deployment), usage::cpu_seconds());
    let started = Instant::now();
    let sessions = concurrently(&mut workers, |worker| {
        let mut closed = Vec::new();
        while closed.is_empty() || started.elapsed() < period {
            let sessions = worker.work(shape.kind, shape.batch, shape.actions)?;
            closed.extend(sessions.iter().map(|session| session.session_id));
        }
        Ok(closed)
    })?
    .concat();
    let elapsed = started.elapsed();
    usage::await_sealing(&site.deployment);
    Ok(Run {
        elapsed,
        cpu_seconds: increase(&cpu_seconds, usage::cpu_seconds()),
        stored: increase(&stored, usage::stored(&site.deployment)),
        actions: sessions.len() as u64 * shape.actions,
        sessions,
        latencies: Latencies(workers.into_iter().flat_map(|w| w.latencies.0).collect()),
    })
}

pub fn concurrently<T: Send>(
    workers: &mut [Worker],
    work: impl Fn(&mut Worker) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = workers.iter_mut().map(|one| scope.spawn(|| work(one))).collect();
        threads
            .into_iter()
            .map(|one| one.join().map_err(|_| anyhow!("a caller panicked"))?)
            .collect()
    })
}

fn increase(before: &Amounts, mut after: Amounts) -> Amounts {
    after.iter_mut().for_each(|(name, amount)| *amount -= before.get(name).unwrap_or(&0.0));
    after
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_value_of_nearest_rank() {
        let latencies = Latencies((1..=200).rev().map(Duration::from_secs).collect());
        assert_eq!([50, 99, 100].map(|percent| latencies.micros(percent)), [100e6, 198e6, 200e6]);
        assert_eq!(Latencies::default().micros(50), 0.0);
    }
}
