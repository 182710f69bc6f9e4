//! The export of a period: alone, and carrying on from an earlier verdict.

use std::ops::Range;

use gec_audit::export::Writer;
use gec_audit::{
    Code, Counts, Demands, Disclosure, EarlierState, Unreadable, Verdict, verify_with,
};
use gec_records::event::EventType;
use gec_tests::{Bench, DAY, Logged, canonical, excerpt, merged, run, run_with};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::case::*;
use crate::erasure::{erase, session_about};
use crate::recovery::two_recoveries;

fn size(bench: &mut Bench) -> u64 {
    bench.settle();
    bench.entries.len() as u64
}

/// `claimed` is what the export says that it has in full.
fn export_of(bench: &Bench, claimed: Range<u64>, keep: impl Fn(&Logged) -> bool) -> TempDir {
    let (out, (lines, skipped)) = (tempfile::tempdir().unwrap(), excerpt(&bench.entries, keep));
    let mut writer = Writer::create(&out).unwrap();
    lines.iter().for_each(|it| writer.push(&it.line, it.attachment.as_deref()).unwrap());
    writer.finish_period(bench.cosigned.as_bytes(), &bench.trust(), claimed, &skipped).unwrap();
    out
}

fn is_needed(logged: &Logged, entries: &Range<u64>) -> bool {
    entries.contains(&logged.sequence())
        || logged.is_context()
        || logged.kind == EventType::EnclaveAttested
        || logged.has_expired()
}

fn export(bench: &Bench, entries: Range<u64>) -> TempDir {
    export_of(bench, entries.clone(), |it| is_needed(it, &entries))
}

fn alone(bench: &Bench, export: &TempDir) -> Verdict {
    gec_audit::verify(export, &bench.trust(), Default::default()).unwrap()
}

fn state_of(verdict: &Verdict) -> EarlierState {
    assert_valid(verdict);
    let fingerprint = verdict.state_fingerprint.as_ref().unwrap().parse().unwrap();
    EarlierState { name: "state".into(), bytes: verdict.state.clone().unwrap(), fingerprint }
}

fn carry(
    trust: &[u8],
    export: &TempDir,
    earlier: Option<EarlierState>,
) -> Result<Verdict, Unreadable> {
    let mut demands = Demands::default();
    (demands.earlier, demands.keep_state) = (earlier, true);
    verify_with(export.path(), trust, Default::default(), &demands)
}

/// A verdict on the whole log so far, and the size of that.
fn begin(bench: &mut Bench) -> (EarlierState, u64) {
    let size = size(bench);
    (state_of(&carry(&bench.trust(), &export(bench, 0..size), None).unwrap()), size)
}

#[test]
fn verdicts_that_carry_on_from_each_other_say_what_one_on_the_whole_log_says() {
    run(|bench| {
        let (mut state, mut since) = begin(bench);
        let mut step = |bench: &mut Bench| {
            let size = size(bench);
            let next = export(bench, since..size);
            let carried = carry(&bench.trust(), &next, Some(state.clone())).unwrap();
            let whole = Case::of(bench).verdict();
            assert_eq!(carried.carried_on_from.as_ref().map(|it| it.entries), Some(since));
            assert_eq!(
                (&carried.warnings, &carried.assurance),
                (&whole.warnings, &whole.assurance)
            );
            let counted =
                |it: Counts| (it.entries, it.sessions, it.sars, it.ales, it.decisions_replayed);
            assert_eq!(counted(carried.counts), counted(whole.counts));
            (state, since) = (state_of(&carried), size);
        };
        step(bench);
        let session = bench.open("agent");
        let referred = bench.intend(&session, "refund");
        step(bench);
        let approval = json!({"hem_id": referred["hem_id"], "decision_type": "APPROVE"});
        bench.ok("alice", json!({"decide_escalation": approval}));
        step(bench);
        bench.report(&session, &referred, "refund");
        bench.transparency_is_up = false;
        bench.call("agent", json!({"close_session": {"session_id": session.id}})).unwrap_err();
        step(bench);
        bench.transparency_is_up = true;
        history(bench);
        step(bench);
        bench.open("agent");
        bench.lapse();
        step(bench);
        bench.recover_from_lapse("agent");
        session_about(bench, &["tell casey@example.org"]);
        bench.rotate_key();
        step(bench);
        erase(bench, "casey@example.org", "Article 17");
        step(bench);
    });
}

