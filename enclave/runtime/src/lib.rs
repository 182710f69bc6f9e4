//! The only process of the measured guest.

pub mod guest;
pub mod tpm;
