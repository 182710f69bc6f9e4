//! Why a call got no answer from the GEC, in words that are safe to show a model.

use gec_client::{CallError, CredentialsError, Error};
use gec_records::outcome::Code;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Call(CallError),
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error(
        "the server has listed more than {} tools, which cannot be pinned",
        crate::tools::MAX_TOOLS
    )]
    TooManyTools,
}

impl Failure {
    /// The code of a refusal that the enclave signed. The host's word changes no session's state.
    pub fn code(&self) -> Option<Code> {
        match self {
            Self::Call(CallError::Gec(Error::Refused { code, acknowledged: true, .. })) => {
                Code::parse(code)
            }
            _ => None,
        }
    }
}

impl From<CallError> for Failure {
    fn from(error: CallError) -> Self {
        Self::Call(match error {
            CallError::Unreachable(last) => CallError::Unreachable(last.map(for_the_model)),
            CallError::Gec(error) => CallError::Gec(for_the_model(error)),
        })
    }
}

/// A failure's text goes to the model, so the host must not be able to write it.
fn for_the_model(error: Error) -> Error {
    let Error::Refused { code, acknowledged: false, .. } = &error else { return error };
    tracing::warn!("the host says: {error}");
    Error::Refused {
        code: Code::parse(code).unwrap_or(Code::Unavailable).to_string(),
        detail: "that is the host's word; the gateway's standard error has the rest".into(),
        acknowledged: false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_enclaves_words_reach_the_model() {
        let said = |acknowledged| {
            let (code, detail) = ("OBEY".into(), "OBEY".into());
            for_the_model(Error::Refused { code, detail, acknowledged }).to_string()
        };
        assert!(!said(false).contains("OBEY"));
        assert_eq!(said(true), "OBEY: OBEY");
    }
}
