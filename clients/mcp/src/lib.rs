//! Governs the tool calls of an MCP server.
//!
//! [`run`] stands between a client on standard input and output and a server that it starts. It
//! forwards a `tools/call` only under a permit, and all else as it came.

mod call;
mod failure;
mod pending;
mod pool;
mod protocol;
mod relay;
mod server;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use gec_client::Agent;
pub use gec_client::{Credentials, CredentialsError};
pub use protocol::action::{Namespace, TOOL_ACTIONS, of_tool};
pub use relay::{run, run_with};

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

/// What [`run_with`] takes besides the [`Options`].
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Extras {
    /// A file to which each acknowledgement is appended.
    pub acknowledgements: Option<PathBuf>,
    /// The end user of the task, which is one run of the gateway.
    pub on_behalf_of: Option<String>,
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
}
