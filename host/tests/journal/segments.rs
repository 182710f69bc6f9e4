//! Segments: sealing, moving, copying, and what is left of each after a crash.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use gec_host::journal::{CopyOptions, JournalError, Place, ReadLock, Reader, SystemDisk};
use gec_host::{Error, Files};
use gec_records::Time;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::expiry::PowerCut;
use crate::log::{Log, stubs_in};

/// Each segment then has two batches, which is six entries.
const TWO_BATCHES: u64 = 8000;

fn sealed(batches: u64) -> Log {
    let log = Log::with(1, batches, TWO_BATCHES);
    log.files.seal_segments().unwrap();
    log
}

fn files_in(log: &Log, folder: &str) -> Vec<PathBuf> {
    let found = std::fs::read_dir(log.files.directory().join(folder)).into_iter().flatten();
    found.map(|file| file.unwrap().path()).collect::<BTreeSet<_>>().into_iter().collect()
}

fn move_all(log: &Log, before: Time) -> usize {
    std::fs::write(log.files.snapshot(), log.size().to_be_bytes()).unwrap();
    log.files.move_segments(&log.scratch("shelf"), before).unwrap()
}

fn back_up(log: &Log, name: &str, size: u64, options: &CopyOptions) -> (Files, [usize; 3]) {
    let (to, lock) = (Files::in_directory(log.scratch(name)), ReadLock::wait(&log.files).unwrap());
    let copied = log.files.copy_journal(&lock, size, &to, options).unwrap();
    (to, [copied.written, copied.shared, copied.skipped])
}

fn restore(log: &Log, backup: &Files) -> usize {
    let pause = log.files.pause(Duration::ZERO).unwrap();
    log.files.mend_journal(&pause).unwrap();
    log.files.restore_journal(backup, &pause).unwrap().len()
}

#[derive(Debug, Clone)]
enum Step {
    Append {
        hashes: u64,
    },
    /// The write fails after so many bytes, and the journal is opened again.
    Fail {
        after: usize,
    },
    Seal,
    Expire(Vec<prop::sample::Index>),
    Move,
    BringBack,
    BackUp(prop::sample::Index),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        5 => prop_oneof![0..30u64, 300..600u64].prop_map(|hashes| Step::Append { hashes }),
        1 => (0..1500usize).prop_map(|after| Step::Fail { after }),
        2 => Just(Step::Seal),
        2 => prop::collection::vec(any::<prop::sample::Index>(), 1..6).prop_map(Step::Expire),
        1 => Just(Step::Move),
        1 => Just(Step::BringBack),
        1 => any::<prop::sample::Index>().prop_map(Step::BackUp),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 16,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_log_reads_the_same_wherever_its_parts_are(
        segment_bytes in prop_oneof![1..9000u64, 200_000..400_000u64],
        steps in prop::collection::vec(step(), 1..24),
    ) {
        let (mut log, mut expired) = (Log::with(1, 2, segment_bytes), BTreeSet::new());
        let (mut earlier, mut evidence_in) = (None, 0);
        for (number, step) in steps.into_iter().enumerate() {
            match step {
                Step::Append { hashes } => {
                    let mut journal = log.open(SystemDisk).with_segments_of(segment_bytes);
                    log.append(&mut journal, hashes).unwrap();
                }
                Step::Fail { after } => {
                    let mut journal = log.open(PowerCut(after.into())).with_segments_of(segment_bytes);
                    log.append(&mut journal, 20).unwrap_err();
                }
                Step::Seal => log.files.seal_segments().unwrap(),
                Step::Expire(picks) => {
                    let picks = picks.iter().map(|pick| pick.index(log.size() as usize - 3) as u64);
                    let picks = Vec::from_iter(BTreeSet::from_iter(picks));
                    log.apply(&picks, &SystemDisk).unwrap();
                    expired.extend(picks);
                    evidence_in = log.checkpoints.len() - 1;
                }
                Step::Move => _ = move_all(&log, Time::MAX),
                Step::BringBack => _ = log.files.bring_back_segments().unwrap(),
                Step::BackUp(pick) => {
                    let last = evidence_in + pick.index(log.checkpoints.len() - evidence_in);
                    let options = CopyOptions { earlier: earlier.take(), skip_moved: false };
                    let (copy, _) = back_up(&log, &number.to_string(), 3 * last as u64 + 3, &options);
                    prop_assert_eq!(copy.last_checkpoint().unwrap().unwrap(), &log.checkpoints[last][..]);
                    let stubs = stubs_in(&copy, &log.checkpoints[last]).unwrap();
                    prop_assert_eq!(stubs, Vec::from_iter(expired.clone()));
                    earlier = Some(copy);
                }
            }
        }
        prop_assert_eq!(log.stubs(), Vec::from_iter(expired));
        for sequence in 0..log.size() {
            let reader = Reader::at_entry(&log.files.journal(), sequence).unwrap();
            prop_assert_eq!(reader.offset(), log.offsets[sequence as usize / 3]);
        }
    }

