//! What the caller has marked as personal in the operation that is running.

use gec_records::Hasher;
use gec_records::buffer::Buffer;
use gec_records::envelope::{SubjectTag, half};
use gec_records::event::EventType;
use gec_records::json::{Json, Kind, List, Text};
use gec_records::outcome::Code;
use gec_records::request::Mark;

use crate::limits::{MARKED_VALUES, SUBJECTS_IN_AN_OPERATION};
use crate::refusal::{OrRefuse, Result};
use crate::scratch::{Array, check_text};

/// The members whose content is the caller's own JSON, all of it free text.
const CONTAINERS: [&str; 4] = ["metadata", "data_residency", "context_refs", "body"];

/// A marked value this long is also looked for inside other text.
pub(super) const SHORTEST_PHRASE: usize = 4;
/// The most bytes that JSON takes to write one.
const ESCAPE_BYTES: usize = 6;

gec_records::record! {
    struct Marked<'a> {
        /// Its place in [`Marks::subjects`].
        subject: u64,
        /// The member that it stood in, which tells one number or boolean from another.
        member: Text<'a>,
        value: Json<'a>,
        /// Whether it is only a part of a marked object, as a town is of an address.
        is_part: bool,
    }
}

/// The marked values to look for in `plain`, each with its subject. A short one counts only if it
/// is all of `whole`.
pub(super) fn phrases<'a>(
    marked: impl IntoIterator<Item = &'a Marked<'a>>,
    plain: &str,
    whole: Option<Text<'a>>,
) -> impl Iterator<Item = (u8, Text<'a>)> {
    let longest = plain.len().saturating_mul(ESCAPE_BYTES).saturating_add(2);
    let fitting = marked.into_iter().filter(move |marked| marked.value.as_bytes().len() <= longest);
    fitting.filter_map(move |marked| {
        let digits = marked.value.as_str();
        let is_long_number = marked.value.kind() == Kind::Number && digits.len() >= SHORTEST_PHRASE;
        let phrase = marked.value.text().or(is_long_number.then_some(Text::new(digits)));
        let phrase = phrase.filter(|phrase| !phrase.is_blank())?;
        let counts = phrase.is_longer_than(SHORTEST_PHRASE - 1) || Some(phrase) == whole;
        counts.then_some((marked.subject as u8, phrase))
    })
}

/// Values and not places, because an operation's text may be copied into several records.
#[derive(Default)]
pub(crate) struct Marks<B> {
    pub(super) subjects: heapless::Vec<SubjectTag, SUBJECTS_IN_AN_OPERATION>,
    values: Array<B>,
    count: usize,
    pub by_agent: bool,
    /// That of the intent which the operation declares or ends.
    pub action: Option<gec_records::Name>,
}

impl<B: Buffer + Default> Marks<B> {
    /// `arguments` is the operation, less the name of its kind.
    pub fn add(&mut self, mark: &Mark<'_>, arguments: Json<'_>) -> Result {
        let subject = self.add_subject(mark.subject)?;
        mark.fields.iter().try_for_each(|pointer| {
            let (member, value) = resolve(pointer, arguments)?;
            self.add_leaves(Marked { subject, member, value, is_part: false })
        })
    }

    /// A subject's name is personal too, wherever it stands. Returns its place.
    pub fn add_subject(&mut self, name: Text<'_>) -> Result<u64> {
        check_text(name, "subject", 256)?;
        let tag = subject_tag(name);
        let known = self.subjects.iter().position(|other| *other == tag);
        let place = known.unwrap_or(self.subjects.len()) as u64;
        require!(
            known.is_some() || self.subjects.push(tag).is_ok(),
            RequestTooLarge,
            "an operation has at most {SUBJECTS_IN_AN_OPERATION} data subjects"
        );
        let quoted = Array::<B>::of([name].into_iter())?;
        let mut value = quoted.read::<Json<'_>>()?.elements();
        let (subject, member) = (place, Text::new(""));
        value.try_for_each(|value| {
            self.add_leaves(Marked { subject, member, value, is_part: false })
        })?;
        Ok(place)
    }

