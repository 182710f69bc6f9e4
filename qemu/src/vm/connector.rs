//! Reaching the guest through `vhost-device-vsock`. Version 0.3.0 stops relaying for good if a
//! client connects while QEMU is handing it the device's queues, or closes its socket just before
//! the guest accepts.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use gec_records::wire::{GUEST_PORT, READY_PORT};

use super::RETRY_INTERVAL;
use crate::file::{FileError, cannot};

#[derive(Debug)]
pub(super) struct Connector {
    socket: PathBuf,
    /// Where the guest's announcement arrives, and when to go on without it.
    announcement: Option<(UnixListener, Instant)>,
    /// The announcement and the abandoned attempts, kept open for the bridge to write to.
    held: Mutex<Vec<UnixStream>>,
}

impl Connector {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket, announcement: None, held: Mutex::default() }
    }

    pub fn socket(&self) -> &Path {
        &self.socket
    }

    /// Leaves the bridge alone until the guest has connected out through it, or until `limit`.
    pub fn expect_announcement(&mut self, limit: Instant) -> Result<(), FileError> {
        let path = PathBuf::from(format!("{}_{READY_PORT}", self.socket.display()));
        let listener = UnixListener::bind(&path).map_err(cannot("listen on", &path))?;
        listener.set_nonblocking(true).map_err(cannot("listen on", &path))?;
        self.announcement = Some((listener, limit));
        Ok(())
    }

    /// Tries once to connect to the runtime, and awaits the answer for as long as `patient` holds.
    pub fn attempt(&self, patient: impl Fn() -> bool) -> Option<UnixStream> {
        let mut held = self.held.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((listener, limit)) = &self.announcement {
            held.extend(listener.accept().map(|(announcement, _)| announcement));
            if held.is_empty() && Instant::now() < *limit {
                return None;
            }
        }
        let stream = UnixStream::connect(&self.socket).ok()?;
        match handshake(&stream, patient) {
            Ok(()) => return Some(stream),
            // Should the guest accept this one after all, it finds that it has ended.
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                held.extend(stream.shutdown(Shutdown::Write).map(|()| stream));
            }
            Err(_) => {}
        }
        None
    }
}

/// The bridge holds a request until the guest's driver is up, and closes the stream if nothing
/// listens then. A request that arrives while the driver starts can get no answer at all.
fn handshake(mut stream: &UnixStream, patient: impl Fn() -> bool) -> io::Result<()> {
    stream.set_read_timeout(Some(RETRY_INTERVAL))?;
    stream.write_all(format!("CONNECT {GUEST_PORT}\n").as_bytes())?;
    let mut reply = Vec::new();
    // A byte at a time: what follows the line is the guest's.
    while !reply.ends_with(b"\n") && reply.len() < 32 {
        let mut byte = [0];
        match stream.read_exact(&mut byte) {
            Ok(()) => reply.extend(byte),
            Err(error) if error.kind() == ErrorKind::WouldBlock && patient() => {}
            Err(error) => return Err(error),
        }
    }
    if !reply.starts_with(b"OK ") {
        return Err(ErrorKind::InvalidData.into());
    }
    stream.set_read_timeout(None)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// A connector, and the bridge's side of it.
    fn connector_in(dir: &Path) -> (Connector, UnixListener) {
        let socket = dir.join("guest");
        let bridge = UnixListener::bind(&socket).unwrap();
        bridge.set_nonblocking(true).unwrap();
        (Connector::new(socket), bridge)
    }

    fn tries(connector: &Connector, bridge: &UnixListener) -> bool {
        assert!(connector.attempt(|| false).is_none());
        bridge.accept().is_ok()
    }

    #[test]
    fn the_bridge_is_left_alone_until_the_guest_announces_itself() {
        let dir = tempfile::tempdir().unwrap();
        let (mut connector, bridge) = connector_in(dir.path());
        connector.expect_announcement(Instant::now() + Duration::from_secs(3600)).unwrap();
        assert!(!tries(&connector, &bridge));
        UnixStream::connect(dir.path().join("guest_5001")).unwrap();
        assert!(tries(&connector, &bridge));
        assert!(tries(&connector, &bridge));
    }

    #[test]
    fn a_guest_that_does_not_announce_itself_is_still_tried() {
        let dir = tempfile::tempdir().unwrap();
        let (mut connector, bridge) = connector_in(dir.path());
        assert!(tries(&connector, &bridge));
        connector.expect_announcement(Instant::now()).unwrap();
        assert!(tries(&connector, &bridge));
    }

    #[test]
    fn an_abandoned_attempt_ends_and_can_still_be_answered() {
        let dir = tempfile::tempdir().unwrap();
        let (connector, bridge) = connector_in(dir.path());
        assert!(connector.attempt(|| false).is_none());
        let (mut late, _) = bridge.accept().unwrap();
        assert_eq!(io::read_to_string(&late).unwrap(), "CONNECT 5000\n");
        late.write_all(b"OK 5000\n").unwrap();
    }
}
