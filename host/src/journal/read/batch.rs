//! A batch, and its bytes in the journal.
//!
//! Each is [`MARK`], a letter that names its [`Checksum`], a 4-byte big-endian length, 8 bytes of
//! the body's checksum, and the body in postcard. One sync covers one batch, so only the last can
//! be torn.

use std::io;

use gec_records::entry::{Entry, Line, lines};
use gec_records::json::DecodeError;
use gec_records::{Digest, Time};
use serde::{Deserialize, Serialize};

/// No JSON text holds a zero byte, so no entry can pass for the start of a batch.
pub const MARK: &[u8; 3] = b"\0GE";
/// The bytes of a batch before its body.
pub const FRAMING: usize = 16;

/// It finds torn writes and a failing disk. Edits are for the hash chain to find.
#[derive(Debug, Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Checksum {
    /// The only one that a file of version 1 has.
    Sha256 = b'C',
    /// Ten times as fast, which counts because each batch is read again several times.
    Xxh3 = b'X',
}

impl Checksum {
    fn named_in(framing: &[u8]) -> Option<Self> {
        let letter = *framing.strip_prefix(MARK)?.first()?;
        [Self::Sha256, Self::Xxh3].into_iter().find(|known| *known as u8 == letter)
    }

    fn of(self, body: &[u8]) -> [u8; 8] {
        match self {
            Self::Sha256 => Digest::of(body).0.as_chunks().0[0],
            Self::Xxh3 => xxhash_rust::xxh3::xxh3_64(body).to_be_bytes(),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Batch {
    /// The size of the log with this batch in it.
    pub size: u64,
    /// One a line. A stub is followed by as many empty lines as make up its entry's length.
    pub entries: Vec<u8>,
    /// The GEC's signature over the log so far.
    pub checkpoint: Vec<u8>,
    /// The SARs and evidence that the entries name by hash.
    pub attachments: Vec<Vec<u8>>,
}

/// A batch as it is stored. It is written as text, which postcard copies whole, and read as bytes,
/// which need no check.
#[derive(Serialize, Deserialize)]
struct Body<Part> {
    size: u64,
    entries: Part,
    checkpoint: Part,
    attachments: Vec<Part>,
}

impl Batch {
    pub fn attachment_of(&self, line: &[u8]) -> Option<&[u8]> {
        self.attachments.first()?;
        let hash = attachment_hash(&Entry::from_line(line).ok()?)?;
        self.attachments.iter().map(Vec::as_slice).find(|attachment| Digest::of(attachment) == hash)
    }

    pub(crate) fn last_time(&self) -> Result<Time, DecodeError> {
        Ok(match Line::read(lines(&self.entries).last().unwrap_or_default())? {
            Line::Whole(entry) => entry.timestamp,
            Line::Expired(stub) => stub.timestamp,
        })
    }

    pub(crate) fn encode(&self, checksum: Checksum) -> io::Result<Vec<u8>> {
        let text = |bytes| std::str::from_utf8(bytes).map_err(io::Error::other);
        let attachments =
            self.attachments.iter().map(|bytes| text(bytes)).collect::<Result<_, _>>()?;
        let body = Body {
            size: self.size,
            entries: text(&self.entries)?,
            checkpoint: text(&self.checkpoint)?,
            attachments,
        };
        let mut bytes = Vec::with_capacity(self.entries.len() + 1024);
        bytes.resize(FRAMING, 0);
        let mut bytes = postcard::to_extend(&body, bytes).map_err(io::Error::other)?;
        let (framing, body) = bytes.split_at_mut(FRAMING);
        let length = u32::try_from(body.len()).map_err(io::Error::other)?.to_be_bytes();
        framing
            .copy_from_slice(&[&MARK[..], &[checksum as u8], &length, &checksum.of(body)].concat());
        Ok(bytes)
    }
}

/// The hash by which an entry names its SAR or its evidence.
fn attachment_hash(entry: &Entry<'_>) -> Option<Digest> {
    use gec_records::event::EventType;
    let field = match entry.payload.get("event_type")?.decode().ok()? {
        EventType::SarGenerated => "sar_hash",
        EventType::EnclaveAttested => "evidence_hash",
        _ => return None,
    };
    entry.payload.get("record")?.get(field)?.decode().ok()
}

/// How long the batch is that starts with `framing`, if one does.
pub fn stored_length(framing: &[u8; FRAMING]) -> Option<u64> {
    let length = Checksum::named_in(framing).and(framing[MARK.len() + 1..].first_chunk())?;
    Some(FRAMING as u64 + u64::from(u32::from_be_bytes(*length)))
}

/// The bytes of a batch, whose checksum holds.
pub struct Framed {
    pub bytes: Vec<u8>,
    /// The size of the log with this batch in it.
    pub size: u64,
}

impl Framed {
    pub fn check(bytes: Vec<u8>) -> Option<Self> {
        let (framing, body) = bytes.split_at_checked(FRAMING)?;
        let (size, _) = postcard::take_from_bytes(body).ok()?;
        framing.ends_with(&Checksum::named_in(framing)?.of(body)).then_some(Self { bytes, size })
    }

    pub fn checksum(&self) -> Option<Checksum> {
        Checksum::named_in(&self.bytes)
    }

    pub fn decode(self) -> Option<Batch> {
        let Self { mut bytes, size } = self;
        let body: Body<&[u8]> = postcard::from_bytes(bytes.get(FRAMING..)?).ok()?;
        let checkpoint = body.checkpoint.into();
        let attachments = body.attachments.into_iter().map(Vec::from).collect();
        let start = body.entries.as_ptr().addr() - bytes.as_ptr().addr();
        bytes.truncate(start + body.entries.len());
        bytes.drain(..start);
        Some(Batch { size, entries: bytes, checkpoint, attachments })
    }
}
