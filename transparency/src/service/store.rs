//! The log, in SQLite or on PostgreSQL.

use std::path::Path;
use std::sync::Mutex;

use gec_database::{Connection, Database, DatabaseError, Row, Schema, Server, Writes};
use gec_os::file::{self, Lock};
use gec_os::lock;
use gec_records::Digest;
use gec_records::checkpoint::TreeHead;
use gec_records::key::Ed25519;
use gec_records::merkle::{leaf_hash, root_from_path};

use super::mark::{self, Mark};
use super::{OpenError, tree};

const FILE: &str = "transparency.db";
const LOCK: &str = "transparency.lock";
const SCHEMA: Schema =
    Schema { name: "gec_transparency", migrations: &[VERSION_1, VERSION_2, VERSION_3] };

const VERSION_1: &str = "
    CREATE TABLE entries (
        leaf_index INTEGER PRIMARY KEY,
        id BLOB NOT NULL UNIQUE,
        issuer TEXT NOT NULL,
        subject TEXT NOT NULL,
        causal_parent_id TEXT,
        statement BLOB NOT NULL
    ) STRICT;
    CREATE INDEX entries_by_parent ON entries (causal_parent_id) WHERE causal_parent_id IS NOT NULL;
    CREATE TABLE nodes (
        height INTEGER NOT NULL,
        position INTEGER NOT NULL,
        hash BLOB NOT NULL,
        PRIMARY KEY (height, position)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE keys (public_key BLOB NOT NULL UNIQUE) STRICT;
";

/// The newest key has the highest rank.
const VERSION_2: &str = "
    ALTER TABLE keys ADD COLUMN rank INTEGER NOT NULL DEFAULT 0;
    UPDATE keys SET rank = rowid; -- SQLite only
    DROP INDEX entries_by_parent;
    CREATE INDEX entries_by_parent ON entries (causal_parent_id, leaf_index) WHERE causal_parent_id IS NOT NULL;
";

/// No table changes, but a statement may now be a Zstandard frame.
const VERSION_3: &str = "";
/// How such a frame begins. No COSE message does.
const ZSTANDARD: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the transparency log's database failed: {0}")]
    Database(#[from] DatabaseError),
    #[error("the commit that this statement shared with others failed: submit it again")]
    SharedCommit,
    #[error("the stored tree does not hold entry {0}: restore the database from a backup")]
    Damaged(u64),
    #[error(
        "the transparency log had {0} entries under this key, and its store has lost some; put the \
         whole store back, or go on under a new key with `gec key rotate transparency` (a party \
         runs `gec party rotate`)"
    )]
    Lost(u64),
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
    writer: Mutex<()>,
    /// A read sees only what has been synced, so no receipt covers a leaf that a crash could undo.
    database: Database,
    keys: Vec<Ed25519>,
    mark: Mark,
    _lock: Option<Lock>,
}

impl Store {
    pub fn open(
        directory: &Path,
        beside_key: &Path,
        server: Option<&Server>,
        key: Ed25519,
    ) -> Result<Self, OpenError> {
        Self::check(directory, beside_key, server, key)?;
        let (_lock, database) = match server {
            Some(server) => (None, Database::on_server(server, &SCHEMA)?),
            None => {
                file::create_directory(directory)?;
                let lock = Self::lock(directory)?;
                (Some(lock), Database::in_file(&directory.join(FILE), &SCHEMA)?)
            }
        };
        let keys = database.write(Writes::Anything, |connection| adopt(connection, key))?;
        let mark = Mark::create(beside_key, key, database.read(mark::head_of)?)?;
        Ok(Self {
            waiting: Mutex::default(),
            writer: Mutex::default(),
            database,
            keys,
            mark,
            _lock,
        })
    }

    /// It makes no file, which would keep a restore from putting the lost one back.
    pub fn check(
        directory: &Path,
        beside_key: &Path,
        server: Option<&Server>,
        key: Ed25519,
    ) -> Result<(), OpenError> {
        let (head, file) = (mark::read(beside_key, key)?, directory.join(FILE));
        let head = head.unwrap_or((0, Digest::ZERO));
        let database = match server {
            Some(server) => Database::on_server(server, &SCHEMA)?,
            None if file.exists() => Database::in_file(&file, &SCHEMA)?,
            None if head.0 > 0 => return Err(StoreError::Lost(head.0).into()),
            None => return Ok(()),
        };
        Ok(database.read(|store| mark::check(store, head))?)
    }

    pub fn lock(directory: &Path) -> Result<Lock, OpenError> {
        Ok(Lock::acquire(directory.join(LOCK))?)
    }

    pub fn copy(directory: &Path, server: &Server) -> Result<u64, OpenError> {
        Ok(SCHEMA.import(&directory.join(FILE), &["entries", "nodes", "keys"], server)?)
    }

