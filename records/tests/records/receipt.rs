use gec_records::Digest;
use gec_records::buffer::collect;
use gec_records::checkpoint::TreeHead;
use gec_records::key::PublicKey;
use gec_records::merkle::leaf_hash;
use gec_records::scitt::{
    EntryRule, Protected, Receipt, ReceiptError, Sign1, StatementDigests, write_receipt,
};
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::cose::statement;
use crate::fixtures::*;

const SERVICE: u8 = 5;

pub fn check(
    receipt: &[u8],
    statement: &[u8],
    key: &PublicKey,
    rule: EntryRule,
    record: &[u8],
) -> Result<Digest, ReceiptError> {
    let digests = StatementDigests::of(&Sign1::parse(statement).unwrap());
    Receipt::parse(receipt)?.verify(key, &digests, rule, record)
}

fn record_of(statement: &[u8]) -> Vec<u8> {
    format!(r#"{{"statement_sha256": "{}", "at": 1.50}}"#, Digest::of(statement).hex()).into()
}

/// A receipt for `entry` at `index` of a tree of `size`, and that tree's root.
fn issue(entry: &[u8], index: usize, size: usize) -> (Vec<u8>, Digest) {
    let mut leaves = leaves(size);
    leaves[index] = leaf_hash(entry);
    let head = TreeHead { size: size as u64, root: tree_hash(&leaves) };
    let (header, path) = (Protected::default(), inclusion_path(index, &leaves));
    let receipt =
        collect(|out| write_receipt(&signer(SERVICE), &header, head, index as u64, &path, out));
    (receipt, head.root)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_receipt_holds_for_one_statement_key_and_rule(
        size in 1..70usize,
        index: Index,
        rule in select(EntryRule::ALL),
    ) {
        let (ours, other) = (statement(b"ours", None), statement(b"other", None));
        let (record, key) = (record_of(&ours), public(SERVICE));
        let entry = match rule {
            EntryRule::StatementHash => Digest::of(&ours).0.to_vec(),
            EntryRule::Statement => ours.clone(),
            EntryRule::PayloadHash => Digest::of(b"ours").0.to_vec(),
            EntryRule::ServiceRecord => record.clone(),
        };
        let (receipt, root) = issue(&entry, index.index(size), size);
        let not_included = Err(ReceiptError::NotIncluded);
        for tried in EntryRule::ALL {
            let expected = if *tried == rule { Ok(root) } else { not_included };
            prop_assert_eq!(check(&receipt, &ours, &key, *tried, &record), expected);
        }
        prop_assert_eq!(check(&receipt, &other, &key, rule, &record_of(&other)), not_included);
        prop_assert_eq!(check(&receipt, &ours, &public(6), rule, &record), not_included);
    }

    /// The size is not signed, so a changed receipt can hold. It can never give another root.
    #[test]
    fn a_changed_receipt_proves_nothing_new(size in 1..70usize, index: Index, bit: Index) {
        let ours = statement(b"ours", None);
        let (receipt, root) = issue(&Digest::of(&ours).0, index.index(size), size);
        let verdict = check(&flip(&receipt, bit), &ours, &public(SERVICE), EntryRule::StatementHash, b"");
        prop_assert!(verdict.is_err() || verdict == Ok(root));
    }
}

#[test]
fn a_service_record_must_name_the_statement() {
    let (ours, other) = (statement(b"ours", None), statement(b"other", None));
    let verdict = |record: &[u8]| {
        let (receipt, _) = issue(record, 0, 1);
        check(&receipt, &ours, &public(SERVICE), EntryRule::ServiceRecord, record).err()
    };
    assert_eq!(verdict(&record_of(&ours)), None);
    for record in [record_of(&other), b"{}".to_vec(), Vec::new()] {
        assert_eq!(verdict(&record), Some(ReceiptError::OtherStatement));
    }
}

#[test]
fn the_deepest_tree_has_a_receipt() {
    let (ours, path) = (statement(b"ours", None), leaves(64));
    let leaf = leaf_hash(&Digest::of(&ours).0);
    let root = path.iter().fold(leaf, |left, right| Digest::of_parts(&[&[1], &left.0, &right.0]));
    let (head, header) = (TreeHead { size: u64::MAX, root }, Protected::default());
    let receipt = collect(|out| write_receipt(&signer(SERVICE), &header, head, 0, &path, out));
    assert_eq!(check(&receipt, &ours, &public(SERVICE), EntryRule::StatementHash, b""), Ok(root));
}

#[test]
fn a_message_without_a_proof_is_no_receipt() {
    assert_eq!(Receipt::parse(&statement(b"", None)).err(), Some(ReceiptError::Proof));
}

#[test]
fn an_unknown_kind_of_tree_is_refused() {
    let ours = statement(b"ours", None);
    let (mut receipt, root) = issue(&Digest::of(&ours).0, 0, 1);
    let verdict =
        |receipt: &[u8]| check(receipt, &ours, &public(SERVICE), EntryRule::StatementHash, b"");
    assert_eq!(verdict(&receipt), Ok(root));
    let label_395 = receipt.windows(3).position(|bytes| bytes == [0x19, 0x01, 0x8b]).unwrap();
    receipt[label_395 + 3] = 3;
    assert_eq!(verdict(&receipt), Err(ReceiptError::DataStructure));
}
