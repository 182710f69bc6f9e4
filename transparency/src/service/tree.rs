//! An RFC 9162 tree in SQLite, as the roots of its whole subtrees. A stored node never changes.

use gec_records::Digest;
use gec_records::merkle::node_hash;
use rusqlite::{Connection, Result};

pub fn size(database: &Connection) -> Result<u64> {
    let sql = "SELECT coalesce(max(position) + 1, 0) FROM nodes WHERE height = 0";
    database.prepare_cached(sql)?.query_row([], |row| row.get(0))
}

/// Stores leaf `index`, and the root of each subtree that it completes.
pub fn push(database: &Connection, index: u64, leaf_hash: Digest) -> Result<()> {
    let mut insert = database.prepare_cached("INSERT INTO nodes VALUES (?, ?, ?)")?;
    let mut hash = leaf_hash;
    insert.execute((0, index, hash.0))?;
    for height in 0..index.trailing_ones() {
        hash = node_hash(&node(database, height, (index >> height) - 1)?, &hash);
        insert.execute((height + 1, index >> (height + 1), hash.0))?;
    }
    Ok(())
}

/// The root over the leaves from `start` up to `end`, which must be a node of some tree.
pub fn root(database: &Connection, start: u64, end: u64) -> Result<Digest> {
    let height = (end - start).ilog2();
    let (left, middle) = (node(database, height, start >> height)?, start + (1 << height));
    Ok(if middle == end { left } else { node_hash(&left, &root(database, middle, end)?) })
}

/// RFC 9162 2.1.3.1. At most one sibling is not a whole subtree, so this reads O(log size) rows.
pub fn path(database: &Connection, index: u64, size: u64) -> Result<Vec<Digest>> {
    let siblings = (0..u64::BITS).map(|height| (((index >> height) ^ 1) << height, 1 << height));
    let present = siblings.filter(|(start, _)| *start < size);
    present.map(|(start, width)| root(database, start, size.min(start + width))).collect()
}

fn node(database: &Connection, height: u32, position: u64) -> Result<Digest> {
    let sql = "SELECT hash FROM nodes WHERE height = ? AND position = ?";
    database.prepare_cached(sql)?.query_row((height, position), |row| row.get(0).map(Digest))
}
