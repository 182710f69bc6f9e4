//! Reads CBOR values so that whatever is left unread can be named.

use corim::cbor::value::Value;
use corim::cbor::{DecodeLimits, decode_exact_with_limits};

use super::{CorimError, Validity};
use crate::Malformed;

const TAG_EPOCH_TIME: u64 = 1;

pub(super) fn malformed(problem: impl ToString) -> CorimError {
    Malformed::new("CoRIM", problem).into()
}

pub(super) fn decode(bytes: &[u8]) -> Result<Value, CorimError> {
    let mut limits = DecodeLimits::default();
    limits.max_input_bytes = 1 << 20;
    limits.max_depth = 24;
    limits.max_values = 100_000;
    limits.max_collection_items = 4096;
    decode_exact_with_limits(bytes, &limits).map_err(malformed)
}

/// A map whose entries are taken one by one.
pub(super) struct Fields<'a> {
    name: &'static str,
    unread: Vec<&'a (Value, Value)>,
}

impl<'a> Fields<'a> {
    pub fn new(name: &'static str, value: &'a Value) -> Result<Self, CorimError> {
        let Value::Map(entries) = value else {
            return Err(malformed(format!("the {name} is not a map")));
        };
        Ok(Self { name, unread: entries.iter().collect() })
    }

    pub fn take(&mut self, key: i128) -> Result<Option<&'a Value>, CorimError> {
        let wanted = Value::Integer(key);
        match self.unread.extract_if(.., |(key, _)| *key == wanted).collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [(_, value)] => Ok(Some(value)),
            _ => Err(malformed(format!("the {} repeats field {key}", self.name))),
        }
    }

    pub fn require(&mut self, key: i128) -> Result<&'a Value, CorimError> {
        self.take(key)?.ok_or_else(|| malformed(format!("the {} lacks field {key}", self.name)))
    }

    /// Passes over fields that describe and do not restrict.
    pub fn skip(&mut self, keys: &[i128]) -> Result<(), CorimError> {
        keys.iter().try_for_each(|key| self.take(*key).map(drop))
    }

    /// Names the first entry that was not taken.
    pub fn leftover(&self) -> Option<String> {
        self.unread.first().map(|(key, _)| format!("field {} in a {}", label(key), self.name))
    }

    pub fn finish(self) -> Result<(), CorimError> {
        self.leftover().map_or(Ok(()), |field| Err(CorimError::NotUnderstood(field)))
    }
}

/// A key or an identifier, for display.
pub(crate) fn label(value: &Value) -> String {
    match value {
        Value::Integer(number) => number.to_string(),
        Value::Text(text) => text.escape_debug().to_string(),
        Value::Bytes(bytes) => hex::encode(bytes),
        Value::Tag(_, inner) => label(inner),
        Value::Array(items) => items.iter().map(label).collect::<Vec<_>>().join(", "),
        _ => "(not a label)".into(),
    }
}

pub(super) fn array<'a>(name: &str, value: &'a Value) -> Result<&'a [Value], CorimError> {
    match value {
        Value::Array(items) => Ok(items),
        _ => Err(malformed(format!("{name} is not an array"))),
    }
}

pub(super) fn bytes<'a>(name: &str, value: &'a Value) -> Result<&'a [u8], CorimError> {
    match value {
        Value::Bytes(bytes) => Ok(bytes),
        _ => Err(malformed(format!("{name} is not a byte string"))),
    }
}

/// Text that may end up in a message or a log line.
pub(super) fn text<'a>(name: &str, value: &'a Value) -> Result<&'a str, CorimError> {
    match value {
        Value::Text(text) if !text.contains(char::is_control) => Ok(text),
        _ => Err(malformed(format!("{name} is not printable text"))),
    }
}

pub(super) fn unsigned(name: &str, value: &Value) -> Result<u64, CorimError> {
    let number = if let Value::Integer(number) = value { (*number).try_into().ok() } else { None };
    number.ok_or_else(|| malformed(format!("{name} is not an unsigned integer")))
}

/// The value inside `tag`, or the value itself if it does not carry that tag.
pub(super) fn untagged(tag: u64, value: &Value) -> &Value {
    match value {
        Value::Tag(found, inner) if *found == tag => inner,
        _ => value,
    }
}

pub(super) fn period(start: Option<&Value>, end: Option<&Value>) -> Result<Validity, CorimError> {
    let time = |value| unsigned("a time", untagged(TAG_EPOCH_TIME, value));
    Ok(Validity {
        not_before: start.map_or(Ok(Validity::ALWAYS.not_before), time)?,
        not_after: end.map_or(Ok(Validity::ALWAYS.not_after), time)?,
    })
}

pub(super) fn validity(map: Option<&Value>) -> Result<Validity, CorimError> {
    let Some(map) = map else { return Ok(Validity::ALWAYS) };
    let mut fields = Fields::new("validity-map", map)?;
    let validity = period(fields.take(0)?, Some(fields.require(1)?))?;
    fields.finish().map(|()| validity)
}

/// The digest under one algorithm, known by its number or its name in IANA's Named Information
/// registry. Other algorithms in the list describe the same thing, so one is enough.
pub(super) fn digest<const N: usize>(
    digests: &Value,
    (id, name): (i128, &str),
) -> Result<[u8; N], CorimError> {
    let mut found = None;
    for entry in array("a list of digests", digests)? {
        let [algorithm, digest] = array("a digest", entry)? else {
            return Err(malformed("a digest is not a pair"));
        };
        if *algorithm == Value::Integer(id) || matches!(algorithm, Value::Text(t) if t == name) {
            let digest = bytes("a digest", digest)?.try_into();
            let digest = digest.map_err(|_| malformed(format!("a {name} digest is missized")))?;
            if found.replace(digest).is_some() {
                return Err(malformed(format!("a list of digests repeats {name}")));
            }
        }
    }
    found.ok_or_else(|| CorimError::NotUnderstood(format!("a measurement without {name}")))
}
