//! The schemas of what has no record type: the host's answers, and the Audit Package.

use gec_records::alert::Alert;
use gec_records::attestation::{AttestationResult, Evidence};
use gec_records::entry::Entry;
use gec_records::envelope::{DataKeyId, Original};
use gec_records::event::EventType;
use gec_records::event::escalation::{Drr, Prd};
use gec_records::event::instance::AttestationGapWarning;
use gec_records::event::prohibition::{CapHumanViolation, CapViolation};
use gec_records::json::{Describe, List};
use gec_records::jws::{Header, TokenType};
use gec_records::key::{Ed25519, KeyId};
use gec_records::outcome::{Acknowledgement, Code};
use gec_records::package::{ChainOfCustody, PACKAGE_VERSION, Scope, Section};
use gec_records::retention::Stub;
use gec_records::sar::Sar;
use gec_records::{Digest, Name, Time, Uuid};
use serde_json::{Value, json};

use super::definitions::{Definitions, array, described, object, or_null};

pub(super) fn line(all: &mut Definitions) -> Value {
    all.define("Line", "A log entry, or the stub of one whose payload has expired.", |all| {
        let (stub, whole) = (all.of::<Stub<'_>>(), all.of::<Entry<'_>>());
        json!({"if": {"required": ["expired_by"]}, "then": stub, "else": whole})
    })
}

fn row(all: &mut Definitions) -> Value {
    let doc = "It comes from the host. Only its hashes and its own signatures vouch for it.";
    all.define("Row", doc, |all| {
        let entry = line(all);
        let sar = object(json!({"entry": entry, "sar": all.of::<Sar<'_>>()}));
        let session = object(json!({"entry": entry, "closing": or_null(entry.clone())}));
        let opened = object(json!({
            "key_id": all.of::<DataKeyId>(),
            "status": {"enum": ["readable", "key_destroyed", "unavailable"]},
            "originals": all.of::<List<'_, Original<'_>>>(),
        }));
        let originals = object(json!({
            "sequence": all.of::<u64>(),
            "entry_id": all.of::<Uuid>(),
            "event_type": all.of::<EventType>(),
            "envelopes": array(opened),
        }));
        json!({"anyOf": [
            entry,
            described(sar, "From a `read` of `sars`."),
            described(session, "From a `read` of `sessions`."),
            described(
                object(json!({"continue_from": all.of::<u64>()})),
                "The last row of a search that stopped early: the next page's `from_sequence`.",
            ),
            described(originals, "From `read_personal_data`."),
        ]})
    })
}

pub(super) fn answer(all: &mut Definitions) -> Value {
    all.define("Answer", "The answer to a request of which some operation succeeded.", |all| {
        let mut answer = object(json!({"acknowledgement": all.of::<Acknowledgement<'_>>()}));
        answer["properties"]["rows"] = described(
            array(or_null(array(row(all)))),
            "One item for each result. It is null if the operation has no rows, if a read is \
             repeated, or once the answer holds 32 MiB.",
        );
        answer
    })
}

pub(super) fn problem(all: &mut Definitions) -> Value {
    all.define("Problem", "An error (RFC 9457).", |all| {
        let mut problem = object(json!({
            "type": {"type": "string", "pattern": "^urn:gec:problem:[A-Z_]+$"},
            "title": {"type": "string"},
            "status": {"type": "integer", "minimum": 400, "maximum": 599},
            "code": all.of::<Code>(),
            "detail": {"type": "string"},
        }));
        problem["properties"]["acknowledgement"] = described(
            all.of::<Acknowledgement<'_>>(),
            "Present if the enclave refused every operation. Without it, the problem is only the \
             host's word.",
        );
        problem
    })
}

pub(super) fn attestation(all: &mut Definitions) -> Value {
    object(json!({
        "gec_instance_id": all.of::<KeyId>(),
        "result": token::<AttestationResult<'_>>(all, TokenType::AttestationResult),
        "evidence": all.of::<Evidence<'_>>(),
    }))
}

pub(super) fn jwks(all: &mut Definitions) -> Value {
    let key = object(json!({
        "kty": {"const": "OKP"},
        "crv": {"const": "Ed25519"},
        "alg": {"const": "EdDSA"},
        "use": {"const": "sig"},
        "kid": all.of::<KeyId>(),
        "x": all.of::<Ed25519>(),
    }));
    object(json!({"keys": array(key)}))
}

pub(super) fn package(all: &mut Definitions) -> Value {
    all.define("Package", "An Audit Package (GAR 9).", |all| {
        let mut evidence = json!({
            "checkpoint": {"type": "string"},
            "sessions_opened": all.of::<u64>(),
            "skipped": all.of::<List<'_, Digest>>(),
        });
        let mut members = json!({
            "format_version": {"const": PACKAGE_VERSION},
            "package_id": all.of::<Uuid>(),
            "gec_instance_id": all.of::<KeyId>(),
            "auditor_id": all.of::<Name>(),
            "scope": all.of::<Scope>(),
            "produced_by": all.of::<Name>(),
            "produced_at": all.of::<Time>(),
            "chain_of_custody": all.of::<ChainOfCustody>(),
        });
        for section in Section::ALL {
            let (holder, item) = match section {
                Section::AttestationGaps => (&mut members, all.of::<AttestationGapWarning>()),
                Section::Alerts => (&mut members, all.of::<Alert<'_>>()),
                Section::Violations => {
                    let either = [all.of::<CapViolation>(), all.of::<CapHumanViolation>()];
                    (&mut members, json!({"anyOf": either}))
                }
                Section::Drrs => (&mut members, all.of::<Drr<'_>>()),
                Section::Entries => (&mut members, line(all)),
                Section::Prds => (&mut members, all.of::<Prd<'_>>()),
                Section::Sars => (&mut members, all.of::<Sar<'_>>()),
                Section::Attestations => (&mut evidence, all.of::<Evidence<'_>>()),
                Section::ExcludedSessions => (&mut evidence, all.of::<u64>()),
            };
            holder[section.as_str()] = array(item);
        }
        members["evidence"] = object(evidence);
        object(members)
    })
}

/// A compact JWS, in the form of JSON Schema Validation 8.5: its header, then its claims.
pub(super) fn token<Claims: Describe>(all: &mut Definitions, typ: TokenType) -> Value {
    let mut header = all.of::<Header>();
    header["properties"] = json!({"typ": {"const": typ}});
    json!({
        "type": "string",
        "pattern": r"^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+){2}\s*$",
        "contentMediaType": "application/jwt",
        "contentSchema": {"type": "array", "prefixItems": [header, all.of::<Claims>()]},
    })
}
