//! Part of the log, with its context and with Merkle roots in the place of the rest.
//!
//! The journal is read only for the part itself. The context and the roots come from the index.

mod cursor;
mod extent;

use std::collections::HashSet;
use std::ops::Range;

use gec_records::Digest;
use gec_records::entry::{Entry, Line, Payload};
use gec_records::event::EventType;
use gec_records::event::privacy::RecordsExpired;
use gec_records::json::{Encode, List};
use gec_records::merkle::{self, leaf_hash};
use gec_records::retention::Stub;
use rusqlite::{OptionalExtension, Params};

use self::cursor::Cursor;
use super::Store;
use super::header::Header;
use super::landmark::{BLOCK, chain_hash, is_in_every_excerpt, subtree};
use crate::files::head_of;
use crate::journal::ReadLock;
use crate::{Error, Files};

/// A reader of the log that one checkpoint covers. While it lives, no entry expires.
pub struct Excerpt {
    store: Store,
    cursor: Cursor,
    size: u64,
    /// How many of the entries the index has.
    indexed: u64,
    checkpoint: Vec<u8>,
    _reading: ReadLock,
}

pub(crate) enum Piece<'a> {
    /// A line, with its SAR or evidence. After entries that are left out, it has `skipped`.
    Line(&'a [u8], Option<&'a [u8]>),
    /// Names an entry whose session had its SAR already, whether or not the excerpt has it.
    Late { sequence: u64, session: u64 },
}

/// Sequences, as ranges that are in order and apart.
struct Ranges(Vec<Range<u64>>);

impl Ranges {
    fn of(ranges: impl IntoIterator<Item = Range<u64>>) -> Self {
        let mut all: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        all.sort_by_key(|range| range.start);
        all.dedup_by(|next, kept| {
            let joins = next.start <= kept.end;
            kept.end = if joins { kept.end.max(next.end) } else { kept.end };
            joins
        });
        Self(all)
    }

    /// The first of them from `sequence` on.
    fn next(&self, sequence: u64) -> Option<u64> {
        let range = self.0.get(self.0.partition_point(|range| range.end <= sequence))?;
        Some(range.start.max(sequence))
    }
}

impl Excerpt {
    /// Reads the newest cosigned checkpoint, which no expiry can then get ahead of.
    pub fn open(files: &Files) -> Result<Self, Error> {
        let _reading = ReadLock::wait(files)?;
        let checkpoint = gec_os::file::read(files.checkpoint(), 1 << 16)?;
        let unusable = |why: &dyn std::fmt::Display| {
            let path = files.database();
            Error::Stored(format!(
                "reading part of the log takes the index, {}: {why}; `gec up` makes it again",
                path.display()
            ))
        };
        if !files.database().try_exists()? {
            return Err(unusable(&"it is missing"));
        }
        let store = Store::in_directory(files).map_err(|error| unusable(&error))?;
        let (cursor, size) = (Cursor::new(files.journal()), head_of(&checkpoint)?.size);
        let mut excerpt = Self { store, cursor, size, indexed: 0, checkpoint, _reading };
        excerpt.indexed =
            excerpt.number("SELECT max(size) FROM batches", [])?.unwrap_or(0).min(size);
        Ok(excerpt)
    }

