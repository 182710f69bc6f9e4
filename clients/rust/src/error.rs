//! Why a request has no result.

use gec_records::Time;
use gec_records::outcome::Code;
use gec_transport::http::HttpError;
use serde_json::Value;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Http(#[from] HttpError),
    /// `acknowledged` says whether the enclave signed the refusal. If not, it is the host's word.
    #[error("{code}: {}", detail.escape_debug())]
    Refused { code: String, detail: String, acknowledged: bool },
    #[error("the GEC cannot be trusted: {0}")]
    Untrusted(String),
    #[error("the GEC's attestation expired at {0}, so its word is not taken; is its verifier up?")]
    Expired(Time),
    #[error("the request cannot be sent: {0}")]
    Unsendable(String),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl Error {
    pub fn code(&self) -> Option<&str> {
        if let Self::Refused { code, .. } = self { Some(code) } else { None }
    }

    /// Whether the same request may yet be acknowledged.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Http(error) => error.is_transient(),
            Self::Expired(_) => true,
            Self::Refused { code, acknowledged: false, .. } => {
                Code::parse(code).is_some_and(|code| matches!(code.status(), 408 | 429 | 503))
            }
            _ => false,
        }
    }
}

pub(crate) fn untrusted(cause: impl std::fmt::Display) -> Error {
    Error::Untrusted(cause.to_string())
}

pub(crate) fn unsendable(cause: impl std::fmt::Display) -> Error {
    Error::Unsendable(cause.to_string())
}

pub(crate) fn refused(problem: &Value, acknowledged: bool) -> Error {
    let text = |name| problem[name].as_str().unwrap_or_default().to_owned();
    Error::Refused {
        code: text("code").escape_debug().to_string(),
        detail: text("detail"),
        acknowledged,
    }
}
