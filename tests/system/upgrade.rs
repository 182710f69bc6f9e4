//! What an earlier release stored opens whole, and what was written against it still works.
//!
//! `tests/releases/freeze` says what the archives of 0.2.0 hold. That of 0.1.0 is a stopped
//! `process` deployment, less its TLS files, in which `bot` has closed one session and left one
//! open, each with an intent that holds an e-mail address.

#[rustfmt::skip]
#[path = "../releases/0.2.0/program.rs"]
mod program;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use gec_qemu::Child;
use serde_json::{Value, json};

use crate::mcp::office::{Office, outcomes, printed, repository};
use crate::site::*;
use crate::work::Work;

fn unpack(archive: &str, into: &Path) {
    std::fs::create_dir_all(into).unwrap();
    let unpacked = Command::new("tar")
        .args(["--no-same-owner", "-C", text(into), "-xzf"])
        .arg(repository(&format!("tests/releases/{archive}.tar.gz")))
        .status();
    assert!(unpacked.unwrap().success());
}

/// The release's files, on this site's ports.
pub fn released(version: &str) -> Site {
    let site = Site::new("process");
    unpack(&format!("{version}/deployment"), &site.path(""));
    for (service, port) in [("host", 8443), ("verifier", 8444), ("transparency", 8445)] {
        site.configure(
            &format!("127.0.0.1:{port}"),
            site.url(service).trim_start_matches("https://"),
        );
    }
    site
}

#[test]
fn a_deployment_of_0_1_0_goes_on_with_its_key_log_and_stores() {
    let site = released("0.1.0");
    let before = site.verified();
    assert_eq!(before.records("SAR_GENERATED").len(), 1);

    site.use_small_segments();
    let _up = site.up();
    let work = Work::resume(&site);
    let read = work.client.batch(&work.agent, &[json!({"read": {"collection": "sars"}})]).unwrap();
    assert_eq!(read.rows[0][0]["sar"]["sar_id"], before.records("SAR_GENERATED")[0]["sar_id"]);
    let mut session = work.open();
    let [mut intent, done] = session.action("read");
    intent["submit_intent"]["metadata"] = json!({"to": "sam@example.org"});
    work.client.batch(&work.agent, &[intent, done, session.close()]).unwrap();

    let shelf = site.scratch("shelf");
    let sealed = site.run(&["segments", "--move-to", text(&shelf), "--before", "2000-01-01"]);
    let first = &sealed["segments"][0];
    assert_eq!((&first["place"], &first["last"]), (&json!("here"), &json!(before.log.len() - 1)));
    let after = site.verified();
    assert_eq!(after.log[..before.log.len()], before.log);
    let boots = after.records("ENCLAVE_ATTESTED");
    assert_eq!((&boots[0]["log_version"], &boots[1]["log_version"]), (&json!(1), &json!(4)));
    assert_eq!(boots[0]["public_key"], boots[1]["public_key"]);
    assert_eq!(session.opened["session_sequence_number"], 3);
    let sent: Vec<_> =
        after.records("IDP_SUBMITTED").iter().map(|idp| &idp["metadata"]["to"]).collect();
    assert_eq!(sent, ["sam@example.org", "sam@example.org", "[REDACTED:EMAIL]"]);
}

/// A frozen deployment, with every clock set back to a minute after it was stopped. Otherwise its
/// session and its escalation would have timed out.
struct Thawed {
    site: Site,
    library: PathBuf,
    offset: i64,
}

impl Thawed {
    fn new(version: &str, library: PathBuf) -> Self {
        let site = released(version);
        let frozen_at = std::fs::read_to_string(site.path("frozen-at")).unwrap();
        let frozen_at: i64 = frozen_at.trim().parse().unwrap();
        Self { site, library, offset: frozen_at + 60 - gec_os::now().seconds() as i64 }
    }

