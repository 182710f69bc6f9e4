//! Proofs that a log only grew.

use crate::Digest;
use crate::merkle::{BadProof, node_hash};

/// RFC 9162 2.1.4.2: checks that the tree `new` begins with the tree `old`. Each is a size and
/// root.
pub fn verify_consistency(
    old: (u64, Digest),
    new: (u64, Digest),
    mut path: impl Iterator<Item = Digest>,
) -> Result<(), BadProof> {
    let mut node = old.0.checked_sub(1).ok_or(BadProof)?;
    let mut last = new.0.checked_sub(1).filter(|last| node <= *last).ok_or(BadProof)?;
    if old.0 == new.0 {
        return if old.1 == new.1 && path.next().is_none() { Ok(()) } else { Err(BadProof) };
    }
    let seed = if old.0.is_power_of_two() { old.1 } else { path.next().ok_or(BadProof)? };
    while node & 1 == 1 {
        (node, last) = (node >> 1, last >> 1);
    }
    let (mut old_root, mut new_root) = (seed, seed);
    for sibling in path {
        if last == 0 {
            return Err(BadProof);
        }
        if node & 1 == 1 || node == last {
            (old_root, new_root) = (node_hash(&sibling, &old_root), node_hash(&sibling, &new_root));
            while node & 1 == 0 && node != 0 {
                (node, last) = (node >> 1, last >> 1);
            }
        } else {
            new_root = node_hash(&new_root, &sibling);
        }
        (node, last) = (node >> 1, last >> 1);
    }
    if last == 0 && (old_root, new_root) == (old.1, new.1) { Ok(()) } else { Err(BadProof) }
}
