//! Overwriting expired entries, against power cuts and readers.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{SyncSender, sync_channel};

use gec_host::journal::{Disk, Overwriting, ReadLock, Reader, SystemDisk};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::log::{BATCHES, EVIDENCE, Log};

/// Fails after writing so many bytes.
pub struct PowerCut(pub AtomicUsize);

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
        written in 0..30_000usize,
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
    log.apply(&[0, 4, 8], &PowerCut(8000.into())).unwrap_err();
    assert_eq!(log.files.head().unwrap().unwrap().size, EVIDENCE + 1);
    std::fs::copy(log.files.journal(), copy.files.journal()).unwrap();
    assert_eq!(copy.stubs(), [0, 4, 8]);
}

#[test]
fn a_plan_is_not_applied_to_another_journal() {
    let (log, other) = (Log::new(1), Log::new(2));
    log.apply(&[0, 4], &PowerCut(100.into())).unwrap_err();
    std::fs::copy(other.files.journal(), log.files.journal()).unwrap();
    assert_eq!(log.stubs_under(other.checkpoints.last().unwrap()).unwrap(), [0; 0]);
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
