//! An intent as Cedar sees it.

use std::collections::HashSet;
use std::sync::LazyLock;

use cedar_policy::{
    Context, Entities, Entity, EntityId, EntityTypeName, EntityUid, Request,
    RestrictedExpression as Value,
};
use gec_core::Question;
use gec_records::event::history::Measure;
use gec_records::json::{Json, Kind, Text};
use gec_records::{Amount, Name, argument};

use crate::Declared;
use crate::judge::Hearing;
use crate::reads::Reads;

/// Cedar compares only whole numbers. For a whole `n`, `x > n` just if `x` rounded up is, and
/// `x < n` just if `x` rounded down is, so these two lose nothing in a comparison.
pub const VIEWS_OF_METADATA: [(&str, Option<Rounding>); 3] = [
    ("metadata", None),
    ("rounded_up", Some(Rounding::Up)),
    ("rounded_down", Some(Rounding::Down)),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Rounding {
    Up,
    Down,
}

static TYPES: LazyLock<[Option<EntityTypeName>; 5]> = LazyLock::new(|| {
    ["Agent", "Action", "Object", "Group", "EndUser"].map(|name| name.parse().ok())
});

fn uid(kind: &Option<EntityTypeName>, id: &str) -> Option<EntityUid> {
    Some(EntityUid::from_type_name_and_id(kind.clone()?, EntityId::new(id)))
}

pub fn action_of(question: &Question<'_>) -> Option<EntityUid> {
    action_named(question.action)
}

pub fn action_named(name: Name) -> Option<EntityUid> {
    let [_, action, ..] = &*TYPES;
    uid(action, name.as_str())
}

/// What some policies are shown of a hearing.
pub struct Scene<'a> {
    pub hearing: &'a Hearing<'a>,
    pub reads: [Option<&'a Reads>; 2],
    /// A history to show as other than it is, to learn whether a denial rests on it.
    pub without: Option<Name>,
}

impl<'a> Scene<'a> {
    fn any(&self, picks: impl Fn(&Reads) -> bool) -> bool {
        self.reads.into_iter().flatten().any(picks)
    }

    pub fn request(&self) -> Option<(Request, Entities)> {
        let ([agent, _, object, group, _], Hearing { question, facts, action, .. }) =
            (&*TYPES, self.hearing);
        let text = |key: &str, value: &str| (key.to_owned(), Value::new_string(value.to_owned()));
        let (principal, resource) =
            (uid(agent, question.agent_id.as_str())?, uid(object, &question.so_id.to_string())?);
        let attributes =
            [text("type", question.so_type_id.as_str()), text("state", question.state.as_str())];
        let mut entities =
            vec![Entity::new(resource.clone(), attributes.into(), HashSet::new()).ok()?];
        if self.any(|reads| reads.groups) {
            let groups = facts.groups().iter().map(|name| uid(group, name.as_str()));
            entities.push(Entity::new_no_attrs(principal.clone(), groups.collect::<Option<_>>()?));
        }
        let request =
            Request::new(principal, action.clone(), resource, self.context()?, None).ok()?;
        Some((request, Entities::from_entities(entities, None).ok()?))
    }

    fn context(&self) -> Option<Context> {
        let Hearing { cedar, question, facts, arguments, .. } = self.hearing;
        let text = |value: &str| Value::new_string(value.to_owned());
        let long = |value: u64| Value::new_long(value.try_into().unwrap_or(i64::MAX));
        let idp = question.idp;
        let members: [(&str, &dyn Fn() -> Option<Value>); 13] = [
            ("action", &|| Some(text(question.action.as_str()))),
            ("time", &|| Some(long(question.now.seconds()))),
            ("mission_ref", &|| Some(text(question.mission_ref?.as_str()))),
            ("hem_urgency", &|| Some(text(idp?.hem_urgency.as_str()))),
            ("step_sequence", &|| Some(long(idp?.step_sequence))),
            ("goal", &|| Some(Value::new_string(idp?.declared_goal.0?.description.to_string()))),
            ("reasoning_type", &|| Some(text(idp?.reasoning_basis.0?.kind.as_str()))),
            // The nudge keeps 0.29, which no float holds exactly, from rounding down to 28.
            ("confidence_percent", &|| {
                Some(long((idp?.confidence_level.0?.get() * 100.0 + 1e-9) as u64))
            }),
            ("history", &|| {
                self.named(
                    "history",
                    &cedar.declared,
                    |it| it.history.name.as_str(),
                    |it| self.history(it),
                )
            }),
            ("local", &|| {
                self.named("local", &cedar.zones, |it| &it.name, |it| it.local(question.now))
            }),
            ("lists", &|| {
                self.named("lists", facts.lists(), Name::as_str, |list| {
                    Some(Value::new_set(
                        self.arguments_that(&|value| facts.is_listed(*list, value)),
                    ))
                })
            }),
            ("end_user", &|| facts.end_user_in_mandate().and_then(|_| self.end_user())),
            ("end_user_in_mandate", &|| facts.end_user_in_mandate().map(Value::new_bool)),
        ];
        let wanted = members.into_iter().filter(|(key, _)| self.any(|reads| reads.member(key)));
        let mut pairs: Vec<_> =
            wanted.filter_map(|(key, value)| Some((key.into(), value()?))).collect();
        for (key, rounding) in VIEWS_OF_METADATA {
            if self.any(|reads| reads.member(key)) {
                let read = arguments.members().filter(|(name, _)| self.reads_argument(key, *name));
                pairs.push((key.to_owned(), record(read, rounding)?));
            }
        }
        Context::from_pairs(pairs).ok()
    }

    fn reads_argument(&self, view: &str, name: Text<'_>) -> bool {
        // A name with an escape is not one that a path can spell.
        self.any(|reads| reads.name(view, name.as_str().unwrap_or_default()))
    }

    /// A record of the items that are read. A context has none where there are no items at all.
    fn named<T>(
        &self,
        member: &str,
        items: &[T],
        name: fn(&T) -> &str,
        value: impl Fn(&T) -> Option<Value>,
    ) -> Option<Value> {
        let read = items.iter().filter(|item| self.any(|reads| reads.name(member, name(item))));
        let pairs = read.filter_map(|item| Some((name(item).to_owned(), value(item)?)));
        Value::new_record(pairs).ok().filter(|_| !items.is_empty())
    }

    fn history(&self, declared: &Declared) -> Option<Value> {
        let (total, is_other) =
            (self.hearing.total(declared)?, self.without == Some(declared.history.name));
        Some(match declared.history.measure {
            Measure::Formerly => Value::new_bool((total > Amount::ZERO) != is_other),
            Measure::Count | Measure::Sum if is_other => Value::new_long(0),
            Measure::Count | Measure::Sum => {
                Value::new_long(total.ceiling(declared.factor).unwrap_or(i64::MAX))
            }
        })
    }

    /// The core cannot say who the user is, only recognise them. So this is the argument that names
    /// them, or else something that no argument can equal.
    fn end_user(&self) -> Option<Value> {
        let [.., unnamed] = &*TYPES;
        let named = self.arguments_that(&|value| self.hearing.facts.is_end_user(value));
        named.into_iter().next().or_else(|| uid(unnamed, "").map(Value::new_entity_uid))
    }

    /// The strings and numbers that `picks` takes, at any depth of the arguments that are read.
    fn arguments_that(&self, picks: &dyn Fn(Text<'_>) -> bool) -> Vec<Value> {
        let read = self
            .hearing
            .arguments
            .members()
            .filter(|(name, _)| self.reads_argument("metadata", *name));
        let (mut left, mut picked): (Vec<Json<'a>>, _) =
            (read.map(|(_, it)| it).collect(), Vec::new());
        while let Some(json) = left.pop() {
            let digits = argument::number(json).map(Text::new);
            if digits.is_none() {
                left.extend(json.members().map(|(_, it)| it).chain(json.elements()));
            }
            picked.extend(
                json.text().or(digits).filter(|text| picks(*text)).and_then(|_| value(json, None)),
            );
        }
        picked
    }
}

/// Built by hand, because Cedar's own JSON reader would let an agent write entities and functions.
fn record<'a>(
    members: impl Iterator<Item = (Text<'a>, Json<'a>)>,
    rounding: Option<Rounding>,
) -> Option<Value> {
    let members = members.filter(|(_, value)| value.kind() != Kind::Null);
    let members = members.map(|(name, member)| Some((name.to_string(), value(member, rounding)?)));
    Value::new_record(members.collect::<Option<Vec<_>>>()?).ok()
}

/// Cedar has no null, so nulls are left out, and no floats, so other numbers become strings.
fn value(json: Json<'_>, rounding: Option<Rounding>) -> Option<Value> {
    if let Some(whole) = rounding.and_then(|rounding| rounding.of(json)) {
        return Some(Value::new_long(whole));
    }
    if let Some(digits) = argument::number(json) {
        let other = |_| Value::new_string(digits.to_owned());
        return Some(digits.parse().map_or_else(other, Value::new_long));
    }
    Some(match json.kind() {
        Kind::Array => {
            let elements = json.elements().filter(|element| element.kind() != Kind::Null);
            Value::new_set(elements.map(|e| value(e, rounding)).collect::<Option<Vec<_>>>()?)
        }
        Kind::String => Value::new_string(json.text()?.to_string()),
        Kind::Boolean => Value::new_bool(json.decode().ok()?),
        _ => record(json.members(), rounding)?,
    })
}

impl Rounding {
    /// Of a number, or of a string that every reader takes for the same decimal: no exponent, sign
    /// but a minus, space or leading zero. It works on the digits, so no float's error enters.
    fn of(self, json: Json<'_>) -> Option<i64> {
        let text = argument::number(json).or_else(|| json.text()?.as_str())?;
        let digits = text.strip_prefix('-').unwrap_or(text);
        let (whole, fraction) = match digits.split_once('.') {
            // RFC 8785 gives a negative exponent only to what is below a millionth.
            _ if json.kind() == Kind::Number && digits.contains("e-") => ("0", "1"),
            Some(parts) => parts,
            None => (digits, "0"),
        };
        let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
        if !is_digits(whole) || !is_digits(fraction) || (whole != "0" && whole.starts_with('0')) {
            return None;
        }
        let is_negative = text.starts_with('-');
        let is_outward = (self == Self::Down) == is_negative && fraction.contains(|c| c != '0');
        let size = whole.parse::<i64>().ok()?.checked_add(is_outward.into())?;
        Some(if is_negative { -size } else { size })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn rounded(json: &str) -> Option<(i64, i64)> {
        let mut canonical = Vec::new();
        let json = Json::parse(json.as_bytes(), &mut canonical).unwrap();
        Rounding::Down.of(json).zip(Rounding::Up.of(json))
    }

    #[test]
    fn only_what_is_plainly_a_decimal_is_rounded() {
        assert_eq!(rounded(r#""1000.00000000000000000001""#), Some((1000, 1001)));
        assert_eq!(rounded(r#""20.00""#), Some((20, 20)));
        assert_eq!(rounded("-1.5e-9"), Some((-1, 0)));
        for text in ["", "-", ".5", "5.", "1e3", "1e-9", "+5", " 5", "05", "1,000", "1.2.3", "٥"] {
            assert_eq!(rounded(&format!("\"{text}\"")), None, "{text}");
        }
        for json in ["1e21", "1.5e300", r#""9223372036854775807.5""#, "true", "[1]"] {
            assert_eq!(rounded(json), None, "{json}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_number_and_its_spelling_round_as_a_float_does(size in -1.0..1f64, scale in -12..15) {
            let number = size * 10f64.powi(scale);
            let expected = Some((number.floor() as i64, number.ceil() as i64));
            prop_assert_eq!(rounded(&format!("{number:e}")), expected);
            prop_assert_eq!(rounded(&format!("\"{number}\"")), expected);
        }
    }
}
