//! An RFC 9162 tree in the database, as the roots of its whole subtrees. A stored node never
//! changes.

use gec_database::Connection;
use gec_records::Digest;
use gec_records::merkle::node_hash;

use super::StoreError;

pub fn size(database: &Connection) -> Result<u64, StoreError> {
    let sql = "SELECT position + 1 FROM nodes WHERE height = 0 ORDER BY position DESC LIMIT 1";
    Ok(database.value(sql, ())?.unwrap_or(0))
}

/// Stores leaf `index`, and the root of each subtree that it completes.
pub fn push(database: &Connection, index: u64, leaf_hash: Digest) -> Result<(), StoreError> {
    let (insert, mut hash) = ("INSERT INTO nodes VALUES (?, ?, ?)", leaf_hash);
    database.change(insert, (0, index, hash.0))?;
    for height in 0..index.trailing_ones() {
        let sql = "SELECT hash FROM nodes WHERE height = ? AND position = ?";
        let left = database.value(sql, (height, (index >> height) - 1))?;
        hash = node_hash(&Digest(left.ok_or(StoreError::Damaged(index))?), &hash);
        database.change(insert, (height + 1, index >> (height + 1), hash.0))?;
    }
    Ok(())
}

/// The tree's root, and the inclusion path of RFC 9162 2.1.3.1, from one query.
///
/// At each height it takes the leaf's sibling and the last whole subtree. At most one sibling is
/// not whole, and that one is made of the last subtrees below it.
pub fn prove(
    database: &Connection,
    index: u64,
    size: u64,
) -> Result<(Digest, Vec<Digest>), StoreError> {
    let sql = "WITH RECURSIVE levels (h, own, count) AS (
            SELECT 0, CAST(?1 AS BIGINT), CAST(?2 AS BIGINT)
            UNION ALL SELECT h + 1, own / 2, count / 2 FROM levels WHERE count > 1)
        SELECT (SELECT hash FROM nodes WHERE height = h AND position = own + 1 - 2 * (own % 2)),
               (SELECT hash FROM nodes WHERE height = h AND position = count - 1)
        FROM levels ORDER BY h";
    let damaged = || StoreError::Damaged(index);
    // `edge` is the root over the leaves after the last whole subtree of this height.
    let (mut edge, mut path) = (None, Vec::new());
    for (height, row) in (0..).zip(database.all(sql, (index, size))?) {
        let node = |column| row.get::<Option<_>>(column)?.map(Digest).ok_or_else(damaged);
        let (sibling, whole): (u64, u64) = ((index >> height) ^ 1, size >> height);
        if sibling < whole {
            path.push(node(0)?);
        } else if sibling == whole {
            path.extend(edge);
        }
        if whole % 2 == 1 {
            let last = node(1)?;
            edge = Some(edge.map_or(last, |edge| node_hash(&last, &edge)));
        }
    }
    Ok((edge.ok_or_else(damaged)?, path))
}
