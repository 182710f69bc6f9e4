//! Replaces the personal data in a record with markers (ACGP-5 4.3), and sets the originals aside.

use core::fmt::{self, Write as _};

use gec_records::buffer::Buffer;
use gec_records::envelope::Original;
use gec_records::event::EventType;
use gec_records::event::escalation::WHOLE_CALL;
use gec_records::json::{Encode, Json, Text};
use gec_records::outcome::Code;
use gec_records::{Name, name};

use super::marks::{phrases, subject_tag};
use super::strip::without_credentials;
use super::tools::{Plan, RESULT};
use super::walk::{Walk, as_text};
use crate::Platform;
use crate::limits::{FINDINGS_IN_AN_OPERATION, SUBJECTS_IN_AN_OPERATION};
use crate::log::Gec;
use crate::platform::{Finder, Found};
use crate::refusal::{Detail, OrRefuse, Result};
use crate::scratch::kept;

/// The kind of a value that the caller marked.
pub(super) const MARKED: Name = name!("PERSONAL");
pub(crate) const MARKED_TEXT: Text<'static> = Text::new("[REDACTED:PERSONAL]");

/// Which envelope an original goes in: that of a marked subject, by its place, or one of these.
pub(super) type Group = u8;
pub(super) const UNATTRIBUTED: Group = SUBJECTS_IN_AN_OPERATION as Group;
/// What several marked subjects have in common. Erasing any of them destroys it.
pub(super) const SHARED: Group = UNATTRIBUTED + 1;
pub(super) const WHOLE_RECORD: Group = SHARED + 1;
/// All of what an escalation is about. Erasing anyone in the record destroys it.
pub(super) const CALL: Group = WHOLE_RECORD + 1;

/// Marked subjects, a bit for each place.
pub(super) type Subjects = u32;
const _: () = assert!(SUBJECTS_IN_AN_OPERATION <= Subjects::BITS as usize);

pub(super) fn only(place: impl Into<u64>) -> Subjects {
    1u32.wrapping_shl(place.into() as u32)
}

/// What was taken out of one record.
#[derive(Default)]
pub(crate) struct Originals<B> {
    /// Each holds a group, a kind of item, and JSON.
    lines: B,
    sharers: Subjects,
    /// Whether something was taken out that is not here.
    pub dropped: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Item {
    Original = b'o' as isize,
    Tag = b't' as isize,
}

impl<B: Buffer> Originals<B> {
    pub fn is_empty(&self) -> bool {
        self.lines.bytes().is_empty()
    }

    /// For a record whose one `field` is the name of a subject.
    pub fn of_subject(field: &str, name: Text<'_>) -> Result<Self>
    where
        B: Default,
    {
        let (mut originals, mut value) = (Self::default(), B::default());
        name.encode(&mut value)?;
        let original = Original { field: Text::new(field), kind: MARKED, value: kept(&value)? };
        originals.push(UNATTRIBUTED, Item::Original, &original)?;
        originals.push(UNATTRIBUTED, Item::Tag, &subject_tag(name)).map(|()| originals)
    }

    pub fn add_call(&mut self, call: Json<'_>) -> Result {
        let original = Original { field: Text::new(""), kind: WHOLE_CALL, value: call };
        self.push(CALL, Item::Original, &original)
    }

    /// The group for a value that is of these subjects, if it is of any.
    pub(super) fn group_for(&mut self, subjects: Subjects) -> Option<Group> {
        if subjects.count_ones() > 1 {
            self.sharers |= subjects;
            return Some(SHARED);
        }
        subjects.checked_ilog2().map(|place| place as Group)
    }

    /// Whether the envelope of `group` is of the marked subject at `place`.
    pub(super) fn is_of(&self, group: Group, place: Group) -> bool {
        let shares = self.sharers & only(place) != 0;
        let has_own = || self.of(place, Item::Original).next().is_some();
        group == place || (group == SHARED && shares) || (group == CALL && (shares || has_own()))
    }

    pub(super) fn push(&mut self, group: Group, item: Item, value: &dyn Encode) -> Result {
        self.lines.put(&[b'@' | group, item as u8])?;
        value.encode(&mut self.lines)?;
        Ok(self.lines.put(b"\n")?)
    }

    pub(super) fn of(&self, group: Group, item: Item) -> impl Iterator<Item = Json<'_>> {
        let lines = gec_records::entry::lines(self.lines.bytes());
        let wanted = lines.filter_map(move |line| line.strip_prefix(&[b'@' | group, item as u8]));
        wanted.filter_map(|json| Json::assume_canonical(json).ok())
    }
}

impl<P: Platform> Gec<'_, P> {
    /// Rewrites the canonical record in `record`, which is of type `kind`.
    pub fn scrub(
        &mut self,
        kind: EventType,
        record: &mut P::Buffer,
    ) -> Result<Originals<P::Buffer>> {
        if kind.free_text().is_empty() || self.is_ordinary(kind, kept(record)?)? {
            return Ok(Originals::default());
        }
        let dropped = self.strip(kind, record)?;
        self.set_aside(kind, record, dropped)
    }

    /// Most records hold nothing, and take no more than this one walk over their free text.
    fn is_ordinary(&mut self, kind: EventType, record: Json<'_>) -> Result<bool> {
        self.load_patterns()?;
        let mut walk = Walk::<P>::new(self.platform, kind.free_text(), &[], 0);
        walk.plan = Plan::of(self.platform, self.state, kind, record, self.marks.action);
        walk.counts_clues = true;
        let is_unmarked = self.marks.subjects.is_empty();
        Ok(is_unmarked
            && walk.plan.as_ref().is_none_or(Plan::is_empty)
            && walk.root(record).is_ok())
    }