    pub fn checkpoint(&self) -> &[u8] {
        &self.checkpoint
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Hands over `entries` with their context, the attestation in force at their start and the
    /// newest one. Returns the roots of what is left out after the last line.
    pub fn read<E: From<Error>>(
        &mut self,
        entries: Range<u64>,
        mut take: impl FnMut(&[u8], Option<&[u8]>) -> Result<(), E>,
    ) -> Result<Vec<Digest>, E> {
        let attested = [self.renewal_before(entries.start)?, self.renewal_before(self.size)?];
        // The index cannot say where the attestations are among the entries that it lacks.
        let unindexed = self.unindexed_attestations()?;
        let attested = attested.into_iter().flatten().chain(unindexed).map(|at| at..at + 1);
        self.walk(attested.chain([entries]).collect(), 0, |piece| match piece {
            Piece::Line(line, attachment) => take(line, attachment),
            Piece::Late { .. } => Ok(()),
        })
    }

    fn unindexed_attestations(&mut self) -> Result<Vec<u64>, Error> {
        let mut found = Vec::new();
        for sequence in self.indexed..self.size {
            let kind = Header::of(self.cursor.line(sequence)?.0)?.kind;
            found.extend((kind == EventType::EnclaveAttested).then_some(sequence));
        }
        Ok(found)
    }

    /// Hands over `wanted` and the context, and names the late entries before `named_before`. A
    /// stub is believed only with all the stubs of its run of expiry, so those come too.
    pub(crate) fn walk<E: From<Error>>(
        &mut self,
        wanted: Vec<Range<u64>>,
        named_before: u64,
        mut take: impl FnMut(Piece<'_>) -> Result<(), E>,
    ) -> Result<Vec<Digest>, E> {
        let wanted = Ranges::of(wanted);
        let runs = self.cited_runs(&wanted)?;
        let searched = runs.iter().map(|(_, range)| range.clone());
        let searched = searched.chain(wanted.0.iter().cloned());
        let searched = Ranges::of(searched.chain(std::iter::once(self.indexed..self.size)));
        let runs: HashSet<u64> = runs.into_iter().map(|(evidence, _)| evidence).collect();

        let mut late = self.late(named_before)?.into_iter().peekable();
        let mut show =
            |at: u64, line: &[u8], attachment: Option<&[u8]>, skipped: &mut merkle::Range| {
                while let Some((sequence, session)) = late.next_if(|(sequence, _)| *sequence <= at)
                {
                    take(Piece::Late { sequence, session })?;
                }
                match std::mem::replace(skipped, merkle::Range::starting_at(at + 1)).roots() {
                    [] => take(Piece::Line(line, attachment)),
                    roots => take(Piece::Line(&with_skipped(line, roots)?, attachment)),
                }
            };
        let mut skipped = merkle::Range::starting_at(0);
        while skipped.end() < self.size {
            let at = skipped.end();
            let next = searched.next(at).unwrap_or(self.size).min(self.size);
            if next == at {
                let (line, batch) = self.cursor.line(at)?;
                if wanted.next(at) == Some(at) || is_needed(line, &runs)? {
                    show(at, line, batch.attachment_of(line), &mut skipped)?;
                } else {
                    skipped.push(leaf_hash(&chain_hash(line)?.0)).map_err(too_long)?;
                }
            } else if let Some((at, line, attachment)) = self.context_in(at..next)? {
                self.skip_to(at, &mut skipped)?;
                show(at, &line, attachment.as_deref(), &mut skipped)?;
            } else {
                self.skip_to(next, &mut skipped)?;
            }
        }
        Ok(skipped.roots().to_vec())
    }

    fn number(&self, sql: &str, values: impl Params) -> Result<Option<u64>, Error> {
        let found = self.store.db.prepare_cached(sql)?.query_row(values, |row| row.get(0));
        Ok(found.optional()?.flatten())
    }

    /// The sequence and the session of each late entry before `end`.
    fn late(&self, end: u64) -> Result<Vec<(u64, u64)>, Error> {
        let sql = "SELECT sequence, session FROM late WHERE sequence < ?1 ORDER BY sequence";
        let mut statement = self.store.db.prepare_cached(sql)?;
        let rows = statement.query_map([end], |row| Ok((row.get(0)?, row.get(1)?)))?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    /// The first entry of context in a range: its sequence, its line and its evidence.
    #[allow(clippy::type_complexity)]
    fn context_in(
        &self,
        range: Range<u64>,
    ) -> Result<Option<(u64, Vec<u8>, Option<Vec<u8>>)>, Error> {
        let sql = "SELECT sequence, line, attachment FROM context
            WHERE sequence >= ?1 AND sequence < ?2 ORDER BY sequence LIMIT 1";
        let read = |row: &rusqlite::Row<'_>| Ok((row.get(0)?, row.get(1)?, row.get(2)?));
        Ok(self
            .store
            .db
            .prepare_cached(sql)?
            .query_row([range.start, range.end], read)
            .optional()?)
    }

    /// The runs of expiry that the stubs in `wanted` cite: each one's evidence, and its range.
    fn cited_runs(&mut self, wanted: &Ranges) -> Result<Vec<(u64, Range<u64>)>, Error> {
        let sql = "SELECT sequence, line FROM context WHERE event_type = 'RECORDS_EXPIRED'";
        let (mut statement, mut runs) = (self.store.db.prepare_cached(sql)?, Vec::new());
        for row in statement.query_map([], |row| Ok((row.get(0)?, row.get::<_, Vec<u8>>(1)?)))? {
            let (evidence, line) = row?;
            let payload: Payload<'_> = Entry::from_line(&line)?.payload.decode()?;
            let run: RecordsExpired = payload.record.decode()?;
            runs.push((evidence, run.first_sequence..run.last_sequence + 1));
        }
        let (spanned, mut cited) =
            (Ranges::of(runs.iter().map(|run| run.1.clone())), HashSet::new());
        for sequence in wanted.0.iter().cloned().flatten() {
            match spanned.next(sequence) {
                Some(next) if next == sequence => {
                    cited.extend(evidence_of(self.cursor.line(next)?.0)?)
                }
                Some(_) => {}
                None => break,
            }
        }
        runs.retain(|(evidence, _)| cited.contains(evidence));
        Ok(runs)
    }

    /// Adds the entries before `end` to `skipped`: whole blocks by their roots, and the rest singly.
    fn skip_to(&mut self, end: u64, skipped: &mut merkle::Range) -> Result<(), Error> {
        while skipped.end() < end {
            let (at, block) = (skipped.end(), skipped.end() / BLOCK);
            if at.is_multiple_of(BLOCK) && end - at >= BLOCK {
                let height = block.trailing_zeros().min(((end - at) / BLOCK).ilog2());
                let root = subtree(&self.store.db, block, height)?;
                skipped.extend(at + (BLOCK << height), std::iter::once(root)).map_err(too_long)?;
                continue;
            }
            let sql = "SELECT coalesce(hashes, x'') FROM blocks WHERE number = ?1";
            let kept: Vec<u8> =
                self.store.db.prepare_cached(sql)?.query_row([block], |row| row.get(0))?;
            for sequence in at..end.min((block + 1) * BLOCK) {
                let hash = match kept.as_chunks().0.get((sequence % BLOCK) as usize) {
                    Some(hash) => Digest(*hash),
                    None => chain_hash(self.cursor.line(sequence)?.0)?,
                };
                skipped.push(leaf_hash(&hash.0)).map_err(too_long)?;
            }
        }
        Ok(())
    }
}

fn too_long(error: merkle::BadProof) -> Error {
    Error::Stored(error.to_string())
}

/// The entry that a stub cites.
fn evidence_of(line: &[u8]) -> Result<Option<u64>, Error> {
    if Header::of(line)?.payload.is_some() {
        return Ok(None);
    }
    Ok(if let Line::Expired(stub) = Line::read(line)? { Some(stub.expired_by) } else { None })
}

/// For a line that was not asked for.
fn is_needed(line: &[u8], runs: &HashSet<u64>) -> Result<bool, Error> {
    match evidence_of(line)? {
        Some(evidence) => Ok(runs.contains(&evidence)),
        None => is_in_every_excerpt(Header::of(line)?.kind, line),
    }
}

fn with_skipped(line: &[u8], roots: &[Digest]) -> Result<Vec<u8>, Error> {
    let skipped = List::new(roots).into();
    Ok(match Line::read(line)? {
        Line::Whole(entry) => Entry { skipped, ..entry }.to_json(),
        Line::Expired(stub) => Stub { skipped, ..stub }.to_json(),
    })
}
