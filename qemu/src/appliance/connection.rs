//! The host's end of the connection to an appliance.

use std::io;
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(5);

/// Tries once. Two threads carry the stream's bytes over TCP, until either end closes. It fails
/// with [`io::ErrorKind::PermissionDenied`] if the appliance serves another host than `secret`'s.
pub fn connect(address: impl ToSocketAddrs, secret: &[u8; 32]) -> io::Result<UnixStream> {
    let address = address.to_socket_addrs()?.find(|address| address.is_ipv4());
    let address = address.ok_or_else(|| io::Error::other("it has no IPv4 address"))?;
    let remote = TcpStream::connect_timeout(&address, PATIENCE)?;
    remote.set_read_timeout(Some(PATIENCE))?;
    let (mut reader, mut writer) = gec_channel::connect(remote.try_clone()?, secret)?;
    remote.set_read_timeout(None)?;

    let (stream, local) = UnixStream::pair()?;
    let ends = || Ok::<_, io::Error>((local.try_clone()?, remote.try_clone()?));
    let (inward, outward) = (ends()?, ends()?);
    let end = |(local, remote): (UnixStream, TcpStream)| {
        let _may_have_ended = (local.shutdown(Shutdown::Both), remote.shutdown(Shutdown::Both));
    };
    thread::Builder::new().spawn(move || {
        let _ends_either_way = io::copy(&mut reader, &mut &inward.0);
        end(inward);
    })?;
    thread::Builder::new().spawn(move || {
        let _ends_either_way = io::copy(&mut &outward.0, &mut writer);
        end(outward);
    })?;
    Ok(stream)
}
