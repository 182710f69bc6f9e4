//! Errors as `application/problem+json` (RFC 9457), and request bodies read within limits.

use std::fmt::Display;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::{Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use gec_records::outcome::Code;
use http_body_util::BodyExt;
use serde_json::{Map, Value};

pub const CONTENT_TYPE: &str = "application/problem+json";

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{code}: {detail}")]
pub struct Problem {
    pub code: Code,
    pub detail: String,
    /// In seconds. A 429 or 503 that has none says 1.
    pub retry_after: Option<u64>,
    members: Map<String, Value>,
}

impl Problem {
    pub fn new(code: Code, detail: impl Display) -> Self {
        Self { code, detail: detail.to_string(), retry_after: None, members: Map::new() }
    }

    /// Logs `cause` and keeps it from the caller, since it may name files or hold data.
    pub fn internal(cause: impl Display) -> Self {
        tracing::error!(%cause, "a request failed");
        Self::new(Code::Internal, "the service failed: its log has the cause")
    }

    /// As [`Self::internal`], for what is worth trying again.
    pub fn database_down(cause: impl Display) -> Self {
        tracing::error!(%cause, "a request failed");
        Self::new(Code::Unavailable, "the service's database failed: its log has the cause")
    }

    pub fn retry_after(mut self, seconds: u64) -> Self {
        self.retry_after = Some(seconds);
        self
    }

    /// Adds a member. It cannot displace one of the standard five.
    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.members.insert(name.to_owned(), value.into());
        self
    }

    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}

/// The response has the [`Code`] as an extension, for whatever counts responses.
impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (status, code, mut members) = (self.status(), self.code.as_str(), self.members);
        let mut title = code.replace('_', " ");
        title[1..].make_ascii_lowercase();
        members.insert("type".into(), format!("urn:gec:problem:{code}").into());
        members.insert("title".into(), title.into());
        members.insert("status".into(), status.as_u16().into());
        members.insert("code".into(), code.into());
        members.insert("detail".into(), self.detail.into());
        let retry = self.retry_after.or(matches!(status.as_u16(), 429 | 503).then_some(1));
        let retry = retry.map(|seconds| [(header::RETRY_AFTER, seconds.to_string())]);
        let body = Value::Object(members).to_string();
        (status, [(header::CONTENT_TYPE, CONTENT_TYPE)], retry, Extension(self.code), body)
            .into_response()
    }
}

/// Reads a whole body of at most `limit` bytes, which must arrive within `deadline`.
pub async fn read_body(body: Body, limit: usize, deadline: Duration) -> Result<Bytes, Problem> {
    read_body_within(body, limit, deadline, |_| Ok(())).await
}

/// As [`read_body`]. Each time the body grows, `reserve` is told its length and may refuse it.
pub(crate) async fn read_body_within(
    mut body: Body,
    limit: usize,
    deadline: Duration,
    mut reserve: impl FnMut(usize) -> Result<(), Problem>,
) -> Result<Bytes, Problem> {
    let too_large =
        || Problem::new(Code::RequestTooLarge, format!("the body may have at most {limit} bytes"));
    let declared = usize::try_from(body.size_hint().lower()).ok();
    let declared = declared.filter(|declared| *declared <= limit).ok_or_else(too_large)?;
    let read = async {
        // A length that is only claimed gets little memory.
        let mut bytes = Vec::with_capacity(declared.min(16 << 10));
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| {
                Problem::new(Code::RequestMalformed, format!("the body is broken: {error}"))
            })?;
            let Ok(piece) = frame.into_data() else { continue };
            if piece.len() > limit - bytes.len() {
                return Err(too_large());
            }
            reserve(bytes.len() + piece.len())?;
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes.into())
    };
    tokio::time::timeout(deadline, read).await.unwrap_or_else(|_| {
        Err(Problem::new(
            Code::RequestTimeout,
            format!("the body did not arrive within {deadline:?}: send the request again"),
        ))
    })
}

pub async fn not_found(uri: Uri) -> Problem {
    Problem::new(Code::NotFound, format!("there is nothing at {}", uri.path()))
}

pub async fn method_not_allowed(method: Method, uri: Uri) -> Problem {
    let detail = format!("{} does not take {method}: see the Allow header", uri.path());
    Problem::new(Code::MethodNotAllowed, detail)
}

/// Makes `router` answer 404 and 405 as problems. Call it after the last route is added.
pub fn with_fallbacks<S: Clone + Send + Sync + 'static>(router: Router<S>) -> Router<S> {
    router.fallback(not_found).method_not_allowed_fallback(method_not_allowed)
}
