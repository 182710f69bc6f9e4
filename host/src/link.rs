//! The host's end of the wire protocol.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use gec_records::outcome::Code;
use gec_records::wire::{self, Command, Numbering, Reply};

use crate::Error;

/// A frame's version and number.
const MAX_PREFIX: usize = 11;
/// A buffer keeps this much from one frame to the next.
const KEPT_BYTES: usize = 2 << 20;
/// How often a silent enclave is looked at.
const LOOK: Duration = Duration::from_millis(100);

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
    /// Of the next frame.
    number: u64,
    unsent: Vec<u8>,
}

/// A command in its wire form. It gets its frame, and so its number, when its turn comes.
pub(crate) struct Message(Vec<u8>);

impl Message {
    pub fn of(command: &Command<'_>) -> Result<Self, Error> {
        let message = postcard::to_allocvec(command).ok();
        let message = message.filter(|message| message.len() <= wire::MAX_FRAME - MAX_PREFIX);
        message.map(Self).ok_or_else(|| Error::Stored("a command is too large for a frame".into()))
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }
}

pub(crate) struct Receiver {
    stream: BufReader<Watched>,
    numbering: Numbering,
    frame: Vec<u8>,
}

/// Waits for an enclave that is at work until `timeout`, and for one that is not much less.
struct Watched {
    stream: UnixStream,
    timeout: Duration,
    watch: Option<(Duration, Box<dyn Fn() -> bool + Send + Sync>)>,
}

impl Read for Watched {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let Some((limit, is_at_work)) = &self.watch else { return self.stream.read(out) };
        // Looks are counted, and not time, since this process too may have been standing still.
        let (began, mut idle) = (Instant::now(), Duration::ZERO);
        loop {
            match self.stream.read(out) {
                Err(silence) if silence.kind() == ErrorKind::WouldBlock => {
                    // An idle guest wakes now and then, so one look at work does not clear it.
                    idle = if is_at_work() { idle.saturating_sub(3 * LOOK) } else { idle + LOOK };
                    if idle >= *limit {
                        return Err(io::Error::other("it is hung: it is doing no work"));
                    } else if began.elapsed() >= self.timeout {
                        return Err(silence);
                    }
                }
                read => return read,
            }
        }
    }
}

fn broken(cause: impl std::fmt::Display) -> Error {
    Error::Link(cause.to_string())
}

impl Link {
    pub fn new(stream: &UnixStream, timeout: Duration) -> Result<Self, Error> {
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Self {
            sender: Sender { stream: stream.try_clone()?, number: 0, unsent: Vec::new() },
            receiver: Receiver {
                stream: BufReader::with_capacity(
                    256 << 10,
                    Watched { stream: stream.try_clone()?, timeout, watch: None },
                ),
                numbering: Numbering::default(),
                frame: Vec::new(),
            },
        })
    }

    /// From now on, gives up on an enclave that has owed an answer for `limit` without working.
    pub(crate) fn watch(
        &mut self,
        limit: Duration,
        is_at_work: impl Fn() -> bool + Send + Sync + 'static,
    ) -> Result<(), Error> {
        let watched = self.receiver.stream.get_mut();
        watched.watch = Some((limit, Box::new(is_at_work)));
        Ok(watched.stream.set_read_timeout(Some(LOOK))?)
    }

    /// One command and its answer. New entries are appended to `entries`.
    pub fn call(&mut self, command: &Command<'_>, entries: &mut Vec<u8>) -> Result<Answer, Error> {
        self.sender.queue(&Message::of(command)?)?;
        self.sender.flush()?;
        self.receiver.receive(entries, &mut Vec::new())
    }
}

impl Sender {
    pub fn queue(&mut self, message: &Message) -> Result<(), Error> {
        let mut prefix = [0; MAX_PREFIX];
        let prefix =
            postcard::to_slice(&(wire::VERSION, self.number), &mut prefix).map_err(broken)?;
        let length = u32::try_from(prefix.len() + message.size()).map_err(broken)?;
        for part in [&length.to_be_bytes(), &*prefix, &message.0] {
            self.unsent.extend_from_slice(part);
        }
        self.number += 1;
        Ok(())
    }

    pub fn flush(&mut self) -> Result<(), Error> {
        self.stream.write_all(&self.unsent).map_err(broken)?;
        self.unsent.clear();
        self.unsent.shrink_to(KEPT_BYTES);
        Ok(())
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
            let length = wire::frame_length(header).map_err(broken)?;
            if self.frame.len() < length || self.frame.len() > length.max(KEPT_BYTES) {
                self.frame = vec![0; length];
            }
            let frame = &mut self.frame[..length];
            self.stream.read_exact(frame).map_err(broken)?;
            let reply: Reply<'_> = self.numbering.decode(frame).map_err(broken)?;
            entries.extend_from_slice(reply.entries);
            return Ok(match reply.answer {
                wire::Answer::Continued => continue,
                wire::Answer::Keys(new) => {
                    keys.extend_from_slice(new);
                    // The buffer is kept, and a key that is erased must not live on in it.
                    self.frame[..length].fill(0);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_enclave_is_given_up_when_it_is_idle_and_never_while_it_works() {
        use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
        let outcome = |is_at_work: fn(u32) -> bool| {
            let (ours, theirs) = UnixStream::pair().unwrap();
            let (mut link, looks) = (Link::new(&ours, Duration::MAX).unwrap(), AtomicU32::new(1));
            let answers_at_last = move || {
                let (look, mut frame) = (looks.fetch_add(1, SeqCst), Vec::new());
                if look == 8 {
                    let reply = Reply { entries: &[], answer: wire::Answer::Done(&[]) };
                    Numbering::default().encode(&reply, &mut frame).unwrap();
                    (&theirs).write_all(&frame).unwrap();
                }
                is_at_work(look)
            };
            link.watch(3 * LOOK, answers_at_last).unwrap();
            link.call(&Command::Tick, &mut Vec::new()).map_err(|error| error.to_string())
        };
        assert_eq!(outcome(|look| look % 2 == 0), Ok(Answer::Done(Vec::new())));
        assert!(outcome(|_| false).unwrap_err().contains("it is hung"));
    }

    #[test]
    fn frames_are_those_of_the_wire_format() {
        let (ours, _theirs) = UnixStream::pair().unwrap();
        let mut sender = Link::new(&ours, Duration::from_secs(1)).unwrap().sender;
        let (mut numbering, mut expected) = (Numbering::default(), Vec::new());
        for length in 0..300 {
            let command = Command::Request { token: &vec![7; length] };
            numbering.encode(&command, &mut expected).unwrap();
            sender.queue(&Message::of(&command).unwrap()).unwrap();
        }
        assert_eq!(sender.unsent, expected);
        assert!(Message::of(&Command::Request { token: &vec![0; wire::MAX_FRAME] }).is_err());
    }
}
