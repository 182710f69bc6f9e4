//! Lists, groups and end users.

use gec_records::envelope::Purpose;

use crate::steps::*;

const POLICY: &str = r#"
@id("all") permit (principal, action, resource);
@id("banned") forbid (principal, action == Action::"send", resource) when { context.lists.banned.contains(context.metadata.to) };
@id("staff") forbid (principal, action == Action::"admin", resource) unless { principal in Group::"staff" };
@id("own") forbid (principal, action == Action::"see", resource) unless { context.metadata.who == context.end_user };
@id("vouched") forbid (principal, action == Action::"take", resource) unless { context.end_user_in_mandate };
"#;
const IBAN: &str = "DE89 3704 0044 0532 0130 00";

fn change(more: Value) -> Value {
    json!({"change_list": merged(json!({"list_id": "banned"}), more)})
}

fn send(bench: &mut Bench, session: &Session, to: impl Into<Value>) -> String {
    attempt(bench, session, "send", json!({"to": to.into()}))
}

#[test]
fn a_list_changes_without_a_reboot_and_outlasts_one() {
    run_with(POLICY, |bench| {
        let session = bench.open("agent");
        assert_eq!(ask(bench, &session, "send", json!({"to": "a"}))["evaluation_failed"], true);
        assert_eq!(bench.refused("agent", change(json!({"members": []}))), Code::Forbidden);
        bench.ok("operator", change(json!({"members": [IBAN, "4711", "shop", "shop"]})));
        let spellings =
            [json!("de89370400440532013000"), json!(4711), json!("shop"), json!("other")];
        assert_eq!(
            spellings.map(|to| send(bench, &session, to)),
            ["banned", "banned", "banned", "PERMIT"]
        );
        let listed = bench.ok("operator", change(json!({"add": ["other"], "remove": ["shop"]})));
        assert_eq!(listed, json!({"members": 3, "added": 1, "removed": 1}));
        bench.restart();
        assert_eq!(["shop", "other"].map(|to| send(bench, &session, to)), ["PERMIT", "banned"]);
        let listed = bench.ok("operator", change(json!({"members": ["other", "new"]})));
        assert_eq!(listed, json!({"members": 2, "added": 1, "removed": 2}));
        bench.ok("operator", change(json!({"drop": true})));
        assert_eq!(ask(bench, &session, "send", json!({"to": "a"}))["evaluation_failed"], true);
        verify_offline(bench);
    });
}

#[test]
fn a_member_is_never_in_the_clear_and_erasure_takes_them_off() {
    run_with(POLICY, |bench| {
        bench.ok("operator", change(json!({"members": [IBAN, "Casey Example"]})));
        assert!(!String::from_utf8(bench.lines(0)).unwrap().contains("Casey"));
        bench.ok(
            "operator",
            json!({"erase": {"subject": "DE89370400440532013000", "reason": "asked"}}),
        );
        assert_eq!(bench.keys_for(Purpose::Member).len(), 1);
        bench.wait(91 * DAY);
        bench.expire();
        bench.restart();
        let session = bench.open("agent");
        assert_eq!(
            [IBAN, "Casey Example"].map(|to| send(bench, &session, to)),
            ["PERMIT", "banned"]
        );
        bench.ok("operator", change(json!({"remove": ["Casey Example"]})));
        bench.expire();
        assert!(bench.keys_for(Purpose::Member).is_empty());
    });
}

#[test]
fn a_host_that_withholds_a_members_key_lifts_no_ban() {
    run_with(POLICY, |bench| {
        let session = bench.open("agent");
        bench.ok("operator", change(json!({"members": ["thief"]})));
        let vault = std::mem::take(&mut bench.vault);
        bench.restart();
        assert_eq!(send(bench, &session, "thief"), "gec:member-keys-missing");
        assert_eq!(attempt(bench, &session, "read", json!({})), "PERMIT");
        assert_eq!(bench.refused("operator", change(json!({"add": ["x"]}))), Code::Conflict);
        bench.vault = vault;
        bench.offer_keys();
        assert_eq!(["thief", "shop"].map(|to| send(bench, &session, to)), ["banned", "PERMIT"]);
        verify_offline(bench);
    });
}

#[test]
fn only_the_operator_puts_an_agent_in_a_group_and_delegation_does_not() {
    run_with(POLICY, |bench| {
        let session = bench.open("agent");
        let set = |groups| json!({"set_groups": {"agent_id": "agent", "groups": groups}});
        assert_eq!(bench.refused("agent", set(json!(["staff"]))), Code::Forbidden);
        bench.ok("operator", set(json!(["night", "staff"])));
        let child = delegate(bench, &session, "child", json!({}));
        assert_eq!(
            [&session, &child].map(|it| attempt(bench, it, "admin", json!({}))),
            ["PERMIT", "staff"]
        );
        bench.ok("operator", set(json!([])));
        assert_eq!(attempt(bench, &session, "admin", json!({})), "staff");
        verify_offline(bench);
    });
}

#[test]
fn a_mandate_that_names_its_end_user_allows_no_other() {
    run_with(POLICY, |bench| {
        let (free, bound) =
            (bench.open("agent"), bench.open_with("agent", json!({"on_behalf_of": "user-one"})));
        let stated = reopen(bench, &free, json!({"on_behalf_of": "1002"}));
        let child = delegate(bench, &bound, "child", json!({}));
        for (session, who, expected) in [
            (&stated, json!(1002), "PERMIT"),
            (&stated, json!("user-one"), "own"),
            (&stated, json!(""), "own"),
            (&free, json!("1002"), "own"),
            (&child, json!("user-one"), "PERMIT"),
        ] {
            assert_eq!(attempt(bench, session, "see", json!({"who": who})), expected, "{who}");
        }
        assert_eq!(
            [&stated, &child].map(|it| attempt(bench, it, "take", json!({}))),
            ["vouched", "PERMIT"]
        );
        let other = json!({"open_session": {"mandate": child.mandate, "on_behalf_of": "1002"}});
        assert_eq!(bench.refused("child", other), Code::MandateInvalid);
        verify_offline(bench);
    });
}