    /// Whoever gets the writer commits for everyone who is waiting. So a return says only that a
    /// commit was tried: [`Self::prove`] says whether the entry is there.
    pub fn append(&self, mut entry: NewEntry) -> Result<(), StoreError> {
        let id = entry.id;
        let packed = zstd::bulk::compress(&entry.statement, 1).ok();
        entry.statement =
            packed.filter(|it| it.len() < entry.statement.len()).unwrap_or(entry.statement);
        lock(&self.waiting).push(entry);
        let _writer = lock(&self.writer);
        let batch = {
            let mut waiting = lock(&self.waiting);
            if !waiting.iter().any(|entry| entry.id == id) {
                return Ok(());
            }
            std::mem::take(&mut *waiting)
        };
        let head = self.database.write(Writes::Anything, |connection| {
            // A server can lose its data while this runs.
            mark::check(connection, self.mark.head())?;
            let mut size = tree::size(connection)?;
            for NewEntry { id, issuer, subject, causal_parent_id, statement } in batch {
                let sql =
                    "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO NOTHING";
                let row = (size, id.0, issuer, subject, causal_parent_id, statement);
                if connection.change(sql, row)? == 1 {
                    tree::push(connection, size, leaf_hash(&id.0))?;
                    size += 1;
                }
            }
            mark::head_of(connection)
        })?;
        self.mark.advance(head);
        Ok(())
    }

    pub fn prove(&self, id: Digest) -> Result<Option<Proof>, StoreError> {
        self.database.read(|snapshot| {
            let sql = "SELECT leaf_index, subject FROM entries WHERE id = ?";
            let Some(row) = snapshot.first(sql, [id.0])? else { return Ok(None) };
            let (index, subject, size) = (row.get(0)?, row.get(1)?, tree::size(snapshot)?);
            let (root, path) = tree::prove(snapshot, index, size)?;
            // Signing the root of a damaged tree would be signing a fork.
            match root_from_path(leaf_hash(&id.0), index, size, path.iter().copied()) {
                Ok(proved) if proved == root => {
                    Ok(Some(Proof { subject, index, head: TreeHead { size, root }, path }))
                }
                _ => Err(StoreError::Damaged(index)),
            }
        })
    }

    pub fn statement(&self, id: Digest) -> Result<Option<Vec<u8>>, StoreError> {
        let sql = "SELECT leaf_index, statement FROM entries WHERE id = ?";
        let Some(row) = self.database.read(|snapshot| snapshot.first(sql, [id.0]))? else {
            return Ok(None);
        };
        let (index, stored): (u64, Vec<u8>) = (row.get(0)?, row.get(1)?);
        let statement = match stored.starts_with(&ZSTANDARD) {
            true => zstd::decode_all(&stored[..]).ok(),
            false => Some(stored),
        };
        let statement = statement.filter(|statement| Digest::of(statement) == id);
        statement.map(Some).ok_or(StoreError::Damaged(index))
    }

    pub fn children(
        &self,
        parent: &str,
        from: u64,
        limit: usize,
    ) -> Result<Vec<Child>, StoreError> {
        // No such parent is registered, and PostgreSQL would refuse to look for one.
        if parent.contains('\0') {
            return Ok(Vec::new());
        }
        let sql = "SELECT id, leaf_index, issuer, subject FROM entries
             WHERE causal_parent_id = ? AND leaf_index >= ? ORDER BY leaf_index LIMIT ?";
        let [from, limit] = [from, limit as u64].map(|n| i64::try_from(n).unwrap_or(i64::MAX));
        let child = |row: &Row| {
            let entry_id = Digest(row.get(0)?).hex().to_string();
            Ok(Child {
                entry_id,
                leaf_index: row.get(1)?,
                issuer: row.get(2)?,
                subject: row.get(3)?,
            })
        };
        self.database
            .read(|snapshot| snapshot.all(sql, (parent, from, limit)))?
            .iter()
            .map(child)
            .collect()
    }

    pub fn size(&self) -> Result<u64, StoreError> {
        let head = self.mark.head();
        self.database.read(|store| mark::check(store, head).and_then(|()| tree::size(store)))
    }

    pub fn keys(&self) -> &[Ed25519] {
        &self.keys
    }
}

/// Records `key` as the newest, and returns all keys from the newest back.
fn adopt(database: &Connection, key: Ed25519) -> Result<Vec<Ed25519>, StoreError> {
    let sql = "INSERT INTO keys VALUES (?, (SELECT coalesce(max(rank), 0) + 1 FROM keys))
        ON CONFLICT (public_key) DO UPDATE SET rank = excluded.rank";
    database.change(sql, [key.0])?;
    let rows = database.all("SELECT public_key FROM keys ORDER BY rank DESC", ())?;
    rows.iter().map(|row| Ok(Ed25519(row.get(0)?))).collect()
}
