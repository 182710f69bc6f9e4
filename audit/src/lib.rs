//! Offline verification of exports and Audit Packages.
//!
//! [`verify`] believes only the trust file that it is given. It shares the record types with the
//! core, and none of its logic: whatever the core worked out is worked out again here.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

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

pub use finding::{Code, Disclosure, Finding, Place, Remark, Warning};
pub use verdict::{Counts, Verdict};
pub use verify::{Options, Progress, Unreadable, clear_report, verify, verify_against_itself};
