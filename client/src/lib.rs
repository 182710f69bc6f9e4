//! Signs requests to a GEC, retries them safely, and believes only what the enclave has signed.

mod caller;
mod client;

pub use caller::{Caller, Extras, MandateTerms, new_uuid};
pub use client::{Answer, Attestation, Client, Error};
