//! Fills the tables from which an [`Excerpt`](super::Excerpt) gets what lies outside its period.

use std::collections::HashSet;

use gec_records::entry::{Entry, Payload};
use gec_records::event::EventType;
use gec_records::json::DecodeError;
use gec_records::merkle::{leaf_hash, node_hash};
use gec_records::{Digest, Time};
use rusqlite::{Connection, OptionalExtension, params};

use super::header::timestamp;
use crate::Error;
use crate::journal::Batch;

/// In entries. It is a power of two, so a whole block is a subtree.
pub(super) const BLOCK: u64 = 256;

/// Whether every excerpt has this entry: it is context, or a setting that an export is judged by.
pub(super) fn is_in_every_excerpt(kind: EventType, line: &[u8]) -> Result<bool, Error> {
    use EventType::*;
    Ok(match kind {
        PrivacyConfigured | ProfileChanged | StorageBacklog | StorageRecovered => true,
        _ if kind.is_in_every_package() => {
            Entry::from_line(line)?.payload.decode::<Payload<'_>>()?.is_context()
        }
        _ => false,
    })
}

/// The first member of an entry, and of a stub.
pub(super) fn chain_hash(line: &[u8]) -> Result<Digest, Error> {
    let digits = line.strip_prefix(br#"{"chain_hash":"sha256:"#).and_then(|rest| rest.get(..64));
    let hash = digits.and_then(|digits| Digest::from_hex(str::from_utf8(digits).ok()?));
    Ok(hash.ok_or(DecodeError::new("is missing").at("chain_hash"))?)
}

pub(super) fn time_of(line: &[u8]) -> Result<Time, Error> {
    Ok(str::from_utf8(timestamp(line)).unwrap_or_default().parse()?)
}

pub(super) fn subtree(db: &Connection, first: u64, height: u32) -> Result<Digest, Error> {
    let sql = "SELECT root FROM subtrees WHERE first = ?1 AND height = ?2";
    Ok(Digest(db.prepare_cached(sql)?.query_row(params![first, height], |row| row.get(0))?))
}

fn root(hashes: &[[u8; 32]]) -> Digest {
    match hashes {
        [hash] => leaf_hash(hash),
        _ => {
            let (left, right) = hashes.split_at(hashes.len() / 2);
            node_hash(&root(left), &root(right))
        }
    }
}

/// For one transaction.
pub(super) struct Landmarks<'a> {
    db: &'a Connection,
    /// The number of the last block, and its hashes so far.
    block: u64,
    hashes: Vec<u8>,
    /// Sessions that are known to have no SAR yet.
    open: HashSet<u64>,
}

impl<'a> Landmarks<'a> {
    pub fn resume(db: &'a Connection) -> Result<Self, Error> {
        let sql = "SELECT number, coalesce(hashes, x'') FROM blocks ORDER BY number DESC LIMIT 1";
        let last = db.prepare_cached(sql)?.query_row([], |row| Ok((row.get(0)?, row.get(1)?)));
        let (block, hashes) = last.optional()?.unwrap_or_default();
        Ok(Self { db, block, hashes, open: HashSet::new() })
    }

    /// Takes each line, before `sessions` learns of it.
    pub fn add(
        &mut self,
        sequence: u64,
        line: &[u8],
        (kind, session): (EventType, Option<u64>),
        batch: &Batch,
    ) -> Result<(), Error> {
        let db = self.db;
        if sequence.is_multiple_of(BLOCK) {
            self.block = sequence / BLOCK;
            self.hashes.clear();
            let values = [self.block, time_of(line)?.millis()];
            db.prepare_cached("INSERT INTO blocks VALUES (?1, ?2, NULL)")?.execute(values)?;
        }
        self.hashes.extend(chain_hash(line)?.0);
        if is_in_every_excerpt(kind, line)? {
            let values = params![sequence, kind.as_str(), line, batch.attachment_of(line)];
            db.prepare_cached("INSERT INTO context VALUES (?1, ?2, ?3, ?4)")?.execute(values)?;
        }
        if let Some(session) = session
            && self.is_late(kind, session)?
        {
            db.prepare_cached("INSERT INTO late VALUES (?1, ?2)")?.execute([sequence, session])?;
        }
        if (sequence + 1).is_multiple_of(BLOCK) { self.complete_block() } else { Ok(()) }
    }

    fn is_late(&mut self, kind: EventType, session: u64) -> Result<bool, Error> {
        if !self.open.contains(&session) {
            let sql = "SELECT 1 FROM sessions WHERE number = ?1 AND generated IS NULL";
            if kind != EventType::SessionOpened
                && !self.db.prepare_cached(sql)?.exists([session])?
            {
                return Ok(true);
            }
            self.open.insert(session);
        }
        if kind == EventType::SarGenerated {
            self.open.remove(&session);
        }
        Ok(false)
    }

    fn complete_block(&mut self) -> Result<(), Error> {
        let (db, hashes) = (self.db, std::mem::take(&mut self.hashes));
        if hashes.len() as u64 != 32 * BLOCK {
            return Err(Error::Index(format!("it lacks hashes of block {}", self.block)));
        }
        let sql = "UPDATE blocks SET hashes = (SELECT ?2 FROM context WHERE sequence >= ?3) WHERE number = ?1";
        db.prepare_cached(sql)?.execute(params![self.block, hashes, self.block * BLOCK])?;
        let (mut first, mut node) = (self.block, root(hashes.as_chunks().0));
        for height in 0..=self.block.trailing_ones() {
            if let Some(below) = height.checked_sub(1) {
                first -= 1 << below;
                node = node_hash(&subtree(db, first, below)?, &node);
            }
            let sql = "INSERT INTO subtrees VALUES (?1, ?2, ?3)";
            db.prepare_cached(sql)?.execute(params![first, height, node.0])?;
        }
        Ok(())
    }

    pub fn save(self) -> Result<(), Error> {
        if (1..32 * BLOCK).contains(&(self.hashes.len() as u64)) {
            let sql = "UPDATE blocks SET hashes = ?2 WHERE number = ?1";
            self.db.prepare_cached(sql)?.execute(params![self.block, self.hashes])?;
        }
        Ok(())
    }
}
