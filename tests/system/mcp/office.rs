//! A running deployment as an agent's developer meets it.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use crate::site::{GEC, Process, Site, Verified, eventually, stderr, text};

pub struct Office {
    pub up: Option<Process>,
    pub site: Site,
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The code blocks of one language in a page of the manual.
pub fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let fence = format!("```{language}\n");
    page.split(&fence).skip(1).map(|block| block.split("```").next().unwrap()).collect()
}

/// Waits for a program that must succeed, and returns what it printed.
#[track_caller]
pub fn printed(child: Child) -> String {
    let output = child.wait_with_output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{stdout}\n{}", stderr(&output));
    stdout
}

/// How each permitted call ended, in order: `SUCCESS`, or the failure's detail.
pub fn outcomes(verified: &Verified) -> Vec<&str> {
    let results = verified.records("ACTION_RESULT_RECORDED").into_iter();
    results.map(|it| it.get("detail").unwrap_or(&it["result"]).as_str().unwrap()).collect()
}

/// Why each permitted call has no known outcome, in order.
pub fn unknowns(verified: &Verified) -> Vec<&str> {
    let unknown = verified.records("PERMIT_WITHOUT_OUTCOME").into_iter();
    unknown.map(|it| it.get("detail").unwrap_or(&it["cause"]).as_str().unwrap()).collect()
}

/// One member of each record of a type, in order.
pub fn members<'a>(verified: &'a Verified, event_type: &str, member: &str) -> Vec<&'a Value> {
    verified.records(event_type).into_iter().map(|record| &record[member]).collect()
}

impl Office {
    pub fn empty() -> Self {
        Self::on("process")
    }

    pub fn on(platform: &str) -> Self {
        let site = Site::new(platform);
        Self { up: Some(site.up()), site }
    }

    /// With the agent `bot`, whose approver is `alice`.
    pub fn new() -> Self {
        let office = Self::empty();
        office.add_bot(&["--approver", "alice"]);
        office
    }

    pub fn credentials(&self) -> PathBuf {
        self.site.scratch("bot.credentials.json")
    }

    pub fn add_bot(&self, flags: &[&str]) -> Value {
        let out = self.credentials();
        self.site.run(&[&["agent", "add", "bot", "--out", text(&out)], flags].concat())
    }

    pub fn add_rules(&self, rules: &str) {
        let policy = self.site.path("policy.cedar");
        std::fs::write(&policy, std::fs::read_to_string(&policy).unwrap() + rules).unwrap();
        self.site.run(&["policy", "set"]);
    }

    /// What waits for `alice`.
    pub fn escalations(&self) -> Vec<Value> {
        let list = json!({"list_escalations": {}});
        let waiting = self.site.client().call(&self.site.caller("alice"), list).unwrap();
        waiting.as_array().unwrap().clone()
    }

    pub fn await_escalation(&self) -> String {
        eventually("an escalation", || Some(self.escalations().first()?["hem_id"].as_str()?.into()))
    }

    pub fn decide(&self, decision: &[&str]) {
        let id = self.await_escalation();
        self.site.run(&[&["escalation", "decide", &id, "--as", "alice"], decision].concat());
    }

    /// Starts a program beside the deployment, with `gec`, its Python client and `python` at hand.
    pub fn start(&self, python: &Path, program: &str, arguments: &[&str]) -> Child {
        let near = [Path::new(GEC), python].map(|program| text(program.parent().unwrap()));
        Command::new(program)
            .args(arguments)
            .current_dir(self.site.scratch(""))
            .env("PATH", format!("{}:{}", near.join(":"), std::env::var("PATH").unwrap()))
            .env("PYTHONPATH", repository("clients/python/src"))
            .env("PYTHONDONTWRITEBYTECODE", "1")
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    }

    #[track_caller]
    pub fn shell(&self, python: &Path, script: &str) -> String {
        printed(self.start(python, "bash", &["-euo", "pipefail", "-c", script]))
    }
}
