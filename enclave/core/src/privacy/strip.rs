//! Takes out of a record what is never kept: credentials, and the arguments that the operator drops.
//!
//! It comes before personal data is set aside, so no envelope, tag or hash is made from any of it.

use gec_records::argument;
use gec_records::buffer::{Buffer, Write, format};
use gec_records::event::EventType;
use gec_records::event::privacy::Treatment;
use gec_records::json::{Encode, Json, Kind, Text};
use gec_records::outcome::Code;

use super::scrub::every_free_text;
use super::tools::{ARGUMENTS, Plan};
use super::walk::{as_text, plain};
use crate::Platform;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result};
use crate::scratch::kept;

pub(super) const CREDENTIAL: &str = "[REDACTED:CREDENTIAL]";
pub(super) const DROPPED: &str = "[REDACTED:DROPPED]";

/// In an object that has a credential's name, these members say which one it is.
const LABELS: [&str; 9] =
    ["id", "kind", "name", "scope", "scopes", "type", "url", "user", "username"];

/// What may make a value a credential, whatever its form.
#[derive(Clone, Copy, Default)]
struct Names<'a> {
    own: Option<Text<'a>>,
    /// That of its object, the `name` beside a `value`, or the flag before a program's argument.
    near: Option<Text<'a>>,
    are_ignored: bool,
    is_element: bool,
}

struct Strip<'a, P: Platform> {
    platform: &'a P,
    free_text: &'a [&'a str],
    plan: Option<Plan<'a, P>>,
    /// Whether an argument that a rule reads stays as it is.
    spares_what_is_read: bool,
    /// Keeps replaced names apart. It starts at random, so no caller can have used the same name.
    renamed: u64,
    out: P::Buffer,
}

impl<P: Platform> Gec<'_, P> {
    /// Rewrites the canonical `record`, and returns whether it took anything out.
    pub fn strip(&mut self, kind: EventType, record: &mut P::Buffer) -> Result<bool> {
        let stripped = self.strip_with(Some(kind), kept(record)?, false)?;
        Ok(stripped.map(|it| *record = it).is_some())
    }

    /// For an intent that waits for a human. The rules are asked again when it is approved, so what
    /// they read stays, in memory alone.
    pub fn strip_unread(&mut self, idp: &mut P::Buffer) -> Result<bool> {
        let stripped = self.strip_with(Some(EventType::IdpSubmitted), kept(idp)?, true)?;
        Ok(stripped.map(|it| *idp = it).is_some())
    }

    /// So that a marked value is what a record will have of it.
    pub fn strip_operation(&mut self, operation: Json<'_>) -> Result<Option<P::Buffer>> {
        self.strip_with(None, operation, false)
    }

    fn strip_with(
        &mut self,
        kind: Option<EventType>,
        json: Json<'_>,
        spares_what_is_read: bool,
    ) -> Result<Option<P::Buffer>> {
        let (platform, action) = (&*self.platform, self.marks.action);
        let plan = kind.and_then(|kind| Plan::of(platform, self.state, kind, json, action));
        if plan.as_ref().is_none_or(Plan::is_empty) && !platform.may_hold_credentials(json.as_str())
        {
            return Ok(None);
        }
        let (renamed, all) =
            (u64::from_be_bytes(self.random.bytes()), kind.is_none().then(every_free_text));
        let mut strip = Strip {
            platform,
            free_text: all.as_deref().or(kind.map(EventType::free_text)).unwrap_or_default(),
            plan,
            spares_what_is_read,
            renamed,
            out: P::Buffer::default(),
        };
        strip.fixed(json)?;
        if strip.out.bytes() == json.as_bytes() {
            return Ok(None);
        }
        // A name that was replaced may sort elsewhere.
        let mut sorted = P::Buffer::default();
        Json::parse(strip.out.bytes(), &mut sorted)
            .or_refuse(Code::Internal, "a stripped record")?;
        Ok(Some(sorted))
    }
}

/// The text with a marker for each credential, if it has any.
pub(super) fn without_credentials<P: Platform>(
    platform: &P,
    text: &str,
) -> Result<Option<P::Buffer>> {
    let (mut rewritten, mut end) = (None, 0);
    for range in platform.find_credentials(text) {
        let before = text.get(end..range.start).or_refuse(Code::Internal, "a credential")?;
        format(rewritten.get_or_insert_default(), format_args!("{before}{CREDENTIAL}"))?;
        end = range.end;
    }
    let rest = text.as_bytes().get(end..).unwrap_or_default();
    rewritten.iter_mut().try_for_each(|rewritten: &mut P::Buffer| rewritten.put(rest))?;
    Ok(rewritten)
}

