//! Shared Signals: discovery, polling for alerts (RFC 8936), and tokens pushed to us (RFC 8935).

use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use gec_os::lock;
use gec_records::Name;
use gec_records::jws::{Jws, TokenType};
use gec_records::outcome::Code;
use gec_records::request::Bearer;
use gec_records::wire::Command;
use gec_transport::problem::{Problem, read_body};
use serde::Deserialize;
use serde_json::{Map, json};

use super::request::submit;
use super::{Answered, BODY_DEADLINE, Boot};

const MAX_EVENTS: usize = 100;

fn respond(value: &serde_json::Value) -> Response {
    super::json(value.to_string().into_bytes())
}

/// Streams are set up by registering an Audit Principal, so there is no management API to list.
pub(super) async fn configuration(boot: Boot) -> Response {
    let url = &boot.config.public_url;
    respond(&json!({
        "spec_version": "1_0",
        "issuer": format!("urn:gec:{}", boot.instance),
        "jwks_uri": format!("{url}/.well-known/jwks.json"),
        "delivery_methods_supported": ["urn:ietf:rfc:8935", "urn:ietf:rfc:8936"],
        "events_supported": [gec_records::alert::ALERT_EVENT_TYPE],
        "poll_endpoint": format!("{url}/v1/ssf/poll"),
    }))
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Poll {
    max_events: Option<usize>,
    #[serde(default)]
    return_immediately: bool,
    #[serde(default)]
    ack: Vec<String>,
}

/// An alert counts as delivered once a later poll lists it in `ack`. Until then it is sent again.
pub(super) async fn poll(boot: Boot, headers: HeaderMap, body: Body) -> Answered {
    let Some(principal_id) = authenticate(&boot, &headers).await? else {
        let mut refusal = Problem::new(
            Code::Unauthenticated,
            "send an unexpired bearer token that an Audit Principal signed",
        )
        .into_response();
        refusal.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        return Ok(refusal);
    };
    let body = read_body(body, 64 << 10, BODY_DEADLINE).await?;
    let poll: Poll = serde_json::from_slice(&body)
        .map_err(|error| Problem::new(Code::RequestMalformed, error))?;
    for alert_id in poll.ack {
        for delivered in
            boot.query(move |store| store.deliveries(principal_id, Some(&alert_id), 1)).await?
        {
            boot.pipeline
                .offer(&Command::AlertDelivered { alert: &delivered.alert, principal_id })
                .await?
                .answer
                .done()?;
        }
    }

    let wanted = poll.max_events.unwrap_or(MAX_EVENTS).min(MAX_EVENTS);
    let deadline = tokio::time::Instant::now() + boot.config.hold;
    let pending = loop {
        let serving = boot.clone();
        let pending =
            boot.query(move |store| serving.deliverable(store, principal_id, wanted + 1)).await?;
        if !pending.is_empty()
            || poll.return_immediately
            || wanted == 0
            || tokio::time::Instant::now() >= deadline
        {
            break pending;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    };
    let mut sets = Map::new();
    for delivery in pending.iter().take(wanted) {
        let answer = boot
            .pipeline
            .offer(&Command::AlertToken { alert: &delivery.alert, principal_id })
            .await?
            .answer;
        let id = delivery.alert_id.clone();
        match answer.done() {
            Ok(token) => _ = sets.insert(id, String::from_utf8_lossy(&token).into()),
            Err(_) => _ = lock(&boot.disowned).insert(id),
        }
    }
    Ok(respond(&json!({"sets": sets, "moreAvailable": pending.len() > wanted})))
}

async fn authenticate(boot: &Boot, headers: &HeaderMap) -> Answered<Option<Name>> {
    let credentials =
        headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let token = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let token = token.and_then(|(_, token)| Jws::parse(token.as_bytes()).ok());
    let Some((token, id)) = token.and_then(|token| Some((token, token.header.kid.0?))) else {
        return Ok(None);
    };
    let Some(key) = boot.query(move |store| store.auditor_key(id)).await? else { return Ok(None) };
    let mut canonical = Vec::new();
    let claims = token.verify(TokenType::Bearer, &key, &mut Vec::new(), &mut canonical).ok();
    let claims = claims.and_then(|claims| claims.decode::<Bearer>().ok());
    Ok(claims
        .filter(|claims| claims.aud == boot.instance && claims.exp > gec_os::now().seconds())
        .map(|_| id))
}

/// CAEP and RISC tokens. Refusals have the form of RFC 8935 2.3, which transmitters expect.
pub(super) async fn receive(boot: Boot, request: Request) -> Response {
    let obeyed =
        submit(&boot, request).await.and_then(|(_, acknowledged)| acknowledged.results().map(drop));
    let Err(problem) = obeyed else { return StatusCode::ACCEPTED.into_response() };
    let err = match problem.code {
        Code::Unauthenticated => "invalid_key",
        Code::WrongAudience => "invalid_audience",
        Code::Forbidden => "access_denied",
        code if code.status() < 429 => "invalid_request",
        _ => return problem.into_response(),
    };
    let body = respond(&json!({"err": err, "description": problem.detail}));
    (StatusCode::BAD_REQUEST, axum::Extension(problem.code), body).into_response()
}
