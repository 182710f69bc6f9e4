//! The journal: one append-only file of batches, and the commit point.
//!
//! After [`HEADER`], each batch is [`MARK`], a 4-byte big-endian length, the first 8 bytes of the
//! body's SHA-256, and the body in postcard. One sync covers one batch, so only the last can be torn.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use gec_records::Digest;
use gec_records::entry::Entry;
use gec_service::file;
use serde::{Deserialize, Serialize};

const HEADER: &[u8] = b"gec-journal/v1\n";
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

/// The calls that can lose data, so that tests can make them fail.
pub trait Disk: Send + Sync {
    fn write(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        file.write_all_at(bytes, offset)
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        file.sync_data()
    }

    fn cut(&self, file: &File, length: u64) -> io::Result<()> {
        file.set_len(length)
    }
}

pub struct SystemDisk;

impl Disk for SystemDisk {}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Batch {
    /// The size of the log with this batch in it.
    pub size: u64,
    /// One a line.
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

    fn encode(&self) -> io::Result<Vec<u8>> {
        let text = |bytes| std::str::from_utf8(bytes).map_err(io::Error::other);
        let attachments =
            self.attachments.iter().map(|bytes| text(bytes)).collect::<Result<_, _>>()?;
        let body = Body {
            size: self.size,
            entries: text(&self.entries)?,
            checkpoint: text(&self.checkpoint)?,
            attachments,
        };
        let body = postcard::to_allocvec(&body).map_err(io::Error::other)?;
        let length = u32::try_from(body.len()).map_err(io::Error::other)?;
        Ok([MARK, &length.to_be_bytes()[..], &Digest::of(&body).0[..8], &body].concat())
    }
}

/// The hash by which an entry names its SAR or its evidence.
pub(crate) fn attachment_hash(entry: &Entry<'_>) -> Option<Digest> {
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

    /// Where the next batch starts.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next batch, or None if there is no whole one here.
    pub fn next_whole(&mut self) -> Result<Option<Batch>, JournalError> {
        let found = self.batch_at(self.offset).map_err(|source| self.failed(source))?;
        Ok(found.map(|(batch, end)| {
            self.offset = end;
            batch
        }))
    }

    /// The next batch of those that are known to be durable up to `end`.
    pub(crate) fn next_before(&mut self, end: u64) -> Result<Option<Batch>, JournalError> {
        if self.offset >= end {
            return Ok(None);
        }
        self.next_whole()?.map(Some).ok_or_else(|| self.damaged())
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

pub struct Journal {
    file: File,
    path: PathBuf,
    disk: Arc<dyn Disk>,
    end: u64,
    /// The log's size and checkpoint. An empty log has no checkpoint.
    size: u64,
    checkpoint: Vec<u8>,
}

impl Journal {
    /// Opens the journal, making it if need be. Reading starts at `known`, the offset of a batch
    /// that is known to be whole, so that opening does not slow down as the log grows.
    pub fn open(
        path: &Path,
        known: Option<u64>,
        disk: Arc<dyn Disk>,
    ) -> Result<Self, JournalError> {
        let failed = |source| JournalError::Io { path: path.into(), source };
        if !path.try_exists().map_err(failed)? {
            file::write_secret(path, HEADER).map_err(|error| failed(io::Error::other(error)))?;
        }
        let mut reader = Reader::open(path, known)?;
        let mut last = Batch::default();
        while let Some(batch) = reader.next_whole()? {
            last = batch;
        }
        let file = OpenOptions::new().write(true).open(path).map_err(failed)?;
        let torn = file.metadata().map_err(failed)?.len().saturating_sub(reader.offset);
        if torn > 0 {
            if reader.has_more().map_err(failed)? {
                return Err(reader.damaged());
            }
            // Normally nobody was told of these bytes. If a failing disk spoilt them later, the
            // verifier will refuse the shorter log, and they are all that is left of it.
            let mut tail = vec![0; usize::try_from(torn).unwrap_or(usize::MAX)];
            reader.file.read_exact_at(&mut tail, reader.offset).map_err(failed)?;
            file::write_secret(path.with_extension("torn"), tail)
                .map_err(|error| failed(io::Error::other(error)))?;
            tracing::warn!(bytes = torn, "set aside an unfinished write at the end of the journal");
            disk.cut(&file, reader.offset).map_err(failed)?;
        }
        // A crash may have left a whole batch that is only in the page cache.
        disk.sync(&file).map_err(failed)?;
        Ok(Self {
            file,
            path: path.into(),
            disk,
            end: reader.offset,
            size: last.size,
            checkpoint: last.checkpoint,
        })
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn checkpoint(&self) -> &[u8] {
        &self.checkpoint
    }

    /// Returns once the batch is durable. After an error, open the journal again.
    pub fn append(&mut self, batch: &Batch) -> Result<(), JournalError> {
        let written = batch.encode().and_then(|bytes| {
            self.disk.write(&self.file, &bytes, self.end)?;
            self.disk.sync(&self.file).map(|()| bytes.len() as u64)
        });
        match written {
            Ok(length) => {
                (self.end, self.size) = (self.end + length, batch.size);
                self.checkpoint.clone_from(&batch.checkpoint);
                Ok(())
            }
            Err(source) => {
                // After a failed sync the kernel may show bytes that it will never write.
                let _opening_cuts_it_otherwise = self.disk.cut(&self.file, self.end);
                Err(JournalError::Io { path: self.path.clone(), source })
            }
        }
    }
}
