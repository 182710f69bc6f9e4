//! ACGP-5 7: how far the database may fall behind the journal.
//!
//! The journal is the WAL. The backlog is the part of it that the database has not yet taken.

use std::time::{Duration, Instant};

use gec_records::event::privacy::{StorageBacklog, StorageRecovered};
use serde::Deserialize;

use crate::journal::SEGMENT_BYTES;
use crate::journal::seal::LARGEST_SEGMENT;

/// The `[wal]` table of `gec.toml`.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "Table")]
pub struct Wal {
    pub(crate) limit_bytes: u64,
    threshold_bytes: u64,
    /// How long synced entries wait for the database when nobody needs them there.
    pub(crate) flush_interval: Duration,
    max_retry_attempts: u64,
    pub(crate) segment_bytes: u64,
}

/// ACGP-5 7.1, as it is written, and the size of a segment.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Table {
    enabled: bool,
    max_buffer_size_mb: u64,
    flush_interval_ms: u64,
    max_retry_attempts: u64,
    backpressure_threshold: f64,
    ordering_guarantee: Ordering,
    segment_bytes: u64,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Ordering {
    Strict,
    BestEffort,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            enabled: true,
            max_buffer_size_mb: 512,
            flush_interval_ms: 100,
            max_retry_attempts: 0,
            backpressure_threshold: 0.8,
            ordering_guarantee: Ordering::Strict,
            segment_bytes: SEGMENT_BYTES,
        }
    }
}

impl Table {
    fn fault(&self) -> Option<&'static str> {
        Some(if !self.enabled {
            "`enabled` cannot be false: the journal is the log, and nothing is acknowledged before \
             it is there. To stop at the database's first failed retry, set `max_retry_attempts = 1`"
        } else if self.ordering_guarantee == Ordering::BestEffort {
            "`ordering_guarantee` must be \"strict\": entries are hash-chained, so the database \
             takes them only in order"
        } else if !(1..=1 << 20).contains(&self.max_buffer_size_mb) {
            "`max_buffer_size_mb` must be from 1 to 1048576"
        } else if !(1..=60_000).contains(&self.flush_interval_ms) {
            "`flush_interval_ms` must be from 1 to 60000"
        } else if !(self.backpressure_threshold > 0.0 && self.backpressure_threshold <= 1.0) {
            "`backpressure_threshold` must be more than 0 and at most 1, such as 0.8"
        } else if !(1024..=LARGEST_SEGMENT).contains(&self.segment_bytes) {
            "`segment_bytes` must be from 1024 to 67108864"
        } else {
            return None;
        })
    }

    fn settings(&self) -> Wal {
        let limit_bytes = self.max_buffer_size_mb << 20;
        Wal {
            limit_bytes,
            threshold_bytes: (limit_bytes as f64 * self.backpressure_threshold).ceil() as u64,
            flush_interval: Duration::from_millis(self.flush_interval_ms),
            max_retry_attempts: self.max_retry_attempts,
            segment_bytes: self.segment_bytes,
        }
    }
}

impl TryFrom<Table> for Wal {
    type Error = &'static str;

    fn try_from(table: Table) -> Result<Self, Self::Error> {
        table.fault().map_or_else(|| Ok(table.settings()), Err)
    }
}

impl Default for Wal {
    fn default() -> Self {
        Table::default().settings()
    }
}

/// How the database stands at one moment.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Backlog {
    pub bytes: u64,
    /// The size of the log in the journal, and in the database.
    pub durable: u64,
    pub indexed: u64,
    /// Writes to the database that have failed in a row.
    pub failures: u64,
}

impl Wal {
    /// Why callers must be turned away, if they must.
    pub(crate) fn refusal(&self, backlog: Backlog) -> Option<&'static str> {
        if backlog.bytes >= self.limit_bytes {
            Some("the database is too far behind the journal; send the same request again")
        } else if self.is_out_of_retries(backlog) {
            Some("the database is down; send the same request again")
        } else {
            None
        }
    }

    /// Section 7 wants retries until one succeeds, so this stops only the taking of requests.
    fn is_out_of_retries(&self, backlog: Backlog) -> bool {
        self.max_retry_attempts > 0 && backlog.failures > self.max_retry_attempts
    }

    /// Whether the backlog is so large that the database should not wait for the next flush.
    pub(crate) fn is_pressing(&self, backlog: Backlog) -> bool {
        backlog.bytes >= self.threshold_bytes.div_ceil(2)
    }
}

#[derive(Debug, PartialEq)]
pub(crate) enum News {
    Alert(StorageBacklog),
    Recovered(StorageRecovered),
}

/// Turns a series of backlogs into at most one alert and one recovery for each outage.
#[derive(Default)]
pub(crate) struct Watch(Option<Outage>);

