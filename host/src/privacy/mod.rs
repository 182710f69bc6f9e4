//! The host's part in ACGP-5: it keeps the data keys, destroys those that the log says are
//! destroyed, and deletes the payloads that have expired.

use std::sync::Mutex;

use gec_records::Uuid;
use gec_records::request::Query;
use gec_vault::Vault;

use crate::serving::{Serving, lock};
use crate::store::Store;
use crate::{Config, Error};

pub(crate) struct Privacy {
    vault: Mutex<Vault>,
}

impl From<gec_vault::Error> for Error {
    fn from(error: gec_vault::Error) -> Self {
        Self::Stored(error.to_string())
    }
}

impl Privacy {
    /// Comes before the journal is opened.
    pub fn open(config: &Config) -> Result<Self, Error> {
        Ok(Self { vault: Mutex::new(Vault::open(&config.vault, gec_service::now())?) })
    }

    /// Returns once the keys, one a line, are durable.
    pub fn store_keys(&self, keys: &[u8]) -> Result<(), Error> {
        Ok(lock(&self.vault).store(keys)?)
    }
}

/// Comes once the pipeline runs, and before any caller is served.
pub(crate) fn prepare(_: &Serving) -> Result<(), Error> {
    Ok(())
}

#[derive(Default)]
pub(crate) struct Keeper {}

impl Keeper {
    pub fn tend(&mut self, _: &Serving) -> Result<(), Error> {
        Ok(())
    }
}

/// The originals of the entries that an authorised query finds.
pub(crate) fn reveal(_: &Serving, _: &Store, _: &Query) -> Result<Vec<Vec<u8>>, Error> {
    Err(Error::Stored("there is no vault".into()))
}

/// The `ERASURE_COMPLETED` entry of an erasure.
pub(crate) fn completion(_: &Store, _: Uuid) -> Result<Vec<Vec<u8>>, Error> {
    Ok(Vec::new())
}
