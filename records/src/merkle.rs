//! The Merkle tree of RFC 9162, kept as the few subtree roots that summarise a run of leaves.

use crate::Digest;
#[cfg(feature = "outside")]
pub use crate::outside::consistency::verify_consistency;

pub fn leaf_hash(data: &[u8]) -> Digest {
    Digest::of_parts(&[&[0], data])
}

pub fn node_hash(left: &Digest, right: &Digest) -> Digest {
    Digest::of_parts(&[&[1], &left.0, &right.0])
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the Merkle proof does not fit the tree")]
pub struct BadProof;

/// The leaves from `start` up to `end`, as the roots of the fewest whole subtrees that cover them.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Range {
    start: u64,
    end: u64,
    roots: heapless::Vec<Digest, 128>,
}

impl Range {
    /// No leaves yet. The range that starts at 0 is the whole tree.
    pub const fn starting_at(start: u64) -> Self {
        Self { start, end: start, roots: heapless::Vec::new() }
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn roots(&self) -> &[Digest] {
        &self.roots
    }

    pub fn push(&mut self, leaf_hash: Digest) -> Result<(), BadProof> {
        self.push_subtree(0, leaf_hash)
    }

    /// Appends the leaves up to `end`, given the [`Self::roots`] of the range that holds just them.
    pub fn extend(
        &mut self,
        end: u64,
        roots: impl Iterator<Item = Digest>,
    ) -> Result<(), BadProof> {
        for root in roots {
            let room = end.checked_sub(self.end).and_then(u64::checked_ilog2).ok_or(BadProof)?;
            self.push_subtree(room.min(self.end.trailing_zeros()), root)?;
        }
        if self.end == end { Ok(()) } else { Err(BadProof) }
    }

    fn push_subtree(&mut self, height: u32, mut root: Digest) -> Result<(), BadProof> {
        let mut width = 1u64.checked_shl(height).ok_or(BadProof)?;
        let mut first = self.end;
        self.end = first.checked_add(width).ok_or(BadProof)?;
        // A right child merges with its sibling, if that lies inside the range.
        while let Some(sibling) = first.checked_sub(width).filter(|at| *at >= self.start) {
            if first & width == 0 {
                break;
            }
            root = node_hash(&self.roots.pop().ok_or(BadProof)?, &root);
            (first, width) = (sibling, width.checked_mul(2).ok_or(BadProof)?);
        }
        self.roots.push(root).map_err(|_| BadProof)
    }

    /// The root of the tree, for a range that starts at 0.
    pub fn root(&self) -> Digest {
        let root = self.roots.iter().rev().copied().reduce(|right, left| node_hash(&left, &right));
        root.unwrap_or_else(|| Digest::of(&[]))
    }
}

/// RFC 9162 2.1.3.2: the root that an inclusion path leads to.
pub fn root_from_path(
    leaf_hash: Digest,
    index: u64,
    size: u64,
    path: impl Iterator<Item = Digest>,
) -> Result<Digest, BadProof> {
    let mut last = size.checked_sub(1).filter(|last| index <= *last).ok_or(BadProof)?;
    let (mut node, mut root) = (index, leaf_hash);
    for sibling in path {
        if last == 0 {
            return Err(BadProof);
        }
        if node & 1 == 1 || node == last {
            root = node_hash(&sibling, &root);
            while node & 1 == 0 && node != 0 {
                (node, last) = (node >> 1, last >> 1);
            }
        } else {
            root = node_hash(&root, &sibling);
        }
        (node, last) = (node >> 1, last >> 1);
    }
    if last == 0 { Ok(root) } else { Err(BadProof) }
}
