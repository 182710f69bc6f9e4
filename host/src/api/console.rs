//! The console's static files. The page reads through `/v1/requests`, as any other caller does.

use std::sync::Arc;

use axum::Router;
use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderName, Uri};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use gec_transport::problem::not_found;

use crate::Host;

/// Only the host's own files run, no string can become markup, and nothing can frame the page.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($kind:literal: $($name:literal),+;)*) => {
        &[$($(($name, $kind, include_str!(concat!("../../console/", $name))),)+)*]
    };
}

/// Name, media type and content.
const FILES: &[(&str, &str, &str)] = files! {
    "text/css; charset=utf-8": "style.css";
    "image/svg+xml": "icon.svg";
    "text/javascript; charset=utf-8": "main.js", "access.js", "client.js", "key.js", "checks.js",
        "bytes.js", "dom.js", "entries.js", "attestation.js", "sessions.js", "escalations.js",
        "alerts.js", "search.js";
};

pub(super) fn routes() -> Router<Arc<Host>> {
    let page = include_str!("../../console/index.html");
    Router::new()
        .route("/console", get(async move || serve("text/html; charset=utf-8", page)))
        .route("/console/", get(async || Redirect::permanent("../console")))
        .route("/console/{file}", get(file))
}

async fn file(name: Result<Path<String>, PathRejection>, uri: Uri) -> Response {
    match name.ok().and_then(|Path(name)| FILES.iter().find(|(own, ..)| *own == name)) {
        Some((_, media_type, content)) => serve(media_type, content),
        None => not_found(uri).await.into_response(),
    }
}

fn serve(media_type: &'static str, content: &'static str) -> Response {
    let headers = [
        (CONTENT_TYPE, media_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
        (HeaderName::from_static("cross-origin-opener-policy"), "same-origin"),
    ];
    (headers, content).into_response()
}
