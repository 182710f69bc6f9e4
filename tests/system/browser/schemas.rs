//! The OpenAPI document and the JSON Schemas, held to a running host by outside validators.

use std::collections::BTreeSet;
use std::path::Path;

use gec_client::Caller;
use gec_transport::http::{self, Method};
use serde_json::{Value, json};

use super::run;
use crate::site::*;
use crate::work::Work;

/// The paths that the sources below `directory` give to a router.
fn routed_paths(directory: &Path) -> BTreeSet<String> {
    let in_file = |file: std::io::Result<std::fs::DirEntry>| {
        let path = file.unwrap().path();
        if path.is_dir() {
            return routed_paths(&path);
        }
        let source = std::fs::read_to_string(path).unwrap();
        let calls = source.split(".route(").skip(1);
        calls.map(|call| call.split('"').nth(1).unwrap().to_owned()).collect()
    };
    std::fs::read_dir(directory).unwrap().flat_map(in_file).collect()
}

#[test]
fn openapi_document_has_exactly_the_routes_of_the_host() {
    let site = Site::new("process");
    let _up = site.up();
    let (document, http) = (site.run(&["openapi"]), site.http("host"));
    let served: Value = serde_json::from_slice(&http.get("/openapi.json").unwrap().body).unwrap();
    assert!(served == document);

    let paths = document["paths"].as_object().unwrap();
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("../host/src");
    assert_eq!(paths.keys().cloned().collect::<BTreeSet<_>>(), routed_paths(&sources));
    for (path, item) in paths {
        let answer = http.request(Method::DELETE, &path.replace(['{', '}'], "")).send().unwrap();
        let allowed = answer.header("allow").unwrap_or_else(|| panic!("{path} is not routed"));
        let allowed = allowed.to_lowercase();
        let allowed: BTreeSet<_> = allowed.split(',').filter(|method| *method != "head").collect();
        let members = item.as_object().unwrap().keys().map(String::as_str);
        assert_eq!(allowed, members.filter(|member| *member != "parameters").collect(), "{path}");
    }
}

/// What was sent to a host, and what it answered.
struct Exchanges {
    http: http::Client,
    work: Work,
    auditor: Caller,
    seen: Vec<Value>,
}

impl Exchanges {
    fn begin(site: &Site) -> Self {
        let (work, auditor) = (Work::begin(site), site.add("auditor", "audit"));
        Self { http: site.http("host"), work, auditor, seen: Vec::new() }
    }

    fn call(&mut self, path: &str, body: Option<(&str, &str)>) -> Value {
        let bearer = self.auditor.bearer(self.work.client.attestation().unwrap().instance, 600);
        let request = match body {
            Some((kind, body)) => self.http.request(Method::POST, path).body(kind, body.as_bytes()),
            None => self.http.request(Method::GET, path),
        };
        let answer = request.header("Authorization", &format!("Bearer {bearer}")).send().unwrap();
        self.seen.push(json!({
            "path": path,
            "request": body,
            "status": answer.status,
            "type": answer.header("content-type"),
            "body": String::from_utf8_lossy(&answer.body),
        }));
        serde_json::from_slice(&answer.body).unwrap_or_default()
    }

    fn request(&mut self, caller: &Caller, operation: Value) -> Value {
        let token = self.work.sign(caller, operation);
        self.call("/v1/requests", Some(("application/jose", &token)))
    }

    /// Validates them all, and returns the statuses that they had.
    fn check(&self, python: &Path, site: &Site) -> Value {
        let input = json!({"openapi": site.run(&["openapi"]), "exchanges": self.seen});
        run(python, "schemas.py", site, &input)
    }
}

#[test]
fn an_export_fits_the_published_schemas_and_an_edited_one_does_not() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let site = Site::new("process");
    let (export, schemas) = (site.scratch("export"), site.scratch("schemas"));
    site.run(&["demo", "--platform", "process", "--out", text(&export)]);
    site.run(&["schema", "--out", text(&schemas)]);
    let sar = std::fs::read(schemas.join("sar.schema.json")).unwrap();
    assert!(site.run(&["schema", "sar"]) == serde_json::from_slice::<Value>(&sar).unwrap());
    assert_eq!(site.attempt(&["schema", "../sar"]).status.code(), Some(2));

    let input = json!({"openapi": site.run(&["openapi"]), "schemas": schemas, "export": export});
    assert_eq!(run(&python, "schemas.py", &site, &input), log_of(&export).len());
}

#[test]
fn requests_answers_and_problems_fit_the_openapi_document() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let site = Site::new("process");
    let _up = site.up();
    let mut all = Exchanges::begin(&site);
    let (bot, auditor) = (site.caller("bot"), site.caller("auditor"));
    let mut session = all.work.open();
    all.work.misbehave(&mut all.work.open());
    let [intent, report] = session.action("work");
    let read = |collection| json!({"read": {"collection": collection, "limit": 5}});
    let stranger = Caller { id: bot.id, signer: auditor.signer.clone() };
    for (caller, operation) in [
        (&bot, intent),
        (&bot, report),
        (&bot, session.close()),
        (&bot, session.close()),
        (&bot, json!({"query_disclosure": {}})),
        (&bot, read("entries")),
        (&stranger, read("sars")),
        (&auditor, read("sars")),
        (&auditor, read("sessions")),
        (&auditor, json!({"list_controls": {}})),
        (&site.caller("reviewer"), json!({"list_escalations": {}})),
    ] {
        all.request(caller, operation);
    }
    all.call("/v1/ssf/poll", Some(("application/json", r#"{"returnImmediately":true}"#)));
    for (path, item) in site.run(&["openapi"])["paths"].as_object().unwrap() {
        if item["get"]["responses"]["200"].is_object() && !path.contains('{') {
            all.call(path, None);
        }
    }
    assert_eq!(all.check(&python, &site), json!([200, 401, 403, 404]));
}

#[test]
fn envelopes_originals_and_erasures_fit_the_openapi_document() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let site = Site::new("process");
    let _up = site.up();
    let mut all = Exchanges::begin(&site);
    let (operator, auditor) = (site.caller("operator"), site.caller("auditor"));
    let mut session = all.work.open();
    let [mut intent, _] = session.action("work");
    intent["submit_intent"]["metadata"] = json!({"customer": "pat@example.org"});
    all.request(&site.caller("bot"), intent);
    let expiry = gec_os::now().plus_seconds(600).to_string();
    let grant = json!({"principal_id": "auditor", "expiry": expiry});
    all.request(&operator, json!({"grant_personal_data": grant}));
    let reveal = json!({"read_personal_data": {"session_id": session.id(), "purpose": "a check"}});
    assert!(all.request(&auditor, reveal.clone())["rows"].to_string().contains("pat@example.org"));
    all.request(&operator, json!({"erase": {"subject": "pat@example.org", "reason": "asked"}}));
    all.request(&auditor, reveal);
    let latest = json!({"read": {"collection": "entries", "newest_first": true, "limit": 30}});
    assert!(all.request(&auditor, latest)["rows"].to_string().contains("ciphertext"));
    assert_eq!(all.check(&python, &site), json!([200]));
}
