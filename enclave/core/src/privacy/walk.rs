//! One pass over a record's JSON, which finds its personal data and can write it out without.

use core::fmt::{self, Write as _};
use core::ops::Range;

use gec_records::buffer::{Buffer, Full, Write};
use gec_records::envelope::Original;
use gec_records::event::privacy::Treatment;
use gec_records::json::{Encode, Json, Kind, Text};
use gec_records::outcome::Code;
use gec_records::{Digest, Name, name};

use super::marks::{Marked, SHORTEST_PHRASE, phrases, subject_tag};
use super::scrub::{Group, Item, MARKED, Marker, Originals, Subjects, UNATTRIBUTED, only};
use super::strip::{CREDENTIAL, DROPPED};
use super::tools::{ARGUMENTS, Plan};
use crate::Platform;
use crate::platform::{CARD, Finder, Found};
use crate::refusal::{OrRefuse, Result, detail};
use crate::scratch::kept;

/// The kind of an original that is the salt of a hashed argument.
const SALT: Name = name!("SALT");
/// Of a name that an erasure can give.
const LONGEST_SUBJECT: usize = 256;

/// Where a value stands. It is written as a JSON Pointer.
struct Path<'a> {
    parent: Option<&'a Path<'a>>,
    /// The innermost member. An array's elements have its name, and an index too.
    member: Text<'a>,
    /// That name as it is logged. The original may be somebody else's data.
    logged: Text<'a>,
    index: Option<usize>,
}

impl Path<'_> {
    const ROOT: Self =
        Self { parent: None, member: Text::new(""), logged: Text::new(""), index: None };

    fn is_of_arguments(&self) -> bool {
        self.parent.is_some_and(|parent| parent.parent.is_none()) && self.member == ARGUMENTS
    }
}

impl fmt::Display for Path<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(parent) = self.parent else { return Ok(()) };
        write!(f, "{parent}/")?;
        match self.index {
            Some(index) => write!(f, "{index}"),
            None => self.logged.chars().try_for_each(|character| match character {
                '~' => f.write_str("~0"),
                '/' => f.write_str("~1"),
                other => f.write_char(other),
            }),
        }
    }
}

pub(super) struct Walk<'a, P: Platform> {
    platform: &'a P,
    free_text: &'a [&'a str],
    marked: &'a [Marked<'a>],
    /// A member in which marks do not apply.
    pub unmarked: Option<&'a str>,
    pub detected_in: Group,
    pub originals: Originals<P::Buffer>,
    findings: usize,
    most_findings: usize,
    pub out: Option<P::Buffer>,
    /// Keeps replaced names apart. It starts at random, so no caller can have used the same name.
    pub renamed: u64,
    pub plan: Option<Plan<'a, P>>,
    /// Whether whatever may point to a credential counts as a finding.
    pub counts_clues: bool,
    /// Salts are made from it.
    pub seed: [u8; 32],
}

impl<P: Platform> Write for Walk<'_, P> {
    fn put(&mut self, bytes: &[u8]) -> core::result::Result<(), Full> {
        self.out.as_mut().map_or(Ok(()), |out| out.put(bytes))
    }
}

