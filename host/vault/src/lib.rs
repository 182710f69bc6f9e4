//! Data keys, kept apart from the log and wrapped by a master key (ACGP-5 5.2).
//!
//! One process at a time may hold a [`Vault`]. Any may read its [`Status`].

mod cipher;
mod config;
mod erased;
mod error;
mod keys;
mod master;
mod rotation;
mod slots;
mod space;
mod status;

use std::collections::BTreeMap;

pub use config::{Config, MASTER, Pkcs11, Settings};
pub use error::Error;
use gec_os::file;
use gec_records::Time;
pub use keys::{Found, Stored};
pub use rotation::{INDEX_DAYS, MASTER_DAYS};
use rusqlite::{Connection, OptionalExtension};
pub use status::{KeyAge, Status};

use crate::cipher::Secret;
use crate::master::Masters;

const MIGRATIONS: &[&str] = &[include_str!("schema.sql")];

pub struct Vault {
    config: Config,
    db: Connection,
    /// Whether it was opened on a full disk, and so keeps other processes out.
    is_exclusive: bool,
    masters: Masters,
    /// The index keys that can be unwrapped, by id.
    index_keys: BTreeMap<String, Secret>,
    /// The ids of the keys under which data keys are stored now.
    master: String,
    index: String,
    /// While a rotation is unfinished: the number of the last data key that it has dealt with.
    rewrapped: Option<u64>,
}

impl Vault {
    /// Opens the vault, making it if need be. If its master key is gone it makes another, and what
    /// the old one wrapped stays [unreadable](Self::unreadable) until that is back.
    pub fn open(config: &Config, now: Time) -> Result<Self, Error> {
        file::create_directory(&config.keys_dir)?;
        file::create_directory(&config.master_dir)?;
        config.ensure_not_lost()?;
        let (db, is_exclusive) = space::open(config)?;
        let mut vault = Self {
            masters: Masters::load(config, &db)?,
            config: config.clone(),
            db,
            is_exclusive,
            index_keys: BTreeMap::new(),
            master: String::new(),
            index: String::new(),
            rewrapped: None,
        };
        vault.take_up_keys(now)?;
        // A crash may also have come between destroying a key and emptying the write-ahead log.
        erased::read(&config.master_dir, |ids| vault.delete(ids))?;
        match vault.flush() {
            // It is done again before any key is stored, and before any erasure is called complete.
            Err(Error::Database(error)) if space::may_be_full(&error) => Ok(vault),
            flushed => flushed.map(|()| vault),
        }
    }

    /// What [`Self::set_note`] kept. It is backed up and restored together with the keys.
    pub fn note(&self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let sql = "SELECT value FROM notes WHERE name = ?1";
        Ok(self.db.query_row(sql, [name], |row| row.get(0)).optional()?)
    }

    pub fn set_note(&mut self, name: &str, value: &[u8]) -> Result<(), Error> {
        self.db.execute("INSERT OR REPLACE INTO notes VALUES (?1, ?2)", (name, value))?;
        Ok(())
    }

    /// The `VAULT_KEY_CHANGED` events that have yet to reach the log, numbered and in order.
    pub fn reports(&self) -> Result<Vec<(u64, Vec<u8>)>, Error> {
        let mut select = self.db.prepare_cached("SELECT * FROM reports ORDER BY number")?;
        Ok(select.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?)
    }

    /// Forgets the reports up to this one.
    pub fn reported(&mut self, last: u64) -> Result<(), Error> {
        self.db.execute("DELETE FROM reports WHERE number <= ?1", [last])?;
        Ok(())
    }

    /// Writes the changed pages over their old selves, and empties the write-ahead log.
    pub fn flush(&self) -> Result<(), Error> {
        let sql = "PRAGMA wal_checkpoint(TRUNCATE)";
        if self.db.query_row(sql, [], |row| row.get(0))? { Err(Error::Busy) } else { Ok(()) }
    }
}