    /// The second half of [`Self::scrub`]. `dropped` is what [`Self::strip`] returned.
    pub fn set_aside(
        &mut self,
        kind: EventType,
        record: &mut P::Buffer,
        dropped: bool,
    ) -> Result<Originals<P::Buffer>> {
        self.load_patterns()?;
        let marked = self.marks.values()?;
        // An agent's marks are for its own words. It may not blot out what the GEC says about it.
        let (is_agents, gecs_own) = match kind {
            EventType::IdpSubmitted
            | EventType::ActionResult
            | EventType::PermitWithoutOutcome
            | EventType::CallRefused => (true, None),
            EventType::HemTriggered => (true, Some("detail")),
            _ => (false, None),
        };
        let marked = if self.marks.by_agent && !is_agents { &[] } else { &marked[..] };
        let mut walk = Walk::<P>::new(self.platform, kind.free_text(), marked, usize::MAX);
        walk.unmarked = gecs_own.filter(|_| self.marks.by_agent);
        if self.marks.subjects.len() == 1 {
            walk.detected_in = 0;
        }
        walk.plan = Plan::of(self.platform, self.state, kind, kept(record)?, self.marks.action);
        // The first walk writes nothing.
        walk.root(kept(record)?)?;
        if !walk.originals.is_empty() {
            (walk.originals, walk.out) = (Originals::default(), Some(P::Buffer::default()));
            (walk.renamed, walk.seed) =
                (u64::from_be_bytes(self.random.bytes()), self.random.bytes());
            walk.root(kept(record)?)?;
            // A name that was replaced may sort elsewhere.
            let rewritten = walk.out.unwrap_or_default();
            Json::parse(rewritten.bytes(), record)
                .or_refuse(Code::Internal, "a scrubbed record")?;
        }
        walk.originals.dropped |= dropped;
        Ok(walk.originals)
    }

    /// Whether a result holds so much personal data that its key could not be erased by all of it.
    pub fn is_too_personal(&mut self, result: &dyn Encode) -> Result<bool> {
        self.load_patterns()?;
        let mut walk = Walk::<P>::new(self.platform, &[RESULT], &[], FINDINGS_IN_AN_OPERATION);
        Ok(walk.root(kept(&self.write(result, None)?)?).is_err())
    }

    /// Refuses an operation that would swell into too large an envelope, before it has any effect.
    /// A short one cannot, and is spared the search. With the vault closed, any envelope is too much.
    pub fn check_findings(&mut self, operation: Json<'_>) -> Result {
        let is_closed = self.memory.vault_is_closed;
        if operation.as_bytes().len() <= FINDINGS_IN_AN_OPERATION * 2 && !is_closed {
            return Ok(());
        }
        self.load_patterns()?;
        let (mut names, marked) = (every_free_text(), self.marks.values()?);
        // An outcome is recorded whatever its result holds.
        names.retain(|name| *name != RESULT);
        let most = if is_closed { 0 } else { FINDINGS_IN_AN_OPERATION };
        let fits = Walk::<P>::new(self.platform, &names, &marked, most).root(operation);
        fits.or_else(|refusal| self.check_vault().and(Err(refusal)))
    }

    /// For the text of a refusal, which may repeat what the caller sent. No original is kept.
    pub fn mask(&mut self, text: &str) -> Result<Detail> {
        self.load_patterns()?;
        let stripped = without_credentials(&*self.platform, text)?;
        let text =
            stripped.as_ref().map(as_text).transpose()?.and_then(Text::as_str).unwrap_or(text);
        let (marked, mut masked, mut end) = (self.marks.values()?, Detail::new(), 0);
        let phrases = phrases(&marked, text, None);
        for Found { range, finder } in self.platform.find_personal_data(text, phrases) {
            // An agent's marks are for its own words, which a refusal puts between backticks.
            let ticks = text.bytes().take(range.start).filter(|byte| *byte == b'`').count();
            if matches!(finder, Finder::Marked(_)) && self.marks.by_agent && ticks & 1 == 0 {
                continue;
            }
            if let Some(before) = text.get(end..range.start) {
                let _cut_to_fit = write!(masked, "{before}{}", Marker(finder.kind()));
            }
            end = end.max(range.end);
        }
        let _cut_to_fit = masked.write_str(text.get(end..).unwrap_or_default());
        Ok(masked)
    }
}

/// The members under which any record has free text.
pub(super) fn every_free_text() -> heapless::Vec<&'static str, 128> {
    EventType::ALL.iter().flat_map(|kind| kind.free_text()).copied().collect()
}

/// Whether the members called `free_text` hold anything that would be taken out of a new record.
pub fn holds_personal_data<P: Platform>(
    platform: &P,
    free_text: &[&str],
    record: Json<'_>,
) -> bool {
    // A walk that is allowed no findings stops at the first.
    Walk::new(platform, free_text, &[], 0).root(record).is_err()
}

impl Finder {
    pub(super) fn kind(self) -> Name {
        if let Self::Pattern(name) = self { name } else { MARKED }
    }
}

pub(super) struct Marker(pub Name);

impl fmt::Display for Marker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[REDACTED:{}]", self.0)
    }
}
