//! From a path and a trust file to a verdict.

use std::io;
use std::path::{Path, PathBuf};

use gec_records::Digest;
use gec_records::anchors::{OWN_TRUST_VERSION, Trust};

use crate::carried::Carried;
use crate::export::layout::{ALES, CHECKPOINT, JWKS, LOG, PERIOD, SARS};
use crate::finding::{Code, Place};
use crate::held::Held;
use crate::log::Observer;
use crate::{Source, Verdict, export, package, text};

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

/// What a reader may ask beyond [`Options`].
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Demands {
    /// Makes the verdict invalid if the code, the verifier or the witnesses rest on the operator.
    pub require_independent: bool,
    /// Checkpoints that the reader fetched from the verifier or from witnesses, each with its name.
    pub checkpoints: Vec<(String, Vec<u8>)>,
    /// Files of acknowledgements that callers kept, one a line, each with its name.
    pub acknowledgements: Vec<(String, Vec<u8>)>,
    /// Whether the trust file was taken from within the export. The verdict then says so.
    pub trust_came_with_record: bool,
    /// The state of an earlier verdict to carry on from.
    pub earlier: Option<EarlierState>,
    /// Whether a valid verdict is to come with its own [`Verdict::state`].
    pub keep_state: bool,
}

#[derive(Clone)]
pub struct EarlierState {
    /// For messages.
    pub name: String,
    pub bytes: Vec<u8>,
    /// As that verdict gave it. The reader must have kept it where nobody else could change it.
    pub fingerprint: Digest,
}

/// As much as the enclave has, since Cedar's parser recurses on the nesting of a policy.
const STACK_BYTES: usize = 64 << 20;

/// There is no verdict. Whatever is wrong inside an export or a package is a finding instead.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("cannot read {}: {source}; give an export directory or a package file", path.display())]
    Path { path: PathBuf, source: io::Error },
    #[error("the trust file cannot be read: {0}; write one with `gec trust add`")]
    Trust(String),
    #[error(
        "the trust file has version {0}, and this program reads up to {OWN_TRUST_VERSION}; upgrade it"
    )]
    TrustVersion(u64),
    #[error("{name}: {problem}")]
    Held { name: String, problem: String },
    #[error("cannot write the report to {}: {source}; choose another place", path.display())]
    Report { path: PathBuf, source: io::Error },
}

/// What one run reads from and answers to.
pub(crate) struct Case<'a, 't> {
    pub source: Source<'a>,
    pub trust: Trust<'t>,
    pub meter: Meter<'a>,
}

pub(crate) fn judge(
    source: Source<'_>,
    path: &Path,
    trust: &[u8],
    options: Options<'_>,
    demands: &Demands,
    observer: Option<&mut dyn Observer>,
) -> Result<Verdict, Unreadable> {
    let mut canonical = Vec::new();
    let trust = read_trust(trust, &mut canonical)?;
    let unreadable = |source| Unreadable::Path { path: path.to_owned(), source };
    let mut case = Case { source, trust, meter: Meter { callback: options.progress, shown: 0 } };
    let held = Held::read(demands, &trust)?;

    let mut outcome = if source.is_folder(path).map_err(unreadable)? {
        // One that was emptied gets a verdict. One that holds only other things is a wrong path.
        let mut is_empty = true;
        source.list(path, |_| is_empty = false).map_err(unreadable)?;
        let has = |name: &str| source.has(&path.join(name));
        if !is_empty && ![LOG, CHECKPOINT, ALES, JWKS, SARS].into_iter().any(has) {
            return Err(unreadable(io::Error::other("it holds nothing of an export")));
        }
        if demands.keep_state && demands.earlier.is_none() && has(PERIOD) {
            let problem = "it holds only a period, so a state can be kept only when carrying on \
                           from the verdict on what came before";
            return Err(Unreadable::Held {
                name: path.display().to_string(),
                problem: problem.into(),
            });
        }
        stacker::grow(STACK_BYTES, || {
            let carried = demands.earlier.as_ref().map(|state| Carried::read(state, &trust));
            Ok(export::check(
                &mut case,
                path,
                held,
                carried.transpose()?,
                demands.keep_state,
                observer,
            ))
        })?
    } else if path.ends_with(LOG) {
        return Err(unreadable(io::Error::other("it is only one part of an export")));
    } else if let Some((name, _)) = demands.acknowledgements.first() {
        let problem = "a package leaves out the entries that are acknowledged; give an export";
        return Err(Unreadable::Held { name: name.clone(), problem: problem.into() });
    } else if demands.keep_state || demands.earlier.is_some() {
        let problem = "a package leaves out entries that a later verdict needs; give an export";
        return Err(Unreadable::Held { name: path.display().to_string(), problem: problem.into() });
    } else {
        source.open(path).map_err(unreadable)?;
        stacker::grow(STACK_BYTES, || package::check(&mut case, path, held, observer).0)
    };
    let root = outcome.root_of_trust;
    if options.require_hardware && !root.is_hardware() {
        let message = format!("hardware was required, and the root of trust is `{root}`");
        outcome.findings.add(Code::HardwareRequired, Place::default(), message);
    }
    let assurance = crate::Assurance::of(&outcome, &trust);
    for (what, why) in assurance.on_operator().filter(|_| demands.require_independent) {
        let message = format!("independence was required, and {what} on the operator. {why}");
        outcome.findings.add(Code::IndependenceRequired, Place::default(), message);
    }
    let mut verdict = Verdict::new(outcome, assurance);
    if demands.trust_came_with_record {
        verdict.doubt_trust();
    }
    Ok(verdict)
}

pub(crate) fn read_trust<'a>(
    bytes: &[u8],
    canonical: &'a mut Vec<u8>,
) -> Result<Trust<'a>, Unreadable> {
    let json =
        text::json(bytes, canonical).map_err(|error| Unreadable::Trust(error.to_string()))?;
    let version = json.get("version").and_then(|version| version.decode().ok());
    if let Some(version) = version.filter(|version| !(1..=OWN_TRUST_VERSION).contains(version)) {
        return Err(Unreadable::TrustVersion(version));
    }
    let trust: Trust<'_> = json.decode().map_err(|error| Unreadable::Trust(format!("{error}")))?;
    trust.check().map(|()| trust).map_err(|fault| Unreadable::Trust(fault.into()))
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
