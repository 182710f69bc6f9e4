//! The console in a real browser.

mod schemas;

use std::path::Path;
use std::process::Command;

use gec_client::new_uuid;
use gec_records::{Bytes, json::Encode, totp};
use serde_json::{Value, json};

use crate::site::*;
use crate::work::Work;

const MARKUP: &str = concat!(
    r#""'></pre></td><img src=x onerror="window.pwned=1"><script>window.pwned=1</script>"#,
    "<b class=planted>\u{202e}&amp;",
);

/// Runs a script of tests/outside on `input`, and returns what it prints.
#[track_caller]
fn run(python: &Path, name: &str, site: &Site, input: &Value) -> Value {
    let file = site.scratch("input.json");
    std::fs::write(&file, input.to_string()).unwrap();
    json_of(&Command::new(python).arg("-B").arg(script(name)).arg(file).output().unwrap(), 0)
}

/// Runs one scenario of console.py.
#[track_caller]
fn browse(python: &Path, site: &Site, scenario: &str, mut scene: Value) {
    scene["scenario"] = scenario.into();
    scene["url"] = site.run(&["console"])["url"].take();
    scene["gec"] = GEC.into();
    scene["deployment"] = text(&site.path("")).into();
    assert_eq!(run(python, "console.py", site, &scene), scenario);
}

/// Session 1 is closed and has more than a page of entries, 2 was terminated by a human, 3 waits for one, and 4 was
/// revoked. Every free text in them is `words`.
fn fill(site: &Site, words: &str) -> Value {
    let work = Work::begin(site);
    let auditor = site.add("auditor", "audit");
    site.add("regulator", "verified-external-auditor");
    site.run(&["audit", "grant", "regulator", "--sessions", "2-2"]);

    let mut long = work.open();
    let actions: Vec<_> = (0..15).flat_map(|_| long.action("work")).collect();
    work.client.batch(&work.agent, &actions).unwrap();
    let [intent, mut report] = long.action("needle");
    report["record_transition"]["detail"] = words.into();
    work.client.batch(&work.agent, &[intent, report, long.close()]).unwrap();

    let escalate = || {
        let mut session = work.open();
        let [mut intent, _] = session.action("refund:issue");
        let full = json!({
            "declared_goal": {"goal_id": new_uuid().to_string(), "description": words},
            "reasoning_basis": {"type": "INFERENCE", "description": words},
            "confidence_level": 0.1,
            "gec_instance_id": work.client.attestation().unwrap().instance.to_string(),
            "context_refs": [words],
            "data_residency": {words: words},
            "metadata": {"amount": 5000, words: words, "__proto__": {"\u{1f600}": 1e21, "\u{fb33}": 2}},
        });
        intent["submit_intent"].as_object_mut().unwrap().extend(full.as_object().unwrap().clone());
        (work.client.call(&work.agent, intent).unwrap()["hem_id"].take(), session)
    };
    let (hem_id, terminated) = escalate();
    let rationale = json!({"rationale_class": "RISK", "rationale": words, "safety_basis": words});
    let decision = json!({"hem_id": hem_id, "decision_type": "TERMINATE", "rationale": rationale});
    work.client.call(&site.caller("reviewer"), json!({"decide_escalation": decision})).unwrap();
    let (waiting, _) = escalate();
    let revoked = json!({"session_id": work.open().id(), "reason": words});
    work.client.call(&work.operator, json!({"revoke_mandate": revoked})).unwrap();

    let alert = work.read("AUDIT_ALERT_FIRED").swap_remove(0);
    work.client.call(&auditor, json!({"acknowledge_alert": {"alert": alert}})).unwrap();
    eventually("the SARs", || (work.read("SAR_GENERATED").len() == 3).then_some(()));
    json!({"words": words, "long": long.id(), "terminated": terminated.id(), "waiting": waiting})
}

#[test]
fn console_shows_every_view_and_markup_stays_text() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let site = Site::new("process");
    let _up = site.up();
    browse(&python, &site, "views", fill(&site, MARKUP));

    let log = site.verified();
    let by_auditor = |request: &&Value| request["principal_id"] == "auditor";
    let requests = log.records("REQUEST_PROCESSED").into_iter().filter(by_auditor);
    let reads = requests.filter(|request| request["results"][0]["readable"].is_object());
    assert!(reads.count() >= 10, "each view is a logged read");
}

#[test]
fn console_shows_each_key_only_what_the_enclave_allows() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let site = Site::new("process");
    let _up = site.up();
    browse(&python, &site, "access", fill(&site, MARKUP));
}

#[test]
fn console_shows_nothing_that_the_host_edited() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let site = Site::new("process");
    let _up = site.up();
    browse(&python, &site, "tampering", fill(&site, "The customer was charged twice"));
}

#[test]
fn console_signs_in_with_totp_and_forgets_the_key_in_time() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let site = Site::new("process");
    let _up = site.up();
    let (admin, client) = (site.add("admin", "governance-admin"), site.client());
    site.add("auditor", "audit");
    let secret: totp::Secret = gec_os::random();
    let code = |step| format!("{:06}", totp::code(&secret, step).unwrap());
    let encoded: Value = serde_json::from_slice(&Bytes(secret).to_json()).unwrap();
    let step = totp::step_at(gec_os::now());
    let enrol = json!({"enrol_totp": {"secret": encoded, "code": code(step)}});
    client.call(&admin, enrol.clone()).unwrap();

    let (operator, mut client) = (site.caller("operator"), client);
    client.call(&operator, enrol).unwrap();
    let token_hash = gec_records::Digest::of(b"token").to_string();
    let sign_in = json!({"sign_in": {"token_hash": token_hash, "code": code(step + 1)}});
    client.call(&operator, sign_in).unwrap();
    client.use_sign_in(operator.id, "token".into());
    client.call(&operator, json!({"configure_access": {"require_sign_in": true}})).unwrap();

    browse(&python, &site, "sign_in", json!({"secret": encoded, "used_step": step}));
    let read = json!({"read": {"collection": "entries", "event_type": "SIGNED_IN"}});
    let rows = client.batch(&operator, &[read]).unwrap().rows;
    let signed_in = rows[0].as_array().unwrap().iter();
    let names: Vec<_> = signed_in.map(|row| &row["payload"]["record"]["principal_id"]).collect();
    assert_eq!(names, ["operator", "auditor", "admin"]);
}
