//! The journal's bytes: writing a batch, and reading batches back.
//!
//! After [`HEADER`], each batch is [`MARK`], a 4-byte big-endian length, the first 8 bytes of the
//! body's SHA-256, and the body in postcard. One sync covers one batch, so only the last can be torn.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use gec_records::Digest;
use gec_records::entry::Entry;
use serde::{Deserialize, Serialize};

pub const HEADER: &[u8] = b"gec-journal/v1\n";
/// No JSON text holds a zero byte, so no entry can pass for the start of a batch.
const MARK: &[u8; 4] = b"\0GEC";
const FRAMING: usize = 16;

#[derive(Debug, thiserror::Error)]
pub enum JournalError {
    #[error("{path}: {source}")]
    Io { path: PathBuf, source: io::Error },
    #[error("{0} is not a journal of a version that this program reads")]
    Version(PathBuf),
    #[error("{path} is damaged at byte {offset}, before its end; restore it from a backup")]
    Damaged { path: PathBuf, offset: u64 },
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

/// A batch as it is stored. All of it is text, which postcard copies whole.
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

    pub(super) fn encode(&self) -> io::Result<Vec<u8>> {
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

pub struct Reader {
    file: File,
    path: PathBuf,
    offset: u64,
}

impl Reader {
    /// Starts at `offset`, which must be where a batch starts, or else at the first batch.
    pub fn open(path: &Path, offset: Option<u64>) -> Result<Self, JournalError> {
        let failed = |source| JournalError::Io { path: path.into(), source };
        let file = File::open(path).map_err(failed)?;
        let mut header = Vec::new();
        (&file).take(HEADER.len() as u64).read_to_end(&mut header).map_err(failed)?;
        if header != HEADER {
            return Err(JournalError::Version(path.into()));
        }
        Ok(Self { file, path: path.into(), offset: offset.unwrap_or(HEADER.len() as u64) })
    }

    /// Starts at the batch that holds entry `sequence`, or at the end if there is none.
    pub fn at_entry(path: &Path, sequence: u64) -> Result<Self, JournalError> {
        let mut reader = Self::open(path, None)?;
        loop {
            let offset = reader.offset;
            if reader.next_undamaged()?.is_none_or(|batch| batch.size > sequence) {
                return Ok(Self { offset, ..reader });
            }
        }
    }

    /// Where the next batch starts.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next batch, or None if there is no whole one here.
    pub fn next_whole(&mut self) -> Result<Option<Batch>, JournalError> {
        let found = self.settled_batch().map_err(|source| self.failed(source))?;
        Ok(found.map(|(batch, end)| {
            self.offset = end;
            batch
        }))
    }

    /// As [`Self::next_whole`], but None only at the end. A host may be appending meanwhile.
    pub fn next_undamaged(&mut self) -> Result<Option<Batch>, JournalError> {
        if let Some(batch) = self.next_whole()? {
            return Ok(Some(batch));
        }
        let has_more = self.has_more().map_err(|source| self.failed(source))?;
        if has_more { self.next_whole()?.map(Some).ok_or_else(|| self.damaged()) } else { Ok(None) }
    }

    /// The next batch of those that are known to be durable up to `end`.
    pub(crate) fn next_before(&mut self, end: u64) -> Result<Option<Batch>, JournalError> {
        if self.offset >= end {
            return Ok(None);
        }
        self.next_whole()?.map(Some).ok_or_else(|| self.damaged())
    }

    /// Expiry overwrites batches under a lock on the file, so a second look under it is final.
    fn settled_batch(&self) -> io::Result<Option<(Batch, u64)>> {
        if let Some(found) = self.batch_at(self.offset)? {
            return Ok(Some(found));
        }
        self.file.lock_shared()?;
        let found = self.batch_at(self.offset);
        self.file.unlock().and(found)
    }

    fn batch_at(&self, offset: u64) -> io::Result<Option<(Batch, u64)>> {
        let available = self.file.metadata()?.len().saturating_sub(offset);
        let Some(room) = available.checked_sub(FRAMING as u64) else { return Ok(None) };
        let mut framing = [0; FRAMING];
        self.file.read_exact_at(&mut framing, offset)?;
        let [_, _, _, _, a, b, c, d, checksum @ ..] = framing;
        let length = u32::from_be_bytes([a, b, c, d]);
        if !framing.starts_with(MARK) || u64::from(length) > room {
            return Ok(None);
        }
        let mut bytes = vec![0; length as usize];
        self.file.read_exact_at(&mut bytes, offset + FRAMING as u64)?;
        let body = postcard::from_bytes::<Body<'_>>(&bytes)
            .ok()
            .filter(|_| Digest::of(&bytes).0.starts_with(&checksum));
        Ok(body.map(|body| {
            let attachments = body.attachments.into_iter().map(Vec::from).collect();
            let batch = Batch {
                size: body.size,
                entries: body.entries.into(),
                checkpoint: body.checkpoint.into(),
                attachments,
            };
            (batch, offset + FRAMING as u64 + u64::from(length))
        }))
    }

    /// The bytes from where reading stopped, which must be no more than an unfinished write.
    pub(super) fn torn_tail(&self) -> Result<Vec<u8>, JournalError> {
        if self.has_more().map_err(|source| self.failed(source))? {
            return Err(self.damaged());
        }
        let (mut file, mut tail) = (&self.file, Vec::new());
        let read =
            file.seek(SeekFrom::Start(self.offset)).and_then(|_| file.read_to_end(&mut tail));
        read.map(|_| tail).map_err(|source| self.failed(source))
    }

    /// Whether any whole batch lies beyond the place where reading stopped.
    fn has_more(&self) -> io::Result<bool> {
        let mut window = vec![0; 1 << 20];
        for start in
            (self.offset + 1..self.file.metadata()?.len()).step_by(window.len() - MARK.len())
        {
            let read = self.file.read_at(&mut window, start)?;
            for (at, _) in
                (start..).zip(window[..read].windows(MARK.len())).filter(|(_, bytes)| bytes == MARK)
            {
                if self.batch_at(at)?.is_some() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn failed(&self, source: io::Error) -> JournalError {
        JournalError::Io { path: self.path.clone(), source }
    }

    fn damaged(&self) -> JournalError {
        JournalError::Damaged { path: self.path.clone(), offset: self.offset }
    }
}
