//! The store. It holds no rules: each method is a query within the caller's transaction.

mod challenge;
mod head;
mod identity;
mod instance;
mod log;
mod notice;
mod order;

use gec_database::{Connection, DatabaseError, Params, Row, Schema};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use identity::{Attestation, Key};
pub(crate) use instance::{Instance, Loss};
pub(crate) use log::Recovery;
pub(crate) use notice::draft;

use crate::Error;

pub(crate) const SCHEMA: Schema = Schema {
    name: "gec_verifier",
    migrations: &[include_str!("schema.sql"), include_str!("version-2.sql")],
};

/// All that lasts, with each table after those that it refers to.
pub(crate) const TABLES: &[&str] = &[
    "instances",
    "machines",
    "keys",
    "attestations",
    "notices",
    "orders",
    "heads",
    "policies",
    "sessions",
    "incidents",
    "proposals",
    "recoveries",
    "unvouched",
];

type Read<T> = Result<T, DatabaseError>;

#[derive(Clone, Copy)]
pub(crate) struct Store<'a>(pub &'a Connection);

impl Store<'_> {
    pub fn probe(self) -> Result<(), Error> {
        self.exists("SELECT 1 FROM instances", ()).map(drop)
    }

    /// Returns whether any row changed.
    fn change(self, sql: &str, values: impl Params) -> Result<bool, Error> {
        Ok(self.0.change(sql, values)? > 0)
    }

    fn run(self, sql: &str, values: impl Params) -> Result<(), Error> {
        self.change(sql, values).map(drop)
    }

    fn exists(self, sql: &str, values: impl Params) -> Result<bool, Error> {
        Ok(self.0.first(&format!("{sql} LIMIT 1"), values)?.is_some())
    }

    fn first<T>(
        self,
        sql: &str,
        values: impl Params,
        read: impl FnOnce(&Row) -> Read<T>,
    ) -> Result<Option<T>, Error> {
        Ok(self.0.first(sql, values)?.as_ref().map(read).transpose()?)
    }

    fn all<T>(
        self,
        sql: &str,
        values: impl Params,
        read: impl FnMut(&Row) -> Read<T>,
    ) -> Result<Vec<T>, Error> {
        Ok(self.0.all(sql, values)?.iter().map(read).collect::<Read<_>>()?)
    }
}

fn pack(value: &impl Serialize) -> Result<Vec<u8>, Error> {
    postcard::to_allocvec(value).map_err(|_| Error::Damaged("value"))
}

fn unpack<T: DeserializeOwned>(row: &Row, column: usize) -> Read<Option<T>> {
    let bytes: Option<Vec<u8>> = row.get(column)?;
    let value = bytes.map(|bytes| postcard::from_bytes(&bytes)).transpose();
    value.map_err(|error| Row::damaged(column, error))
}

fn parse<T: std::str::FromStr<Err: ToString>>(row: &Row, column: usize) -> Read<T> {
    row.get::<String>(column)?.parse().map_err(|error| Row::damaged(column, error))
}