#[test]
fn a_run_of_expiry_may_span_the_earlier_verdict() {
    run(|bench| {
        session_about(bench, &["before"]);
        let (state, since) = begin(bench);
        session_about(bench, &["after"]);
        bench.wait(400 * DAY);
        assert!(bench.expire() > 0);
        let size = size(bench);
        let verdict = carry(&bench.trust(), &export(bench, since..size), Some(state)).unwrap();
        assert_valid(&verdict);
        assert_eq!((verdict.counts.sessions, verdict.counts.expired_sessions), (2, 1));
    });
}

#[test]
fn what_the_earlier_verdict_counted_still_binds() {
    let policy = r#"@id("all") permit (principal, action, resource);
        @id("limit") @history("given = sum n of give per agent within 90d")
        forbid (principal, action == Action::"give", resource) when { context.history.given > 100 };"#;
    run_with(policy, |bench| {
        let give = |bench: &mut Bench| {
            let session = bench.open("agent");
            let idp = merged(bench.idp(&session, "give"), json!({"metadata": {"n": 60}}));
            bench.ok("agent", json!({"submit_intent": idp}))["decision"].take()
        };
        assert_eq!(give(bench), "PERMIT");
        let (state, since) = begin(bench);
        assert_eq!(give(bench), "DENY");
        let size = size(bench);
        let next = export(bench, since..size);
        let carried = carry(&bench.trust(), &next, Some(state)).unwrap();
        assert_valid(&carried);
        assert_eq!((carried.counts.decisions_replayed, carried.counts.decisions_unknown), (2, 0));
        assert_eq!(alone(bench, &next).counts.decisions_unknown, 1);
    });
}

#[test]
fn a_gap_an_older_record_or_another_history_cannot_follow_a_verdict() {
    run(|bench| {
        let first_size = size(bench);
        let older = export(bench, 0..first_size);
        session_about(bench, &["first"]);
        let (state, since) = begin(bench);
        session_about(bench, &["hidden"]);
        let later = size(bench);
        session_about(bench, &["last"]);
        let (size, trust) = (size(bench), bench.trust());
        let after = |export: &TempDir| carry(&trust, export, Some(state.clone())).unwrap();

        for overlapping in [since..size, first_size..size, 0..size] {
            assert_valid(&after(&export(bench, overlapping)));
        }
        let gap = after(&export(bench, later..size));
        assert_fails_only(&gap, Code::EarlierGap);
        assert_eq!((gap.state, gap.state_fingerprint), (None, None));
        assert_fails(&after(&export(bench, since..later)), Code::EarlierGap);
        let disguised = export_of(bench, since..size, |it| is_needed(it, &(later..size)));
        assert_fails(&after(&disguised), Code::PeriodIncomplete);
        assert_fails(&after(&older), Code::EarlierMismatch);

        // The same events under other ids, signed and cosigned: a second history.
        let fork = Case::of(bench);
        fork.forge(bench, &bench.image.signer(), |_| {});
        assert_valid(&fork.verdict());
        let mut demands = Demands::default();
        demands.earlier = Some(state.clone());
        let forked = verify_with(&fork.path(""), &trust, Default::default(), &demands).unwrap();
        assert_fails(&forked, Code::EarlierMismatch);
    });
}

