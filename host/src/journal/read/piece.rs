//! One open file of the journal, plain or sealed.
//!
//! A plain file is a header and then batches. A log's first file has [`FIRST_HEADER`]. Each later
//! one has [`LATER_HEADER`], its offset and the number of entries before it as 8 big-endian bytes
//! each, and the first 8 bytes of the SHA-256 of all that.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use gec_records::Digest;

use super::JournalError;
use super::batch::{FRAMING, Framed, stored_length};
use super::segment::{self, Segment};
use super::span::{Position, Span};

pub const FIRST_HEADER: &[u8] = b"gec-journal/v1\n";
const LATER_HEADER: &[u8] = b"gec-journal/v2\n";
/// Offsets in a log's first file are those of the file.
pub const ORIGIN: Position = Position { offset: FIRST_HEADER.len() as u64, size: 0 };

/// Of the plain file whose first batch is at `start`.
pub fn header(start: Position) -> Vec<u8> {
    if start == ORIGIN {
        return FIRST_HEADER.into();
    }
    let fields = [LATER_HEADER, &start.offset.to_be_bytes(), &start.size.to_be_bytes()].concat();
    [&fields[..], &Digest::of(&fields).0[..8]].concat()
}

pub struct Piece {
    pub file: File,
    pub path: PathBuf,
    pub start: Position,
    pub form: Form,
}

pub enum Form {
    Plain { header_bytes: u64 },
    Sealed(Box<Segment>),
}

fn first_bytes(file: &File, path: &Path) -> Result<Vec<u8>, JournalError> {
    let mut bytes = Vec::with_capacity(64);
    file.take(64).read_to_end(&mut bytes).map(|_| bytes).map_err(JournalError::at(path))
}

impl Piece {
    pub fn plain(path: &Path) -> Result<Self, JournalError> {
        let file = File::open(path).map_err(JournalError::at(path))?;
        let bytes = first_bytes(&file, path)?;
        let start = match bytes.strip_prefix(LATER_HEADER).map(|fields| fields.as_chunks().0) {
            Some([offset, size, ..]) => {
                Position { offset: u64::from_be_bytes(*offset), size: u64::from_be_bytes(*size) }
            }
            _ => ORIGIN,
        };
        let expected = header(start);
        if !bytes.starts_with(&expected) || start.offset > u64::MAX / 2 {
            return Err(JournalError::Version(path.into()));
        }
        let form = Form::Plain { header_bytes: expected.len() as u64 };
        Ok(Self { file, path: path.into(), start, form })
    }

    pub fn sealed(path: &Path, span: Span) -> Result<Self, JournalError> {
        let file = File::open(path).map_err(JournalError::at(path))?;
        let bytes = first_bytes(&file, path)?;
        if bytes.starts_with(b"gec-segment/v") && !bytes.starts_with(segment::HEADER) {
            return Err(JournalError::Version(path.into()));
        }
        let segment = Segment::open(&file, span).map_err(failure(path, span.start.offset))?;
        let form = Form::Sealed(segment.into());
        Ok(Self { file, path: path.into(), start: span.start, form })
    }

    /// The offset after its last byte.
    pub fn end(&self) -> Result<u64, JournalError> {
        match &self.form {
            Form::Plain { header_bytes } => {
                let length = self.file.metadata().map_err(JournalError::at(&self.path))?.len();
                Ok(self.start.offset + length.saturating_sub(*header_bytes))
            }
            Form::Sealed(segment) => Ok(segment.span().end.offset),
        }
    }

    /// Where `offset` is in the file, if that is plain.
    pub fn place_of(&self, offset: u64) -> Option<u64> {
        match self.form {
            Form::Plain { header_bytes } => {
                offset.checked_sub(self.start.offset)?.checked_add(header_bytes)
            }
            Form::Sealed(_) => None,
        }
    }

    /// The bytes from `offset` up to `end`, which the piece must hold.
    pub fn read(&mut self, offset: u64, end: u64) -> Result<Vec<u8>, JournalError> {
        let (mut bytes, place) = (Vec::new(), self.place_of(offset));
        let read = match (&mut self.form, place) {
            (Form::Sealed(segment), _) => segment.read(&self.file, offset, end, &mut bytes),
            (Form::Plain { .. }, Some(place)) => {
                bytes = vec![0; (end - offset) as usize];
                self.file.read_exact_at(&mut bytes, place)
            }
            (Form::Plain { .. }, None) => Err(io::ErrorKind::InvalidData.into()),
        };
        read.map(|()| bytes).map_err(failure(&self.path, offset))
    }

    /// None if no whole batch starts at `offset`.
    pub fn batch_at(&mut self, offset: u64) -> Result<Option<Framed>, JournalError> {
        let room = self.end()?.saturating_sub(offset);
        if room < FRAMING as u64 {
            return Ok(None);
        }
        let framing = self.read(offset, offset + FRAMING as u64)?;
        match framing.first_chunk().and_then(stored_length).filter(|length| *length <= room) {
            Some(length) => Ok(Framed::check(self.read(offset, offset + length)?)),
            None => Ok(None),
        }
    }

    pub fn damaged(&self, offset: u64) -> JournalError {
        JournalError::Damaged { path: self.path.clone(), offset }
    }
}

pub fn failure(path: &Path, offset: u64) -> impl Fn(io::Error) -> JournalError {
    move |source| match source.kind() {
        io::ErrorKind::InvalidData => JournalError::Damaged { path: path.into(), offset },
        _ => JournalError::Io { path: path.into(), source },
    }
}
