//! Whether lines lead from the witnessed log to a signed head and, if not, whose fault that is.

use std::cmp::Ordering;

use gec_records::checkpoint::TreeHead;
use gec_records::entry::{Chain, ChainError, Line, is_private, lines};
use gec_records::json::Json;
use gec_records::outline::Outline;
use gec_records::retention::Stub;

use super::expiry;
use super::track::{Tracked, is_tracked};
use crate::store::{Instance, Store};
use crate::{EntryProblem, Error};

pub(super) struct Followed<'a> {
    /// At the signed head.
    pub chain: Chain,
    /// The new entries that the verifier keeps track of.
    pub tracked: Vec<Tracked<'a>>,
    pub stubs: Vec<Stub<'a>>,
}

/// What the host sends of one entry.
enum Sent<'a> {
    Line(Line<'a>),
    Outline(Outline),
}

impl<'a> Sent<'a> {
    fn read(line: &'a [u8]) -> Result<Self, ChainError> {
        // Any other line begins with its `chain_hash`.
        let json =
            Json::assume_canonical(line).ok().filter(|_| line.starts_with(br#"{"entry_id""#));
        Ok(json.map_or_else(
            || Line::read(line).map(Self::Line),
            |it| it.decode().map(Self::Outline),
        )?)
    }

    fn sequence(&self) -> u64 {
        match self {
            Self::Line(line) => line.sequence(),
            Self::Outline(outline) => outline.sequence,
        }
    }
}

pub(super) fn follow<'a>(
    instance: &Instance,
    head: TreeHead,
    entries: &'a [u8],
) -> Result<Followed<'a>, Error> {
    let (mut chain, mut tracked, mut stubs) = (instance.chain.clone(), Vec::new(), Vec::new());
    let witnessed = chain.size();
    if head.size < witnessed {
        return Err(Error::Stale { size: head.size, witnessed });
    }
    for line in lines(entries) {
        let line = Sent::read(line)?;
        match line.sequence().cmp(&chain.size()) {
            // A retry after a lost answer.
            Ordering::Less if chain.size() == witnessed => continue,
            Ordering::Greater => return Err(Error::EntriesMissing { witnessed }),
            _ => {}
        }
        match line {
            Sent::Outline(outline) if is_private(outline.entry_id) => {
                chain.follow_outline(&outline)?
            }
            Sent::Outline(outline) => return Err(EntryProblem::PayloadMissing.at(outline.sequence)),
            Sent::Line(Line::Whole(entry)) => {
                let payload = chain.follow(&entry)?;
                if is_tracked(payload.event_type) {
                    tracked.push(Tracked { sequence: entry.sequence, payload });
                }
            }
            Sent::Line(Line::Expired(stub)) => {
                expiry::admit(instance, &stub)?;
                chain.follow_stub(&stub)?;
                stubs.push(stub);
            }
        }
        if let Some(loss) = instance.loss
            && loss.remaining.size == chain.size()
            && loss.remaining != chain.head()
        {
            return Err(Error::NotTheRemainingLog { size: chain.size() });
        }
    }
    if chain.size() < head.size {
        return Err(Error::EntriesMissing { witnessed });
    }
    if chain.head() != head {
        return Err(Error::RootMismatch);
    }
    Ok(Followed { chain, tracked, stubs })
}

/// Whether the signed `head` is certainly of another history.
///
/// Anyone can send a public checkpoint with lines of their own, so lines count only if they give
/// the signed root. That takes the tree before them: the empty one, or a recent witnessed one.
pub(super) fn proves_fork(
    store: Store<'_>,
    instance: &Instance,
    head: TreeHead,
    entries: &[u8],
) -> Result<bool, Error> {
    let witnessed = instance.chain.head();
    if head.size <= witnessed.size {
        let ours = store.recent_chain(instance.id, head.size)?;
        return Ok(ours.is_some_and(|ours| ours.size() == head.size && ours.head() != head));
    }
    let mut entries = lines(entries).map_while(|line| Sent::read(line).ok()).peekable();
    let base = match entries.peek().map(Sent::sequence) {
        Some(0) => Some(Chain::EMPTY),
        Some(first) if first < witnessed.size => store.recent_chain(instance.id, first)?,
        _ => None,
    };
    let Some(mut theirs) = base else { return Ok(false) };
    let (start, mut departs) = (theirs.size(), false);
    for entry in entries.skip_while(|entry| entry.sequence() < start) {
        let followed = match entry {
            Sent::Outline(outline) => theirs.follow_outline(&outline),
            Sent::Line(Line::Whole(entry)) => theirs.follow(&entry).map(drop),
            Sent::Line(Line::Expired(stub)) => theirs.follow_stub(&stub),
        };
        if followed.is_err() {
            break;
        }
        departs |= theirs.size() == witnessed.size && theirs.head() != witnessed;
    }
    Ok(departs && theirs.head() == head)
}
