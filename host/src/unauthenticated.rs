//! Limits the sources whose requests keep failing authentication, before they reach the enclave.
//!
//! Failures count against the name that was claimed at an address, and more loosely against the
//! address. So one client with a wrong key stops only itself, and one that makes up names stops
//! only the names that have never been authentic there.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use gec_records::Name;

/// After `burst` failures, one more is let through in each `interval`.
struct Allowance {
    burst: u32,
    interval: Duration,
}

const FOR_A_NAME: Allowance = Allowance { burst: 20, interval: Duration::from_secs(1) };
const FOR_AN_ADDRESS: Allowance = Allowance { burst: 200, interval: Duration::from_millis(100) };
/// Requests that were let through together can all fail. They cost no longer a wait than this.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// At least this many of the latest records are kept, and at most twice as many.
const REMEMBERED: usize = 8192;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Address(IpAddr),
    /// A token that cannot be parsed claims no name.
    Name(IpAddr, Option<Name>),
}

#[derive(Clone, Copy, Default)]
struct Record {
    /// When its failures will all have been forgiven.
    clear_at: Option<Instant>,
    was_authentic: bool,
}

#[derive(Default)]
pub(crate) struct FailureLimiter {
    newer: HashMap<Key, Record>,
    older: HashMap<Key, Record>,
}

/// One subscriber has a whole /64.
fn source(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

impl Allowance {
    fn wait(&self, record: Record, now: Instant) -> Duration {
        let owed = record.clear_at.map_or(Duration::ZERO, |at| at - now);
        owed.saturating_sub(self.interval * (self.burst - 1))
    }

    fn charge(&self, record: &mut Record, now: Instant) {
        let owed = record.clear_at.map_or(Duration::ZERO, |at| at - now) + self.interval;
        record.clear_at = Some(now + owed.min(self.interval * (self.burst - 1) + LONGEST_WAIT));
    }
}

impl FailureLimiter {
    fn get(&self, key: Key) -> Record {
        self.newer.get(&key).or_else(|| self.older.get(&key)).copied().unwrap_or_default()
    }

    fn entry(&mut self, key: Key) -> &mut Record {
        let record = self.get(key);
        if self.newer.len() >= REMEMBERED {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.entry(key).or_insert(record)
    }

    /// How long a request that claims `name` must wait, if it must.
    pub fn wait(&self, address: IpAddr, name: Option<Name>, now: Instant) -> Option<Duration> {
        let address = source(address);
        let named = self.get(Key::Name(address, name));
        let mut wait = FOR_A_NAME.wait(named, now);
        if !named.was_authentic {
            wait = wait.max(FOR_AN_ADDRESS.wait(self.get(Key::Address(address)), now));
        }
        Some(wait).filter(|wait| !wait.is_zero())
    }

    pub fn failed(&mut self, address: IpAddr, name: Option<Name>, now: Instant) {
        let address = source(address);
        FOR_A_NAME.charge(self.entry(Key::Name(address, name)), now);
        FOR_AN_ADDRESS.charge(self.entry(Key::Address(address)), now);
    }

    pub fn was_authentic(&mut self, address: IpAddr, name: Option<Name>) {
        self.entry(Key::Name(source(address), name)).was_authentic = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    fn name(text: impl ToString) -> Option<Name> {
        Some(text.to_string().parse().unwrap())
    }

    /// Tries a request each millisecond for a minute. Returns how many got through, all to fail.
    fn flood(
        limiter: &mut FailureLimiter,
        start: Instant,
        from: impl Fn(u64) -> (IpAddr, Option<Name>),
    ) -> usize {
        let passes = |attempt: &u64| {
            let ((address, name), now) = (from(*attempt), start + Duration::from_millis(*attempt));
            let passes = limiter.wait(address, name, now).is_none();
            passes.then(|| limiter.failed(address, name, now)).is_some()
        };
        (0..60_000).filter(passes).count()
    }

    #[test]
    fn a_client_with_a_wrong_key_stops_only_itself() {
        let (mut limiter, start, here) =
            (FailureLimiter::default(), Instant::now(), address("::1"));
        assert_eq!(flood(&mut limiter, start, |_| (here, name("bot"))), 20 + 59);
        let end = start + Duration::from_millis(59_999);
        assert!(limiter.wait(here, name("bot"), end).is_some());
        assert_eq!(limiter.wait(here, name("newcomer"), end), None);
        assert_eq!(limiter.wait(address("127.0.0.1"), name("bot"), end), None);
        assert_eq!(limiter.wait(here, name("bot"), end + Duration::from_secs(1)), None);
    }

    #[test]
    fn made_up_names_across_a_subnet_do_not_stop_a_caller_who_is_known_there() {
        let (mut limiter, start) = (FailureLimiter::default(), Instant::now());
        let host = |n: u64| IpAddr::from(Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(n)));
        limiter.was_authentic(host(1), name("bot"));
        assert_eq!(flood(&mut limiter, start, |n| (host(n), name(format!("n{n}")))), 200 + 599);
        let end = start + Duration::from_millis(59_999);
        assert!(limiter.wait(host(1), name("newcomer"), end).is_some());
        assert_eq!(limiter.wait(host(1), name("bot"), end), None);
    }

    #[test]
    fn many_addresses_take_bounded_memory() {
        let mut limiter = FailureLimiter::default();
        flood(&mut limiter, Instant::now(), |n| ((n as u32).to_be_bytes().into(), None));
        assert!(limiter.newer.len() + limiter.older.len() <= 2 * REMEMBERED);
    }
}
