//! Ten times the load that the deployment can take, on a schedule that does not wait for answers.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Barrier, OnceLock};
use std::time::{Duration, Instant};

use anyhow::Result;
use gec_client::Request;
use gec_records::outcome::Opened;
use serde::Serialize;

use super::load::{Latencies, concurrently};
use super::site::Site;
use super::workload::{ACTIONS_IN_A_SESSION, EVENT_MIX, Worker, check, is_done};
use super::{say, usage};
use gec_operator::deployment::HOST;

const FACTOR: f64 = 10.0;
/// More than the host lets wait with requests of this size, so that some are always free to send.
const SOURCES: usize = 400;
const EVENTS_IN_A_REQUEST: f64 = ACTIONS_IN_A_SESSION as f64 * EVENT_MIX.len() as f64;
/// A session takes 10,000 actions.
const REQUESTS_IN_A_SESSION: u64 = 100;

#[derive(Serialize)]
pub struct Overload {
    /// What was really sent, as a multiple of capacity. The callers may not reach ten.
    pub offered_times_capacity: f64,
    pub requests: usize,
    pub acknowledged: usize,
    /// With 429 or 503.
    pub refused: usize,
    /// The connection failed, so the caller got no status.
    pub unanswered: usize,
    pub refused_share: f64,
    pub refused_p50_us: f64,
    pub refused_p99_us: f64,
    pub acknowledged_p99_us: f64,
    pub host_peak_mb: f64,
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Acknowledged,
    Refused,
    Unanswered,
}

/// Hands out the moments at which requests are due.
struct Schedule {
    started: OnceLock<Instant>,
    taken: AtomicU32,
    interval: Duration,
    period: Duration,
}

impl Schedule {
    /// Waits for the next moment. False when the time is over.
    fn wait(&self) -> bool {
        let started = *self.started.get_or_init(Instant::now);
        let due = self.interval * self.taken.fetch_add(1, Relaxed);
        let is_in_time = due.max(started.elapsed()) < self.period;
        if is_in_time {
            std::thread::sleep(due.saturating_sub(started.elapsed()));
        }
        is_in_time
    }
}

pub fn run(site: &Site, events_per_s: f64, period: Duration) -> Result<Overload> {
    say("Offering ten times the capacity");
    let (capacity, period) =
        (events_per_s / EVENTS_IN_A_REQUEST, period.max(Duration::from_secs(1)));
    let interval = Duration::from_secs_f64(1.0 / (capacity * FACTOR));
    let schedule = Schedule { started: OnceLock::new(), taken: 0.into(), interval, period };
    let all = Barrier::new(SOURCES);
    let fates = concurrently(&mut site.workers(SOURCES, 0)?, |source| {
        let prepared = source.open(1).and_then(|open| Ok((open[0], request(source, &open[0], 0)?)));
        all.wait();
        let offered = prepared
            .and_then(|(session, first)| Ok((session, offer(source, &session, first, &schedule)?)));
        all.wait();
        let (session, fates) = offered?;
        source.close(&[session]).map(|()| fates)
    })?
    .concat();

    let of = |wanted| {
        Latencies(fates.iter().filter(|(fate, _)| *fate == wanted).map(|(_, time)| *time).collect())
    };
    let (acknowledged, refused) = (of(Fate::Acknowledged), of(Fate::Refused));
    Ok(Overload {
        offered_times_capacity: fates.len() as f64 / period.as_secs_f64() / capacity,
        requests: fates.len(),
        acknowledged: acknowledged.0.len(),
        refused: refused.0.len(),
        unanswered: of(Fate::Unanswered).0.len(),
        refused_share: refused.0.len() as f64 / fates.len().max(1) as f64,
        refused_p50_us: refused.micros(50),
        refused_p99_us: refused.micros(99),
        acknowledged_p99_us: acknowledged.micros(99),
        host_peak_mb: usage::peaks_mb().get(HOST).copied().unwrap_or_default(),
    })
}

/// A request that was not acknowledged is sent again at the source's next turn.
fn offer(
    source: &mut Worker,
    session: &Opened,
    mut next: Request,
    schedule: &Schedule,
) -> Result<Vec<(Fate, Duration)>> {
    let (mut fates, mut acknowledged) = (Vec::new(), 0);
    while acknowledged < REQUESTS_IN_A_SESSION && schedule.wait() {
        let started = Instant::now();
        let (answer, time) = (source.client.post(&next), started.elapsed());
        let fate = match answer {
            Err(error) if error.is_transient() && error.code().is_some() => Fate::Refused,
            Err(error) if error.is_transient() => Fate::Unanswered,
            answer => {
                check(&answer?, is_done)?;
                acknowledged += 1;
                next = request(source, session, acknowledged)?;
                Fate::Acknowledged
            }
        };
        fates.push((fate, time));
    }
    Ok(fates)
}

fn request(source: &mut Worker, session: &Opened, earlier: u64) -> Result<Request> {
    let done = earlier * ACTIONS_IN_A_SESSION;
    (1..=ACTIONS_IN_A_SESSION).try_for_each(|step| source.push_events(session, done + step))?;
    source.sign()
}
