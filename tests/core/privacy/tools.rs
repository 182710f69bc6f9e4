//! The operator's settings for each tool.

use gec_core::limits::FINDINGS_IN_AN_OPERATION;
use gec_records::Digest;

use super::*;

const PERSONAL: &str = "[REDACTED:PERSONAL]";

const RULES: &str = r#"
@id("all") @history("spent = sum fee of pay per agent") permit (principal, action, resource);
@id("limit") forbid (principal, action == Action::"pay", resource)
when { context.metadata.amount > 100 };
@id("review") @hem_required permit (principal, action == Action::"send", resource);
"#;

fn settings(all: &[(&str, &str, &str)]) -> Value {
    let all = all.iter().map(|(action, argument, treatment)| {
        json!({"action": action, "argument": argument, "treatment": treatment})
    });
    json!({"configure_privacy": {"arguments": all.collect::<Vec<_>>()}})
}

#[test]
fn each_argument_is_logged_as_the_operator_says_and_no_agent_can_change_that() {
    run(|bench| {
        let set = settings(&[
            ("read", "host", "CLEAR"),
            ("read", "token", "CLEAR"),
            ("read", "name", "PERSONAL"),
            ("*", "name", "DROPPED"),
            ("re*", "account", "HASHED"),
            ("read", "history", "DROPPED"),
        ]);
        assert_eq!(bench.refused("agent", set.clone()), Code::Forbidden);
        bench.ok("operator", set);
        bench.settle();
        let snapshot = bench.snapshot();
        bench.restart_from(&snapshot);
        let session = bench.open("agent");
        let arguments = json!({
            "host": "db://app:plum-Kettle-42@198.51.100.17", "token": "ethereum-2", "name": "Casey Jones",
            "account": "acct-4417", "history": [{"said": "good morning"}], "other": "as it is",
        });
        let marks = json!([mark("c-1", &["/metadata"])]);
        let marked = submit(bench, &session, arguments.clone(), marks);
        let plain = submit(bench, &session, arguments, json!([]));
        for (logged, other) in [(&marked, PERSONAL), (&plain, "as it is")] {
            let originals = bench.originals(logged);
            let salt = &originals.iter().find(|it| it["kind"] == "SALT").unwrap()["value"];
            let hash = Digest::of(format!("{}\"acct-4417\"", text(salt)).as_bytes());
            let expected = json!({
                "host": "db://app:[REDACTED:CREDENTIAL]@198.51.100.17", "token": "ethereum-2", "name": PERSONAL,
                "account": format!("[REDACTED:HASHED:{hash}]"), "history": "[REDACTED:DROPPED]", "other": other,
            });
            assert_eq!(logged.record()["metadata"], expected);
            assert!(values(bench, logged).contains(&json!("Casey Jones")));
        }
        assert_ne!(marked.record()["metadata"]["account"], plain.record()["metadata"]["account"]);
        assert!(!is_kept(bench, "acct-4417") && !is_kept(bench, "good morning"));
        bench.ok("operator", erasure("Casey Jones"));
        assert!(values(bench, &plain).is_empty());
    });
}

#[test]
fn the_catch_all_encrypts_whatever_no_rule_reads_and_decisions_can_still_be_made_again() {
    run_with(RULES, |bench| {
        bench.ok("operator", settings(&[("*", "*", "PERSONAL")]));
        let session = bench.open("agent");
        let mut idp = bench.full_idp(&session, "pay");
        idp["declared_goal"]["description"] = "Pay Casey".into();
        idp["metadata"] =
            json!({"amount": 20, "fee": 1, "payee": "Casey", "lines": [{"for": "Casey"}]});
        let idp_id = bench.ok("agent", json!({"submit_intent": idp}))["idp_id"].take();
        let expected = json!({"amount": 20, "fee": 1, "payee": PERSONAL, "lines": PERSONAL});
        assert_eq!(bench.last("IDP_SUBMITTED")["metadata"], expected);
        let failure =
            json!({"session_id": session.id, "idp_id": idp_id, "detail": "no Casey here"});
        bench.ok("agent", json!({"record_failure": failure}));
        assert_eq!(attempt(bench, &session, "pay", json!({"amount": 500, "fee": 1})), "limit");

        let arguments = json!({"amount": 20, "to": "Casey"});
        let hem_id = ask(bench, &session, "send", arguments.clone())["hem_id"].take();
        assert_eq!(
            bench.last("HEM_TRIGGERED")["metadata"],
            json!({"amount": PERSONAL, "to": PERSONAL})
        );
        assert_eq!(shown_to_approver(bench), arguments);
        bench.restart();
        bench.ok("alice", decision(&hem_id, "APPROVE", json!({})));
        bench.close(&session);
        assert!(!is_logged(bench, "Casey"));
        verify_offline(bench);
    });
}

