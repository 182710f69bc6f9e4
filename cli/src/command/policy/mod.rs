//! `gec policy`.

mod trial;

use std::path::PathBuf;

use anyhow::{Context, Result};
use gec_operator::policy::{self, Finding, Severity};
use serde_json::json;

use crate::command::request::read_text;
use crate::command::{Report, shown};
use gec_operator::deployment::{Deployment, POLICY_TEXT};

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one, and it is parsed once")]
pub enum Command {
    /// Find the mistakes in a Cedar file, and try a request against it
    ///
    /// An error is a test that can never hold, or that always fails to evaluate. A warning is one
    /// that fails on some requests. A note may be no mistake, and never fails the check.
    /// A request is decided by the enclave's own evaluator; mandates,
    /// prohibitions and the object's state machine play no part.
    #[command(
        after_help = "Examples:\n  gec policy check new.cedar\n  gec policy check --agent bot --action tool:refund --metadata '{\"amount\": 5000}' --expect hem-routed"
    )]
    Check {
        /// By default, the deployment's policy.cedar
        file: Option<PathBuf>,
        /// Fail on warnings too
        #[arg(long)]
        strict: bool,
        #[command(flatten)]
        trial: trial::Trial,
    },
    /// Sign a Cedar file, by default the deployment's policy.cedar, and put it in force
    #[command(after_help = "Example:\n  gec policy set --strict new.cedar")]
    Set {
        file: Option<PathBuf>,
        /// Sign nothing if `gec policy check` finds an error or a warning
        #[arg(long)]
        strict: bool,
    },
}

pub fn run(open: impl Fn() -> Result<Deployment>, command: Command) -> Result<Report> {
    let (Command::Check { file, .. } | Command::Set { file, .. }) = &command;
    let path =
        file.clone().map_or_else(|| open().map(|deployment| deployment.path(POLICY_TEXT)), Ok)?;
    let (policies, name) = (read_text(&path)?, path.display());
    let findings = policy::examine(&policies).with_context(|| name.to_string())?;
    let mut text = String::new();
    for Finding { line, severity, policy, problem } in &findings {
        let finding = format!("{name}: line {line}: {severity} in `{policy}`: {problem}");
        text += &format!("{}\n", shown(&finding.into()));
    }

    let (notes, findings): (Vec<_>, Vec<_>) =
        findings.into_iter().partition(|finding| finding.severity == Severity::Note);

    let Command::Check { strict, trial, .. } = command else {
        if matches!(command, Command::Set { strict: true, .. }) && !findings.is_empty() {
            let report = Report::new(
                format_args!("{text}Nothing was signed."),
                json!({"findings": findings}),
            );
            return Ok(Report { holds: false, ..report });
        }
        if findings.iter().any(|finding| finding.severity != Severity::Warning) {
            text += "WARNING: it is in force with these errors, and a `forbid` that fails denies. \
                     --strict refuses such a policy.\n";
        }
        let (version, hash) = policy::put_in_force(&open()?, &policies)?;
        return Ok(Report::new(
            format_args!("{text}Signed policy {hash}."),
            json!({"version": version, "cedar_policy_hash": hash.to_string(), "findings": findings}),
        ));
    };
    let is_sound = findings.iter().all(|finding| finding.severity == Severity::Warning && !strict);
    let done = is_sound.then(|| format!("{name} is a valid policy set."));
    text.extend(done.iter().map(|done| format!("{done}\n")));
    let tried = trial.decide(&policies)?;
    text.extend(tried.iter().map(|tried| tried.text.as_str()));
    let holds = is_sound && tried.as_ref().is_none_or(|tried| tried.holds);
    let json = json!({"done": done, "findings": findings, "notes": notes, "trial": tried.map(|tried| tried.json)});
    Ok(Report { holds, ..Report::new(text, json) })
}
