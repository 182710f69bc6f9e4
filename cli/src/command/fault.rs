//! `gec fault`.

use std::fmt::Write;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::ValueEnum;
use gec_operator::fault::{self, Fault, Outcome};
use serde_json::json;

use super::Report;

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
    let (mut text, mut cases, mut results, mut failures) =
        (String::new(), String::new(), Vec::new(), 0);
    for &fault in faults {
        let (name, started) = (
            fault.to_possible_value().context("unnamed fault")?.get_name().to_owned(),
            Instant::now(),
        );
        eprintln!("Booting with the fault {name}...");
        let Outcome { caught, code, detail: said } =
            fault::attempt(fault, arguments.runtime.as_deref())?;
        let (expected, _) = fault.expected();
        failures += usize::from(!caught);
        writeln!(text, "{} {name}: {said}", if caught { "caught " } else { "MISSED " })?;
        let failure = if caught {
            String::new()
        } else {
            format!(r#"<failure message="expected {expected}"/>"#)
        };
        let (seconds, output) = (started.elapsed().as_secs_f64(), escape(&said));
        writeln!(
            cases,
            r#"  <testcase classname="gec.fault" name="{name}" time="{seconds:.1}">{failure}<system-out>{output}</system-out></testcase>"#
        )?;
        results.push(json!({
            "fault": name,
            "caught": caught,
            "expected": expected,
            "code": code,
            "detail": said,
        }));
    }
    if let Some(path) = &arguments.junit {
        let suite = format!(
            r#"<testsuite name="gec fault" tests="{}" failures="{failures}">"#,
            faults.len()
        );
        gec_os::file::write(
            path,
            format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{suite}\n{cases}</testsuite>\n"),
        )?;
    }
    Ok(Report { holds: failures == 0, ..Report::new(text, json!({"results": results})) })
}

fn escape(text: &str) -> String {
    text.replace(char::is_control, " ")
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}
