//! The log on disk.

use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use gec_records::Digest;
use gec_records::checkpoint::TreeHead;
use gec_records::key::Ed25519;
use gec_records::merkle::{leaf_hash, root_from_path};
use gec_service::database;
use gec_service::file::{self, Lock};
use rusqlite::{Connection, OptionalExtension};

use super::{OpenError, tree};

const MIGRATIONS: &[&str] = &["
    CREATE TABLE entries (
        leaf_index INTEGER PRIMARY KEY,
        id BLOB NOT NULL UNIQUE,
        issuer TEXT NOT NULL,
        subject TEXT NOT NULL,
        causal_parent_id TEXT,
        statement BLOB NOT NULL
    ) STRICT;
    CREATE INDEX entries_by_parent ON entries (causal_parent_id) WHERE causal_parent_id NOT NULL;
    CREATE TABLE nodes (
        height INTEGER NOT NULL,
        position INTEGER NOT NULL,
        hash BLOB NOT NULL,
        PRIMARY KEY (height, position)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE keys (public_key BLOB NOT NULL UNIQUE) STRICT;
"];

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the transparency log's database failed: {0}")]
    Database(#[from] rusqlite::Error),
    #[error("the commit that this statement shared with others failed: submit it again")]
    SharedCommit,
    #[error("the stored tree does not hold entry {0}: restore the database from a backup")]
    Damaged(u64),
}

pub struct NewEntry {
    pub id: Digest,
    pub issuer: String,
    pub subject: String,
    pub causal_parent_id: Option<String>,
    pub statement: Vec<u8>,
}

pub struct Proof {
    pub subject: String,
    pub index: u64,
    pub head: TreeHead,
    pub path: Vec<Digest>,
}

/// An entry that names a given causal parent.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
pub struct Child {
    pub entry_id: String,
    pub leaf_index: u64,
    pub issuer: String,
    pub subject: String,
}

pub struct Store {
    waiting: Mutex<Vec<NewEntry>>,
    writer: Mutex<Connection>,
    /// It sees only what has been synced, so no receipt covers a leaf that a crash could undo.
    reader: Mutex<Connection>,
    keys: Vec<Ed25519>,
    _lock: Lock,
}

impl Store {
    pub fn open(directory: &Path, key: Ed25519) -> Result<Self, OpenError> {
        file::create_directory(directory)?;
        let lock = Lock::acquire(directory.join("transparency.lock"))?;
        let path = directory.join("transparency.db");
        let writer = database::open(&path, MIGRATIONS)?;
        let keys = adopt(&writer, key)?;
        let reader = Mutex::new(database::open(&path, MIGRATIONS)?);
        Ok(Self { waiting: Mutex::default(), writer: writer.into(), reader, keys, _lock: lock })
    }

    /// Whoever gets the writer commits for everyone who is waiting. So a return says only that a
    /// commit was tried: [`Self::prove`] says whether the entry is there.
    pub fn append(&self, entry: NewEntry) -> Result<(), StoreError> {
        let id = entry.id;
        locked(&self.waiting).push(entry);
        let mut writer = locked(&self.writer);
        let batch = {
            let mut waiting = locked(&self.waiting);
            if !waiting.iter().any(|entry| entry.id == id) {
                return Ok(());
            }
            std::mem::take(&mut *waiting)
        };
        let transaction = writer.transaction()?;
        let mut size = tree::size(&transaction)?;
        for NewEntry { id, issuer, subject, causal_parent_id, statement } in batch {
            let sql = "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO NOTHING";
            let row = (size, id.0, issuer, subject, causal_parent_id, statement);
            if transaction.prepare_cached(sql)?.execute(row)? == 1 {
                tree::push(&transaction, size, leaf_hash(&id.0))?;
                size += 1;
            }
        }
        Ok(transaction.commit()?)
    }

    pub fn prove(&self, id: Digest) -> Result<Option<Proof>, StoreError> {
        let reader = locked(&self.reader);
        let snapshot = reader.unchecked_transaction()?;
        let found = snapshot
            .prepare_cached("SELECT leaf_index, subject FROM entries WHERE id = ?")?
            .query_row([id.0], |row| <(u64, String)>::try_from(row));
        let Some((index, subject)) = found.optional()? else { return Ok(None) };
        let size = tree::size(&snapshot)?;
        let path = tree::path(&snapshot, index, size)?;
        // Signing the root of a damaged tree would be signing a fork.
        match root_from_path(leaf_hash(&id.0), index, size, path.iter().copied()) {
            Ok(root) if root == tree::root(&snapshot, 0, size)? => {
                Ok(Some(Proof { subject, index, head: TreeHead { size, root }, path }))
            }
            _ => Err(StoreError::Damaged(index)),
        }
    }

    pub fn statement(&self, id: Digest) -> Result<Option<Vec<u8>>, StoreError> {
        let sql = "SELECT statement FROM entries WHERE id = ?";
        Ok(locked(&self.reader).query_row(sql, [id.0], |row| row.get(0)).optional()?)
    }

    pub fn children(
        &self,
        parent: &str,
        from: u64,
        limit: usize,
    ) -> Result<Vec<Child>, StoreError> {
        let reader = locked(&self.reader);
        let mut query = reader.prepare_cached(
            "SELECT lower(hex(id)), leaf_index, issuer, subject FROM entries
             WHERE causal_parent_id = ? AND leaf_index >= ? ORDER BY leaf_index LIMIT ?",
        )?;
        let [from, limit] = [from, limit as u64].map(|n| i64::try_from(n).unwrap_or(i64::MAX));
        let rows = query.query_map((parent, from, limit), |row| {
            let (entry_id, leaf_index, issuer, subject) = row.try_into()?;
            Ok(Child { entry_id, leaf_index, issuer, subject })
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    pub fn size(&self) -> Result<u64, StoreError> {
        Ok(tree::size(&locked(&self.reader))?)
    }

    pub fn keys(&self) -> &[Ed25519] {
        &self.keys
    }
}

/// Records `key` as the newest, and returns all keys from the newest back.
fn adopt(database: &Connection, key: Ed25519) -> Result<Vec<Ed25519>, StoreError> {
    database.execute("REPLACE INTO keys VALUES (?)", [key.0])?;
    let mut query = database.prepare("SELECT public_key FROM keys ORDER BY rowid DESC")?;
    Ok(query.query_map([], |row| row.get(0).map(Ed25519))?.collect::<Result<_, _>>()?)
}

/// A panic rolls back its transaction, so a poisoned lock still guards a sound value.
fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