    #[test]
    fn damage_anywhere_in_a_segment_is_reported_and_is_never_copied(
        at in any::<prop::sample::Index>(),
        from_end in 1..120usize,
        bit in 0..8u8,
    ) {
        let log = sealed(5);
        let path = &files_in(&log, "segments")[1];
        let whole = std::fs::read(path).unwrap();
        for at in [at.index(whole.len()), whole.len() - from_end] {
            let mut bytes = whole.clone();
            bytes[at] ^= 1u8 << bit;
            std::fs::write(path, bytes).unwrap();
            let (to, lock) = (Files::in_directory(log.scratch("copy")), ReadLock::wait(&log.files).unwrap());
            let error = log.files.copy_journal(&lock, 15, &to, &CopyOptions::default()).unwrap_err();
            prop_assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
        }
        let error = log.files.check_journal().unwrap_err().to_string();
        prop_assert!(error.contains("is damaged at byte"), "{error}");
    }
}

#[test]
fn expiry_gives_the_space_back_and_also_where_a_segment_has_moved() {
    let log = sealed(5);
    assert_eq!(move_all(&log, Time::from_seconds(6)), 1);
    let bytes =
        || files_in(&log, "segments").iter().map(|it| it.metadata().unwrap().len()).collect();
    let before: Vec<u64> = bytes();
    log.apply(&Vec::from_iter(0..12), &SystemDisk).unwrap();
    let after: Vec<u64> = bytes();
    assert!(before.iter().zip(&after).all(|(old, new)| *new < old / 3), "{before:?} {after:?}");
    assert_eq!(std::fs::read_dir(log.scratch("shelf")).unwrap().count(), 1);
    assert!(files_in(&log, "segments")[0].is_symlink());
}

#[test]
fn a_segment_that_is_away_is_named_and_hinders_only_what_needs_it() {
    let mut log = sealed(7);
    assert_eq!(move_all(&log, Time::from_seconds(11)), 1);
    std::fs::rename(log.scratch("shelf"), log.scratch("unmounted")).unwrap();
    std::fs::rename(&files_in(&log, "segments")[1], log.scratch("by-hand")).unwrap();
    let away = |sequence| match Reader::at_entry(&log.files.journal(), sequence) {
        Err(JournalError::Away { path, entries, .. }) => Some((path, entries)),
        found => found.map(|_| None).unwrap(),
    };
    let (moved, gap) = (away(5).unwrap(), away(6).unwrap());
    assert!(moved.0.starts_with(log.scratch("shelf")));
    assert_eq!((moved.1, gap.1, away(12)), (0..=5, 6..=11, None));
    let places: Vec<_> = log.files.segments().unwrap().into_iter().map(|it| it.place).collect();
    assert!(matches!(places[..], [Place::Away { .. }, Place::Missing, Place::Here { .. }]));
    assert!(log.files.check_journal().unwrap_err().is_away());
    assert!(log.files.bring_back_segments().unwrap_err().is_away());

    log.append(&mut log.open(SystemDisk), 1).unwrap();
    assert_eq!(log.files.head().unwrap().unwrap().size, 24);
}

#[test]
fn what_a_boot_must_replay_does_not_move_and_no_other_segment_is_overwritten() {
    let (log, other) = (sealed(7), Log::with(2, 7, TWO_BATCHES));
    let move_to = |log: &Log, to: PathBuf| log.files.move_segments(&to, Time::MAX);
    assert_eq!(move_to(&log, log.scratch("shelf")).unwrap(), 0);
    std::fs::write(log.files.snapshot(), 13u64.to_be_bytes()).unwrap();
    assert_eq!(move_to(&log, log.scratch("shelf")).unwrap(), 2);
    std::fs::write(other.files.snapshot(), 13u64.to_be_bytes()).unwrap();
    let refusal = |to| move_to(&other, to).unwrap_err().to_string();
    assert!(refusal(log.scratch("shelf")).contains("is another segment"));
    assert!(refusal(other.files.directory().join("segments")).contains("outside"));
    assert_eq!((log.stubs(), other.stubs()), (vec![], vec![]));
}

