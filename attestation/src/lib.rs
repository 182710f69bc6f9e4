//! Parses and appraises attestation evidence.
//!
//! The crate does no I/O and reads no clock: times are Unix seconds, passed in. Parsing gives a
//! value that is only a claim, and its `verify` is the one way to the type that an appraisal takes.
//!
//! | Claim | Checked against | Gives |
//! |---|---|---|
//! | EK certificate | [`endorsement::Roots`] | [`endorsement::VerifiedEndorsement`] |
//! | [`key::AttestationKey`] | the TPM's answer to [`credential::make`] | a key to trust quotes from |
//! | [`quote::Quote`] | that key and the binding | [`quote::VerifiedQuote`] |
//! | [`corim::Corim`] | the authorised signers | [`corim::References`] |
//! | all of these and an [`eventlog::EventLog`] | [`appraise`] | [`Appraisal`] |
//! | [`snp::Report`] | its chain, a policy and the binding | what [`snp::appraise`] takes |

#![cfg_attr(not(test), deny(clippy::unwrap_used, clippy::expect_used, clippy::panic))]
#![cfg_attr(not(test), deny(clippy::indexing_slicing))]

mod appraisal;
pub mod corim;
pub mod credential;
pub mod ear;
pub mod enclave;
pub mod encoding;
pub mod endorsement;
pub mod eventlog;
pub mod inspect;
pub mod key;
pub mod makers;
mod pcr;
mod public_key;
pub mod quote;
pub mod release;
pub mod snp;
mod wire;
pub mod x509;

pub use appraisal::{Appraisal, AppraisalError, Cause, Difference, appraise};
pub use pcr::{HashAlgorithm, Pcrs};
pub use wire::Malformed;
