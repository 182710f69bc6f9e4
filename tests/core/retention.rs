//! Keys and payloads expire on time, with evidence, and never otherwise.

use gec_records::retention::{DataType, Profile};
use gec_records::signature::Field;

use crate::privacy::{EMAIL, hold, submit, values};
use crate::steps::*;

/// Returns the place of its entry.
fn report(bench: &mut Bench, data_type: &str, agent: &str) -> usize {
    let record = json!({"data_type": data_type, "agent_id": agent, "body": {"score": 0.7}});
    bench.ok("source", json!({"report_record": record}));
    bench.entries.len() - 2
}

fn profile(bench: &mut Bench, agent: Option<&str>, profile: &str) {
    bench.ok("operator", json!({"set_profile": {"agent_id": agent, "profile": profile}}));
}

/// For how many days from its making the enclave keeps an entry. None is for good.
fn days_kept(bench: &mut Bench, place: usize) -> Option<u64> {
    let Logged { line, entry, .. } = bench.entries[place].clone();
    bench.command(Command::BeginExpiry).unwrap();
    let until = bench.command(Command::Expire { entries: &line }).unwrap();
    let until = gec_records::Time::from_millis(u64::from_be_bytes(until.try_into().unwrap()));
    let made = text(&entry["timestamp"]).parse().unwrap();
    (until != gec_records::Time::MAX).then(|| until.seconds_since(made) / DAY)
}

/// A closed session that moved its object, with windows short enough to wait for.
fn aged_session(bench: &mut Bench) -> Session {
    configure(bench, json!({"sar_retention_days": 100}));
    let session = bench.open("agent");
    submit(bench, &session, json!({"to": EMAIL}), json!([]));
    bench.act(&session, "reserve");
    bench.close(&session);
    bench.wait(100 * DAY);
    session
}

#[test]
fn each_data_type_has_the_window_of_its_profile() {
    run(|bench| {
        profile(bench, Some("surgeon"), "SAFETY_CRITICAL");
        let table = [
            ("TRACE", 90, Some(2557)),
            ("EVAL", 90, Some(2557)),
            ("INTERVENTION", 366, Some(2557)),
            ("TRUST_DEBT", 366, Some(2557)),
            ("BLUEPRINT", 731, None),
            ("SECURITY_EVENT", 366, Some(2557)),
        ];
        assert_eq!(table.len(), DataType::ALL.len());
        for (data_type, standard, critical) in table {
            for (agent, days) in [("clerk", Some(standard)), ("surgeon", critical)] {
                let place = report(bench, data_type, agent);
                assert_eq!(days_kept(bench, place), days, "{data_type} of {agent}");
            }
        }
    });
}

#[test]
fn a_session_entry_follows_the_longer_of_its_windows() {
    run(|bench| {
        let session = bench.open("agent");
        let place = bench.entries.len();
        bench.act(&session, "read");
        bench.close(&session);
        assert_eq!(DataType::Trace.window_days(Profile::Standard), Some(90));
        assert_eq!(days_kept(bench, place), Some(366));
        configure(bench, json!({"sar_retention_days": 30}));
        assert_eq!(days_kept(bench, place), Some(90));
        profile(bench, Some("agent"), "SAFETY_CRITICAL");
        assert_eq!(days_kept(bench, place), Some(2557));
    });
}

#[test]
fn a_change_of_profile_lengthens_earlier_windows_and_never_shortens_them() {
    for agent in [Some("clerk"), None] {
        run(|bench| {
            let before = report(bench, "TRACE", "clerk");
            profile(bench, agent, "SAFETY_CRITICAL");
            let change = bench.entries.len() - 2;
            let during = report(bench, "TRACE", "clerk");
            profile(bench, agent, "STANDARD");
            bench.skip(1);
            let after = report(bench, "TRACE", "clerk");
            bench.restart();
            let days = [before, during, after, change].map(|place| days_kept(bench, place));
            assert_eq!(days, [Some(2557), Some(2557), Some(90), None]);
            let logged = json!({"from": "STANDARD", "to": "SAFETY_CRITICAL", "agent_id": agent});
            has(bench.entries[change].record(), logged);
        });
    }
}

#[test]
fn a_key_expires_with_the_personal_data_window_unless_it_is_held() {
    run(|bench| {
        bench.ok("operator", json!({"configure_privacy": {"personal_data_days": 10}}));
        let session = bench.open("agent");
        let [free, held] = ["sam@example.org", EMAIL]
            .map(|to| submit(bench, &session, json!({"to": to}), json!([])));
        let release = hold(bench, Some(EMAIL));
        bench.wait(10 * DAY - 1);
        bench.expire();
        assert!(bench.records("DATA_KEYS_EXPIRED").is_empty());

        bench.wait(1);
        bench.expire();
        let evidence = bench.last("DATA_KEYS_EXPIRED");
        assert_eq!(evidence["key_ids"], json!([free.entry["payload"]["envelopes"][0]["key_id"]]));
        assert!(is_signed(&evidence, Field::Kernel, &bench.image.signer()));
        assert!(values(bench, &free).is_empty() && values(bench, &held) == [EMAIL]);
        bench.ok("operator", release);
        bench.expire();
        assert!(values(bench, &held).is_empty());
    });
}

#[test]
fn expired_payloads_leave_signed_evidence_and_a_log_that_replays() {
    run(|bench| {
        let session = aged_session(bench);
        // Two actions, less the transition that moved the object.
        assert_eq!(bench.expire(), 9);
        let evidence = bench.last("RECORDS_EXPIRED");
        assert_eq!(evidence["count"], 9);
        assert!(is_signed(&evidence, Field::Kernel, &bench.image.signer()));
        assert_eq!(bench.expire(), 0);

        bench.restart();
        let mandate = bench.mandate("agent", &session.so_id, json!({}));
        let next = bench.open_under("agent", &mandate);
        assert_eq!(status(bench, &next)["so_state"], "RESERVED");
        let package: Value = serde_json::from_slice(&bench.package(json!({})).text).unwrap();
        let entries = package["event_log_records"].as_array().unwrap();
        assert_eq!(entries.iter().filter(|entry| entry["expired_by"].is_u64()).count(), 9);
    });
}

