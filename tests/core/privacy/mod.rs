//! Personal data: it leaves the enclave only in envelopes, and can be forgotten.

mod credentials;
mod erasure;
mod measured;
mod reading;
mod scrubbing;
mod tools;
mod vault;

use crate::steps::*;

pub const EMAIL: &str = "casey@example.org";
pub const CARD: &str = "4111 1111 1111 1111";

/// An intent with this metadata and these marks, which is then seen through. Returns its entry.
#[track_caller]
pub fn submit(bench: &mut Bench, session: &Session, metadata: Value, marks: Value) -> Logged {
    let idp = merged(bench.idp(session, "read"), json!({"metadata": metadata}));
    let (operation, claims) = (json!({"submit_intent": idp}), json!({"personal_data": marks}));
    let result = bench.call_with(&session.agent, operation, claims).unwrap();
    assert_eq!(result["decided"]["decision"], "PERMIT", "{result}");
    bench.report(session, &result["decided"], "read");
    latest(bench, "IDP_SUBMITTED")
}

pub fn latest(bench: &Bench, event_type: &str) -> Logged {
    bench.entries.iter().rfind(|logged| logged.kind.as_str() == event_type).unwrap().clone()
}

pub fn mark(subject: &str, fields: &[&str]) -> Value {
    json!({"operation": 0, "subject": subject, "fields": fields})
}

/// The values that an entry's envelopes still give up.
pub fn values(bench: &Bench, logged: &Logged) -> Vec<Value> {
    bench.originals(logged).iter().map(|original| original["value"].clone()).collect()
}

/// Whether any entry, SAR or evidence holds `needle`.
pub fn is_logged(bench: &Bench, needle: &str) -> bool {
    let holds = |bytes: &[u8]| String::from_utf8_lossy(bytes).contains(needle);
    bench.log().any(|(line, attachment)| holds(line) || attachment.is_some_and(holds))
}

pub fn erasure(subject: &str) -> Value {
    json!({"erase": {"subject": subject, "reason": "GDPR Article 17 request"}})
}

pub fn hold(bench: &mut Bench, subject: Option<&str>) -> Value {
    let hold = json!({"subject": subject, "reason": "case 2026-CV-114"});
    let hold_id = &bench.ok("operator", json!({"place_legal_hold": hold}))["id"];
    json!({"release_legal_hold": {"hold_id": hold_id, "reason": "the case is settled"}})
}

/// Whether the log, an envelope or a snapshot holds `needle`.
pub fn is_kept(bench: &mut Bench, needle: &str) -> bool {
    let mut originals = bench.entries.iter().flat_map(|logged| bench.originals(logged));
    originals.any(|original| original.to_string().contains(needle))
        || is_logged(bench, needle)
        || String::from_utf8_lossy(&bench.snapshot().0).contains(needle)
}

/// The arguments that the approver of the latest escalation reads.
pub fn shown_to_approver(bench: &Bench) -> Value {
    let raised = latest(bench, "HEM_TRIGGERED");
    let call = bench.originals(&raised).into_iter().find(|it| it["kind"] == "CALL");
    call.as_ref().map_or(raised.record(), |call| &call["value"])["metadata"].clone()
}
