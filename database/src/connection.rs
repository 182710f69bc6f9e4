//! Statements and rows, on either kind of database.

use std::cell::RefCell;
use std::time::Duration;

use rusqlite::types::{FromSql, Value};

use super::session::Session;
use super::{DatabaseError, Params};

pub struct Connection(pub(super) Driver);

pub(super) enum Driver {
    Sqlite(rusqlite::Connection),
    Postgres(Box<RefCell<Session>>),
}

pub struct Row(pub(super) Vec<Value>);

impl Row {
    pub fn get<T: FromSql>(&self, column: usize) -> Result<T, DatabaseError> {
        let value = self.0.get(column).ok_or_else(|| Self::damaged(column, "it is missing"))?;
        T::column_result(value.into()).map_err(|error| Self::damaged(column, error))
    }

    pub fn damaged(column: usize, cause: impl ToString) -> DatabaseError {
        DatabaseError::Column { column, cause: cause.to_string() }
    }
}

impl Connection {
    /// Runs statements that have no values.
    pub fn script(&self, sql: &str) -> Result<(), DatabaseError> {
        match &self.0 {
            Driver::Sqlite(connection) => Ok(connection.execute_batch(sql)?),
            Driver::Postgres(session) => session.borrow_mut().script(sql),
        }
    }

    /// Returns how many rows changed.
    pub fn change(&self, sql: &str, values: impl Params) -> Result<u64, DatabaseError> {
        let values = values.values()?;
        match &self.0 {
            Driver::Sqlite(connection) => {
                let values = rusqlite::params_from_iter(values);
                Ok(connection.prepare_cached(sql)?.execute(values)? as u64)
            }
            Driver::Postgres(session) => session.borrow_mut().change(sql, values),
        }
    }

    pub fn all(&self, sql: &str, values: impl Params) -> Result<Vec<Row>, DatabaseError> {
        self.query(sql, values.values()?)
    }

    /// For a query that has at most one row.
    pub fn first(&self, sql: &str, values: impl Params) -> Result<Option<Row>, DatabaseError> {
        Ok(self.all(sql, values)?.into_iter().next())
    }

    /// The first column of [`Self::first`].
    pub fn value<T: FromSql>(
        &self,
        sql: &str,
        values: impl Params,
    ) -> Result<Option<T>, DatabaseError> {
        self.first(sql, values)?.map(|row| row.get(0)).transpose()
    }

    fn query(&self, sql: &str, values: Vec<Value>) -> Result<Vec<Row>, DatabaseError> {
        match &self.0 {
            Driver::Sqlite(connection) => {
                let mut statement = connection.prepare_cached(sql)?;
                let columns = statement.column_count();
                let rows = statement.query_map(rusqlite::params_from_iter(values), |row| {
                    (0..columns).map(|column| row.get(column)).collect::<Result<_, _>>().map(Row)
                })?;
                Ok(rows.collect::<Result<_, _>>()?)
            }
            Driver::Postgres(session) => session.borrow_mut().query(sql, values),
        }
    }

    /// How long PostgreSQL may take over one statement before the connection is given up.
    pub fn set_patience(&self, patience: Duration) {
        if let Driver::Postgres(session) = &self.0 {
            session.borrow_mut().patience = patience;
        }
    }

    /// Commits all that `work` does, or nothing. `begin` must start the transaction.
    pub fn transaction<T, E: From<DatabaseError>>(
        &self,
        begin: &str,
        work: impl FnOnce(&Self) -> Result<T, E>,
    ) -> Result<T, E> {
        self.script(begin)?;
        self.finish(work)
    }

    pub(super) fn finish<T, E: From<DatabaseError>>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, E>,
    ) -> Result<T, E> {
        struct Unfinished<'a>(Option<&'a Connection>);
        impl Drop for Unfinished<'_> {
            fn drop(&mut self) {
                let _may_have_ended = self.0.map(|connection| connection.script("ROLLBACK"));
            }
        }
        let mut unfinished = Unfinished(Some(self));
        let done = work(self)?;
        self.script("COMMIT")?;
        unfinished.0 = None;
        Ok(done)
    }
}
