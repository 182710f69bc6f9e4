//! `gec policy replay`.

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::Result;
use gec_operator::deployment::Deployment;
use gec_operator::listing::Reader;
use gec_operator::policy::replay::{Calls, Change, Doubt, replay};
use gec_operator::policy::{self, Files};
use gec_records::Name;
use serde_json::json;

use crate::command::Report;
use crate::command::audit::Scope;
use crate::command::request::Signing;

#[derive(clap::Args)]
pub struct Arguments {
    /// Together they are the draft. By default, the deployment's policy.cedar
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// Only this agent's sessions
    #[arg(long, value_name = "PRINCIPAL")]
    agent: Option<Name>,
    #[command(flatten)]
    scope: Scope,
    /// Read the personal data that a rule needs, for this reason. It takes
    /// `gec personal-data grant`, and each reading is logged
    #[arg(long, value_name = "TEXT")]
    purpose: Option<String>,
    /// Fail if any call would be decided otherwise, or could not be judged
    #[arg(long)]
    expect_same: bool,
    #[command(flatten)]
    signing: Signing,
}

pub fn run(files: &Files, asked: &Arguments, deployment: &Deployment) -> Result<Report> {
    policy::examine(&files.text, None).map_err(|error| files.locate(error))?;
    let reader = Reader { client: deployment.client()?, caller: asked.signing.caller(deployment)? };
    let filter = json!({"scope": asked.scope.limits(), "agent_id": asked.agent});
    let found = replay(&files.text, &reader, filter, asked.purpose.as_deref())?;

    let changed: u64 = found.changes.iter().map(|change| change.calls.count).sum();
    let unjudged: u64 = found.unjudged.values().map(|calls| calls.count).sum();
    let mut text = format!(
        "Of {} calls, {changed} would be decided otherwise, {} alike, and {unjudged} could not be judged.\n",
        found.calls, found.same
    );
    for Change { action, was, would_be, policy_reference: rule, evaluation_failed, calls } in
        &found.changes
    {
        let how = if *evaluation_failed { ", after an error in evaluation" } else { "" };
        writeln!(
            text,
            "{:>7} × {action}: {was} would be {would_be} by `{rule}`{how}{}",
            calls.count,
            entries(calls)
        )?;
    }
    for (doubt, calls) in &found.unjudged {
        let needed = match doubt {
            Doubt::Expired => "the call, which has expired",
            Doubt::Originals => "an argument that is personal data",
            Doubt::Lists => "the members of a list",
            Doubt::EndUser => "who the end user is",
        };
        writeln!(text, "{:>7} × not judged: a rule needs {needed}{}", calls.count, entries(calls))?;
    }
    if found.unjudged.keys().any(|doubt| *doubt != Doubt::Expired) {
        text += match asked.purpose {
            Some(_) => {
                "What was needed has been erased, has expired, or could not be put back in its place.\n"
            }
            None => "To read what is needed, get `gec personal-data grant` and give --purpose.\n",
        };
    }
    for (count, remark) in [
        (
            found.not_the_policys,
            "were denied by a mandate, a prohibition or a constraint, and would be again",
        ),
        (found.uncounted, "permits had an amount that is not known, so later sums may be too low"),
        (found.reads_of_originals, "readings of personal data were logged"),
    ] {
        text.extend((count > 0).then(|| format!("{count} {remark}.\n")));
    }
    let holds = !asked.expect_same || changed + unjudged == 0;
    let mut json = serde_json::to_value(&found)?;
    (json["changed"], json["not_judged"]) = (changed.into(), unjudged.into());
    Ok(Report { holds, ..Report::new(text, json) })
}

fn entries(Calls { count, entries }: &Calls) -> String {
    let listed: Vec<_> = entries.iter().map(u64::to_string).collect();
    let more = if *count > listed.len() as u64 { ", …" } else { "" };
    format!(" ({} {}{more})", if *count == 1 { "entry" } else { "entries" }, listed.join(", "))
}
