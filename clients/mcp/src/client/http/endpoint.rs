//! Turns each HTTP request into a line for a link, and what comes back into a response.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{ACCEPT, ALLOW, CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::sync::mpsc::Receiver;
use tokio::time::timeout;

use super::PATH;
use super::access::Access;
use super::sessions::{Session, Sessions};
use super::streams::{Awaited, Delivery};
use crate::gateway::Gateway;
use crate::link::ID_IN_USE;
use crate::protocol::message::Message;
use crate::protocol::object::Object;
use crate::protocol::reply::{self, HEADER_MISMATCH, INVALID_REQUEST, PARSE_ERROR};
use crate::protocol::{Id, MAX_MESSAGE_BYTES, as_line, events, headers, scalar};
use crate::refusals::Cause;

const JSON: &str = "application/json";
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// Well within the five minutes for which the SDKs let a response be silent.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// The revisions that have sessions.
const WITH_SESSIONS: [&str; 5] =
    ["2024-10-07", "2024-11-05", "2025-03-26", "2025-06-18", "2025-11-25"];

struct Endpoint {
    gateway: Arc<Gateway>,
    access: Access,
    sessions: Arc<Sessions>,
    streams_opened: AtomicU64,
}

/// A request that is answered by the gateway alone.
struct Rejection(StatusCode, Value);

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        let mut response = (self.0, [(CONTENT_TYPE, JSON)], self.1.to_string()).into_response();
        let headers = response.headers_mut();
        match self.0 {
            StatusCode::UNAUTHORIZED => {
                headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer realm=\"gec\""))
            }
            StatusCode::METHOD_NOT_ALLOWED => {
                headers.insert(ALLOW, HeaderValue::from_static("GET, POST, DELETE"))
            }
            _ => None,
        };
        response
    }
}

/// An open response. It is dropped when that ends, or when its client hangs up.
struct Open {
    session: Session,
    number: u64,
    deliveries: Receiver<Delivery>,
    /// The id of the session that this request begins.
    begins: Option<String>,
}

impl Drop for Open {
    fn drop(&mut self) {
        // Hanging up cancels a stateless request, and no other.
        if self.session.streams.close(self.number) && self.session.streams.is_shared {
            let params = json!({"requestId": self.number});
            let line =
                json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": params});
            let link = Arc::clone(&self.session.link);
            std::thread::spawn(move || link.take(format!("{line}\n").into()));
        }
    }
}

pub fn router(gateway: Arc<Gateway>, access: Access, sessions: Arc<Sessions>) -> Router {
    let endpoint = Endpoint { gateway, access, sessions, streams_opened: AtomicU64::new(0) };
    Router::new().route(PATH, axum::routing::any(handle)).with_state(Arc::new(endpoint))
}

async fn handle(
    State(endpoint): State<Arc<Endpoint>>,
    request: Request,
) -> Result<Response, Rejection> {
    let (head, body) = request.into_parts();
    if let Err((status, reason)) = endpoint.access.check(&head.headers) {
        endpoint.gateway.refused(Cause::Unauthorized, None, reason);
        return Err(Rejection(status, reply::error(Value::Null, INVALID_REQUEST, reason)));
    }
    let has_session = head.headers.contains_key(headers::SESSION);
    match head.method {
        Method::POST => post(endpoint, head.headers, body).await,
        Method::GET if has_session => {
            endpoint.check_accepts(&head.headers, events::MEDIA_TYPE)?;
            let session = endpoint.session(&head.headers)?;
            Ok(stream_of(None, endpoint.open(session, endpoint.next_number(), None)?))
        }
        Method::DELETE if has_session => {
            endpoint.session(&head.headers)?.leave();
            Ok(StatusCode::OK.into_response())
        }
        _ => {
            let reason = "without a session, only POST is allowed";
            Err(endpoint.reject(StatusCode::METHOD_NOT_ALLOWED, reason))
        }
    }
}

