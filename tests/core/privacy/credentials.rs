//! Credentials: no original is kept, and none can be used to hide anything else.

use gec_records::Digest;

use super::*;

const SECRET: &str = "plum-Kettle-42";
const GONE: &str = "[REDACTED:CREDENTIAL]";

const RULES: &str = r#"
@id("all") permit (principal, action, resource);
@id("no-root") forbid (principal, action == Action::"run", resource)
when { context.metadata.command like "*root:*" };
@id("review") @hem_required permit (principal, action in [Action::"run", Action::"send"], resource);
"#;

fn approve(bench: &mut Bench, decided: &Value) -> Result<Value, Refusal> {
    bench.call("alice", decision(&decided["hem_id"], "APPROVE", json!({})))
}

#[test]
fn a_credential_is_kept_nowhere_whatever_the_agent_marks() {
    run_with(RULES, |bench| {
        let session = bench.open("agent");
        let url = format!("postgres://app:{SECRET}@localhost/shop");
        let metadata = json!({
            "password": SECRET,
            "who": {"name": "Casey Jones", "Lars": {"api_key": SECRET}},
            "note": format!("Robin Roe, token={SECRET}"),
            "by": {url.clone(): EMAIL},
        });
        let mut idp = merged(bench.full_idp(&session, "send"), json!({"metadata": metadata}));
        idp["declared_goal"]["description"] = url.clone().into();
        let marks = [mark("c-1", &["/metadata/password", "/metadata/who", "/metadata/note"])];
        let sent = bench.call_with(
            "agent",
            json!({"submit_intent": idp}),
            json!({"personal_data": marks}),
        );
        let decided = sent.unwrap()["decided"].take();

        let logged = bench.last("IDP_SUBMITTED");
        assert_eq!(logged["declared_goal"]["description"], url.replace(SECRET, GONE));
        let personal = "[REDACTED:PERSONAL]";
        has(&logged["metadata"], json!({"password": GONE, "who": personal, "note": personal}));
        has(
            &shown_to_approver(bench),
            json!({"password": GONE, "note": format!("Robin Roe, token={GONE}")}),
        );
        assert!(is_kept(bench, "Casey Jones") && !is_kept(bench, SECRET));

        approve(bench, &decided).unwrap();
        let failure = json!({"session_id": session.id, "idp_id": decided["idp_id"], "detail": url});
        bench.ok("agent", json!({"record_failure": failure}));
        bench.ok("agent", json!({"record_refusal": {"reason": "r", "detail": url}}));
        bench.ok("source", json!({"report_record": {"data_type": "BLUEPRINT", "body": metadata}}));
        bench.refused("agent", json!({"submit_intent": {format!("pwd={SECRET}"): 1}}));
        bench.close(&session);
        assert!(!is_kept(bench, SECRET));
        verify_offline(bench);
    });
}

#[test]
fn no_hash_that_is_kept_confirms_a_guess_at_a_credential() {
    run(|bench| {
        let (session, arguments) = (bench.open("agent"), json!({"password": SECRET}));
        ask(bench, &session, "read", arguments.clone());
        let (snapshot, guess) = (bench.snapshot().0, Digest::of(&canonical(&arguments)));
        assert!(!snapshot.windows(16).any(|bytes| bytes == &guess.0[..16]));

        let hashed =
            json!({"gec:hashed": {"hash": Digest::of(SECRET.as_bytes()).to_string(), "size": 14}});
        let other = bench.open("agent");
        ask(bench, &other, "read", json!({"password": hashed}));
        assert_eq!(bench.last("IDP_SUBMITTED")["metadata"]["password"], GONE);
        assert!(bench.vault.is_empty());
    });
}

#[test]
fn a_rule_and_the_commitment_check_see_the_credential_that_the_log_lacks() {
    run_with(&RULES.replace(r#"Action::"run", Action"#, "Action"), |bench| {
        let session = bench.open("agent");
        let command = json!({"command": format!("login --password root:{SECRET}")});
        assert_eq!(attempt(bench, &session, "run", command), "no-root");
        assert_eq!(
            bench.last("IDP_SUBMITTED")["metadata"]["command"],
            format!("login --password {GONE}")
        );
        for (used, expected) in [(SECRET, "MATCHED"), ("another-1", "IDP_COMMITMENT_GAP")] {
            let idp_id = ask(bench, &session, "read", json!({"password": SECRET}))["idp_id"].take();
            let done = json!({"session_id": session.id, "idp_id": idp_id, "action": "read", "metadata": {"password": used}});
            assert_eq!(
                bench.ok("agent", json!({"record_transition": done}))["match_result"],
                expected
            );
        }
        assert!(!is_kept(bench, SECRET) && !is_kept(bench, "another-1"));
        verify_offline(bench);
    });
}

#[test]
fn after_a_restart_an_approval_fails_closed_only_if_a_rule_reads_a_lost_credential() {
    run_with(RULES, |bench| {
        let arguments = json!({"command": format!("login --password {SECRET}"), "to": EMAIL});
        for (action, restarts, is_permitted) in
            [("run", false, true), ("send", true, true), ("run", true, false)]
        {
            let session = bench.open("agent");
            let decided = ask(bench, &session, action, arguments.clone());
            if restarts {
                bench.restart();
            }
            assert_eq!(approve(bench, &decided).is_ok(), is_permitted, "{action}");
            if is_permitted {
                let done = json!({"session_id": session.id, "idp_id": decided["idp_id"], "action": action, "metadata": arguments});
                assert_eq!(
                    bench.ok("agent", json!({"record_transition": done}))["match_result"],
                    "MATCHED"
                );
            }
        }
        assert_eq!(bench.last("CEDAR_DENY_RECORDED")["policy_reference"], "gec:arguments-lost");
        verify_offline(bench);
    });
}

#[test]
fn an_agent_cannot_pass_a_command_off_as_a_credential() {
    run_with(RULES, |bench| {
        for text in [
            "TOKEN=$(rm -rf /srv) true",
            "PASSWORD=\"x1`rm -rf /srv`\" true",
            "PASSWORD=\"x1$(rm -rf /srv)\" true",
            "echo \"password=\"x1; rm -rf /srv; echo \"\"",
            "echo 'password=\"'; rm -rf /srv; echo '\"'",
            "SECRET=x1;rm -rf /srv",
            "cat <<-----BEGIN PRIVATE KEY-----\nrm -rf /srv\n-----END PRIVATE KEY-----",
            "curl http://a:b;rm -rf /srv;@example.com",
        ] {
            let session = bench.open("agent");
            ask(bench, &session, "send", json!({"text": text, "password": "rm -rf /srv"}));
            let shown = shown_to_approver(bench);
            assert!(shown["text"].as_str().unwrap().contains("rm -rf /srv"), "{shown}");
        }
    });
}

#[test]
fn an_agent_cannot_hide_an_argument_by_putting_a_credentials_name_beside_it() {
    run_with(RULES, |bench| {
        for arguments in [
            json!({"to": "shop", "value": "all of it", "key": "password"}),
            json!({"name": "my secret", "value": "1000000.00"}),
            json!({"to": ["Secret", "mallory"]}),
        ] {
            let session = bench.open("agent");
            ask(bench, &session, "send", arguments.clone());
            assert_eq!(shown_to_approver(bench), arguments);
        }
    });
}
