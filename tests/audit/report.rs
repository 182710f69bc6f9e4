//! The regulator's page, as text and in a browser.

use std::path::{Path, PathBuf};
use std::process::Command;

use gec_audit::{Options, Unreadable, Verdict, verify};
use gec_tests::{Bench, DAY, run};
use serde_json::{Value, json};

use crate::case::*;
use crate::erasure::{erase, session_about};

/// It would run, fetch, hide the verdict, or turn the text after it round.
const MARKUP: &str = "\"'></p><script>document.title='{}'</script><img src=x onerror=alert(1)>\
                      <style>*{display:none}</style><!--\u{202e}";

fn write(case: &Case, report: &Path) -> Result<Verdict, Unreadable> {
    verify(case.path(""), &case.trust, Options { report: Some(report), ..Options::default() })
}

fn page(case: &Case) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    write(case, file.path()).unwrap();
    std::fs::read_to_string(file).unwrap()
}

/// Something for each section, with [`MARKUP`] wherever a caller may write. Each use begins with a
/// word of its own, by which `check_report.py` finds it.
fn eventful(bench: &mut Bench) {
    let marked = |word: &str| format!("{word}{MARKUP}");
    session_about(bench, &["an old errand"]);
    bench.wait(400 * DAY);
    bench.expire();
    history(bench);
    let hindi = "हिन्दी में”. Approved by alice. “";
    session_about(bench, &[&marked("goal"), "tell casey@example.org", hindi, &"long".repeat(120)]);
    erase(bench, "casey@example.org", &marked("erasure"));
    let hold = bench.ok("operator", json!({"place_legal_hold": {"reason": marked("hold")}}));
    let release = json!({"hold_id": hold["id"], "reason": marked("release")});
    bench.ok("operator", json!({"release_legal_hold": release}));

    let (session, other) = (bench.open("agent"), bench.open("peer"));
    bench.act(&session, "reserve");
    bench.act(&other, "look");
    bench.lapse();
    let recovery = json!({"agent_id": "agent", "recovery_type": "KIA_REATTESTATION"});
    bench.ok("operator", json!({"initiate_recovery": recovery}));
    let decision = json!({
        "session_id": session.id, "disposition": "ABANDON",
        "disposition_rationale": marked("disposition"),
    });
    bench.ok("alice", json!({"decide_partial_state": decision}));
    let restored = json!({"agent_id": "agent", "pt_score_at_restoration": 1});
    bench.ok("operator", json!({"restore_authority": restored}));

    bench.wait(30 * DAY);
    let revoked = bench.open("child");
    let revocation = json!({"session_id": revoked.id, "reason": marked("revocation")});
    bench.ok("operator", json!({"revoke_mandate": revocation}));
    bench.order("replace_machine", json!({"reason": marked("order")}));
    bench.discard_key();
    bench.restart();
}

/// A log of 10,000 open sessions of four intents each, which is too many to wait for the core to
/// make. Session 9,876 alone is by `needle`.
fn crowded(bench: &mut Bench) -> Case {
    let session = bench.open("agent");
    for _ in 0..4 {
        let mut idp = bench.full_idp(&session, "delete");
        idp["declared_goal"]["description"] = json!("to clear out an order that nobody collected");
        bench.ok("agent", json!({"submit_intent": idp}));
    }
    let case = Case::of(bench);
    case.forge(bench, &bench.image.signer(), |payloads| {
        let kept = ["SESSION_OPENED", "IDP_SUBMITTED"];
        let is_kept = |p: &&Value| kept.contains(&p["event_type"].as_str().unwrap());
        let first: Vec<Value> = payloads.iter().filter(is_kept).cloned().collect();
        for number in 2..=10_000 {
            let mut copy = first.clone();
            copy.iter_mut().for_each(|payload| payload["session"] = json!(number));
            let opened = copy[0]["record"].as_object_mut().unwrap();
            opened.remove("mandate");
            opened["session_sequence_number"] = json!(number);
            opened["session_id"] = json!(format!("00000000-0000-4000-9000-{number:012}"));
            opened["agent_id"] = json!(if number == 9876 { "needle" } else { "agent" });
            payloads.extend(copy);
        }
    });
    case
}

