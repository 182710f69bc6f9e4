mod api;
mod attestation;
mod fixtures;
mod orders;
mod recovery;
mod tpm;
mod witness;
