//! The Governing Enforcement Component, as a state machine from commands and time to log entries
//! and answers. It holds the signing key, and has no I/O, no allocator and no unsafe code.
//!
//! Every change of state is a log entry. An operation checks what it is asked, then records
//! events; `state::apply` alone turns events into state, both live and when the log is replayed.
#![no_std]
#![deny(clippy::indexing_slicing, clippy::string_slice, clippy::unwrap_used, clippy::expect_used)]
#![deny(clippy::panic, clippy::unreachable, clippy::arithmetic_side_effects)]
#![allow(clippy::result_large_err, reason = "a refusal carries its text, and cannot be boxed")]

#[macro_use]
mod refusal;

mod access;
mod alert;
mod approval;
mod audit;
mod commitment;
mod constraint;
mod deadline;
mod decision;
mod earlier;
mod enclave;
mod escalation;
mod facts;
mod gateway;
mod identity;
mod intent;
mod judgement;
mod lifecycle;
pub mod limits;
mod list;
mod log;
mod mandate;
mod memory;
mod operation;
mod permit;
mod platform;
mod privacy;
mod prohibition;
mod registry;
mod reported;
mod request;
mod restore;
mod sar;
mod scratch;
mod session;
mod state;
mod waiting;
mod witness;

pub use enclave::{Enclave, Handled};
pub use identity::Boot;
pub use judgement::{Addition, Facts, Judgement, NoFacts, Topic};
pub use platform::{CARD, Finder, Found, Platform, Question, Verdict};
pub use privacy::{holds_personal_data, subject_tag};
pub use refusal::Refusal;
pub use state::State;

/// The version in the binding.
pub const KERNEL_VERSION: &str = concat!("gec ", env!("CARGO_PKG_VERSION"));
