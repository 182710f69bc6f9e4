//! An agent's secrets, through the real commands.

use std::time::{Duration, Instant};

use gec_client::{Agent, Ending, Session};
use gec_records::event::session::CedarOutcome;
use gec_records::name;
use serde_json::json;

use super::search::files_with;
use super::{CASEY, reading};
use crate::mcp::office::Office;

/// Not even a reader of personal data may find these.
const SECRETS: [&str; 7] = [
    "plum-Kettle-42",
    "abcDEF123",
    "plumKettle43",
    "plum-Kettle-44",
    "plum-Kettle-45",
    "the whole conversation",
    "acct-invented-4417",
];

fn by() -> Instant {
    Instant::now() + Duration::from_secs(240)
}

#[test]
fn no_stored_file_and_no_envelope_holds_an_agents_secrets() {
    let mut office = Office::new();
    let site = &office.site;
    site.run(&["personal-data", "grant", "operator"]);
    site.run(&["privacy", "tool", "tool:*", "--dropped", "state,name", "--hashed", "account"]);
    site.run(&["privacy", "tool", "tool:*", "--personal", "name", "--keep-results"]);
    site.run(&["privacy", "tool", "tool:note", "--others", "personal"]);

    let agent = Agent::load(&office.credentials()).unwrap();
    let mut session = Session::open(agent, Duration::from_secs(3600), by()).unwrap();
    let arguments = json!({
        "amount": 5000,
        "password": SECRETS[0],
        "headers": {"Authorization": format!("Bearer {}.invented.value", SECRETS[1])},
        "url": format!("postgres://app:{}@localhost/shop", SECRETS[2]),
        "state": [SECRETS[5]],
        "account": SECRETS[6],
        "name": "Casey Invented",
        "to": CASEY,
    });
    let decided = session.declare(name!("tool:pay"), &arguments, by()).unwrap();
    assert_eq!(decided.decision, CedarOutcome::HemRouted);
    office.decide(&["approve"]);
    session.note_result(
        json!({"receipt": "number 77-invented", "token": SECRETS[3]}).to_string().as_bytes(),
    );
    session.record(Ending::Done, by()).unwrap();
    session.declare(name!("tool:note"), &json!({"text": "Robin Invented"}), by()).unwrap();
    session.record(Ending::Failed(&format!("bad login: pwd={}", SECRETS[4])), by()).unwrap();
    session.close(by()).unwrap();

    let read = site.run(&reading(&session.id().to_string())).to_string();
    let sealed = ["Casey Invented", "Robin Invented", "number 77-invented", CASEY];
    assert!(sealed.iter().all(|it| read.contains(it)), "{read}");
    assert!(!SECRETS.iter().any(|it| read.contains(it)), "{read}");
    assert_eq!(site.verified().records("IDP_SUBMITTED").len(), 2);
    let reset = site.run(&["privacy", "tool", "tool:*", "--reset"]);
    let left = json!([{"action": "tool:note", "argument": "*", "treatment": "PERSONAL"}]);
    assert_eq!(
        (&reset["privacy"]["arguments"], reset["privacy"].get("kept_results")),
        (&left, None)
    );

    let (root, needles) = (site.scratch(""), [&SECRETS[..], &sealed].concat());
    assert_eq!(files_with(&root, &needles), [""; 0]);
    // Stopping writes a snapshot.
    office.up.take().unwrap().stop();
    assert_eq!(files_with(&root, &needles), [""; 0]);
    assert!(!files_with(&root, &["@localhost/shop"]).is_empty());
}
