//! Keeps programs that depend on `gec-service` compiling. A new one takes the crate that it needs.

pub use gec_database as database;
pub use gec_os::{file, keyfile, lock, now, random};
pub use gec_transport::{http, problem, server, tls};

pub mod room {
    pub use gec_transport::budget::{MemoryBudget as Room, Share, Workers};
}
