//! Sign-ins, TOTP, rate limits, and what is recorded of those who are refused.

use gec_core::limits::{LOCKOUT_SECONDS, REFUSALS_BEFORE_ALERT, TOTP_ATTEMPTS};
use gec_records::json::Encode;
use gec_records::{Bytes, Digest, totp};

use crate::privacy::is_logged;
use crate::steps::*;

const SECRET: totp::Secret = *b"12345678901234567890";

fn secret() -> Value {
    serde_json::from_slice(&Bytes(SECRET).to_json()).unwrap()
}

fn present_code(bench: &Bench) -> String {
    format!("{:06}", totp::code(&SECRET, totp::step_at(bench.now)).unwrap())
}

fn enrol(bench: &mut Bench, administrator: &str) {
    let enrolment = json!({"secret": secret(), "code": present_code(bench)});
    bench.ok(administrator, json!({"enrol_totp": enrolment}));
    bench.skip(30);
}

fn signing_in(token: &str, code: Option<&str>) -> Value {
    json!({"sign_in": {"token_hash": Digest::of(token.as_bytes()).to_string(), "code": code}})
}

/// The code with which an operation that any person may ask for is refused, if it is.
fn refusal(bench: &mut Bench, person: &str, token: &str) -> Value {
    let asked = bench.call_with(person, json!({"query_disclosure": {}}), json!({"sign_in": token}));
    asked.unwrap()["refused"]["code"].clone()
}

/// As the operator, who then signs in.
fn configure_access(bench: &mut Bench, settings: Value) {
    enrol(bench, "operator");
    bench.ok("operator", signing_in("root", Some(&present_code(bench))));
    let operation = json!({"configure_access": settings});
    let result = bench.call_with("operator", operation, json!({"sign_in": "root"})).unwrap();
    assert!(result["done"].is_object(), "{result}");
}

#[test]
fn codes_are_those_of_rfc_6238() {
    for (seconds, code) in [(59, 287_082), (1_111_111_109, 81_804), (20_000_000_000, 353_130)] {
        assert_eq!(totp::code(&SECRET, seconds / 30), Some(code));
    }
}

#[test]
fn each_role_signs_in_for_as_long_as_its_timeout() {
    run(|bench| {
        bench.enrol("admin", "GOVERNANCE_ADMIN");
        configure_access(bench, json!({"require_sign_in": true}));
        assert_eq!(bench.refused("admin", signing_in("t", None)), Code::TotpRequired);
        enrol(bench, "admin");
        for (person, role, minutes) in [
            ("operator", "SUPER_ADMIN", 15),
            ("admin", "GOVERNANCE_ADMIN", 30),
            ("alice", "OPERATOR", 120),
            ("auditor", "AUDITOR", 480),
            ("regulator", "AUDITOR", 480),
        ] {
            assert_eq!(refusal(bench, person, "t"), "SIGN_IN_REQUIRED");
            let code = role.ends_with("ADMIN").then(|| present_code(bench));
            assert_eq!(bench.ok(person, signing_in("t", code.as_deref()))["access_role"], role);
            bench.wait(minutes * 60 - 1);
            assert_eq!(refusal(bench, person, "t"), Value::Null);
            assert_eq!(refusal(bench, person, "another"), "SIGN_IN_REQUIRED");
            bench.wait(1);
            assert_eq!(refusal(bench, person, "t"), "SIGN_IN_REQUIRED");
        }
        assert_eq!(refusal(bench, "agent", ""), Value::Null);
    });
}

#[test]
fn a_stolen_key_is_not_enough_once_totp_is_enrolled() {
    run(|bench| {
        let required = json!({"configure_access": {"require_sign_in": true}});
        assert_eq!(bench.refused("operator", required), Code::TotpRequired);
        let wrong = json!({"enrol_totp": {"secret": secret(), "code": "000000"}});
        assert_eq!(bench.refused("operator", wrong), Code::TotpInvalid);
        enrol(bench, "operator");
        bench.restart();

        let again = json!({"enrol_totp": {"secret": secret(), "code": present_code(bench)}});
        assert_eq!(bench.refused("operator", again), Code::SignInRequired);
        assert_eq!(bench.refused("operator", signing_in("t", None)), Code::TotpRequired);
        let code = present_code(bench);
        bench.ok("operator", signing_in("t", Some(&code)));
        assert_eq!(bench.refused("operator", signing_in("u", Some(&code))), Code::TotpInvalid);
        assert_eq!(refusal(bench, "operator", "u"), "SIGN_IN_REQUIRED");
        assert_eq!(refusal(bench, "operator", "t"), Value::Null);
        assert!(!is_logged(bench, &text(&secret())[..20]));
    });
}

