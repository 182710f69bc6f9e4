//! A full disk under the vault. Keys can still be read, and the vault says when it can store again.

use gec_database::{self as database, DatabaseError};
use gec_os::file;
use rusqlite::{Connection, ErrorCode};

use crate::{Config, Error, MIGRATIONS, Vault, cipher};

/// With less than this, the keys of one group of requests might not fit.
const LEAST_ROOM: u64 = 256 << 10;
const PROBE: &str = "probe/v1";

pub(crate) fn may_be_full(error: &rusqlite::Error) -> bool {
    matches!(error.sqlite_error_code(), Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure))
}

/// Also returns whether it had to keep other processes out. SQLite shares a database through a
/// further file, for which there may be no room.
pub(crate) fn open(config: &Config) -> Result<(Connection, bool), Error> {
    let (db, is_exclusive) = match database::open(config.database(), MIGRATIONS) {
        Err(DatabaseError::Open { path, cause }) if may_be_full(&cause) => {
            let db = Connection::open(&path)?;
            db.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL")?;
            let version = db.pragma_query_value(None, "user_version", |row| row.get(0));
            if version != Ok(MIGRATIONS.len()) {
                return Err(DatabaseError::Open { path, cause }.into());
            }
            (db, true)
        }
        opened => (opened?, false),
    };
    db.pragma_update(None, "secure_delete", true)?;
    Ok((db, is_exclusive))
}

impl Vault {
    /// A cheap look, which writes nothing.
    pub fn check_room(&self) -> Result<(), Error> {
        match file::free_space(&self.config.keys_dir)? {
            ..LEAST_ROOM => Err(Error::Full(self.config.keys_dir.clone())),
            _ => Ok(()),
        }
    }

    /// Does all that storing a key does.
    pub fn check_writable(&mut self) -> Result<(), Error> {
        if self.db.path().is_none_or(str::is_empty) {
            (self.db, self.is_exclusive) = open(&self.config)?;
        }
        // That may give room back.
        self.flush()
            .or_else(|error| if matches!(error, Error::Busy) { Ok(()) } else { Err(error) })?;
        self.check_room()?;
        let wrapped = self.masters.wrap(&self.master, PROBE.as_bytes(), &cipher::new_secret())?;
        self.set_note(PROBE, &wrapped)?;
        if self.is_exclusive {
            self.db = Connection::open_in_memory()?;
            (self.db, self.is_exclusive) = open(&self.config)?;
        }
        Ok(())
    }
}
