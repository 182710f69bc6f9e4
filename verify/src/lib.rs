//! Offline verification of exports and Audit Packages.
//!
//! [`verify`] believes only the trust file that it is given. It shares the record types with the
//! core, and none of its logic: whatever the core worked out is worked out again here.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

pub mod document;
pub mod export;
mod finding;
mod inquiry;
mod log;
mod package;
mod report;
mod signed;
mod text;
mod verdict;
mod verify;
mod workers;

use std::path::Path;

pub use finding::{Code, Disclosure, Finding, Place, Remark, Warning};
pub use verdict::{Counts, Verdict};
pub use verify::{Options, Progress, Unreadable};

/// Verifies an export directory or an Audit Package against the content of a trust file.
pub fn verify(
    path: impl AsRef<Path>,
    trust: &[u8],
    options: Options<'_>,
) -> Result<Verdict, Unreadable> {
    judge_and_report(path.as_ref(), trust, options, |_| {})
}

/// As [`verify`], with a trust file that was taken from within the export. The verdict says so.
pub fn verify_against_itself(
    path: impl AsRef<Path>,
    trust: &[u8],
    options: Options<'_>,
) -> Result<Verdict, Unreadable> {
    judge_and_report(path.as_ref(), trust, options, Verdict::doubt_trust)
}

/// [`verify()`] begins with this. Call it sooner if something may fail before that.
pub fn clear_report(file: &Path) -> Result<(), Unreadable> {
    report::clear_place(file).map_err(unwritable(file))
}

/// The one place where verification and the report meet.
fn judge_and_report(
    path: &Path,
    trust: &[u8],
    options: Options<'_>,
    qualify: fn(&mut Verdict),
) -> Result<Verdict, Unreadable> {
    options.report.map_or(Ok(()), clear_report)?;
    let mut story = options.report.map(|_| report::Story::default());
    let mut verdict = verify::judge(path, trust, options, story.as_mut().map(|story| story as _))?;
    qualify(&mut verdict);
    if let Some((file, story)) = options.report.zip(story) {
        report::write(file, path, &verdict, &story).map_err(unwritable(file))?;
    }
    Ok(verdict)
}

fn unwritable(file: &Path) -> impl Fn(std::io::Error) -> Unreadable {
    |source| Unreadable::Report { path: file.to_owned(), source }
}
