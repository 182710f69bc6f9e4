//! Requests to the GEC, each with a deadline.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use gec_client::{Answer, Caller, Client, Error};
use gec_records::outcome::Code;
use serde_json::Value;

use crate::{Credentials, CredentialsError, Options};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the GEC is unreachable: {0}")]
    Unreachable(String),
    #[error(transparent)]
    Gec(#[from] Error),
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error(
        "a human has restricted the agent to one session, which is busy with another call or was given up; if this lasts, restart the gateway"
    )]
    Busy,
}

impl Failure {
    /// The code of a refusal that the enclave signed. The host's word changes no session's state.
    pub fn code(&self) -> Option<&str> {
        match self {
            Self::Gec(Error::Refused { code, acknowledged: true, .. }) => Some(code),
            _ => None,
        }
    }
}

pub struct Link {
    client: Client,
    caller: Caller,
    require_hardware: bool,
    pub mandate: String,
}

impl Link {
    /// Reads the credentials afresh, so that a renewed mandate needs no restart.
    pub fn new(options: &Options) -> Result<Arc<Self>, CredentialsError> {
        let credentials = Credentials::read(&options.credentials)?;
        let (mut client, caller) = credentials.connect(&options.credentials)?;
        client.patience = Duration::ZERO;
        let (require_hardware, mandate) = (options.require_hardware, credentials.mandate);
        Ok(Arc::new(Self { client, caller, require_hardware, mandate }))
    }

    /// After a failure, the request may or may not have taken effect.
    pub fn send(self: &Arc<Self>, operations: Vec<Value>, by: Instant) -> Result<Answer, Failure> {
        let (link, (report, attempts)) = (Arc::clone(self), mpsc::channel());
        // On a thread, because a host that accepts and then says nothing would outlast `by`.
        let sender = std::thread::Builder::new().spawn(move || {
            let mut token = None;
            while Instant::now() < by && {
                let attempt = link.attempt(&operations, &mut token);
                let again = attempt.as_ref().is_err_and(Error::is_transient);
                report.send(attempt).is_ok() && again
            } {
                std::thread::sleep(RETRY_PAUSE);
            }
        });
        sender.map_err(Error::Io)?;
        let mut last = None;
        while let Ok(attempt) = attempts.recv_timeout(by.saturating_duration_since(Instant::now()))
        {
            match attempt {
                Err(error) if error.is_transient() => last = Some(error),
                settled => return Ok(settled.map_err(for_the_model)?),
            }
        }
        let cause = last.map(|error| for_the_model(error).to_string());
        Err(Failure::Unreachable(cause.unwrap_or("it did not answer in time".into())))
    }

    /// The request is signed once, so that every attempt sends the same bytes.
    fn attempt(&self, operations: &[Value], token: &mut Option<String>) -> Result<Answer, Error> {
        let instance = self.checked_attestation()?.instance;
        let token = match token {
            Some(token) => token,
            None => token.insert(self.caller.sign(instance, operations)?),
        };
        let answer = self.client.send_once(token)?;
        // The answer may have come from a new key, with a new attestation.
        self.checked_attestation().map(|_| answer)
    }

    fn checked_attestation(&self) -> Result<gec_client::Attestation, Error> {
        let attestation = self.client.attestation()?;
        let root = attestation.root_of_trust;
        match self.require_hardware && !root.is_hardware() {
            true => Err(Error::Untrusted(format!("its root of trust is `{root}`, not hardware"))),
            false => Ok(attestation),
        }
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
