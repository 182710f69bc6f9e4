//! From a path and a trust file to a verdict.

use std::io;
use std::path::{Path, PathBuf};

use gec_records::anchors::{TRUST_VERSION, Trust};

use crate::export::layout::{ALES, CHECKPOINT, JWKS, LOG, SARS};
use crate::finding::{Code, Place};
use crate::log::Observer;
use crate::{Verdict, export, package, text};

/// How much of the file that is being read is done, in bytes. An export that holds a package
/// counts twice: first the package, then the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Options<'a> {
    /// Makes the verdict invalid unless every attestation has a hardware root of trust.
    pub require_hardware: bool,
    /// Called on the caller's thread, about once a megabyte and at the end.
    pub progress: Option<&'a dyn Fn(Progress)>,
    /// Where to write the regulator's report, whatever the verdict is.
    pub report: Option<&'a Path>,
}

/// There is no verdict. Whatever is wrong inside an export or a package is a finding instead.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("cannot read {}: {source}; give an export directory or a package file", path.display())]
    Path { path: PathBuf, source: io::Error },
    #[error("the trust file cannot be read: {0}; give the trust.json of the deployment")]
    Trust(String),
    #[error("the trust file has version {0}, and this program reads {TRUST_VERSION}; upgrade it")]
    TrustVersion(u64),
    #[error("cannot write the report to {}: {source}; choose another place", path.display())]
    Report { path: PathBuf, source: io::Error },
}

pub(crate) fn judge(
    path: &Path,
    trust: &[u8],
    options: Options<'_>,
    observer: Option<&mut dyn Observer>,
) -> Result<Verdict, Unreadable> {
    let mut canonical = Vec::new();
    let trust = read_trust(trust, &mut canonical)?;
    let unreadable = |source| Unreadable::Path { path: path.to_owned(), source };
    let mut meter = Meter { callback: options.progress, shown: 0 };

    let mut outcome = if path.metadata().map_err(unreadable)?.is_dir() {
        // One that was emptied gets a verdict. One that holds only other things is a wrong path.
        let is_empty = path.read_dir().map_err(unreadable)?.next().is_none();
        let has = |name: &str| path.join(name).exists();
        if !is_empty && ![LOG, CHECKPOINT, ALES, JWKS, SARS].into_iter().any(has) {
            return Err(unreadable(io::Error::other("it holds nothing of an export")));
        }
        export::check(path, trust, &mut meter, observer)
    } else if path.ends_with(LOG) {
        return Err(unreadable(io::Error::other("it is only one part of an export")));
    } else {
        text::open(path).map_err(unreadable)?;
        package::check(path, trust, &mut meter, observer).0
    };
    let root = outcome.root_of_trust;
    if options.require_hardware && !root.is_hardware() {
        let message = format!("hardware was required, and the root of trust is `{root}`");
        outcome.findings.add(Code::HardwareRequired, Place::default(), message);
    }
    Ok(Verdict::new(outcome))
}

pub(crate) fn read_trust<'a>(
    bytes: &[u8],
    canonical: &'a mut Vec<u8>,
) -> Result<Trust<'a>, Unreadable> {
    let json =
        text::json(bytes, canonical).map_err(|error| Unreadable::Trust(error.to_string()))?;
    match json.get("version").and_then(|version| version.decode().ok()) {
        Some(version) if version != TRUST_VERSION => Err(Unreadable::TrustVersion(version)),
        _ => json.decode::<Trust<'_>>().map_err(|error| Unreadable::Trust(error.to_string())),
    }
}

/// Passes progress on, but not for every entry.
pub(crate) struct Meter<'a> {
    callback: Option<&'a dyn Fn(Progress)>,
    shown: u64,
}

impl Meter<'_> {
    pub fn show(&mut self, done: u64, total: u64) {
        let due = done.abs_diff(self.shown) >= 1 << 20 || done == total;
        if let Some(callback) = self.callback.filter(|_| due) {
            self.shown = done;
            callback(Progress { done, total });
        }
    }
}