impl<'a, P: Platform> Walk<'a, P> {
    pub fn new(
        platform: &'a P,
        free_text: &'a [&'a str],
        marked: &'a [Marked<'a>],
        most_findings: usize,
    ) -> Self {
        Self {
            platform,
            free_text,
            marked,
            unmarked: None,
            detected_in: UNATTRIBUTED,
            originals: Originals::default(),
            findings: 0,
            most_findings,
            out: None,
            renamed: 0,
            plan: None,
            counts_clues: false,
            seed: [0; 32],
        }
    }

    pub fn root(&mut self, json: Json<'_>) -> Result {
        self.value(json, &Path::ROOT, false)
    }

    fn count_finding(&mut self) -> Result {
        self.findings = self.findings.saturating_add(1);
        let most = self.most_findings;
        require!(
            self.findings <= most,
            RequestTooLarge,
            "an operation holds at most {most} pieces of personal data"
        );
        Ok(())
    }

    fn value(&mut self, json: Json<'_>, path: &Path<'_>, is_free: bool) -> Result {
        // An agent's mark on all of the arguments must not undo the operator's settings for each.
        let has_settings = || self.plan.as_ref().is_some_and(|plan| !plan.is_empty());
        if is_free
            && json.kind() == Kind::Object
            && !(path.is_of_arguments() && has_settings())
            && let owners @ 1.. =
                self.subjects_of(|marked| marked.value == json && marked.member == path.member)
        {
            return self.whole(owners, json, path, None);
        }
        match (json.kind(), json.text()) {
            (Kind::Object, _) => {
                let are_arguments = is_free && path.is_of_arguments();
                self.put(b"{")?;
                for (place, (member, value)) in json.members().enumerate() {
                    let is_named = member.as_str().is_some_and(|m| self.free_text.contains(&m));
                    let is_nested = matches!(value.kind(), Kind::Object | Kind::Array);
                    if !(self.out.is_some() || is_free || is_named || is_nested) {
                        continue;
                    }
                    let renamed = if is_free { self.text(member, path, true)? } else { None };
                    let logged = renamed.as_ref().map(as_text).transpose()?.unwrap_or(member);
                    self.put(if place == 0 { b"" } else { b"," })?;
                    logged.encode(self)?;
                    self.put(b":")?;
                    let marked = self.marked;
                    if !is_free && self.unmarked.is_some_and(|name| member == name) {
                        self.marked = &[];
                    }
                    let path = Path { parent: Some(path), member, logged, index: None };
                    let treatment = self.plan.as_ref().and_then(|plan| match are_arguments {
                        true => plan.of_argument(member),
                        false => plan.of_text(Some(member).filter(|_| is_named && !is_free)?),
                    });
                    match treatment.filter(|_| value != Json::NULL) {
                        None => self.value(value, &path, is_free || is_named)?,
                        Some(_) if is_gone(value) => self.put(value.as_bytes())?,
                        Some(Treatment::Clear) => self.put(value.as_bytes())?,
                        treatment => self.whole(0, value, &path, treatment)?,
                    }
                    self.marked = marked;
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
            (_, Some(text)) if is_free => {
                let rewritten = self.text(text, path, false)?;
                Ok(rewritten.as_ref().map(as_text).transpose()?.unwrap_or(text).encode(self)?)
            }
            (Kind::Number | Kind::Boolean, _) if is_free => self.scalar(json, path),
            _ => Ok(self.put(json.as_bytes())?),
        }
    }

    fn subjects_of(&self, picks: impl Fn(&Marked<'_>) -> bool) -> Subjects {
        let picked = self.marked.iter().filter(|marked| picks(marked));
        picked.fold(0, |subjects, marked| subjects | only(marked.subject))
    }

    /// The subjects for whom a member at any depth of a value was marked.
    fn marked_in(&self, json: Json<'_>, member: Text<'_>) -> Subjects {
        let own = self.subjects_of(|it| !it.is_part && it.value == json && it.member == member);
        let inner = json.members().chain(json.elements().map(|element| (member, element)));
        inner.fold(own, |subjects, (member, value)| subjects | self.marked_in(value, member))
    }

    /// The subjects whose names or marked values stand anywhere in a value's text.
    fn named_in(&self, json: Json<'_>) -> Result<Subjects> {
        let mut named = 0;
        each_text(json, &mut |text| {
            let mut unescaped = P::Buffer::default();
            let plain = plain(text, &mut unescaped)?;
            let names = self.marked.iter().filter(|marked| !marked.is_part);
            for found in self.platform.find_personal_data(plain, phrases(names, plain, Some(text)))
            {
                if let Finder::Marked(subject) = found.finder {
                    named |= only(subject);
                }
            }
            Ok(())
        })?;
        Ok(named)
    }

    /// One marker for a marked object, whose names may be as personal as its values, or for a value
    /// that has this treatment.
    fn whole(
        &mut self,
        owners: Subjects,
        json: Json<'_>,
        path: &Path<'_>,
        treatment: Option<Treatment>,
    ) -> Result {
        let others = self.marked_in(json, path.member) | self.named_in(json)?;
        let group = self.originals.group_for(owners | others).unwrap_or(self.detected_in);
        self.tag_leaves(group, json)?;
        self.count_finding()?;
        let name = json.text().or(gec_records::argument::number(json).map(Text::new));
        if let Some(name) = name.filter(|name| !name.is_longer_than(LONGEST_SUBJECT)) {
            self.originals.push(group, Item::Tag, &subject_tag(name))?;
        }
        if treatment != Some(Treatment::Hashed) {
            self.set_aside(group, MARKED, path, json)?;
            return Ok(gec_records::buffer::format(self, format_args!("\"{}\"", Marker(MARKED)))?);
        }
        let salt = Digest::of_parts(&[&self.seed, &self.findings.to_be_bytes()]);
        let (salt, mut quoted) = (detail(format_args!("{}", salt.hex())), P::Buffer::default());
        salt.as_str().encode(&mut quoted)?;
        self.set_aside(group, SALT, path, kept(&quoted)?)?;
        self.originals.dropped = true;
        let hash = Digest::of_parts(&[salt.as_bytes(), json.as_bytes()]);
        Ok(gec_records::buffer::format(self, format_args!("\"[REDACTED:HASHED:{hash}]\""))?)
    }

    /// So that what can be detected in it can be erased by, too.
    fn tag_leaves(&mut self, group: Group, json: Json<'_>) -> Result {
        each_text(json, &mut |text| {
            let mut unescaped = P::Buffer::default();
            let plain = plain(text, &mut unescaped)?;
            for Found { range, .. } in self.platform.find_personal_data(plain, core::iter::empty())
            {
                self.count_finding()?;
                let value = plain.get(range).or_refuse(Code::Internal, "a finding")?;
                tag(self.platform, &mut self.originals, group, value)?;
            }
            Ok(())
        })
    }

    /// A number is an amount or a time, unless it is marked or is a whole card number.
    fn scalar(&mut self, json: Json<'_>, path: &Path<'_>) -> Result {
        let digits = json.as_str();
        let card = Found { range: 0..digits.len(), finder: Finder::Pattern(CARD) };
        let is_card = digits.len() >= 14
            && self.platform.find_personal_data(digits, core::iter::empty()).any(|f| f == card);
        // A short number or a boolean is the marked one only in a member of the same name.
        let is_telling = json.kind() == Kind::Number && digits.len() >= SHORTEST_PHRASE;
        let subjects = self.subjects_of(|marked| match marked.value.text() {
            Some(spelling) => is_telling && spelling == digits,
            None => marked.value == json && (is_telling || marked.member == path.member),
        });
        let (group, kind) = match self.originals.group_for(subjects) {
            Some(group) => (group, MARKED),
            None if is_card => (self.detected_in, CARD),
            None => return Ok(self.put(json.as_bytes())?),
        };
        self.count_finding()?;
        if is_card {
            self.originals.push(group, Item::Tag, &subject_tag(Text::new(digits)))?;
        }
        self.set_aside(group, kind, path, json)?;
        Ok(gec_records::buffer::format(self, format_args!("\"{}\"", Marker(kind)))?)
    }

    /// The text with markers, if it needs any.
    fn text(
        &mut self,
        text: Text<'_>,
        path: &Path<'_>,
        is_name: bool,
    ) -> Result<Option<P::Buffer>> {
        let mut unescaped = P::Buffer::default();
        let plain = plain(text, &mut unescaped)?;
        if self.counts_clues && self.platform.may_hold_credentials(plain) {
            self.count_finding()?;
        }
        let phrases = phrases(self.marked, plain, (!is_name).then_some(text));
        let mut found = self.platform.find_personal_data(plain, phrases).peekable();
        if found.peek().is_none() {
            return Ok(None);
        }

        let piece = |range: Range<usize>| plain.get(range).or_refuse(Code::Internal, "a finding");
        let (mut rewritten, mut end) = (P::Buffer::default(), 0);
        while let Some(first) = found.next() {
            // Findings that overlap make one marker, and each can be erased by.
            let (mut span, kind, mut subjects) = (first.range.clone(), first.finder.kind(), 0);
            let (mut next, mut tags) = (Some(first), Originals::<P::Buffer>::default());
            while let Some(Found { range, finder }) = next {
                self.count_finding()?;
                span.end = span.end.max(range.end);
                match finder {
                    Finder::Marked(subject) => subjects |= only(subject),
                    Finder::Pattern(_) => tag(self.platform, &mut tags, 0, piece(range)?)?,
                }
                next = found.next_if(|other| other.range.start < span.end);
            }
            let group = self.originals.group_for(subjects).unwrap_or(self.detected_in);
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
        Ok(Some(rewritten))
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

/// Lets a finding be erased by its usual spelling, as well as by the one that it had.
fn tag<P: Platform>(
    platform: &P,
    tags: &mut Originals<P::Buffer>,
    group: Group,
    found: &str,
) -> Result {
    let mut usual = P::Buffer::default();
    platform.respell(found, &mut usual);
    if !usual.bytes().is_empty() {
        tags.push(group, Item::Tag, &subject_tag(as_text(&usual)?))?;
    }
    tags.push(group, Item::Tag, &subject_tag(Text::new(found)))
}

/// Whether it is a marker for something that is not kept.
fn is_gone(json: Json<'_>) -> bool {
    json.text().is_some_and(|text| text == CREDENTIAL || text == DROPPED)
}

/// Every name, string and number within a value.
fn each_text(json: Json<'_>, take: &mut dyn FnMut(Text<'_>) -> Result) -> Result {
    let number = (json.kind() == Kind::Number).then_some(Text::new(json.as_str()));
    json.members()
        .map(|(name, _)| name)
        .chain(json.text())
        .chain(number)
        .try_for_each(&mut *take)?;
    let mut inner = json.members().map(|(_, value)| value).chain(json.elements());
    inner.try_for_each(|value| each_text(value, take))
}

/// The text without its escapes, in `scratch` if it has any.
pub(super) fn plain<'t>(text: Text<'t>, scratch: &'t mut impl Buffer) -> Result<&'t str> {
    if let Some(plain) = text.as_str() {
        return Ok(plain);
    }
    gec_records::buffer::format(scratch, format_args!("{text}"))?;
    core::str::from_utf8(Buffer::bytes(scratch)).or_refuse(Code::Internal, "text")
}

pub(super) fn as_text(rewritten: &impl Buffer) -> Result<Text<'_>> {
    core::str::from_utf8(rewritten.bytes()).map(Text::new).or_refuse(Code::Internal, "text")
}
