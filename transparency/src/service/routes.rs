//! The service's HTTP interface: SCRAPI, a query by causal parent, and a health check.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, RawQuery, State};
use axum::http::header::{CONTENT_TYPE, LOCATION, RETRY_AFTER};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use base64ct::{Base64UrlUnpadded, Encoding};
use gec_database::DatabaseError;
use gec_records::Digest;
use gec_records::key::Ed25519;
use gec_records::scitt::CoseError;
use gec_transport::budget::{MemoryBudget, Workers};
use gec_transport::problem::Problem;
use minicbor::encode::{Encoder, Error, Write};
use serde_json::{Value, json};

use super::{MAX_STATEMENT, RegisterError, Service, StoreError};
use crate::problem::{self, Details};
use crate::{COSE, cbor};

const STATEMENT_TYPES: [&str; 2] = [COSE, "application/scitt-statement+cose"];
const MALFORMED: &str = "Malformed request";
const BODY_DEADLINE: Duration = Duration::from_secs(60);
/// The bytes of statements that may be in progress at once.
const MAX_IN_PROGRESS: usize = 8 * MAX_STATEMENT;
const PAGE: usize = 256;

#[derive(Clone)]
struct Shared {
    service: Arc<Service>,
    budget: MemoryBudget,
    workers: Workers,
}

pub fn router(service: impl Into<Arc<Service>>) -> Router {
    let budget = MemoryBudget::new(MAX_IN_PROGRESS, "too many large statements are in progress");
    Router::new()
        .route("/entries", get(children).post(register))
        .route("/entries/{id}", get(receipt))
        .route("/.well-known/scitt-keys", get(keys))
        .route("/.well-known/scitt-keys/{kid}", get(key))
        .route("/healthz", get(health))
        .fallback(async || Refusal::not_found("there is no such resource"))
        .method_not_allowed_fallback(async || {
            Refusal::plain(StatusCode::METHOD_NOT_ALLOWED, "see the Allow header")
        })
        .with_state(Shared { service: service.into(), budget, workers: Workers::default() })
}

impl Shared {
    async fn run<T: Send + 'static, E: Into<Refusal> + Send + 'static>(
        self,
        work: impl FnOnce(&Service) -> Result<T, E> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.workers.run(move || work(&self.service)).await?.map_err(Into::into)
    }
}

async fn register(
    State(shared): State<Shared>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    let (statement, budget) = shared.budget.read_body(body, MAX_STATEMENT, BODY_DEADLINE).await?;
    let media_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let media_type = media_type.and_then(|value| value.split(';').next()).unwrap_or_default();
    if !STATEMENT_TYPES.iter().any(|known| known.eq_ignore_ascii_case(media_type.trim())) {
        let detail = format!("send the statement as {COSE}");
        return Err(Refusal::plain(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail));
    }
    let registered = shared.run(move |service| {
        let _until_the_work_ends = budget;
        service.register(&statement)
    });
    let (id, receipt) = registered.await?;
    let location = [(LOCATION, format!("/entries/{}", id.hex()))];
    Ok((StatusCode::CREATED, location, [(CONTENT_TYPE, COSE)], receipt).into_response())
}

