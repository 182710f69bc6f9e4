//! What the classifier promises, on chosen lines and on seeded random ones.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::action::{Scope, of_input, of_tool};
use super::events::{self, Parser};
use super::from_client::{self, Line};
use super::from_server::{self, Fate, News};
use super::message::Message;
use super::salvage::IdFinder;
use super::{headers, scalar};

fn classify(line: &[u8]) -> Line {
    from_client::classify(line, &Scope { namespace: None, is_whole: true })
}

fn call_with(arguments: &str) -> Line {
    let params = format!(r#"{{"name":"pay","arguments":{arguments}}}"#);
    classify(format!(r#"{{"id":1,"method":"tools/call","params":{params}}}"#).as_bytes())
}

#[track_caller]
fn assert_refused(line: Line, cause: &str) {
    assert!(matches!(&line, Line::Refuse(refusal) if refusal.reason.contains(cause)), "{line:?}");
}

#[test]
fn arguments_with_two_readings_or_past_a_limit_are_refused() {
    let nested = |depth: usize| format!("{}1{}", r#"{"a":"#.repeat(depth), "}".repeat(depth));
    let values = |count| json!({"a": vec![0; count]}).to_string();
    for (refused, cause, twin) in [
        (r#"{"a":1,"\u0061":2}"#, "twice", r#"{"a":1,"\u0062":2}"#),
        (r#"{"x":[{"sum":1,"ſum":2}]}"#, "only in case", r#"{"x":[{"sum":1},{"Sum":2}]}"#),
        (r#"{"a":18446744073709551617}"#, "as a string", r#"{"a":18446744073709551615}"#),
        (r#"{"a":9007199254740993.0}"#, "as a string", r#"{"a":0.10000000000000001}"#),
        (r#"{"a":1000.00000000000000001}"#, "as a string", r#"{"a":10.000e2,"b":-0.0}"#),
        (r#"{"a":1e-999}"#, "as a string", r#"{"a":1e-9}"#),
        (r#"{"a":"\ud800"}"#, "lone surrogate", r#"{"a":"\ud83d\ude00"}"#),
        (r#"{"__proto__":{}}"#, "__proto__", r#"{"proto":{}}"#),
        (r#"{"a\u0000":1}"#, "NUL", r#"{"a":"\u0000"}"#),
        (r#"{"mcp:inputResponses":1}"#, "reserved", "null"),
        ("[1]", "an object", "{}"),
        (&nested(29), "deep", &nested(28)),
        (&nested(50_000), "deep", &nested(1)),
        (&values(500_000), "500000 values", &values(1000)),
    ] {
        assert_refused(call_with(refused), cause);
        assert!(matches!(call_with(twin), Line::Call(_)), "{twin}");
    }
}

#[test]
fn serde_jsons_private_name_neither_alters_arguments_nor_hides_a_result() {
    for name in ["$serde_json::private::RawValue", r"\u0024serde_json::private::RawValue"] {
        let object = format!(r#"{{"a":{{"{name}":"1"}}}}"#);
        match call_with(&object) {
            Line::Call(call) => assert!(call.metadata["a"].is_object()),
            other => assert!(matches!(other, Line::Refuse(_))),
        }
        let answer = format!(r#"{{"jsonrpc":"2.0","id":1,"result":{object}}}"#);
        let news = from_server::read(answer.as_bytes()).unwrap();
        let [News::Response { outcome, .. }] = &news[..] else { panic!("{news:?}") };
        assert_eq!((&outcome.fate, &outcome.result), (&Fate::Done, &Some(object)));
    }
}

#[test]
fn a_tools_action_is_readable() {
    let files = "files".parse().unwrap();
    let action = |namespace, tool: &str| of_tool(namespace, tool).map(|name| name.to_string());
    assert_eq!(action(None, "get_user.v2").unwrap(), "tool:get_user.v2");
    assert_eq!(action(Some(&files), "read").unwrap(), "tool:files:read");
    assert_eq!(action(None, "files:*é").unwrap(), "tool:files+3A+2A+C3+A9");
    assert_eq!(action(None, ""), None);
    // The Python client's tests expect the same action.
    let long = format!("tool:a+2A+C3+A9{}@f1cfb0e64368e93062de315f28c7f20f", "x".repeat(48));
    assert_eq!(action(None, &format!("a*é{}", "x".repeat(90))), Some(long));
}

#[test]
fn a_task_ends_as_either_revision_reports_it() {
    let ended = |message: Value| {
        let line = message.to_string().replace("{\"id\"", "{\"jsonrpc\":\"2.0\",\"id\"");
        let line = line.replace("{\"method\"", "{\"jsonrpc\":\"2.0\",\"method\"");
        from_server::read(line.as_bytes())?.into_iter().find_map(|news| match news {
            News::TaskEnded { task, outcome } if task == "t" => Some(outcome.fate == Fate::Done),
            _ => None,
        })
    };
    let state = |status| json!({"taskId": "t", "status": status});
    let erred = json!({"taskId": "t", "status": "completed", "result": {"isError": true}});
    assert_eq!(ended(json!({"id": 1, "result": state("working")})), None);
    assert_eq!(ended(json!({"id": 1, "result": state("completed")})), Some(true));
    assert_eq!(ended(json!({"id": 1, "result": {"task": state("failed")}})), Some(false));
    assert_eq!(ended(json!([{"id": 1, "result": {"tasks": [state("cancelled")]}}])), Some(false));
    assert_eq!(ended(json!({"method": "notifications/tasks", "params": erred})), Some(false));
    assert_eq!(ended(json!({"method": "notifications/message", "params": state("failed")})), None);
}

#[test]
fn a_uri_that_a_server_would_take_for_another_is_refused() {
    let read = |uri: &str| {
        let line = json!({"id": 1, "method": "resources/read", "params": {"uri": uri}});
        classify(line.to_string().as_bytes())
    };
    for uri in ["file:///a/../b", "file:///a/%2E%2e/b", r"file:///a\..\b", " a://b", "a://\tb"] {
        assert_refused(read(uri), "the URI has");
    }
    assert!(matches!(read("file:///a/..b/c.d?up=/../"), Line::Call(_)));
}

#[test]
fn headers_repeat_the_arguments_that_a_definition_marks() {
    let marked = |name| json!({"x-mcp-header": name});
    let inner = json!({"properties": {"n": marked("N"), "absent": marked("Absent")}});
    let properties = json!({"town": marked("Town"), "bad": marked("a b"), "inner": inner});
    let definition = json!({"inputSchema": {"properties": properties}}).to_string();
    let mirrors = headers::mirrors(&Message::new(definition.as_bytes()).object());
    let arguments = json!({"town": "Köln", "bad": 1, "inner": {"n": 42}});
    let call = json!({"method": "tools/call", "params": {"name": "t", "arguments": arguments}});
    let call = call.to_string();
    let found = headers::of_request(&Message::new(call.as_bytes()).object(), |_| mirrors);
    let mut found: Vec<_> = found.iter().map(|(name, value)| format!("{name}: {value}")).collect();
    found.sort();
    assert_eq!(
        found,
        ["mcp-method: tools/call", "mcp-name: t", "mcp-param-N: 42", "mcp-param-Town: Köln"]
    );
}

/// Messages put together from the spellings that readers disagree on.
fn confusing_line() -> impl Strategy<Value = String> {
    let method = (
        select(&["method", "method", "method", "Method", r"m\u0065thod", r"method\u0000", "x"]),
        select(&[
            r#""tools/call""#,
            r#""tools/call""#,
            r#""tools\/c\u0061ll""#,
            r#""Tools/Call""#,
            r#""toolſ/call ""#,
            r#""tools/call\u0000x""#,
            r#"["tools/call"]"#,
            r#""ping""#,
            "null",
            "\r{\"id\":2,\"method\":\"tools/call\"}\r",
        ]),
    );
    let params = (
        select(&["params", "params", "params", "PARAMS", "paramſ"]),
        select(&[
            r#"{"name":"a","arguments":{"n":1}}"#,
            r#"{"name":"b","arguments":{"n":2}}"#,
            r#"{"name":"a","name":"b"}"#,
            r#"{"name":"a","arguments":{"n":1},"Arguments":{"n":2}}"#,
        ]),
    );
    let member = |(name, value): (&str, &str)| format!(r#""{name}":{value}"#);
    let extra = prop_oneof![method.clone(), params.clone()].prop_map(member);
    let id = select(&[r#""id":1"#, r#""id":"a""#, r#""id":null"#, r#""jsonrpc":"2.0""#]);
    let members = (method, params, id, prop::option::weighted(0.3, extra)).prop_map(
        move |(method, params, id, extra)| {
            [member(method), member(params), id.into()].into_iter().chain(extra).collect::<Vec<_>>()
        },
    );
    let frames = &[("", "\n"), (" ", "\r\n"), ("", "\n"), ("[", "]"), ("[[", "]]"), ("{}", "")];
    (members.prop_shuffle(), select(frames))
        .prop_map(|(members, (open, close))| format!("{open}{{{}}}{close}", members.join(",")))
}

/// Every call that a lenient server might find in a line, as its `params`. It shares no code with
/// the classifier: it ends lines at CR, reads values back to back, ignores case and what follows a
/// NUL, and takes either the first or the last of a repeated name.
fn lenient_calls(line: &str) -> Vec<Value> {
    fn collect(value: Value, calls: &mut Vec<Value>) {
        match value {
            Value::Array(batch) => batch.into_iter().for_each(|one| collect(one, calls)),
            message if message["method"].to_string().contains("tools/call") => {
                calls.push(message["params"].clone());
            }
            _ => {}
        }
    }
    let last_wins = line.replace(r"\u0065", "e").replace(r"\u0000", "").replace('ſ', "s");
    let last_wins = last_wins.to_lowercase();
    let first_wins = ["method", "params", "name", "arguments"].map(|name| {
        let key = format!("\"{name}\":");
        last_wins.replacen(&key, "\0", 1).replace(&key, "\"later\":").replace('\0', &key)
    });
    let mut calls = Vec::new();
    for text in first_wins.iter().chain([&last_wins]) {
        for part in text.split('\r').chain([text.as_str()]) {
            let values = serde_json::Deserializer::from_str(part).into_iter();
            values.map_while(Result::ok).for_each(|value| collect(value, &mut calls));
        }
    }
    calls
}

fn json_value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i32>().prop_map(Value::from),
        (-1e9..1e9).prop_map(|number: f64| Value::from(number)),
        ".{0,8}".prop_map(Value::from),
    ];
    leaf.prop_recursive(4, 24, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
            prop::collection::btree_map("[a-zé\"\\\\]{0,6}", inner, 0..4)
                .prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #![proptest_config(Config {
        cases: 1000,
        rng_seed: RngSeed::Fixed(8),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn no_reader_finds_a_call_other_than_the_one_that_cedar_sees(line in confusing_line()) {
        let calls = lenient_calls(&line);
        match classify(line.as_bytes()) {
            Line::Pass(_) => prop_assert_eq!(calls, Vec::<Value>::new()),
            Line::Call(call) => {
                prop_assert!(!calls.is_empty());
                for params in calls {
                    prop_assert_eq!(of_tool(None, params["name"].as_str().unwrap()), Some(call.action));
                    prop_assert_eq!(&params["arguments"], &call.metadata);
                }
            }
            Line::Refuse(_) => {}
        }
    }

    #[test]
    fn honest_calls_are_governed_and_all_else_passes(
        value in json_value(),
        method in select(&["tools/call", "tools/list", "prompts/list", "notifications/progress"]),
    ) {
        let params = json!({"name": "t", "arguments": {"a": value}});
        let line = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        match classify(format!("{line}\n").as_bytes()) {
            Line::Call(call) => {
                prop_assert_eq!((method, &call.metadata), ("tools/call", &params["arguments"]));
            }
            Line::Pass(_) => prop_assert_ne!(method, "tools/call"),
            refused => prop_assert!(false, "{refused:?}"),
        }
    }

    #[test]
    fn a_damaged_line_goes_on_only_if_it_is_still_json(
        line in confusing_line(),
        place: prop::sample::Index,
        byte: u8,
    ) {
        let mut line = line.into_bytes();
        *place.get_mut(&mut line) = byte;
        from_server::read(&line);
        from_server::salvage(&line);
        if !matches!(classify(&line), Line::Refuse(_)) {
            prop_assert!(serde_json::from_slice::<Value>(&line).is_ok());
        }
    }

    #[test]
    fn no_two_tools_share_an_action(
        stem in "(a{85,95})?",
        tools in prop::collection::btree_set("(a|n|:|\\+|@|\\*|2A|é){1,3}", 2..12),
    ) {
        let (namespace, mut seen) = ("n".parse().unwrap(), std::collections::HashSet::new());
        for (tool, namespace) in tools.iter().flat_map(|t| [(t, None), (t, Some(&namespace))]) {
            let action = of_tool(namespace, &format!("{stem}{tool}")).unwrap();
            prop_assert!(!action.has_wildcard() && seen.insert(action));
            prop_assert!(seen.insert(of_input(action)));
        }
    }

    #[test]
    fn only_a_requests_own_id_is_salvaged(value in json_value(), id in ".{0,8}", size in 1..9usize) {
        let (decoy, id) = (json!({"id": 7, "method": "x", "a": value}), json!(id));
        for (line, expected) in [
            (format!(r#"{{"method":"m","params":{decoy},"n":NaN, "id" : {id}}}"#), Some(id.clone())),
            (format!(r#"{{"id":{id},"method":"m","params":[{decoy}"#), Some(id.clone())),
            (format!(r#"{{"id":{id},"result":{decoy}}}"#), None),
        ] {
            let mut finder = IdFinder::default();
            line.as_bytes().chunks(size).for_each(|chunk| finder.feed(chunk));
            prop_assert_eq!(finder.of_request(), expected);
        }
    }

    #[test]
    fn events_are_read_alike_however_they_are_cut(
        values in prop::collection::vec(json_value(), 0..4),
        end in select(&["\n", "\r", "\r\n"]),
        size in 1..9usize,
    ) {
        let events = values.iter().map(|value| events::event(&format!("{value:#}")));
        let stream = format!(
            "\u{feff}id: 1\nretry: 5\ndata:\n\n:hello\n\nevent: other\ndata: 1\n\n{}id: 2\ndata: cut",
            String::from_iter(events),
        );
        let (stream, mut parser) = (stream.replace('\n', end), Parser::default());
        let read = stream.as_bytes().chunks(size).flat_map(|chunk| parser.feed(chunk));
        let read: Vec<Value> = read.map(|data| serde_json::from_slice(&data).unwrap()).collect();
        prop_assert_eq!(read, values);
        prop_assert_eq!(parser.last_id.as_deref(), Some("1"));
        prop_assert_eq!(parser.retry.map(|it| it.as_millis()), Some(5));
    }

    #[test]
    fn a_header_carries_any_value(value in r"(=\?base64\?)?(?s:.){0,8}(\?=)?") {
        let header = headers::encode(&value);
        prop_assert!(header.bytes().all(|byte| matches!(byte, b' '..=b'~')));
        prop_assert_eq!(headers::decode(header.trim()), Some(value));
    }

    #[test]
    fn a_changed_id_leaves_all_else_as_it_was(value in json_value()) {
        let line = |id| format!(r#"{{"a":{{"x::RawValue":{value}}} ,"id": {id},"b":1.50}}"#);
        let before = line("\"é\"");
        let message = Message::new(before.as_bytes());
        let id = message.object().get("id").unwrap();
        prop_assert_eq!(scalar(id), Some(json!("é")));
        prop_assert_eq!(message.with([(id, "12345")]), line("12345"));
    }
}
