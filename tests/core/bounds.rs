//! No caller's text, and no rule or pattern over it, can keep the enclave from everyone else.

use gec_core::limits::STEPS_IN_A_REQUEST;
use gec_records::event::privacy::DetectionPattern;
use gec_records::json::Text;
use gec_records::name;
use gec_runtime::detector::Detector;

use crate::privacy::{is_logged, submit, values};
use crate::steps::*;

const QUADRATIC: &str = ".*[^A-Z]x{9}|[A-Z]";

fn intent(bench: &mut Bench, session: &Session, metadata: Value) -> Value {
    json!({"submit_intent": merged(bench.idp(session, "read"), json!({"metadata": metadata}))})
}

fn decision(bench: &mut Bench, metadata: Value) -> Value {
    let session = bench.open("agent");
    let operation = intent(bench, &session, metadata);
    bench.ok("agent", operation)
}

#[test]
fn patterns_take_steps_in_proportion_to_the_text_whatever_they_are() {
    let text = "A".repeat(20_000);
    for regex in [QUADRATIC, "(A?){200}B", r"[A-Z]{1,99}\w*!|A"] {
        let pattern = DetectionPattern { name: name!("OWN"), regex: Text::new(regex) };
        let detector = Detector::with([pattern; 32].into_iter()).unwrap();
        let found = detector.find(&text, std::iter::empty());
        assert!(detector.steps() < 320 * text.len() as u64, "{regex}: {}", detector.steps());
        assert!(found.iter().any(|it| it.range.end == text.len()), "{regex}");
    }
}

#[test]
fn an_agent_cannot_get_personal_data_logged_by_tiring_the_patterns_out() {
    run(|bench| {
        let patterns =
            json!([{"name": "SLOW", "regex": QUADRATIC}, {"name": "MRN", "regex": r"mrn-\d{6}"}]);
        bench.ok("operator", json!({"configure_privacy": {"patterns": patterns}}));
        let (session, note) = (bench.open("agent"), "A".repeat(5000) + " mrn-123456");
        let logged = submit(bench, &session, json!({"note": note, "plain": "kept"}), json!([]));
        assert!(!is_logged(bench, "mrn-123456") && logged.record()["metadata"]["plain"] == "kept");
        let originals = values(bench, &logged);
        assert_eq!(originals.iter().flat_map(Value::as_str).collect::<String>(), note);
    });
}

fn like(annotation: &str, pattern: &str) -> String {
    format!(
        r#"{POLICIES} {annotation} forbid (principal, action, resource)
        when {{ context.metadata has note && context.metadata.note like "{pattern}" }};"#
    )
}

#[test]
fn a_decision_that_could_take_too_long_is_a_denial_and_is_not_tried() {
    let (slow, long) = (format!("*{}b", "a".repeat(2000)), "a".repeat(60_000));
    run_with(&like("", &slow), |bench| {
        let denied = decision(bench, json!({"note": long}));
        has(&denied, json!({"decision": "DENY", "policy_reference": "gec:too-much-work"}));
        // Only what the rule reads counts.
        assert_eq!(decision(bench, json!({"note": "aab", "other": long}))["decision"], "PERMIT");
    });
    // Another spelling of the same pattern is no cheaper.
    run_with(&like("", &format!(r"*a{}b", r"\u{61}".repeat(2000))), |bench| {
        assert_eq!(decision(bench, json!({"note": long}))["policy_reference"], "gec:too-much-work");
    });
    for policies in [like("@shadow", &slow), like("", &format!("*b{}*", "a".repeat(2000)))] {
        run_with(&policies, |bench| {
            assert_eq!(decision(bench, json!({"note": long}))["decision"], "PERMIT");
        });
    }
}

#[test]
fn an_agent_cannot_multiply_the_bound_by_batching() {
    // It is charged for 2,000 tries at each place, and fails at the first.
    run_with(&like("", &format!("*{}", "b".repeat(2000))), |bench| {
        let sessions = [(); 6].map(|()| bench.open("agent"));
        let note = json!({"note": "a".repeat(STEPS_IN_A_REQUEST as usize / 2000 * 2 / 7)});
        let batch = sessions.each_ref().map(|session| intent(bench, session, note.clone()));
        let results = bench.request("agent", &batch).unwrap()["results"].take();
        assert_eq!(results[3]["decided"]["decision"], "PERMIT");
        assert_eq!(results[4]["refused"]["code"], "REQUEST_TOO_LARGE");
        assert_eq!(bench.ok("agent", batch[5].clone())["decision"], "PERMIT");
    });
}
