//! The typed API of `gec-client`.

use std::time::{Duration, Instant};

use gec_client::{Agent, Batch, CallError, Credentials, Ending, Error, Session};
use gec_records::event::session::CedarOutcome;
use gec_records::json::Text;
use gec_records::outcome::Outcome;
use gec_records::request::{Empty, Operation, PlaceLegalHold};
use gec_records::{Digest, name};
use serde_json::json;

use crate::mcp::office::{Office, outcomes};

const IDLE: Duration = Duration::from_secs(3600);

fn by() -> Instant {
    Instant::now() + Duration::from_secs(240)
}

#[test]
fn a_session_meets_a_permit_a_denial_and_a_human() {
    let office = Office::new();
    let agent = Agent::load(&office.credentials()).unwrap();
    let mut session = Session::open(agent.clone(), IDLE, by()).unwrap();
    let declare = |session: &mut Session, action, amount: u64| {
        session.declare(action, &json!({"amount": amount}), by()).unwrap()
    };
    assert_eq!(declare(&mut session, name!("tool:pay"), 20).decision, CedarOutcome::Permit);
    session.record(Ending::Failed("the bank is closed"), by()).unwrap();
    let denied = declare(&mut session, name!("tool:delete"), 0);
    assert_eq!(denied.policy_reference.0, Some(name!("no-deletion")));

    assert_eq!(declare(&mut session, name!("tool:pay"), 5000).decision, CedarOutcome::HemRouted);
    let waiting = session.status(by()).unwrap();
    office.decide(&["approve"]);
    let approved = session.status(by()).unwrap();
    assert!(!session.is_permitted(&waiting) && session.is_permitted(&approved));
    session.owe(Ending::Done);
    session.close(by()).unwrap();
    assert_eq!(outcomes(&office.site.verified()), ["the bank is closed", "SUCCESS"]);

    let mut strict = agent;
    strict.require_hardware = true;
    let refused = Session::open(strict, IDLE, by()).err();
    assert!(matches!(refused, Some(CallError::Gec(Error::Untrusted(_)))), "{refused:?}");
}

#[test]
fn each_operation_of_a_batch_has_its_own_result_and_marks() {
    let office = Office::empty();
    let (client, operator) = (office.site.client(), office.site.caller("operator"));
    let mut batch = Batch::default();
    assert!(matches!(client.submit(&operator, &batch), Err(Error::Unsendable(_))));
    batch.push(&Operation::ListEscalations(Empty {}));
    let hold = PlaceLegalHold { subject: Text::new("c-1").into(), reason: Text::new("Zoë \"K\"") };
    batch.push_personal(&Operation::PlaceLegalHold(hold), "c-1", &["/reason"]);

    let answer = client.submit(&operator, &batch).unwrap();
    assert_eq!(answer.outcome(0).unwrap_err().code(), Some("FORBIDDEN"));
    assert!(matches!(answer.outcome(1), Ok(Outcome::Created(_))));
    assert!(matches!(answer.outcome(2), Err(Error::Untrusted(_))));
    let verified = office.site.verified();
    let reason = verified.records("LEGAL_HOLD_PLACED")[0]["reason"].as_str().unwrap();
    assert!(reason.starts_with("[REDACTED:"), "{reason}");
}

#[test]
fn a_session_logs_large_arguments_results_refusals_and_unknown_outcomes() {
    let office = Office::new();
    let agent = Agent::load(&office.credentials()).unwrap();
    let mut session = Session::open(agent, IDLE, by()).unwrap();
    let (write, content) = (name!("tool:write"), "line\n".repeat(600_000));
    let arguments = json!({"id": 725653563933458433u64, "content": content});
    let idp_id = session.declare(write, &arguments, by()).unwrap().idp_id.to_string();
    session.note_result(b"written");
    session.record(Ending::Done, by()).unwrap();
    let refused = session.declare(write, &json!({"id": {"gec:integer": "1"}}), by());
    assert!(matches!(refused, Err(CallError::Gec(Error::Unsendable(_)))), "{refused:?}");
    session.declare(write, &json!({}), by()).unwrap();
    session.record(Ending::Unknown("the server went away"), by()).unwrap();
    assert_eq!(session.pin(&[(write, Digest::of(b"one"))], by()).unwrap(), []);
    assert_eq!(session.pin(&[(write, Digest::of(b"two"))], by()).unwrap(), [write]);
    session.close(by()).unwrap();

    let verified = office.site.verified();
    let hashed = json!({"hash": Digest::of(content.as_bytes()).to_string(), "size": 3_000_000});
    let sent =
        json!({"id": {"gec:integer": "725653563933458433"}, "content": {"gec:hashed": hashed}});
    assert_eq!(verified.records("IDP_SUBMITTED")[0]["metadata"], sent);
    let key = Credentials::read(&office.credentials()).unwrap().key;
    let salt = Digest::of((key + &idp_id).as_bytes()).hex();
    let output =
        json!({"hash": Digest::of(format!("{salt}written").as_bytes()).to_string(), "size": 7});
    assert_eq!(verified.records("ACTION_RESULT_RECORDED")[0]["output"], output);
    assert_eq!(verified.records("CALL_REFUSED")[0]["detail"], "the name `gec:integer` is reserved");
    assert_eq!(verified.records("PERMIT_WITHOUT_OUTCOME")[0]["cause"], "REPORTED_UNKNOWN");
}
