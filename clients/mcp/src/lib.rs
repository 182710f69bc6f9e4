//! Governs the tools, resources and prompts of an MCP server.
//!
//! [`run`] stands between a client on standard input and output and a server that it starts, and
//! [`run_with`] can speak Streamable HTTP on either side. It forwards a call only under a permit,
//! and all else as it came.

mod call;
mod client;
mod failure;
mod gateway;
mod held;
mod link;
mod pending;
mod pool;
mod protocol;
mod refusals;
mod server;
mod token;
mod tools;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use gateway::{run, run_with};
use gec_client::Agent;
pub use gec_client::{Credentials, CredentialsError};
pub use gec_transport::tls::TlsFiles;
pub use protocol::action::{ALL_ACTIONS, MCP_TYPES, Namespace, TOOL_ACTIONS, of_tool};

#[derive(Clone)]
pub struct Options {
    pub credentials: PathBuf,
    /// The server's program and its arguments, unless there is an [`Extras::upstream`].
    pub command: Vec<OsString>,
    pub namespace: Option<Namespace>,
    /// How long the GEC has to answer.
    pub timeout: Duration,
    /// How long a session may be idle. A tool that is running does not keep it open.
    pub session_timeout: Duration,
    pub require_hardware: bool,
}

/// What [`run_with`] takes besides the [`Options`].
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Extras {
    /// A file to which each acknowledgement is appended.
    pub acknowledgements: Option<PathBuf>,
    /// The end user of the task, which is one run of the gateway.
    pub on_behalf_of: Option<String>,
    /// How long a call waits for a human before the client is told to make it again. By default
    /// that is 30 seconds, and no limit for a client that is known to have no timeout.
    pub approval_wait: Option<Duration>,
    /// In place of standard input and output.
    pub listen: Option<Listen>,
    /// In place of [`Options::command`].
    pub upstream: Option<Upstream>,
}

/// Where clients reach the gateway over HTTP. Beyond loopback it needs both a token and TLS.
#[derive(Clone)]
pub struct Listen {
    pub address: SocketAddr,
    /// Holds the bearer token that clients must send. It is made if it is missing.
    pub token_file: Option<PathBuf>,
    pub tls: Option<TlsFiles>,
}

/// Where the gateway reaches a server over HTTP.
#[derive(Clone)]
pub struct Upstream {
    pub url: String,
    /// Holds the bearer token that the server wants.
    pub token_file: Option<PathBuf>,
    /// PEM. Without it, the public roots are trusted.
    pub ca: Option<PathBuf>,
}

impl Options {
    /// Reads the credentials afresh, so that a renewed mandate needs no restart.
    fn agent(&self, acknowledgements: Option<&Path>) -> Result<Agent, CredentialsError> {
        let mut agent = Agent::load(&self.credentials)?;
        agent.require_hardware = self.require_hardware;
        acknowledgements.map(|path| agent.keep_acknowledgements(path)).transpose()?;
        Ok(agent)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
    #[error("cannot start the server {program:?}: {cause}")]
    Start { program: OsString, cause: std::io::Error },
    #[error(transparent)]
    File(#[from] gec_os::file::FileError),
    #[error("{path} must hold a bearer token of {rule}")]
    Token { path: PathBuf, rule: &'static str },
    #[error("{0} is not a loopback address, so it needs a bearer token")]
    OpenToAll(SocketAddr),
    #[error(transparent)]
    Listen(#[from] gec_transport::server::ServerError),
    #[error(transparent)]
    Upstream(#[from] gec_transport::http::HttpError),
}
