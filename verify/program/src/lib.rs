//! What `gec-verify` and `gec verify` both do.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use gec_audit::document::{self, Document};
use gec_audit::{Demands, EarlierState, Options, Progress, Verdict};
use indicatif::{ProgressBar, ProgressStyle};

#[derive(clap::Args, Default)]
pub struct Arguments {
    /// An export's directory, or a package's file
    pub path: PathBuf,
    /// The trust file. Get it from a source that you trust, not from whoever gave you PATH
    #[arg(long, value_name = "FILE")]
    pub trust: PathBuf,
    /// Fail unless the root of trust is hardware
    #[arg(long)]
    pub require_hardware: bool,
    /// Fail if the code, the verifier or the witnesses rest on the operator's word
    #[arg(long)]
    pub require_independent: bool,
    /// A checkpoint that you fetched from the verifier or a witness, to tell if PATH is the newest
    #[arg(long = "checkpoint", value_name = "FILE")]
    pub checkpoints: Vec<PathBuf>,
    /// Acknowledgements that a caller kept, one a line. The export must hold each
    #[arg(long, value_name = "FILE")]
    pub acknowledgements: Vec<PathBuf>,
    /// Also write a report that stands alone, as HTML
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// If the verdict is valid, write what a later one needs to carry on from it
    #[arg(long, value_name = "FILE")]
    pub keep_state: Option<PathBuf>,
    /// Carry on from the state of an earlier verdict, and check only what came since
    #[arg(long, value_name = "FILE", requires = "fingerprint")]
    pub after: Option<PathBuf>,
    /// The fingerprint that the earlier verdict gave for its state
    #[arg(long, value_name = "HASH", requires = "after")]
    pub fingerprint: Option<String>,
}

pub fn run(arguments: &Arguments) -> Result<Verdict> {
    let export = arguments.path.canonicalize().ok();
    let within = |file: &Path| {
        let folder = std::path::absolute(file).ok()?.parent()?.canonicalize().ok()?;
        Some(folder.strip_prefix(export.as_ref()?).ok()?.join(file.file_name()?))
    };
    if let Some(report) = &arguments.report {
        ensure!(
            within(report).is_none_or(|name| name == Path::new("report.html")),
            "a file added to an export makes it invalid; put the report elsewhere, or at its top \
             as report.html"
        );
        gec_audit::clear_report(report)?;
    }
    let is_inside = arguments.keep_state.as_deref().and_then(within).is_some();
    ensure!(!is_inside, "a file added to an export makes it invalid; keep the state elsewhere");
    let trust = gec_os::file::read_text(&arguments.trust, 8 << 20)?;
    Document::parse(&arguments.trust, trust.clone())?.check(document::TRUST)?;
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
    let copy = as_utf8(&arguments.path)?;
    let path = copy.as_ref().map_or(&arguments.path, |(_, copy)| copy);
    let named = |files: &[PathBuf], limit| {
        let read =
            |file: &PathBuf| Ok((file.display().to_string(), gec_os::file::read(file, limit)?));
        files.iter().map(read).collect::<Result<Vec<_>>>()
    };
    let mut demands = Demands::default();
    demands.require_independent = arguments.require_independent;
    demands.checkpoints = named(&arguments.checkpoints, 1 << 18)?;
    demands.acknowledgements = named(&arguments.acknowledgements, 256 << 20)?;
    demands.trust_came_with_record = within(&arguments.trust).is_some();
    demands.keep_state = arguments.keep_state.is_some();
    if let Some(file) = &arguments.after {
        let fingerprint = arguments.fingerprint.as_deref().unwrap_or_default();
        demands.earlier = Some(EarlierState {
            name: file.display().to_string(),
            bytes: gec_os::file::read(file, 4 << 30)?,
            fingerprint: fingerprint.parse().context("--fingerprint")?,
        });
    }
    let verdict = gec_audit::verify_with(path, trust.as_bytes(), options, &demands);
    bar.finish_and_clear();
    let verdict = verdict?;
    if let Some((file, state)) = arguments.keep_state.as_ref().zip(verdict.state.as_ref()) {
        gec_os::file::write(file, state)?;
    }
    Ok(verdict)
}

/// An error with its causes, less those that it repeats in its own text.
pub fn explain(error: &anyhow::Error) -> String {
    let mut text = String::new();
    for cause in error.chain().map(|cause| cause.to_string()) {
        if !text.contains(&cause) {
            text = if text.is_empty() { cause } else { format!("{text}: {cause}") };
        }
    }
    text
}

/// A package that was saved as UTF-16 is verified from a copy, made without holding it in memory.
fn as_utf8(path: &Path) -> Result<Option<(tempfile::TempDir, PathBuf)>> {
    let Some(name) = path.file_name().filter(|_| path.is_file()) else { return Ok(None) };
    let mut input = BufReader::new(File::open(path).with_context(|| path.display().to_string())?);
    let mut pairs = std::iter::from_fn(|| {
        let mut pair = [0; 2];
        input.read_exact(&mut pair).ok().map(|()| pair)
    })
    .peekable();
    let unit = match pairs.peek() {
        Some([0xff, 0xfe] | [b'{', 0]) => u16::from_le_bytes,
        Some([0xfe, 0xff] | [0, b'{']) => u16::from_be_bytes,
        _ => return Ok(None),
    };
    let directory = tempfile::tempdir()?;
    let copy = directory.path().join(name);
    let mut output = BufWriter::new(File::create(&copy)?);
    for character in char::decode_utf16(pairs.map(unit)) {
        write!(
            output,
            "{}",
            character.with_context(|| format!("{} is not UTF-16", path.display()))?
        )?;
    }
    output.flush()?;
    Ok(Some((directory, copy)))
}
