//! The audits of GAR 4 that look at the log: Type 1, Type 4 and Type 5.

mod access;
mod coverage;
mod package;
mod report;
mod scan;
mod self_audit;

pub(crate) use scan::Scan;
