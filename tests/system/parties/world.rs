//! A deployment among parties that each have a directory of their own.

use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};

use gec_qemu::Child;
use gec_transport::http;
use serde_json::Value;
use tempfile::TempDir;

use crate::site::*;

pub const WITNESSES: [&str; 3] = ["w1", "w2", "w3"];

pub struct World(TempDir);

impl World {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        text(&self.0.path().join(name)).to_owned()
    }

    pub fn card(&self, party: &str) -> String {
        self.path(&format!("{party}/card.json"))
    }

    pub fn attempt(&self, party: &str, arguments: &[&str]) -> Output {
        gec(&[arguments, &["--json", "--dir", &self.path(party)]].concat())
    }

    #[track_caller]
    pub fn run(&self, party: &str, arguments: &[&str]) -> Value {
        json_of(&self.attempt(party, arguments), 0)
    }

    #[track_caller]
    pub fn init(&self, role: &str, party: &str) -> String {
        self.run(party, &["party", "init", role, "--name", party]);
        self.card(party)
    }

    /// Adds to the trust file in a party's directory.
    #[track_caller]
    pub fn trust(&self, party: &str, arguments: &[&str]) {
        std::fs::create_dir_all(self.path(party)).unwrap();
        let file = self.path(&format!("{party}/trust.json"));
        self.run(party, &[&["trust", "add", "--file", &file], arguments].concat());
    }

    pub fn http(&self, party: &str) -> http::Client {
        let card: Value =
            serde_json::from_slice(&std::fs::read(self.card(party)).unwrap()).unwrap();
        let ca = PathBuf::from(self.path(&format!("{party}/tls/ca.pem")));
        http::Client::new(card["url"].as_str().unwrap(), Some(&ca)).unwrap()
    }

    pub fn serve(&self, role: &str, party: &str) -> Process {
        let child = Child::spawn(GEC, |command| {
            command
                .args(["serve", role, "--log", "error", "--dir", &self.path(party)])
                .stdout(Stdio::null());
        });
        let (process, http) = (Process(child.unwrap()), self.http(party));
        eventually(party, || http.get("/healthz").ok());
        process
    }

    /// Starts a new deployment, and tells `parties` of its operator and its instance.
    pub fn enrol(&self, site: &Site, parties: &[&str]) -> (Process, String) {
        let host = site.spawn(&["up"]);
        let instance = eventually("the instance", || {
            site.run(&["party", "card"])["gec_instance_id"].as_str().map(str::to_owned)
        });
        for party in parties {
            self.trust(
                party,
                &[text(&site.path("card.json")), "--instance", &instance, "--allow-unattested"],
            );
        }
        eventually("the host", || {
            site.http("host").get("/readyz").ok().filter(|it| it.is_success())
        });
        eventually("the pin", || {
            std::fs::read_to_string(site.path("trust.json"))
                .ok()
                .filter(|it| it.contains(&instance))
        });
        (host, instance)
    }

    /// Fetches the newest checkpoint that a party has cosigned, and returns its file.
    pub fn fetch(&self, party: &str, instance: &str) -> String {
        let answer = self.http(party).get(&format!("/v1/instances/{instance}/checkpoint")).unwrap();
        let file = self.path(&format!("{party}.checkpoint"));
        std::fs::write(&file, answer.body).unwrap();
        file
    }

    /// A new export of all that is in the journal.
    pub fn export(&self, site: &Site, name: &str) -> String {
        let out = self.path(name);
        eventually("the witnesses", || {
            let _may_be_missing = std::fs::remove_dir_all(&out);
            (site.run(&["export", "--out", &out])["unwitnessed"] == 0).then_some(())
        });
        out
    }

    /// The regulator's verdict, which must have this exit status.
    #[track_caller]
    pub fn verdict(&self, record: &str, flags: &[&str], status: i32) -> Value {
        let trust = self.path("regulator/trust.json");
        json_of(&gec(&[&["verify", "--json", record, "--trust", &trust], flags].concat()), status)
    }
}

pub fn codes(remarks: &Value) -> Vec<&str> {
    let mut codes: Vec<_> =
        remarks.as_array().unwrap().iter().map(|it| it["code"].as_str().unwrap()).collect();
    codes.dedup();
    codes
}

/// The files below `directory` that hold `needle`.
pub fn files_with(directory: &Path, needle: &str) -> String {
    let found =
        std::process::Command::new("grep").args(["-rlF", "--", needle]).arg(directory).output();
    String::from_utf8(found.unwrap().stdout).unwrap()
}
