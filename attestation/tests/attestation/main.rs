//! One test binary for the crate. `fixtures` makes evidence; the other modules state promises.

mod appraisal;
mod certificates;
mod fixtures;
mod live_tpm;
mod machines;
mod manifests;
#[path = "../../../tests/support/needs.rs"]
mod needs;
mod parsers;
mod snp;
mod tpm;
mod vectors;
