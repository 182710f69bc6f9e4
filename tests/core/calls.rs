//! Tool calls as real agents make them: wide integers, large arguments, results, refusals and pins.

use gec_records::Digest;

use crate::steps::*;

const RULES: &str = r#"
@id("all") permit (principal, action, resource);
@id("one-user") forbid (principal, action == Action::"ban", resource)
when { context.metadata.id == 725653563933458433 };
@id("budget") @history("spent = sum amount of buy per agent")
forbid (principal, action == Action::"buy", resource)
when { context.history.spent > 9007199254740993 };
@id("no-drop") forbid (principal, action == Action::"query", resource)
when { context.metadata has sql && context.metadata.sql == "DROP" };
@id("own-files") forbid (principal, action == Action::"write", resource)
unless { context.metadata["file-path"] like "/srv/*" };
@id("review") @hem_required permit (principal, action == Action::"send", resource);
"#;

fn integer(digits: &str) -> Value {
    json!({"gec:integer": digits})
}

fn hash(of: &str) -> String {
    Digest::of(of.as_bytes()).to_string()
}

fn hashed() -> Value {
    json!({"gec:hashed": {"hash": hash("large"), "size": 5_000_000}})
}

#[test]
fn a_wide_integer_is_exact_in_policy_history_and_log() {
    run_with(RULES, |bench| {
        let session = bench.open("agent");
        for (action, arguments, expected) in [
            ("ban", json!({"id": integer("725653563933458433")}), "one-user"),
            ("ban", json!({"id": integer("725653563933458432")}), "PERMIT"),
            ("ban", json!({"id": integer("18446744073709551615")}), "PERMIT"),
            ("buy", json!({"amount": integer("9007199254740993")}), "PERMIT"),
            ("buy", json!({"amount": 1}), "budget"),
        ] {
            assert_eq!(attempt(bench, &session, action, arguments.clone()), expected);
            assert_eq!(bench.last("IDP_SUBMITTED")["metadata"], arguments);
        }
        verify_offline(bench);
    });
}

#[test]
fn a_stand_in_has_one_spelling() {
    run_with(RULES, |bench| {
        let session = bench.open("agent");
        for arguments in [
            json!({"id": integer("0725653563933458433")}),
            json!({"id": [integer("+1")]}),
            json!({"id": {"gec:integer": 5}}),
            json!({"id": {"a": 1, "gec:integer": "5"}}),
            json!({"sql": {"a": 1, "gec:hashed": hashed()["gec:hashed"]}}),
            json!({"sql": {"gec:hashed": {"size": 1}}}),
            hashed(),
        ] {
            let idp = merged(bench.idp(&session, "ban"), json!({"metadata": arguments}));
            assert_eq!(bench.refused("agent", json!({"submit_intent": idp})), Code::IdpMalformed);
        }
    });
}

#[test]
fn an_agent_cannot_hash_an_argument_to_get_it_past_a_rule_or_an_approver() {
    run_with(RULES, |bench| {
        let session = bench.open("agent");
        for (action, arguments, expected) in [
            ("write", json!({"file-path": "/srv/a", "content": hashed()}), "PERMIT"),
            ("write", json!({"file-path": hashed(), "content": "x"}), "gec:too-large-to-read"),
            ("query", json!({"sql": hashed()}), "gec:too-large-to-read"),
            ("query", json!({"sql": [{"part": hashed()}]}), "gec:too-large-to-read"),
            ("query", json!({"sql": hashed().to_string(), "rows": hashed()}), "PERMIT"),
            ("send", json!({"to": hashed()}), "gec:too-large-to-approve"),
        ] {
            assert_eq!(attempt(bench, &session, action, arguments), expected);
        }
        assert_eq!(ask(bench, &session, "send", json!({"to": "x"}))["decision"], "HEM_ROUTED");
        verify_offline(bench);
    });
}

