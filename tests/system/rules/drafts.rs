//! `gec policy check`, `test` and `replay`, and shadow rules.

use serde_json::{Value, json};

use super::{attempt, example};
use crate::mcp::office::Office;
use crate::site::{gec, json_of, stderr, text};

const ALL: &str = "permit (principal, action, resource);\n";

/// Runs `gec policy` with these files in a new directory.
fn policy(files: &[(&str, &[u8])], arguments: &str, status: i32) -> (Value, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    files
        .iter()
        .for_each(|(name, content)| std::fs::write(dir.path().join(name), content).unwrap());
    let mut command = std::process::Command::new(crate::site::GEC);
    command.args(["policy", "--json"]).args(arguments.split(' ')).current_dir(&dir);
    (json_of(&command.output().unwrap(), status), dir)
}

#[test]
fn a_strict_check_names_the_cause_of_each_mistake_and_its_file() {
    let forbid =
        |condition: &str| format!("\nforbid (principal, action, resource) when {{ {condition} }};");
    for (rule, cause) in [
        (forbid(r#"context.time > datetime("2030-01-01")"#), "seconds since 1970"),
        (
            forbid(
                r#"context.metadata has d && decimal(context.metadata.d).lessThan(decimal("0.0"))"#,
            ),
            "as 10.0 is",
        ),
        (
            "\nforbid (principal, action in Action::\"writes\", resource);".into(),
            "no groups of actions",
        ),
        (forbid("context.action == \"a\u{a0}b\""), "no-break space"),
        (forbid("context has goal && context.goal == \"cafe\u{301}\""), "decomposed"),
    ] {
        let (checked, _) =
            policy(&[("a", ALL.as_bytes()), ("b", rule.as_bytes())], "check --strict a b", 1);
        let [finding] = &checked["findings"].as_array().unwrap()[..] else { panic!("{checked}") };
        assert!(finding["problem"].as_str().unwrap().contains(cause), "{finding}");
        assert_eq!((&finding["file"], &finding["line"]), (&json!("b"), &json!(2)));
    }
    assert!(policy(&[("a", b"")], "check a", 1).0.to_string().contains("it is empty"));
    let (broken, _) = policy(&[("a", ALL.as_bytes()), ("b", b"permit (")], "check a b", 2);
    assert!(broken["error"].as_str().unwrap().starts_with("b: line 1"), "{broken}");

    let failing = format!("{ALL}{}", forbid("context.metadata.n > 1"));
    let (tried, _) =
        policy(&[("a", failing.as_bytes())], "check a --action tool:x --expect deny", 0);
    assert!(tried["trial"]["evaluation_error"].as_str().unwrap().contains("`n`"), "{tried}");
}

#[test]
fn an_mcp_servers_tools_show_a_misspelt_tool_or_argument() {
    let tool = |name: &str, argument: &str, kind: &str| json!({"name": name, "inputSchema": {"type": "object", "properties": {argument: {"type": kind}}}});
    let tools = [
        tool("refund", "amount", "number"),
        tool("send_email", "subject", "string"),
        tool("read_customer_file", "file", "string"),
    ];
    let listed = json!({"jsonrpc": "2.0", "id": 1, "result": {"tools": tools}}).to_string();
    let sound = std::fs::read_to_string(example("policy.cedar")).unwrap();
    for (policies, flag, status) in [
        (sound.clone(), "tools", 0),
        (sound.replace("tool:", "tool:shop:"), "shop=tools", 0),
        (sound.replace("\"tool:send_email\"", "\"tool:send_mail\""), "tools", 1),
        (sound.replace("sum amount", "sum total"), "tools", 1),
    ] {
        policy(
            &[("a", policies.as_bytes()), ("tools", listed.as_bytes())],
            &format!("check --strict a --tools {flag}"),
            status,
        );
    }
}

#[test]
fn a_case_that_fails_says_where_and_is_a_failure_in_junit() {
    let rules = std::fs::read_to_string(example("policy.cedar")).unwrap().replace("> 5", "> 4");
    let cases = "\u{feff}[[case]]\r\nname = 'a <b> & \"c\"'\r\naction = 'tool:send_email'\r\nsteps = [{ expect = 'permit', repeat = 5 }]\r\n\
                 [[case]]\r\naction = 'tool:refund'\r\nexpect = 'deny'\r\n[[case]]\r\naction = 'tool:x'\r\nexpect = 'permit'\r\n";
    let cases: Vec<_> = cases.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let (ran, dir) =
        policy(&[("a", rules.as_bytes()), ("cases", &cases)], "test cases a --junit out.xml", 1);
    let failure = |n: usize| ran["cases"][n]["failure"].as_str().unwrap_or_default();
    assert!(
        failure(0)
            .starts_with("step 1: call 5 of `tool:send_email` got DENY by `five-emails-a-task`"),
        "{ran}"
    );
    assert!(failure(1).contains("after an error in evaluation") && ran["passed"] == 1, "{ran}");
    let xml = std::fs::read_to_string(dir.path().join("out.xml")).unwrap();
    assert!(
        xml.contains(r#"tests="3" failures="2""#)
            && xml.contains("a &lt;b&gt; &amp; &quot;c&quot;"),
        "{xml}"
    );

    for (cases, cause) in [
        ("", "no [[case]]"),
        ("[[case]]\nexpekt = 'deny'", "line 2"),
        ("[[case]]\naction = 'a'", "`expect` is missing"),
        ("[[case]]\naction = 'a'\nexpect = 'deny'\nat = 2026-01-01T09:00:00", "with its offset"),
        ("[[case]]\nrepeat = 99999999999", "at most"),
    ] {
        let (refused, _) =
            policy(&[("a", ALL.as_bytes()), ("cases", cases.as_bytes())], "test cases a", 2);
        assert!(refused["error"].as_str().unwrap().contains(cause), "{refused}");
    }
}

#[test]
fn a_replay_counts_what_the_draft_would_permit_and_reads_originals_only_under_a_grant() {
    let office = Office::new();
    let (site, mut task) = (&office.site, office.task(Some("C-1001")));
    for (tool, arguments) in [
        ("refund", json!({"amount": 900})),
        ("refund", json!({"amount": 900})),
        ("refund", json!({"amount": 900})),
        ("refund", json!({"amount": 200})),
        ("delete", json!({})),
        ("mail", json!({"to": "Write to ann@example.org now"})),
        ("mail", json!({"to": "Write to ben@example.org now"})),
        ("read_account", json!({"customer": "C-1002"})),
        ("call", json!({"who": "thief"})),
    ] {
        attempt(&mut task, tool, arguments);
    }
    site.run(&["policy", "list", "add", "banned", "thief"]);
    assert_eq!(site.run(&["policy", "replay", "--expect-same"])["same"], 9);
    let more = r#"@id("not-ann") forbid (principal, action == Action::"tool:mail", resource) when { context.metadata.to like "*to ann@* now" };
        @id("banned") forbid (principal, action == Action::"tool:call", resource) when { context.lists.banned.contains(context.metadata.who) };"#;
    let draft = [
        "policy",
        "replay",
        &example("policy.cedar"),
        &example("accounts.cedar"),
        &office.write("more.cedar", more),
    ];
    let changes = |replayed: &Value| -> Vec<String> {
        let each = replayed["changes"].as_array().unwrap().iter();
        each.map(|it| {
            format!(
                "{} {} {}",
                it["count"],
                it["would_be"].as_str().unwrap(),
                it["policy_reference"].as_str().unwrap()
            )
        })
        .collect()
    };
    let blind = site.run(&draft);
    assert_eq!(changes(&blind), ["1 DENY refunds-2000-a-day", "1 PERMIT everything-else"]);
    assert_eq!(
        ["originals", "end_user", "lists"].map(|doubt| &blind["unjudged"][doubt]["count"]),
        [2, 1, 1]
    );
    json_of(&site.attempt(&[&draft[..], &["--expect-same"]].concat()), 1);

    let reading = [&draft[..], &["--purpose", "Trying a draft"]].concat();
    assert_eq!(site.refused(&reading), "FORBIDDEN");
    site.run(&["personal-data", "grant", "operator"]);
    site.run(&["erase", "ben@example.org", "--reason", "Asked to."]);
    let seeing = site.run(&reading);
    assert_eq!(
        changes(&seeing)[2..],
        ["1 DENY not-ann", "1 DENY own-account-only", "1 DENY banned"]
    );
    assert_eq!([&seeing["not_judged"], &seeing["reads_of_originals"]], [1, 4]);
    assert_eq!(site.verified().records("PERSONAL_DATA_READ").len(), 4);
}

#[test]
fn a_shadow_rule_is_logged_and_a_list_file_is_read_as_people_save_it() {
    let office = Office::new();
    let site = &office.site;
    office.set_policy(&format!(
        r#"{ALL} @id("draft") @shadow forbid (principal, action == Action::"tool:mail", resource);"#
    ));
    assert_eq!(attempt(&mut office.task(None), "mail", json!({})), "PERMIT");
    let shadows = site.run(&["list", "entries", "--event", "shadow-decision"]);
    assert_eq!(shadows["rows"][0]["record"]["policy_reference"], "draft");

    let saved =
        office.write("saved.csv", "\u{feff}# payees\r\n\"Smith, Ann\";\r\n shop \r\n\r\nshop,\r\n");
    assert_eq!(site.run(&["policy", "list", "set", "payees", &saved])["members"], 2);
    assert_eq!(site.run(&["policy", "list", "remove", "payees", "Smith, Ann"])["removed"], 1);
    let table = office.write("table.csv", "shop\nname;iban\n");
    let refused = gec(&["policy", "list", "set", "payees", &table, "--dir", text(&site.path(""))]);
    assert!(stderr(&refused).contains("line 2: give one member"), "{refused:?}");
    assert_eq!(site.run(&["policy", "list", "drop", "payees"])["removed"], 1);
}
