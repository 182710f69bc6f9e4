//! The master key in a running deployment.

use gec_records::json::Encode;
use gec_records::{Bytes, Digest, totp};

use super::*;

#[test]
fn rotation_and_revocation_keep_the_data_and_reach_the_log() {
    let (site, up, work) = start();
    let session = session_with(&work, &[CASEY]);
    assert_eq!(site.run(&["vault", "rotate"])["archived_masters"], 1);
    assert_eq!(read(&site, &session), [CASEY]);
    up.stop();
    let status = site.run(&["vault", "revoke"]);
    assert_eq!((&status["archived_masters"], &status["unreported"]), (&json!(0), &json!(5)));

    let _up = site.up();
    assert_eq!(read(&site, &session), [CASEY]);
    assert_eq!(erase(&site, CASEY, 0), [1, 0]);
    let verified = site.verified();
    let changes = verified.records("VAULT_KEY_CHANGED");
    let of_master: Vec<_> = changes.iter().filter(|change| change["key"] == "MASTER").collect();
    let operations: Vec<_> = of_master.iter().map(|change| &change["operation"]).collect();
    assert_eq!(operations, ["CREATED", "CREATED", "ARCHIVED", "CREATED", "REVOKED", "REVOKED"]);
    assert_eq!(of_master[3]["key_id"], status["master"]["id"]);
}

/// The code of the present step, or of one soon after.
fn code_of(secret: totp::Secret, ahead: u64) -> String {
    format!("{:06}", totp::code(&secret, totp::step_at(gec_os::now()) + ahead).unwrap())
}

fn json_text(value: &impl Encode) -> Value {
    serde_json::from_slice(&value.to_json()).unwrap()
}

fn enrol(secret: totp::Secret) -> Value {
    json!({"enrol_totp": {"secret": json_text(&Bytes(secret)), "code": code_of(secret, 0)}})
}

#[test]
fn without_its_master_key_a_deployment_serves_and_fails_closed_until_it_is_back() {
    let (site, up, mut work) = start();
    let admin = site.add("admin", "governance-admin");
    work.client.call(&admin, enrol([1; 20])).unwrap();
    let token = "0123456789abcdef0123456789abcdef";
    let sign_in = |work: &Work| {
        let asked = json!({"token_hash": json_text(&Digest::of(token.as_bytes())), "code": code_of([1; 20], 1)});
        work.client.call(&admin, json!({"sign_in": asked}))
    };
    let old = session_with(&work, &[CASEY]);
    let hold = site.run(&["hold", "place", "someone-else", "--reason", "Case 1"])["hold_id"].take();
    up.stop();
    std::fs::rename(site.path("master"), site.scratch("master")).unwrap();

    let up = site.up();
    assert!(std::fs::read_to_string(site.scratch("stderr")).unwrap().contains("is missing"));
    let new = session_with(&work, &[CASEY, ROBIN]);
    assert_eq!([read(&site, &old), read(&site, &new)].concat(), ["unavailable", CASEY, ROBIN]);
    assert_eq!(json_of(&site.attempt(&["vault", "status"]), 1)["unreadable"], 3);
    assert_eq!(code(sign_in(&work)), "UNAVAILABLE");
    assert_eq!(site.refused(&["erase", CASEY, "--reason", "Request 1"]), "LEGAL_HOLD");
    site.run(&["hold", "release", hold.as_str().unwrap(), "--reason", "Case closed"]);
    assert_eq!(erase(&site, CASEY, 1), [1, 1]);
    assert!(stderr(&site.attempt(&["vault", "revoke"])).contains("--abandon-unreadable"));
    up.stop();

    for path in search::files_below(&site.scratch("master")) {
        std::fs::copy(&path, site.path("master").join(path.file_name().unwrap())).unwrap();
    }
    let _up = site.up();
    assert_eq!([read(&site, &old), read(&site, &new)].concat(), [CASEY, "key_destroyed", ROBIN]);
    assert_eq!(erase(&site, CASEY, 0), [1, 0]);
    sign_in(&work).unwrap();

    // A secret goes when it is replaced, and when its owner is removed.
    work.client.use_sign_in(admin.id, token.into());
    work.client.call(&admin, enrol([2; 20])).unwrap();
    eventually("the old secret to go", || (keys_for(&site, "TOTP") == 1).then_some(()));
    site.run(&["principal", "remove", "admin"]);
    eventually("the new secret to go", || (keys_for(&site, "TOTP") == 0).then_some(()));
}
