//! The journal under power cuts and damage.

mod expiry;
mod log;
mod segments;

use std::path::Path;
use std::sync::Arc;

use gec_host::journal::{Batch, Journal, JournalError, Reader, SystemDisk};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn open(path: &Path) -> Result<Journal, JournalError> {
    Journal::open(path, None, Arc::new(SystemDisk))
}

/// Writes a batch for each text, and returns each with the offset at which it ends.
fn fill(path: &Path, texts: &[String]) -> Vec<(Batch, u64)> {
    let mut journal = open(path).unwrap();
    let written = (1..).zip(texts).map(|(size, text): (u64, _)| {
        let (entries, checkpoint) = (format!("{text}\n").into(), size.to_string().into());
        let batch = Batch { size, entries, checkpoint, attachments: vec![text.clone().into()] };
        journal.append(&batch).unwrap();
        (batch, journal.end())
    });
    written.collect()
}

fn read(path: &Path) -> Vec<Batch> {
    let mut reader = Reader::open(path, None).unwrap();
    std::iter::from_fn(|| reader.next_whole().unwrap()).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_power_cut_costs_only_the_unfinished_batch(
        texts in prop::collection::vec("\\PC{0,40}", 2..5),
        cut in any::<prop::sample::Index>(),
        debris in prop::collection::vec(any::<u8>(), 0..40),
    ) {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("journal");
        let mut written = fill(&path, &texts);
        let (last, end) = written.pop().unwrap();
        let start = written.last().unwrap().1;
        let mut bytes = std::fs::read(&path).unwrap();
        bytes.truncate(start as usize + cut.index((end - start - 40.min(end - start - 1)) as usize));
        std::fs::write(&path, [bytes, debris].concat()).unwrap();

        let mut journal = open(&path).unwrap();
        prop_assert_eq!(journal.size(), written.len() as u64);
        journal.append(&last).unwrap();
        let all: Vec<Batch> = written.into_iter().map(|(batch, _)| batch).chain([last]).collect();
        prop_assert_eq!(read(&path), all);
    }

    #[test]
    fn damage_before_the_last_batch_is_reported_and_nothing_is_cut(
        texts in prop::collection::vec("\\PC{0,40}", 2..5),
        at in any::<prop::sample::Index>(),
        bit in 0..8u8,
    ) {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("journal");
        let written = fill(&path, &texts);
        let mut bytes = std::fs::read(&path).unwrap();
        bytes[at.index(written[written.len() - 2].1 as usize)] ^= 1u8 << bit;
        std::fs::write(&path, &bytes).unwrap();

        let refused = matches!(open(&path), Err(JournalError::Damaged { .. } | JournalError::Version(_)));
        prop_assert!(refused);
        prop_assert_eq!(std::fs::read(&path).unwrap(), bytes);
    }
}
