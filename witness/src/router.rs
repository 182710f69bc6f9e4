//! The witness's HTTP API.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use gec_records::checkpoint::MAX_NOTE;
use gec_transport::budget::{MemoryBudget, Workers};
use gec_transport::problem::{self, Problem};

use crate::{Error, Witness};

/// A note, and the longest proof.
const MAX_REQUEST: usize = MAX_NOTE + (4 << 10);
const BODY_DEADLINE: Duration = Duration::from_secs(10);
const TEXT: &str = "text/plain; charset=utf-8";

#[derive(Clone)]
struct Service {
    witness: Arc<Witness>,
    budget: MemoryBudget,
    workers: Workers,
}

pub fn router(witness: Witness) -> Router {
    let budget = MemoryBudget::new(256 * MAX_REQUEST, "too many requests are in progress");
    let routes = Router::new()
        .route("/add-checkpoint", post(add_checkpoint))
        .route("/{hash}/checkpoint", get(by_hash))
        .route("/v1/instances/{id}/checkpoint", get(by_instance))
        .route("/healthz", get(|| async { "ok\n" }));
    let service = Service { witness: Arc::new(witness), budget, workers: Workers::default() };
    problem::with_fallbacks(routes).with_state(service)
}

async fn add_checkpoint(State(service): State<Service>, body: Body) -> Response {
    match service.budget.read_body(body, MAX_REQUEST, BODY_DEADLINE).await {
        Ok((body, _share)) => {
            service.run(move |witness| witness.add_checkpoint(&body, gec_os::now()).map(Some)).await
        }
        Err(problem) => problem.into_response(),
    }
}

async fn by_hash(State(service): State<Service>, Path(hash): Path<String>) -> Response {
    service.run(move |witness| Ok(witness.newest_by_hash(&hash)?.map(Vec::from))).await
}

async fn by_instance(State(service): State<Service>, Path(id): Path<String>) -> Response {
    let newest =
        move |witness: &Witness| witness.newest(id.parse().map_err(|_| Error::UnknownLog)?);
    service.run(move |witness| Ok(newest(witness)?.map(Vec::from))).await
}

impl Service {
    async fn run(
        &self,
        work: impl FnOnce(&Witness) -> Result<Option<Vec<u8>>, Error> + Send + 'static,
    ) -> Response {
        let witness = self.witness.clone();
        match self.workers.run(move || work(&witness)).await {
            Ok(Ok(Some(text))) => ([(header::CONTENT_TYPE, TEXT)], text).into_response(),
            Ok(Ok(None)) => {
                (StatusCode::NOT_FOUND, "nothing of that log has been cosigned\n").into_response()
            }
            Ok(Err(error)) => refusal(error),
            Err(problem) => problem.into_response(),
        }
    }
}

fn refusal(error: Error) -> Response {
    let status = match error {
        Error::Conflict(size) => {
            let kind = [(header::CONTENT_TYPE, "text/x.tlog.size")];
            return (StatusCode::CONFLICT, kind, format!("{size}\n")).into_response();
        }
        Error::File(_) | Error::Unusable { .. } => return Problem::internal(error).into_response(),
        Error::Malformed | Error::Backwards => StatusCode::BAD_REQUEST,
        Error::UnknownLog | Error::Superseded => StatusCode::NOT_FOUND,
        Error::NotSigned => StatusCode::FORBIDDEN,
        Error::Inconsistent => StatusCode::UNPROCESSABLE_ENTITY,
    };
    (status, format!("{error}\n")).into_response()
}
