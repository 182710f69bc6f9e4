//! A store's tables on PostgreSQL: making them, migrating them, and filling them from SQLite.

use std::path::Path;

use gec_records::Digest;
use rusqlite::OpenFlags;

use super::connection::Driver;
use super::session::Session;
use super::{Bulk, Connection, DatabaseError, Server, dialect};

const IMPORT_BYTES: usize = 4 << 20;

pub struct Schema {
    /// Of the PostgreSQL schema that holds the tables.
    pub name: &'static str,
    /// In SQLite's dialect. A released list may only grow at its end. A line that is for one kind
    /// of database ends in `-- SQLite only` or `-- PostgreSQL only`.
    pub migrations: &'static [&'static str],
}

impl Schema {
    /// The key of an advisory lock on `part` of this schema.
    pub fn lock_key(&self, part: &[u8]) -> i64 {
        let digest = Digest::of_parts(&[self.name.as_bytes(), &[0], part]);
        i64::from_be_bytes(std::array::from_fn(|index| digest.0[index]))
    }

    /// Starts a transaction that waits for, and then keeps out, every other writer.
    pub(super) fn begin_alone(&self) -> String {
        let key = self.lock_key(&[]);
        format!("BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock({key})")
    }

    /// Connects, and expects the tables to be there. It needs no right to write.
    pub fn attach(&self, server: &Server) -> Result<Connection, DatabaseError> {
        Ok(Connection(Driver::Postgres(Box::new(Session::connect(server, self.name)?.into()))))
    }

    /// Connects, and runs the migrations that the database has not had, all or none.
    pub fn connect(&self, server: &Server) -> Result<Connection, DatabaseError> {
        let connection = self.attach(server)?;
        if self.version(&connection, server)? == Some(self.migrations.len()) {
            return Ok(connection);
        }
        connection.transaction(&self.begin_alone(), |connection| {
            // Read again under the lock: another process may have migrated meanwhile.
            let found = self.version(connection, server)?;
            if found.is_none() {
                self.create(connection, server)?;
            }
            for sql in &self.migrations[found.unwrap_or(0)..] {
                connection.script(&dialect::postgres_migration(sql))?;
            }
            connection.change("UPDATE schema_version SET version = ?", [self.migrations.len()])
        })?;
        Ok(connection)
    }

    fn version(&self, to: &Connection, server: &Server) -> Result<Option<usize>, DatabaseError> {
        let sql = "SELECT 1 FROM pg_tables WHERE schemaname = ? AND tablename = 'schema_version'";
        if to.first(sql, [self.name])?.is_none() {
            return Ok(None);
        }
        let (name, supported) = (self.name, self.migrations.len());
        match to.value(&format!("SELECT version FROM {name}.schema_version"), ())? {
            Some(found) if found > supported => {
                let path = format!("{name} in {server}").into();
                Err(DatabaseError::Newer { path, found, supported })
            }
            found => Ok(found),
        }
    }

    fn create(&self, connection: &Connection, server: &Server) -> Result<(), DatabaseError> {
        let encoding = connection.value::<String>("SHOW server_encoding", ())?.unwrap_or_default();
        if !["UTF8", "SQL_ASCII"].contains(&encoding.as_str()) {
            let cause = format!("its encoding is {encoding}; create it with ENCODING 'UTF8'");
            return Err(DatabaseError::Server { name: server.to_string(), cause });
        }
        // An administrator may have made it, for a role that cannot make schemas.
        if connection.first("SELECT 1 FROM pg_namespace WHERE nspname = ?", [self.name])?.is_none()
        {
            connection.script(&format!("CREATE SCHEMA {}", self.name))?;
        }
        connection.script(
            "CREATE TABLE schema_version (version BIGINT NOT NULL, has_served BOOLEAN NOT NULL);
             INSERT INTO schema_version VALUES (0, FALSE)",
        )
    }

    /// Replaces `tables` with those of the SQLite file, in one transaction, unless a service has
    /// run on them since. The file is left as it was. Returns the number of rows.
    pub fn import(
        &self,
        file: &Path,
        tables: &[&str],
        server: &Server,
    ) -> Result<u64, DatabaseError> {
        let source = rusqlite::Connection::open_with_flags(file, OpenFlags::SQLITE_OPEN_READ_WRITE)
            .map_err(|cause| DatabaseError::Open { path: file.into(), cause })?;
        // Never committed: it keeps writers out, and shows an older file in today's form.
        source.execute_batch("BEGIN IMMEDIATE")?;
        let found = source.pragma_query_value(None, "user_version", |row| row.get(0))?;
        let supported = self.migrations.len();
        let newer = || DatabaseError::Newer { path: file.into(), found, supported };
        for sql in self.migrations.get(found..).ok_or_else(newer)? {
            source.execute_batch(&dialect::sqlite_migration(sql))?;
        }

        self.connect(server)?.transaction(&self.begin_alone(), |target| {
            if target.value("SELECT has_served FROM schema_version", ())? != Some(false) {
                return Err(DatabaseError::InUse { schema: self.name, name: server.to_string() });
            }
            target.script(&format!("TRUNCATE {}", tables.join(", ")))?;
            let (mut bulk, mut copied) = (Bulk::default(), 0);
            for table in tables {
                let mut statement = source.prepare(&format!("SELECT * FROM {table}"))?;
                let (columns, mut rows) = (statement.column_count(), statement.raw_query());
                while let Some(row) = rows.next()? {
                    let values = (0..columns).map(|column| row.get_ref(column));
                    bulk.push(&values.collect::<Result<Vec<_>, _>>()?);
                    if bulk.bytes() >= IMPORT_BYTES {
                        copied += bulk.send(target, table)?;
                    }
                }
                copied += bulk.send(target, table)?;
            }
            Ok(copied)
        })
    }
}
