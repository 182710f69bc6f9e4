//! Replaces the personal data in a record with markers (ACGP-5 4.3), and sets the originals aside.

use core::fmt::{self, Write as _};
use core::ops::Range;

use gec_records::buffer::{Buffer, Full, Write};
use gec_records::envelope::Original;
use gec_records::event::EventType;
use gec_records::json::{Encode, Json, Kind, Text};
use gec_records::outcome::Code;
use gec_records::{Name, name};

use super::marks::{Marked, subject_tag};
use crate::Platform;
use crate::limits::SUBJECTS_IN_AN_OPERATION;
use crate::log::Gec;
use crate::platform::{CARD, Finder, Found};
use crate::refusal::{Detail, OrRefuse, Result, detail};
use crate::scratch::kept;

/// The kind of a value that the caller marked.
const MARKED: Name = name!("PERSONAL");
/// A marked value this long is also looked for inside other text.
const SHORTEST_PHRASE: usize = 4;

/// Which envelope an original goes in: that of a marked subject, by its place, or one of these.
pub(super) type Group = u8;
pub(super) const UNATTRIBUTED: Group = SUBJECTS_IN_AN_OPERATION as Group;
pub(super) const WHOLE_RECORD: Group = UNATTRIBUTED + 1;

/// What was taken out of one record: lines that each hold a group, a kind of item, and JSON.
#[derive(Default)]
pub(crate) struct Originals<B>(B);

#[derive(Clone, Copy)]
pub(super) enum Item {
    Original = b'o' as isize,
    Tag = b't' as isize,
}

impl<B: Buffer> Originals<B> {
    pub fn is_empty(&self) -> bool {
        self.0.bytes().is_empty()
    }

    pub(super) fn push(&mut self, group: Group, item: Item, value: &dyn Encode) -> Result {
        self.0.put(&[b'@' | group, item as u8])?;
        value.encode(&mut self.0)?;
        Ok(self.0.put(b"\n")?)
    }

    pub(super) fn of(&self, group: Group, item: Item) -> impl Iterator<Item = Json<'_>> {
        let lines = gec_records::entry::lines(self.0.bytes());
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
        if kind.free_text().is_empty() {
            return Ok(Originals::default());
        }
        self.load_patterns()?;
        let marked = self.marks.values()?;
        let mut walk = Walk::<P> {
            platform: self.platform,
            free_text: kind.free_text(),
            marked: &marked,
            detected_in: if self.marks.subjects.len() == 1 { 0 } else { UNATTRIBUTED },
            originals: Originals::default(),
            out: None,
            renamed: 0,
        };
        // Most records hold nothing, so the first walk writes nothing.
        walk.value(kept(record)?, &Path::ROOT, false)?;
        if walk.originals.is_empty() {
            return Ok(walk.originals);
        }
        (walk.originals, walk.out) = (Originals::default(), Some(P::Buffer::default()));
        walk.renamed = u64::from_be_bytes(self.random.bytes());
        walk.value(kept(record)?, &Path::ROOT, false)?;
        // A name that was replaced may sort elsewhere.
        let rewritten = walk.out.unwrap_or_default();
        Json::parse(rewritten.bytes(), record).or_refuse(Code::Internal, "a scrubbed record")?;
        Ok(walk.originals)
    }

    /// For the text of a refusal, which may repeat what the caller sent. No original is kept.
    pub fn mask(&mut self, text: &str) -> Result<Detail> {
        self.load_patterns()?;
        let (mut masked, mut end) = (Detail::new(), 0);
        for Found { range, finder } in self.platform.find_personal_data(text, core::iter::empty()) {
            if let Some(before) = text.get(end..range.start) {
                let _cut_to_fit = write!(masked, "{before}{}", Marker(finder.kind()));
            }
            end = end.max(range.end);
        }
        let _cut_to_fit = masked.write_str(text.get(end..).unwrap_or_default());
        Ok(masked)
    }
}

impl Finder {
    fn kind(self) -> Name {
        if let Self::Pattern(name) = self { name } else { MARKED }
    }
}

pub(super) struct Marker(pub Name);

impl fmt::Display for Marker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[REDACTED:{}]", self.0)
    }
}

/// Where a value stands. It is written as a JSON Pointer.
struct Path<'a> {
    parent: Option<&'a Path<'a>>,
    /// The innermost member. An array's elements have its name, and an index too.
    member: Text<'a>,
    index: Option<usize>,
}

impl Path<'_> {
    const ROOT: Self = Self { parent: None, member: Text::new(""), index: None };
}

impl fmt::Display for Path<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(parent) = self.parent else { return Ok(()) };
        write!(f, "{parent}/")?;
        match self.index {
            Some(index) => write!(f, "{index}"),
            None => self.member.chars().try_for_each(|character| match character {
                '~' => f.write_str("~0"),
                '/' => f.write_str("~1"),
                other => f.write_char(other),
            }),
        }
    }
}

struct Walk<'a, P: Platform> {
    platform: &'a P,
    free_text: &'a [&'a str],
    marked: &'a [Marked<'a>],
    detected_in: Group,
    originals: Originals<P::Buffer>,
    out: Option<P::Buffer>,
    /// Keeps replaced names apart. It starts at random, so no caller can have used the same name.
    renamed: u64,
}

impl<P: Platform> Write for Walk<'_, P> {
    fn put(&mut self, bytes: &[u8]) -> core::result::Result<(), Full> {
        self.out.as_mut().map_or(Ok(()), |out| out.put(bytes))
    }
}

