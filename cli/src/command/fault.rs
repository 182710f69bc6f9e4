//! `gec fault`.

use std::fmt::Write;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::ValueEnum;
use gec_operator::fault::{self, Fault, Outcome};
use serde_json::json;

use super::Report;
use crate::junit;

#[derive(clap::Args)]
pub struct Arguments {
    /// By default, all of them
    #[arg(value_enum)]
    faults: Vec<Fault>,
    /// The runtime to put in the image. By default, the gec-enclave beside this program
    #[arg(long, value_name = "FILE")]
    runtime: Option<PathBuf>,
    /// Also write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<Report> {
    let faults =
        if arguments.faults.is_empty() { Fault::value_variants() } else { &arguments.faults };
    let (mut text, mut cases, mut results) = (String::new(), Vec::new(), Vec::new());
    for &fault in faults {
        let (name, started) = (
            fault.to_possible_value().context("unnamed fault")?.get_name().to_owned(),
            Instant::now(),
        );
        eprintln!("Booting with the fault {name}...");
        let Outcome { caught, code, detail: said } =
            fault::attempt(fault, arguments.runtime.as_deref())?;
        let (expected, _) = fault.expected();
        writeln!(text, "{} {name}: {said}", if caught { "caught " } else { "MISSED " })?;
        results.push(json!({
            "fault": name,
            "caught": caught,
            "expected": expected,
            "code": code,
            "detail": said,
        }));
        let (seconds, failure) = (
            Some(started.elapsed().as_secs_f64()),
            (!caught).then(|| format!("expected {expected}")),
        );
        cases.push(junit::Case { name, seconds, failure, output: said });
    }
    if let Some(path) = &arguments.junit {
        junit::write(path, "gec fault", &cases)?;
    }
    let holds = cases.iter().all(|case| case.failure.is_none());
    Ok(Report { holds, ..Report::new(text, json!({"results": results})) })
}