#[test]
fn wrong_codes_lock_an_administrator_out_across_a_restart_and_raise_an_alert() {
    run(|bench| {
        enrol(bench, "operator");
        for _ in 0..TOTP_ATTEMPTS {
            assert!(bench.alerts("SIGN_IN_FAILED").is_empty());
            assert_eq!(
                bench.refused("operator", signing_in("t", Some("000000"))),
                Code::TotpInvalid
            );
        }
        assert_eq!(bench.alerts("SIGN_IN_FAILED").len(), 1);
        bench.restart();
        let right = signing_in("t", Some(&present_code(bench)));
        assert_eq!(bench.refused("operator", right), Code::TotpInvalid);
        bench.wait(LOCKOUT_SECONDS);
        bench.ok("operator", signing_in("t", Some(&present_code(bench))));
    });
}

#[test]
fn host_cannot_swap_in_a_totp_secret_that_it_knows() {
    run(|bench| {
        enrol(bench, "operator");
        let genuine = bench.vault.pop().unwrap();
        let own = [0; 20];
        bench.vault.push(edited(&genuine, &text(&secret())[..26], &"A".repeat(26)));
        bench.restart();
        let code = format!("{:06}", totp::code(&own, totp::step_at(bench.now)).unwrap());
        assert_eq!(bench.refused("operator", signing_in("t", Some(&code))), Code::Unavailable);
        bench.command(Command::OfferKeys { keys: &genuine }).unwrap();
        bench.ok("operator", signing_in("t", Some(&present_code(bench))));
    });
}

#[test]
fn a_governance_admin_cannot_make_or_remove_a_person() {
    run(|bench| {
        bench.enrol("admin", "GOVERNANCE_ADMIN");
        let new = |role: &str| {
            let new =
                json!({"principal_id": "new", "principal_type": role, "key": jwk(&key("new"))});
            json!({"register_principal": new})
        };
        for role in ["OPERATOR", "GOVERNANCE_ADMIN", "HEM", "AUDIT", "TRANSMITTER"] {
            assert_eq!(bench.refused("admin", new(role)), Code::Forbidden);
        }
        let removal = |name: &str| json!({"remove_principal": {"principal_id": name}});
        assert_eq!(bench.refused("admin", removal("auditor")), Code::Forbidden);
        bench.ok("admin", new("AGENT"));
        bench.ok("admin", removal("new"));
    });
}

#[test]
fn a_principal_past_its_rate_is_refused_alone_and_may_retry() {
    run(|bench| {
        configure_access(bench, json!({"requests_per_minute": 10}));
        let ask = [json!({"query_disclosure": {}})];
        let stale = bench.token("agent", &ask);
        bench.wait(600);
        // Old tokens that the host sends again use up nothing.
        (0..20).for_each(|_| assert_eq!(code(bench.send(&stale)), Code::RequestExpired));
        (0..10).for_each(|_| drop(bench.request("agent", &ask).unwrap()));
        let (token, size) = (bench.token("agent", &ask), bench.entries.len());
        assert_eq!(code(bench.send(&token)), Code::RateLimited);
        assert_eq!(bench.entries.len(), size);
        bench.request("peer", &ask).unwrap();
        bench.skip(60);
        bench.send(&token).unwrap();
    });
}

#[test]
fn a_stranger_is_counted_and_alerted_on_and_cannot_fill_the_log() {
    run(|bench| {
        let (token, size) = (bench.token("stranger", &[]), bench.entries.len());
        for _ in 0..REFUSALS_BEFORE_ALERT {
            assert_eq!(code(bench.send(&token)), Code::Unauthenticated);
        }
        assert_eq!(code(bench.send("noise")), Code::RequestMalformed);
        assert_eq!(bench.entries.len(), size);
        bench.wait(60);
        let counts = json!([
            {"code": "UNAUTHENTICATED", "count": 100},
            {"code": "REQUEST_MALFORMED", "count": 1},
        ]);
        has(&bench.last("REQUESTS_REFUSED"), json!({"total": 101, "counts": counts}));
        assert_eq!(bench.alerts("REQUESTS_REFUSED").len(), 1);

        for _ in 0..12 * 60 {
            bench.send("noise").unwrap_err();
            bench.skip(60);
        }
        bench.wait(3600);
        let periods = bench.records("REQUESTS_REFUSED");
        assert!(periods.len() <= 12 + 7, "{}", periods.len());
        let total: u64 = periods.iter().map(|period| period["total"].as_u64().unwrap()).sum();
        assert_eq!(total, 101 + 12 * 60);
    });
}
