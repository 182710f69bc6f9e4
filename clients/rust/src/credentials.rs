//! The one file that an agent needs: where its GEC is, whom to trust, its key and its mandate.

use std::io::Write;
use std::path::{Path, PathBuf};

use ed25519_dalek::SigningKey;
use ed25519_dalek::pkcs8::DecodePrivateKey;
use gec_os::file::{self, FileError};
use gec_records::Name;
use gec_records::json::Json;
use gec_records::key::Signer;
use serde_json::Value;

use crate::{Caller, Client};

const LIMIT: u64 = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum CredentialsError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{path} is not an agent's credentials: {reason}; make them with `gec agent add`")]
    Invalid { path: PathBuf, reason: String },
    #[error("{path} is of version {version}, which needs a newer gec")]
    Newer { path: PathBuf, version: u64 },
}

#[derive(serde::Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Credentials {
    pub version: u64,
    pub agent: String,
    pub url: String,
    /// PEM. Without it, the public roots are trusted.
    pub ca: Option<String>,
    /// The deployment's trust file.
    pub trust: Value,
    /// PKCS#8 PEM.
    pub key: String,
    pub object: String,
    pub object_type: String,
    pub mandate: String,
}

impl Credentials {
    pub const VERSION: u64 = 1;

    pub fn read(path: &Path) -> Result<Self, CredentialsError> {
        let text = file::read_text(path, LIMIT)?;
        let value: Value = serde_json::from_str(&text).map_err(|error| invalid(path, error))?;
        match value["version"].as_u64() {
            Some(Self::VERSION) => serde_json::from_str(&text).map_err(|why| invalid(path, why)),
            Some(version @ 2..) => Err(CredentialsError::Newer { path: path.to_owned(), version }),
            _ => Err(invalid(path, "its `version` must be the number 1")),
        }
    }

    /// Only its owner can read the file.
    pub fn write(&self, path: &Path) -> Result<(), CredentialsError> {
        let text = serde_json::to_string_pretty(self).map_err(|error| invalid(path, error))?;
        Ok(file::write_secret(path, text + "\n")?)
    }

    /// Nothing is sent yet. `path` names the file in an error.
    pub(crate) fn connect(&self, path: &Path) -> Result<(Client, Caller), CredentialsError> {
        let at = |field: &str, why: &dyn std::fmt::Display| {
            invalid(path, format_args!("`{field}`: {why}"))
        };
        let id = self.agent.parse::<Name>().map_err(|why| at("agent", &why))?;
        if self.key.is_empty() {
            return Err(at(
                "key",
                &"it is empty until the agent runs `gec party accept` on this file",
            ));
        }
        let key = SigningKey::from_pkcs8_pem(self.key.trim())
            .map_err(|_| at("key", &"it must be an Ed25519 key in PKCS#8 PEM"))?;
        let mut canonical = Vec::new();
        let trust = Json::parse(self.trust.to_string().as_bytes(), &mut canonical);
        let trust =
            trust.map_err(|why| at("trust", &why))?.decode().map_err(|why| at("trust", &why))?;
        // The HTTP client takes its roots from a file.
        let stage = |pem: &String| {
            let mut staged = tempfile::NamedTempFile::new()?;
            staged.write_all(pem.as_bytes()).map(|()| staged)
        };
        let ca = self.ca.as_ref().map(stage).transpose().map_err(|why| at("ca", &why))?;
        let client = Client::new(&self.url, ca.as_ref().map(|ca| ca.path()), &trust)
            .map_err(|why| invalid(path, why))?;
        Ok((client, Caller { id, signer: Signer::from_seed(key.as_bytes()) }))
    }
}

fn invalid(path: &Path, reason: impl std::fmt::Display) -> CredentialsError {
    CredentialsError::Invalid { path: path.to_owned(), reason: reason.to_string() }
}
