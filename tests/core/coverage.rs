//! A host may skip what a job does not need, and nothing else. Its Merkle roots are true here, so
//! only the core's own reasoning stands in its way.

use std::ops::RangeInclusive;

use gec_records::Uuid;
use gec_records::event::EventType;
use gec_tests::excerpt;

use crate::privacy::{EMAIL, erasure, submit};
use crate::steps::*;

/// Five sessions a minute apart, a restart, and then an erasure in the second and the fourth.
/// Returns when each opened.
fn history(bench: &mut Bench) -> Vec<String> {
    let opened = (1..=5).map(|number| {
        bench.wait(60);
        let (at, session) = (bench.after(0), bench.open("agent"));
        let to = if number % 2 == 0 { EMAIL } else { "nobody" };
        submit(bench, &session, json!({"to": to}), json!([]));
        bench.intend(&session, "delete");
        bench.close(&session);
        bench.settle();
        at
    });
    let opened = opened.collect();
    bench.wait(60);
    bench.restart();
    bench.ok("operator", erasure(EMAIL));
    bench.settle();
    opened
}

struct Job {
    id: Uuid,
    asked_at: u64,
    log: Vec<Logged>,
    /// The sequence and the session of each late entry.
    late: Vec<(u64, u64)>,
}

impl Job {
    fn ask(bench: &mut Bench, who: &str, operation: Value) -> Self {
        let id = text(&bench.ok(who, operation)["id"]).parse().unwrap();
        bench.witness();
        let log = bench.entries.clone();
        let is_request = |it: &&Logged| {
            matches!(it.kind, EventType::PackageRequested | EventType::AuditInitiated)
        };
        let asked_at = log.iter().rfind(is_request).unwrap().sequence();
        let mut job = Self { id, asked_at, log, late: Vec::new() };
        let of_sessions = job.log.iter().filter_map(|it| Some((it.sequence(), it.session()?)));
        job.late = of_sessions.filter(|(at, number)| at > job.life(*number).end()).collect();
        job
    }

    fn package(bench: &mut Bench, scope: Value) -> Self {
        bench.ok("operator", grant(bench, scope, 3600));
        Self::ask(bench, "regulator", json!({"request_package": {}}))
    }

    /// From a session's opening to its SAR.
    fn life(&self, number: u64) -> RangeInclusive<u64> {
        let place = |kind| {
            let is_it = |it: &&Logged| it.kind == kind && it.session() == Some(number);
            self.log.iter().find(is_it).map_or(self.asked_at, Logged::sequence)
        };
        place(EventType::SessionOpened)..=place(EventType::SarGenerated)
    }

    /// What an honest host shows for one session.
    fn needs(&self, number: u64, logged: &Logged) -> bool {
        let at = logged.sequence();
        logged.is_context()
            || at >= self.asked_at
            || self.life(number).contains(&at)
            || logged.session() == Some(number)
    }

    fn show(
        &self,
        bench: &mut Bench,
        late: &[(u64, u64)],
        keep: impl Fn(&Logged) -> bool,
    ) -> Result<Vec<Vec<Vec<u8>>>, Refusal> {
        let (mut shown, mut late) = (excerpt(&self.log, keep).0, late.iter().peekable());
        for logged in &mut shown {
            let mut names = String::new();
            while let Some((at, number)) = late.next_if(|(at, _)| *at <= logged.sequence()) {
                names += &format!("~{at} {number}\n");
            }
            logged.line.splice(..0, names.into_bytes());
        }
        bench.scan(self.id, &shown)
    }

    #[track_caller]
    fn assert_refused(&self, bench: &mut Bench, why: &str, keep: impl Fn(&Logged) -> bool) {
        assert_incomplete(self.show(bench, &self.late, keep), why);
    }
}

#[track_caller]
fn assert_incomplete<T>(outcome: Result<T, Refusal>, why: &str) {
    let refusal = outcome.map(drop).unwrap_err();
    assert!(refusal.code == Code::Incomplete && refusal.detail.contains(why), "{refusal:?}");
}

