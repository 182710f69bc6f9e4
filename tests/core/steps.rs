//! The steps and assertions that several topics share.

use std::fmt::Debug;

pub use gec_records::outcome::Code;
pub use gec_records::wire::Command;
pub use gec_tests::*;
pub use serde_json::{Value, json};

use gec_records::json::Json;
use gec_records::key::Signer;
use gec_records::signature::{Field, Signature};

pub const FORBID_SHIP: &str =
    r#"@id("no-ship") forbid (principal, action == Action::"ship", resource);"#;

#[track_caller]
pub fn code<T: Debug>(outcome: Result<T, Refusal>) -> Code {
    outcome.unwrap_err().code
}

/// Asserts that `record` has each member of `expected`.
#[track_caller]
pub fn has(record: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(record.get(name), Some(value), "`{name}` of {record}");
    }
}

/// Asserts that `record` has each of the space-separated fields, null or not.
#[track_caller]
pub fn has_fields(record: &Value, names: &str) {
    for name in names.split_whitespace() {
        assert!(record.get(name).is_some(), "no `{name}` in {record}");
    }
}

pub fn is_signed(record: &Value, field: Field, key: &Signer) -> bool {
    let text = canonical(record);
    let json = Json::assume_canonical(&text).unwrap();
    let key = key.public().prepare().unwrap();
    Signature::find(json, field).is_ok_and(|signature| signature.verify(json, &key).is_ok())
}

/// `text` with its first `from` replaced.
#[track_caller]
pub fn edited(text: &[u8], from: &str, to: &str) -> Vec<u8> {
    let text = str::from_utf8(text).unwrap();
    assert!(text.contains(from), "no {from} in {text}");
    text.replacen(from, to, 1).into_bytes()
}

pub fn text(value: &Value) -> &str {
    value.as_str().expect("a string")
}

pub fn intent(bench: &mut Bench, session: &Session, action: &str) -> Value {
    json!({"submit_intent": bench.idp(session, action)})
}

/// Declares an intent with these arguments, and returns the decision.
#[track_caller]
pub fn ask(bench: &mut Bench, session: &Session, action: &str, arguments: Value) -> Value {
    let idp = merged(bench.idp(session, action), json!({"metadata": arguments}));
    bench.ok(&session.agent, json!({"submit_intent": idp}))
}

/// As [`ask`], and does what is permitted. Returns `PERMIT`, or the rule that stopped it.
#[track_caller]
pub fn attempt(bench: &mut Bench, session: &Session, action: &str, arguments: Value) -> String {
    let decided = ask(bench, session, action, arguments);
    if decided["decision"] != "PERMIT" {
        return text(&decided["policy_reference"]).into();
    }
    bench.report(session, &decided, action);
    "PERMIT".into()
}

/// Opens another session under the mandate of `like`, with more members in the operation.
#[track_caller]
pub fn reopen(bench: &mut Bench, like: &Session, more: Value) -> Session {
    let open = merged(json!({"mandate": like.mandate, "timeout_seconds": 9 * DAY}), more);
    Session::new(&like.agent, &like.mandate, &bench.ok(&like.agent, json!({"open_session": open})))
}

pub fn change_policy(bench: &mut Bench, policies: &str) {
    let version = bench.last("POLICY_LOADED")["version"].as_u64().unwrap();
    bench.image.set_policy(version + 1, policies);
    bench.restart();
}

/// Verifies the export, and a package of everything, offline.
#[track_caller]
pub fn verify_offline(bench: &mut Bench) {
    let directory = tempfile::tempdir().unwrap();
    let [export, package] = ["export", "package.json"].map(|name| directory.path().join(name));
    std::fs::write(&package, bench.package(json!({})).text).unwrap();
    let mut writer = gec_audit::export::Writer::create(&export).unwrap();
    bench.log().for_each(|(line, attachment)| writer.push(line, attachment).unwrap());
    writer.finish(bench.cosigned.as_bytes(), &bench.trust()).unwrap();
    for path in [export, package] {
        let verdict = gec_audit::verify(path, &bench.trust(), Default::default()).unwrap();
        assert!(verdict.valid, "{:#?}", verdict.findings);
    }
}

pub fn status(bench: &mut Bench, session: &Session) -> Value {
    bench.ok(&session.agent, json!({"session_status": {"session_id": session.id}}))
}

pub fn closing(session: &Session) -> Value {
    json!({"close_session": {"session_id": session.id}})
}

pub fn opening(mandate: &str) -> Value {
    json!({"open_session": {"mandate": mandate}})
}

