//! A batch, and its bytes in the journal.
//!
//! Each is [`MARK`], a 4-byte big-endian length, the first 8 bytes of the body's SHA-256, and the
//! body in postcard. One sync covers one batch, so only the last can be torn.

use std::io;

use gec_records::Digest;
use gec_records::entry::Entry;
use serde::{Deserialize, Serialize};

/// No JSON text holds a zero byte, so no entry can pass for the start of a batch.
pub const MARK: &[u8; 4] = b"\0GEC";
/// The bytes of a batch before its body.
pub const FRAMING: usize = 16;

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

/// A batch as it is stored. Postcard copies each part whole.
#[derive(Serialize, Deserialize)]
struct Body<'a> {
    size: u64,
    entries: &'a str,
    checkpoint: &'a str,
    #[serde(borrow)]
    attachments: Vec<&'a str>,
}

impl Batch {
    pub fn attachment_of(&self, line: &[u8]) -> Option<&[u8]> {
        self.attachments.first()?;
        let hash = attachment_hash(&Entry::from_line(line).ok()?)?;
        self.attachments.iter().map(Vec::as_slice).find(|attachment| Digest::of(attachment) == hash)
    }

    pub(crate) fn encode(&self) -> io::Result<Vec<u8>> {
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
        framing.copy_from_slice(&[&MARK[..], &length, &Digest::of(body).0[..8]].concat());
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
    let length = framing.strip_prefix(MARK)?.first_chunk()?;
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
        Digest::of(body).0.starts_with(&framing[8..]).then_some(Self { bytes, size })
    }

    pub fn decode(&self) -> Option<Batch> {
        let body: Body<'_> = postcard::from_bytes(&self.bytes[FRAMING..]).ok()?;
        Some(Batch {
            size: body.size,
            entries: body.entries.into(),
            checkpoint: body.checkpoint.into(),
            attachments: body.attachments.into_iter().map(Vec::from).collect(),
        })
    }
}