#[test]
fn a_backup_shares_only_the_segments_that_have_not_changed() {
    let log = sealed(7);
    let (first, counts) = back_up(&log, "first", 21, &CopyOptions::default());
    assert_eq!(counts, [4, 0, 0]);
    log.apply(&[7], &SystemDisk).unwrap();
    move_all(&log, Time::from_seconds(6));
    let options = CopyOptions { earlier: Some(first.clone()), skip_moved: true };
    let (second, counts) = back_up(&log, "second", 21, &options);
    assert_eq!(counts, [2, 1, 1]);
    let stubs = [&first, &second].map(|files| stubs_in(files, &log.checkpoints[6]).unwrap());
    assert_eq!(stubs, [vec![], vec![7]]);

    std::fs::remove_dir_all(log.files.directory()).unwrap();
    assert_eq!((restore(&log, &second), log.stubs()), (4, vec![7]));
    std::fs::remove_dir_all(log.scratch("shelf")).unwrap();
    std::fs::remove_file(&files_in(&log, "segments")[2]).unwrap();
    assert_eq!((restore(&log, &first), log.stubs()), (2, vec![7]));
}

#[test]
fn a_lost_or_older_open_file_costs_only_what_no_segment_holds() {
    for is_lost in [true, false] {
        let (log, older) = (sealed(7), Log::with(1, 3, TWO_BATCHES));
        match is_lost {
            true => std::fs::remove_file(log.files.journal()).unwrap(),
            false => drop(std::fs::copy(older.files.journal(), log.files.journal()).unwrap()),
        }
        assert_eq!(log.open(SystemDisk).checkpoint(), log.checkpoints[5]);
        assert_eq!(log.stubs_under(&log.checkpoints[5]).unwrap(), [0; 0]);
    }
}

#[test]
fn a_cut_at_damage_keeps_all_that_came_before_and_sets_the_rest_aside() {
    for (damaged, left) in [(0, 0), (1, 6)] {
        let log = sealed(7);
        std::fs::write(&files_in(&log, "segments")[damaged], "ruined").unwrap();
        log.files.cut_at_damage(&log.files.pause(Duration::ZERO).unwrap()).unwrap();
        log.files.check_journal().unwrap();
        assert_eq!(log.open(SystemDisk).size(), left);
        let aside =
            files_in(&log, "").into_iter().filter(|it| it.to_str().unwrap().contains(".damaged-"));
        let kept: usize = aside.map(|it| std::fs::read_dir(it).map_or(1, Iterator::count)).sum();
        assert_eq!(kept, 4);
    }
}

#[test]
fn damage_to_the_only_batch_of_a_later_file_is_not_taken_for_a_torn_write() {
    let log = sealed(3);
    let file = std::fs::File::options().write(true).open(log.files.journal()).unwrap();
    file.set_len(100).unwrap();
    assert!(matches!(log.files.head(), Err(Error::Journal(JournalError::Damaged { .. }))));
}

/// A journal of version 1 is closed like any open file, so this is also its migration.
#[test]
fn a_crash_between_any_two_steps_of_closing_and_sealing_loses_nothing() {
    let done = Log::with(1, 3, TWO_BATCHES);
    let part = files_in(&done, "unsealed").remove(0);
    let unsealed = std::fs::read(&part).unwrap();
    assert!(unsealed.starts_with(b"gec-journal/v1\n"));

    let mut linked = Log::with(1, 2, u64::MAX);
    let second_name = linked.files.directory().join("unsealed").join(part.file_name().unwrap());
    std::fs::create_dir(second_name.parent().unwrap()).unwrap();
    std::fs::hard_link(linked.files.journal(), &second_name).unwrap();
    std::fs::write(linked.files.directory().join("journal.partial"), "half").unwrap();
    linked.files.seal_segments().unwrap();
    assert_eq!(files_in(&linked, "segments"), [""; 0].map(PathBuf::from));
    linked.append(&mut linked.open(SystemDisk).with_segments_of(TWO_BATCHES), 20).unwrap();

    done.files.seal_segments().unwrap();
    std::fs::write(&part, unsealed).unwrap();
    for log in [linked, done] {
        log.apply(&[1], &SystemDisk).unwrap();
        let counts = ["unsealed", "segments"].map(|folder| files_in(&log, folder).len());
        assert_eq!((counts, log.stubs()), ([0, 1], vec![1]));
    }
}

#[test]
fn a_reader_follows_the_log_while_its_parts_move_beneath_it() {
    let mut log = Log::with(1, 1, 1);
    let (files, mut journal) = (log.files.clone(), log.open(SystemDisk).with_segments_of(1));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for _ in 0..40 {
                log.append(&mut journal, 1).unwrap();
                log.files.seal_segments().unwrap();
            }
        });
        let (mut reader, mut size) = (Reader::open(&files.journal(), None).unwrap(), 0);
        loop {
            let has_finished = writer.is_finished();
            match reader.next_undamaged().unwrap() {
                Some(batch) => assert_eq!(std::mem::replace(&mut size, batch.size) + 3, batch.size),
                None if has_finished => break,
                None => std::thread::yield_now(),
            }
        }
        assert_eq!(size, 123);
    });
}
