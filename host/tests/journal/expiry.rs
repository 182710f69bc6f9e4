//! Overwriting expired entries, against power cuts and readers.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{SyncSender, sync_channel};

use gec_host::journal::{
    Anchor, Batch, Disk, Journal, Overwriting, Plan, ReadLock, Reader, SystemDisk,
};
use gec_host::{Error, Files};
use gec_records::checkpoint;
use gec_records::entry::{Chain, Line};
use gec_records::json::{Encode, Json};
use gec_records::key::Signer;
use gec_records::{Time, Uuid};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const BATCHES: u64 = 5;
const EVIDENCE: u64 = 3 * BATCHES - 1;

/// A journal of three entries a batch, whose last stands for the evidence.
struct Log {
    _directory: tempfile::TempDir,
    files: Files,
    offsets: Vec<u64>,
    checkpoints: Vec<Vec<u8>>,
}

impl Log {
    fn new(seed: u8) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let (files, signer) =
            (Files::in_directory(directory.path()), Signer::from_seed(&[seed; 32]));
        let mut journal = Journal::open(&files.journal(), None, Arc::new(SystemDisk)).unwrap();
        let (mut chain, mut offsets, mut checkpoints) = (Chain::EMPTY, Vec::new(), Vec::new());
        for _ in 0..BATCHES {
            let mut entries = Vec::new();
            for _ in 0..3 {
                let payload = format!(
                    r#"{{"classification":"internal","event_type":"CEDAR_PERMIT_RECORDED","record":{{"n":"payload {}."}},"recorded_at":"{}"}}"#,
                    chain.size(),
                    Time::MIN
                );
                let payload = Json::assume_canonical(payload.as_bytes()).unwrap();
                entries
                    .extend(chain.append(Uuid([seed; 16]), Time::MIN, payload).unwrap().to_json());
                entries.push(b'\n');
            }
            let mut checkpoint = Vec::new();
            checkpoint::sign(signer.public().id(), chain.head(), &signer, &mut checkpoint).unwrap();
            offsets.push(journal.end());
            checkpoints.push(checkpoint.clone());
            journal
                .append(&Batch { size: chain.size(), entries, checkpoint, attachments: Vec::new() })
                .unwrap();
        }
        Self { _directory: directory, files, offsets, checkpoints }
    }

    fn plan(&self, sequences: &[u64]) -> Plan {
        let batches = sequences.chunk_by(|a, b| a / 3 == b / 3);
        Plan {
            expired_by: EVIDENCE,
            evidence: Anchor::at_entry(&self.files.journal(), None, EVIDENCE).unwrap(),
            batches: batches
                .map(|some| (self.offsets[some[0] as usize / 3], some.into()))
                .collect(),
        }
    }

    fn apply(&self, sequences: &[u64], disk: &dyn Disk) -> Result<(), Error> {
        Overwriting::try_begin(&self.files).unwrap().unwrap().apply(&self.plan(sequences), disk)
    }

    /// Reads as far as a checkpoint, follows the chain, and returns the sequences of the stubs.
    fn stubs_under(&self, checkpoint: &[u8]) -> Result<Vec<u64>, Error> {
        let (mut chain, mut stubs) = (Chain::EMPTY, Vec::new());
        let read = self.files.read_log(checkpoint, |line, _| {
            match Line::read(line)? {
                Line::Whole(entry) => drop(chain.follow(&entry).unwrap()),
                Line::Expired(stub) => {
                    chain.follow_stub(&stub).unwrap();
                    stubs.push(stub.sequence);
                }
            }
            Ok(())
        });
        read.map(|()| stubs)
    }

    fn stubs(&self) -> Vec<u64> {
        self.stubs_under(self.checkpoints.last().unwrap()).unwrap()
    }
}

/// Fails after writing so many bytes.
struct PowerCut(AtomicUsize);