impl<P: Platform> Walk<'_, P> {
    fn value(&mut self, json: Json<'_>, path: &Path<'_>, is_free: bool) -> Result {
        match (json.kind(), json.text()) {
            (Kind::Object, _) => {
                self.put(b"{")?;
                for (place, (member, value)) in json.members().enumerate() {
                    let is_named = member.as_str().is_some_and(|m| self.free_text.contains(&m));
                    let is_nested = matches!(value.kind(), Kind::Object | Kind::Array);
                    if !(self.out.is_some() || is_free || is_named || is_nested) {
                        continue;
                    }
                    let path = Path { parent: Some(path), member, index: None };
                    self.put(if place == 0 { b"" } else { b"," })?;
                    match is_free {
                        true => self.text(member, &path, true)?,
                        false => member.encode(self)?,
                    }
                    self.put(b":")?;
                    self.value(value, &path, is_free || is_named)?;
                }
                Ok(self.put(b"}")?)
            }
            (Kind::Array, _) => {
                self.put(b"[")?;
                for (index, element) in json.elements().enumerate() {
                    self.put(if index == 0 { b"" } else { b"," })?;
                    let path = Path { parent: Some(path), index: Some(index), ..*path };
                    self.value(element, &path, is_free)?;
                }
                Ok(self.put(b"]")?)
            }
            (_, Some(text)) if is_free => self.text(text, path, false),
            (Kind::Number | Kind::Boolean, _) if is_free => self.scalar(json, path),
            _ => Ok(self.put(json.as_bytes())?),
        }
    }

    /// A number is an amount or a time, unless it is marked or is a whole card number.
    fn scalar(&mut self, json: Json<'_>, path: &Path<'_>) -> Result {
        let digits = json.as_str();
        let card = Found { range: 0..digits.len(), finder: Finder::Pattern(CARD) };
        let is_card = digits.len() >= 14
            && self.platform.find_personal_data(digits, core::iter::empty()).any(|f| f == card);
        let marked = self.marked.iter().find(|m| m.value == json && m.member == path.member);
        let (group, kind) = match marked {
            Some(marked) => (marked.subject as Group, MARKED),
            None if is_card => (self.detected_in, CARD),
            None => return Ok(self.put(json.as_bytes())?),
        };
        if is_card {
            self.originals.push(group, Item::Tag, &subject_tag(Text::new(digits)))?;
        }
        self.set_aside(group, kind, path, json)?;
        Ok(gec_records::buffer::format(self, format_args!("\"{}\"", Marker(kind)))?)
    }

    fn text(&mut self, text: Text<'_>, path: &Path<'_>, is_name: bool) -> Result {
        let mut unescaped = P::Buffer::default();
        let plain = match text.as_str() {
            Some(plain) => plain,
            None => {
                gec_records::buffer::format(&mut unescaped, format_args!("{text}"))?;
                core::str::from_utf8(unescaped.bytes()).or_refuse(Code::Internal, "text")?
            }
        };
        let phrases = self.marked.iter().filter_map(|marked| {
            let phrase = marked.value.text().filter(|phrase| !phrase.is_blank())?;
            let counts = phrase.is_longer_than(SHORTEST_PHRASE - 1) || (phrase == text && !is_name);
            counts.then_some((marked.subject as Group, phrase))
        });
        let mut found = self.platform.find_personal_data(plain, phrases).peekable();
        if found.peek().is_none() {
            return Ok(text.encode(self)?);
        }

        let piece = |range: Range<usize>| plain.get(range).or_refuse(Code::Internal, "a finding");
        let (mut rewritten, mut end) = (P::Buffer::default(), 0);
        while let Some(first) = found.next() {
            // Findings that overlap make one marker, and each can be erased by.
            let (mut span, kind, mut group) = (first.range.clone(), first.finder.kind(), None);
            let (mut next, mut tags) = (Some(first), Originals::<P::Buffer>::default());
            while let Some(Found { range, finder }) = next {
                span.end = span.end.max(range.end);
                match finder {
                    Finder::Marked(subject) => group = group.or(Some(subject)),
                    Finder::Pattern(_) => {
                        tags.push(0, Item::Tag, &subject_tag(Text::new(piece(range)?)))?;
                    }
                }
                next = found.next_if(|other| other.range.start < span.end);
            }
            let group = group.unwrap_or(self.detected_in);
            tags.of(0, Item::Tag)
                .try_for_each(|tag| self.originals.push(group, Item::Tag, &tag))?;
            let mut value = P::Buffer::default();
            piece(span.clone())?.encode(&mut value)?;
            self.set_aside(group, kind, path, kept(&value)?)?;
            let before = piece(end..span.start)?;
            gec_records::buffer::format(&mut rewritten, format_args!("{before}{}", Marker(kind)))?;
            end = span.end;
        }
        rewritten.put(piece(end..plain.len())?.as_bytes())?;
        if is_name {
            self.renamed = self.renamed.wrapping_add(1);
            rewritten.put(detail(format_args!("#{:x}", self.renamed)).as_bytes())?;
        }
        let rewritten =
            core::str::from_utf8(rewritten.bytes()).or_refuse(Code::Internal, "text")?;
        Ok(rewritten.encode(self)?)
    }

    fn set_aside(&mut self, group: Group, kind: Name, path: &Path<'_>, value: Json<'_>) -> Result {
        let mut field = heapless::String::<128>::new();
        let _cut_to_fit = write!(field, "{path}");
        self.originals.push(
            group,
            Item::Original,
            &Original { field: Text::new(&field), kind, value },
        )
    }
}
