//! The OpenAPI document and the records' JSON Schemas, both made from the record types.

mod bodies;
mod definitions;
mod routes;
mod shapes;

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use gec_records::alert::{Alert, AlertToken};
use gec_records::anchors::Trust;
use gec_records::attestation::{AttestationResult, Evidence};
use gec_records::mandate::Mandate;
use gec_records::outcome::Acknowledgement;
use gec_records::request::{Bearer, Request};
use gec_records::sar::Sar;
use serde_json::{Value, json};

use self::definitions::Definitions;
use crate::Host;

type Root = fn(&mut Definitions) -> Value;

/// The schemas that are published on their own.
const ROOTS: &[(&str, Root)] = &[
    ("entry", bodies::line),
    ("sar", Definitions::of::<Sar<'_>>),
    ("package", bodies::package),
    ("alert", Definitions::of::<Alert<'_>>),
    ("alert-token", Definitions::of::<AlertToken<'_>>),
    ("request", Definitions::of::<Request<'_>>),
    ("acknowledgement", Definitions::of::<Acknowledgement<'_>>),
    ("answer", bodies::answer),
    ("problem", bodies::problem),
    ("mandate", Definitions::of::<Mandate<'_>>),
    ("bearer", Definitions::of::<Bearer>),
    ("evidence", Definitions::of::<Evidence<'_>>),
    ("attestation-result", Definitions::of::<AttestationResult<'_>>),
    ("trust", Definitions::of::<Trust<'_>>),
];

pub(super) fn routes() -> Router<Arc<Host>> {
    static DOCUMENT: LazyLock<String> = LazyLock::new(|| Host::openapi().to_string());
    let document = async || ([(CONTENT_TYPE, "application/json")], DOCUMENT.as_str());
    Router::new().route("/openapi.json", get(document))
}

impl Host {
    /// The OpenAPI 3.1 document of the routes that a host serves.
    pub fn openapi() -> Value {
        let mut all = Definitions::at("#/components/schemas/");
        let (paths, problems) = (routes::paths(&mut all), routes::problems(&mut all));
        ROOTS.iter().for_each(|(_, root)| drop(root(&mut all)));
        json!({
            "openapi": "3.1.0",
            "info": {
                "title": "gec",
                "version": env!("CARGO_PKG_VERSION"),
                "description": "A Governing Enforcement Component for AI agents. Each request is \
                    signed by its caller and checked inside the enclave, which signs the answer.",
                "license": {"name": env!("CARGO_PKG_LICENSE")},
            },
            "paths": paths,
            "components": {
                "schemas": all.finish(),
                "responses": problems,
                "securitySchemes": {"auditPrincipal": {
                    "type": "http",
                    "scheme": "bearer",
                    "bearerFormat": "JWT",
                    "description": "`Bearer` claims, as `gec audit token` signs them.",
                }},
            },
        })
    }

    pub fn schema_names() -> impl Iterator<Item = &'static str> {
        ROOTS.iter().map(|(name, _)| *name)
    }

    /// A JSON Schema 2020-12 that refers to nothing outside itself.
    pub fn schema(name: &str) -> Option<Value> {
        let (_, root) = ROOTS.iter().find(|(own, _)| *own == name)?;
        let mut all = Definitions::at("#/$defs/");
        let mut schema = root(&mut all);
        schema["$schema"] = "https://json-schema.org/draft/2020-12/schema".into();
        schema["$id"] = format!("urn:gec:schema:{name}:{}", env!("CARGO_PKG_VERSION")).into();
        schema["$defs"] = all.finish();
        Some(schema)
    }
}
