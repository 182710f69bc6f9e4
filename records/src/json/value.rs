//! A borrowed view of one canonical JSON value.

use super::canonical::{JsonError, canonicalize};
use super::codec::{Decode, DecodeError};
use super::text::Text;
use crate::buffer::Buffer;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Json<'a>(&'a str);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Null,
    Boolean,
    Number,
    String,
    Array,
    Object,
}

impl<'a> Json<'a> {
    pub const NULL: Json<'static> = Json("null");

    /// Checks `input` and replaces the content of `buffer` with its canonical form.
    pub fn parse(input: &[u8], buffer: &'a mut dyn Buffer) -> Result<Self, JsonError> {
        buffer.clear();
        canonicalize(input, buffer)?;
        Self::assume_canonical(Buffer::bytes(buffer))
    }

    /// For bytes that this crate wrote, or that a hash or a trusted signature vouches for. Other
    /// input gives meaningless values, but no panic.
    pub fn assume_canonical(bytes: &'a [u8]) -> Result<Self, JsonError> {
        core::str::from_utf8(bytes).map(Self).map_err(|_| JsonError::Encoding)
    }

    pub fn as_str(self) -> &'a str {
        self.0
    }

    pub fn as_bytes(self) -> &'a [u8] {
        self.0.as_bytes()
    }

    pub fn kind(self) -> Kind {
        match self.as_bytes().first() {
            Some(b'{') => Kind::Object,
            Some(b'[') => Kind::Array,
            Some(b'"') => Kind::String,
            Some(b't' | b'f') => Kind::Boolean,
            Some(b'n') | None => Kind::Null,
            Some(_) => Kind::Number,
        }
    }

    pub fn decode<T: Decode<'a>>(self) -> Result<T, DecodeError> {
        T::decode(self)
    }

    pub fn text(self) -> Option<Text<'a>> {
        self.unquoted().map(Text::escaped)
    }

    /// The members of an object, in order. Anything else has none.
    pub fn members(self) -> impl Iterator<Item = (Text<'a>, Json<'a>)> {
        self.raw_members().map(|(name, value)| (Text::escaped(name), value))
    }

    /// As [`Self::members`], with each name as it is spelt. That is enough to find a field.
    pub fn raw_members(self) -> impl Iterator<Item = (&'a str, Json<'a>)> {
        let mut parts = self.parts('{');
        core::iter::from_fn(move || Some((parts.next()?.unquoted()?, parts.next()?)))
    }

    pub fn get(self, name: &str) -> Option<Json<'a>> {
        self.raw_members().find(|(found, _)| *found == name).map(|(_, value)| value)
    }

    /// The elements of an array. Anything else has none.
    pub fn elements(self) -> impl Iterator<Item = Json<'a>> {
        self.parts('[')
    }

    pub(super) fn unquoted(self) -> Option<&'a str> {
        self.0.strip_prefix('"')?.strip_suffix('"')
    }

    /// The values between the brackets, where commas and colons alike are separators.
    fn parts(self, bracket: char) -> impl Iterator<Item = Json<'a>> {
        let mut rest = self.0.strip_prefix(bracket).unwrap_or_default();
        core::iter::from_fn(move || {
            let (part, after) = rest.split_at_checked(span_of_value(rest.as_bytes()))?;
            rest = after.get(1..).unwrap_or_default();
            (!part.is_empty()).then_some(Json(part))
        })
    }
}

/// The length of the string, with its quotes, that `text` starts with.
pub(super) fn span_of_string(text: &[u8]) -> usize {
    let mut at: usize = 1;
    while let Some(rest) = text.get(at..) {
        let Some(found) = rest.iter().position(|byte| matches!(byte, b'"' | b'\\')) else { break };
        at = at.saturating_add(found).saturating_add(1);
        if rest.get(found) == Some(&b'"') {
            return at;
        }
        at = at.saturating_add(1);
    }
    text.len()
}

/// The length of the value that `text` starts with.
pub(super) fn span_of_value(text: &[u8]) -> usize {
    let (mut at, mut depth) = (0usize, 0usize);
    while let Some(rest @ [byte, ..]) = text.get(at..) {
        let mut step = 1;
        match byte {
            b'"' => step = span_of_string(rest),
            b'{' | b'[' => depth = depth.saturating_add(1),
            b'}' | b']' | b',' | b':' if depth == 0 => return at,
            b'}' | b']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        at = at.saturating_add(step);
    }
    text.len()
}
