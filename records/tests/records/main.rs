mod amount;
mod chain;
mod checkpoint;
mod cose;
mod fast_paths;
mod fixtures;
mod json;
mod jws;
mod merkle;
#[path = "../../../tests/support/needs.rs"]
mod needs;
mod receipt;
mod signature;
mod time;
mod vectors;
mod wire;
