//! The regulator's page.

use gec_audit::{Options, Unreadable, verify};
use gec_tests::run;
use serde_json::json;

use crate::case::*;

fn page(case: &Case) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    verify(case.path(""), &case.trust, Options { report: Some(file.path()), ..Options::default() })
        .unwrap();
    std::fs::read_to_string(file).unwrap()
}

#[test]
fn the_report_tells_the_history_and_runs_nothing_from_it() {
    run(|bench| {
        history(bench);
        crate::recovery::two_recoveries(bench);
        let (session, markup) = (bench.open("peer"), "<script>alert('{}')</script>");
        let mut idp = bench.full_idp(&session, "look");
        idp["declared_goal"]["description"] = json!(markup);
        bench.ok("peer", json!({"submit_intent": idp}));
        bench.ok(
            "operator",
            json!({"revoke_mandate": {"session_id": session.id, "reason": markup}}),
        );
        let page = page(&Case::of(bench));
        assert!(!page.contains("<script") && page.contains("&#60;script&#62;alert(&#39;{}&#39;)"));
        for told in [
            "<h1>VALID",
            "Root of trust: none",
            "Denied by shop.retention.v1",
            "href=\"#s1\"",
            "attested the GEC again",
        ] {
            assert!(page.contains(told), "{told}");
        }
    });
}

#[test]
fn the_report_of_a_failure_cannot_pass_for_a_success() {
    let (case, _) = Case::honest();
    case.write("<img src=x>", "");
    let page = page(&case);
    assert!(
        page.contains("<title>NOT VALID")
            && page.contains("<body class=\"failed\"><header><h1>NOT VALID")
    );
    assert!(
        page.contains("FILE_UNEXPECTED") && !page.contains("What holds") && !page.contains("<img")
    );
}

#[test]
fn a_report_that_cannot_be_written_is_an_error() {
    let (case, _) = Case::honest();
    let nowhere = case.path("missing/report.html");
    let verdict = verify(
        case.path(""),
        &case.trust,
        Options { report: Some(&nowhere), ..Options::default() },
    );
    assert!(matches!(verdict, Err(Unreadable::Report { .. })));
}
