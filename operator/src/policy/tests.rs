use gec_records::event::session::{BasisType, CedarOutcome, HemUrgency};
use gec_records::name;
use serde_json::json;

use super::shape::{Presence, Type};
use super::source::{self, Finding, Severity};
use super::{Tools, Trial, World};

const DECLARING: &str = r#"@history("n = count of a:b per task; f = formerly a:b per agent; u = count of a:b per user")
    @zone("utc = UTC0") permit (principal, action, resource)
    when { context.history.n > 0 || context.history.f || context.history has u && context.history.u > 0 };"#;

/// Beside a policy that permits, and that declares what may be read.
fn examine(policies: &str) -> anyhow::Result<((), Vec<Finding>)> {
    Ok(((), source::examine(&format!("{policies}\n{DECLARING}"), None)?.1))
}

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
            r#"context.time > datetime("2030-01-01")"#,
            "seconds since 1970",
            "context.time > 1893456000",
        ),
        (r#"duration("1h") > 5"#, "needs a duration", r#"duration("1h").toHours() > 5"#),
        (
            r#"context.time.lessThan(decimal("1.0"))"#,
            "needs a decimal",
            r#"decimal("0.5").lessThan(decimal("1.0"))"#,
        ),
        ("context.history.m > 1", "no @history", "context.history.n > 1"),
        ("context.history.f > 1", "needs a number", "context.history.f"),
        ("context.local.berlin.hour > 1", "no @zone", "context.local.utc.hour > 1"),
        (
            "context.local.utc.hours > 1",
            "never has `hours`",
            r#"context.local.utc.date == "2030-01-01""#,
        ),
        (r#"principal == Group::"a""#, "use `in`", r#"principal in [Group::"a", Agent::"b"]"#),
        (
            r#"context.lists.l.contains("a")"#,
            "only for arguments",
            "context has metadata.a && context.lists.l.contains(context.metadata.a)",
        ),
        (
            r#"context has end_user && context.end_user == "a""#,
            "only with an argument",
            "context has end_user && context.end_user_in_mandate && context has metadata.a && context.metadata.a == context.end_user",
        ),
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
    let bad = "permit (\nprincipal is Agent in Team::\"a\",\naction in [Action::\"a b\"],\nresource is Order);";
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
        ("@id(\"b\")\n@history(\"n = count\") permit (principal, action, resource);", "line 4"),
        ("@zone(\"b = Europe/Berlin\") permit (principal, action, resource);", "line 3"),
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
    for is_full in [false, true] {
        let known = Type::Context.attributes().unwrap().iter();
        let given = known.filter(|(.., when)| is_full || *when == Presence::Always);
        let members: Vec<_> = given.map(|(name, ..)| format!("{name}: context.{name}")).collect();
        let local = Type::LocalTime
            .attributes()
            .unwrap()
            .iter()
            .map(|(name, ..)| format!("{name}: context.local.z.{name}"));
        let (annotations, also) = match is_full {
            true => (
                r#"@history("h = count of a per task") @zone("z = UTC0")"#,
                format!("context.local.z == {{{}}}", local.collect::<Vec<_>>().join(", ")),
            ),
            false => ("", "true".into()),
        };
        let policy = format!(
            "{annotations} permit (principal, action, resource) when {{ context == {{{}}} && {also} }};",
            members.join(", ")
        );
        let mut world = World::default();
        is_full.then(|| world.set_list(name!("l"), [].into_iter()));
        let trial = Trial {
            action: name!("a"),
            agent: name!("bot"),
            metadata: None,
            object: None,
            so_type_id: name!("t"),
            state: name!("s"),
            mission: is_full.then_some(name!("m")),
            goal: is_full.then(String::new),
            reasoning: is_full.then_some(BasisType::Inference),
            confidence: is_full.then_some(1.0),
            urgency: HemUrgency::None,
            step: 1,
            at: None,
            user: is_full.then(|| ("u".into(), false)),
        };
        let tried = trial.decide(&policy, &world).unwrap();
        assert_eq!(tried.judgement.verdict.outcome, CedarOutcome::Permit, "{policy}: {tried}");
    }
}

#[test]
fn what_only_looks_right_gets_a_warning() {
    let of_text = |text: &str| format!(r#"context has goal && context.goal like "*{text}*""#);
    for (doubtful, phrase, meant) in [
        (of_text("a\u{a0}b"), "no-break space", of_text(r"a b\u{a0}")),
        (of_text("a\u{200b}b"), "invisible", of_text("ab")),
        (of_text("Mu\u{308}ller"), "decomposed", of_text("Müller")),
        (of_text("p\u{430}ypal"), "mixes alphabets", of_text("paypal оплата PDFファイル")),
        (
            r#"action in Action::"writes""#.into(),
            "no groups",
            r#"action in Action::"tool:write""#.into(),
        ),
        (
            r#"principal in Agent::"staff""#.into(),
            "Group::",
            r#"principal in Group::"staff""#.into(),
        ),
        (
            "context.history.u > 1".into(),
            "`has`",
            "context.history has u && context.history.u > 1".into(),
        ),
        (
            r#"context has metadata.d && decimal(context.metadata.d).lessThan(decimal("0.0"))"#
                .into(),
            "rounded_down",
            "context has rounded_down.d && context.rounded_down.d < 0".into(),
        ),
    ] {
        let found = findings(&when(&doubtful));
        assert!(
            matches!(&found[..], [only] if only.starts_with("4 warning") && only.contains(phrase)),
            "{found:?}"
        );
        assert_eq!(findings(&when(&meant)), [""; 0], "{meant}");
    }
    assert_eq!(
        findings("@description(\"a\u{a0}b\") permit (principal, action, resource);"),
        [""; 0]
    );
    for text in [
        "",
        "// nothing",
        "forbid (principal, action, resource);",
        "@shadow permit (principal, action, resource);",
    ] {
        let found = source::examine(text, None).unwrap().1;
        assert!(
            matches!(&found[..], [only] if only.problem.contains("every action is denied")),
            "{text}"
        );
    }
}

#[test]
fn a_list_of_tools_gives_cedars_validator_a_schema() {
    let mut tools = Tools::default();
    let properties = json!({
        "amount": {"type": "number"}, "iban": {"anyOf": [{"type": "string"}, {"type": "null"}]},
        "to": {"$ref": "#/$defs/Party"}, "note": {},
    });
    let party = json!({"type": "object", "properties": {"name": {"type": "string"}, "bank": {"$ref": "#/$defs/Party"}}});
    let listed = json!({"tools": [
        {"name": "pay", "inputSchema": {"properties": properties, "$defs": {"Party": party}}},
        {"name": "read", "inputSchema": {"properties": {"file": {"type": "string"}}}},
    ]});
    tools.add(None, &listed).unwrap();
    let found = |annotation: &str, tool: &str, condition: &str| {
        let policy = format!(
            "{annotation} permit (principal, action == Action::\"tool:{tool}\", resource)\nwhen {{ {condition} }};"
        );
        let found = source::examine(&policy, Some(&tools)).unwrap().1;
        found
            .iter()
            .map(|it| format!("{} {} {}", it.line, it.severity, it.problem))
            .collect::<Vec<_>>()
            .join("\n")
    };
    let sum = |argument: &str, tool: &str| {
        format!("@history(\"s = sum {argument} of tool:{tool} per agent\")")
    };
    for (annotation, tool, condition, phrase) in [
        ("", "pai", "true", "1 error for the listed tools, unrecognized action"),
        (
            "",
            "pay",
            "context has metadata.amout",
            "2 error no listed tool has the argument `amout`",
        ),
        (
            "",
            "pay",
            "context has metadata.file",
            "warning for the listed tools, policy is impossible",
        ),
        (
            "",
            "pay",
            "context has metadata.iban && context.metadata.iban + 1 == 2",
            "2 error for the listed tools, unexpected type",
        ),
        ("", "pay", "context has metadata.to.nam", "impossible"),
        (
            "",
            "pay",
            "context has metadata.note && context.metadata.note + 1 == 2",
            "note it was not validated",
        ),
        (&sum("sum", "pay"), "pay", "context.history.s < 5", "no argument `sum`"),
        (&sum("amount", "pai"), "pay", "context.history.s < 5", "no listed tool is `tool:pai`"),
    ] {
        let found = found(annotation, tool, condition);
        assert!(found.contains(phrase), "{condition}: {found}");
    }
    let sound = r#"context.history.s < 5 && context has rounded_up.amount && context.rounded_up.amount < 5
        && context has metadata.to.name && context.lists.l.contains(context.metadata.to.name) && principal in Group::"g""#;
    assert_eq!(found(&sum("amount", "pay"), "pay", sound), "");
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
