//! The verifier's state, its transactions, and what it tells anyone who asks.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use gec_records::Time;
use gec_records::buffer::collect;
use gec_records::key::{KeyId, Signer, write_jwks};
use gec_service::{database, file};
use rusqlite::{Connection, TransactionBehavior};

use crate::challenge::Challenges;
use crate::store::{MIGRATIONS, Store};
use crate::trust::TrustFile;
use crate::{AttestationStatus, Error, KeyStatus, OpenError, Status};

#[derive(Clone)]
pub struct Config {
    /// It is made if need be, and holds `verifier.db`.
    pub state_dir: PathBuf,
    /// The trust file must list its public key.
    pub signer: Signer,
    pub trust_path: PathBuf,
    pub result_lifetime_seconds: u64,
}

pub struct Verifier {
    pub(crate) signer: Signer,
    pub(crate) trust: TrustFile,
    pub(crate) result_lifetime_seconds: u64,
    pub(crate) challenges: Challenges,
    connection: Mutex<Connection>,
}

/// A refusal, with the instance to tell of it if the request was proved to be that instance's own.
pub(crate) struct Refusal {
    error: Box<Error>,
    instance: Option<KeyId>,
}

impl<E: Into<Error>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self { error: Box::new(error.into()), instance: None }
    }
}

impl Error {
    pub(crate) fn caused_by(self, instance: KeyId) -> Refusal {
        Refusal { error: Box::new(self), instance: Some(instance) }
    }
}

impl Verifier {
    pub fn open(config: Config) -> Result<Self, OpenError> {
        let Config { state_dir, signer, trust_path, result_lifetime_seconds } = config;
        if result_lifetime_seconds == 0 {
            return Err(OpenError::Lifetime);
        }
        let trust = TrustFile::open(&trust_path, signer.public())?;
        file::create_directory(&state_dir)?;
        let connection = database::open(state_dir.join("verifier.db"), MIGRATIONS)?;
        connection.set_prepared_statement_cache_capacity(64);
        let (challenges, connection) = (Challenges::default(), Mutex::new(connection));
        Ok(Self { signer, trust, result_lifetime_seconds, challenges, connection })
    }

    pub fn status(&self, instance: KeyId) -> Result<Status, Error> {
        self.read(|store| {
            let witnessed = store.enrolled(instance)?.chain.head();
            let newest = store.newest_attestation(instance)?;
            let keys = store.keys(instance)?.into_iter().map(|key| KeyStatus {
                key_id: key.public.id(),
                public_key: key.public,
                compromised: key.compromised,
            });
            let attestation = AttestationStatus {
                attestation_id: newest.id,
                issued_at: newest.issued_at,
                expires_at: newest.expires_at,
                root_of_trust: newest.root_of_trust,
            };
            let (boots, notices) = (store.boots(instance)?, store.notices(instance)?);
            Ok(Status { witnessed, keys: keys.collect(), attestation, boots, notices })
        })
    }

    /// Every key that the verifier has had, as a JWK Set.
    pub fn jwks(&self) -> Result<Vec<u8>, Error> {
        self.trust.with(|trust| Ok(collect(|out| write_jwks(trust.verifier_keys.iter(), out))))
    }

    /// A JWK Set of that one key, if it is certified and not compromised.
    pub fn certified_key(&self, key: KeyId) -> Result<Option<Vec<u8>>, Error> {
        let key = self.read(|store| store.key(key))?.filter(|key| !key.compromised);
        Ok(key.map(|key| collect(|out| write_jwks([key.public].into_iter(), out))))
    }

    /// Whether the trust file and the store can be read.
    pub fn health(&self) -> Result<(), Error> {
        self.trust.with(|_| self.read(|store| store.probe()))
    }

    fn read<T>(&self, work: impl FnOnce(Store<'_>) -> Result<T, Error>) -> Result<T, Error> {
        let mut connection = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        let transaction = connection.transaction()?;
        work(Store(&transaction))
    }

    /// Commits all that `work` does or, if it refuses, only the notice that the refusal calls for.
    pub(crate) fn transact<T>(
        &self,
        now: Time,
        work: impl FnOnce(Store<'_>) -> Result<T, Refusal>,
    ) -> Result<T, Error> {
        // A panic rolls its transaction back, so a poisoned lock guards nothing broken.
        let mut connection = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let Refusal { error, instance } = match work(Store(&transaction)) {
            Ok(answer) => return Ok(transaction.commit().map(|()| answer)?),
            Err(refusal) => refusal,
        };
        transaction.rollback()?;
        if let Some((instance, kind)) = instance.zip(error.notice()) {
            let transaction =
                connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let detail = format!("{}: {error}", error.code());
            Store(&transaction).raise(instance, kind, &detail, now)?;
            transaction.commit()?;
        }
        Err(*error)
    }
}
