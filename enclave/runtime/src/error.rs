//! Why the runtime refused a command, or ended.

use std::io;

use gec_core::Refusal;
use gec_records::buffer::Full;
use gec_records::json::JsonError;
use gec_records::outcome::Code;
use gec_records::wire::FrameError;

use crate::guest::GuestError;
use crate::snp::SnpError;
use crate::tpm::TpmError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("this is the enclave's runtime; `gec up` starts it")]
    NotStartedByHost,
    #[error(transparent)]
    Guest(#[from] GuestError),
    #[error("the machine has no TPM 2.0 that works: {0}")]
    NoTpm(String),
    #[error("this kind of machine cannot {0}")]
    Unable(&'static str),
    #[error(transparent)]
    Tpm(#[from] TpmError),
    #[error(transparent)]
    Snp(#[from] SnpError),
    #[error("the sealed key is not a seed and an instance id")]
    SealedKey,

    // The host's doing.
    #[error(transparent)]
    Link(#[from] io::Error),
    #[error(transparent)]
    Wire(#[from] FrameError),
    #[error(transparent)]
    Refused(Box<Refusal>),

    // Our own.
    #[error(transparent)]
    Json(#[from] JsonError),
    #[error(transparent)]
    Full(#[from] Full),
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(Box::new(refusal))
    }
}

impl Error {
    /// What the host is told.
    pub(crate) fn refusal(&self) -> (Code, String) {
        match self {
            Self::Refused(refusal) => (refusal.code, refusal.detail.to_string()),
            other => (Code::Unavailable, other.to_string()),
        }
    }
}
