//! The KIA verifier: it appraises enclaves, certifies their keys and witnesses their logs.
//!
//! [`Verifier`] holds the rules and takes the time as an argument. [`router`] serves it over HTTP,
//! and [`Client`] calls it. Each change is one transaction, durable before the answer.

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod api;
mod attest;
mod challenge;
mod client;
mod error;
mod order;
mod recovery;
mod router;
mod store;
mod trust;
mod verifier;
mod witness;

pub use api::{
    AttestationStatus, Attested, Challenge, KeyStatus, MAX_WITNESS_REQUEST, NoticeStatus, Status,
    Witnessed,
};
pub use challenge::{MAX_CHALLENGES, NONCE_SECONDS};
pub use client::{Client, ClientError};
pub use error::{EntryProblem, Error, OpenError};
pub use order::{NOTHING_WITNESSED_IS_LOST, ORDER_SECONDS, REPLACEMENT_SECONDS};
pub use router::router;
pub use trust::TrustError;
pub use verifier::{Config, Verifier};
