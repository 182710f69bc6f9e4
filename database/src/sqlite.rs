//! SQLite, set up so that a commit that has returned survives a loss of power.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, TransactionBehavior};

use super::DatabaseError;

const BUSY_TIMEOUT: Duration = Duration::from_secs(10);

/// Opens or makes the database, and runs the `migrations` that it has not had, all or none.
/// Its `user_version` counts them, so a released list may only grow at its end.
pub fn open(path: impl AsRef<Path>, migrations: &[&str]) -> Result<Connection, DatabaseError> {
    let path = path.as_ref();
    let failed = |cause| DatabaseError::Open { path: path.to_owned(), cause };
    let version = |connection: &Connection| {
        let found = connection.pragma_query_value(None, "user_version", |row| row.get(0));
        match (found.map_err(failed)?, migrations.len()) {
            (found, supported) if found <= supported => Ok::<usize, _>(found),
            (found, supported) => Err(DatabaseError::Newer { path: path.into(), found, supported }),
        }
    };

    let mut connection = Connection::open(path).map_err(failed)?;
    connection.busy_timeout(BUSY_TIMEOUT).map_err(failed)?;
    let is_current = version(&connection)? == migrations.len();
    let mode: String = connection
        .pragma_update_and_check(None, "journal_mode", "WAL", |row| row.get(0))
        .map_err(failed)?;
    if mode != "wal" {
        return Err(DatabaseError::NoWriteAheadLog { path: path.to_owned() });
    }
    connection
        .execute_batch("PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON")
        .map_err(failed)?;
    // A new database gets its log at the first read.
    version(&connection)?;
    sync_log(path).map_err(|cause| DatabaseError::Sync { path: path.to_owned(), cause })?;
    if is_current {
        return Ok(connection);
    }

    let transaction =
        connection.transaction_with_behavior(TransactionBehavior::Immediate).map_err(failed)?;
    // Read again under the write lock: another connection may have migrated meanwhile.
    for (sql, version) in migrations.iter().zip(1..).skip(version(&transaction)?) {
        transaction
            .execute_batch(sql)
            .and_then(|()| transaction.pragma_update(None, "user_version", version))
            .map_err(|cause| DatabaseError::Migration { path: path.into(), version, cause })?;
    }
    transaction.commit().map_err(failed)?;
    Ok(connection)
}

/// SQLite leaves two gaps. It reads a commit that a killed process wrote and never synced as if that
/// were durable. And it ignores a failure to sync the directory in which it made its log.
fn sync_log(database: &Path) -> io::Result<()> {
    // SQLite follows links, and holds no lock on the log that closing it here would drop.
    let mut log = database.canonicalize()?;
    log.as_mut_os_string().push("-wal");
    File::open(&log)?.sync_data()?;
    File::open(log.with_file_name(""))?.sync_all()
}
