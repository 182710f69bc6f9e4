//! The hash chain and the Merkle tree.

use gec_records::checkpoint::TreeHead;
use gec_records::entry::{ChainError, Entry, Line, Payload};
use gec_records::json::{Encode, Json, List, Omit};
use gec_records::merkle::{Range, leaf_hash};
use gec_records::retention::Stub;
use gec_records::{Digest, Time, Uuid};
use serde::{Deserialize, Serialize};

use crate::finding::Code;
use crate::inquiry::{Extent, Inquiry};

/// In a line as the GEC wrote it, `entry_id` follows `chain_hash`.
const ENTRY_ID_AT: usize = r#"{"chain_hash":"sha256:","entry_id":""#.len() + 64;
const UUID_LENGTH: usize = 36;

/// What a line holds, besides its place in the chain.
#[allow(clippy::large_enum_variant, reason = "a box for each entry costs more than the move")]
pub enum Content<'a> {
    Whole(u64, Payload<'a>),
    Expired(Stub<'a>),
}

/// What ties a line to the others.
struct Link<'a> {
    sequence: u64,
    timestamp: Time,
    previous_hash: Digest,
    chain_hash: Digest,
    skipped: Option<List<'a, Digest>>,
}

impl<'a> Link<'a> {
    fn of(line: &Line<'a>) -> Self {
        let (Line::Whole(Entry {
            sequence, timestamp, previous_hash, chain_hash, skipped, ..
        })
        | Line::Expired(Stub {
            sequence, timestamp, previous_hash, chain_hash, skipped, ..
        })) = *line;
        Self { sequence, timestamp, previous_hash, chain_hash, skipped: skipped.0 }
    }
}

fn check<'a>(line: &Line<'a>) -> Result<Content<'a>, ChainError> {
    match line {
        Line::Whole(entry) => entry.check().map(|payload| Content::Whole(entry.sequence, payload)),
        Line::Expired(stub) => stub.check().map(|()| Content::Expired(*stub)),
    }
}

/// The end of a log, which whatever continues it must meet.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct End {
    pub head: TreeHead,
    last_hash: Digest,
    last_time: Time,
}

pub struct Chain {
    /// Whether Merkle roots may stand for entries.
    pub is_excerpt: bool,
    /// That of an earlier verdict, until the chain has reached it.
    pub awaited: Option<End>,
    /// Gone once a proof has failed.
    tree: Option<Range>,
    next: u64,
    last_hash: Digest,
    last_time: Time,
    encoded: Vec<u8>,
}

impl Default for Chain {
    fn default() -> Self {
        let tree = Some(Range::starting_at(0));
        Self {
            is_excerpt: false,
            awaited: None,
            tree,
            next: 0,
            last_hash: Digest::ZERO,
            last_time: Time::MIN,
            encoded: Vec::new(),
        }
    }
}

impl Chain {
    pub fn size(&self) -> Option<u64> {
        self.tree.as_ref().map(Range::end)
    }

    pub fn last_hash(&self) -> Digest {
        self.last_hash
    }

    pub fn head(&self) -> Option<TreeHead> {
        self.tree.as_ref().map(|tree| TreeHead { size: tree.end(), root: tree.root() })
    }

    /// `head` counts any entries that were left out at the end. The last one is then among them.
    pub fn end(&self, head: TreeHead) -> End {
        End { head, last_hash: self.last_hash, last_time: self.last_time }
    }

    /// If the chain stands at the end of the earlier verdict's log, requires that it is that log.
    pub fn meet(&mut self, inquiry: &mut Inquiry<'_>) {
        let size = self.size();
        let Some(end) = self.awaited.take_if(|end| size == Some(end.head.size)) else { return };
        let message = format_args!(
            "the first {} entries are not those of the earlier verdict: there are two histories",
            end.head.size
        );
        inquiry.require(self.head() == Some(end.head), Code::EarlierMismatch, message);
        (self.next, self.last_hash, self.last_time) = (end.head.size, end.last_hash, end.last_time);
    }

