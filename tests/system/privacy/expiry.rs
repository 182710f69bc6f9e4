//! Expiry, in processes whose clocks libfaketime has moved on.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use gec_qemu::Child;

use super::*;

/// A deployment some days from now.
struct Later<'a> {
    site: &'a Site,
    library: &'a PathBuf,
    days: u64,
}

impl Later<'_> {
    fn prepare(&self, command: &mut Command, arguments: &[&str]) {
        command.args(arguments).arg("--json").arg("--dir").arg(self.site.path(""));
        command.env("LD_PRELOAD", self.library).env("FAKETIME", format!("+{}d", self.days));
        command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    }

    #[track_caller]
    fn run(&self, arguments: &[&str]) -> Value {
        let mut command = Command::new(GEC);
        self.prepare(&mut command, arguments);
        json_of(&command.output().unwrap(), 0)
    }

    /// Returns once the day's run has ended.
    fn up(&self) -> Process {
        self.up_after(|| {})
    }

    /// `meanwhile` comes once the deployment has been started.
    fn up_after(&self, meanwhile: impl FnOnce()) -> Process {
        let schedule = || std::fs::read(self.site.path("host/expiry")).ok();
        let log = std::fs::File::options().append(true).open(self.site.scratch("stderr")).unwrap();
        let before = schedule();
        let child = Child::spawn(GEC, |command| {
            self.prepare(command.stdout(Stdio::null()).stderr(log), &["up"]);
        });
        let mut up = Process(child.unwrap());
        meanwhile();
        eventually("the run of expiry", || {
            assert_eq!(up.0.try_wait().unwrap(), None, "the deployment ended");
            (schedule() != before && !self.site.path("host/journal.applied").exists()).then_some(())
        });
        self.run(&["personal-data", "grant", "operator"]);
        up
    }

    /// Exports and verifies the log. Returns it with the types of the entries that have expired.
    fn verified(&self) -> (Vec<Value>, Vec<String>) {
        let out = tempfile::tempdir().unwrap();
        self.run(&["export", "--out", text(out.path())]);
        self.run(&["verify", text(out.path()), "--trust", text(&self.site.path("trust.json"))]);
        let log = log_of(out.path());
        let stubs = log.iter().filter_map(|entry| entry["event_type"].as_str().map(String::from));
        let stubs = stubs.collect();
        (log, stubs)
    }
}

#[test]
fn keys_and_records_expire_by_themselves_and_the_log_still_verifies() {
    let Some(library) = &libfaketime() else { return };
    let (site, up, work) = start();
    let after = |days| Later { site: &site, library, days };
    let session = session_with(&work, &[CASEY, ROBIN]);
    let steward = site.add("steward", "event-source");
    for data_type in ["TRACE", "BLUEPRINT"] {
        let record =
            json!({"data_type": data_type, "classification": "sensitive", "body": {"a": 1}});
        work.client.call(&steward, json!({"report_record": record})).unwrap();
    }
    site.add("regulator", "verified-external-auditor");
    site.run(&["audit", "grant", "regulator", "--days", "1"]);
    let package = site.scratch("package.json");
    let fetch = ["audit", "package", "--as", "regulator", "--out", text(&package)];
    site.run(&fetch);
    let hold = site.run(&["hold", "place", ROBIN, "--reason", "Case 1"])["hold_id"].take();
    up.stop();
    site.use_small_segments();
    let packages = || search::files_below(&site.path("host/packages")).len();

    let up = after(89).up();
    assert_eq!(envelopes(&after(89).run(&reading(&session))), [CASEY, ROBIN]);
    assert_eq!((after(89).verified().1.len(), packages()), (0, 1));
    up.stop();

    // The hold keeps its subject's key, and every record that has an envelope.
    let up = after(91).up();
    assert_eq!(envelopes(&after(91).run(&reading(&session))), ["key_destroyed", ROBIN]);
    assert_eq!((after(91).verified().1.len(), keys_for(&site, "RECORD")), (0, 2));
    assert_eq!(after(91).run(&["vault", "status"])["archived_masters"], 1);
    after(91).run(&["hold", "release", hold.as_str().unwrap(), "--reason", "Case closed"]);
    up.stop();

    let up = after(93).up();
    assert_eq!(after(93).verified().1, ["ACGP_RECORD"]);
    assert_eq!([keys_for(&site, "RECORD"), keys_for(&site, "PERSONAL_DATA")], [1, 0]);
    // The schedule says that the session is not due for a year, until the window is shortened.
    let shorten = site.scratch("shorten.json");
    let settings = json!({
        "sar_retention_days": 30,
        "reauthorization_threshold": 0,
        "conflict_resolution": "MOST_PROTECTIVE",
        "primary_jurisdiction": null,
    });
    std::fs::write(&shorten, json!({"configure": settings}).to_string()).unwrap();
    after(93).run(&["request", text(&shorten)]);
    up.stop();
    assert!(site.journal_text().contains("[REDACTED:EMAIL]"));

    let up = after(95).up();
    let (log, stubs) = after(95).verified();
    assert_eq!(stubs.iter().filter(|kind| *kind == "IDP_SUBMITTED").count(), 2);
    assert_eq!((records(&log, "RECORDS_EXPIRED").len(), packages()), (2, 0));
    assert!(!site.journal_text().contains("[REDACTED:EMAIL]"));
    after(95).run(&["audit", "grant", "regulator"]);
    std::fs::remove_file(&package).unwrap();
    after(95).run(&fetch);
    after(95).run(&["verify", text(&package), "--trust", text(&site.path("trust.json"))]);
    // The stubs of a period come with the rest of their run, which lies outside it.
    let stub = log.iter().find(|entry| entry["event_type"] == "IDP_SUBMITTED").unwrap();
    let (period, until) = (site.scratch("period"), stub["timestamp"].as_str().unwrap());
    after(95).run(&["export", "--out", text(&period), "--from", until, "--until", until]);
    let verdict =
        after(95).run(&["verify", text(&period), "--trust", text(&site.path("trust.json"))]);
    assert!(verdict["counts"]["payloads_expired"].as_u64() >= Some(stubs.len() as u64 - 1));
    up.stop();

    // From the journal alone: no index, snapshot, schedule or note of what was witnessed.
    let backup = site.scratch("backup");
    after(95).run(&["backup", text(&backup)]);
    remove(&site, &["host"]);
    after(96).run(&["restore", text(&backup)]);
    let _up = after(96).up();
    let (log, again) = after(96).verified();
    assert_eq!((records(&log, "RECORDS_EXPIRED").len(), again), (2, stubs));
}

#[test]
fn a_hold_that_comes_while_a_deletion_waits_stops_it() {
    let Some(library) = &libfaketime() else { return };
    let (site, up, work) = start();
    let record = json!({"report_record": {"data_type": "TRACE", "body": {}}});
    work.client.call(&site.add("steward", "event-source"), record).unwrap();
    up.stop();

    let later = Later { site: &site, library, days: 91 };
    let export =
        gec_host::journal::ReadLock::wait(&gec_host::Files::in_directory(site.path("host")));
    let _up = later.up_after(|| {
        let journal = || std::fs::read(site.path("host/journal")).unwrap();
        let is_signed = || String::from_utf8_lossy(&journal()).contains("RECORDS_EXPIRED");
        eventually("the evidence", || is_signed().then_some(()));
        later.run(&["hold", "place", "--everything", "--reason", "Case 1"]);
        drop(export.unwrap());
    });
    assert_eq!(later.verified().1, [""; 0]);
}
