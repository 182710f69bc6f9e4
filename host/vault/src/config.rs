//! Where the vault is, and who keeps its master key.

use std::path::{Path, PathBuf};

use gec_records::event::privacy::KeyProvider;

use crate::{Error, master};

/// The name of [`Config::master_dir`] in a deployment.
pub const MASTER: &str = "master";

/// The `[vault]` table of `gec.toml`.
#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// Without it, the master key is a file.
    pub pkcs11: Option<Pkcs11>,
}

/// Takes exactly one of `pin_file` and `pin_env`.
#[derive(Debug, Clone, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pkcs11 {
    /// The HSM's shared library.
    pub module: PathBuf,
    /// The label of the token.
    pub token: String,
    pub pin_file: Option<PathBuf>,
    /// The name of an environment variable.
    pub pin_env: Option<String>,
}

#[derive(Debug, Clone)]
pub struct Config {
    /// The wrapped data keys.
    pub keys_dir: PathBuf,
    /// The master key, and what must outlive any backup.
    pub master_dir: PathBuf,
    pub settings: Settings,
}

impl Config {
    /// A relative `pin_file` is taken to be in `dir`.
    pub fn in_deployment(dir: &Path, mut settings: Settings) -> Self {
        if let Some(pin_file) = settings.pkcs11.as_mut().and_then(|hsm| hsm.pin_file.as_mut()) {
            *pin_file = dir.join(&pin_file);
        }
        Self { keys_dir: dir.join("vault"), master_dir: dir.join(MASTER), settings }
    }

    /// Who makes new master keys.
    pub fn provider(&self) -> KeyProvider {
        if self.settings.pkcs11.is_some() { KeyProvider::Pkcs11 } else { KeyProvider::File }
    }

    /// In a new vault, an erasure would find nothing and report success.
    pub fn ensure_not_lost(&self) -> Result<(), Error> {
        let is_new = self.database().metadata().map_or(true, |file| file.len() == 0);
        let has_master = || master::in_directory(&self.master_dir).map(|all| !all.is_empty());
        match is_new && self.master_dir.exists() && has_master()? {
            true => Err(Error::Lost(self.database())),
            false => Ok(()),
        }
    }

    pub fn database(&self) -> PathBuf {
        self.keys_dir.join("keys.db")
    }
}
