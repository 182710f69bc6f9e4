use gec_core::Question;
use gec_records::event::session::CedarOutcome;
use gec_records::json::Json;
use gec_records::name;

use super::shape::{Presence, Type};
use super::source::{Severity, examine};

/// Each finding, as `LINE SEVERITY PROBLEM`.
fn findings(policies: &str) -> Vec<String> {
    let found = examine(policies).unwrap().1.into_iter().filter(|f| f.severity != Severity::Note);
    found.map(|f| format!("{} {} {}", f.line, f.severity, f.problem)).collect()
}

fn when(condition: &str) -> String {
    format!(
        "// {condition}\n@id(\"x\")\nforbid (principal, action, resource)\nwhen {{ {condition} }};"
    )
}

#[test]
fn each_kind_of_mistake_is_found_once_and_its_mended_twin_is_not() {
    for (wrong, phrase, right) in [
        (r#"principal == User::"a""#, "the type User", r#"principal == Agent::"a""#),
        (r#"principal == "a""#, "never equals a string", r#"principal in [Agent::"a"]"#),
        ("resource is Agent", "never of the type", "resource is Object"),
        (r#"action == Action::"a:*""#, "not a wildcard", r#"context.action like "a:*""#),
        (r#"context.action == "a:*""#, "use `like`", r#"context.action == "a""#),
        (r#"action like "a*""#, "needs a string", r#"resource.state like "a*""#),
        (r#"resource == Object::"order""#, "so_id", r#"resource.type == "order""#),
        ("context has amount", "never has `amount`", "context has metadata.amount"),
        (r#"resource.status == "a""#, "type, state", r#"resource["state"] == "a""#),
        (r#"principal.name == "a""#, "no attributes", r#"{a: principal}.a == principal"#),
        (r#"context.time > "9""#, "needs a number", "context.time > -9 + 2 * context.time"),
        (r#"context.hem_urgency == "none""#, "only NONE", r#"context.hem_urgency == "NONE""#),
        (r#"context.action in ["a"]"#, "contains", r#"["a"].contains(context.action)"#),
        (r#"["a"].contains(action)"#, "never equals", r#"[Action::"a"].contains(action)"#),
        (r#"context.action.contains("a")"#, "needs a set", "[1].containsAny([context.time])"),
        (r#"ip("1.2.3").isIpv4()"#, "malformed", r#"ip("1.2.3.4").isIpv4()"#),
        (r#"principal.hasTag("a")"#, "tags", r#"datetime("2026-01-01") < datetime("2027-01-01")"#),
        (
            "context.time",
            "needs a boolean",
            "if context has goal then context.goal == \"\" else true",
        ),
    ] {
        let found = findings(&when(wrong));
        let is_it = |only: &String| only.starts_with("4 error") && only.contains(phrase);
        assert!(matches!(&found[..], [only] if is_it(only)), "{wrong}: {found:?}");
        assert_eq!(findings(&when(right)), [""; 0], "{right}");
    }
    assert_eq!(findings(include_str!("../deployment/starter.cedar")), [""; 0]);
}

#[test]
fn the_scope_is_checked_and_the_line_is_of_the_policy_at_fault() {
    let good = "permit (principal, action, resource);\n".repeat(11);
    let bad = "permit (\nprincipal is Agent in Group::\"a\",\naction in [Action::\"a b\"],\nresource is Order);";
    let found = findings(&format!("{good}{bad}\n{good}"));
    let lines: Vec<_> = found.iter().map(|finding| &finding[..8]).collect();
    assert_eq!(lines, ["13 error", "14 error", "15 error"], "{found:?}");
}

#[test]
fn what_may_be_absent_needs_a_has_that_guards_it() {
    let (has, read) = ("context.metadata has n", "context.metadata.n > 1");
    for guarded in [
        format!("{has} && true && {read}"),
        format!("!({has}) || {read}"),
        format!("{has} }} unless {{ {read}"),
        "context has metadata.n.m && context.metadata.n.m".to_owned(),
    ] {
        assert_eq!(findings(&when(&guarded)), [""; 0], "{guarded}");
    }
    for bare in
        [format!("{has} || {read}"), format!("{read} && {has}"), "context.goal == \"\"".into()]
    {
        assert!(matches!(&findings(&when(&bare))[..], [only] if only.starts_with("4 warning")));
    }
}

#[test]
fn a_tool_without_its_prefix_and_a_limit_that_a_fraction_breaks_get_a_note() {
    let notes = |condition: &str| examine(&when(condition)).unwrap().1;
    for (doubtful, meant, hint) in [
        (r#"action == Action::"refund""#, r#"action == Action::"tool:refund""#, "`tool:refund`"),
        (
            "context has metadata.n && context.metadata.n > 1",
            "context has rounded_up.n && context.rounded_up.n > 1",
            "`context.rounded_up.n`",
        ),
    ] {
        let [note] = &notes(doubtful)[..] else { panic!("{doubtful}") };
        assert!(note.severity == Severity::Note && note.problem.contains(hint), "{note:?}");
        assert!(notes(meant).is_empty(), "{meant}");
    }
}

#[test]
fn what_the_enclave_would_refuse_is_refused_with_its_line() {
    let first = "@id(\"a\") permit (principal, action, resource);\n\n";
    for (second, phrase) in [
        ("permit (principal action);", "line 3"),
        ("@id(\"b\")\n@hem_requird permit (principal, action, resource);", "line 4"),
        ("@id(\"a\") forbid (principal, action, resource);", "line 3: two policies"),
        ("permit (principal == ?principal, action, resource);", "line 3: templates"),
        (&"(".repeat(1 << 20), "line 3: brackets"),
    ] {
        let error = examine(&format!("{first}{second}")).err().unwrap().to_string();
        assert!(error.starts_with(phrase), "{error}");
    }
}

#[test]
fn a_policy_too_long_to_be_checked_is_said_to_be() {
    let read = || {
        assert_eq!(findings(&when(&["true"; 1000].join(" || "))), [""; 0]);
        assert!(findings(&when(&["true"; 1002].join(" || ")))[0].contains("too long"));
    };
    let thread = std::thread::Builder::new().stack_size(gec_runtime::STACK_BYTES);
    thread.spawn(read).unwrap().join().unwrap();
}

/// The table of attributes is held to the evaluator: it lacks none, and has none too many.
#[test]
fn the_known_attributes_are_those_that_the_evaluator_gives() {
    let id = gec_client::new_uuid();
    let thin = format!(
        r#""idp_id": "{id}", "session_id": "{id}", "so_id": "{id}", "mandate_id": "{id}",
        "step_sequence": 1, "requested_action": "a", "hem_urgency": "NONE",
        "timestamp": "2026-01-01T00:00:00Z""#
    );
    let full = format!(
        r#"{thin}, "confidence_level": 1, "declared_goal": {{"goal_id": "{id}", "description": ""}},
        "reasoning_basis": {{"type": "INFERENCE", "description": ""}}"#
    );
    for (idp, mission_ref) in [(thin, None), (full, Some(name!("m")))] {
        let known = Type::Context.attributes().unwrap().iter();
        let given = known.filter(|(.., when)| mission_ref.is_some() || *when == Presence::Always);
        let members: Vec<_> = given.map(|(name, ..)| format!("{name}: context.{name}")).collect();
        let policy = format!(
            "permit (principal, action, resource) when {{ context == {{{}}} }};",
            members.join(", ")
        );
        let mut canonical = Vec::new();
        let idp = Json::parse(format!("{{{idp}}}").as_bytes(), &mut canonical).unwrap();
        let verdict = examine(&policy).unwrap().0.decide(&Question {
            agent_id: name!("bot"),
            action: name!("a"),
            so_id: id,
            so_type_id: name!("t"),
            state: name!("s"),
            mission_ref,
            now: gec_os::now(),
            idp: Some(&idp.decode().unwrap()),
            constraints: ["", ""],
        });
        assert_eq!(verdict.outcome, CedarOutcome::Permit, "{policy}");
    }
}

#[test]
fn no_cut_of_a_policy_panics_or_is_refused_without_a_line() {
    let text = when(r#"context.metadata has e || "\"é//" == context.goal"#) + " // é";
    assert_eq!(findings(&text).len(), 1);
    for (at, character) in text.char_indices() {
        let cut = [&text[..at], &text[at + character.len_utf8()..]].concat();
        if let Err(error) = examine(&cut) {
            assert!(error.to_string().starts_with("line "), "{cut}: {error}");
        }
    }
}
