//! An approval is decided when it is given, by people who saw the whole call.

use gec_records::Digest;

use crate::steps::*;

const POLICY: &str = r#"
@id("all") permit (principal, action, resource);
@id("review") @hem_required permit (principal, action == Action::"refund", resource);
@id("four-eyes") @approvers("2") permit (principal, action == Action::"send", resource);
@id("six-eyes") @approvers("3") permit (principal, action == Action::"sell", resource);
@id("limit") @history("h = sum amount of refund per agent within 1h")
forbid (principal, action == Action::"refund", resource) when { context.history.h > 100 };
"#;
const NO_REFUNDS: &str = r#"@id("none") forbid (principal, action == Action::"refund", resource);"#;

fn approval(routed: &Value) -> Value {
    decision(&routed["hem_id"], "APPROVE", json!({}))
}

/// With the amount and the payee marked as personal.
fn ask_in_secret(bench: &mut Bench, session: &Session) -> Value {
    let idp = merged(
        bench.idp(session, "refund"),
        json!({"metadata": {"amount": 60, "payee": "Thief Ltd"}}),
    );
    let marks = json!([{"operation": 0, "subject": "c-1", "fields": ["/metadata/amount", "/metadata/payee"]}]);
    let result =
        bench.call_with("agent", json!({"submit_intent": idp}), json!({"personal_data": marks}));
    result.unwrap()["decided"].take()
}

#[test]
fn neither_a_human_nor_a_timeout_approves_what_a_new_policy_forbids() {
    run(|bench| {
        let (asked, silent) = (bench.open("agent"), open_with_timeout(bench, "AUTO_APPROVE"));
        let routed = bench.intend(&asked, "refund");
        bench.intend(&silent, "refund");
        change_policy(bench, &format!("{POLICIES}{NO_REFUNDS}"));
        let refusal = bench.call("alice", approval(&routed)).unwrap_err();
        assert!(
            refusal.code == Code::PolicyDeny && refusal.detail.contains("`none`"),
            "{refusal:?}"
        );
        has(
            &status(bench, &asked),
            json!({"phase": "READY", "overruled": {"policy_reference": "none"}}),
        );
        exhaust_chain(bench);
        assert_eq!(bench.last("HEM_RESOLVED")["decision_type"], "TERMINATE");
        assert!(bench.records("CEDAR_PERMIT_RECORDED").is_empty());
        verify_offline(bench);
    });
}

#[test]
fn calls_that_wait_together_are_counted_as_each_is_approved_even_after_a_reboot() {
    run_with(POLICY, |bench| {
        let sessions = [bench.open("agent"), bench.open("agent")];
        let [first, second] = sessions.each_ref().map(|session| ask_in_secret(bench, session));
        bench.restart();
        bench.ok("alice", approval(&first));
        let refusal = bench.call("alice", approval(&second)).unwrap_err();
        assert!(
            refusal.detail.contains("`h` would come to 120 for this agent within 1h"),
            "{refusal:?}"
        );
        verify_offline(bench);
    });
}

#[test]
fn a_host_cannot_have_another_call_judged_than_the_one_that_waits() {
    run_with(POLICY, |bench| {
        let session = bench.open("agent");
        let routed = ask_in_secret(bench, &session);
        let entry = &bench
            .entries
            .iter()
            .rfind(|it| it.kind.as_str() == "IDP_SUBMITTED")
            .unwrap()
            .line
            .clone();
        let note = bench.checkpoint();
        bench.reboot().unwrap();
        bench.resume(&[], 0, &note).unwrap();
        bench.settle();
        assert_eq!(bench.refused("alice", approval(&routed)), Code::Unavailable);
        let call = br#"{"metadata":{"amount":1},"salt":"AAAAAAAAAAAAAAAAAAAAAA"}"#;
        assert_eq!(code(bench.command(Command::OfferIntent { entry, call })), Code::RecordInvalid);
        let other = &edited(entry, "refund", "refuse");
        assert_eq!(
            code(bench.command(Command::OfferIntent { entry: other, call: &[] })),
            Code::RecordInvalid
        );
        bench.command(Command::OfferIntent { entry, call: &[] }).unwrap();
        assert!(
            bench
                .call("alice", approval(&routed))
                .unwrap_err()
                .detail
                .contains("gec:arguments-lost")
        );
        verify_offline(bench);
    });
}