    /// An object is kept whole too. Its leaves are for finding them where they are repeated.
    fn add_leaves(&mut self, marked: Marked<'_>) -> Result {
        self.count = self.count.saturating_add(1);
        require!(
            self.count <= MARKED_VALUES,
            RequestTooLarge,
            "an operation has at most {MARKED_VALUES} marked values and subjects"
        );
        let is_gone = marked.value.text().is_some_and(|text| text == super::strip::CREDENTIAL);
        if !is_gone && !matches!(marked.value.kind(), Kind::Null | Kind::Array) {
            self.values.push(&marked)?;
        }
        let part = |(member, value)| Marked { member, value, is_part: true, ..marked };
        let elements = marked.value.elements().map(|value| Marked { value, ..marked });
        marked.value.members().map(part).chain(elements).try_for_each(|it| self.add_leaves(it))
    }

    pub(super) fn values(&self) -> Result<heapless::Vec<Marked<'_>, MARKED_VALUES>> {
        Ok(self.values.read::<List<'_, Marked<'_>>>()?.iter().take(MARKED_VALUES).collect())
    }
}

/// Follows a JSON Pointer (RFC 6901) to free text. Returns it with the name of its member.
fn resolve<'a>(pointer: Text<'_>, arguments: Json<'a>) -> Result<(Text<'a>, Json<'a>)> {
    let invalid = Code::OperationInvalid;
    let steps = pointer.as_str().and_then(|pointer| pointer.strip_prefix('/'));
    let steps =
        steps.or_refuse(invalid, "a marked field must be a JSON Pointer, as /metadata/x")?;
    let (mut member, mut value, mut is_free) = (Text::new(""), arguments, false);
    for (depth, step) in steps.split('/').enumerate() {
        let found = match value.kind() {
            Kind::Array => step.parse().ok().and_then(|n| Some((member, value.elements().nth(n)?))),
            _ => value.members().find(|(name, _)| name.chars().eq(unescaped(step))),
        };
        // The pointer is not repeated: a member's name may itself be personal.
        (member, value) = found.ok_or_else(|| {
            refusal!(OperationInvalid, "step {depth} of a marked field is not in the operation")
        })?;
        is_free |= CONTAINERS.contains(&step);
    }
    let mut texts = EventType::ALL.iter().flat_map(|kind| kind.free_text());
    is_free |= value.kind() == Kind::String && texts.any(|name| member == *name);
    require!(is_free, OperationInvalid, "only free text can be marked, and `{member}` is not that");
    Ok((member, value))
}

fn unescaped(step: &str) -> impl Iterator<Item = char> {
    let mut rest = step.chars();
    core::iter::from_fn(move || match rest.next()? {
        '~' if rest.next()? == '1' => Some('/'),
        other => Some(other),
    })
}

/// The same for the usual ways of writing one address or number, so that an erasure finds them all.
pub fn subject_tag(name: Text<'_>) -> SubjectTag {
    let count = |wanted: fn(&char) -> bool| name.chars().filter(wanted).count();
    let all = |wanted: fn(char) -> bool| name.chars().all(wanted);
    let is_email = count(|c| *c == '@') == 1;
    let is_ip_address = count(|c| *c == '.') == 3 && all(|c| c.is_ascii_digit() || c == '.');
    let digits = count(char::is_ascii_digit);
    let is_number = digits >= 9 && all(|c| c.is_ascii_digit() || "+-.() \u{a0}".contains(c));
    let mut start = name.chars().map(|c| (c.is_ascii_alphabetic(), c.is_ascii_digit()));
    let is_iban = digits >= 9
        && start.by_ref().take(2).all(|(letter, _)| letter)
        && start.take(2).all(|(_, digit)| digit)
        && all(|c| c.is_ascii_alphanumeric() || c == ' ');
    let is_grouped = (is_number && !is_ip_address) || is_iban;

    let mut hasher = Hasher::default();
    for character in name.chars().filter(|c| !is_grouped || c.is_ascii_alphanumeric()) {
        let folded =
            if is_email || is_grouped { character.to_ascii_lowercase() } else { character };
        hasher.update(folded.encode_utf8(&mut [0; 4]).as_bytes());
    }
    half(hasher.finish())
}
