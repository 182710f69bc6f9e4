//! Envelopes, and erasures with their proof.

use gec_audit::{Code, Disclosure, Verdict};
use gec_records::signature::{Field, Label};
use gec_tests::{Bench, DAY, run};
use serde_json::{Value, json};

use crate::case::*;
use crate::package::verdict_on;

/// A closed session with one intent for each of these goals.
pub fn session_about(bench: &mut Bench, goals: &[&str]) {
    let session = bench.open("agent");
    for goal in goals {
        let mut idp = bench.full_idp(&session, "look");
        idp["declared_goal"]["description"] = json!(goal);
        let decision = bench.ok("agent", json!({"submit_intent": idp}));
        bench.report(&session, &decision, "look");
    }
    bench.close(&session);
}

pub fn erase(bench: &mut Bench, subject: &str, reason: &str) {
    bench.ok("operator", json!({"erase": {"subject": subject, "reason": reason}}));
    bench.settle();
}

const GOALS: [&str; 3] = ["tell casey@example.org", "ask casey@example.org", "ask lee@example.org"];

#[test]
fn an_erased_log_and_its_packages_verify() {
    run(|bench| {
        session_about(bench, &GOALS);
        let earlier = bench.package(json!({}));
        erase(bench, "casey@example.org", "Article 17");
        let verdict = Case::of(bench).verdict();
        assert_valid(&verdict);
        let counts = verdict.counts;
        assert_eq!((counts.erasures, counts.keys_destroyed), (1, 2));
        assert!(counts.envelopes >= 3 && verdict.warnings.is_empty(), "{verdict}");
        assert!(verdict.not_checked.iter().any(|limit| limit.contains("no copy of a destroyed")));

        assert_valid(&verdict_on(bench, &earlier.text));
        let later = bench.package(json!({}));
        let later = verdict_on(bench, &later.text);
        assert_valid(&later);
        assert_eq!((later.counts.envelopes, later.counts.keys_destroyed), (3, 2));

        bench.wait(400 * DAY);
        bench.expire();
        let verdict = Case::of(bench).verdict();
        assert_valid(&verdict);
        assert!(verdict.counts.keys_destroyed > 2);
    });
}

#[test]
fn an_erasure_that_a_hold_cut_short_is_disclosed() {
    run(|bench| {
        session_about(bench, &["introduce casey@example.org to lee@example.org"]);
        let hold = json!({"subject": "lee@example.org", "reason": "a lawsuit"});
        bench.ok("operator", json!({"place_legal_hold": hold}));
        erase(bench, "casey@example.org", "Article 17");
        assert_discloses(&Case::of(bench).verdict(), Disclosure::ErasureWithheld);
    });
}

#[test]
fn the_proof_of_an_erasure_cannot_be_forged() {
    run(|bench| {
        session_about(bench, &GOALS);
        erase(bench, "casey@example.org", "Article 17");
        let (case, gec) = (Case::of(bench), bench.image.signer());
        let forged = |event_type: &str, edit: &dyn Fn(&mut Vec<Value>, usize)| -> Verdict {
            case.forge(bench, &gec, |payloads| edit(payloads, first(payloads, event_type)));
            case.verdict()
        };
        let without = |event_type| forged(event_type, &|payloads, at| drop(payloads.remove(at)));
        assert_valid(&forged("redaction_event", &|_, _| {}));
        assert_fails_only(&without("ERASURE_REQUESTED"), Code::ErasureUnrequested);
        assert_fails_only(&without("redaction_event"), Code::ErasureMismatch);
        assert_discloses(&without("ERASURE_COMPLETED"), Disclosure::ErasurePending);
        let twice = forged("ERASURE_COMPLETED", &|all, at| all.insert(at, all[at].clone()));
        assert_fails_only(&twice, Code::ErasureUnrequested);
        let of_later_entry = forged("redaction_event", &|payloads, at| {
            payloads[at]["record"]["entry_sequence"] = json!(at);
            sign(&mut payloads[at]["record"], Field::Kernel, &gec, Label::L2);
        });
        assert_fails_only(&of_later_entry, Code::ErasureMismatch);

        for event_type in ["redaction_event", "ERASURE_COMPLETED"] {
            let by_host = forged(event_type, &|payloads, at| {
                sign(
                    &mut payloads[at]["record"],
                    Field::Kernel,
                    &gec_tests::key("host"),
                    Label::L2,
                );
            });
            assert_fails_only(&by_host, Code::SignatureInvalid);
            let reported = forged(event_type, &|all, at| all[at]["reported_by"] = json!("source"));
            assert_fails_only(&reported, Code::NotReportable);
        }
        for (field, value) in [
            ("ciphertext", "casey@example.org"),
            ("ciphertext", ""),
            ("nonce", "AAAA"),
            ("tag", "AAAAAAAAAAAAAAAAAAAAAA"),
            ("classification", "public"),
            ("timestamp", "2099-01-01T00:00:00.000Z"),
        ] {
            let verdict =
                forged("IDP_SUBMITTED", &|all, at| all[at]["envelopes"][0][field] = json!(value));
            assert_fails_only(&verdict, Code::EnvelopeMalformed);
        }
    });
}
