//! Why a boot ended, or a piece of work failed.

use gec_database::DatabaseError;
use gec_records::outcome::Code;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the enclave could not be started: {0}")]
    Launch(String),
    #[error("the connection to the enclave failed: {0}")]
    Link(String),
    #[error("the enclave refused ({code}): {detail}")]
    Enclave { code: Code, detail: String },
    #[error(transparent)]
    Verifier(#[from] gec_kia_verifier::ClientError),
    #[error(transparent)]
    Transparency(#[from] gec_transparency::ClientError),
    #[error(transparent)]
    Journal(#[from] crate::journal::JournalError),
    #[error(transparent)]
    File(#[from] gec_os::file::FileError),
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Open(#[from] DatabaseError),
    #[error("the index, index.db, failed: {0}")]
    Database(#[from] rusqlite::Error),
    #[error("the index, index.db, is damaged: {0}")]
    Index(String),
    #[error("the journal is damaged at entry {0}; restore it from a backup")]
    Misread(u64),
    #[error("a stored record cannot be read: {0}")]
    Record(#[from] gec_records::json::DecodeError),
    #[error("{0}")]
    Stored(String),
    #[error(
        "instance {instance} is served by another host ({host}), so this one is fenced off; \
         one log has one writer"
    )]
    Fenced { instance: String, host: String },
    #[error("{0}")]
    Behind(String),
    #[error("{0}")]
    Clock(String),
    #[error("the host is stopping")]
    Stopping,
}

impl Error {
    /// Whether a segment of the journal was needed that is not there.
    pub fn is_away(&self) -> bool {
        matches!(self, Self::Journal(crate::journal::JournalError::Away { .. }))
    }

    /// Whether the index is wrong in itself, so that making it again would help.
    pub(crate) fn is_index_damage(&self) -> bool {
        use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase, Unknown};
        use rusqlite::ffi::{SQLITE_CONSTRAINT_PRIMARYKEY, SQLITE_CONSTRAINT_UNIQUE};
        match self {
            Self::Index(_) => true,
            Self::Database(error) | Self::Open(DatabaseError::Open { cause: error, .. }) => {
                // `Unknown` is a table or column that is gone, and no code a value of another type.
                error.sqlite_error().is_none_or(|cause| {
                    matches!(cause.code, DatabaseCorrupt | NotADatabase | Unknown)
                        || [SQLITE_CONSTRAINT_PRIMARYKEY, SQLITE_CONSTRAINT_UNIQUE]
                            .contains(&cause.extended_code.get())
                })
            }
            _ => false,
        }
    }

    /// Whether booting again would only meet the same verdict.
    pub fn needs_operator(&self) -> bool {
        match self {
            Self::Verifier(gec_kia_verifier::ClientError::Refused { code, .. }) => {
                !code.starts_with("NONCE_")
            }
            Self::Enclave { code, .. } => !matches!(code, Code::Internal | Code::Unavailable),
            Self::Journal(error) => !matches!(error, crate::journal::JournalError::Io { .. }),
            Self::File(error) => error.is_not_found(),
            Self::Open(error) => {
                matches!(error, DatabaseError::Url(_) | DatabaseError::Newer { .. })
            }
            Self::Fenced { .. } | Self::Behind(_) => true,
            _ => false,
        }
    }
}
