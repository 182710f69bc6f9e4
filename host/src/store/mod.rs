//! The index of the journal, in SQLite. It says where entries are, and they are read from the
//! journal. It is made again if it is lost, damaged or no longer matches.
//!
//! With PostgreSQL, the entries themselves are stored there too, before they are indexed.

mod archive;
mod excerpt;
mod fence;
mod header;
mod index;
mod landmark;
mod page;
mod place;
mod query;
mod search;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::path::PathBuf;

use archive::Archive;
pub(crate) use archive::{Overlap, server_of};
pub use excerpt::Excerpt;
pub(crate) use excerpt::Piece;
pub(crate) use fence::Fence;
use gec_database::{self as database, DatabaseError};
pub(crate) use header::outline_of;
pub(crate) use query::Delivery;
use rusqlite::{Connection, OptionalExtension};
pub use search::{Search, StoredLogs};

use crate::journal::{Pieces, Reader};
use crate::{Config, Error, Files};

/// An earlier version cannot be migrated, so its file is deleted and made again from the journal.
const MIGRATIONS: &[&str] = &["", "", include_str!("schema.sql")];

pub(crate) struct Store {
    db: Connection,
    journal: PathBuf,
    pieces: RefCell<Pieces>,
    archive: Option<RefCell<Archive>>,
}

impl Store {
    pub fn open(config: &Config) -> Result<Self, Error> {
        Self::in_directory(&config.files)?.with_archive(config)
    }

    /// It connects only when it is first written to.
    fn with_archive(self, config: &Config) -> Result<Self, Error> {
        let holder = || archive::holder(config.files.directory());
        let archive =
            archive::server_of(config)?.map(|server| Archive::new(server, holder(), true));
        Ok(Self { archive: archive.map(RefCell::new), ..self })
    }

    fn in_directory(files: &Files) -> Result<Self, Error> {
        let db = database::open(files.database(), MIGRATIONS)?;
        // The journal is the commit point, so this need only stay consistent.
        db.pragma_update(None, "synchronous", "NORMAL")?;
        db.set_prepared_statement_cache_capacity(64);
        let pieces = Pieces::of(&files.journal()).into();
        Ok(Self { db, journal: files.journal(), pieces, archive: None })
    }

    /// Opens the index of this journal, with the offset of the last batch that it has seen there.
    pub fn open_for(config: &Config) -> Result<(Self, Option<u64>), Error> {
        let (store, known) = Self::matching(&config.files)?;
        // This one writes. Requests arrive in no order of their hashes, and touch many pages.
        store.db.execute_batch("PRAGMA cache_size = -16384; PRAGMA wal_autocheckpoint = 8192")?;
        Ok((store.with_archive(config)?, known))
    }

    fn matching(files: &Files) -> Result<(Self, Option<u64>), Error> {
        let matching = Self::in_directory(files).and_then(|store| {
            let Some((start, checkpoint)) = store.last_batch()? else { return Ok((store, None)) };
            match Reader::open(&files.journal(), Some(start))?.next_whole()? {
                Some(batch) if batch.checkpoint == checkpoint => Ok((store, Some(start))),
                _ => Err(Error::Stored("it does not match the journal".into())),
            }
        });
        match matching {
            Err(error @ Error::Open(DatabaseError::Newer { .. })) => Err(error),
            Err(error) if error.is_away() => Err(error),
            Err(error) => {
                match error {
                    Error::Open(DatabaseError::Migration { .. }) => {
                        tracing::info!("making the index again, in this release's format")
                    }
                    _ => tracing::warn!("making {} again: {error}", files.database().display()),
                }
                Self::discard(files);
                Ok((Self::in_directory(files)?, None))
            }
            matching => matching,
        }
    }

    /// Nobody may have the index open.
    pub fn discard(files: &Files) {
        for extension in ["db-wal", "db-shm", "db"] {
            let _may_be_missing = std::fs::remove_file(files.database().with_extension(extension));
        }
    }

    /// Deletes the payloads of expired entries. Each is given as its sequence and its stub.
    pub fn replace_with_stubs(&self, stubs: &[(u64, Vec<u8>)]) -> Result<(), Error> {
        // The index holds no payload that can expire.
        self.archive.as_ref().map_or(Ok(()), |archive| {
            archive.borrow_mut().replace_with_stubs(&self.instance()?, stubs)
        })
    }

    fn last_batch(&self) -> Result<Option<(u64, Vec<u8>)>, Error> {
        let sql = "SELECT start, checkpoint FROM batches ORDER BY size DESC LIMIT 1";
        Ok(self
            .db
            .prepare_cached(sql)?
            .query_row([], |row| Ok((row.get(0)?, row.get(1)?)))
            .optional()?)
    }

    /// A place in the journal from which reading reaches entry `sequence` soon. None is the start.
    pub fn offset_before(&self, sequence: u64) -> Result<Option<u64>, Error> {
        let sql = "SELECT start FROM batches WHERE size <= ?1 ORDER BY size DESC LIMIT 1";
        Ok(self.db.prepare_cached(sql)?.query_row([sequence], |row| row.get(0)).optional()?)
    }
}
