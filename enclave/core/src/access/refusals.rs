//! Limits each principal's rate, and counts those who are turned away.

use gec_records::event::Event;
use gec_records::event::access::{RefusalCount, RequestsRefused};
use gec_records::json::List;
use gec_records::outcome::Code;
use gec_records::{Name, Time};
use heapless::index_map::FnvIndexMap as Map;

use crate::Platform;
use crate::limits::PRINCIPALS;
use crate::log::Gec;
use crate::refusal::Result;

const SHORTEST_PERIOD: u64 = 60;
const LONGEST_PERIOD: u64 = 3600;

/// Each principal's requests in one minute of the clock.
#[derive(Default)]
pub(crate) struct Rates {
    minute: u64,
    counts: Map<Name, u64, PRINCIPALS>,
}

/// A period's refusals make one entry. The period doubles while they go on, so a stranger can add
/// about one entry an hour.
#[derive(Default)]
pub(crate) struct Refusals {
    counts: heapless::Vec<RefusalCount, { Code::ALL.len() }>,
    since: Option<Time>,
    /// When the last entry was made, and how long its period was.
    last: Option<(Time, u64)>,
}

impl Refusals {
    pub fn count(&mut self, code: Code, now: Time) {
        self.since.get_or_insert(now);
        match self.counts.iter_mut().find(|counted| counted.code == code) {
            Some(counted) => counted.count = counted.count.saturating_add(1),
            None => _ = self.counts.push(RefusalCount { code, count: 1 }),
        }
    }
}

impl<P: Platform> Gec<'_, P> {
    pub fn check_rate(&mut self, principal: Name) -> Result {
        let (rates, minute) = (&mut self.memory.rates, self.now.seconds() / 60);
        if core::mem::replace(&mut rates.minute, minute) != minute {
            rates.counts.clear();
        }
        let made = rates.counts.get(&principal).map_or(1, |made| made.saturating_add(1));
        let limit = self.state.head().access.requests_per_minute;
        require!(
            made <= limit && rates.counts.insert(principal, made).is_ok(),
            RateLimited,
            "a principal may make {limit} requests in a minute"
        );
        Ok(())
    }

    pub fn record_refusals(&mut self) -> Result {
        let refusals = &mut self.memory.refusals;
        let Some(since) = refusals.since else { return Ok(()) };
        let recent = refusals.last.filter(|(at, _)| since.seconds_since(*at) < LONGEST_PERIOD);
        let period = recent.map_or(SHORTEST_PERIOD, |(_, period)| period.saturating_mul(2));
        let period = period.min(LONGEST_PERIOD);
        if self.now < since.plus_seconds(period) {
            return Ok(());
        }
        let next = Refusals { last: Some((self.now, period)), ..Refusals::default() };
        let counts = core::mem::replace(refusals, next).counts;
        let total = counts.iter().map(|counted| counted.count).fold(0, u64::saturating_add);
        let refused = RequestsRefused { since, total, counts: List::new(&counts) };
        self.record(None, Event::RequestsRefused(refused))
    }
}
