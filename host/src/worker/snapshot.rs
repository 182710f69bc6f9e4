//! Keeps a snapshot of the core, so that a restart replays only the end of the log.

use std::sync::atomic::Ordering::SeqCst;

use gec_os::file;
use gec_records::wire::{Command, MAX_FRAME};

use crate::Error;
use crate::serving::Serving;

/// A restart after a crash replays at most about this many entries.
const INTERVAL: u64 = 50_000;
/// Or one for this many bytes of the snapshot, if that is more. Snapshots then cost a small and
/// steady share of the work, and a restart depends on the core's state and not on the log's length.
const BYTES_FOR_AN_ENTRY: u64 = 32;

/// The file is the size of the log as 8 big-endian bytes, then the enclave's signed snapshot.
pub(crate) struct Snapshots {
    taken_at: u64,
    /// Of the latest.
    bytes: u64,
    /// The enclave accepts a snapshot only of a witnessed log, so a new one waits here until then.
    unwitnessed: Option<Vec<u8>>,
}

impl Snapshots {
    pub fn new(serving: &Serving) -> Self {
        let taken_at = serving.config.files.snapshot_size();
        let taken_at = taken_at.filter(|size| *size <= serving.durable.load(SeqCst));
        let bytes = std::fs::metadata(serving.config.files.snapshot()).map_or(0, |file| file.len());
        Self { taken_at: taken_at.unwrap_or(0), bytes, unwitnessed: None }
    }

    pub fn tend(&mut self, serving: &Serving, now: bool) -> Result<(), Error> {
        if let Some(stored) =
            self.unwitnessed.take_if(|_| *serving.witnessed.borrow() >= self.taken_at)
            && let Err(error) = file::write_secret(serving.config.files.snapshot(), stored)
        {
            tracing::warn!("the next restart will be slower: {error}");
        }
        let due_at = self.taken_at + INTERVAL.max(self.bytes / BYTES_FOR_AN_ENTRY);
        // If each replaced the one that waits, none would be kept while the witness lags.
        if now || (self.unwitnessed.is_none() && serving.durable.load(SeqCst) >= due_at) {
            let done = serving.pipeline.run(&[Command::Snapshot], None)?;
            let taken = done
                .answer
                .done()
                .inspect_err(|error| tracing::warn!("the next restart will be slower: {error}"));
            self.unwitnessed =
                taken.ok().map(|snapshot| [&done.size.to_be_bytes()[..], &snapshot].concat());
            self.taken_at = done.size;
            // The enclave refuses a snapshot that would not fit in a frame.
            self.bytes = self.unwitnessed.as_ref().map_or(MAX_FRAME, Vec::len) as u64;
        }
        Ok(())
    }
}
