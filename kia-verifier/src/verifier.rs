//! The verifier's state, its transactions, and what it tells anyone who asks.

use std::path::{Path, PathBuf};

use gec_database::{Database, DatabaseError, Server, Writes};
use gec_os::file::{self, Lock};
use gec_records::Time;
use gec_records::buffer::collect;
use gec_records::checkpoint::Origin;
use gec_records::key::{KeyId, Signer, write_jwks};

use crate::challenge::Challenges;
use crate::store::{SCHEMA, Store, TABLES};
use crate::trust::TrustFile;
use crate::{AttestationStatus, Error, KeyStatus, OpenError, Status};

const FILE: &str = "verifier.db";
const LOCK: &str = "verifier.lock";

#[derive(Clone)]
pub struct Config {
    /// On SQLite it is made if need be, and holds `verifier.db`.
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
    pub(crate) database: Database,
    /// On SQLite, so that the store is not moved while it is in use.
    _lock: Option<Lock>,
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
    /// With its store in SQLite.
    pub fn open(config: Config) -> Result<Self, OpenError> {
        Self::open_on(config, None)
    }

    /// With its store on PostgreSQL, if there is a `server`. Any number of replicas may share it.
    pub fn open_on(config: Config, server: Option<&Server>) -> Result<Self, OpenError> {
        let Config { state_dir, signer, trust_path, result_lifetime_seconds } = config;
        if result_lifetime_seconds == 0 {
            return Err(OpenError::Lifetime);
        }
        let trust = TrustFile::open(&trust_path, signer.public())?;
        let (_lock, database) = match server {
            Some(server) => (None, Database::on_server(server, &SCHEMA)?),
            None => {
                file::create_directory(&state_dir)?;
                let lock = Lock::share(state_dir.join(LOCK))?;
                (Some(lock), Database::in_file(&state_dir.join(FILE), &SCHEMA)?)
            }
        };
        let challenges = Challenges::default();
        Ok(Self { signer, trust, result_lifetime_seconds, challenges, database, _lock })
    }

    /// Fails if a verifier is using the SQLite store, and keeps any from starting on it.
    pub fn lock_store(state_dir: &Path) -> Result<Lock, OpenError> {
        Ok(Lock::acquire(state_dir.join(LOCK))?)
    }

    /// Copies the SQLite store to PostgreSQL, under [`Self::lock_store`]. Returns the number of rows.
    pub fn copy_store(state_dir: &Path, server: &Server) -> Result<u64, DatabaseError> {
        SCHEMA.import(&state_dir.join(FILE), TABLES, server)
    }

    /// How many of an instance's entries a copy of the SQLite store has witnessed.
    pub fn witnessed_in(state_dir: &Path, instance: KeyId) -> Result<u64, Error> {
        Database::in_file(&state_dir.join(FILE), &SCHEMA)?.read(|connection| {
            Ok(Store(connection).instance(instance)?.map_or(0, |known| known.chain.size()))
        })
    }

    pub fn status(&self, instance: KeyId) -> Result<Status, Error> {
        self.read(|store| {
            let witnessed = store.enrolled(instance)?.chain.head();
            let newest = store.newest_attestation(instance)?;
            let keys = store.keys(instance)?.into_iter().map(|key| KeyStatus {
                key_id: key.public.id(),
                public_key: key.public,
                compromised: key.compromised,
                witnessed: key.witnessed,
            });
            let attestation = AttestationStatus {
                attestation_id: newest.id,
                issued_at: newest.issued_at,
                expires_at: newest.expires_at,
                root_of_trust: newest.root_of_trust,
            };
            let (boots, notices) = (store.boots(instance)?, store.notices(instance)?);
            Ok(Status {
                witnessed,
                keys: keys.collect(),
                attestation,
                boots,
                notices,
                policy_version: store.policy_version(instance)?,
                replaceable_until: store.replaceable_until(instance)?,
            })
        })
    }

    /// A note, cosigned at `now`, over all of an instance's log that has been witnessed.
    pub fn newest_checkpoint(&self, instance: KeyId, now: Time) -> Result<Vec<u8>, Error> {
        let head = self.read(|store| Ok(store.enrolled(instance)?.chain.head()))?;
        Ok(collect(|out| Origin { instance, epoch: 0 }.vouch(head, &self.signer, now, out)))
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
        self.database.read(|connection| work(Store(connection)))
    }

    /// Commits all that `work` does or, if it refuses, only the notice that the refusal calls for.
    pub(crate) fn transact<T>(
        &self,
        now: Time,
        work: impl FnOnce(Store<'_>) -> Result<T, Refusal>,
    ) -> Result<T, Error> {
        self.transact_on(Writes::Anything, now, work)
    }

    pub(crate) fn transact_on<T>(
        &self,
        writes: Writes<'_>,
        now: Time,
        work: impl FnOnce(Store<'_>) -> Result<T, Refusal>,
    ) -> Result<T, Error> {
        let Refusal { error, instance } =
            match self.database.write(writes, |connection| work(Store(connection))) {
                Ok(answer) => return Ok(answer),
                Err(refusal) => refusal,
            };
        if let Some((instance, kind)) = instance.zip(error.notice()) {
            let detail = format!("{}: {error}", error.code());
            self.database.write(Writes::Part(&instance.0.0), |connection| {
                Store(connection).raise(instance, kind, &detail, now)
            })?;
        }
        Err(*error)
    }
}
