//! No session, task or child mandate that an agent chooses lifts a sanction.

use gec_core::limits::REVOCATIONS;

use crate::steps::*;

/// Does other than it declared. Returns the `hem_id`.
fn stray(bench: &mut Bench, session: &Session) -> Value {
    let permit = bench.intend(session, "read");
    bench.report(session, &permit, "write")["hem_id"].take()
}

#[track_caller]
fn refusal_of(bench: &mut Bench, session: &Session) -> Code {
    let intent = intent(bench, session, "read");
    bench.refused(&session.agent, intent)
}

#[test]
fn after_a_gap_nothing_under_the_root_mandate_is_permitted_until_a_human_decides() {
    run(|bench| {
        let (root, apart) = (open_with_timeout(bench, "SUSPEND"), bench.open("agent"));
        let sibling = delegate(bench, &root, "peer", json!({}));
        let waiting = bench.intend(&sibling, "refund")["hem_id"].take();
        let short = json!({"exp": bench.now.seconds() + 5});
        let child = delegate(bench, &root, "child", short);
        let hem_id = stray(bench, &child);
        assert_eq!(bench.refused("child", closing(&child)), Code::HemPending);
        assert_eq!(
            bench.refused("alice", decision(&waiting, "APPROVE", json!({}))),
            Code::HemPending
        );
        exhaust_chain(bench);
        bench.restart();
        let fresh = reopen(bench, &root, json!({}));
        assert_eq!(
            [&root, &fresh].map(|session| refusal_of(bench, session)),
            [Code::HemPending; 2]
        );
        bench.act(&apart, "read");
        assert_eq!(bench.ok("alice", json!({"list_escalations": {}}))[0]["hem_id"], hem_id);
        bench.ok("alice", decision(&hem_id, "APPROVE", json!({})));
        bench.act(&fresh, "read");
        verify_offline(bench);
    });
}

#[test]
fn other_arguments_than_were_declared_are_a_gap() {
    run(|bench| {
        for declared in
            [json!({"amount": 5, "to": "shop"}), json!({"amount": 5, "to": "a@example.org"})]
        {
            for (amount, result) in [(json!(5.0), "MATCHED"), (json!(5000), "IDP_COMMITMENT_GAP")] {
                let session = bench.open("agent");
                let permit = ask(bench, &session, "send", declared.clone());
                let used = merged(declared.clone(), json!({"amount": amount}));
                let done = json!({"session_id": session.id, "idp_id": permit["idp_id"], "action": "send", "metadata": used});
                assert_eq!(
                    bench.ok("agent", json!({"record_transition": done}))["match_result"],
                    result
                );
            }
            assert_eq!(bench.last("HEM_TRIGGERED")["metadata"]["amount"], 5000);
        }
        verify_offline(bench);
    });
}

#[test]
fn tier_0_attempts_add_up_over_sessions_and_mandates() {
    run(|bench| {
        prohibit(bench, 0, "enrich", json!({}));
        let spare = bench.open("agent");
        for _ in 0..2 {
            let session = bench.open("agent");
            bench.intend(&session, "enrich");
            bench.act(&session, "read");
            has(&bench.close(&session), json!({"governance_decision": "DENY"}));
            bench.restart();
        }
        let last = bench.open("agent");
        bench.intend(&last, "enrich");
        assert_eq!(refusal_of(bench, &spare), Code::AgentSuspended);
        verify_offline(bench);
    });
}

#[test]
fn a_last_strike_under_a_mandate_that_the_agent_gave_itself_suspends_it_all_the_same() {
    run(|bench| {
        prohibit(bench, 0, "enrich", json!({}));
        let (spare, root) = (bench.open("agent"), bench.open("agent"));
        let own = delegate(bench, &root, "agent", json!({}));
        bench.close(&root);
        (0..3).for_each(|_| drop(bench.intend(&own, "enrich")));
        assert_eq!(refusal_of(bench, &spare), Code::AgentSuspended);
        verify_offline(bench);
    });
}

#[test]
fn constraints_bind_every_session_and_delegate_for_the_time_that_was_set() {
    run(|bench| {
        for (seconds, lasts) in [(Value::Null, 3600), (json!(2 * DAY), 2 * DAY)] {
            let first = bench.open("agent");
            let root = reopen(bench, &first, json!({}));
            let own = delegate(bench, &root, "agent", json!({}));
            let hem_id = bench.intend(&own, "refund")["hem_id"].take();
            let terms = json!({"constraints": FORBID_SHIP, "constraint_seconds": seconds});
            bench.ok("alice", decision(&hem_id, "APPROVE_WITH_CONSTRAINTS", terms));
            bench.close(&own);
            bench.wait(lasts - 1);
            bench.restart();
            let child = delegate(bench, &root, "child", json!({}));
            assert_eq!(
                [&root, &child].map(|it| attempt(bench, it, "ship", json!({}))),
                ["constraint:no-ship"; 2]
            );
            bench.wait(1);
            assert_eq!(attempt(bench, &child, "ship", json!({})), "PERMIT");
        }
        verify_offline(bench);
    });
}