struct Outage {
    since: Instant,
    indexed_then: u64,
    has_alerted: bool,
    /// The size of the log when it was last seen to be in trouble.
    to_replay: u64,
}

impl Watch {
    pub fn observe(&mut self, wal: &Wal, backlog: Backlog, now: Instant) -> Option<News> {
        let is_alarming = backlog.bytes >= wal.threshold_bytes || wal.is_out_of_retries(backlog);
        if is_alarming || backlog.failures > 0 {
            let (since, indexed_then) = (now, backlog.indexed);
            let outage = Outage { since, indexed_then, has_alerted: false, to_replay: 0 };
            let outage = self.0.get_or_insert(outage);
            outage.to_replay = backlog.durable;
            let alert =
                StorageBacklog { backlog_bytes: backlog.bytes, limit_bytes: wal.limit_bytes };
            let is_new = is_alarming && !std::mem::replace(&mut outage.has_alerted, true);
            return is_new.then_some(News::Alert(alert));
        }
        // Well below the threshold, so that a backlog which hovers there raises one alert.
        let is_over =
            |outage: &mut Outage| backlog.indexed >= outage.to_replay && !wal.is_pressing(backlog);
        let Outage { since, indexed_then, .. } = self.0.take_if(is_over)?;
        Some(News::Recovered(recovered(backlog.indexed.saturating_sub(indexed_then), now - since)))
    }
}

pub(crate) fn recovered(entries_replayed: u64, elapsed: Duration) -> StorageRecovered {
    StorageRecovered { entries_replayed, elapsed_ms: elapsed.as_millis() as u64 }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn wal(table: serde_json::Value) -> Result<Wal, String> {
        serde_json::from_value(table).map_err(|error| error.to_string())
    }

    #[test]
    fn each_bad_setting_is_refused_by_name() {
        for (name, value) in [
            ("enabled", json!(false)),
            ("ordering_guarantee", json!("best_effort")),
            ("max_buffer_size_mb", json!(0)),
            ("max_buffer_size_mb", json!(u64::MAX)),
            ("flush_interval_ms", json!(0)),
            ("backpressure_threshold", json!(0)),
            ("backpressure_threshold", json!(80)),
            ("max_buffer_size", json!(1)),
        ] {
            assert!(wal(json!({name: value})).unwrap_err().contains(name), "{name} = {value}");
        }
        let example = json!({
            "enabled": true, "max_buffer_size_mb": 512, "flush_interval_ms": 100,
            "max_retry_attempts": 0, "backpressure_threshold": 0.8, "ordering_guarantee": "strict",
        });
        assert_eq!(format!("{:?}", wal(example).unwrap()), format!("{:?}", Wal::default()));
    }

    #[test]
    fn callers_are_refused_at_the_limit_or_once_the_retries_are_spent() {
        let strict = wal(json!({"max_buffer_size_mb": 1, "max_retry_attempts": 2})).unwrap();
        let refuses = |wal: &Wal, bytes, failures| {
            wal.refusal(Backlog { bytes, failures, ..Backlog::default() }).is_some()
        };
        assert!(!refuses(&strict, (1 << 20) - 1, 2));
        assert!(refuses(&strict, 1 << 20, 0));
        assert!(refuses(&strict, 1, 3));
        assert!(!refuses(&Wal::default(), 1, u64::MAX));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(7),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn each_outage_has_one_alert_and_ends_in_one_recovery(
            steps in prop::collection::vec((0..400u64, 0..500u64, prop::bool::weighted(0.2)), 0..60),
        ) {
            let (wal, now) = (wal(json!({"max_buffer_size_mb": 1})).unwrap(), Instant::now());
            let (mut watch, mut backlog) = (Watch::default(), Backlog::default());
            let (mut has_alerted, mut replayed) = (false, 0);
            for (written, taken, is_down) in steps.into_iter().chain([(0, 1 << 20, false)]) {
                backlog.durable += written;
                backlog.failures = if is_down { backlog.failures + 1 } else { 0 };
                if !is_down {
                    backlog.indexed = backlog.durable.min(backlog.indexed + taken);
                }
                backlog.bytes = (backlog.durable - backlog.indexed) << 10;
                match watch.observe(&wal, backlog, now) {
                    Some(News::Alert(alert)) => {
                        prop_assert!(!has_alerted && alert.backlog_bytes >= wal.threshold_bytes);
                        has_alerted = true;
                    }
                    Some(News::Recovered(figures)) => {
                        prop_assert!(!is_down && backlog.bytes < wal.threshold_bytes);
                        (has_alerted, replayed) = (false, replayed + figures.entries_replayed);
                    }
                    None => {}
                }
                prop_assert!(has_alerted || backlog.bytes < wal.threshold_bytes);
            }
            prop_assert!(watch.0.is_none() && replayed <= backlog.durable);
        }
    }
}
