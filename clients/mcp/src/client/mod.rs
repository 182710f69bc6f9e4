//! The ways in which a client reaches the gateway.

pub mod http;
pub mod stdio;

use crate::protocol::Id;

pub trait Client: Send + Sync {
    /// `about` is the request that the line belongs to, if the line itself may not say. An error
    /// means that the client has left.
    fn send(&self, line: &[u8], about: Option<&Id>) -> std::io::Result<()>;
}