    fn prepare<'c>(&self, command: &'c mut Command, arguments: &[&str]) -> &'c mut Command {
        command.args(arguments).arg("--json").arg("--dir").arg(self.site.path(""));
        command.env("LD_PRELOAD", &self.library).env("FAKETIME", format!("{:+}", self.offset));
        command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
    }

    #[track_caller]
    fn run(&self, arguments: &[&str]) -> Value {
        json_of(&self.prepare(&mut Command::new(GEC), arguments).output().unwrap(), 0)
    }

    fn up(&self) -> Process {
        let up = Child::spawn(GEC, |command| {
            self.prepare(command, &["up", "--log", "error"]).stdout(Stdio::null());
        });
        let mut up = Process(up.unwrap());
        eventually("the host", || {
            assert_eq!(up.0.try_wait().unwrap(), None, "the deployment ended");
            let status = self.prepare(&mut Command::new(GEC), &["status"]).output().unwrap();
            status.status.success().then_some(())
        });
        up
    }

    /// Reports that the intent was carried out, and closes its session.
    fn finish(&self, intent: &Value) {
        let (file, session_id) = (self.site.scratch("request.json"), &intent["session_id"]);
        let done = json!({
            "session_id": session_id, "idp_id": intent["idp_id"], "action": "tool:refund",
        });
        let close = json!({"session_id": session_id});
        let operations = json!([{"record_transition": done}, {"close_session": close}]);
        std::fs::write(&file, operations.to_string()).unwrap();
        self.run(&["request", text(&file), "--as", "bot"]);
    }
}

#[test]
fn a_deployment_of_0_2_0_goes_on_with_its_session_escalation_and_erasure() {
    let Some(library) = libfaketime() else { return };
    let thawed = Thawed::new("0.2.0", library);
    let before = thawed.site.verified();
    let [erased, permitted, escalated] = before.records("IDP_SUBMITTED")[..] else { panic!() };

    let up = thawed.up();
    let waiting = thawed.run(&["escalation", "list", "--as", "alice"]);
    let hem_id = waiting["escalations"][0]["request"]["hem_id"].as_str().unwrap();
    thawed.run(&["escalation", "decide", hem_id, "approve", "--as", "alice"]);
    [permitted, escalated].into_iter().for_each(|intent| thawed.finish(intent));
    thawed.run(&["personal-data", "grant", "operator"]);
    let envelope = |intent: &Value| {
        let session = intent["session_id"].as_str().unwrap();
        let read = ["personal-data", "read", "--session", session, "--purpose", "A test"];
        thawed.run(&read)["entries"][0]["envelopes"][0].take()
    };
    assert_eq!(envelope(erased)["status"], "key_destroyed");
    assert_eq!(envelope(permitted)["originals"][0]["value"], "sam@example.org");
    up.stop();

    let after = thawed.site.verified();
    assert_eq!(after.log[..before.log.len()], before.log);
    assert_eq!(outcomes(&after), ["SUCCESS"; 3]);
    let counts = &after.verdict["counts"];
    assert_eq!((&counts["sars"], &counts["erasures"]), (&json!(3), &json!(1)));
}

#[test]
fn the_measured_export_and_the_package_of_0_2_0_still_verify() {
    let export = tempfile::tempdir().unwrap();
    unpack("0.2.0/export", export.path());
    let trust = export.path().join("trust.json");
    for path in [export.path(), &export.path().join("package.json")] {
        let verdict = json_of(&gec(&["verify", text(path), "--trust", text(&trust), "--json"]), 0);
        assert_eq!(verdict["root_of_trust"], "emulated");
        assert_eq!(verdict["counts"]["sars"], 6);
    }
}

#[test]
fn a_program_written_against_the_rust_client_of_0_2_0_still_works() {
    let office = Office::empty();
    let (site, added) = (&office.site, office.add_bot(&[]));
    let [object, kind] = ["object", "object_type"].map(|name| added[name].as_str().unwrap());
    let session_id = program::run(&site.path(""), site.url("host"), object, kind).unwrap();
    assert_eq!(site.verified().records("SAR_GENERATED")[0]["session_id"], session_id);
}

#[test]
fn the_python_client_of_0_2_0_still_passes_its_own_tests() {
    let Some(python) = outside("GEC_PYTHON") else { return };
    let office = Office::new();
    let client = office.site.scratch("client");
    unpack("0.2.0/python-client", &client);
    let path = format!("PYTHONPATH={}", text(&client.join("src")));
    // That one expects a human's constraints to end with the session, which was the fault.
    let sound = "not test_constraints_outlast_a_call_that_is_given_up";
    let pytest = [&path, text(&python), "-m", "pytest", "-q", "-k", sound, text(&client)];
    printed(office.start(&python, "env", &pytest));
    assert!(outcomes(&office.site.verified()).contains(&"SUCCESS"));
}