#[track_caller]
fn verified(bench: &mut Bench, sections: &[Vec<Vec<u8>>]) -> Value {
    let (package, file) =
        (bench.assemble(sections).unwrap(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, &package.text).unwrap();
    let verdict = gec_audit::verify(&file, &bench.trust(), Default::default()).unwrap();
    assert!(verdict.valid, "{verdict}");
    serde_json::from_slice(&package.text).unwrap()
}

#[test]
fn a_package_from_an_excerpt_is_the_package_from_the_whole_log() {
    run(|bench| {
        history(bench);
        let job = Job::package(bench, sessions(2, 2));
        let whole = bench.scan(job.id, &job.log).unwrap();
        assert_eq!(job.show(bench, &job.late, |it| job.needs(2, it)).unwrap(), whole);
        let package = verified(bench, &whole);
        assert!(package.to_string().contains("redaction_event"));
        assert_eq!(package["evidence"]["sessions_opened"], 5);
    });
}

#[test]
fn a_host_cannot_skip_any_one_entry_that_a_package_needs() {
    run(|bench| {
        history(bench);
        let job = Job::package(bench, sessions(2, 2));
        let needed = job.log.iter().filter(|it| job.needs(2, it)).map(Logged::sequence);
        for left_out in needed {
            let keep = |it: &Logged| job.needs(2, it) && it.sequence() != left_out;
            assert_eq!(code(job.show(bench, &job.late, keep)), Code::Incomplete, "{left_out}");
        }
        assert!(bench.records("AUDIT_PACKAGE_PRODUCED").is_empty());
    });
}

#[test]
fn a_host_that_starts_late_stops_early_or_drops_a_session_gets_nothing_signed() {
    run(|bench| {
        let opened = history(bench);
        let window = json!({"time_window": {"from": opened[1], "to": opened[3]}});
        for scope in [sessions(2, 4), window] {
            let job = Job::package(bench, scope);
            // The openings on either side show where a window's sessions begin and end.
            let is_edge =
                |it: &Logged| [1, 5].iter().any(|n| *job.life(*n).start() == it.sequence());
            let span = *job.life(2).start()..=*job.life(4).end();
            let honest = |it: &Logged| {
                is_edge(it) || span.contains(&it.sequence()) || (2..=4).any(|n| job.needs(n, it))
            };
            for dropped in 2..=4 {
                let keep = |it: &Logged| honest(it) && it.session() != Some(dropped);
                job.assert_refused(bench, "may have been skipped", keep);
            }
            let cut = |it: &Logged| honest(it) && it.sequence() != *job.life(4).end();
            job.assert_refused(bench, "while a session in scope was open", cut);
            assert!(bench.jobs().contains(&job.id));
            bench.settle();
        }
    });
}

#[test]
fn a_window_accounts_for_the_sessions_that_were_skipped() {
    run(|bench| {
        let opened = history(bench);
        let job = Job::package(bench, json!({"time_window": {"from": opened[2], "to": opened[2]}}));
        let span = *job.life(2).end()..=*job.life(4).start();
        let keep = |it: &Logged| job.needs(3, it) || span.contains(&it.sequence());
        let sections = job.show(bench, &job.late, keep).unwrap();
        let excluded = json!([{"first": 1, "last": 2}, 4, {"first": 5, "last": 5}]);
        assert_eq!(verified(bench, &sections)["evidence"]["excluded_sessions"], excluded);
    });
}

#[test]
fn a_host_cannot_hide_a_late_entry_by_how_it_names_it() {
    run(|bench| {
        history(bench);
        let job = Job::package(bench, sessions(2, 2));
        let own = *job.late.iter().find(|(_, number)| *number == 2).unwrap();
        let keep = |it: &Logged| job.needs(2, it) && !job.late.contains(&(it.sequence(), 2));
        job.assert_refused(bench, &format!("entry {}", own.0), keep);

        let unnamed: Vec<_> = job.late.iter().copied().filter(|(_, number)| *number != 2).collect();
        let as_another: Vec<_> = job.late.iter().map(|(at, _)| (*at, 4)).collect();
        for late in [unnamed, as_another] {
            assert_incomplete(job.show(bench, &late, keep), "late entry of a session was left out");
        }
        // Before session 2 opens, the core does not know that it is in scope.
        let mut early = excerpt(&job.log, keep).0;
        let names: String =
            job.late.iter().map(|(at, number)| format!("~{at} {number}\n")).collect();
        early[0].line.splice(..0, names.into_bytes());
        assert_incomplete(bench.scan(job.id, &early), "not shown where it was named");
    });
}

#[test]
fn a_host_cannot_use_the_roots_of_another_history() {
    run(|bench| {
        history(bench);
        let mut job = Job::package(bench, sessions(2, 2));
        let skipped = *job.life(1).start() as usize;
        job.log[skipped].entry["chain_hash"] = gec_records::Digest::ZERO.to_string().into();
        job.assert_refused(bench, "do not lead to the witnessed checkpoint", |it| job.needs(2, it));
    });
}

#[test]
fn a_report_is_made_from_an_excerpt_that_is_whole_and_from_no_other() {
    run(|bench| {
        history(bench);
        let job = Job::ask(bench, "auditor", json!({"run_audit": {"scope": sessions(3, 3)}}));
        let lenient = |it: &Logged| job.needs(3, it) && it.kind != EventType::CedarDeny;
        job.assert_refused(bench, "while a session in scope was open", lenient);
        job.show(bench, &job.late, |it| job.needs(3, it)).unwrap();
        let report = bench.last("SCHEDULED_AUDIT_COMPLETED");
        has(&report, json!({"sessions": 1, "intents": 2, "findings_count": 1}));
    });
}

#[test]
fn a_stub_in_scope_needs_its_whole_run_and_the_digests_outlast_a_replay_of_stubs() {
    run(|bench| {
        history(bench);
        bench.wait(400 * DAY);
        assert!(bench.expire() > 0);
        bench.restart();
        let job = Job::package(bench, sessions(2, 2));
        let keep = |it: &Logged| job.needs(2, it) || it.has_expired();
        job.assert_refused(bench, "not those whose expiry", |it| job.needs(2, it));
        let sections = job.show(bench, &job.late, keep).unwrap();
        assert!(verified(bench, &sections).to_string().contains("expired_by"));
    });
}
