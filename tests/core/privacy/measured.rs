//! Misses and false alarms on model-labelled strings. docs/guides/privacy.md has these figures.

use std::collections::BTreeMap;

use super::*;

/// Every name, string and number.
fn flat(value: &Value) -> String {
    match value {
        Value::Object(members) => {
            members.iter().map(|(name, it)| format!("{name}\n{}", flat(it))).collect()
        }
        Value::Array(elements) => elements.iter().map(flat).collect(),
        Value::String(text) => format!("{text}\n"),
        other => format!("{other}\n"),
    }
}

fn arguments(line: &str) -> Value {
    match line.starts_with('{') {
        true => serde_json::from_str(line).expect(line),
        false => json!({"text": line.replace('⏎', "\n")}),
    }
}

/// Whether any four letters or digits in a row of what is labelled can still be read.
fn is_missed(line: &str, logged: &Value) -> bool {
    let labelled = flat(&arguments(&line.replace("\": «", "\": \"«").replace("»}", "»\"}")));
    let pieces = || labelled.split(['«', '»']);
    let (around, logged) = (pieces().step_by(2).collect::<Vec<_>>().join("\n"), flat(logged));
    let is_left = |part: &str| logged.matches(part).count() > around.matches(part).count();
    pieces().skip(1).step_by(2).any(|secret| {
        let characters: Vec<_> = secret.chars().collect();
        let runs = characters.windows(4).filter(|run| run.iter().all(|c| c.is_alphanumeric()));
        is_left(secret) || runs.map(String::from_iter).any(|run| is_left(&run))
    })
}

/// For each label: how many lines went wrong, and of how many. Those lines are printed.
fn measure(set: &'static str) -> Vec<(&'static str, (usize, usize))> {
    run(|bench| {
        let (session, mut label, mut counts) = (bench.open("agent"), "", BTreeMap::new());
        for line in set.lines().skip_while(|line| line.starts_with("# ")) {
            if let Some(name) = line.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
                label = name;
                continue;
            }
            let sent = arguments(&line.replace(['«', '»'], ""));
            ask(bench, &session, "delete", sent.clone());
            let logged = latest(bench, "IDP_SUBMITTED").record()["metadata"].clone();
            assert_eq!(line.contains('«'), label != "ordinary", "{line}");
            let is_wrong =
                if label == "ordinary" { logged != sent } else { is_missed(line, &logged) };
            if is_wrong {
                println!("{label}: {logged}");
            }
            let (wrong, all) = counts.entry(label).or_insert((0, 0));
            (*wrong, *all) = (*wrong + usize::from(is_wrong), *all + 1);
        }
        counts.into_iter().collect()
    })
}

#[test]
fn the_strings_that_the_detector_was_tuned_on_come_out_as_the_manual_says() {
    let expected = [
        ("credential", (7, 116)),
        ("ordinary", (3, 138)),
        ("personal", (5, 69)),
        ("unformatted", (13, 13)),
    ];
    assert_eq!(measure(include_str!("strings/tuned.txt")), expected);
}

#[test]
fn the_strings_that_it_was_not_tuned_on_come_out_as_the_manual_says() {
    let expected = [
        ("credential", (14, 55)),
        ("ordinary", (7, 75)),
        ("personal", (4, 35)),
        ("unformatted", (7, 7)),
    ];
    assert_eq!(measure(include_str!("strings/unseen.txt")), expected);
}

#[test]
fn data_in_an_odd_spelling_is_erased_by_its_usual_one_and_its_surroundings_stay() {
    run(|bench| {
        let session = bench.open("agent");
        for (written, logged_as, usual) in [
            (
                r#"{"body":"Regards,\nomar.haddad@example.org"}"#,
                r#"{"body":"Regards,\n[REDACTED:EMAIL]"}"#,
                "omar.haddad@example.org",
            ),
            ("jose\u{301}@example.org", "[REDACTED:EMAIL]", "josé@example.org"),
            (
                "请联系mira.tan@example.org谢谢",
                "请联系[REDACTED:EMAIL]谢谢",
                "mira.tan@example.org",
            ),
            ("?to=robin%40example.org&n=1", "?to=[REDACTED:EMAIL]&n=1", "robin@example.org"),
            ("+1 (415) 555\u{2011}0133", "[REDACTED:PHONE]", "+14155550133"),
            ("4111\u{202f}1111\u{202f}1111\u{202f}1111", "[REDACTED:CARD]", CARD),
            ("DE19-5001-0517-0123-4567-00", "[REDACTED:IBAN]", "DE19500105170123456700"),
        ] {
            let logged = submit(bench, &session, json!({"text": written}), json!([]));
            assert_eq!(logged.record()["metadata"]["text"], logged_as);
            assert_eq!(values(bench, &logged).len(), 1, "{written}");
            bench.ok("operator", erasure(usual));
            assert!(values(bench, &logged).is_empty(), "{written}");
        }
    });
}
