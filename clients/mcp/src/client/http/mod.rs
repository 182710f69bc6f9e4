//! Any number of clients, over Streamable HTTP: with sessions up to revision 2025-11-25, and
//! stateless from 2026-07-28.

mod access;
mod endpoint;
mod sessions;
mod streams;

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use gec_transport::server::Server;

use self::access::Access;
use self::sessions::Sessions;
use crate::gateway::Gateway;
use crate::{Error, Listen};

const PATH: &str = "/mcp";
const REVIEW: Duration = Duration::from_millis(100);

/// Prints its URL, and serves until `stop` is set.
pub fn serve(gateway: &Arc<Gateway>, listen: &Listen, stop: &AtomicBool) -> Result<bool, Error> {
    let access = Access::new(listen)?;
    let sessions = Arc::new(Sessions::new(Arc::clone(gateway)));
    let router = endpoint::router(Arc::clone(gateway), access, Arc::clone(&sessions));
    let listening = Server::bind(listen.address, listen.tls.clone())?.spawn(router)?;
    let _may_be_closed = writeln!(std::io::stdout(), "{}{PATH}", listening.url());

    let closed_well = thread::scope(|scope| {
        while !stop.load(SeqCst) {
            for running in sessions.take_ended() {
                scope.spawn(|| running.end(stop));
            }
            thread::sleep(REVIEW);
        }
        let last = sessions.take_all();
        last.iter().for_each(|running| running.0.link.close(|| true));
        gateway.close_during(|| {
            let ending: Vec<_> = last.into_iter().map(|it| scope.spawn(|| it.end(stop))).collect();
            ending.into_iter().all(|ending| ending.join().is_ok())
        })
    });
    Ok(closed_well)
}
