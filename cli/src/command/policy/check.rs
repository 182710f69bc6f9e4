//! `gec policy check` and `gec policy set`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use gec_audit::document::Document;
use gec_operator::deployment::Deployment;
use gec_operator::policy::{self, Files, Finding, Severity, Tools};
use serde_json::{Value, json};

use super::trial::Trial;
use crate::command::request::read_text;
use crate::command::{Report, shown};

#[derive(clap::Args)]
pub struct Checking {
    /// Together they are the policy set. By default, the deployment's policy.cedar
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// Fail, and sign nothing, on a warning as on an error
    #[arg(long)]
    strict: bool,
    /// An MCP server's answer to tools/list. Cedar's validator then checks names and types
    #[arg(long, value_name = "[NAMESPACE=]FILE")]
    tools: Vec<String>,
}

struct Examined {
    text: String,
    /// The gravest but for notes.
    worst: Option<Severity>,
    findings: Vec<Value>,
    notes: Vec<Value>,
}

impl Checking {
    fn tools(&self) -> Result<Option<Tools>> {
        let mut tools = None::<Tools>;
        for given in &self.tools {
            let named = given.split_once('=').filter(|_| !Path::new(given).exists());
            let namespace = named.map(|(name, _)| name.parse()).transpose();
            let namespace =
                namespace.map_err(anyhow::Error::msg).context("the namespace of --tools")?;
            let path = Path::new(named.map_or(given.as_str(), |(_, path)| path));
            let listed = Document::parse(path, read_text(path)?)?.value()?;
            tools
                .get_or_insert_default()
                .add(namespace.as_ref(), &listed)
                .with_context(|| path.display().to_string())?;
        }
        Ok(tools)
    }

    fn examine(&self, files: &Files) -> Result<Examined> {
        let found =
            policy::examine(&files.text, self.tools()?.as_ref()).map_err(|it| files.locate(it))?;
        let worst = found.iter().map(|it| it.severity).filter(|it| *it != Severity::Note).min();
        let (mut text, mut findings, mut notes) = (String::new(), Vec::new(), Vec::new());
        for Finding { line, severity, policy, problem } in found {
            let (file, line) = files.place(line);
            let said = format!("{file}: line {line}: {severity} in `{policy}`: {problem}");
            text += &format!("{}\n", shown(&said.into()));
            let finding = json!({"file": file, "line": line, "severity": severity, "policy": policy, "problem": problem});
            if severity == Severity::Note { &mut notes } else { &mut findings }.push(finding);
        }
        Ok(Examined { text, worst, findings, notes })
    }
}

pub fn check(files: &Files, checking: &Checking, trial: &Trial) -> Result<Report> {
    let Examined { mut text, worst, findings, notes } = checking.examine(files)?;
    let is_sound = worst.is_none_or(|worst| worst == Severity::Warning && !checking.strict);
    let done = is_sound.then(|| format!("{} is a valid policy set.", files.names()));
    text.extend(done.iter().map(|done| format!("{done}\n")));
    let tried = trial.decide(&files.text)?;
    text.extend(tried.iter().map(|tried| tried.text.as_str()));
    let holds = is_sound && tried.as_ref().is_none_or(|tried| tried.holds);
    let json = json!({"done": done, "findings": findings, "notes": notes, "trial": tried.map(|tried| tried.json)});
    Ok(Report { holds, ..Report::new(text, json) })
}

pub fn set(
    files: &Files,
    checking: &Checking,
    open: impl Fn() -> Result<Deployment>,
) -> Result<Report> {
    let Examined { mut text, worst, findings, .. } = checking.examine(files)?;
    if checking.strict && worst.is_some() {
        let report =
            Report::new(format_args!("{text}Nothing was signed."), json!({"findings": findings}));
        return Ok(Report { holds: false, ..report });
    } else if worst == Some(Severity::Error) {
        text += "WARNING: it is in force with these errors, and a `forbid` that fails denies. \
                 --strict refuses such a policy.\n";
    }
    let (version, hash) = policy::put_in_force(&open()?, &files.text)?;
    Ok(Report::new(
        format_args!("{text}Signed policy {hash}."),
        json!({"version": version, "cedar_policy_hash": hash.to_string(), "findings": findings}),
    ))
}
