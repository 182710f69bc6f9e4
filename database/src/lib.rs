//! One thin layer over SQLite and PostgreSQL, so that a store is written once.
//!
//! Every call blocks. Call from a thread of your own or `spawn_blocking`; dropping is safe anywhere.

mod bulk;
mod connection;
mod dialect;
mod param;
mod pool;
mod schema;
mod server;
mod session;
mod sqlite;

use std::path::PathBuf;

pub use bulk::Bulk;
pub use connection::{Connection, Row};
pub use param::{Param, Params};
pub use pool::{Database, Writes};
pub use rusqlite::types::ValueRef;
pub use schema::Schema;
pub use server::{PASSWORD_VARIABLE, Server};
pub use sqlite::open;

/// None of them holds a password.
#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error("cannot open the database {path}: {cause}")]
    Open { path: PathBuf, cause: rusqlite::Error },
    #[error("cannot sync the database {path}: {cause}")]
    Sync { path: PathBuf, cause: std::io::Error },
    #[error("{path} cannot have a write-ahead log: keep it on a local file system")]
    NoWriteAheadLog { path: PathBuf },
    #[error(
        "{path} has schema version {found}, and this program knows only up to {supported}: \
         run the newer release that wrote it"
    )]
    Newer { path: PathBuf, found: usize, supported: usize },
    #[error("cannot bring {path} to schema version {version}, so it is unchanged: {cause}")]
    Migration { path: PathBuf, version: usize, cause: rusqlite::Error },
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error("the database URL cannot be used: {0}")]
    Url(String),
    #[error("{name}: {cause}")]
    Server { name: String, cause: String },
    #[error(
        "{schema} in {name} has been in service, and replacing it could undo what it has \
         recorded since; give an empty database"
    )]
    InUse { schema: &'static str, name: String },
    #[error("{0} is too large to be stored")]
    TooLarge(String),
    #[error("column {column} of a stored row cannot be read: {cause}")]
    Column { column: usize, cause: String },
}