pub fn decision(hem_id: &Value, kind: &str, more: Value) -> Value {
    json!({"decide_escalation": merged(json!({"hem_id": hem_id, "decision_type": kind}), more)})
}

pub fn rationale() -> Value {
    json!({"rationale": {"rationale_class": "SAFETY", "rationale": "no", "safety_basis": "harm"}})
}

pub fn legal_basis(bench: &Bench) -> Value {
    json!({"legal_basis": {
        "authority_type": "COURT_ORDER",
        "authority_ref": "case 12",
        "jurisdiction": "US",
        "expiry": bench.after(DAY),
        "document_hash": gec_records::Digest::of(b"order").to_string(),
    }})
}

/// Has the source escalate a session. Returns the `hem_id`.
pub fn raise(bench: &mut Bench, session: &Session, class: u64) -> Value {
    let raised = json!({
        "session_id": session.id, "trigger_class": class, "detail": "seen", "policy_reference": "watch",
    });
    bench.ok("source", json!({"raise_escalation": raised}))["id"].clone()
}

/// A record that is named for its pattern. Tier 1 is the EU's.
pub fn prohibition(tier: u64, pattern: &str, changes: Value) -> Value {
    let class = ["WMD_ASSISTANCE", "DATA_PROTECTION", "HOUSE_RULE"][tier as usize];
    let record = json!({
        "prohibition_id": format!("no-{pattern}"),
        "tier": tier,
        "prohibition_class": class,
        "action_pattern": pattern,
        "authority_ref": "the law",
    });
    let record = merged(record, json!({"jurisdiction": (tier == 1).then_some("EU")}));
    json!({"register_prohibition": merged(record, changes)})
}

/// Puts a [`prohibition`] in force.
pub fn prohibit(bench: &mut Bench, tier: u64, pattern: &str, changes: Value) {
    let operation = prohibition(tier, pattern, changes);
    let id = operation["register_prohibition"]["prohibition_id"].clone();
    bench.ok("operator", operation);
    if tier == 1 {
        bench.ok("auditor", json!({"certify_prohibition": {"prohibition_id": id}}));
    }
}

pub fn configure(bench: &mut Bench, changes: Value) {
    let settings = json!({
        "sar_retention_days": 366, "reauthorization_threshold": 0, "conflict_resolution": "MOST_PROTECTIVE",
    });
    bench.ok("operator", json!({"configure": merged(settings, changes)}));
}

pub fn register_prd(bench: &mut Bench, due_in: u64) {
    let prd = json!({
        "prd_id": "prd-refunds", "policy_id": "refund-review", "rationale": "money leaves",
        "review_date": bench.after(due_in),
    });
    bench.ok("operator", json!({"register_rationale": prd}));
}

/// Opens a session on an object of a new type, whose chain ends in `disposition`.
pub fn open_with_timeout(bench: &mut Bench, disposition: &str) -> Session {
    let id = bench.new_id();
    let kind = Bench::object_type(json!({"so_type_id": id, "timeout_disposition": disposition}));
    bench.ok("operator", json!({"register_object_type": kind}));
    bench.open_with("agent", json!({"so_type_id": id}))
}

/// Lets both principals of the chain time out.
pub fn exhaust_chain(bench: &mut Bench) {
    bench.wait(600);
    bench.wait(600);
}

pub fn delegation(parent: &Session, recipient: &str, changes: Value) -> Value {
    let asked = json!({
        "session_id": parent.id, "parent_mandate": parent.mandate, "recipient_id": recipient,
        "cedar_actions": ["*"],
    });
    json!({"delegate_mandate": merged(asked, changes)})
}

/// Issues a child mandate, and opens a session under it.
pub fn delegate(bench: &mut Bench, parent: &Session, recipient: &str, changes: Value) -> Session {
    let delegated = bench.ok(&parent.agent, delegation(parent, recipient, changes));
    bench.open_under(recipient, text(&delegated["mandate"]))
}

pub fn revocation(session: &Session, changes: Value) -> Value {
    let asked = json!({"mandate_id": session.mandate_id, "reason": "no longer wanted"});
    json!({"revoke_mandate": merged(asked, changes)})
}

pub fn revoke(bench: &mut Bench, session: &Session) {
    bench.ok("operator", revocation(session, json!({})));
}

pub fn suspension(agent: &str, changes: Value) -> Value {
    let asked = json!({
        "agent_id": agent,
        "suspension_reason": "OPERATOR_HOLD",
        "authority_ref": "ticket 7",
    });
    json!({"suspend_agent": merged(asked, changes)})
}

