use gec_records::entry::{Chain, ChainError, Entry, lines};
use gec_records::json::Encode;
use gec_records::merkle::leaf_hash;
use gec_records::{Digest, Time, Uuid};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use serde_json::json;

use crate::fixtures::*;

fn payload(time: Time) -> String {
    let payload = json!({
        "event_type": "SESSION_OPENED",
        "recorded_at": time.to_string(),
        "classification": "internal",
        "record": {"note": "one\ntwo"},
    });
    canonical(payload.to_string()).unwrap()
}

/// A log whose entries are these many milliseconds apart.
fn log(gaps: &[u64], id: u8) -> (Chain, Vec<Vec<u8>>) {
    let mut chain = Chain::EMPTY;
    let entries = gaps.iter().map(|gap| {
        let time = chain.last_time().plus_millis(*gap);
        chain.append(Uuid([id; 16]), time, json(&payload(time))).unwrap().to_json()
    });
    let entries = entries.collect();
    (chain, entries)
}

fn follow(entries: &[Vec<u8>]) -> Result<Chain, ChainError> {
    let mut chain = Chain::EMPTY;
    for line in lines(&entries.join(&b'\n')) {
        chain.follow(&Entry::from_line(line)?)?;
    }
    Ok(chain)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_log_has_the_documented_hashes_and_replays(gaps in vec(0..3u64, 0..12)) {
        let (chain, entries) = log(&gaps, 1);
        let (mut previous, mut leaves) = (Digest::ZERO, Vec::new());
        for (sequence, line) in (0u64..).zip(&entries) {
            let entry = Entry::from_line(line).unwrap();
            let payload = Digest::of(entry.payload.as_bytes());
            previous = Digest::of_parts(&[&[1; 16], &sequence.to_be_bytes(), &payload.0, &previous.0]);
            prop_assert_eq!(entry.chain_hash, previous);
            leaves.push(leaf_hash(&previous.0));
        }
        prop_assert_eq!((chain.size(), chain.head().root), (gaps.len() as u64, tree_hash(&leaves)));
        prop_assert_eq!(follow(&entries), Ok(chain));
    }

    #[test]
    fn a_dropped_or_foreign_entry_is_found(gaps in vec(0..3u64, 3..12), at: Index) {
        let ((_, entries), at) = (log(&gaps, 1), at.index(gaps.len() - 2) + 1);
        let (mut dropped, mut spliced) = (entries.clone(), entries);
        dropped.remove(at);
        spliced[at] = log(&gaps, 2).1.remove(at);
        let at = at as u64;
        prop_assert_eq!(follow(&dropped), Err(ChainError::Sequence { expected: at, found: at + 1 }));
        prop_assert_eq!(follow(&spliced), Err(ChainError::Link(at)));
    }
}

#[test]
fn an_edit_to_any_field_is_named_and_leaves_the_chain_as_it_was() {
    let ((_, entries), other) = (log(&[5], 1), payload(Time::MAX));
    let entry = Entry::from_line(&entries[0]).unwrap();
    let rehashed = Digest::of(other.as_bytes());
    let cases = [
        (Entry { payload: json(&other), ..entry }, ChainError::Payload(0)),
        (Entry { payload: json(&other), payload_hash: rehashed, ..entry }, ChainError::Hash(0)),
        (Entry { entry_id: Uuid([2; 16]), ..entry }, ChainError::Hash(0)),
        (Entry { previous_hash: rehashed, ..entry }, ChainError::Hash(0)),
        (Entry { chain_hash: rehashed, ..entry }, ChainError::Hash(0)),
        (Entry { timestamp: Time::MAX, ..entry }, ChainError::Timestamp(0)),
    ];
    let mut chain = Chain::EMPTY;
    for (edited, expected) in cases {
        assert_eq!(chain.follow(&edited).err(), Some(expected));
    }
    chain.follow(&entry).unwrap();
}

#[test]
fn time_does_not_run_backwards() {
    let (mut chain, _) = log(&[5], 1);
    let mut append = |millis| {
        let time = Time::from_millis(millis);
        chain.append(Uuid([1; 16]), time, json(&payload(time))).map(|entry| entry.sequence)
    };
    assert_eq!(append(4), Err(ChainError::Backwards(1)));
    assert_eq!(append(5), Ok(1));
}