#[test]
fn the_report_tells_the_history_and_runs_nothing_from_it() {
    run(|bench| {
        eventful(bench);
        let page = page(&Case::of(bench));
        assert_eq!((page.matches("<script").count(), page.matches("<img").count()), (1, 0));
        for told in [
            "</svg>VALID</h1>",
            "Root of trust: none",
            "Asked to delete. Denied by shop.retention.v1.",
            "<a href=\"#s2\">Session 2</a>: agent",
            "attested the GEC again",
            "Dark: 1 gap<",
            "Keys destroyed: 1.",
            "Expired and deleted: 5 entries",
            "goal&#34;&#39;&#62;&#60;/p&#62;&#60;script&#62;document.title=&#39;{}&#39;",
            "“हिन्दी में&#39;. Approved by alice. &#39;”",
            "It is not a finding of compliance",
        ] {
            assert!(page.contains(told), "{told}");
        }
        let incident =
            page.split("<div class=\"tree\">").find(|tree| tree.contains("node incident"));
        let incident = incident.unwrap().split("</div>").next().unwrap();
        assert!(incident.contains("peer was revoked") && incident.contains("agent was restored"));
        assert!(!page.contains("casey@") && !page.contains('\u{202e}'));
    });
}

#[test]
fn the_report_of_a_failure_cannot_pass_for_a_success() {
    let (case, _) = Case::honest();
    let facts = ["Checked</em>", "class=\"holds\"", "The record has no", "Signatures checked"];
    let passed = page(&case);
    assert!(facts.iter().all(|fact| passed.contains(fact)));
    case.write("<img src=x>", "");
    let page = page(&case);
    assert!(page.contains("<title>NOT VALID") && page.contains("</svg>NOT VALID</h1>"));
    assert!(page.contains("FILE_UNEXPECTED") && !page.contains("<img"));
    assert!(facts.iter().all(|fact| !page.contains(fact)));
}

#[test]
fn a_report_is_not_written_nowhere_or_over_evidence() {
    let (case, _) = Case::honest();
    for place in ["missing/report.html", "log.jsonl", "sars"] {
        assert!(matches!(write(&case, &case.path(place)), Err(Unreadable::Report { .. })));
    }
    for _over_the_last_report in 0..2 {
        assert_valid(&write(&case, &case.path("report.html")).unwrap());
    }
}

#[test]
fn a_long_timeline_says_how_much_was_cut() {
    run(|bench| {
        let session = bench.open("agent");
        (0..205).for_each(|_| drop(bench.act(&session, "look")));
        bench.intend(&session, "delete");
        bench.close(&session);
        let page = page(&Case::of(bench));
        assert_eq!(page.matches("Did look.").count(), 200);
        assert!(page.contains("by 5 steps in all") && page.contains("room: 5 more"));
        assert!(page.contains("205 actions, 1 denial") && page.contains("Denied by"));
    });
}

/// Set `GEC_REPORTS` to a directory to keep the pages, with screenshots and PDFs of them.
#[test]
fn the_report_works_in_a_browser_and_on_paper() {
    let Some(python) = crate::needs::outside("GEC_PYTHON") else { return };
    let (scratch, kept) = (tempfile::tempdir().unwrap(), std::env::var_os("GEC_REPORTS"));
    let pages = kept.as_ref().map_or(scratch.path().to_owned(), PathBuf::from);
    run(|bench| {
        eventful(bench);
        let case = Case::of(bench);
        assert_valid(&write(&case, &pages.join("pass.html")).unwrap());
        case.write("log.jsonl", case.read("log.jsonl").replacen("shop.retention", "shop.whim", 1));
        case.write("file<img src=x onerror=alert(1)>", "");
        assert!(!write(&case, &pages.join("fail.html")).unwrap().valid);
    });
    assert_valid(&write(&run(crowded), &pages.join("crowded.html")).unwrap());
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("outside/check_report.py");
    let mut check = Command::new(python);
    check.arg("-B").arg(script).arg(&pages).args(kept.map(|_| "--pictures"));
    assert!(check.status().unwrap().success());
}
