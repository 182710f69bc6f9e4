//! The host's routes, as OpenAPI path items.

use std::collections::BTreeMap;

use gec_records::Uuid;
use gec_records::alert::{AlertToken, Signal};
use gec_records::jws::TokenType;
use gec_records::outcome::Code;
use gec_records::request::{MAX_REQUEST_BYTES, Request};
use serde_json::{Value, json};

use super::bodies;
use super::definitions::{Definitions, array, object};

const JSON: &str = "application/json";

fn content(media_type: &str, schema: Value) -> Value {
    json!({media_type: {"schema": schema}})
}

fn text(media_type: &str) -> Value {
    content(media_type, json!({"type": "string"}))
}

/// An operation that answers 200 with `success`, or a problem with one of `statuses`.
fn operation(id: &str, summary: &str, success: Value, statuses: &[u16]) -> Value {
    let mut responses = json!({"200": {"description": summary, "content": success}});
    for status in statuses {
        responses[status.to_string()] = json!({"$ref": format!("#/components/responses/{status}")});
    }
    json!({"operationId": id, "summary": summary, "responses": responses})
}

fn posting(mut operation: Value, description: &str, body: Value) -> Value {
    operation["description"] = description.into();
    operation["requestBody"] = json!({"required": true, "content": body});
    operation
}

fn in_path(name: &str, schema: Value) -> Value {
    json!([{"name": name, "in": "path", "required": true, "schema": schema}])
}

fn codes_by_status() -> BTreeMap<u16, Vec<Code>> {
    let mut codes = BTreeMap::<_, Vec<_>>::new();
    Code::ALL.iter().for_each(|code| codes.entry(code.status()).or_default().push(*code));
    codes
}

/// For each status, the problem with the codes that go with it.
pub(super) fn problems(all: &mut Definitions) -> Value {
    let response = |(status, codes): (u16, Vec<Code>)| {
        let names: Vec<_> = codes.iter().map(|code| format!("`{code}`")).collect();
        let mut schema = bodies::problem(all);
        schema["properties"] = json!({"status": {"const": status}, "code": {"enum": codes}});
        let body = content(gec_transport::problem::CONTENT_TYPE, schema);
        let mut response = json!({"description": names.join(", "), "content": body});
        if matches!(status, 429 | 503) {
            response["headers"] = json!({"Retry-After": {
                "description": "Seconds to wait before the same request is sent again.",
                "schema": {"type": "integer", "minimum": 0},
            }});
        }
        (status.to_string(), response)
    };
    codes_by_status().into_iter().map(response).collect()
}

pub(super) fn paths(all: &mut Definitions) -> Value {
    let groups = [requests(all), signals(all), public(all)];
    groups.iter().filter_map(Value::as_object).flat_map(Clone::clone).collect()
}

fn requests(all: &mut Definitions) -> Value {
    let any: Vec<_> = codes_by_status().into_keys().collect();
    let mut signed = bodies::token::<Request<'_>>(all, TokenType::Request);
    signed["maxLength"] = MAX_REQUEST_BYTES.into();
    let signed = content("application/jose", signed);
    let (answer, package) = (bodies::answer(all), bodies::package(all));
    json!({
        "/v1/requests": {"post": posting(
            operation("sendRequest", "Run signed operations", content(JSON, answer), &any),
            "The body is a compact JWS. Its `kid` is the caller's `principal_id`, and its claims \
             are a `Request`. A request takes effect once, so retry by sending the same bytes. If \
             every operation is refused, the answer is the first refusal, as a problem.",
            signed.clone(),
        )},
        "/v1/packages/{id}": {
            "parameters": in_path("id", all.of::<Uuid>()),
            "post": posting(
                operation("getPackage", "Download an Audit Package", content(JSON, package), &any),
                "The body is a new signed `read` by the auditor who requested the package.",
                signed,
            ),
        },
    })
}

fn signals(all: &mut Definitions) -> Value {
    let (string, boolean) = (json!({"type": "string"}), json!({"type": "boolean"}));
    let alert = bodies::token::<AlertToken<'_>>(all, TokenType::SecurityEvent);
    let sets = json!({"type": "object", "additionalProperties": alert});
    let alerts = content(JSON, object(json!({"sets": sets, "moreAvailable": boolean})));
    let asked = json!({"type": "object", "properties": {
        "maxEvents": all.of::<u64>(),
        "returnImmediately": boolean,
        "ack": array(string.clone()),
    }});
    let mut poll = posting(
        operation("pollAlerts", "Poll for alerts", alerts, &[400, 401, 408, 413, 429, 500, 503]),
        "RFC 8936. An alert is sent again until a poll lists it in `ack`.",
        content(JSON, asked),
    );
    poll["security"] = json!([{"auditPrincipal": []}]);

    let signal = bodies::token::<Signal<'_>>(all, TokenType::SecurityEvent);
    let mut push = posting(
        operation("pushSignal", "Push a CAEP or RISC token", json!({}), &[429, 500, 503]),
        "RFC 8935. The token's `kid` names a principal of type `TRANSMITTER`.",
        content("application/secevent+jwt", signal),
    );
    let errors = ["invalid_key", "invalid_audience", "access_denied", "invalid_request"];
    let refusal = content(JSON, object(json!({"err": {"enum": errors}, "description": string})));
    if let Value::Object(responses) = &mut push["responses"] {
        responses.remove("200");
    }
    push["responses"]["202"] = json!({"description": "It was obeyed"});
    push["responses"]["400"] = json!({"description": "It was refused", "content": refusal});

    let discovery = content(
        JSON,
        object(json!({
            "spec_version": string,
            "issuer": string,
            "jwks_uri": string,
            "delivery_methods_supported": array(string.clone()),
            "events_supported": array(string.clone()),
            "poll_endpoint": string,
        })),
    );
    json!({
        "/v1/ssf/poll": {"post": poll},
        "/v1/ssf/events": {"post": push},
        "/.well-known/ssf-configuration":
            {"get": operation("getSsfConfiguration", "Shared Signals discovery", discovery, &[503])},
    })
}

fn public(all: &mut Definitions) -> Value {
    let get = |id, summary, success, statuses: &[u16]| json!({"get": operation(id, summary, success, statuses)});
    let attestation = content(JSON, bodies::attestation(all));
    let keys = content("application/jwk-set+json", bodies::jwks(all));
    let (plain, document) = (|| text("text/plain"), content(JSON, json!({"type": "object"})));
    let metrics = text("application/openmetrics-text");
    let mut file = get("getConsoleFile", "A part of the console", text("*/*"), &[404]);
    file["parameters"] = in_path("file", json!({"type": "string"}));
    json!({
        "/v1/attestation":
            get("getAttestation", "The verifier's result and the raw evidence", attestation, &[503]),
        "/v1/checkpoint": get("getCheckpoint", "The newest cosigned checkpoint", plain(), &[503]),
        "/.well-known/jwks.json":
            get("getKeys", "Every key that the instance has had", keys, &[500, 503]),
        "/healthz": get("getHealth", "The host is up", plain(), &[]),
        "/readyz": get("getReadiness", "An attested enclave is serving, and can permit", plain(), &[503]),
        "/metrics": get("getMetrics", "Metrics for Prometheus", metrics, &[500]),
        "/openapi.json": get("getOpenApi", "This document", document, &[]),
        "/console": get("getConsole", "The read-only console", text("text/html"), &[]),
        "/console/": {"get": {
            "operationId": "findConsole",
            "summary": "Leads to the console",
            "responses": {"308": {"description": "See `/console`"}},
        }},
        "/console/{file}": file,
    })
}
