//! Takes the log to the verifier and the witnesses, and their signatures back to the enclave.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use gec_kia_verifier::{ClientError, Witnessed};
use gec_records::entry::lines;
use gec_records::wire::Command;

use super::quorum::{Quorum, Witnesses};
use crate::files::head_of;
use crate::journal::Reader;
use crate::serving::Serving;
use crate::store::Store;
use crate::{Config, Error};

const REQUEST_BYTES: usize = 8 << 20;
/// How often a witness that missed the latest checkpoint is asked again, while the log is idle.
const ASK_AGAIN: Duration = Duration::from_secs(2);

pub(crate) struct Witness {
    /// Where to read on from. It is at or before the first entry that the verifier lacks.
    offset: Option<u64>,
    quorum: Option<Quorum>,
    /// The verifier's latest note while some witness has yet to cosign it, and when to ask.
    unfinished: Option<(String, Instant)>,
}

impl Witness {
    pub fn new(
        config: &Config,
        store: &Store,
        witnesses: Option<&Witnesses>,
    ) -> Result<Self, Error> {
        let cosigned =
            std::fs::read(config.files.checkpoint()).ok().and_then(|note| head_of(&note).ok());
        let offset = store.offset_before(cosigned.map_or(0, |head| head.size))?;
        Ok(Self { offset, quorum: Quorum::new(config, witnesses)?, unfinished: None })
    }

    pub fn catch_up(&mut self, config: &Config, store: &Store, end: u64) -> Result<(), Error> {
        let locate = |sequence| store.offset_before(sequence);
        while self.advance(config, end, locate)?.is_some() {}
        self.finish(config, end, locate).map(drop)
    }

    pub fn tend(&mut self, serving: &Serving) -> Result<(), Error> {
        // With the database down, the place is found the slow way, from the start of the journal.
        let locate =
            |sequence| Ok(serving.read(|store| store.offset_before(sequence)).unwrap_or(None));
        let end = serving.durable_end.load(SeqCst);
        let witnessed = self.advance(&serving.config, end, locate)?;
        // One request did not hold it all, so go on without waiting for the next period.
        if witnessed.is_some() && self.offset.is_some_and(|offset| offset < end) {
            serving.wake.witness.wake();
        }
        let finished = self.finish(&serving.config, end, locate);
        // The enclave takes only its own recent checkpoints; while we catch up, a later one will
        // do.
        if let Ok(Some(note)) = &finished
            && serving.pipeline.ask(Command::Witnessed { checkpoint: note.as_bytes() }).is_ok()
        {
            serving.note_witnessed(head_of(note.as_bytes())?.size);
        }
        if let Some(witnessed) = witnessed {
            hand_over(serving, &witnessed.ales)?;
            if witnessed.reattest {
                serving.reattest_at.store(head_of(witnessed.checkpoint.as_bytes())?.size, SeqCst);
                serving.wake.attest.wake();
            }
        }
        finished.map(drop)
    }

    /// Adds the witnesses' cosignatures to the verifier's latest note, and keeps the result.
    fn finish(
        &mut self,
        config: &Config,
        end: u64,
        locate: impl Fn(u64) -> Result<Option<u64>, Error>,
    ) -> Result<Option<String>, Error> {
        let Some((note, due)) = self.unfinished.as_mut().filter(|(_, due)| *due <= Instant::now())
        else {
            return Ok(None);
        };
        let (note, is_by_all) = match &mut self.quorum {
            Some(quorum) => quorum.cosign(config, note, end, locate)?,
            None => (note.clone(), true),
        };
        // It can always be fetched again, so it is not worth a sync.
        let temporary = config.files.checkpoint().with_extension("new");
        std::fs::write(&temporary, &note)?;
        std::fs::rename(temporary, config.files.checkpoint())?;
        *due = Instant::now() + ASK_AGAIN;
        self.unfinished.take_if(|_| is_by_all);
        Ok(Some(note))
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
                    outline(&batch.entries, &mut entries);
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
                    self.unfinished = Some((witnessed.checkpoint.clone(), Instant::now()));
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

/// Appends entries as the verifier is to see them, which for most is by their hashes alone.
fn outline(entries: &[u8], out: &mut Vec<u8>) {
    for line in lines(entries) {
        match crate::store::outline_of(line) {
            Some(parts) => parts.iter().for_each(|part| out.extend_from_slice(part)),
            None => out.extend_from_slice(line),
        }
        out.push(b'\n');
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
