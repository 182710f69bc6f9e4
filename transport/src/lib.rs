//! HTTPS between the parties. The client is always here; the `server` feature adds the other end.

#[cfg(feature = "server")]
pub mod budget;
pub mod http;
#[cfg(feature = "server")]
pub mod problem;
pub mod tls;

#[cfg(feature = "server")]
pub use tls::server;
