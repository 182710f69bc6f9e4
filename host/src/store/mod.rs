//! The index of the journal, in SQLite. It holds nothing that the journal does not, and is made
//! again if it is lost, damaged or no longer matches.

mod fence;
mod index;
mod query;

pub(crate) use fence::Fence;
use gec_service::database::{self, DatabaseError};
pub(crate) use query::Delivery;
use rusqlite::{Connection, OptionalExtension};

use crate::journal::Reader;
use crate::{Config, Error};

const SCHEMA: &str = "
    -- Where a batch starts in the journal, for about one batch in every transaction.
    CREATE TABLE batches (size INTEGER PRIMARY KEY, start INTEGER NOT NULL, checkpoint BLOB NOT NULL);
    CREATE TABLE entries (sequence INTEGER PRIMARY KEY, event_type TEXT NOT NULL, session INTEGER, line BLOB NOT NULL);
    CREATE INDEX entries_of_session ON entries (session) WHERE session IS NOT NULL;
    CREATE TABLE attachments (sequence INTEGER PRIMARY KEY, body BLOB NOT NULL);
    CREATE TABLE sessions (
        number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, owner TEXT NOT NULL, so_type_id TEXT NOT NULL,
        opened_at INTEGER NOT NULL, closing INTEGER, generated INTEGER);
    CREATE INDEX sessions_closing ON sessions (number) WHERE closing IS NOT NULL AND generated IS NULL;
    CREATE INDEX sessions_closed ON sessions (generated) WHERE generated IS NOT NULL;
    CREATE TABLE requests (hash BLOB PRIMARY KEY, sequence INTEGER NOT NULL) WITHOUT ROWID;
    -- GAR 8.5: the ALE store. Its records verify without the rest of the log.
    CREATE TABLE ales (sequence INTEGER PRIMARY KEY, record BLOB NOT NULL);
    -- GAR 2: the Rationale Store.
    CREATE TABLE rationale (sequence INTEGER PRIMARY KEY);
    CREATE TABLE keys (sequence INTEGER PRIMARY KEY, public_key TEXT NOT NULL UNIQUE);
    CREATE TABLE auditors (id TEXT PRIMARY KEY, key BLOB NOT NULL, delivery_url TEXT);
    CREATE TABLE deliveries (principal TEXT NOT NULL, alert_id TEXT NOT NULL, sequence INTEGER NOT NULL,
        PRIMARY KEY (principal, alert_id));
    CREATE TABLE jobs (id TEXT PRIMARY KEY, sequence INTEGER NOT NULL, finished INTEGER);
";

pub(crate) struct Store(Connection);

impl Store {
    pub fn open(config: &Config) -> Result<Self, Error> {
        let connection = database::open(config.files.database(), &[SCHEMA])?;
        // The journal is the commit point, so this need only stay consistent.
        connection.pragma_update(None, "synchronous", "NORMAL")?;
        Ok(Self(connection))
    }

    /// Opens the index of this journal, with the offset of the last batch that it has seen there.
    pub fn open_for(config: &Config) -> Result<(Self, Option<u64>), Error> {
        let (files, path) = (&config.files, config.files.database());
        let matching = Self::open(config).and_then(|store| {
            let Some((start, checkpoint)) = store.last_batch()? else { return Ok((store, None)) };
            match Reader::open(&files.journal(), Some(start))?.next_whole()? {
                Some(batch) if batch.checkpoint == checkpoint => Ok((store, Some(start))),
                _ => Err(Error::Stored("it does not match the journal".into())),
            }
        });
        match matching {
            Err(error @ Error::Open(DatabaseError::Newer { .. })) => Err(error),
            Err(error) => {
                tracing::warn!("making the index again: {error}");
                for extension in ["db-wal", "db-shm", "db"] {
                    let _may_be_missing = std::fs::remove_file(path.with_extension(extension));
                }
                Ok((Self::open(config)?, None))
            }
            matching => matching,
        }
    }

    /// Deletes the payloads of expired entries. Each is given as its sequence and its stub.
    #[expect(dead_code)]
    pub fn replace_with_stubs(&self, stubs: &[(u64, Vec<u8>)]) -> Result<(), Error> {
        let mut update =
            self.0.prepare_cached("UPDATE entries SET line = ?2 WHERE sequence = ?1")?;
        stubs.iter().try_for_each(|(sequence, stub)| update.execute((sequence, stub)).map(drop))?;
        Ok(())
    }

    fn last_batch(&self) -> Result<Option<(u64, Vec<u8>)>, Error> {
        let sql = "SELECT start, checkpoint FROM batches ORDER BY size DESC LIMIT 1";
        Ok(self
            .0
            .prepare_cached(sql)?
            .query_row([], |row| Ok((row.get(0)?, row.get(1)?)))
            .optional()?)
    }

    /// A place in the journal from which reading reaches entry `sequence` soon. None is the start.
    pub fn offset_before(&self, sequence: u64) -> Result<Option<u64>, Error> {
        let sql = "SELECT start FROM batches WHERE size <= ?1 ORDER BY size DESC LIMIT 1";
        Ok(self.0.prepare_cached(sql)?.query_row([sequence], |row| row.get(0)).optional()?)
    }
}
