//! What `/metrics` shows. The figures outlive a boot, and every label is one of our own constants.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use gec_os::lock;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::serving::Serving;

type Gauge = prometheus_client::metrics::gauge::Gauge<f64, AtomicU64>;
type Labels<const N: usize> = [(&'static str, &'static str); N];

/// Declares each metric with its help text. It is shown as `gec_` and its name.
macro_rules! metrics {
    ($($name:ident: $kind:ty = $new:expr, $help:literal;)*) => {
        pub(crate) struct Metrics {
            registry: Registry,
            $(pub $name: $kind,)*
        }

        impl Default for Metrics {
            fn default() -> Self {
                let mut registry = Registry::with_prefix("gec");
                $(
                    let $name: $kind = $new;
                    registry.register(stringify!($name), $help, $name.clone());
                )*
                Self { registry, $($name),* }
            }
        }
    };
}

fn seconds() -> Histogram {
    Histogram::new(exponential_buckets(0.000_125, 2.0, 18))
}

fn counts() -> Histogram {
    Histogram::new(exponential_buckets(1.0, 4.0, 9))
}

metrics! {
    requests: Family<Labels<2>, Counter> = Family::default(), "Answers, by route and code";
    request_seconds: Family<Labels<1>, Histogram> = Family::new_with_constructor(seconds),
        "From a request's head to its answer";
    queue_requests: Gauge = Gauge::default(), "Requests that wait for the enclave";
    queue_wait_seconds: Gauge = Gauge::default(), "How long a new request would wait";
    held_requests: Gauge = Gauge::default(), "Callers who wait for a SAR or the witness";
    batch_answers: Histogram = counts(), "Answers that share one sync of the journal";
    batch_entries: Histogram = counts(), "Entries that share one sync of the journal";
    journal_sync_seconds: Histogram = seconds(), "Writing and syncing one batch";
    journal_bytes: Gauge = Gauge::default(), "The size of the journal";
    log_entries: Gauge = Gauge::default(), "The size of the log";
    witness_lag_entries: Gauge = Gauge::default(), "Entries that are not yet witnessed";
    index_lag_entries: Gauge = Gauge::default(), "Entries that the database does not yet have";
    index_failures: Counter = Counter::default(), "Failed writes to the database";
    backlog_bytes: Gauge = Gauge::default(), "What the database has yet to take of the journal";
    backlog_limit_bytes: Gauge = Gauge::default(), "The backlog at which requests are refused";
    backlog_alerts: Counter = Counter::default(), "Alerts about the backlog";
    recoveries: Counter = Counter::default(), "Times that the database has caught up";
    recovery_entries: Gauge = Gauge::default(), "Entries replayed in the latest recovery";
    recovery_seconds: Gauge = Gauge::default(), "How long the latest recovery took";
    pending_closes: Gauge = Gauge::default(), "Sessions that wait for their SAR or its receipt";
    boots: Counter = Counter::default(), "Enclaves that have begun to serve";
    ready: Gauge = Gauge::default(), "1 if /readyz answers 200";
    vault_closed: Gauge = Gauge::default(), "1 while the vault can store no key";
    attestation_remaining_seconds: Gauge = Gauge::default(), "Until the attestation expires";
}

impl Metrics {
    /// In the OpenMetrics text format. Between boots, the log's figures stay as they last were.
    pub fn text(&self, serving: Option<&Serving>) -> Result<String, std::fmt::Error> {
        self.vault_closed.set(serving.is_some_and(|serving| serving.privacy.is_closed()).into());
        self.ready.set(serving.is_some_and(|serving| serving.check_ready().is_ok()).into());
        match serving {
            Some(serving) => self.sample(serving),
            None => {
                let (queue, wait) = (&self.queue_requests, &self.queue_wait_seconds);
                for gauge in [queue, wait, &self.held_requests, &self.attestation_remaining_seconds]
                {
                    gauge.set(0.0);
                }
            }
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).map(|()| text)
    }

    fn sample(&self, serving: &Serving) {
        let (backlog, (queued, wait)) = (serving.backlog(), serving.pipeline.load());
        for (gauge, value) in [
            (&self.queue_requests, queued as u64),
            (&self.held_requests, serving.waiting.load(SeqCst) as u64),
            (&self.journal_bytes, serving.durable_end.load(SeqCst)),
            (&self.log_entries, backlog.durable),
            (
                &self.witness_lag_entries,
                backlog.durable.saturating_sub(*serving.witnessed.borrow()),
            ),
            (&self.index_lag_entries, backlog.durable.saturating_sub(backlog.indexed)),
            (&self.backlog_bytes, backlog.bytes),
            (&self.backlog_limit_bytes, serving.config.wal.limit_bytes),
        ] {
            gauge.set(value as f64);
        }
        self.queue_wait_seconds.set(wait.as_secs_f64());
        let remaining = lock(&serving.attestation).expires_at - Instant::now();
        self.attestation_remaining_seconds.set(remaining.as_secs_f64());
    }
}
