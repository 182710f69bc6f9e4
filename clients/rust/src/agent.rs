//! An agent's requests, each with a deadline.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use gec_records::{Digest, Uuid};

use crate::{Acknowledged, Batch, Caller, Client, Credentials, CredentialsError, Error, Request};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// After either, the request may or may not have taken effect, unless the enclave refused it.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// The deadline passed. It holds the failure of the last attempt, if one came to an end.
    #[error(
        "the GEC is unreachable: {}",
        .0.as_ref().map_or("it did not answer in time".into(), Error::to_string)
    )]
    Unreachable(Option<Error>),
    #[error(transparent)]
    Gec(#[from] Error),
}

/// An agent with its mandate. Clones share their connections.
#[derive(Clone)]
pub struct Agent {
    link: Arc<(Client, Caller)>,
    pub(crate) mandate: Arc<str>,
    /// As the credentials have it. Salts are made from it.
    key: Arc<str>,
    /// Believe no answer unless the GEC's root of trust is hardware.
    pub require_hardware: bool,
}

impl Agent {
    /// Reads the file that `gec agent add` wrote. Nothing is sent yet.
    pub fn load(credentials: &Path) -> Result<Self, CredentialsError> {
        let read = Credentials::read(credentials)?;
        let (mut client, caller) = read.connect(credentials)?;
        client.patience = Duration::ZERO;
        let (link, mandate) = (Arc::new((client, caller)), read.mandate.into());
        Ok(Self { link, mandate, key: read.key.into(), require_hardware: false })
    }

    /// The hash that the log has for this result of an intent. Its salt takes the agent's key.
    pub fn result_hash(&self, idp_id: Uuid, result: &[u8]) -> Digest {
        let salt = Digest::of_parts(&[self.key.as_bytes(), idp_id.to_string().as_bytes()]);
        Digest::of_parts(&[salt.hex().to_string().as_bytes(), result])
    }

    /// As [`Client::keep_acknowledgements`].
    pub fn keep_acknowledgements(&self, path: &Path) -> Result<(), gec_os::file::FileError> {
        self.link.0.keep_acknowledgements(path)
    }

    /// Sends a batch until it is acknowledged, and returns no later than `by`.
    pub fn send(&self, batch: Batch, by: Instant) -> Result<Acknowledged, CallError> {
        let (agent, (report, attempts)) = (self.clone(), mpsc::channel());
        // On a thread, because a host that accepts and then says nothing would outlast `by`.
        let sender = std::thread::Builder::new().spawn(move || {
            let mut request = None;
            while Instant::now() < by && {
                let attempt = agent.attempt(&batch, &mut request);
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
                settled => return Ok(settled?),
            }
        }
        Err(CallError::Unreachable(last))
    }

    /// The request is signed once, so that every attempt sends the same bytes.
    fn attempt(&self, batch: &Batch, request: &mut Option<Request>) -> Result<Acknowledged, Error> {
        let (client, caller) = &*self.link;
        self.check_root()?;
        let request = match request {
            Some(request) => request,
            None => request.insert(client.request(caller, batch)?),
        };
        let answer = client.post(request)?;
        // The answer may have come from a new key, with a new attestation.
        self.check_root().map(|()| answer)
    }

    fn check_root(&self) -> Result<(), Error> {
        let root = self.link.0.attestation()?.root_of_trust;
        match self.require_hardware && !root.is_hardware() {
            true => Err(Error::Untrusted(format!("its root of trust is `{root}`, not hardware"))),
            false => Ok(()),
        }
    }
}
