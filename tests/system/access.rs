//! Sign-ins, TOTP and residency, through the commands.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use gec_records::totp;
use serde_json::json;

use crate::site::*;
use crate::work::Work;

fn code(secret: &totp::Secret, steps_ahead: u64) -> String {
    let step = totp::step_at(gec_os::now()) + steps_ahead;
    format!("{:06}", totp::code(secret, step).unwrap())
}

/// Does what a person with an authenticator would, and returns the secret.
pub fn enrol(site: &Site, administrator: &str) -> totp::Secret {
    let mut enrolment = Command::new(GEC)
        .args(["access", "enrol", "--as", administrator, "--dir", text(&site.path(""))])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut prompts = BufReader::new(enrolment.stderr.take().unwrap()).lines();
    let uri =
        prompts.by_ref().map(Result::unwrap).find(|line| line.contains("otpauth://")).unwrap();
    let typed = uri.split(['=', '&']).nth(1).unwrap();
    let secret = data_encoding::BASE32_NOPAD.decode(typed.as_bytes()).unwrap().try_into().unwrap();
    let code = code(&secret, 0);
    writeln!(enrolment.stdin.take().unwrap(), "{} {}\r", &code[..3], &code[3..]).unwrap();
    let said: Vec<_> = prompts.collect();
    assert!(enrolment.wait().unwrap().success(), "{said:?}");
    secret
}

/// With the next code, since enrolment has used the present one.
pub fn sign_in(site: &Site, administrator: &str, secret: &totp::Secret) {
    site.run(&["sign-in", "--as", administrator, "--code", &code(secret, 1)]);
}

#[test]
fn people_sign_in_and_administrators_need_a_code_even_after_a_restart() {
    let site = Site::new("process");
    let up = site.up();
    site.add("auditor", "audit");
    let secret = enrol(&site, "operator");
    up.stop();
    let _up = site.up();

    let refused = site.attempt(&["principal", "add", "bot", "--type", "agent"]);
    assert_eq!(json_of(&refused, 1)["code"], "SIGN_IN_REQUIRED");
    assert!(stderr(&refused).contains("gec sign-in"));
    assert_eq!(site.refused(&["sign-in"]), "TOTP_REQUIRED");
    assert_eq!(site.refused(&["sign-in", "--code", &code(&[0; 20], 1)]), "TOTP_INVALID");
    sign_in(&site, "operator", &secret);
    let settings = site.run(&["access", "settings", "--require-sign-in", "true"]);
    assert_eq!(settings["require_sign_in"], true);
    assert_eq!(settings["administrators_without_totp"], 0);

    let as_auditor = ["access", "settings", "--as", "auditor"];
    assert_eq!(site.refused(&as_auditor), "SIGN_IN_REQUIRED");
    assert_eq!(site.run(&["sign-in", "--as", "auditor"])["access_role"], "AUDITOR");
    site.run(&as_auditor);
    site.run(&["sign-out", "--as", "auditor"]);
    assert_eq!(site.refused(&as_auditor), "SIGN_IN_REQUIRED");
    assert_eq!(site.verified().records("SIGNED_IN").len(), 2);
}

#[test]
fn a_new_operator_key_is_the_way_back_in_after_a_lost_secret() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    enrol(&site, "operator");
    assert_eq!(site.refused(&["access", "settings"]), "SIGN_IN_REQUIRED");
    site.run(&["key", "rotate", "operator"]);
    assert_eq!(site.run(&["access", "settings"])["administrators_without_totp"], 1);
    let with_old_key = work.client.call(&work.operator, json!({"list_controls": {}}));
    assert_eq!(crate::work::code(with_old_key), "UNAUTHENTICATED");
    Work::resume(&site).whole_session();
    assert_eq!(site.verified().records("SAR_GENERATED").len(), 1);
}

#[test]
fn an_export_goes_only_where_its_records_may() {
    let site = Site::new("process");
    let _up = site.up();
    let work = Work::begin(&site);
    let configure = |settings| {
        work.client.call(&work.operator, json!({"configure_privacy": settings})).unwrap();
    };
    configure(json!({"jurisdiction": "EU"}));
    site.run(&["principal", "add", "swiss", "--type", "event-source", "--jurisdiction", "CH"]);
    let record = json!({"report_record": {"data_type": "TRACE", "body": {}}});
    work.client.call(&site.caller("swiss"), record).unwrap();

    let out = site.scratch("export");
    let export = |to: &[&str]| site.attempt(&[&["export", "--out", text(&out)], to].concat());
    assert!(stderr(&export(&[])).contains("--to"));
    configure(json!({"transfers": [{"from": "EU", "to": "US"}]}));
    for to in ["EU", "US"] {
        let refused = json_of(&export(&["--to", to]), 1);
        assert_eq!(refused["code"], "RESIDENCY_VIOLATION");
        assert!(text_of(&refused["error"]).contains("records of CH") && !out.exists());
    }
    configure(json!({"transfers": [{"from": "EU", "to": "US"}, {"from": "CH", "to": "US"}]}));
    json_of(&export(&["--to", "US"]), 0);
    site.run(&["verify", text(&out), "--trust", text(&site.path("trust.json"))]);
}

fn text_of(value: &serde_json::Value) -> &str {
    value.as_str().unwrap()
}
