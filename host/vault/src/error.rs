//! Why the vault could not do something.

use std::path::{Path, PathBuf};

use gec_os::file::FileError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Open(#[from] gec_database::DatabaseError),
    #[error("the vault's database failed: {0}")]
    Database(#[from] rusqlite::Error),
    #[error("the vault cannot overwrite old keys while another process reads its database")]
    Busy,
    #[error("the disk under {0} is full")]
    Full(PathBuf),
    #[error("a data key cannot be read: {0}")]
    Key(#[from] gec_records::json::DecodeError),
    #[error("{0} is open to other users: run `chmod 600` on it, and consider `gec vault revoke`")]
    Exposed(PathBuf),
    #[error("{0} is damaged, or is not the master key that its name says: put a good copy back")]
    NotMaster(PathBuf),
    #[error(
        "{0} is gone, and its master key is not; run `gec restore`, or move master/ aside to \
         begin a new vault"
    )]
    Lost(PathBuf),
    #[error("master key {0} is gone")]
    NoMaster(String),
    #[error("the HSM cannot be used: {0}")]
    Hsm(String),
    #[error(
        "{0} data keys are wrapped by a master key that is missing, and would be lost for good"
    )]
    Unreadable(u64),
}

pub(crate) fn failed(action: &'static str, path: &Path) -> impl Fn(std::io::Error) -> Error {
    move |cause| FileError::Io { action, path: path.to_owned(), cause }.into()
}
