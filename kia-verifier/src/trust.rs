//! The trust file. It is read for each request, so a change takes effect at once.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use gec_os::file::{self, FileError};
use gec_records::anchors::{OWN_TRUST_VERSION, Trust};
use gec_records::json::Json;
use gec_records::key::{Ed25519, KeyId};

use crate::Error;

const MAX_BYTES: u64 = 16 << 20;

/// While the trust file has one of these faults, the verifier vouches for nothing.
#[derive(Debug, thiserror::Error)]
pub enum TrustError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{path} is not a trust file: {problem}")]
    Malformed { path: PathBuf, problem: String },
    #[error("{path} has version {found}, and this program reads up to {OWN_TRUST_VERSION}")]
    Version { path: PathBuf, found: u64 },
    #[error("{path} does not list this verifier's key; add {key} to `verifier_keys`")]
    NotListed { path: PathBuf, key: Ed25519 },
}

pub(crate) struct TrustFile {
    path: PathBuf,
    verifier: Ed25519,
    /// The text that was last read, and its canonical form.
    last: Mutex<Option<(String, Arc<[u8]>)>>,
}

impl TrustFile {
    pub fn open(path: &Path, verifier: Ed25519) -> Result<Self, TrustError> {
        let file = Self { path: path.to_owned(), verifier, last: Mutex::default() };
        file.with(|_| Ok::<_, TrustError>(()))?;
        Ok(file)
    }

    /// Runs `work` with the file as it is now.
    pub fn with<T, E: From<TrustError>>(
        &self,
        work: impl FnOnce(&Trust<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let canonical = self.canonical()?;
        work(&self.decode(&canonical)?)
    }

    fn canonical(&self) -> Result<Arc<[u8]>, TrustError> {
        let text = file::read_text(&self.path, MAX_BYTES)?;
        let mut last = gec_os::lock(&self.last);
        if let Some((_, canonical)) = last.as_ref().filter(|(known, _)| *known == text) {
            return Ok(canonical.clone());
        }
        let mut canonical = Vec::new();
        Json::parse(text.as_bytes(), &mut canonical).map_err(|error| self.malformed(error))?;
        Ok(last.insert((text, canonical.into())).1.clone())
    }

    fn decode<'a>(&self, canonical: &'a [u8]) -> Result<Trust<'a>, TrustError> {
        let json = Json::assume_canonical(canonical).map_err(|error| self.malformed(error))?;
        let trust: Trust<'a> = json.decode().map_err(|error| self.malformed(error))?;
        if !(1..=OWN_TRUST_VERSION).contains(&trust.version) {
            return Err(TrustError::Version { path: self.path.clone(), found: trust.version });
        }
        trust.check().map_err(|fault| self.malformed(fault))?;
        if !trust.verifier_keys.iter().any(|key| key == self.verifier) {
            return Err(TrustError::NotListed { path: self.path.clone(), key: self.verifier });
        }
        Ok(trust)
    }

    fn malformed(&self, problem: impl ToString) -> TrustError {
        TrustError::Malformed { path: self.path.clone(), problem: problem.to_string() }
    }
}

/// Only the operator's own verifier takes whichever instance comes first.
pub(crate) fn require_listed(trust: &Trust<'_>, instance: KeyId) -> Result<(), Error> {
    let listed = &trust.gec_instance_ids;
    if (listed.is_empty() && !trust.is_readers_own()) || listed.iter().any(|id| id == instance) {
        Ok(())
    } else {
        Err(Error::InstanceNotListed(instance))
    }
}
