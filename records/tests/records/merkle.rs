use gec_records::Digest;
use gec_records::merkle::{BadProof, Range, root_from_path, verify_consistency};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::fixtures::*;

fn range(start: usize, leaves: &[Digest]) -> Range {
    let mut range = Range::starting_at(start as u64);
    leaves.iter().for_each(|leaf| range.push(*leaf).unwrap());
    range
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn extending_by_runs_equals_pushing_each_leaf(start in 0..40usize, runs in vec(0..40usize, 0..5)) {
        let leaves = leaves(start + runs.iter().sum::<usize>());
        let (mut joined, mut at) = (Range::starting_at(start as u64), start);
        for run in runs {
            let part = range(at, &leaves[at..at + run]);
            joined.extend(part.end(), part.roots().iter().copied()).unwrap();
            at += run;
        }
        prop_assert_eq!(&joined, &range(start, &leaves[start..]));

        let mut whole = range(0, &leaves[..start]);
        whole.extend(joined.end(), joined.roots().iter().copied()).unwrap();
        prop_assert_eq!(whole.root(), tree_hash(&leaves));
    }

    #[test]
    fn a_run_with_a_root_too_few_or_too_many_is_refused(start in 0..70usize, run in 1..70usize) {
        let leaves = leaves(start + run);
        let part = range(start, &leaves[start..]);
        let extend = |roots: &[Digest]| range(0, &leaves[..start]).extend(part.end(), roots.iter().copied());
        prop_assert_eq!(extend(part.roots()), Ok(()));
        prop_assert_eq!(extend(&part.roots()[1..]), Err(BadProof));
        prop_assert_eq!(extend(&[part.roots(), &[Digest::ZERO]].concat()), Err(BadProof));
    }

    #[test]
    fn an_inclusion_path_leads_to_the_root(size in 1..130usize, index: Index) {
        let (leaves, index) = (leaves(size), index.index(size));
        let path = inclusion_path(index, &leaves);
        let root = |index: usize, leaf, path: &[Digest]| {
            root_from_path(leaf, index as u64, size as u64, path.iter().copied())
        };
        prop_assert_eq!(root(index, leaves[index], &path), Ok(tree_hash(&leaves)));
        prop_assert_ne!(root(index, Digest::ZERO, &path), Ok(tree_hash(&leaves)));
        prop_assert_eq!(root(size, leaves[index], &path), Err(BadProof));
        prop_assert_eq!(root(index, leaves[index], &[&path[..], &leaves[..1]].concat()), Err(BadProof));
    }

    #[test]
    fn only_an_extension_is_consistent(size in 1..130usize, old: Index, changed: Index) {
        let (honest, old) = (leaves(size), old.index(size) + 1);
        let mut forked = honest.clone();
        forked[changed.index(old)] = Digest::ZERO;
        let verdict = |leaves: &[Digest]| {
            let path = consistency_path(old, leaves, true).into_iter();
            let old = (old as u64, tree_hash(&honest[..old]));
            verify_consistency(old, (size as u64, tree_hash(leaves)), path)
        };
        prop_assert_eq!(verdict(&honest), Ok(()));
        prop_assert_eq!(verdict(&forked), Err(BadProof));
    }
}

#[test]
fn a_range_ends_where_its_counter_does() {
    let mut range = Range::starting_at(u64::MAX - 1);
    assert_eq!(range.push(Digest::ZERO), Ok(()));
    assert_eq!(range.push(Digest::ZERO), Err(BadProof));
}
