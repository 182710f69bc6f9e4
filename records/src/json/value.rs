//! A borrowed view of one canonical JSON value.

pub(super) mod span;

use self::span::span_of_value;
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
    #[inline]
    pub fn assume_canonical(bytes: &'a [u8]) -> Result<Self, JsonError> {
        core::str::from_utf8(bytes).map(Self).map_err(|_| JsonError::Encoding)
    }

    #[inline]
    pub fn as_str(self) -> &'a str {
        self.0
    }

    #[inline]
    pub fn as_bytes(self) -> &'a [u8] {
        self.0.as_bytes()
    }

    #[inline]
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

    #[inline]
    pub fn text(self) -> Option<Text<'a>> {
        self.unquoted().map(Text::escaped)
    }

    /// The members of an object, in order. Anything else has none.
    pub fn members(self) -> impl Iterator<Item = (Text<'a>, Json<'a>)> {
        self.raw_members().map(|(name, value)| (Text::escaped(name), value))
    }

    /// As [`Self::members`], with each name as it is spelt. That is enough to find a field.
    pub fn raw_members(self) -> impl Iterator<Item = (&'a str, Json<'a>)> {
        let mut parts = self.parts(b'{');
        core::iter::from_fn(move || Some((parts.next()?.unquoted()?, parts.next()?)))
    }

    pub fn get(self, name: &str) -> Option<Json<'a>> {
        self.raw_members().find(|(found, _)| *found == name).map(|(_, value)| value)
    }

    /// The elements of an array. Anything else has none.
    pub fn elements(self) -> impl Iterator<Item = Json<'a>> {
        self.parts(b'[')
    }

    #[inline]
    pub(super) fn unquoted(self) -> Option<&'a str> {
        let [b'"', inside @ .., b'"'] = self.as_bytes() else { return None };
        self.0.get(1..inside.len().wrapping_add(1))
    }

    #[inline]
    fn parts(self, bracket: u8) -> Parts<'a> {
        let inside = self.0.get(1..).filter(|_| self.as_bytes().first() == Some(&bracket));
        Parts(inside.unwrap_or_default())
    }
}

/// The values between two brackets, where commas and colons alike are separators.
struct Parts<'a>(&'a str);

impl<'a> Iterator for Parts<'a> {
    type Item = Json<'a>;

    fn next(&mut self) -> Option<Json<'a>> {
        let (part, after) = self.0.split_at_checked(span_of_value(self.0.as_bytes()))?;
        self.0 = after.get(1..).unwrap_or_default();
        (!part.is_empty()).then_some(Json(part))
    }
}
