//! A sealed segment: a span of the journal, compressed so that any part can be read alone.
//!
//! After [`HEADER`] come Zstandard frames, each of [`BLOCK`] bytes of the journal but for the last.
//! Then come the table in postcard, its SHA-256, and its length as 4 big-endian bytes.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use gec_records::Digest;
use serde::{Deserialize, Serialize};
use zstd::bulk::{Compressor, Decompressor};

use super::batch::Framed;
use super::span::{Position, Span};

pub const HEADER: &[u8] = b"gec-segment/v1\n";
/// Reading one entry unpacks this much. Larger blocks would save only another twentieth.
const BLOCK: usize = 64 << 10;
/// The higher levels are slower, and do no better on a log that is mostly hashes.
const LEVEL: i32 = 1;
const TRAILER: u64 = 36;
/// About how much is read to find an entry by its sequence.
const MARK_BYTES: u64 = 256 << 10;

#[derive(Serialize, Deserialize)]
struct Table {
    span: Span,
    /// Where each frame ends in the file.
    frames: Vec<u64>,
    /// Some of the batches.
    marks: Vec<Position>,
    /// Of all that comes before the table.
    digest: Digest,
}

/// A segment that is being made, in memory.
pub struct Sealing {
    table: Table,
    bytes: Vec<u8>,
    unpacked: Vec<u8>,
    compressor: Compressor<'static>,
}

impl Sealing {
    pub fn starting_at(start: Position) -> io::Result<Self> {
        let mut compressor = Compressor::new(LEVEL)?;
        compressor.include_checksum(true)?;
        let (span, marks) = (Span { start, end: start }, vec![start]);
        let table = Table { span, frames: Vec::new(), marks, digest: Digest::ZERO };
        Ok(Self { table, bytes: HEADER.into(), unpacked: Vec::with_capacity(BLOCK), compressor })
    }

    pub fn span(&self) -> Span {
        self.table.span
    }

    pub fn push(&mut self, batch: &Framed) -> io::Result<()> {
        let Table { span, marks, .. } = &mut self.table;
        if marks.last().is_none_or(|mark| span.end.offset - mark.offset >= MARK_BYTES) {
            marks.push(span.end);
        }
        let offset = span.end.offset + batch.bytes.len() as u64;
        span.end = Position { offset, size: batch.size };
        let mut rest = &batch.bytes[..];
        while let Some((some, after)) = rest.split_at_checked(BLOCK - self.unpacked.len()) {
            self.unpacked.extend_from_slice(some);
            self.pack()?;
            rest = after;
        }
        self.unpacked.extend_from_slice(rest);
        Ok(())
    }

    fn pack(&mut self) -> io::Result<()> {
        self.bytes.extend(self.compressor.compress(&self.unpacked)?);
        self.table.frames.push(self.bytes.len() as u64);
        self.unpacked.clear();
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Vec<u8>> {
        if !self.unpacked.is_empty() {
            self.pack()?;
        }
        self.table.digest = Digest::of(&self.bytes);
        let table = postcard::to_allocvec(&self.table).map_err(io::Error::other)?;
        let length = u32::try_from(table.len()).map_err(io::Error::other)?.to_be_bytes();
        self.bytes.extend([&table[..], &Digest::of(&table).0, &length].concat());
        Ok(self.bytes)
    }
}

/// Each method fails with [`io::ErrorKind::InvalidData`] on a file that is damaged.
pub struct Segment {
    table: Table,
    /// The block that was unpacked last, and its number.
    block: Option<(u64, Vec<u8>)>,
    decompressor: Decompressor<'static>,
}

fn damaged() -> io::Error {
    io::ErrorKind::InvalidData.into()
}

fn read(file: &File, start: u64, end: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; end.checked_sub(start).ok_or_else(damaged)? as usize];
    file.read_exact_at(&mut bytes, start).map(|()| bytes)
}

impl Segment {
    /// `span` is what the file's name says.
    pub fn open(file: &File, span: Span) -> io::Result<Self> {
        let length = file.metadata()?.len();
        let table_end = length.checked_sub(TRAILER).ok_or_else(damaged)?;
        let trailer = read(file, table_end, length)?;
        let (digest, table_length) = trailer.split_last_chunk().ok_or_else(damaged)?;
        let table_start = table_end.checked_sub(u32::from_be_bytes(*table_length).into());
        let table_start = table_start.ok_or_else(damaged)?;
        let bytes = read(file, table_start, table_end)?;
        let table = postcard::from_bytes::<Table>(&bytes).ok().filter(|table| {
            Digest::of(&bytes).0 == digest
                && table.span == span
                && table.frames.is_sorted()
                && table.frames.last() == Some(&table_start)
        });
        let table = table.ok_or_else(damaged)?;
        Ok(Self { table, block: None, decompressor: Decompressor::new()? })
    }

    pub fn span(&self) -> Span {
        self.table.span
    }

    /// It changes when, and only when, entries in the segment expire.
    pub fn digest(&self) -> Digest {
        self.table.digest
    }

    /// The whole file, checked without unpacking it.
    pub fn checked_bytes(&self, file: &File) -> io::Result<Vec<u8>> {
        let bytes = read(file, 0, file.metadata()?.len())?;
        let frames = self.table.frames.last().and_then(|end| bytes.get(..*end as usize));
        let is_whole = frames.is_some_and(|frames| Digest::of(frames) == self.table.digest);
        is_whole.then_some(bytes).ok_or_else(damaged)
    }

    /// A batch that comes shortly before entry `sequence`, or holds it.
    pub fn mark_before(&self, sequence: u64) -> Position {
        let mark = self.table.marks.iter().take_while(|mark| mark.size <= sequence).last();
        mark.copied().unwrap_or(self.table.span.start)
    }

    /// Appends the journal's bytes from `offset` up to `end`.
    pub fn read(
        &mut self,
        file: &File,
        offset: u64,
        end: u64,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let mut at = offset.checked_sub(self.table.span.start.offset).ok_or_else(damaged)?;
        let mut wanted = (end - offset) as usize;
        while wanted > 0 {
            let block = self.block(file, at / BLOCK as u64)?;
            let rest = block.get(at as usize % BLOCK..).filter(|rest| !rest.is_empty());
            let rest = rest.ok_or_else(damaged)?;
            let taken = wanted.min(rest.len());
            out.extend_from_slice(&rest[..taken]);
            (at, wanted) = (at + taken as u64, wanted - taken);
        }
        Ok(())
    }

    fn block(&mut self, file: &File, number: u64) -> io::Result<&[u8]> {
        let block = match self.block.take() {
            Some((known, block)) if known == number => block,
            _ => {
                let frames = &self.table.frames;
                let end = *frames.get(number as usize).ok_or_else(damaged)?;
                let start = frames[..number as usize].last().copied();
                let frame = read(file, start.unwrap_or(HEADER.len() as u64), end)?;
                self.decompressor.decompress(&frame, BLOCK).map_err(|_| damaged())?
            }
        };
        Ok(&self.block.insert((number, block)).1)
    }
}
