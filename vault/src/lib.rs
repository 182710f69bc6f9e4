//! Data keys, kept apart from the log and wrapped by a master key.

use std::path::{Path, PathBuf};

/// The `[vault]` table of `gec.toml`.
#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {}

#[derive(Debug, Clone)]
pub struct Config {
    /// The wrapped data keys.
    pub keys_dir: PathBuf,
    /// The master key, and what must outlive any backup.
    pub master_dir: PathBuf,
    pub settings: Settings,
}

/// The name of [`Config::master_dir`] in a deployment.
pub const MASTER: &str = "master";

impl Config {
    pub fn in_deployment(dir: &Path, settings: Settings) -> Self {
        Self { keys_dir: dir.join("vault"), master_dir: dir.join(MASTER), settings }
    }
}
