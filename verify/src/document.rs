//! A JSON file that a person may have edited, whose mistakes are reported with their line.

use std::fmt;
use std::path::{Path, PathBuf};

use gec_records::anchors::{Anchors, Trust};
use gec_records::json::{DecodeError, Json, JsonError};
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

type Decoder = fn(Json<'_>) -> Result<(), DecodeError>;

pub const TRUST: Decoder = |json| json.decode::<Trust<'_>>().map(drop);
pub const ANCHORS: Decoder = |json| json.decode::<Anchors<'_>>().map(drop);

#[derive(Debug, thiserror::Error)]
#[error("{}: {}{problem}", path.display(), line.map_or(String::new(), |n| format!("line {n}: ")))]
pub struct Mistake {
    pub path: PathBuf,
    pub line: Option<usize>,
    pub problem: String,
}

type Result<T, E = Mistake> = std::result::Result<T, E>;

fn mistake(path: &Path, line: Option<usize>, problem: impl ToString) -> Mistake {
    Mistake { path: path.to_owned(), line, problem: problem.to_string() }
}

pub struct Document {
    path: PathBuf,
    text: String,
    pub canonical: Vec<u8>,
}

/// The line, from 1, that holds this byte.
pub fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

impl Document {
    pub fn parse(path: &Path, text: String) -> Result<Self> {
        let mut canonical = Vec::new();
        match Json::parse(text.as_bytes(), &mut canonical).map(drop) {
            Ok(()) => Ok(Self { path: path.to_owned(), text, canonical }),
            Err(
                error @ (JsonError::Syntax(at) | JsonError::Duplicate(at) | JsonError::Number(at)),
            ) => Err(mistake(path, Some(line_at(&text, at)), error)),
            Err(error) => Err(mistake(path, None, error)),
        }
    }

    pub fn value(&self) -> Result<Value> {
        serde_json::from_slice(&self.canonical).map_err(|error| mistake(&self.path, None, error))
    }

    pub fn check(&self, decode: Decoder) -> Result<()> {
        let json = Json::assume_canonical(&self.canonical);
        let Err(error) = decode(json.map_err(|error| mistake(&self.path, None, error))?) else {
            return Ok(());
        };
        let (problem, root) = (error.to_string(), self.value()?);
        let mut reader = serde_json::Deserializer::from_str(&self.text);
        let stopped = StopAt(&culprit(&root, &problem, decode)).deserialize(&mut reader);
        let line = stopped.map_or_else(|stop| stop.line(), |()| 1);
        Err(mistake(&self.path, Some(line), problem))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Step<'a> {
    Member(&'a str),
    Element(usize),
}

/// The way to the member at fault, or to the object that lacks one.
///
/// A decoder names only the member, and many may have that name. The one at fault is the outermost
/// that still gives the same error once every array is cut down to what leads to it.
fn culprit<'a>(root: &'a Value, problem: &'a str, decode: Decoder) -> Vec<Step<'a>> {
    let name = problem.split('`').nth(1).unwrap_or_default();
    let is_missing = problem.ends_with("is missing");
    let problem_of = |value: &Value| {
        let (text, mut canonical) = (value.to_string(), Vec::new());
        decode(Json::parse(text.as_bytes(), &mut canonical).ok()?).err().map(|e| e.to_string())
    };
    let mut queue = std::collections::VecDeque::from([(Vec::new(), root)]);
    while let Some((way, value)) = queue.pop_front() {
        let then = |step| [way.as_slice(), &[step]].concat();
        if let Some(elements) = value.as_array() {
            queue.extend(elements.iter().enumerate().map(|(at, e)| (then(Step::Element(at)), e)));
        }
        let Some(members) = value.as_object() else { continue };
        queue.extend(members.iter().map(|(key, member)| (then(Step::Member(key)), member)));
        let member = then(Step::Member(name));
        if members.contains_key(name) == is_missing
            || problem_of(&cut_down(root, Some(&member), false)).as_deref() != Some(problem)
        {
            continue;
        }
        if !is_missing {
            return member;
        }
        // Most objects lack it because it is none of theirs.
        let with_it = problem_of(&cut_down(root, Some(&member), true));
        if with_it.is_none_or(|other| other != problem && !other.ends_with("a known field")) {
            return way;
        }
    }
    Vec::new()
}

/// A copy whose arrays hold only what is on `way`. With `adding`, the way's last member is null.
fn cut_down(value: &Value, way: Option<&[Step<'_>]>, adding: bool) -> Value {
    let rest = |step| way.and_then(|way| way.strip_prefix(&[step]));
    match (value, way) {
        (_, Some([])) => value.clone(),
        (Value::Array(elements), Some([Step::Element(at), rest @ ..])) => {
            elements.get(*at).map(|e| cut_down(e, Some(rest), adding)).into_iter().collect()
        }
        (Value::Array(_), _) => Value::Array(Vec::new()),
        (Value::Object(members), _) => {
            let cut = members.iter().map(|(key, member)| {
                (key.clone(), cut_down(member, rest(Step::Member(key)), adding))
            });
            let mut object: serde_json::Map<_, _> = cut.collect();
            if let (Some([Step::Member(name)]), true) = (way, adding) {
                object.insert((*name).to_owned(), Value::Null);
            }
            object.into()
        }
        _ => value.clone(),
    }
}

/// Reads as far as the end of a way and fails there, since only an error tells its line.
struct StopAt<'a>(&'a [Step<'a>]);

impl<'de> DeserializeSeed<'de> for StopAt<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, reader: D) -> Result<(), D::Error> {
        match self.0 {
            // Anything but null is of the wrong type, and is refused where it begins.
            [] => reader.deserialize_unit(self),
            _ => reader.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for StopAt<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        while let Some(key) = members.next_key::<String>()? {
            match self.0.strip_prefix(&[Step::Member(&key)]) {
                Some(rest) => members.next_value_seed(StopAt(rest))?,
                None => _ = members.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        let [Step::Element(at), rest @ ..] = self.0 else { return Ok(()) };
        for _ in 0..*at {
            elements.next_element::<IgnoredAny>()?;
        }
        elements.next_element_seed(StopAt(rest)).map(drop)
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used, clippy::indexing_slicing)]
mod tests {
    use gec_records::event::registry::ObjectType;

    use super::*;

    const TYPE: &str = r#"{"so_type_id": "order",
 "state_machine": {
  "transitions": [
   {"from": "a", "to": "b", "cedar_action": "one"},
   {"from": "b", "to": "c", "cedar_action": "two"},
   {"from": "c", "to": "a", "cedar_action": "three"}],
  "states": ["a", "b", "c"],
  "initial_state": "a"}}"#;

    fn check(text: &str) -> Result<()> {
        Document::parse(Path::new("f"), text.to_owned())?
            .check(|json| json.decode::<ObjectType<'_>>().map(drop))
    }

    #[test]
    fn a_mistake_is_found_on_its_own_line_among_members_of_the_same_name() {
        check(TYPE).unwrap();
        for (from, to, expected) in [
            (r#""to": "c""#, r#""to": 3"#, "line 5: `to`"),
            (r#""to": "a""#, r#""to": null"#, "line 6: `to`"),
            (r#""to": "c", "#, "", "line 5: `to` is missing"),
            (r#""three""#, r#""three", "states": []"#, "line 6: `states` is not a known"),
            (r#""b", "c"]"#, r#""b", "c d"]"#, "line 7: `states`"),
            (",\n  \"initial_state\": \"a\"", "", "line 2: `initial_state` is missing"),
            (r#""so_type_id": "order","#, "", "line 1: `so_type_id` is missing"),
            (r#""two"}"#, r#""two",}"#, "line 5: invalid JSON"),
            (r#""two""#, r#""two", "to": "a""#, "line 5: the name"),
        ] {
            let error = check(&TYPE.replace(from, to)).unwrap_err().to_string();
            assert!(error.starts_with(&format!("f: {expected}")), "{expected}: {error}");
        }
    }

    #[test]
    fn no_change_of_one_byte_is_reported_without_a_line() {
        for (at, byte) in (0..TYPE.len()).flat_map(|at| b"\"[}0`x".map(|byte| (at, byte))) {
            let mut text = TYPE.as_bytes().to_vec();
            text[at] = byte;
            if let Err(error) = check(str::from_utf8(&text).unwrap()) {
                assert!(error.to_string().starts_with("f: line "), "{error}");
            }
        }
    }
}
