//! The embedded transparency service: its registration policy and its receipts.

mod mark;
mod routes;
mod store;
mod tree;

use std::path::Path;

use gec_database::{DatabaseError, Server};
use gec_os::file::FileError;
use gec_records::Digest;
use gec_records::buffer::collect;
use gec_records::key::{Ed25519, KeyId, PublicKey, Signer};
use gec_records::scitt::{CoseError, Protected, Sign1, write_receipt};

pub use self::routes::router;
pub use self::store::{Child, StoreError};
use self::store::{NewEntry, Store};
use crate::issuers::{Issuers, Unavailable};

pub const MAX_STATEMENT: usize = 16 << 20;
/// Two claims of this size still fit a receipt's header.
const MAX_CLAIM: usize = 1024;

/// The registration policy.
pub struct Policy {
    /// Names this service: the `iss` of its receipts.
    pub uri: String,
    pub issuers: Box<dyn Issuers>,
}

impl Policy {
    pub fn new(uri: impl Into<String>, issuers: impl Issuers + 'static) -> Self {
        Self { uri: uri.into(), issuers: Box::new(issuers) }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the transparency service's URI must have 1 to {MAX_CLAIM} bytes")]
    Uri,
    #[error("{0} is damaged; if the store beside it is whole, remove that file")]
    Mark(std::path::PathBuf),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Database(#[from] DatabaseError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Debug, thiserror::Error)]
pub enum RegisterError {
    #[error("a statement may have at most {MAX_STATEMENT} bytes")]
    TooLarge,
    #[error("the statement is refused: {0}")]
    Cose(#[from] CoseError),
    #[error("the statement's payload is detached: attach it")]
    PayloadMissing,
    #[error("the statement's protected `{0}` must be text of 1 to {MAX_CLAIM} bytes, without NUL")]
    Claim(&'static str),
    #[error("the statement's protected `kid` must be a key id in 64 lower-case hex digits")]
    KeyId,
    #[error("the key {0} may not register here: have it certified first")]
    UnknownIssuer(KeyId),
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// One log. Its methods block, and may be called from many threads.
pub struct Service {
    store: Store,
    signer: Signer,
    policy: Policy,
}

impl Service {
    /// Opens the log in `directory`, or starts one. `signer` need not be the key of earlier runs,
    /// and if it is, the store must hold all that was logged under it.
    pub fn open(
        directory: impl AsRef<Path>,
        signer: Signer,
        policy: Policy,
    ) -> Result<Self, OpenError> {
        Self::open_on(directory, None, signer, policy)
    }

    /// As [`Self::open`], but on PostgreSQL if there is a `server`. Processes may share that log.
    pub fn open_on(
        directory: impl AsRef<Path>,
        server: Option<&Server>,
        signer: Signer,
        policy: Policy,
    ) -> Result<Self, OpenError> {
        Self::open_apart(directory.as_ref(), directory.as_ref(), server, signer, policy)
    }

    /// As [`Self::open_on`], for a key that is not kept in `directory`. How far the log has got is
    /// noted in `beside_key`, so that it lasts as long as the key.
    pub fn open_apart(
        directory: &Path,
        beside_key: &Path,
        server: Option<&Server>,
        signer: Signer,
        policy: Policy,
    ) -> Result<Self, OpenError> {
        if !(1..=MAX_CLAIM).contains(&policy.uri.len()) {
            return Err(OpenError::Uri);
        }
        Ok(Self {
            store: Store::open(directory, beside_key, server, signer.public())?,
            signer,
            policy,
        })
    }

    /// Fails if the service with this key would refuse its store. It may be running.
    pub fn check_store(
        directory: &Path,
        server: Option<&Server>,
        key: Ed25519,
    ) -> Result<(), OpenError> {
        Store::check(directory, directory, server, key)
    }

    /// Fails if a service is using the SQLite log, and keeps any from starting on it.
    pub fn lock_store(directory: &Path) -> Result<gec_os::file::Lock, OpenError> {
        Store::lock(directory)
    }

    /// Copies the SQLite log to PostgreSQL, under [`Self::lock_store`]. Returns the number of rows.
    pub fn copy_store(directory: &Path, server: &Server) -> Result<u64, OpenError> {
        Store::copy(directory, server)
    }

    /// Logs a statement durably, unless it is there already. Returns its id and a receipt.
    /// The id is the SHA-256 of the statement with an empty unprotected header.
    pub fn register(&self, statement: &[u8]) -> Result<(Digest, Vec<u8>), RegisterError> {
        if statement.len() > MAX_STATEMENT {
            return Err(RegisterError::TooLarge);
        }
        let message = Sign1::parse(statement)?;
        let statement = collect(|out| message.write_registered(out));
        let id = Digest::of(&statement);
        // These very bytes passed the policy once, so a retry works while the verifier is down.
        if let Some(receipt) = self.receipt(id)? {
            return Ok((id, receipt));
        }

        let header = message.protected;
        let issuer = claim("iss", header.issuer)?;
        let subject = claim("sub", header.subject)?;
        let parent = header.causal_parent_id.map(|id| claim("causal_parent_id", Some(id)));
        let causal_parent_id = parent.transpose()?;
        self.authenticate(&message)?;
        self.store.append(NewEntry { id, issuer, subject, causal_parent_id, statement })?;
        Ok((id, self.receipt(id)?.ok_or(StoreError::SharedCommit)?))
    }

    fn authenticate(&self, message: &Sign1<'_>) -> Result<(), RegisterError> {
        let payload = message.payload.ok_or(RegisterError::PayloadMissing)?;
        let id = message.protected.key_id.and_then(|id| str::from_utf8(id).ok()?.parse().ok());
        let id = id.ok_or(RegisterError::KeyId)?;
        let key = self.policy.issuers.key(id)?.filter(|key| key.id() == id);
        let key = key.ok_or(RegisterError::UnknownIssuer(id))?;
        Ok(message.verify(&PublicKey::Ed25519(key), payload)?)
    }

    /// A receipt for an entry, under the present key and for the tree as it now stands.
    pub fn receipt(&self, id: Digest) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.store.prove(id)?.map(|proof| {
            let key_id = self.signer.id().to_string();
            let header = Protected {
                key_id: Some(key_id.as_bytes()),
                issuer: Some(&self.policy.uri),
                subject: Some(&proof.subject),
                ..Protected::default()
            };
            let (head, index) = (proof.head, proof.index);
            collect(|out| write_receipt(&self.signer, &header, head, index, &proof.path, out))
        }))
    }

    /// A statement as it was logged. No route serves it, since the API authenticates no reader.
    pub fn statement(&self, id: Digest) -> Result<Option<Vec<u8>>, StoreError> {
        self.store.statement(id)
    }

    /// Up to `limit` entries that name this causal parent, in order from leaf `from`.
    pub fn children(
        &self,
        parent: &str,
        from: u64,
        limit: usize,
    ) -> Result<Vec<Child>, StoreError> {
        self.store.children(parent, from, limit)
    }

    pub fn size(&self) -> Result<u64, StoreError> {
        self.store.size()
    }

    /// Every key that this log has had, the present one first.
    pub fn keys(&self) -> &[Ed25519] {
        self.store.keys()
    }
}

fn claim(name: &'static str, value: Option<&str>) -> Result<String, RegisterError> {
    let value =
        value.filter(|value| (1..=MAX_CLAIM).contains(&value.len()) && !value.contains('\0'));
    value.map(str::to_owned).ok_or(RegisterError::Claim(name))
}
