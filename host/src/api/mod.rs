//! The HTTPS API.

mod console;
mod monitoring;
mod openapi;
mod package;
mod request;
mod rows;
mod signals;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::extract::FromRequestParts;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use gec_os::lock;
use gec_records::outcome::Code;
use gec_transport::problem::{Problem, with_fallbacks};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout, timeout_at};

use crate::journal::JournalError;
use crate::serving::Serving;
use crate::store::Store;
use crate::{Error, Host};

type Answered<T = Response> = Result<T, Problem>;

/// How long a request's body may take to arrive.
const BODY_DEADLINE: Duration = Duration::from_secs(10);
const QUERY_DEADLINE: Duration = Duration::from_secs(25);

/// Each query has a thread and a connection, which a database that hangs does not give back.
static QUERIES: Semaphore = Semaphore::const_new(8);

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
        .route("/readyz", get(monitoring::ready))
        .route("/metrics", get(monitoring::metrics))
        .merge(console::routes())
        .merge(openapi::routes());
    with_fallbacks(routes)
        .layer(from_fn_with_state(host.clone(), monitoring::count))
        .with_state(host)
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
            // The enclave counts each principal's requests by the minute of the clock.
            Error::Enclave { code: code @ Code::RateLimited, detail } => {
                Self::new(code, detail).retry_after(60 - gec_os::now().seconds() % 60)
            }
            Error::Enclave { code, detail } => Self::new(code, detail),
            Error::Stopping => Self::new(
                Code::Unavailable,
                "no enclave is serving just now; send the same request again",
            ),
            Error::Journal(JournalError::Away { entries, .. }) => {
                let (first, last) = entries.into_inner();
                let detail = format!(
                    "entries {first} to {last} are needed, and their segment is away; the \
                     operator can find it with `gec segments`"
                );
                Self::new(Code::Incomplete, detail)
            }
            failure @ (Error::Database(_) | Error::Open(_) | Error::Index(_)) => {
                tracing::debug!(%failure, "a query failed");
                Self::new(Code::Unavailable, "the database is down; try again")
            }
            other => Self::internal(other),
        }
    }
}

fn database_is_busy() -> Problem {
    Problem::new(Code::Unavailable, "the database is busy or down; try again")
}

impl Boot {
    /// Runs a query once the index holds all that is durable now.
    async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Store) -> Result<T, Error> + Send + 'static,
    ) -> Answered<T> {
        let (durable, mut indexed) = (self.durable.load(SeqCst), self.indexed.subscribe());
        let deadline = Instant::now() + self.config.hold;
        if *indexed.borrow() < durable {
            self.wake.index.wake();
            let is_down = self.index_failures.load(SeqCst) > 0;
            let caught_up = indexed.wait_for(|size| *size >= durable || self.has_ended());
            if is_down || timeout_at(deadline, caught_up).await.is_err() {
                let detail = "the index is behind the log; try again";
                return Err(Problem::new(Code::Unavailable, detail));
            }
        }
        let turn = timeout_at(deadline, QUERIES.acquire()).await;
        let turn = turn.ok().and_then(Result::ok).ok_or_else(database_is_busy)?;
        if self.has_ended() {
            return Err(Error::Stopping.into());
        }
        let serving = self.0.clone();
        let found = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            serving.read(query)
        });
        let found = timeout(QUERY_DEADLINE, found).await.map_err(|_| database_is_busy())?;
        Ok(found.map_err(Problem::internal)??)
    }
}

fn json(body: impl Into<Bytes>) -> Response {
    ([(CONTENT_TYPE, "application/json")], body.into()).into_response()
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
    note.map_err(|_| Problem::new(Code::WitnessPending, "no checkpoint has been cosigned yet"))
}
