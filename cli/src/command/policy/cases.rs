//! `gec policy test`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use gec_operator::policy::cases::{Cases, Outcome};
use gec_operator::policy::{self, Files};
use serde_json::json;

use crate::command::request::read_text;
use crate::command::{Report, shown};
use crate::junit;

#[derive(clap::Args)]
pub struct Arguments {
    /// TOML, with a [[case]] for each call or sequence
    cases: PathBuf,
    /// Together they are the policy set. By default, the deployment's policy.cedar
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// Also write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

pub fn run(files: &Files, asked: &Arguments) -> Result<Report> {
    let (text, named) = (read_text(&asked.cases)?, || asked.cases.display().to_string());
    let cases = Cases::parse(&text).with_context(named)?;
    policy::examine(&files.text, None).map_err(|error| files.locate(error))?;
    let outcomes = cases.run(&files.text).with_context(named)?;
    if let Some(path) = &asked.junit {
        let case = |Outcome { name, failure }: &Outcome| junit::Case {
            name: name.clone(),
            seconds: None,
            failure: failure.clone(),
            output: String::new(),
        };
        junit::write(path, "gec policy test", &outcomes.iter().map(case).collect::<Vec<_>>())?;
    }
    let line = |Outcome { name, failure }: &Outcome| match failure {
        Some(failure) => shown(&format!("FAILED {name}: {failure}").into()),
        None => shown(&format!("ok     {name}").into()),
    };
    let failed = outcomes.iter().filter(|outcome| outcome.failure.is_some()).count();
    let (lines, passed) =
        (outcomes.iter().map(line).collect::<Vec<_>>().join("\n"), outcomes.len() - failed);
    let json = json!({"passed": passed, "failed": failed, "cases": outcomes});
    Ok(Report {
        holds: failed == 0,
        ..Report::new(format_args!("{lines}\n{passed} passed, {failed} failed."), json)
    })
}