#[test]
fn terminate_takes_the_mandate_from_which_an_agent_delegated_to_itself() {
    run(|bench| {
        let top = bench.open("peer");
        let root = delegate(bench, &top, "agent", json!({}));
        let between = delegate(bench, &root, "child", json!({}));
        let own = delegate(bench, &between, "agent", json!({}));
        let hem_id = bench.intend(&own, "refund")["hem_id"].take();
        bench.ok("alice", decision(&hem_id, "TERMINATE", rationale()));
        assert_eq!(bench.refused("agent", opening(&root.mandate)), Code::MandateRevoked);
        assert!(bench.sar(&root.id).is_some() && bench.sar(&top.id).is_none());
    });
}

#[test]
fn a_permit_expires_and_its_missing_outcome_is_logged_counted_and_warned_of() {
    let brief =
        r#"@id("brief") @expires("10s") permit (principal, action == Action::"send", resource);"#;
    run_with(&format!("{POLICIES}{brief}"), |bench| {
        let session = bench.open("agent");
        let permit = bench.intend(&session, "send");
        bench.skip(10);
        let late = json!({"session_id": session.id, "idp_id": permit["idp_id"], "action": "send"});
        assert_eq!(bench.refused("agent", json!({"record_transition": late})), Code::IdpMissing);
        let hem_id = bench.intend(&session, "refund")["hem_id"].take();
        bench.ok("alice", decision(&hem_id, "APPROVE", json!({})));
        has(
            &bench.close(&session)["audit_summary"],
            json!({"permits_without_outcome": 2, "denial_count": 0}),
        );
        let causes: Vec<_> =
            bench.records("PERMIT_WITHOUT_OUTCOME").iter().map(|it| it["cause"].clone()).collect();
        assert_eq!(causes, ["EXPIRED", "SESSION_ENDED"]);
        assert_eq!(bench.alerts("PERMIT_WITHOUT_OUTCOME").len(), 2);
        verify_offline(bench);
    });
}

#[test]
fn terminate_revokes_even_when_the_table_of_revocations_is_full() {
    run(|bench| {
        let session = bench.open("agent");
        let spare = bench.mandate("agent", &session.so_id, json!({}));
        let hem_id = bench.intend(&session, "refund")["hem_id"].take();
        let revoke = |bench: &mut Bench| json!({"revoke_mandate": {"mandate_id": bench.new_id(), "reason": "r"}});
        // The entries are not kept, so nothing after this can be witnessed.
        for _ in 0..REVOCATIONS / 512 {
            let batch: Vec<_> = (0..512).map(|_| revoke(bench)).collect();
            let token = bench.token("operator", &batch);
            bench.guest.handle(&Command::Request { token: token.as_bytes() });
        }
        bench.verifier_is_up = false;
        let one_more = revoke(bench);
        assert_eq!(bench.refused("operator", one_more), Code::CapacityReached);
        bench.submit("alice", decision(&hem_id, "TERMINATE", rationale()));
        assert_eq!(bench.last("MANDATE_REVOKED")["all_on_object"], session.so_id);
        for mandate in [&session.mandate, &spare] {
            assert_eq!(bench.refused("agent", opening(mandate)), Code::MandateRevoked);
        }
    });
}

#[test]
fn a_partial_state_lists_every_irreversible_action_and_stops_its_object_when_overdue() {
    run(|bench| {
        let mut kind = Bench::object_type(json!({"so_type_id": "t"}));
        kind["state_machine"]["transitions"][2]["irreversible"] = true.into();
        bench.ok("operator", json!({"register_object_type": kind}));
        let session = bench.open_with("agent", json!({"so_type_id": "t"}));
        (0..9).for_each(|_| drop(bench.act(&session, "wire")));
        bench.intend(&session, "wire");
        revoke(bench, &session);
        assert_eq!(
            bench.last("ALE_PARTIAL_STATE_RECORDED")["irreversible_actions"]
                .as_array()
                .unwrap()
                .len(),
            9
        );

        let mandate = bench.mandate("peer", &session.so_id, json!({"so_type_id": "t"}));
        let peer = bench.open_under("peer", &mandate);
        let peer = reopen(bench, &peer, json!({}));
        bench.wait(DAY - 1);
        bench.act(&peer, "read");
        bench.wait(1);
        assert_eq!(bench.alerts("PARTIAL_STATE_OVERDUE").len(), 1);
        assert_eq!(refusal_of(bench, &peer), Code::PartialStateUnresolved);
        bench.ok("operator", recovery("agent", "CREDENTIAL_ROTATION"));
        bench.ok("alice", disposition(&session, "ABANDON", json!({})));
        bench.act(&peer, "read");
        verify_offline(bench);
    });
}

#[test]
fn the_log_says_who_suspended_and_has_an_ale_for_a_mandate_with_no_session() {
    run(|bench| {
        let session = bench.open("agent");
        bench.close(&session);
        revoke(bench, &session);
        has(
            &bench.last("ALE_MANDATE_REVOKED"),
            json!({"mandate_jwt_id": session.mandate_id, "revocation_class": "R-6"}),
        );
        bench.lapse();
        has(
            &bench.last("ALE_AUTHORITY_SUSPENDED"),
            json!({"suspension_source": "KIA_ATTESTATION", "operator_authority_ref": null}),
        );
        bench.recover_from_lapse("gec");
        verify_offline(bench);
    });
}
