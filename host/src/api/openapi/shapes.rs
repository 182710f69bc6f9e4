//! What a record's declaration leaves open: the shape of its raw JSON members, and its signatures.

use gec_records::alert::{ALERT_EVENT_TYPE, Alert};
use gec_records::attestation::Binding;
use gec_records::entry::Payload;
use gec_records::event::prohibition::Disclosure;
use gec_records::event::session::SarGenerated;
use gec_records::event::{Event, EventType};
use gec_records::json::{Describe, List, Schema};
use gec_records::mandate::Delegation;
use gec_records::outcome::Outcome;
use gec_records::request::{MAX_OPERATIONS, Operation};
use gec_records::signature::{Field, Signature};
use serde_json::{Value, json};

use super::definitions::Definitions;

/// The code holds these as raw JSON, so that their bytes stay as they were signed or hashed.
pub(super) fn of_member(owner: &str, member: &str) -> Option<Schema> {
    Some(match (owner, member) {
        ("Entry", "payload") => Payload::SCHEMA,
        ("Request", "operations") => List::<Operation<'_>>::SCHEMA,
        ("Acknowledgement" | "RequestProcessed", "results") => List::<Outcome<'_>>::SCHEMA,
        ("Outcome", "disclosure") => Disclosure::SCHEMA,
        ("Evidence", "binding") => Binding::SCHEMA,
        ("OpenSession" | "OpenReportedSession", "causal_parent") => SarGenerated::SCHEMA,
        ("AcknowledgeAlert", "alert") | ("AlertEvents", ALERT_EVENT_TYPE) => Alert::SCHEMA,
        ("Mandate", "delegation_chain") => List::<Delegation>::SCHEMA,
        _ => return None,
    })
}

/// Adds to the schema of the type called `name`.
pub(super) fn refine(all: &mut Definitions, name: &str, schema: &mut Value) {
    let mut always_signed = |field: Field| {
        schema["properties"][field.as_str()] = all.of::<Signature>();
        require(schema, field.as_str());
    };
    match name {
        "Sar" | "Acknowledgement" | "Disclosure" => always_signed(Field::Kernel),
        "Delegation" => always_signed(Field::Gec),
        "Payload" => schema["allOf"] = by_event_type(all, events(), true),
        "ReportEvent" => {
            let reportable = || events().filter(|(kind, _)| kind.is_reportable());
            let kinds: Vec<_> = reportable().map(|(kind, _)| kind).collect();
            schema["properties"]["event_type"] = json!({"type": "string", "enum": kinds});
            schema["allOf"] = by_event_type(all, reportable(), false);
        }
        "AleProposed" => {
            let ales = events().filter(|(kind, _)| kind.is_ale());
            schema["properties"]["ale"]["oneOf"] = ales.map(|(_, ale)| all.render(ale)).collect();
        }
        "Request" => {
            schema["properties"]["operations"]["minItems"] = 1.into();
            schema["properties"]["operations"]["maxItems"] = MAX_OPERATIONS.into();
            require(schema, "operations");
        }
        "PublicKey" => schema["not"] = json!({"required": ["d"]}),
        _ => {}
    }

    let is_this =
        |record: &Schema| matches!(*record, Schema::Named { name: its, .. } if its == name);
    for (kind, _) in events().filter(|(_, record)| is_this(record)) {
        let countersignature = kind.is_ale().then_some(Field::KiaVerifier);
        for field in kind.signature_field().into_iter().chain(countersignature) {
            schema["properties"][field.as_str()] = all.of::<Signature>();
        }
        if kind.is_ale() {
            schema["properties"]["event_type"] = json!({"const": kind});
        }
    }
}

fn require(schema: &mut Value, member: &str) {
    if let Value::Array(required) = &mut schema["required"] {
        required.push(member.into());
    }
}

/// Each event type, with the schema of its record.
fn events() -> impl Iterator<Item = (EventType, &'static Schema)> {
    let members = match Event::SCHEMA {
        Schema::Named { schema: &Schema::Choice(members), .. } => members,
        _ => &[],
    };
    EventType::ALL.iter().copied().zip(members.iter().map(|member| member.schema))
}

/// Ties `record` to `event_type`. A logged record has its signature, unless a source reported it.
fn by_event_type(
    all: &mut Definitions,
    events: impl Iterator<Item = (EventType, &'static Schema)>,
    is_logged: bool,
) -> Value {
    let branch = |(kind, record): (EventType, _)| {
        let mut then = json!({"properties": {"record": all.render(record)}});
        let field = kind.signature_field().or(kind.is_ale().then_some(Field::KiaVerifier));
        if let Some(field) = field.filter(|_| is_logged) {
            let signed = json!({"properties": {"record": {"required": [field]}}});
            then["anyOf"] = match kind.is_reportable() {
                true => json!([signed, {"required": ["reported_by"]}]),
                false => json!([signed]),
            };
        }
        json!({"if": {"properties": {"event_type": {"const": kind}}}, "then": then})
    };
    events.map(branch).collect()
}
