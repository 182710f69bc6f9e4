//! `gec verify`.

use std::path::PathBuf;

use anyhow::Result;
use gec_audit::{Options, Progress};
use indicatif::{ProgressBar, ProgressStyle};

use super::Report;

#[derive(clap::Args)]
pub struct Arguments {
    /// An export's directory, or a package's file
    pub path: PathBuf,
    /// The trust file. Get it from a source that you trust, not from whoever gave you PATH
    #[arg(long, value_name = "FILE")]
    pub trust: PathBuf,
    /// Fail unless the root of trust is hardware
    #[arg(long)]
    pub require_hardware: bool,
    /// Also write a report that stands alone, as HTML
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<Report> {
    let trust = gec_service::file::read_text(&arguments.trust, 8 << 20)?;
    // It draws only on a terminal.
    let bar = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template("verifying {wide_bar} {percent}% {eta}")?);
    let progress = |Progress { done, total }| {
        bar.set_length(total);
        bar.set_position(done);
    };
    let options = Options {
        require_hardware: arguments.require_hardware,
        progress: Some(&progress),
        report: arguments.report.as_deref(),
    };
    let verdict = gec_audit::verify(&arguments.path, trust.as_bytes(), options);
    bar.finish_and_clear();
    let verdict = verdict?;
    Report::of(verdict.valid, &verdict)
}
