//! The HTTP API.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{State, rejection::PathRejection};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use gec_database::DatabaseError;
use gec_os::now;
use gec_records::key::KeyId;
use gec_records::outcome::Code;
use gec_transport::budget::{MemoryBudget, Workers};
use gec_transport::problem::{self, Problem};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::api::{self, MAX_WITNESS_REQUEST};
use crate::error::malformed;
use crate::{Error, Verifier};

const MAX_SMALL_REQUEST: usize = 64 << 10;
/// Holds the largest event log, encoded twice.
const MAX_ATTEST_REQUEST: usize = 16 << 20;
const BODY_DEADLINE: Duration = Duration::from_secs(30);
/// The bytes of requests that may be in progress at once.
const MAX_IN_PROGRESS: usize = 4 * MAX_WITNESS_REQUEST;

#[derive(Clone)]
struct Service {
    verifier: Arc<Verifier>,
    budget: MemoryBudget,
    workers: Workers,
}

type Path = Result<axum::extract::Path<String>, PathRejection>;

pub fn router(verifier: impl Into<Arc<Verifier>>) -> Router {
    let budget = MemoryBudget::new(MAX_IN_PROGRESS, "too many large requests are in progress");
    let routes = Router::new()
        .route("/v1/challenges", post(challenge))
        .route("/v1/attestations", post(attest))
        .route("/v1/checkpoints", post(witness))
        .route("/v1/orders", post(order))
        .route("/v1/rollbacks", post(report_rollback))
        .route("/v1/instances/{id}", get(status))
        .route("/v1/instances/{id}/checkpoint", get(newest_checkpoint))
        .route("/v1/certified-keys/{id}", get(certified_key))
        .route("/.well-known/jwks.json", get(jwks))
        .route("/healthz", get(health));
    problem::with_fallbacks(routes).with_state(Service {
        verifier: verifier.into(),
        budget,
        workers: Workers::default(),
    })
}

async fn challenge(State(service): State<Service>, body: Body) -> Response {
    let work = |verifier: &Verifier, body: &[u8]| {
        let request: api::ChallengeRequest = read(body)?;
        verifier.challenge(&request.ek_certificate, &request.ak_public, now()).map(answer)
    };
    service.with_body(body, MAX_SMALL_REQUEST, work).await
}

async fn attest(State(service): State<Service>, body: Body) -> Response {
    let work = |verifier: &Verifier, body: &[u8]| {
        let request: api::AttestRequest = read(body)?;
        verifier.attest(&request.evidence, &request.activation, now()).map(answer)
    };
    service.with_body(body, MAX_ATTEST_REQUEST, work).await
}

async fn witness(State(service): State<Service>, body: Body) -> Response {
    let work = |verifier: &Verifier, body: &[u8]| {
        let (note, entries) = api::split_witness_request(body).map_err(malformed)?;
        verifier.witness(note.as_bytes(), entries, now()).map(answer)
    };
    service.with_body(body, MAX_WITNESS_REQUEST, work).await
}

async fn order(State(service): State<Service>, body: Body) -> Response {
    let work = |verifier: &Verifier, body: &[u8]| {
        verifier.order(&read::<api::OrderRequest>(body)?.order, now()).map(done)
    };
    service.with_body(body, MAX_SMALL_REQUEST, work).await
}

async fn report_rollback(State(service): State<Service>, body: Body) -> Response {
    let work = |verifier: &Verifier, body: &[u8]| {
        let report: api::RollbackReport = read(body)?;
        verifier.report_rollback(&report.result, report.found, now()).map(done)
    };
    service.with_body(body, MAX_ATTEST_REQUEST, work).await
}

async fn status(State(service): State<Service>, path: Path) -> Response {
    service.run(|verifier| verifier.status(key_id(path)?).map(answer)).await
}

async fn newest_checkpoint(State(service): State<Service>, path: Path) -> Response {
    let text = |note| ([(header::CONTENT_TYPE, "text/plain; charset=utf-8")], note).into_response();
    service.run(move |verifier| verifier.newest_checkpoint(key_id(path)?, now()).map(text)).await
}

async fn certified_key(State(service): State<Service>, path: Path) -> Response {
    let work = |verifier: &Verifier| {
        let jwks = key_id(path).ok().map(|id| verifier.certified_key(id)).transpose()?.flatten();
        let absent = || Problem::new(Code::NotFound, "the key is not certified, or is compromised");
        Ok(jwks.map(key_set).ok_or_else(absent).into_response())
    };
    service.run(work).await
}

async fn jwks(State(service): State<Service>) -> Response {
    service.run(|verifier| verifier.jwks().map(key_set)).await
}

async fn health(State(service): State<Service>) -> Response {
    let healthy = |()| answer(json!({ "status": "ok", "time": now().to_string() }));
    service.run(move |verifier| verifier.health().map(healthy)).await
}

impl Service {
    async fn with_body(
        &self,
        body: Body,
        limit: usize,
        work: impl FnOnce(&Verifier, &[u8]) -> Result<Response, Error> + Send + 'static,
    ) -> Response {
        match self.budget.read_body(body, limit, BODY_DEADLINE).await {
            Ok((body, room)) => {
                let work = move |verifier: &Verifier| {
                    let _until_the_work_ends = room;
                    work(verifier, &body)
                };
                self.run(work).await
            }
            Err(problem) => problem.into_response(),
        }
    }

    async fn run(
        &self,
        work: impl FnOnce(&Verifier) -> Result<Response, Error> + Send + 'static,
    ) -> Response {
        let verifier = self.verifier.clone();
        match self.workers.run(move || work(&verifier)).await {
            Ok(outcome) => outcome.unwrap_or_else(refusal),
            Err(problem) => problem.into_response(),
        }
    }
}

fn read<T: DeserializeOwned>(body: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(body).map_err(malformed)
}

fn key_id(path: Path) -> Result<KeyId, Error> {
    path.map_err(malformed)?.0.parse().map_err(malformed)
}

fn answer(value: impl Serialize) -> Response {
    match serde_json::to_vec(&value) {
        Ok(body) => ([(header::CONTENT_TYPE, "application/json")], body).into_response(),
        Err(cause) => Problem::internal(cause).into_response(),
    }
}

fn done((): ()) -> Response {
    answer(json!({ "status": "ok" }))
}

fn key_set(jwks: Vec<u8>) -> Response {
    ([(header::CONTENT_TYPE, "application/jwk-set+json")], jwks).into_response()
}

/// In the shape of a [`Problem`], whose codes are the GEC's and do not include the verifier's.
fn refusal(error: Error) -> Response {
    if let Error::Store(cause @ DatabaseError::Server { .. }) = error {
        return Problem::database_down(cause).into_response();
    }
    let Some(status) = StatusCode::from_u16(error.status())
        .ok()
        .filter(|it| *it != StatusCode::INTERNAL_SERVER_ERROR)
    else {
        return Problem::internal(error).into_response();
    };
    let code = error.code();
    tracing::info!(code, %error, "refused");
    let mut title = code.replace('_', " ");
    title[1..].make_ascii_lowercase();
    let mut body = json!({
        "type": format!("urn:gec:problem:{code}"),
        "title": title,
        "status": status.as_u16(),
        "code": code,
        "detail": error.to_string(),
    });
    if let Error::EntriesMissing { witnessed } = error {
        body["witnessed"] = witnessed.into();
    }
    (status, [(header::CONTENT_TYPE, problem::CONTENT_TYPE)], body.to_string()).into_response()
}
