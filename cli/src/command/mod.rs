//! One module for each group of commands.

pub mod access;
pub mod audit;
pub mod backup;
pub mod bench;
pub mod compliance;
pub mod console;
pub mod database;
pub mod demo;
pub mod escalation;
pub mod export;
pub mod fault;
pub mod governance;
pub mod init;
pub mod inspect;
pub mod maintain;
pub mod mcp;
pub mod party;
pub mod policy;
pub mod principal;
pub mod privacy;
pub mod recover;
pub mod request;
pub mod segments;
pub mod serve;
pub mod setup;
pub mod trust;

pub use gec_operator::{refusal_code, shown};

pub use crate::report::{Report, word};

pub fn verify(arguments: &gec_verify::Arguments) -> anyhow::Result<Report> {
    let verdict = gec_verify::run(arguments)?;
    Report::of(verdict.valid, &verdict)
}