#[test]
fn nothing_expires_from_an_open_session_or_under_a_hold() {
    run(|bench| {
        configure(bench, json!({"sar_retention_days": 1}));
        let so_id = bench.create(ORDER);
        let mandate =
            bench.mandate("agent", &so_id, json!({"exp": bench.now.seconds() + 99 * DAY}));
        let open = json!({"open_session": {"mandate": mandate, "timeout_seconds": 99 * DAY}});
        let session = Session::new("agent", &mandate, &bench.ok("agent", open));
        submit(bench, &session, json!({"to": EMAIL}), json!([]));
        let releases = [None, Some(EMAIL)].map(|subject| hold(bench, subject));
        bench.wait(91 * DAY);
        let [on_everything, on_casey] = releases;
        bench.ok("operator", on_everything);
        assert_eq!(bench.expire(), 0);

        bench.close(&session);
        let on_everything = hold(bench, None);
        assert_eq!(bench.expire(), 0);
        bench.ok("operator", on_everything);
        assert_eq!(bench.expire(), 4);
        bench.ok("operator", on_casey);
        assert_eq!(bench.expire(), 1);
    });
}

#[test]
fn host_cannot_finish_an_expiry_that_a_hold_has_overtaken() {
    run(|bench| {
        aged_session(bench);
        bench.command(Command::BeginExpiry).unwrap();
        bench.command(Command::Expire { entries: &bench.lines(0) }).unwrap();
        hold(bench, None);
        assert_eq!(code(bench.command(Command::FinishExpiry)), Code::Conflict);
        assert!(bench.records("RECORDS_EXPIRED").is_empty());
    });
}

#[test]
fn host_cannot_hasten_expiry_by_running_the_clock_ahead() {
    run(|bench| {
        let session = bench.open("agent");
        submit(bench, &session, json!({"to": EMAIL}), json!([]));
        bench.close(&session);
        bench.guest.uptime += 400 * DAY * 1000;
        let keys = &bench.vault.join(&b'\n');
        assert_eq!(code(bench.command(Command::ExpireKeys { keys })), Code::AttestationLost);
        bench.command(Command::BeginExpiry).unwrap();
        let shown = Command::Expire { entries: &bench.lines(0) };
        assert_eq!(code(bench.command(shown)), Code::AttestationLost);
    });
}

#[test]
fn host_cannot_hide_an_entry_from_a_boot_or_a_package_by_calling_it_expired() {
    run(|bench| {
        aged_session(bench);
        let revoked = bench.open("peer");
        bench.intend(&revoked, "delete");
        revoke(bench, &revoked);
        bench.expire();
        let place = |bench: &Bench, kind: &str| {
            bench.entries.iter().rposition(|logged| logged.kind.as_str() == kind).unwrap()
        };
        let evidence = place(bench, "RECORDS_EXPIRED") as u64;
        bench.ok("operator", grant(bench, json!({}), DAY));
        bench.ok("regulator", json!({"request_package": {}}));
        bench.witness();
        let (honest, job, note) = (bench.entries.clone(), bench.jobs()[0], bench.checkpoint());

        let forgeries = [
            ("CEDAR_DENY_RECORDED", evidence),
            ("MANDATE_REVOKED", evidence),
            ("MANDATE_REVOKED", evidence + 1),
            ("MANDATE_REVOKED", 0),
        ];
        let forged = forgeries.map(|(kind, cited)| {
            let mut log = honest.clone();
            log[place(bench, kind)].expire(cited);
            log
        });
        for log in &forged {
            assert_eq!(code(bench.scan(job, log)), Code::Incomplete);
        }
        bench.scan(job, &honest).unwrap();
        for log in forged {
            bench.entries = log;
            bench.reboot().unwrap();
            assert_eq!(code(bench.resume(&[], 0, &note)), Code::LogInvalid);
        }
        bench.entries = honest;
        bench.reboot().unwrap();
        bench.resume(&[], 0, &note).unwrap();
    });
}

#[test]
fn a_year_old_signing_key_raises_one_alert() {
    run(|bench| {
        bench.wait(364 * DAY);
        assert!(bench.alerts("SIGNING_KEY_ROTATION_DUE").is_empty());
        bench.wait(2 * DAY);
        bench.restart();
        bench.wait(1);
        assert_eq!(bench.alerts("SIGNING_KEY_ROTATION_DUE").len(), 1);
        bench.rotate_key();
        let controls = bench.ok("operator", json!({"list_controls": {}}));
        assert_eq!(controls["signing_key_since"], bench.after(0));
    });
}

#[test]
fn the_host_reports_only_on_its_own_stores_and_is_named_for_it() {
    run(|bench| {
        let backlog = json!({"STORAGE_BACKLOG": {"backlog_bytes": 9, "limit_bytes": 10}});
        bench.command(Command::Report { event: &canonical(&backlog) }).unwrap();
        assert_eq!(bench.alerts("STORAGE_BACKLOG").len(), 1);
        let logged = &bench.entries[bench.entries.len() - 2];
        assert_eq!(logged.entry["payload"]["reported_by"], "gec:host");
        let forged = canonical(&json!({"PRINCIPAL_REMOVED": {"principal_id": "auditor"}}));
        assert_eq!(
            code(bench.command(Command::Report { event: &forged })),
            Code::EventNotReportable
        );
    });
}