async fn receipt(
    State(shared): State<Shared>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Response, Refusal> {
    let id = id.ok().and_then(|id| Digest::from_hex(&id)).ok_or_else(|| {
        Refusal::bad_request("Invalid locator", "an entry's id is 64 lower-case hex digits")
    })?;
    let receipt = shared.run(move |service| service.receipt(id)).await?;
    let receipt = receipt.ok_or_else(|| Refusal::not_found("no statement has this SHA-256"))?;
    Ok(([(CONTENT_TYPE, COSE)], receipt).into_response())
}

async fn children(
    State(shared): State<Shared>,
    RawQuery(query): RawQuery,
) -> Result<Response, Refusal> {
    let usage = || Refusal::bad_request(MALFORMED, "give `causal_parent_id`, and `from` if paging");
    let (mut parent, mut from) = (None, 0);
    for (name, value) in form_urlencoded::parse(query.unwrap_or_default().as_bytes()) {
        match &*name {
            "causal_parent_id" => parent = Some(value.into_owned()),
            "from" => from = value.parse().map_err(|_| usage())?,
            _ => return Err(usage()),
        }
    }
    let parent = parent.ok_or_else(usage)?;
    let mut entries = shared.run(move |service| service.children(&parent, from, PAGE + 1)).await?;
    let next = entries.get(PAGE).map(|entry| entry.leaf_index);
    entries.truncate(PAGE);
    Ok(json_response(&json!({ "entries": entries, "next": next })))
}

async fn health(State(shared): State<Shared>) -> Result<Response, Refusal> {
    let size = shared.run(Service::size).await?;
    Ok(json_response(&json!({ "status": "ok", "tree_size": size })))
}

fn json_response(value: &Value) -> Response {
    ([(CONTENT_TYPE, "application/json")], value.to_string()).into_response()
}

async fn keys(State(shared): State<Shared>) -> Response {
    let keys = shared.service.keys();
    cbor_response(cbor(|e| {
        e.array(keys.len() as u64)?;
        keys.iter().try_for_each(|key| write_cose_key(key, e))
    }))
}

/// SCRAPI spells a `kid` in base64url. Ours is text already, so that spelling works too.
async fn key(
    State(shared): State<Shared>,
    kid: Result<Path<String>, PathRejection>,
) -> Result<Response, Refusal> {
    let kid = kid.map(|Path(kid)| kid).unwrap_or_default();
    let found = shared.service.keys().iter().find(|key| {
        let id = key.id().to_string();
        kid == id || kid == Base64UrlUnpadded::encode_string(id.as_bytes())
    });
    let key = found.ok_or_else(|| Refusal::not_found("this service has had no such key"))?;
    Ok(cbor_response(cbor(|e| write_cose_key(key, e))))
}

/// RFC 9053 7.2: `kty` OKP, `kid`, `alg` EdDSA, `crv` Ed25519 and `x`.
fn write_cose_key<W: Write>(key: &Ed25519, e: &mut Encoder<W>) -> Result<(), Error<W::Error>> {
    e.map(5)?.i8(1)?.i8(1)?.i8(2)?.bytes(key.id().to_string().as_bytes())?;
    e.i8(3)?.i8(-8)?.i8(-1)?.i8(6)?.i8(-2)?.bytes(&key.0)?.ok()
}

fn cbor_response(body: Vec<u8>) -> Response {
    ([(CONTENT_TYPE, "application/cbor")], body).into_response()
}

struct Refusal(StatusCode, Details);

impl Refusal {
    fn plain(status: StatusCode, detail: impl Display) -> Self {
        let title = status.canonical_reason().unwrap_or_default().to_owned();
        Self(status, Details { title, detail: detail.to_string() })
    }

    /// `title` is one of those that SCRAPI lists.
    fn bad_request(title: &str, detail: impl Display) -> Self {
        Self(StatusCode::BAD_REQUEST, Details { title: title.into(), detail: detail.to_string() })
    }

    fn not_found(detail: &str) -> Self {
        Self::plain(StatusCode::NOT_FOUND, detail)
    }

    fn internal(cause: impl Display) -> Self {
        tracing::error!(%cause, "the transparency service failed");
        Self::plain(StatusCode::INTERNAL_SERVER_ERROR, "the service's log has the cause")
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self::plain(problem.status(), problem.detail)
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Database(cause @ DatabaseError::Server { .. }) => {
                Problem::database_down(cause).into()
            }
            error => Self::internal(error),
        }
    }
}

impl From<RegisterError> for Refusal {
    fn from(error: RegisterError) -> Self {
        use RegisterError::*;
        let title = match error {
            Cose(CoseError::Form) => MALFORMED,
            Cose(CoseError::Algorithm) => "Bad Signature Algorithm",
            PayloadMissing => "Payload Missing",
            Cose(_) | Claim(_) | KeyId | UnknownIssuer(_) => "Rejected",
            TooLarge => return Self::plain(StatusCode::PAYLOAD_TOO_LARGE, error),
            Unavailable(cause) => {
                tracing::warn!(%cause, "a statement must wait");
                let detail = "the issuer's key cannot be looked up now";
                return Self::plain(StatusCode::SERVICE_UNAVAILABLE, detail);
            }
            Store(cause) => return cause.into(),
        };
        Self::bad_request(title, error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self(status, details) = self;
        let retry = matches!(status.as_u16(), 429 | 503).then_some([(RETRY_AFTER, "1")]);
        (status, [(CONTENT_TYPE, problem::CONTENT_TYPE)], retry, details.encode()).into_response()
    }
}
