//! Health, readiness and metrics.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use gec_records::outcome::Code;
use gec_transport::problem::Problem;

use super::{Answered, Boot};
use crate::Host;

/// A request is counted under the first of these that its path starts with.
const ROUTES: [&str; 10] = [
    "/v1/requests",
    "/v1/packages",
    "/v1/attestation",
    "/v1/checkpoint",
    "/v1/ssf/poll",
    "/v1/ssf/events",
    "/.well-known",
    "/healthz",
    "/readyz",
    "/metrics",
];

pub(super) async fn ready(boot: Boot) -> Answered<&'static str> {
    boot.probe().await;
    boot.check_ready()?;
    Ok("ready\n")
}

pub(super) async fn metrics(State(host): State<Arc<Host>>) -> Answered {
    let serving = host.serving();
    if let Some(serving) = &serving {
        serving.probe().await;
    }
    let text = host.metrics.text(serving.as_deref()).map_err(Problem::internal)?;
    let content_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(CONTENT_TYPE, content_type)], text).into_response())
}

pub(super) async fn count(State(host): State<Arc<Host>>, request: Request, next: Next) -> Response {
    let route = ROUTES.into_iter().find(|route| request.uri().path().starts_with(route));
    let (route, began) = (("route", route.unwrap_or("other")), Instant::now());
    let response = next.run(request).await;
    let otherwise = if response.status().as_u16() < 400 { "OK" } else { "OTHER" };
    let code = response.extensions().get::<Code>().map_or(otherwise, |code| code.as_str());
    host.metrics.requests.get_or_create(&[route, ("code", code)]).inc();
    host.metrics.request_seconds.get_or_create(&[route]).observe(began.elapsed().as_secs_f64());
    response
}
