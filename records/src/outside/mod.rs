//! What only the parties outside the enclave read or write. The guest is built without it.

pub mod consistency;
pub mod jwks;
pub mod order;
pub mod receipt;
pub mod schema;
pub mod trust;
