//! One test binary for the crate. `fixtures` makes evidence; the other modules state promises.

mod appraisal;
mod fixtures;
mod live_tpm;