impl<P: Platform> Strip<'_, P> {
    /// Writes the members of an object or the elements of an array, each with `write`. An element
    /// has no name.
    fn each<'j>(
        &mut self,
        json: Json<'j>,
        mut write: impl FnMut(&mut Self, Option<Text<'j>>, Json<'j>) -> Result,
    ) -> Result {
        let (open, close) = if json.kind() == Kind::Object { (b"{", b"}") } else { (b"[", b"]") };
        self.out.put(open)?;
        let members = json.members().map(|(name, value)| (Some(name), value));
        for (place, (name, value)) in
            members.chain(json.elements().map(|it| (None, it))).enumerate()
        {
            self.out.put(if place == 0 { b"" } else { b"," })?;
            name.map_or(Ok(()), |name| self.name(name))?;
            write(self, name, value)?;
        }
        Ok(self.out.put(close)?)
    }

    fn name(&mut self, name: Text<'_>) -> Result {
        match without_credentials(self.platform, plain(name, &mut P::Buffer::default())?)? {
            Some(mut rewritten) => {
                self.renamed = self.renamed.wrapping_add(1);
                format(&mut rewritten, format_args!("#{:x}", self.renamed))?;
                as_text(&rewritten)?.encode(&mut self.out)
            }
            None => name.encode(&mut self.out),
        }?;
        Ok(self.out.put(b":")?)
    }

    /// A part of the record whose members are the GEC's own.
    fn fixed(&mut self, json: Json<'_>) -> Result {
        if !matches!(json.kind(), Kind::Object | Kind::Array) {
            return Ok(self.out.put(json.as_bytes())?);
        }
        self.each(json, |strip, name, value| match name.and_then(Text::as_str) {
            Some(ARGUMENTS) if value.kind() == Kind::Object => strip.arguments(value),
            Some(name) if strip.free_text.contains(&name) => strip.free(value, Names::default()),
            _ => strip.fixed(value),
        })
    }

    fn arguments(&mut self, json: Json<'_>) -> Result {
        let beside = Names::beside(json);
        self.each(json, |strip, name, value| {
            let names = Names::default().within(name, beside);
            let Some((plan, name)) = strip.plan.as_ref().zip(name) else {
                return strip.free(value, names);
            };
            if strip.spares_what_is_read && strip.platform.reads_argument(plan.action, name) {
                return Ok(strip.out.put(value.as_bytes())?);
            }
            // Only the intent's own entry has the hash.
            let is_hashed_later =
                plan.kind == EventType::IdpSubmitted && !strip.spares_what_is_read;
            match plan.of_argument(name) {
                Some(Treatment::Hashed) if is_hashed_later => strip.free(value, names),
                Some(Treatment::Hashed | Treatment::Dropped) => Ok(DROPPED.encode(&mut strip.out)?),
                Some(Treatment::Clear) => strip.free(value, Names { are_ignored: true, ..names }),
                Some(Treatment::Personal) | None => strip.free(value, names),
            }
        })
    }

    fn free(&mut self, json: Json<'_>, names: Names<'_>) -> Result {
        let mut unescaped = P::Buffer::default();
        let text = json.text().map(|text| plain(text, &mut unescaped)).transpose()?;
        let is_credential = |value: &str| {
            // An agent can choose what stands near an amount, and must not hide it that way.
            let is_amount =
                value.bytes().all(|byte| byte.is_ascii_digit() || b"-.".contains(&byte));
            let all = names.own.into_iter().chain(names.near.filter(|_| !is_amount));
            !names.are_ignored
                && all.filter_map(Text::as_str).any(|name| self.platform.is_credential(name, value))
        };
        // The hash of a credential would confirm a guess.
        let hash = || json.get(argument::HASHED)?.get("hash")?.decode().ok();
        if text.or(argument::number(json)).or_else(hash).is_some_and(is_credential) {
            return Ok(CREDENTIAL.encode(&mut self.out)?);
        }
        match (json.kind(), text) {
            (Kind::Object, _) => {
                let beside = Names::beside(json);
                self.each(json, |strip, name, value| strip.free(value, names.within(name, beside)))
            }
            (Kind::Array, _) => {
                let (mut before, is_pair) =
                    (None::<Text<'_>>, names.is_element && json.elements().take(3).count() == 2);
                self.each(json, |strip, _, element| {
                    let label = core::mem::replace(&mut before, element.text());
                    let is_word = element.as_str().bytes().all(|byte| byte != b' ');
                    let is_label = |it: &Text<'_>| match it.chars().next() {
                        Some('-') => is_word && !element.as_str().starts_with("\"-"),
                        first => is_pair && first.is_some_and(char::is_uppercase),
                    };
                    strip.free(
                        element,
                        Names {
                            near: label.filter(is_label).or(names.near),
                            is_element: true,
                            ..names
                        },
                    )
                })
            }
            (_, Some(text)) if let Some(rewritten) = without_credentials(self.platform, text)? => {
                Ok(as_text(&rewritten)?.encode(&mut self.out)?)
            }
            _ => Ok(self.out.put(json.as_bytes())?),
        }
    }
}

impl<'a> Names<'a> {
    /// The name of an object's `value`, as in `{"name": "API_KEY", "value": "…"}`. In an object
    /// that has more to it, an agent could add a name that the tool ignores.
    fn beside(object: Json<'a>) -> Option<Text<'a>> {
        let is_text =
            |(name, value): &(&str, Json<'_>)| value.kind() != Kind::Boolean && *name != "type";
        let name =
            ["name", "key", "Name", "Key"].iter().find_map(|label| object.get(label)?.text());
        name.filter(|_| object.raw_members().filter(is_text).count() == 2)
    }

    /// For the member of an object that has these names.
    fn within(self, own: Option<Text<'a>>, beside: Option<Text<'a>>) -> Self {
        let near = match own.and_then(Text::as_str) {
            Some("value" | "Value") => beside.or(self.own),
            Some(label) if LABELS.contains(&label) => None,
            _ => self.own,
        };
        Self { own, near, is_element: false, ..self }
    }
}