#[test]
fn a_result_is_logged_by_hash_and_size_and_an_agent_cannot_have_more_kept() {
    run(|bench| {
        let session = bench.open("agent");
        let output = json!({"hash": hash("salted"), "size": 200_000});
        for (kind, more) in
            [("record_transition", json!({"action": "read"})), ("record_failure", json!({}))]
        {
            let idp_id = bench.intend(&session, "read")["idp_id"].take();
            let mut report = merged(json!({"session_id": session.id, "idp_id": idp_id}), more);
            report["output"] = merged(output.clone(), json!({"content": "x".repeat(300_000)}));
            assert_eq!(bench.refused("agent", json!({kind: report})), Code::RequestTooLarge);
            report["output"]["content"] = "x".repeat(200_000).into();
            bench.ok("agent", json!({kind: report}));
            assert_eq!(bench.last("ACTION_RESULT_RECORDED")["output"], output);
        }
        assert!(bench.vault.is_empty());
    });
}

#[test]
fn an_unknown_outcome_is_neither_a_success_nor_a_failure() {
    run(|bench| {
        let session = bench.open("agent");
        let idp_id = bench.intend(&session, "reserve")["idp_id"].take();
        let unknown = json!({"record_unknown": {"session_id": session.id, "idp_id": idp_id, "detail": "cut off"}});
        assert_eq!(bench.refused("peer", unknown.clone()), Code::SessionNotOpen);
        bench.ok("agent", unknown.clone());
        has(
            &bench.last("PERMIT_WITHOUT_OUTCOME"),
            json!({"cause": "REPORTED_UNKNOWN", "detail": "cut off"}),
        );
        assert_eq!(bench.alerts("PERMIT_WITHOUT_OUTCOME").len(), 1);
        assert_eq!(bench.refused("agent", unknown), Code::IdpMissing);
        bench.act(&session, "read");
        let summary = &bench.close(&session)["audit_summary"];
        has(summary, json!({"permits_without_outcome": 1, "total_transitions": 1}));
        verify_offline(bench);
    });
}

#[test]
fn a_refusal_is_always_logged_and_only_in_the_callers_own_session() {
    run(|bench| {
        let session = bench.open("agent");
        let refuse = |bench: &mut Bench, agent: &str| {
            let refusal = json!({"session_id": session.id, "reason": "ARGUMENTS_INVALID", "detail": "by casey@example.org"});
            bench.ok(agent, json!({"record_refusal": refusal}));
            has(
                &bench.last("CALL_REFUSED"),
                json!({"agent_id": agent, "detail": "by [REDACTED:EMAIL]"}),
            );
            bench.entries.iter().rfind(|it| it.kind.as_str() == "CALL_REFUSED").unwrap().session()
        };
        assert_eq!(bench.intend(&session, "refund")["decision"], "HEM_ROUTED");
        assert_eq!(refuse(bench, "agent"), Some(session.number));
        assert_eq!(refuse(bench, "peer"), None);
        revoke(bench, &session);
        assert_eq!(refuse(bench, "agent"), None);
        verify_offline(bench);
    });
}

#[test]
fn a_changed_definition_raises_an_alert_even_after_a_restart() {
    run(|bench| {
        let pin =
            |text: &str| json!({"pin_definition": {"action": "tool:pay", "hash": hash(text)}});
        assert_eq!(bench.ok("agent", pin("first")), json!({}));
        assert_eq!(bench.ok("peer", pin("another")), json!({}));
        bench.restart();
        assert_eq!(bench.ok("agent", pin("first")), json!({}));
        assert_eq!(bench.last("DEFINITION_PINNED")["agent_id"], "peer");
        assert!(bench.alerts("DEFINITION_CHANGED").is_empty());

        assert_eq!(bench.ok("agent", pin("second")), json!({"previous": hash("first")}));
        has(&bench.alerts("DEFINITION_CHANGED")[0], json!({"alert_severity": "HIGH"}));
        verify_offline(bench);
    });
}