async fn post(
    endpoint: Arc<Endpoint>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Rejection> {
    let media_type = text(&headers, CONTENT_TYPE.as_str()).and_then(|it| it.split(';').next());
    if !media_type.is_some_and(|it| it.trim().eq_ignore_ascii_case(JSON)) {
        let reason = "the Content-Type must be application/json";
        return Err(endpoint.reject(StatusCode::UNSUPPORTED_MEDIA_TYPE, reason));
    }
    endpoint.check_accepts(&headers, JSON)?;
    endpoint.check_accepts(&headers, events::MEDIA_TYPE)?;
    let too_large = || {
        let reason = format!("a message is at most {MAX_MESSAGE_BYTES} bytes");
        endpoint.reject(StatusCode::PAYLOAD_TOO_LARGE, &reason)
    };
    if axum::body::HttpBody::size_hint(&body).lower() > MAX_MESSAGE_BYTES as u64 {
        return Err(too_large());
    }
    let body = timeout(BODY_TIMEOUT, axum::body::to_bytes(body, MAX_MESSAGE_BYTES)).await;
    let late = |_| endpoint.reject(StatusCode::REQUEST_TIMEOUT, "the body did not come in time");
    let body = body.map_err(late)?.map_err(|_| too_large())?;

    let taking = tokio::task::spawn_blocking(move || endpoint.take(&headers, as_line(&body)));
    let failed = |reason| {
        let error = reply::error(Value::Null, reply::INTERNAL_ERROR, reason);
        Rejection(StatusCode::BAD_GATEWAY, error)
    };
    let Some(mut open) = taking.await.map_err(|_| failed("the gateway is stopping"))?? else {
        return Ok(StatusCode::ACCEPTED.into_response());
    };
    // The status of these depends on the answer, so the head waits a while for it.
    if open.begins.is_none() && !open.session.streams.is_shared {
        return Ok(stream_of(None, open));
    }
    let answer = match timeout(KEEP_ALIVE, open.deliveries.recv()).await {
        Ok(Some(answer)) if answer.is_answer => answer,
        Ok(None) => return Err(failed("the server ended before it answered")),
        first => return Ok(stream_of(first.ok().flatten(), open)),
    };
    if answer.error_code.is_some() && open.begins.take().is_some() {
        open.session.leave();
    }
    let status = match answer.error_code.filter(|_| open.session.streams.is_shared) {
        Some(reply::METHOD_NOT_FOUND) => StatusCode::NOT_FOUND,
        Some(
            INVALID_REQUEST
            | HEADER_MISMATCH
            | reply::MISSING_CAPABILITY
            | reply::UNSUPPORTED_VERSION,
        ) => StatusCode::BAD_REQUEST,
        _ => StatusCode::OK,
    };
    let session = open.begins.take().map(|id| [(headers::SESSION, id)]);
    Ok((status, session, [(CONTENT_TYPE, JSON)], answer.text).into_response())
}

fn stream_of(first: Option<Delivery>, mut open: Open) -> Response {
    let session = open.begins.take().map(|id| [(headers::SESSION, id)]);
    let first = first.map_or(events::KEEP_ALIVE.into(), |first| events::event(&first.text));
    let rest = stream::unfold(open, |mut open| async move {
        let next = match timeout(KEEP_ALIVE, open.deliveries.recv()).await {
            Ok(delivery) => events::event(&delivery?.text),
            Err(_) => events::KEEP_ALIVE.into(),
        };
        Some((next, open))
    });
    let body = Body::from_stream(stream::iter([first]).chain(rest).map(Ok::<_, Infallible>));
    let headers = [(CONTENT_TYPE, events::MEDIA_TYPE), (CACHE_CONTROL, "no-cache")];
    (session, headers, [("x-accel-buffering", "no")], body).into_response()
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

impl Endpoint {
    fn reject(&self, status: StatusCode, reason: &str) -> Rejection {
        self.reject_as(status, Value::Null, INVALID_REQUEST, reason)
    }

    fn reject_as(&self, status: StatusCode, id: Value, code: i32, reason: &str) -> Rejection {
        self.gateway.refused(Cause::Http, None, reason);
        Rejection(status, reply::error(id, code, reason))
    }

    fn check_accepts(&self, headers: &HeaderMap, media_type: &str) -> Result<(), Rejection> {
        let accepted = text(headers, ACCEPT.as_str()).unwrap_or("*/*");
        if accepted.contains(media_type) || accepted.contains("*/*") {
            return Ok(());
        }
        Err(self.reject(StatusCode::NOT_ACCEPTABLE, &format!("Accept must allow {media_type}")))
    }

    fn session(&self, headers: &HeaderMap) -> Result<Session, Rejection> {
        let bad = |reason| self.reject(StatusCode::BAD_REQUEST, reason);
        let id = text(headers, headers::SESSION);
        let id = id.ok_or_else(|| bad("Mcp-Session-Id is missing; send `initialize` first"))?;
        if text(headers, headers::VERSION).is_some_and(|it| !WITH_SESSIONS.contains(&it)) {
            return Err(bad("MCP-Protocol-Version is not a revision that has sessions"));
        }
        let unknown = || self.reject(StatusCode::NOT_FOUND, "the session has ended, or is unknown");
        self.sessions.find(id).ok_or_else(unknown)
    }

    fn next_number(&self) -> u64 {
        self.streams_opened.fetch_add(1, SeqCst) + 1
    }

    fn open(
        &self,
        session: Session,
        number: u64,
        request: Option<Awaited>,
    ) -> Result<Open, Rejection> {
        let deliveries = session.streams.open(number, request);
        let deliveries =
            deliveries.ok_or_else(|| self.reject(StatusCode::BAD_REQUEST, ID_IN_USE))?;
        Ok(Open { session, number, deliveries, begins: None })
    }

    /// Whatever stands before the gateway may route by these headers, so they must match the body.
    fn check_headers(&self, given: &HeaderMap, request: &Object<'_>) -> Result<(), String> {
        headers::version_of(request).ok_or(headers::VERSION)?;
        let is_task = request.text("method").is_some_and(|method| method.starts_with("tasks/"));
        for (name, value) in headers::of_request(request, |it| self.gateway.tools.mirrors(it)) {
            let mut all = given.get_all(&name).iter().map(|it| headers::decode(it.to_str().ok()?));
            match (all.next(), all.next()) {
                (Some(Some(only)), None) if only == value => {}
                (None, _) if is_task && name == headers::NAME => {}
                _ if name.starts_with(headers::PARAMETER) => {
                    return Err(format!("{}*", headers::PARAMETER));
                }
                _ => return Err(name),
            }
        }
        Ok(())
    }

    /// Gives a message to its link. Returns the stream for the answer, if it is a request.
    fn take(&self, headers: &HeaderMap, line: Vec<u8>) -> Result<Option<Open>, Rejection> {
        let whole = Message::new(&line);
        let message = whole.object();
        if message.0.is_empty() || str::from_utf8(&line).is_err() {
            let reason = "the body must be one JSON-RPC message in UTF-8";
            return Err(self.reject_as(StatusCode::BAD_REQUEST, Value::Null, PARSE_ERROR, reason));
        }
        let (method, params) =
            (message.text("method").unwrap_or_default(), message.object("params"));
        let id = message.get("id").filter(|_| !method.is_empty());
        let request = id.and_then(|raw| Some((raw, Id::read(raw)?)));
        let is_stateless = headers::version_of(&message).is_some()
            || text(headers, headers::VERSION).is_some_and(|it| it >= headers::STATELESS);
        let begin = |id| self.sessions.open(id).map_err(|(status, why)| self.reject(status, &why));
        let refused = |reply: Option<Value>| {
            let general = || reply::error(Value::Null, INVALID_REQUEST, "the message is refused");
            Rejection(StatusCode::BAD_REQUEST, reply.unwrap_or_else(general))
        };

        let Some((raw_id, id)) = request else {
            // That revision has no notifications over HTTP, and one could name another client's id.
            if is_stateless && method.starts_with("notifications/") {
                return Ok(None);
            }
            let session = self.session(headers)?;
            session.link.take(line.clone()).map_err(refused)?;
            let cancelled = params.get("requestId").filter(|_| method == "notifications/cancelled");
            cancelled.and_then(Id::read).inspect(|id| session.streams.close_request(id));
            return Ok(None);
        };
        let (number, token) = (self.next_number(), params.object("_meta").get("progressToken"));
        let mut awaited = Awaited {
            id,
            progress_token: token.and_then(Id::read),
            is_subscription: method == "subscriptions/listen",
            originals: None,
        };
        let (session, begins, line) = if is_stateless && method != "initialize" {
            self.check_headers(headers, &message).map_err(|name| {
                let reason = format!("the header {name} is missing, or does not match the body");
                let id = scalar(raw_id).unwrap_or_default();
                self.reject_as(StatusCode::BAD_REQUEST, id, HEADER_MISMATCH, &reason)
            })?;
            // Clients choose the same ids and tokens, so the server gets ours.
            let (ours, original) = (number.to_string(), |part| whole.original(part).to_owned());
            awaited.originals = Some((original(raw_id), token.map(original)));
            awaited.id = Id::from(number);
            awaited.progress_token = token.map(|_| Id::from(number));
            let changes = [Some(raw_id), token].into_iter().flatten().map(|it| (it, &*ours));
            (begin(None)?, None, whole.with(changes).into_bytes())
        } else if method == "initialize" {
            let id = gec_client::new_uuid().to_string();
            (begin(Some(id.clone()))?, Some(id), line.clone())
        } else {
            (self.session(headers)?, None, line.clone())
        };
        let id = awaited.id.clone();
        let mut open = self.open(session, number, Some(awaited))?;
        open.begins = begins;
        match open.session.link.take(line) {
            Ok(()) => {}
            Err(Some(reply)) if Id::of(&reply["id"]) == Some(id) => {
                open.session.link.tell(&reply, None);
            }
            Err(reply) => return Err(refused(reply)),
        }
        Ok(Some(open))
    }
}
