//! One set of scenarios, `tests/scenarios/clients.json`, played by each client.
//!
//! A scenario is one task. Each call has its `action` and `arguments`, what the client `sees`, and
//! members of the entries that it leaves in the `log`. Its `tool` returns [`RESULT`], unless it
//! `fails` or `is_unsure`. In the arguments, `$integer` and `$repeat` write what would be too wide
//! or too long, and `host` and `human` tell `world.py` what to do.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use gec_client::{Agent, CallError, Credentials, Ending, Error, Session};
use gec_records::event::session::CedarOutcome;
use gec_records::outcome::SessionPhase;
use gec_records::{Digest, Name};
use serde_json::{Value, json};

use crate::mcp::office::{Office, printed, repository};
use crate::site::{eventually, outside, text};
use crate::typescript;

const SCENARIOS: &str = "tests/scenarios/clients.json";
const RESULT: &str = "déjà done";
const OF_CALLS: [&str; 4] =
    ["IDP_SUBMITTED", "ACTION_RESULT_RECORDED", "PERMIT_WITHOUT_OUTCOME", "CALL_REFUSED"];

#[test]
fn the_python_client_plays_them() {
    let driver = repository("tests/scenarios/python_client.py");
    check(|office, python| {
        printed(office.start(python, text(python), &[text(&driver), text(&repository(SCENARIOS))]))
    });
}

#[test]
fn the_typescript_client_plays_them() {
    let Some(node) = typescript::node() else { return };
    let scenarios = repository(SCENARIOS);
    check(|office, _| {
        printed(typescript::start(office, &node, "tests/scenarios.js", &[text(&scenarios)]))
    });
}

#[test]
fn the_rust_client_plays_them() {
    check(|office, _| {
        let agent = Agent::load(&office.site.scratch("world.credentials.json")).unwrap();
        let mut seen = String::new();
        for scenario in scenarios() {
            let idle = Duration::from_secs(3600);
            let mut session = Session::open(agent.clone(), idle, by()).unwrap();
            for call in scenario["calls"].as_array().unwrap() {
                seen += &play(&mut session, call);
                seen.push('\n');
            }
            session.close(by()).unwrap();
        }
        seen
    });
}

fn scenarios() -> Vec<Value> {
    serde_json::from_slice(&std::fs::read(repository(SCENARIOS)).unwrap()).unwrap()
}

/// `client` returns a line for each call.
fn check(client: impl FnOnce(&Office, &Path) -> String) {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let office = Office::new();
    office.site.run(&["policy", "set", text(&repository("tests/scenarios/policy.cedar"))]);
    let mut world = Command::new(&python);
    world.arg("-B").arg(repository("tests/scenarios/world.py"));
    world.current_dir(office.site.scratch("")).env("PYTHONPATH", repository("clients/python/src"));
    let mut world = world.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    BufReader::new(world.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    let seen = client(&office, &python);
    assert!(world.wait().unwrap().success());

    let verified = office.site.verified();
    let key = Credentials::read(&office.credentials()).unwrap().key;
    let payloads = verified.log.iter().map(|entry| &entry["payload"]);
    // A client that can go on after the host has misled it also logs that.
    let mut logged = payloads.filter(|it| {
        let is_of_a_call = OF_CALLS.iter().any(|kind| it["event_type"] == *kind);
        is_of_a_call
            && !["GEC_UNTRUSTED", "NO_DECISION"].iter().any(|r| it["record"]["reason"] == *r)
    });
    let (mut seen, scenarios) = (seen.lines(), scenarios());
    for scenario in &scenarios {
        for call in scenario["calls"].as_array().unwrap() {
            let name = format!("{}: {}", scenario["name"], call["action"]);
            assert_eq!(seen.next(), call["sees"].as_str(), "{name}");
            for expected in call["log"].as_array().unwrap() {
                let payload = logged.next().unwrap();
                let (kind, record) = (payload["event_type"].as_str().unwrap(), &payload["record"]);
                let members = expected[kind].as_object();
                for (member, value) in members.unwrap_or_else(|| panic!("{name}: {payload}")) {
                    assert_eq!(&record[member], value, "{name}");
                }
                if record["result"] == "SUCCESS" {
                    assert_eq!(record["output"], output(&key, &record["idp_id"]), "{name}");
                }
            }
        }
    }
    assert_eq!((seen.next(), logged.next()), (None, None));
    assert_eq!(verified.records("SAR_GENERATED").len(), scenarios.len());
}

fn output(key: &str, idp_id: &Value) -> Value {
    let salt = Digest::of(format!("{key}{}", idp_id.as_str().unwrap()).as_bytes()).hex();
    let hash = Digest::of(format!("{salt}{RESULT}").as_bytes());
    json!({"hash": hash.to_string(), "size": RESULT.len()})
}

fn by() -> Instant {
    Instant::now() + Duration::from_secs(240)
}

fn expand(value: &Value) -> Value {
    let times = value["$repeat"][1].as_u64().unwrap_or(0) as usize;
    match (value, &value["$integer"], &value["$repeat"][0]) {
        (_, Value::String(digits), _) => serde_json::from_str(digits).unwrap(),
        (_, _, Value::String(text)) => text.repeat(times).into(),
        (_, _, Value::Array(list)) => vec![list.clone(); times].concat().into(),
        (Value::Array(list), ..) => list.iter().map(expand).collect(),
        (Value::Object(all), ..) => {
            all.iter().map(|(name, it)| (name.clone(), expand(it))).collect()
        }
        _ => value.clone(),
    }
}

fn play(session: &mut Session, call: &Value) -> String {
    let action: Name = call["action"].as_str().unwrap().parse().unwrap();
    let decided = match session.declare(action, &expand(&call["arguments"]), by()) {
        Ok(decided) => decided,
        Err(CallError::Gec(Error::Unsendable(_))) => return "unsendable".into(),
        Err(error) => {
            session.owe(Ending::Failed("the action was not begun"));
            return match error {
                CallError::Gec(Error::Untrusted(_)) => "untrusted".into(),
                CallError::Gec(Error::Refused { acknowledged: false, .. }) => {
                    "refused unsigned".into()
                }
                other => other.to_string(),
            };
        }
    };
    if decided.decision == CedarOutcome::HemRouted {
        let status = eventually("the human", || {
            Some(session.status(by()).unwrap()).filter(|it| it.phase != SessionPhase::HemPending)
        });
        if !session.is_permitted(&status) {
            return format!("redirected {}", status.redirect_action.unwrap());
        }
    } else if decided.decision != CedarOutcome::Permit {
        return match decided.deny_code.0.unwrap().as_str() {
            "POLICY_DENY" => format!("denied {}", decided.policy_reference.0.unwrap()),
            code => format!("denied {code}"),
        };
    }
    let ending = match call["tool"].as_str() {
        Some("fails") => Ending::Failed("it failed"),
        Some(_) => Ending::Unknown("it is unsure"),
        None => {
            session.note_result(RESULT.as_bytes());
            Ending::Done
        }
    };
    session.record(ending, by()).unwrap();
    "ran".into()
}
