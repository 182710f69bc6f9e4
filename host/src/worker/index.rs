//! Feeds the database from the journal, and tells of its outages (ACGP-5 7).

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use gec_records::event::Event;
use gec_records::json::Encode;
use gec_records::wire::Command;

use crate::Error;
use crate::backlog::{News, Watch};
use crate::journal::Reader;
use crate::serving::Serving;
use crate::store::Store;

pub(super) struct Indexer {
    store: Store,
    /// None after a failure, when only the database knows how far it has got.
    reader: Option<Reader>,
}

impl Indexer {
    pub fn new(store: Store) -> Self {
        Self { store, reader: None }
    }

    pub fn tend(&mut self, serving: &Serving) -> Result<(), Error> {
        self.catch_up(serving).inspect_err(|error| {
            serving.end_if_index_is_damaged(error);
            serving.index_failures.fetch_add(1, SeqCst);
            serving.metrics.index_failures.inc();
        })
    }

    fn catch_up(&mut self, serving: &Serving) -> Result<(), Error> {
        let wake = &serving.wake;
        let mut reader = match self.reader.take() {
            Some(reader) => reader,
            None => {
                let (reader, size) = self.store.reader(&serving.config.files.journal())?;
                serving.note_indexed(size, self.store.stored_up_to(reader.offset()));
                reader
            }
        };
        // What comes meanwhile can share the next flush, unless someone wakes us for it.
        let end = serving.durable_end.load(SeqCst);
        while let Some(indexed) = self.store.index(&mut reader, end)? {
            serving.index_failures.store(0, SeqCst);
            serving.note_indexed(indexed.size, self.store.stored_up_to(reader.offset()));
            let workers = [
                (indexed.closes, &wake.close),
                (indexed.jobs, &wake.scan),
                (indexed.alerts, &wake.deliver),
            ];
            workers.iter().filter(|(has_work, _)| *has_work).for_each(|(_, waker)| waker.wake());
            if serving.has_ended() {
                break;
            }
        }
        serving.index_failures.store(0, SeqCst);
        self.reader = Some(reader);
        Ok(())
    }
}

/// It has a thread of its own, since a database that hangs holds up the indexer.
pub(super) fn watch(serving: &Serving, watch: &mut Watch) -> Result<(), Error> {
    let news = watch.observe(&serving.config.wal, serving.backlog(), Instant::now());
    news.map_or(Ok(()), |news| report(serving, news))
}

/// Tells the operator, and then the enclave, which logs it and signs any alert.
pub(crate) fn report(serving: &Serving, news: News) -> Result<(), Error> {
    let metrics = &serving.metrics;
    let event = match news {
        News::Alert(alert) => {
            let (backlog_bytes, limit_bytes) = (alert.backlog_bytes, alert.limit_bytes);
            tracing::error!(backlog_bytes, limit_bytes, "the database is behind the journal");
            metrics.backlog_alerts.inc();
            Event::StorageBacklog(alert)
        }
        News::Recovered(figures) => {
            let (entries_replayed, elapsed_ms) = (figures.entries_replayed, figures.elapsed_ms);
            tracing::info!(entries_replayed, elapsed_ms, "the database has caught up");
            metrics.recovery_entries.set(entries_replayed as f64);
            metrics.recovery_seconds.set(elapsed_ms as f64 / 1000.0);
            metrics.recoveries.inc();
            Event::StorageRecovered(figures)
        }
    };
    if serving.log_version >= 2 {
        serving.pipeline.ask(Command::Report { event: &event.to_json() })?;
    }
    Ok(())
}
