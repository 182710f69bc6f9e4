//! The host's end of the wire protocol.

use std::io::{BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use gec_records::outcome::Code;
use gec_records::wire::{self, Command, Numbering, Reply};

use crate::Error;

/// [`wire::Answer`], owning its bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    Done(Vec<u8>),
    Refused {
        code: Code,
        detail: String,
    },
    Held(Code),
    /// An identity, evidence or the end of a package, in the order of the wire's fields.
    Pair(Vec<u8>, Vec<u8>),
}

impl Answer {
    pub fn done(self) -> Result<Vec<u8>, Error> {
        match self {
            Self::Done(bytes) => Ok(bytes),
            other => Err(other.unwanted()),
        }
    }

    pub fn pair(self) -> Result<(Vec<u8>, Vec<u8>), Error> {
        match self {
            Self::Pair(first, second) => Ok((first, second)),
            other => Err(other.unwanted()),
        }
    }

    fn unwanted(self) -> Error {
        match self {
            Self::Refused { code, detail } => Error::Enclave { code, detail },
            _ => Error::Link("the answer does not fit the command".into()),
        }
    }
}

pub struct Link {
    pub(crate) sender: Sender,
    pub(crate) receiver: Receiver,
}

pub(crate) struct Sender {
    stream: UnixStream,
    numbering: Numbering,
    unsent: Vec<u8>,
}

pub(crate) struct Receiver {
    stream: BufReader<UnixStream>,
    numbering: Numbering,
}

fn broken(cause: impl std::fmt::Display) -> Error {
    Error::Link(cause.to_string())
}

impl Link {
    pub fn new(stream: &UnixStream, timeout: Duration) -> Result<Self, Error> {
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Self {
            sender: Sender {
                stream: stream.try_clone()?,
                numbering: Numbering::default(),
                unsent: Vec::new(),
            },
            receiver: Receiver {
                stream: BufReader::with_capacity(256 << 10, stream.try_clone()?),
                numbering: Numbering::default(),
            },
        })
    }

    /// One command and its answer. New entries are appended to `entries`.
    pub fn call(&mut self, command: &Command<'_>, entries: &mut Vec<u8>) -> Result<Answer, Error> {
        self.sender.queue(command)?;
        self.sender.flush()?;
        self.receiver.receive(entries, &mut Vec::new())
    }
}

impl Sender {
    pub fn queue(&mut self, command: &Command<'_>) -> Result<(), Error> {
        self.numbering.encode(command, &mut self.unsent).map_err(broken)
    }

    pub fn flush(&mut self) -> Result<(), Error> {
        self.stream.write_all(&std::mem::take(&mut self.unsent)).map_err(broken)
    }
}

impl Receiver {
    /// New entries are appended to `entries`, and new data keys to `keys`.
    pub fn receive(&mut self, entries: &mut Vec<u8>, keys: &mut Vec<u8>) -> Result<Answer, Error> {
        loop {
            let mut header = [0; 4];
            self.stream
                .read_exact(&mut header)
                .map_err(|error| broken(format_args!("it stopped answering ({error})")))?;
            let mut frame = vec![0; wire::frame_length(header).map_err(broken)?];
            self.stream.read_exact(&mut frame).map_err(broken)?;
            let reply: Reply<'_> = self.numbering.decode(&frame).map_err(broken)?;
            entries.extend_from_slice(reply.entries);
            return Ok(match reply.answer {
                wire::Answer::Continued => continue,
                wire::Answer::Keys(new) => {
                    keys.extend_from_slice(new);
                    continue;
                }
                wire::Answer::Done(bytes) => Answer::Done(bytes.into()),
                wire::Answer::Held(code) => Answer::Held(code),
                wire::Answer::Refused { code, detail } => {
                    Answer::Refused { code, detail: detail.into() }
                }
                wire::Answer::Identity { ek_certificate: first, ak_public: second }
                | wire::Answer::Evidence { evidence: first, activation: second }
                | wire::Answer::Package { text: first, statement: second } => {
                    Answer::Pair(first.into(), second.into())
                }
            });
        }
    }
}
