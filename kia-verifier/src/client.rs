//! A blocking client of the verifier's HTTP API.

use std::fmt::Display;

use gec_records::Time;
use gec_records::checkpoint::TreeHead;
use gec_records::key::KeyId;
use gec_transport::http::{self, Method, Request};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::api::{self, Attested, Challenge, Status, Witnessed};

/// An answer may hold an ALE for each of the sessions that one lapse revoked.
const MAX_ANSWER: u64 = 256 << 20;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ClientError {
    /// The verifier judged the request. The codes are those of [`crate::Error::code`].
    #[error("the verifier refused ({code}): {detail}")]
    Refused { code: String, detail: String },
    #[error("the verifier has witnessed {witnessed} entries: send all that follow them")]
    EntriesMissing { witnessed: u64 },
    /// There was no verdict, though the request may have taken effect. Try again.
    #[error("the verifier is unreachable: {0}")]
    Unreachable(String),
}

#[derive(Deserialize)]
struct Problem {
    code: String,
    detail: String,
    witnessed: Option<u64>,
}

/// Clones share their connections.
#[derive(Clone)]
pub struct Client(http::Client);

impl Client {
    pub fn new(http: http::Client) -> Self {
        Self(http)
    }

    /// Both arguments are empty for an enclave without a TPM.
    pub fn challenge(
        &self,
        ek_certificate: &[u8],
        ak_public: &[u8],
    ) -> Result<Challenge, ClientError> {
        let (ek_certificate, ak_public) = (ek_certificate.to_vec(), ak_public.to_vec());
        self.post("/v1/challenges", &api::ChallengeRequest { ek_certificate, ak_public })
    }

    /// This uses the challenge up, whatever the outcome.
    pub fn attest(&self, evidence: &[u8], activation: &[u8]) -> Result<Attested, ClientError> {
        let (evidence, activation) = (evidence.to_vec(), activation.to_vec());
        self.post("/v1/attestations", &api::AttestRequest { evidence, activation })
    }

    /// `entries` are the log's lines from the witnessed size, or earlier, up to the checkpoint's.
    pub fn witness(&self, checkpoint: &[u8], entries: &[u8]) -> Result<Witnessed, ClientError> {
        let body = api::join_witness_request(checkpoint, entries);
        send(self.0.request(Method::POST, "/v1/checkpoints").body("application/jsonl", &body))
    }

    pub fn status(&self, instance: KeyId) -> Result<Status, ClientError> {
        send(self.0.request(Method::GET, &format!("/v1/instances/{instance}")))
    }

    pub fn order(&self, token: &str) -> Result<(), ClientError> {
        self.post::<IgnoredAny>("/v1/orders", &api::OrderRequest { order: token.into() }).map(drop)
    }

    /// Reports that the enclave which was given `result` would not resume from the log at `found`.
    pub fn report_rollback(&self, result: &str, found: TreeHead) -> Result<(), ClientError> {
        let report = api::RollbackReport { result: result.into(), found };
        self.post::<IgnoredAny>("/v1/rollbacks", &report).map(drop)
    }

    pub fn health(&self) -> Result<(), ClientError> {
        send::<IgnoredAny>(self.0.request(Method::GET, "/healthz")).map(drop)
    }

    /// What its clock says. A verifier of an earlier release does not tell.
    pub fn time(&self) -> Result<Option<Time>, ClientError> {
        let health: serde_json::Value = send(self.0.request(Method::GET, "/healthz"))?;
        Ok(health["time"].as_str().and_then(|time| time.parse().ok()))
    }

    fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        request: &impl Serialize,
    ) -> Result<T, ClientError> {
        let body = serde_json::to_vec(request).map_err(unreachable)?;
        send(self.0.request(Method::POST, path).body("application/json", &body))
    }
}

fn send<T: DeserializeOwned>(request: Request<'_>) -> Result<T, ClientError> {
    let answer = request.limit(MAX_ANSWER).send().map_err(unreachable)?;
    let foreign =
        |error| unreachable(format!("the answer, {}, is not a verifier's: {error}", answer.status));
    if answer.is_success() {
        return serde_json::from_slice(&answer.body).map_err(foreign);
    }
    let Problem { code, detail, witnessed } =
        serde_json::from_slice(&answer.body).map_err(foreign)?;
    Err(match (answer.status, witnessed) {
        (408 | 429 | 500.., _) => unreachable(format!("{code}: {detail}")),
        (_, Some(witnessed)) => ClientError::EntriesMissing { witnessed },
        (_, None) => ClientError::Refused { code, detail },
    })
}

fn unreachable(cause: impl Display) -> ClientError {
    ClientError::Unreachable(cause.to_string())
}
