//! The HTTPS API.

mod console;
mod openapi;
mod package;
mod request;
mod signals;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::FromRequestParts;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use gec_records::outcome::Code;
use gec_service::problem::{Problem, with_fallbacks};

use crate::serving::{Serving, lock};
use crate::store::Store;
use crate::{Error, Host};

type Answered<T = Response> = Result<T, Problem>;

/// How long a request's body may take to arrive.
const BODY_DEADLINE: Duration = Duration::from_secs(10);

pub(crate) fn router(host: Arc<Host>) -> Router {
    let routes = Router::new()
        .route("/v1/requests", post(request::post))
        .route("/v1/packages/{id}", post(package::download))
        .route("/v1/attestation", get(attestation))
        .route("/v1/checkpoint", get(checkpoint))
        .route("/v1/ssf/poll", post(signals::poll))
        .route("/v1/ssf/events", post(signals::receive))
        .route("/.well-known/ssf-configuration", get(signals::configuration))
        .route("/.well-known/jwks.json", get(jwks))
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/readyz", get(ready))
        .merge(console::routes())
        .merge(openapi::routes());
    with_fallbacks(routes).with_state(host)
}

/// The boot that is serving now.
#[derive(Clone)]
struct Boot(Arc<Serving>);

impl FromRequestParts<Arc<Host>> for Boot {
    type Rejection = Problem;

    async fn from_request_parts(
        _: &mut axum::http::request::Parts,
        host: &Arc<Host>,
    ) -> Answered<Self> {
        host.serving().map(Self).ok_or_else(|| Error::Stopping.into())
    }
}

impl std::ops::Deref for Boot {
    type Target = Serving;

    fn deref(&self) -> &Serving {
        &self.0
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Enclave { code, detail } if matches!(code.status(), 429 | 503) => {
                Self::new(code, detail).retry_after(1)
            }
            Error::Enclave { code, detail } => Self::new(code, detail),
            Error::Stopping => Self::new(
                Code::Unavailable,
                "no enclave is serving just now; send the same request again",
            )
            .retry_after(1),
            other => Self::internal(other),
        }
    }
}

/// Keeps the workers from pausing to batch while a caller waits for them.
struct Waiting<'a>(&'a Serving);

impl<'a> Waiting<'a> {
    fn on(serving: &'a Serving) -> Self {
        serving.waiting.fetch_add(1, SeqCst);
        serving.hurry();
        Self(serving)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, SeqCst);
    }
}

impl Boot {
    /// Runs a query once the index holds all that is durable now.
    async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Store) -> Result<T, Error> + Send + 'static,
    ) -> Answered<T> {
        let (durable, mut indexed) = (self.durable.load(SeqCst), self.indexed.subscribe());
        self.wake.index.wake();
        let caught_up = indexed.wait_for(|size| *size >= durable || self.has_ended());
        if tokio::time::timeout(self.config.hold, caught_up).await.is_err() || self.has_ended() {
            return Err(Problem::new(Code::Unavailable, "the index is behind the log; try again")
                .retry_after(1));
        }
        let serving = self.0.clone();
        Ok(tokio::task::spawn_blocking(move || serving.read(query))
            .await
            .map_err(Problem::internal)??)
    }
}

fn json(body: Vec<u8>) -> Response {
    ([(CONTENT_TYPE, "application/json")], body).into_response()
}

/// What a caller needs in order to trust the key that signs its acknowledgements.
async fn attestation(boot: Boot) -> Response {
    let current = lock(&boot.attestation);
    let (instance, result) = (boot.instance, serde_json::Value::from(current.result.as_str()));
    let start = format!(r#"{{"gec_instance_id":"{instance}","result":{result},"evidence":"#);
    json([start.as_bytes(), &current.evidence, b"}"].concat())
}

async fn jwks(boot: Boot) -> Answered {
    let keys = boot.query(Store::keys).await?;
    let body =
        gec_records::buffer::collect(|out| gec_records::key::write_jwks(keys.into_iter(), out));
    Ok(([(CONTENT_TYPE, "application/jwk-set+json")], body).into_response())
}

async fn checkpoint(boot: Boot) -> Answered<String> {
    let note = std::fs::read_to_string(boot.config.files.checkpoint());
    note.map_err(|_| {
        Problem::new(Code::WitnessPending, "no checkpoint has been cosigned yet").retry_after(1)
    })
}

async fn ready(boot: Boot) -> Answered<&'static str> {
    match Instant::now() < lock(&boot.attestation).expires_at {
        true => Ok("ready\n"),
        false => Err(Problem::new(Code::AttestationLost, "the attestation has expired")),
    }
}
