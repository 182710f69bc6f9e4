use gec_records::{Time, Uuid};

use gec_records::event::session::CedarOutcome;
use gec_records::name;

use super::*;

fn outcome(policies: &str, constraint: &str) -> CedarOutcome {
    let question = Question {
        agent_id: name!("agent"),
        action: name!("pay"),
        so_id: Uuid([1; 16]),
        so_type_id: name!("order"),
        state: name!("open"),
        mission_ref: Some(name!("m")),
        now: Time::from_seconds(7),
        idp: None,
        constraints: [constraint, ""],
    };
    Cedar::parse(policies).unwrap().decide(&question).outcome
}

#[test]
fn a_policy_applies_to_just_the_actions_that_its_scope_names() {
    let named = [
        r#"== Action::"pay""#,
        r#"in Action::"pay""#,
        r#"in [Action::"a", Action::"pay", Action::"pay"]"#,
    ];
    let others = [r#"== Action::"Pay""#, r#"in [Action::"a"]"#, "in []", r#"== A::Action::"pay""#];
    let all = "permit (principal, action, resource);";
    for scope in named.into_iter().chain(others) {
        let rule = format!("(principal, action {scope}, resource) when {{ context.time == 7 }};");
        let outcomes = [
            outcome(&format!("permit {rule}"), ""),
            outcome(&format!("{all} @hem_required permit {rule}"), ""),
            outcome(&format!("{all} forbid {rule}"), ""),
            outcome(all, &format!("forbid {rule}")),
            outcome(&format!("permit {rule} forbid (principal, action, resource);"), ""),
        ];
        use CedarOutcome::*;
        let expected = match named.contains(&scope) {
            true => [Permit, HemRouted, Deny, Deny, Deny],
            false => [Deny, Permit, Permit, Permit, Deny],
        };
        assert_eq!(outcomes, expected, "{scope}");
    }
}

#[test]
fn a_policy_sees_what_it_reads_however_it_is_spelt() {
    let permit = "permit (principal, action, resource) when { context.time == 7 };";
    let reads = Reads::of(permit);
    assert!(reads.member("time") && !reads.member("goal"));
    for condition in [
        "context has mission_ref",
        "context  has mission_ref",
        "context has\nmission_ref",
        "context has // a comment\n mission_ref",
        r#"context has "mission_\u{72}ef""#,
        "(context) has mission_ref",
        "{all: context}.all has mission_ref",
        r#"context.mission_ref == "m""#,
        r#"context. mission_ref == "m""#,
        r#"context["mission_ref"] == "m""#,
        r#"context == {action: "pay", time: 7, mission_ref: "m", metadata: {},
                rounded_up: {}, rounded_down: {}}"#,
    ] {
        // A `forbid` that fails denies too, so its negation shows that it did not fail.
        for (clause, expected) in [("when", CedarOutcome::Deny), ("unless", CedarOutcome::Permit)] {
            let forbid =
                format!("forbid (principal, action, resource) {clause} {{ {condition} }};");
            assert_eq!(outcome(&format!("{permit}{forbid}"), ""), expected, "{forbid}");
            assert_eq!(outcome(permit, &forbid), expected, "as a constraint: {forbid}");
        }
    }
}