#[test]
fn only_the_operator_can_keep_an_argument_from_an_approver() {
    run_with(RULES, |bench| {
        bench.ok("operator", settings(&[("send", "file", "HASHED"), ("send", "state", "DROPPED")]));
        let session = bench.open("agent");
        let large = json!({"gec:hashed": {"hash": Digest::ZERO.to_string(), "size": 9_000_000}});
        assert_eq!(
            attempt(bench, &session, "send", json!({"to": large})),
            "gec:too-large-to-approve"
        );
        let arguments = json!({"to": EMAIL, "file": large, "state": "good morning"});
        assert_eq!(ask(bench, &session, "send", arguments)["decision"], "HEM_ROUTED");
        let dropped = "[REDACTED:DROPPED]";
        assert_eq!(
            shown_to_approver(bench),
            json!({"to": EMAIL, "file": dropped, "state": dropped})
        );
        assert!(!is_kept(bench, "good morning"));
    });
}

#[test]
fn a_result_that_the_operator_asks_for_is_in_an_envelope_without_its_credentials() {
    run(|bench| {
        bench.ok("operator", json!({"configure_privacy": {"kept_results": ["re*"]}}));
        let session = bench.open("agent");
        let mut returns = |action: &str, content: &str| {
            let decided = bench.intend(&session, action);
            let output = json!({"hash": Digest::ZERO.to_string(), "size": 1, "content": content});
            let done = json!({"session_id": session.id, "idp_id": decided["idp_id"], "action": action, "output": output});
            bench.ok("agent", json!({"record_transition": done}));
            (decided["keep_result"] == true, latest(bench, "ACTION_RESULT_RECORDED"))
        };
        let content =
            format!(r#"{{"name":"Casey Jones","mail":"{EMAIL}","password":"plum-Kettle-42"}}"#);
        let (kept, other) = (returns("read", &content), returns("list", &content));
        let crowded = returns("read", &"a@b.co ".repeat(FINDINGS_IN_AN_OPERATION + 1));
        assert!(kept.0 && !other.0);
        assert_eq!(kept.1.record()["output"]["content"], PERSONAL);
        assert_eq!(
            values(bench, &kept.1),
            [content.replace("plum-Kettle-42", "[REDACTED:CREDENTIAL]")]
        );
        for (_, logged) in [other, crowded] {
            assert_eq!(
                logged.record()["output"],
                json!({"hash": Digest::ZERO.to_string(), "size": 1})
            );
        }
        bench.ok("operator", erasure(EMAIL));
        assert!(!is_kept(bench, "Casey"));
    });
}

#[test]
fn a_setting_that_could_be_misread_is_refused() {
    run(|bench| {
        for wrong in [
            &[("a*b", "x", "DROPPED")][..],
            &[("a", "x*", "DROPPED")],
            &[("a", "*", "CLEAR")],
            &[("a", "x", "CLEAR"), ("a", "x", "DROPPED")],
        ] {
            assert_eq!(bench.refused("operator", settings(wrong)), Code::OperationInvalid);
        }
    });
}

#[test]
fn with_the_vault_closed_what_a_setting_would_seal_is_refused_and_an_outcome_is_not() {
    run(|bench| {
        bench.ok("operator", settings(&[("read", "name", "PERSONAL")]));
        bench.ok("operator", json!({"configure_privacy": {"kept_results": ["*"]}}));
        let (session, arguments) = (bench.open("agent"), json!({"name": "Casey"}));
        let idp_id = ask(bench, &session, "read", arguments.clone())["idp_id"].take();
        bench.command(Command::Vault { takes_keys: false }).unwrap();
        let keys = bench.vault.len();
        let failure = json!({"session_id": session.id, "idp_id": idp_id, "detail": "no Casey"});
        assert_eq!(bench.refused("agent", json!({"record_failure": failure})), Code::Unavailable);
        let output = json!({"hash": Digest::ZERO.to_string(), "size": 5, "content": "Casey"});
        let done = json!({"session_id": session.id, "idp_id": idp_id, "action": "read", "metadata": arguments, "output": output});
        bench.ok("agent", json!({"record_transition": done}));
        let idp = merged(bench.idp(&session, "read"), json!({"metadata": arguments}));
        assert_eq!(bench.refused("agent", json!({"submit_intent": idp})), Code::Unavailable);
        assert_eq!(
            attempt(bench, &session, "read", json!({"password": "plum-Kettle-42"})),
            "PERMIT"
        );
        assert!(bench.vault.len() == keys && !is_logged(bench, "Casey"));
    });
}
