//! A journal of real entries, three to a batch.

use std::sync::Arc;

use gec_host::journal::{Anchor, Batch, Disk, Journal, Overwriting, Plan, SystemDisk};
use gec_host::{Error, Files};
use gec_records::checkpoint;
use gec_records::entry::{Chain, Line};
use gec_records::json::{Encode, Json};
use gec_records::key::Signer;
use gec_records::{Digest, Time, Uuid};

pub const BATCHES: u64 = 5;
pub const EVIDENCE: u64 = 3 * BATCHES - 1;

/// Its last entry stands for the evidence of an expiry.
pub struct Log {
    directory: tempfile::TempDir,
    seed: u8,
    chain: Chain,
    pub files: Files,
    pub offsets: Vec<u64>,
    pub checkpoints: Vec<Vec<u8>>,
}

impl Log {
    /// With [`BATCHES`] batches, all in the open file.
    pub fn new(seed: u8) -> Self {
        Self::with(seed, BATCHES, u64::MAX)
    }

    pub fn with(seed: u8, batches: u64, segment_bytes: u64) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let files = Files::in_directory(directory.path().join("host"));
        let (offsets, checkpoints) = Default::default();
        let mut log = Self { directory, seed, chain: Chain::EMPTY, files, offsets, checkpoints };
        let mut journal = log.open(SystemDisk).with_segments_of(segment_bytes);
        (0..batches).for_each(|_| log.append(&mut journal, 20).unwrap());
        log
    }

    pub fn scratch(&self, name: &str) -> std::path::PathBuf {
        self.directory.path().join(name)
    }

    pub fn open(&self, disk: impl Disk + 'static) -> Journal {
        Journal::open(&self.files.journal(), None, Arc::new(disk)).unwrap()
    }

    pub fn size(&self) -> u64 {
        self.chain.size()
    }

    /// Each entry is dated its sequence in seconds, and has `hashes` that do not compress.
    pub fn append(&mut self, journal: &mut Journal, hashes: u64) -> Result<(), Error> {
        let (mut chain, mut entries) = (self.chain.clone(), Vec::new());
        for sequence in chain.size()..chain.size() + 3 {
            let noise =
                (0..hashes).map(|n| Digest::of(&(sequence << 32 | n).to_be_bytes()).to_string());
            let (at, noise) = (Time::from_seconds(sequence), noise.collect::<String>());
            let payload = format!(
                r#"{{"classification":"internal","event_type":"CEDAR_PERMIT_RECORDED","record":{{"n":"payload {sequence}.{noise}"}},"recorded_at":"{at}"}}"#
            );
            let payload = Json::assume_canonical(payload.as_bytes()).unwrap();
            entries.extend(chain.append(Uuid([self.seed; 16]), at, payload).unwrap().to_json());
            entries.push(b'\n');
        }
        let (signer, mut checkpoint) = (Signer::from_seed(&[self.seed; 32]), Vec::new());
        checkpoint::sign(signer.public().id(), chain.head(), &signer, &mut checkpoint).unwrap();
        let (offset, size) = (journal.end(), chain.size());
        let batch = Batch { size, entries, checkpoint, attachments: Vec::new() };
        journal.append(&batch)?;
        self.offsets.push(offset);
        self.checkpoints.push(batch.checkpoint);
        self.chain = chain;
        Ok(())
    }

    pub fn apply(&self, sequences: &[u64], disk: &dyn Disk) -> Result<(), Error> {
        let (expired_by, batches) = (self.size() - 1, sequences.chunk_by(|a, b| a / 3 == b / 3));
        let last = self.offsets.last().copied();
        let plan = Plan {
            expired_by,
            evidence: Anchor::at_entry(&self.files.journal(), last, expired_by).unwrap(),
            batches: batches
                .map(|some| (self.offsets[some[0] as usize / 3], some.into()))
                .collect(),
        };
        Overwriting::try_begin(&self.files).unwrap().unwrap().apply(&plan, disk)
    }

    pub fn stubs_under(&self, checkpoint: &[u8]) -> Result<Vec<u64>, Error> {
        stubs_in(&self.files, checkpoint)
    }

    #[track_caller]
    pub fn stubs(&self) -> Vec<u64> {
        self.stubs_under(self.checkpoints.last().unwrap()).unwrap()
    }
}

/// Reads as far as a checkpoint, follows the chain, and returns the sequences of the stubs.
pub fn stubs_in(files: &Files, checkpoint: &[u8]) -> Result<Vec<u64>, Error> {
    let (mut chain, mut stubs) = (Chain::EMPTY, Vec::new());
    files.read_log(checkpoint, |line, _| {
        match Line::read(line)? {
            Line::Whole(entry) => drop(chain.follow(&entry).unwrap()),
            Line::Expired(stub) => {
                chain.follow_stub(&stub).unwrap();
                stubs.push(stub.sequence);
            }
        }
        Ok::<_, Error>(())
    })?;
    assert_eq!(chain.head(), checkpoint::Checkpoint::parse(checkpoint).unwrap().head);
    Ok(stubs)
}
