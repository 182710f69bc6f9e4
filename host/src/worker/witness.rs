//! Takes the log to the verifier, and the verifier's signatures back to the enclave.

use std::sync::atomic::Ordering::SeqCst;

use gec_kia_verifier::{ClientError, Witnessed};
use gec_records::wire::Command;

use crate::files::head_of;
use crate::journal::Reader;
use crate::serving::Serving;
use crate::store::Store;
use crate::{Config, Error};

const REQUEST_BYTES: usize = 8 << 20;

pub(crate) struct Witness {
    /// Where to read on from. It is at or before the first entry that the verifier lacks.
    offset: Option<u64>,
}

impl Witness {
    pub fn new(config: &Config, store: &Store) -> Result<Self, Error> {
        let cosigned =
            std::fs::read(config.files.checkpoint()).ok().and_then(|note| head_of(&note).ok());
        Ok(Self { offset: store.offset_before(cosigned.map_or(0, |head| head.size))? })
    }

    pub fn catch_up(&mut self, config: &Config, store: &Store, end: u64) -> Result<(), Error> {
        while self.advance(config, end, |sequence| store.offset_before(sequence))?.is_some() {}
        Ok(())
    }

    pub fn tend(&mut self, serving: &Serving) -> Result<(), Error> {
        // With the database down, the place is found the slow way, from the start of the journal.
        let locate =
            |sequence| Ok(serving.read(|store| store.offset_before(sequence)).unwrap_or(None));
        let end = serving.durable_end.load(SeqCst);
        let Some(witnessed) = self.advance(&serving.config, end, locate)? else {
            return Ok(());
        };
        let size = head_of(witnessed.checkpoint.as_bytes())?.size;
        // One request did not hold it all, so go on without waiting for the next period.
        if self.offset.is_some_and(|offset| offset < end) {
            serving.wake.witness.wake();
        }
        // The enclave takes only its own recent checkpoints; while we catch up, a later one will
        // do.
        if serving
            .pipeline
            .ask(Command::Witnessed { checkpoint: witnessed.checkpoint.as_bytes() })
            .is_ok()
        {
            serving.note_witnessed(size);
        }
        hand_over(serving, &witnessed.ales)?;
        if witnessed.reattest {
            serving.reattest_at.store(size, SeqCst);
            serving.wake.attest.wake();
        }
        Ok(())
    }

    /// Has the next stretch of the journal cosigned. None if there is no more before `end`.
    fn advance(
        &mut self,
        config: &Config,
        end: u64,
        locate: impl Fn(u64) -> Result<Option<u64>, Error>,
    ) -> Result<Option<Witnessed>, Error> {
        let (mut wanted, mut resent) = (0, false);
        loop {
            let mut reader = Reader::open(&config.files.journal(), self.offset)?;
            let (mut entries, mut checkpoint) = (Vec::new(), None);
            while let Some(batch) = reader.next_before(end)? {
                // The last batch goes even if the verifier has it, to fetch its cosignature.
                if batch.size > wanted || reader.offset() >= end {
                    if entries.is_empty() {
                        entries = batch.entries;
                    } else {
                        entries.extend(batch.entries);
                    }
                    checkpoint = Some(batch.checkpoint);
                }
                if entries.len() >= REQUEST_BYTES {
                    break;
                }
            }
            let Some(checkpoint) = checkpoint else { return Ok(None) };
            match config.verifier.witness(&checkpoint, &entries) {
                Ok(witnessed) => {
                    self.offset = Some(reader.offset());
                    // It can always be fetched again, so it is not worth a sync.
                    let temporary = config.files.checkpoint().with_extension("new");
                    std::fs::write(&temporary, &witnessed.checkpoint)?;
                    std::fs::rename(temporary, config.files.checkpoint())?;
                    return Ok(Some(witnessed));
                }
                Err(ClientError::EntriesMissing { witnessed }) if !resent => wanted = witnessed,
                // We lost our note of how far the verifier had got, or this log is older than its.
                Err(ClientError::Refused { code, .. }) if code == "CHECKPOINT_STALE" && !resent => {
                    let instance = gec_records::checkpoint::Checkpoint::parse(&checkpoint)
                        .map_err(|e| Error::Stored(e.to_string()))?
                        .instance;
                    wanted = config.verifier.status(instance)?.witnessed.size;
                }
                Err(error) => return Err(error.into()),
            }
            (self.offset, resent) = (locate(wanted)?, true);
        }
    }
}

/// Gives the enclave the ALEs that the verifier has signed. It refuses those that it has already.
pub(super) fn hand_over(serving: &Serving, ales: &[String]) -> Result<(), Error> {
    for some in ales.chunks(256) {
        let commands: Vec<_> =
            some.iter().map(|ale| Command::Countersigned { ale: ale.as_bytes() }).collect();
        serving.pipeline.run(&commands, None)?;
        serving.wake.witness.wake();
    }
    Ok(())
}