#[test]
fn a_state_is_believed_only_with_its_fingerprint_and_while_the_trust_file_stands() {
    run(|bench| {
        let (state, since) = begin(bench);
        session_about(bench, &["next"]);
        let size = size(bench);
        let (next, trust) = (export(bench, since..size), bench.trust());
        let refusal = |trust: &[u8], state| carry(trust, &next, state).unwrap_err().to_string();

        let mut changed = state.clone();
        *changed.bytes.last_mut().unwrap() ^= 1;
        assert!(refusal(&trust, Some(changed)).contains("does not have that fingerprint"));
        let mut newer = state.clone();
        newer.bytes["gec-verdict-state/v".len()] = b'9';
        newer.fingerprint = gec_records::Digest::of(&newer.bytes);
        assert!(refusal(&trust, Some(newer)).contains("of a version that this program reads"));
        assert!(refusal(&trust, None).contains("holds only a period"));

        let edited = |edit: &dyn Fn(&mut Value)| {
            let mut trust = serde_json::from_slice(&trust).unwrap();
            edit(&mut trust);
            canonical(&trust)
        };
        let other = json!(gec_tests::key("other").public().to_string());
        for stricter in [
            edited(&|trust| trust["allow_unattested"] = false.into()),
            edited(&|trust| trust["verifier_keys"] = json!([other])),
        ] {
            assert!(refusal(&stricter, Some(state.clone())).contains("trust file has since"));
        }
        let grown = edited(&|it| it["verifier_keys"].as_array_mut().unwrap().push(other.clone()));
        let verdict = carry(&grown, &next, Some(state)).unwrap();
        assert_valid(&verdict);
        assert!(verdict.to_string().contains("what your trust file has gained"), "{verdict}");
    });
}

#[test]
fn an_honest_period_verifies_alone_wherever_it_begins_or_ends() {
    run(|bench| {
        history(bench);
        session_about(bench, &["tell casey@example.org"]);
        erase(bench, "casey@example.org", "Article 17");
        two_recoveries(bench);
        bench.rotate_key();
        let size = size(bench);
        let requests = bench.entries.iter().filter(|it| it.kind == EventType::RequestProcessed);
        let first = bench.entries.iter().position(|it| it.session().is_some()).unwrap() as u64;
        for cut in requests.map(|it| it.sequence() + 1).filter(|cut| (first..size).contains(cut)) {
            for entries in [cut..size, 0..cut] {
                let verdict = alone(bench, &export(bench, entries.clone()));
                assert!(verdict.valid, "{entries:?}: {verdict}");
                let period = verdict.period.unwrap();
                assert_eq!(period.first_entry..period.first_entry + period.entries, entries);
            }
        }
    });
}

#[test]
fn a_period_says_what_it_did_not_check() {
    run(|bench| {
        let earlier = bench.open("agent");
        let start = size(bench);
        bench.act(&earlier, "look");
        bench.close(&earlier);
        let own = bench.open("peer");
        bench.act(&own, "look");
        let end = size(bench);
        bench.close(&own);
        size(bench);
        let verdict = alone(bench, &export(bench, start..end));
        assert_discloses(&verdict, Disclosure::SessionOpen);
        assert_discloses(&verdict, Disclosure::PeriodOnly);
        let Counts { sessions, sars, decisions_replayed, decisions_unknown, .. } = verdict.counts;
        assert_eq!((sessions, sars, decisions_replayed, decisions_unknown), (1, 0, 1, 1));
        for said in
            ["only one period", "opened before the period (1)", "Entries outside the period"]
        {
            assert!(verdict.to_string().contains(said), "{said}: {verdict}");
        }
    });
}

#[test]
fn an_operator_cannot_leave_an_entry_or_its_context_out_of_a_period() {
    run(|bench| {
        bench.enrol("mallory", "HEM");
        let start = size(bench);
        history(bench);
        let end = size(bench);
        bench.renew();
        size(bench);
        let without = |left_out: &dyn Fn(&Logged) -> bool| {
            let keep = |it: &Logged| is_needed(it, &(start..end)) && !left_out(it);
            alone(bench, &export_of(bench, start..end, keep))
        };
        assert_valid(&without(&|_| false));
        // Nothing else would miss these: a request, a whole session, and a registration.
        let request = bench.entries[start as usize..]
            .iter()
            .find(|it| it.kind == EventType::RequestProcessed);
        let request = request.unwrap().sequence();
        assert_fails_only(&without(&|it| it.sequence() == request), Code::PeriodIncomplete);
        assert_fails_only(&without(&|it| it.session() == Some(4)), Code::PeriodIncomplete);
        let is_hers = |it: &Logged| it.record()["principal_id"] == "mallory";
        assert_fails_only(&without(&is_hers), Code::PeriodIncomplete);

        let honest = export(bench, start..end);
        std::fs::remove_file(honest.path().join("period.json")).unwrap();
        assert_fails(&alone(bench, &honest), Code::EntryOutOfOrder);
    });
}
