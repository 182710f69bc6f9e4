//! Generators, keys, and RFC 9162's definitions written as the RFC gives them.

use gec_records::Digest;
use gec_records::json::{Json, JsonError};
use gec_records::key::{PublicKey, Signer};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use serde_json::Value;

/// The same cases on every run. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` give others.
pub fn seeded() -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(9162);
    ProptestConfig { rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

pub fn signer(seed: u8) -> Signer {
    Signer::from_seed(&[seed; 32])
}

pub fn public(seed: u8) -> PublicKey {
    PublicKey::Ed25519(signer(seed).public())
}

pub fn canonical(text: impl AsRef<[u8]>) -> Result<String, JsonError> {
    Json::parse(text.as_ref(), &mut Vec::new()).map(|json| json.as_str().to_owned())
}

pub fn json(canonical: &str) -> Json<'_> {
    Json::assume_canonical(canonical.as_bytes()).unwrap()
}

/// Strings that are rich in escapes, in JSON's punctuation, and in the characters that sort
/// differently in UTF-8 and UTF-16.
pub fn text() -> impl Strategy<Value = String> {
    let awkward = "\"\\/\n\t\0\u{1f}\u{7f}{}[],:ab\u{e9}\u{d7ff}\u{e000}\u{ffff}\u{10000}\u{1f600}";
    let awkward = prop::sample::select(awkward.chars().collect::<Vec<_>>());
    vec(prop_oneof![3 => awkward, 1 => any::<char>()], 0..6).prop_map(String::from_iter)
}

pub fn value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        (-(1i64 << 53)..=1 << 53).prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        text().prop_map(Value::from),
    ];
    leaf.prop_recursive(4, 32, 6, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..6).prop_map(Value::from),
            btree_map(text(), inner, 0..6).prop_map(Value::from_iter),
        ]
    })
}

/// `bytes` with one bit changed.
pub fn flip(bytes: &[u8], bit: Index) -> Vec<u8> {
    let (mut bytes, bit) = (bytes.to_vec(), bit.index(bytes.len() * 8));
    bytes[bit / 8] ^= 1 << (bit % 8);
    bytes
}

pub fn leaves(count: usize) -> Vec<Digest> {
    (0..count).map(|index| Digest::of(&index.to_be_bytes())).collect()
}

fn halves(leaves: &[Digest]) -> (&[Digest], &[Digest]) {
    leaves.split_at(leaves.len().next_power_of_two() / 2)
}

/// `MTH`, over leaf hashes.
pub fn tree_hash(leaves: &[Digest]) -> Digest {
    match leaves {
        [] => Digest::of(b""),
        [leaf] => *leaf,
        _ => {
            let (left, right) = halves(leaves);
            Digest::of_parts(&[&[1], &tree_hash(left).0, &tree_hash(right).0])
        }
    }
}

/// `PATH`.
pub fn inclusion_path(index: usize, leaves: &[Digest]) -> Vec<Digest> {
    match halves(leaves) {
        ([], _) => Vec::new(),
        (left, right) if index < left.len() => {
            [inclusion_path(index, left), vec![tree_hash(right)]].concat()
        }
        (left, right) => {
            [inclusion_path(index - left.len(), right), vec![tree_hash(left)]].concat()
        }
    }
}

/// `SUBPROOF`. With `is_whole` it is `PROOF`.
pub fn consistency_path(old: usize, leaves: &[Digest], is_whole: bool) -> Vec<Digest> {
    let (left, right) = halves(leaves);
    if old == leaves.len() {
        if is_whole { Vec::new() } else { vec![tree_hash(leaves)] }
    } else if old <= left.len() {
        [consistency_path(old, left, is_whole), vec![tree_hash(right)]].concat()
    } else {
        [consistency_path(old - left.len(), right, false), vec![tree_hash(left)]].concat()
    }
}
