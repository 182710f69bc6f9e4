//! The ways in which the gateway reaches a server.

mod process;
mod remote;

use std::sync::Arc;

pub use remote::Endpoint;

use crate::Error;
use crate::link::Link;

/// What it says goes to [`Link::hear`].
pub trait Server: Send {
    fn has_ended(&mut self) -> bool;
    /// Whether the last of what it said has been heard.
    fn is_silent(&self) -> bool;
    /// Asks it to end now.
    fn terminate(&mut self);
    /// Ends what is left of it, and returns whether it had ended well.
    fn finish(&mut self) -> bool;
}

/// Dropping it tells the server that no more will come.
pub trait Input: Send {
    fn send(&mut self, line: &[u8]) -> std::io::Result<()>;
}

type Started = (Box<dyn Server>, Box<dyn Input>);

pub fn start(link: &Arc<Link>) -> Result<Started, Error> {
    match &link.gateway.endpoint {
        Some(endpoint) => Ok(remote::start(endpoint.clone(), Arc::clone(link))),
        None => process::start(Arc::clone(link)),
    }
}
