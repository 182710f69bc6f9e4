//! What only the parties outside the enclave read or write. The guest is built without it.

pub mod card;
pub mod consistency;
pub mod jwks;
pub mod note;
pub mod order;
pub mod outline;
pub mod receipt;
pub mod release;
pub mod schema;
pub mod trust;
