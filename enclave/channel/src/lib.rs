//! The connection between an appliance and its host: the Noise protocol over TCP, with each message
//! behind its length in two bytes.
//!
//! In the pattern KN the appliance knows its host's key, from its measured command line, and has no
//! key of its own. Its evidence stands in for one. It gives evidence to nobody but that host, so
//! whoever else answers at its address has none to show.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use snow::{Builder, HandshakeState, StatelessTransportState};

const PROTOCOL: &str = "Noise_KN_25519_AESGCM_SHA256";
const PROLOGUE: &[u8] = b"gec-appliance/v1";
const MAX_MESSAGE: usize = u16::MAX as usize;
const TAG: usize = 16;
/// An ephemeral key and a tag.
const MAX_HANDSHAKE: usize = 32 + TAG;

/// The host's side. `secret` is its X25519 key. It fails with [`ErrorKind::PermissionDenied`] if the
/// appliance knows another.
pub fn connect(mut stream: TcpStream, secret: &[u8; 32]) -> io::Result<(Reader, Writer)> {
    let state = builder().and_then(|it| it.local_private_key(secret)?.build_initiator());
    let mut state = state.map_err(io::Error::other)?;
    greet(&mut state, &mut stream)?;
    hear(&mut state, &mut stream)?;
    let (mut reader, mut writer) = split(state, stream)?;
    writer.send(&[])?;
    reader.receive().map(|()| (reader, writer))
}

/// The appliance's side. It returns only once the caller has shown that it holds the key of `host`.
pub fn accept(mut stream: TcpStream, host: &[u8; 32]) -> io::Result<(Reader, Writer)> {
    let state = builder().and_then(|it| it.remote_public_key(host)?.build_responder());
    let mut state = state.map_err(io::Error::other)?;
    hear(&mut state, &mut stream)?;
    greet(&mut state, &mut stream)?;
    let (mut reader, mut writer) = split(state, stream)?;
    // Anyone could have sent the handshake's first message.
    reader.receive()?;
    writer.send(&[]).map(|()| (reader, writer))
}

fn builder() -> Result<Builder<'static>, snow::Error> {
    Builder::new(PROTOCOL.parse()?).prologue(PROLOGUE)
}

fn greet(state: &mut HandshakeState, stream: &mut TcpStream) -> io::Result<()> {
    let mut message = [0; 2 + MAX_HANDSHAKE];
    let length = state.write_message(&[], &mut message[2..]).map_err(io::Error::other)?;
    write_framed(stream, &mut message, length)
}

fn hear(state: &mut HandshakeState, stream: &mut TcpStream) -> io::Result<()> {
    let mut room = [0; MAX_HANDSHAKE];
    state.read_message(read_framed(stream, &mut room)?, &mut []).map(drop).map_err(forged)
}

fn split(state: HandshakeState, stream: TcpStream) -> io::Result<(Reader, Writer)> {
    let keys = Arc::new(state.into_stateless_transport_mode().map_err(io::Error::other)?);
    stream.set_nodelay(true)?;
    let reader = Reader {
        stream: BufReader::new(stream.try_clone()?),
        keys: keys.clone(),
        count: 0,
        sealed: vec![0; MAX_MESSAGE],
        plain: vec![0; MAX_MESSAGE],
        unread: 0..0,
    };
    Ok((reader, Writer { stream, keys, count: 0, sealed: vec![0; 2 + MAX_MESSAGE] }))
}

/// The message begins at the third byte.
fn write_framed(stream: &mut TcpStream, buffer: &mut [u8], length: usize) -> io::Result<()> {
    buffer[..2].copy_from_slice(&u16::try_from(length).map_err(io::Error::other)?.to_be_bytes());
    stream.write_all(&buffer[..2 + length])
}

fn read_framed<'a>(stream: &mut impl Read, room: &'a mut [u8]) -> io::Result<&'a [u8]> {
    let mut length = [0; 2];
    stream.read_exact(&mut length)?;
    let too_long = || io::Error::new(ErrorKind::InvalidData, "it speaks another protocol");
    let message = room.get_mut(..u16::from_be_bytes(length).into()).ok_or_else(too_long)?;
    stream.read_exact(message).map(|()| &*message)
}

fn forged(_: snow::Error) -> io::Error {
    io::Error::new(ErrorKind::PermissionDenied, "a message was altered, or is under another key")
}

pub struct Reader {
    stream: BufReader<TcpStream>,
    keys: Arc<StatelessTransportState>,
    count: u64,
    sealed: Vec<u8>,
    plain: Vec<u8>,
    unread: std::ops::Range<usize>,
}

impl Reader {
    fn receive(&mut self) -> io::Result<()> {
        let sealed = read_framed(&mut self.stream, &mut self.sealed)?;
        let length = self.keys.read_message(self.count, sealed, &mut self.plain).map_err(forged)?;
        (self.count, self.unread) = (self.count + 1, 0..length);
        Ok(())
    }
}

impl Read for Reader {
    /// A timeout between messages can be tried again. One within a message has lost its start.
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            if self.stream.fill_buf()?.is_empty() {
                return Ok(0);
            }
            self.receive().map_err(io::Error::other)?;
        }
        let length = (&self.plain[self.unread.clone()]).read(out)?;
        self.unread.start += length;
        Ok(length)
    }
}

pub struct Writer {
    stream: TcpStream,
    keys: Arc<StatelessTransportState>,
    count: u64,
    sealed: Vec<u8>,
}

impl Writer {
    fn send(&mut self, plain: &[u8]) -> io::Result<()> {
        let sealed = self.keys.write_message(self.count, plain, &mut self.sealed[2..]);
        self.count += 1;
        write_framed(&mut self.stream, &mut self.sealed, sealed.map_err(io::Error::other)?)
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let part = &bytes[..bytes.len().min(MAX_MESSAGE - TAG)];
        self.send(part).map(|()| part.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests;
