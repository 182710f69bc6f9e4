//! Every whole subtree's hash in one file, so that a proof between any two sizes takes a few reads.
//!
//! After the header, each leaf is followed by the subtrees that it completes. The file is never
//! synced: whoever keeps it compares its root with a checkpoint's, and makes it again if need be.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use gec_records::Digest;
use gec_records::checkpoint::TreeHead;
use gec_records::merkle::{leaf_hash, node_hash, verify_consistency};

const HEADER: &[u8; 32] = b"gec-tree/v1                    \n";
const HASH: u64 = 32;

pub struct Tree {
    file: File,
    size: u64,
}

/// How many hashes a tree of this many leaves has.
fn stored(leaves: u64) -> u64 {
    2 * leaves - u64::from(leaves.count_ones())
}

/// The largest power of two that is less than `width`.
fn split(width: u64) -> u64 {
    1 << (width - 1).ilog2()
}

impl Tree {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        let (mut tree, mut header) = (Self { file, size: 0 }, [0; 32]);
        let is_ours = tree.file.read_exact_at(&mut header, 0).is_ok() && header == *HEADER;
        let hashes = if is_ours { tree.file.metadata()?.len() / HASH - 1 } else { 0 };
        let fits = (hashes / 2..=hashes).take_while(|leaves| stored(*leaves) <= hashes).last();
        tree.cut_to(fits.unwrap_or(0)).map(|()| tree)
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn clear(&mut self) -> io::Result<()> {
        self.cut_to(0)
    }

    fn cut_to(&mut self, size: u64) -> io::Result<()> {
        self.size = size;
        self.file.write_all_at(HEADER, 0)?;
        self.file.set_len((1 + stored(size)) * HASH)
    }

    /// Appends a leaf for each `chain_hash`.
    pub fn extend(&mut self, chain_hashes: impl Iterator<Item = Digest>) -> io::Result<()> {
        let peaks = (0..u64::BITS).rev().filter(|height| self.size >> height & 1 == 1);
        let peaks = peaks.map(|height| self.subtree(self.size >> height << height, height));
        let (mut peaks, mut size, mut new) =
            (peaks.collect::<io::Result<Vec<_>>>()?, self.size, Vec::new());
        for chain_hash in chain_hashes {
            let mut node = leaf_hash(&chain_hash.0);
            new.extend(node.0);
            for left in peaks.drain(peaks.len() - size.trailing_ones() as usize..).rev() {
                node = node_hash(&left, &node);
                new.extend(node.0);
            }
            peaks.push(node);
            size += 1;
        }
        self.file.write_all_at(&new, (1 + stored(self.size)) * HASH)?;
        self.size = size;
        Ok(())
    }

    /// The root over the first `size` leaves, of which there is at least one.
    pub fn root(&self, size: u64) -> io::Result<Digest> {
        self.check(1, size)?;
        self.range(0, size)
    }

    /// RFC 9162 2.1.4.1. It is empty if `old` is 0.
    pub fn prove(&self, old: u64, new: u64) -> io::Result<Vec<Digest>> {
        self.check(old, new)?;
        let (mut start, mut end, mut proof) = (0, new, Vec::new());
        while old > 0 && end > old {
            let middle = start + split(end - start);
            if old <= middle {
                proof.push(self.range(middle, end)?);
                end = middle;
            } else {
                proof.push(self.range(start, middle)?);
                start = middle;
            }
        }
        if start > 0 {
            proof.push(self.range(start, end)?);
        }
        proof.reverse();
        Ok(proof)
    }

    /// As [`Self::prove`], for a proof that is to be sent. A power cut can leave a hole that the root
    /// does not show. If the proof meets one, the tree is cleared, so that it is made again.
    pub fn prove_soundly(&mut self, old: u64, new: TreeHead) -> io::Result<Vec<Digest>> {
        let proof = self.prove(old, new.size)?;
        let nodes = proof.iter().copied();
        if old > 0
            && verify_consistency((old, self.root(old)?), (new.size, new.root), nodes).is_err()
        {
            self.clear()?;
            return Err(io::Error::other("the tree was damaged, and will be made again"));
        }
        Ok(proof)
    }

    fn check(&self, least: u64, size: u64) -> io::Result<()> {
        match (least..=self.size).contains(&size) {
            true => Ok(()),
            false => Err(io::Error::other(format!(
                "a tree of {} leaves has no proof from {least} to {size}",
                self.size
            ))),
        }
    }

    fn range(&self, start: u64, end: u64) -> io::Result<Digest> {
        if (end - start).is_power_of_two() {
            return self.subtree(end, (end - start).ilog2());
        }
        let middle = start + split(end - start);
        Ok(node_hash(&self.range(start, middle)?, &self.range(middle, end)?))
    }

    /// The whole subtree of this height that ends just before leaf `end`.
    fn subtree(&self, end: u64, height: u32) -> io::Result<Digest> {
        let mut hash = [0; 32];
        self.file.read_exact_at(&mut hash, (1 + stored(end - 1) + u64::from(height)) * HASH)?;
        Ok(Digest(hash))
    }
}
