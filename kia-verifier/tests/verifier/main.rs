mod api;
mod attestation;
#[path = "../../../tests/support/cluster.rs"]
mod cluster;
mod fixtures;
mod orders;
mod recovery;
mod stores;
mod tpm;
mod witness;
