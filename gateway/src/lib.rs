//! Governs the tool calls of an MCP server.
//!
//! [`run`] stands between a client on standard input and output and a server that it starts. It
//! forwards a `tools/call` only under a permit, and all else as it came.

mod call;
mod credentials;
mod link;
mod pending;
mod pool;
mod protocol;
mod relay;
mod server;
mod session;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

pub use credentials::{Credentials, CredentialsError};
pub use protocol::action::{Namespace, TOOL_ACTIONS};
pub use relay::run;

#[derive(Clone)]
pub struct Options {
    pub credentials: PathBuf,
    /// The server's program and its arguments.
    pub command: Vec<OsString>,
    pub namespace: Option<Namespace>,
    /// How long the GEC has to answer.
    pub timeout: Duration,
    /// How long a session may be idle. A tool that is running does not keep it open.
    pub session_timeout: Duration,
    pub require_hardware: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error("cannot start the server {program:?}: {cause}")]
    Start { program: OsString, cause: std::io::Error },
}