impl Disk for PowerCut {
    fn write(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        let taken = self.0.load(SeqCst).min(bytes.len());
        self.0.fetch_sub(taken, SeqCst);
        file.write_all_at(&bytes[..taken], offset)?;
        if taken < bytes.len() { Err(io::Error::other("the power failed")) } else { Ok(()) }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 32,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn after_a_power_cut_a_reader_finds_all_of_a_runs_stubs(
        expired in prop::collection::btree_set(0..EVIDENCE - 2, 1..10),
        written in 0..7000usize,
    ) {
        let (log, expired) = (Log::new(1), Vec::from_iter(expired));
        let length = log.files.journal().metadata().unwrap().len();
        let _may_have_been_cut = log.apply(&expired, &PowerCut(written.into()));
        prop_assert_eq!(&log.stubs(), &expired);
        prop_assert_eq!(log.files.journal().metadata().unwrap().len(), length);
        let bytes = std::fs::read(log.files.journal()).unwrap();
        for sequence in 0..=EVIDENCE {
            let is_there = String::from_utf8_lossy(&bytes).contains(&format!("payload {sequence}."));
            prop_assert_eq!(is_there, !expired.contains(&sequence));
        }
    }
}

#[test]
fn a_copy_made_after_reading_the_head_needs_no_plan() {
    let (log, copy) = (Log::new(1), Log::new(1));
    log.apply(&[0, 4, 8], &PowerCut(2000.into())).unwrap_err();
    assert_eq!(log.files.head().unwrap().unwrap().size, EVIDENCE + 1);
    std::fs::copy(log.files.journal(), copy.files.journal()).unwrap();
    assert_eq!(copy.stubs(), [0, 4, 8]);
}

#[test]
fn a_plan_is_not_applied_to_another_journal() {
    let (log, other) = (Log::new(1), Log::new(2));
    log.apply(&[0, 4], &PowerCut(100.into())).unwrap_err();
    std::fs::copy(other.files.journal(), log.files.journal()).unwrap();
    assert_eq!(log.stubs(), [0; 0]);
    assert_eq!(
        std::fs::read(log.files.journal()).unwrap(),
        std::fs::read(other.files.journal()).unwrap()
    );
}

#[test]
fn a_run_waits_for_readers_and_a_stale_checkpoint_is_refused() {
    let log = Log::new(1);
    let reading = ReadLock::wait(&log.files).unwrap();
    assert!(Overwriting::try_begin(&log.files).unwrap().is_none());
    drop(reading);
    assert_eq!(log.stubs_under(&log.checkpoints[1]).unwrap(), [0; 0]);
    log.apply(&[1], &SystemDisk).unwrap();
    let stale = log.stubs_under(&log.checkpoints[1]).unwrap_err();
    assert!(stale.to_string().contains("expired since"));
}

#[test]
fn a_snapshot_from_before_the_last_expired_entry_is_removed() {
    for (size, stays) in [(4u64, false), (5, true)] {
        let log = Log::new(1);
        std::fs::write(log.files.snapshot(), size.to_be_bytes()).unwrap();
        log.apply(&[1, 4], &SystemDisk).unwrap();
        assert_eq!(log.files.snapshot().exists(), stays);
    }
}

/// Says when it is halfway through a write, and lingers there.
struct Slow(SyncSender<()>);

impl Disk for Slow {
    fn write(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        file.write_all_at(&bytes[..20], offset)?;
        self.0.send(()).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(100));
        file.write_all_at(bytes, offset)
    }
}

#[test]
fn readers_do_not_take_an_overwrite_for_damage() {
    let (log, (halfway, told)) = (Log::new(1), sync_channel(8));
    std::thread::scope(|scope| {
        scope.spawn(|| log.apply(&[0, 4], &Slow(halfway)).unwrap());
        told.recv().unwrap();
        scope.spawn(|| assert_eq!(log.stubs(), [0, 4]));
        let mut reader = Reader::open(&log.files.journal(), None).unwrap();
        assert_eq!(std::iter::from_fn(|| reader.next_whole().unwrap()).count() as u64, BATCHES);
    });
}