    /// Takes in the next entry, and returns its content if that can be read.
    pub fn follow<'a>(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        line: &'a [u8],
        scratch: &'a mut Vec<u8>,
    ) -> Option<Content<'a>> {
        inquiry.outcome.counts.entries += 1;
        inquiry.entry = Some(self.next);
        let (entry, payload) = match self.read_next(line) {
            Some(next) => next,
            None => self.read(inquiry, line, scratch)?,
        };
        let sequence = entry.sequence;
        inquiry.entry = Some(sequence);
        if self.is_excerpt {
            self.skip_to(inquiry, sequence, entry.skipped.iter().flat_map(|roots| roots.iter()));
        } else {
            let partial = "it has `skipped`, which only a package or the export of a period has";
            inquiry.require(entry.skipped.is_none(), Code::EntryMalformed, partial);
        }
        self.meet(inquiry);
        let expected = self.next;
        if sequence == expected {
            let broken = "it does not follow the entry before it";
            inquiry.require(entry.previous_hash == self.last_hash, Code::ChainBroken, broken);
        } else if !self.is_excerpt || sequence < expected {
            let message = format_args!(
                "it stands where entry {expected} belongs: entries were removed, repeated or moved"
            );
            inquiry.fail(Code::EntryOutOfOrder, message);
        }
        let backwards = "it is dated before the entry before it";
        inquiry.require(entry.timestamp >= self.last_time, Code::EntryOutOfOrder, backwards);
        let leaf = leaf_hash(&entry.chain_hash.0);
        if self.tree.as_mut().is_some_and(|tree| tree.push(leaf).is_err()) {
            inquiry.fail(Code::ChainBroken, "the Merkle tree has no room for it");
            self.tree = None;
        }
        (self.next, self.last_hash, self.last_time) =
            (sequence + 1, entry.chain_hash, entry.timestamp);
        payload
    }

    /// Takes the Merkle roots that stand for the entries which an excerpt leaves out before `end`.
    pub fn skip_to(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        end: u64,
        roots: impl Iterator<Item = Digest>,
    ) {
        if self.tree.as_mut().is_some_and(|tree| tree.extend(end, roots).is_err()) {
            let message =
                format_args!("the proof does not cover the entries left out before {end}");
            let is_package = inquiry.outcome.extent == Extent::Scope;
            inquiry.fail(
                if is_package { Code::PackageProof } else { Code::PeriodIncomplete },
                message,
            );
            self.tree = None;
        }
    }

    /// The usual case, for which the payload is scanned only once. The rest of the line is worked
    /// out from the payload and the chain, and must be the same bytes.
    fn read_next<'a>(&mut self, line: &'a [u8]) -> Option<(Link<'a>, Option<Content<'a>>)> {
        let rest = line.get(ENTRY_ID_AT..)?;
        let (id, rest) = rest.split_at_checked(UUID_LENGTH)?;
        let text = rest.strip_prefix(br#"","payload":"#)?;
        let text = text.get(..=memchr::memrchr(b'}', text.strip_suffix(b"}")?)?)?;
        let json = Json::assume_canonical(text).ok()?;
        let payload: Payload<'a> = json.decode().ok()?;
        self.encoded.clear();
        payload.encode(&mut self.encoded).ok().filter(|()| self.encoded == text)?;

        let entry_id: Uuid = str::from_utf8(id).ok()?.parse().ok()?;
        let (sequence, previous_hash, payload_hash) = (self.next, self.last_hash, Digest::of(text));
        let parts = [&entry_id.0[..], &sequence.to_be_bytes(), &payload_hash.0, &previous_hash.0];
        let entry = Line::Whole(Entry {
            entry_id,
            sequence,
            timestamp: payload.recorded_at,
            payload_hash,
            previous_hash,
            chain_hash: Digest::of_parts(&parts),
            payload: json,
            skipped: Omit::NONE,
        });
        let is_it = self.is_all_of(&entry, line);
        is_it.then(|| (Link::of(&entry), Some(Content::Whole(sequence, payload))))
    }

    fn read<'a>(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        line: &'a [u8],
        scratch: &'a mut Vec<u8>,
    ) -> Option<(Link<'a>, Option<Content<'a>>)> {
        let intact = Line::read(line).ok().filter(|entry| self.is_all_of(entry, line));
        let (entry, content) = match intact.and_then(|entry| Some((entry, check(&entry).ok()?))) {
            Some((entry, content)) => (entry, Some(content)),
            None => self.read_again(inquiry, line, scratch)?,
        };
        Some((Link::of(&entry), content))
    }

    /// For a line that is not as the GEC wrote it: it was spelt another way, or edited.
    fn read_again<'a>(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        line: &[u8],
        scratch: &'a mut Vec<u8>,
    ) -> Option<(Line<'a>, Option<Content<'a>>)> {
        let json = inquiry.accept(Code::EntryMalformed, Json::parse(line, scratch))?;
        let entry: Line<'a> = inquiry.accept(Code::EntryMalformed, json.decode())?;
        inquiry.entry = Some(entry.sequence());
        let unhashed = "it holds text that its hashes do not cover";
        inquiry.require(self.is_all_of(&entry, json.as_bytes()), Code::EntryEdited, unhashed);
        let content = inquiry.accept(Code::EntryEdited, check(&entry)).or_else(|| match entry {
            Line::Whole(whole) => {
                Some(Content::Whole(whole.sequence, whole.payload.decode().ok()?))
            }
            Line::Expired(stub) => Some(Content::Expired(stub)),
        });
        Some((entry, content))
    }

    fn is_all_of(&mut self, entry: &Line<'_>, line: &[u8]) -> bool {
        self.encoded.clear();
        let encoded = match entry {
            Line::Whole(entry) => entry.encode(&mut self.encoded),
            Line::Expired(stub) => stub.encode(&mut self.encoded),
        };
        encoded.is_ok() && self.encoded == line
    }
}
