//! A service's store: transactions from many threads, and on PostgreSQL from many processes.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, TryLockError};

use super::connection::Driver;
use super::{Connection, DatabaseError, Schema, Server, dialect, sqlite};
use gec_os::lock;

/// The most that one process opens to PostgreSQL.
const CONNECTIONS: usize = 8;

/// A panic rolls its transaction back, so a poisoned lock guards nothing broken.
type Slot<T> = Mutex<T>;

pub struct Database {
    schema: &'static Schema,
    backend: Backend,
}

enum Backend {
    /// The reader sees only what has been synced.
    File {
        writer: Box<Slot<Connection>>,
        reader: Box<Slot<Connection>>,
    },
    Server {
        server: Box<Server>,
        slots: Vec<Slot<Option<Connection>>>,
        turn: AtomicUsize,
    },
}

/// What a transaction writes to. It runs as if no other writer to that did.
#[derive(Clone, Copy)]
pub enum Writes<'a> {
    Anything,
    /// Only the rows that belong to this name.
    Part(&'a [u8]),
    /// It is one statement's work, or otherwise safe beside any other.
    Independently,
}

impl Database {
    pub fn in_file(path: &Path, schema: &'static Schema) -> Result<Self, DatabaseError> {
        let migrations: Vec<_> =
            schema.migrations.iter().map(|sql| dialect::sqlite_migration(sql)).collect();
        let migrations: Vec<_> = migrations.iter().map(String::as_str).collect();
        let open = || {
            let connection = sqlite::open(path, &migrations)?;
            connection.set_prepared_statement_cache_capacity(64);
            Ok::<_, DatabaseError>(Box::new(Slot::new(Connection(Driver::Sqlite(connection)))))
        };
        Ok(Self { schema, backend: Backend::File { writer: open()?, reader: open()? } })
    }

    pub fn on_server(server: &Server, schema: &'static Schema) -> Result<Self, DatabaseError> {
        let first = schema.connect(server)?;
        first.transaction(&schema.begin_alone(), |connection| {
            connection.script("UPDATE schema_version SET has_served = TRUE WHERE NOT has_served")
        })?;
        let mut slots = vec![Slot::new(Some(first))];
        slots.resize_with(CONNECTIONS, Slot::default);
        let (server, turn) = (Box::new(server.clone()), AtomicUsize::new(0));
        Ok(Self { schema, backend: Backend::Server { server, slots, turn } })
    }

    /// Whether other processes may be using it too.
    pub fn is_shared(&self) -> bool {
        matches!(self.backend, Backend::Server { .. })
    }

    /// Runs `work` on one snapshot of what has been committed.
    pub fn read<T, E: From<DatabaseError>>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        match &self.backend {
            Backend::File { reader, .. } => lock(reader).transaction("BEGIN", work),
            Backend::Server { server, slots, turn } => {
                let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
                self.on(&mut take(slots, turn), server, begin, work)
            }
        }
    }

    /// Commits all that `work` does, durably, or nothing.
    pub fn write<T, E: From<DatabaseError>>(
        &self,
        writes: Writes<'_>,
        work: impl FnOnce(&Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";
        match &self.backend {
            Backend::File { writer, .. } => lock(writer).transaction("BEGIN IMMEDIATE", work),
            Backend::Server { server, slots, turn } => {
                let begin = match writes {
                    Writes::Anything => self.schema.begin_alone(),
                    Writes::Part(part) => format!(
                        "{BEGIN}; SELECT pg_advisory_xact_lock_shared({}); SELECT pg_advisory_xact_lock({})",
                        self.schema.lock_key(&[]),
                        self.schema.lock_key(part),
                    ),
                    Writes::Independently => BEGIN.into(),
                };
                self.on(&mut take(slots, turn), server, &begin, work)
            }
        }
    }

    /// A connection that died while it was idle is replaced before anything depends on it.
    fn on<T, E: From<DatabaseError>>(
        &self,
        slot: &mut Option<Connection>,
        server: &Server,
        begin: &str,
        work: impl FnOnce(&Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        match slot.take().filter(|connection| connection.script(begin).is_ok()) {
            Some(connection) => slot.insert(connection).finish(work),
            None => slot.insert(self.schema.attach(server)?).transaction(begin, work),
        }
    }
}

/// The first that is free, so that a quiet service keeps few connections.
fn take<'a, T>(slots: &'a [Slot<T>], turn: &AtomicUsize) -> MutexGuard<'a, T> {
    let free = slots.iter().find_map(|slot| match slot.try_lock() {
        Ok(free) => Some(free),
        Err(TryLockError::Poisoned(free)) => Some(free.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    });
    free.unwrap_or_else(|| lock(&slots[turn.fetch_add(1, Relaxed) % slots.len()]))
}