#[test]
fn an_approver_reads_the_call_that_is_with_them_and_no_other_and_erasure_takes_it() {
    run_with(POLICY, |bench| {
        let session = bench.open("agent");
        let routed = ask_in_secret(bench, &session);
        let at = bench.entries.iter().rposition(|it| it.kind.as_str() == "HEM_TRIGGERED").unwrap();
        let call = |bench: &Bench| {
            bench.originals(&bench.entries[at]).into_iter().find(|it| it["kind"] == "CALL")
        };
        let whole = call(bench).unwrap()["value"].take();
        assert_eq!(whole["metadata"], json!({"amount": 60, "payee": "Thief Ltd"}));
        assert_eq!(
            bench.last("HEM_TRIGGERED")["call_hash"],
            Digest::of(&canonical(&whole)).to_string()
        );
        let read =
            |at: usize| json!({"read_personal_data": {"sequence": at, "purpose": "to decide"}});
        bench.ok("alice", read(at));
        assert_eq!(
            [bench.refused("bob", read(at)), bench.refused("alice", read(at - 1))],
            [Code::Forbidden; 2]
        );
        bench.ok("alice", approval(&routed));
        assert_eq!(bench.refused("alice", read(at)), Code::Forbidden);
        bench.ok("operator", json!({"erase": {"subject": "c-1", "reason": "asked"}}));
        assert_eq!(call(bench), None);
    });
}

#[test]
fn two_approvals_must_be_of_two_people_and_silence_is_neither() {
    run_with(POLICY, |bench| {
        let (session, silent) = (bench.open("agent"), open_with_timeout(bench, "AUTO_APPROVE"));
        assert_eq!(bench.intend(&session, "sell")["policy_reference"], "gec:too-few-approvers");
        let (routed, half) = (bench.intend(&session, "send"), bench.intend(&silent, "send"));
        assert_eq!(bench.ok("bob", approval(&routed)), json!({"given": 1, "needed": 2}));
        assert_eq!(bench.refused("bob", approval(&routed)), Code::Forbidden);
        bench.restart();
        assert_eq!(status(bench, &session)["phase"], "HEM_PENDING_ACTIVE");
        bench.ok("alice", approval(&routed));
        bench.report(&session, &routed, "send");

        bench.ok("alice", approval(&half));
        exhaust_chain(bench);
        assert_eq!(bench.sar(&silent.id).unwrap()["close_reason"], "TERMINATE_DECISION");
        verify_offline(bench);
    });
}

#[test]
fn an_approval_by_someone_who_is_then_removed_does_not_count() {
    run_with(POLICY, |bench| {
        let session = bench.open("agent");
        let routed = bench.intend(&session, "send");
        bench.ok("alice", approval(&routed));
        bench.ok("operator", json!({"remove_principal": {"principal_id": "alice"}}));
        assert!(
            bench
                .call("bob", approval(&routed))
                .unwrap_err()
                .detail
                .contains("gec:too-few-approvers")
        );
    });
}

#[test]
fn an_approver_is_asked_whether_their_constraints_bind_the_call_that_waits() {
    run(|bench| {
        for (binds, phase) in [(false, "PERMITTED"), (true, "READY")] {
            let session = bench.open("agent");
            let hem_id = bench.intend(&session, "refund")["hem_id"].take();
            let approve = |binds: Value| {
                decision(
                    &hem_id,
                    "APPROVE_WITH_CONSTRAINTS",
                    json!({"constraints": NO_REFUNDS, "bind_waiting": binds}),
                )
            };
            assert_eq!(bench.refused("alice", approve(Value::Null)), Code::WaitingActionForbidden);
            bench.ok("alice", approve(binds.into()));
            assert_eq!(status(bench, &session)["phase"], phase);
            let next = reopen(bench, &session, json!({}));
            assert_eq!(bench.intend(&next, "refund")["policy_reference"], "constraint:none");
        }
        verify_offline(bench);
    });
}
