//! Offline verification of exports and Audit Packages.
//!
//! [`verify`] believes only the trust file that it is given. It shares the record types and the
//! policy engine with the enclave, and none of the core's logic: that is worked out again here.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod assurance;
mod carried;
pub mod document;
pub mod export;
mod finding;
mod held;
mod inquiry;
pub mod ledger;
mod log;
mod package;
mod report;
mod signed;
mod source;
mod text;
mod verdict;
mod verify;
mod workers;

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;

pub use assurance::{Assurance, Party, Reliance, RestsOn};
pub use finding::{Code, Disclosure, Finding, Place, Remark, Warning};
pub use source::Source;
pub use verdict::{Counts, Earlier, Period, Verdict};
pub use verify::{Demands, EarlierState, Options, Progress, Unreadable};

/// Verifies an export directory or an Audit Package against the content of a trust file.
pub fn verify(
    path: impl AsRef<Path>,
    trust: &[u8],
    options: Options<'_>,
) -> Result<Verdict, Unreadable> {
    verify_with(path.as_ref(), trust, options, &Demands::default())
}

/// As [`verify`], with a trust file that was taken from within the export. The verdict says so.
pub fn verify_against_itself(
    path: impl AsRef<Path>,
    trust: &[u8],
    options: Options<'_>,
) -> Result<Verdict, Unreadable> {
    let demands = Demands { trust_came_with_record: true, ..Demands::default() };
    verify_with(path.as_ref(), trust, options, &demands)
}

/// [`verify()`] begins with this. Call it sooner if something may fail before that.
pub fn clear_report(file: &Path) -> Result<(), Unreadable> {
    report::clear_place(file).map_err(unwritable(file))
}

/// As [`verify()`], with more that the reader asks of the record.
pub fn verify_with(
    path: &Path,
    trust: &[u8],
    options: Options<'_>,
    demands: &Demands,
) -> Result<Verdict, Unreadable> {
    options.report.map_or(Ok(()), clear_report)?;
    let mut story = options.report.map(|_| report::Story::default());
    let observer = story.as_mut().map(|story| story as _);
    let verdict = verify::judge(Source::Disk, path, trust, options, demands, observer)?;
    if let Some((file, story)) = options.report.zip(story) {
        let mut out = BufWriter::new(File::create(file).map_err(unwritable(file))?);
        report::write(&mut out, path, &verdict, &story).map_err(unwritable(file))?;
    }
    Ok(verdict)
}

/// Verifies what `source` holds at `path`, and returns the report as well. It writes no file, so
/// `options.report` is not used.
pub fn verify_to_html(
    source: Source<'_>,
    path: &Path,
    trust: &[u8],
    options: Options<'_>,
    demands: &Demands,
) -> Result<(Verdict, Vec<u8>), Unreadable> {
    let (mut story, mut html) = (report::Story::default(), Vec::new());
    let verdict = verify::judge(source, path, trust, options, demands, Some(&mut story))?;
    report::write(&mut html, path, &verdict, &story).map_err(unwritable(path))?;
    Ok((verdict, html))
}

fn unwritable(file: &Path) -> impl Fn(std::io::Error) -> Unreadable {
    |source| Unreadable::Report { path: file.to_owned(), source }
}