pub fn recovery(agent: &str, kind: &str) -> Value {
    json!({"initiate_recovery": {"agent_id": agent, "recovery_type": kind}})
}

pub fn credential(agent: &str, changes: Value) -> Value {
    let asked = json!({
        "agent_id": agent, "credential_type": "MJWT", "new_credential_ref": "new",
        "old_credential_ref": "old", "rotation_method": "REISSUANCE", "pt_score_at_restoration": 0.9,
    });
    json!({"restore_credential": merged(asked, changes)})
}

pub fn restoration(agent: &str, changes: Value) -> Value {
    let asked = json!({"agent_id": agent, "pt_score_at_restoration": 0.9});
    json!({"restore_authority": merged(asked, changes)})
}

pub fn disposition(session: &Session, kind: &str, more: Value) -> Value {
    let asked =
        json!({"session_id": session.id, "disposition": kind, "disposition_rationale": "checked"});
    json!({"decide_partial_state": merged(asked, more)})
}

pub fn grant(bench: &Bench, scope: Value, seconds: u64) -> Value {
    let expiry = bench.after(seconds);
    json!({"grant_audit_access": {"auditor_id": "regulator", "scope": scope, "expiry": expiry}})
}

pub fn sessions(first: u64, last: u64) -> Value {
    json!({"session_range": {"first": first, "last": last}})
}

/// The `agent` of the session is the source, which acts in it.
pub fn open_reported(bench: &mut Bench) -> Session {
    let asked = json!({
        "agent_id": "remote", "so_id": bench.new_id(), "so_type_id": "remote/1", "mandate_id": bench.new_id(),
    });
    Session::new("source", "", &bench.ok("source", json!({"open_reported_session": asked})))
}

pub fn event(session: &Session, event_type: &str, record: Value) -> Value {
    json!({"report_event": {"session_id": session.id, "event_type": event_type, "record": record}})
}

pub fn transition_record(
    bench: &mut Bench,
    session: &Session,
    idp_id: &Value,
    action: &str,
) -> Value {
    json!({
        "state_transition_id": bench.new_id(), "idp_id": idp_id, "so_id": session.so_id,
        "from_state": "A", "to_state": "B", "action": action, "timestamp": bench.after(0),
    })
}

pub fn trigger_record(bench: &Bench, session: &Session, hem_id: &Value) -> Value {
    json!({
        "hem_id": hem_id, "session_id": session.id, "so_id": session.so_id, "trigger_class": 6,
        "trigger_source": "SYSTEM_EVENT", "detail": "seen", "governance_decision": "ESCALATE",
        "policy_reference": "watch", "timestamp": bench.after(0),
    })
}

pub fn violation_record(bench: &mut Bench, session: &Session) -> Value {
    json!({
        "violation_id": bench.new_id(), "session_id": session.id, "tier": 2, "prohibition_id": "rule",
        "action": "pry", "outcome": "REFUSED", "timestamp": bench.after(0),
    })
}

/// A Security Event Token with one CAEP or RISC event about `subject`.
pub fn signal(bench: &mut Bench, event: &str, subject: &str, changes: Value) -> String {
    let family = if event == "session-revoked" { "caep" } else { "risc" };
    let claims = json!({
        "iss": "https://idp.example",
        "aud": format!("urn:gec:{}", bench.instance),
        "iat": bench.now.seconds(),
        "jti": bench.new_id(),
        "sub_id": {"format": "opaque", "id": subject},
        "events": {
            format!("https://schemas.openid.net/secevent/{family}/event-type/{event}"): {"reason": "hijacking"},
        },
    });
    sign("secevent+jwt", "transmitter", &key("transmitter"), &merged(claims, changes))
}

/// The triggers that an agent gets with its next call.
pub fn triggers(bench: &mut Bench, agent: &str) -> Vec<Value> {
    let acknowledgement = bench.request(agent, &[json!({"read": {"collection": "sars"}})]).unwrap();
    acknowledgement["triggers"].as_array().unwrap().clone()
}

/// A log whose hashes have been made afresh over its lines, as any host can do.
pub fn rechained(log: &[Logged]) -> Vec<Logged> {
    use gec_records::entry::{Chain, Entry};
    use gec_records::json::Encode;
    let mut chain = Chain::EMPTY;
    let relink = |logged: &Logged| {
        let old = Entry::from_line(&logged.line).unwrap();
        let line = chain.append(old.entry_id, old.timestamp, old.payload).unwrap().to_json();
        Logged { line, ..logged.clone() }
    };
    log.iter().map(relink).collect()
}
