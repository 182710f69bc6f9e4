//! The SQLite store. It holds no rules: each method is a query within the caller's transaction.

mod head;
mod identity;
mod instance;
mod log;
mod notice;
mod order;

use rusqlite::types::Type;
use rusqlite::{Connection, OptionalExtension, Params, Row};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use identity::{Attestation, Key};
pub(crate) use instance::{Instance, Loss};
pub(crate) use log::Recovery;
pub(crate) use notice::draft;

use crate::Error;

pub(crate) const MIGRATIONS: &[&str] = &[include_str!("schema.sql")];

#[derive(Clone, Copy)]
pub(crate) struct Store<'a>(pub &'a Connection);

impl Store<'_> {
    pub fn probe(self) -> Result<(), Error> {
        self.exists("SELECT 1 FROM instances", ()).map(drop)
    }

    /// Returns whether any row changed.
    fn change(self, sql: &str, values: impl Params) -> Result<bool, Error> {
        Ok(self.0.prepare_cached(sql)?.execute(values)? > 0)
    }

    fn run(self, sql: &str, values: impl Params) -> Result<(), Error> {
        self.change(sql, values).map(drop)
    }

    fn exists(self, sql: &str, values: impl Params) -> Result<bool, Error> {
        Ok(self.0.prepare_cached(sql)?.exists(values)?)
    }

    fn first<T>(
        self,
        sql: &str,
        values: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>, Error> {
        Ok(self.0.prepare_cached(sql)?.query_row(values, read).optional()?)
    }

    fn all<T>(
        self,
        sql: &str,
        values: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, Error> {
        Ok(self.0.prepare_cached(sql)?.query_map(values, read)?.collect::<Result<_, _>>()?)
    }
}

fn pack(value: &impl Serialize) -> rusqlite::Result<Vec<u8>> {
    postcard::to_allocvec(value)
        .map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.to_string().into()))
}

fn unpack<T: DeserializeOwned>(row: &Row<'_>, column: usize) -> rusqlite::Result<Option<T>> {
    let bytes: Option<Vec<u8>> = row.get(column)?;
    let value = bytes.map(|bytes| postcard::from_bytes(&bytes)).transpose();
    value.map_err(|error| damaged(column, Type::Blob, error))
}

fn parse<T: std::str::FromStr<Err: ToString>>(row: &Row<'_>, column: usize) -> rusqlite::Result<T> {
    row.get::<_, String>(column)?.parse().map_err(|error| damaged(column, Type::Text, error))
}

fn damaged(column: usize, kind: Type, cause: impl ToString) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(column, kind, cause.to_string().into())
}
