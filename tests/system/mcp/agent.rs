//! `gec agent add`, and the file that it writes.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use super::gateway::{Gateway, PATIENT, call};
use super::office::Office;
use crate::site::{gec, json_of, stderr, text};

#[test]
fn adding_an_agent_again_renews_its_mandate_and_keeps_the_rest() {
    let office = Office::new();
    let read = || serde_json::from_slice::<Value>(&std::fs::read(office.credentials()).unwrap());
    let mut first = read().unwrap();
    let renewed = office.add_bot(&["--days", "366"]);
    assert_eq!([&renewed["renewed"], &renewed["approver"]], [&json!(true), &json!("alice")]);
    let mut second = read().unwrap();
    assert_ne!(first["mandate"].take(), second["mandate"].take());
    assert_eq!(first, second);
    assert_eq!(office.credentials().metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let (site, out) = (&office.site, office.site.scratch("other.json"));
    let add = |arguments: &[&str]| {
        site.attempt(&[&["agent", "add", "--out", text(&out)], arguments].concat())
    };
    site.add("auditor", "audit");
    site.add("remote", "agent");
    std::fs::remove_file(site.path("keys/remote.pem")).unwrap();
    for (arguments, cause) in [
        (&["alice"][..], "`alice` is not an agent"),
        (&["remote"], "`remote` is not an agent whose key is in keys/"),
        (&["second", "--approver", "auditor"], "is an Audit Principal"),
        (&["second", "--approver", "bot"], "`bot`"),
    ] {
        let refused = json_of(&add(arguments), 1);
        assert!(refused["error"].as_str().unwrap().contains(cause), "{refused}");
    }
    assert!(!out.exists() && !site.path("keys/remote.pem").exists());
    for foreign in [b"notes".to_vec(), std::fs::read(office.credentials()).unwrap()] {
        std::fs::write(&out, &foreign).unwrap();
        assert!(json_of(&add(&["second"]), 2)["error"].as_str().unwrap().contains("is kept"));
        assert_eq!(std::fs::read(&out).unwrap(), foreign);
    }
    std::fs::remove_file(&out).unwrap();
    let second = json_of(&add(&["second", "--approver", "alice"]), 0);
    assert_eq!(second["object_type"], first["object_type"]);
    assert_ne!(second["object"], first["object"]);
}

#[test]
fn credentials_work_as_people_save_them_and_a_mistake_stops_the_gateway_at_once() {
    let office = Office::empty();
    assert_eq!(office.add_bot(&[])["approver"], Value::Null);
    let path = office.credentials();
    let honest = std::fs::read_to_string(&path).unwrap();
    for (content, program, cause) in [
        (honest.replace("\"version\": 1", "\"version\": 2"), "cat", "needs a newer gec"),
        (honest.replace("\"mandate\"", "\"mandat\""), "cat", "unknown field `mandat`"),
        (honest.replace("PRIVATE KEY", "PUBLIC KEY"), "cat", "`key`"),
        ("{\n[".into(), "cat", "line 2"),
        (honest.clone(), "/no/such/server", "cannot start the server"),
    ] {
        std::fs::write(&path, content).unwrap();
        let output = gec(&["mcp", "--json", "--credentials", text(&path), "--", program]);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0));
        assert!(stderr(&output).contains(cause), "{}", stderr(&output));
    }

    let saved = format!("\u{feff}{}", honest.replace('\n', "\r\n"));
    std::fs::write(&path, saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    let gateway = Gateway::start(&office, &PATIENT);
    gateway.send(call(1, "refund", json!({"amount": 5000})));
    gateway.assert_not_run(1, "needs a human's approval");
    gateway.complete(2, "work");
    assert_eq!(gateway.finish(), 0);
}
