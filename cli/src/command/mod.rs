//! One module for each group of commands.

pub mod access;
pub mod audit;
pub mod backup;
pub mod compliance;
pub mod console;
pub mod database;
pub mod escalation;
pub mod export;
pub mod fault;
pub mod governance;
pub mod inspect;
pub mod maintain;
pub mod mcp;
pub mod policy;
pub mod principal;
pub mod privacy;
pub mod recover;
pub mod request;
pub mod setup;
pub mod verify;

pub use crate::report::{Report, refusal_code, shown, word};
