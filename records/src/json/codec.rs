//! Typed values to and from canonical JSON.

use core::fmt;

use super::text::Text;
use super::value::{Json, Kind};
use crate::buffer::{Full, Write};
use crate::{Digest, Hasher};

pub trait Encode {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full>;

    /// Whether an object leaves this member out.
    fn is_omitted(&self) -> bool {
        false
    }

    /// The SHA-256 of the canonical form.
    fn digest(&self) -> Digest {
        let mut hasher = Hasher::default();
        let _never_full = self.encode(&mut hasher);
        hasher.finish()
    }

    /// The length of the canonical form.
    fn size(&self) -> u64 {
        struct Counter(u64);
        impl Write for Counter {
            fn put(&mut self, bytes: &[u8]) -> Result<(), Full> {
                self.0 = self.0.saturating_add(bytes.len() as u64);
                Ok(())
            }
        }
        let mut counter = Counter(0);
        let _never_full = self.encode(&mut counter);
        counter.0
    }

    #[cfg(feature = "alloc")]
    fn to_json(&self) -> alloc::vec::Vec<u8> {
        crate::buffer::collect(|out| self.encode(out))
    }
}

pub trait Decode<'a>: Sized {
    /// Whether every value decodes, so that a list of them need not be checked.
    const TAKES_ANY: bool = false;

    fn decode(json: Json<'a>) -> Result<Self, DecodeError>;

    /// The value of a member that is not there, if it may be left out.
    fn when_missing() -> Option<Self> {
        None
    }
}

/// Names the innermost field that is wrong, and what is wrong with it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DecodeError {
    field: heapless::String<48>,
    problem: &'static str,
}

impl DecodeError {
    /// `problem` completes a sentence that starts with the field's name.
    pub const fn new(problem: &'static str) -> Self {
        Self { field: heapless::String::new(), problem }
    }

    #[cold]
    pub fn at(mut self, field: &str) -> Self {
        if self.field.is_empty() {
            let printable = field.chars().map(|c| if c.is_ascii_graphic() { c } else { '?' });
            let _cut_to_fit = printable.into_iter().try_for_each(|c| self.field.push(c));
        }
        self
    }
}

impl fmt::Display for DecodeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.field.as_str() {
            "" => write!(f, "the value {}", self.problem),
            field => write!(f, "`{field}` {}", self.problem),
        }
    }
}

impl core::error::Error for DecodeError {}

/// Writes an object from members in any order. The names must be ASCII that needs no escape.
pub fn object(out: &mut dyn Write, members: &mut [(&str, &dyn Encode)]) -> Result<(), Full> {
    members.sort_unstable_by_key(|(name, _)| *name);
    out.put(b"{")?;
    let present = members.iter().filter(|(_, value)| !value.is_omitted());
    for (index, (name, value)) in present.enumerate() {
        out.put(if index == 0 { b"\"" } else { b",\"" })?;
        out.put(name.as_bytes())?;
        out.put(b"\":")?;
        value.encode(out)?;
    }
    out.put(b"}")
}

impl<T: Encode + ?Sized> Encode for &T {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        T::encode(self, out)
    }

    fn is_omitted(&self) -> bool {
        T::is_omitted(self)
    }
}

impl Encode for Json<'_> {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        out.put(self.as_bytes())
    }
}

impl<'a> Decode<'a> for Json<'a> {
    const TAKES_ANY: bool = true;

    fn decode(json: Json<'a>) -> Result<Self, DecodeError> {
        Ok(json)
    }
}

impl Encode for Text<'_> {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        self.write(out)
    }
}

impl<'a> Decode<'a> for Text<'a> {
    fn decode(json: Json<'a>) -> Result<Self, DecodeError> {
        json.text().ok_or(DecodeError::new("must be a string"))
    }
}

impl Encode for str {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        Text::new(self).write(out)
    }
}

/// A token, such as a JWT: a string that has no escapes.
impl<'a> Decode<'a> for &'a str {
    #[inline]
    fn decode(json: Json<'a>) -> Result<Self, DecodeError> {
        let problem = "must be a string without quotes, backslashes or control characters";
        json.text().and_then(Text::as_str).ok_or(DecodeError::new(problem))
    }
}

impl Encode for bool {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        out.put(if *self { b"true" } else { b"false" })
    }
}

impl Decode<'_> for bool {
    fn decode(json: Json<'_>) -> Result<Self, DecodeError> {
        json.as_str().parse().map_err(|_| DecodeError::new("must be true or false"))
    }
}

/// The largest integer that every JSON reader holds exactly.
const MAX_INTEGER: u64 = (1 << 53) - 1;

impl Encode for u64 {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        out.put(itoa::Buffer::new().format(MAX_INTEGER.min(*self)).as_bytes())
    }
}

impl Decode<'_> for u64 {
    fn decode(json: Json<'_>) -> Result<Self, DecodeError> {
        let integer = json.as_str().parse().ok().filter(|integer| *integer <= MAX_INTEGER);
        integer.ok_or(DecodeError::new("must be a whole number from 0 to 2^53 - 1"))
    }
}

/// A number from 0 to 1.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, serde::Serialize, serde::Deserialize)]
pub struct Ratio(f64);

impl Ratio {
    pub const ZERO: Self = Self(0.0);

    pub fn new(value: f64) -> Option<Self> {
        (0.0..=1.0).contains(&value).then_some(Self(value))
    }

    pub fn get(self) -> f64 {
        self.0
    }
}

impl Encode for Ratio {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        out.put(ryu_js::Buffer::new().format_finite(self.0).as_bytes())
    }
}

impl Decode<'_> for Ratio {
    fn decode(json: Json<'_>) -> Result<Self, DecodeError> {
        let ratio = json.as_str().parse().ok().and_then(Self::new);
        ratio.ok_or(DecodeError::new("must be a number from 0 to 1"))
    }
}

/// Written as `null` when absent.
impl<T: Encode> Encode for Option<T> {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        self.as_ref().map_or(&Json::NULL as &dyn Encode, |value| value).encode(out)
    }
}

impl<'a, T: Decode<'a>> Decode<'a> for Option<T> {
    fn decode(json: Json<'a>) -> Result<Self, DecodeError> {
        if json == Json::NULL { Ok(None) } else { T::decode(json).map(Some) }
    }

    fn when_missing() -> Option<Self> {
        Some(None)
    }
}

/// Left out of its object when absent.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Omit<T>(pub Option<T>);

impl<T> Omit<T> {
    pub const NONE: Self = Self(None);
}

impl<T> Default for Omit<T> {
    fn default() -> Self {
        Self::NONE
    }
}

impl<T> From<T> for Omit<T> {
    fn from(value: T) -> Self {
        Self(Some(value))
    }
}

impl<T: Encode> Encode for Omit<T> {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        self.0.encode(out)
    }

    fn is_omitted(&self) -> bool {
        self.0.is_none()
    }
}

impl<'a, T: Decode<'a>> Decode<'a> for Omit<T> {
    fn decode(json: Json<'a>) -> Result<Self, DecodeError> {
        json.decode().map(Self)
    }

    fn when_missing() -> Option<Self> {
        Some(Self::NONE)
    }
}

/// An array: a slice when it is built, and checked JSON when it is read. A missing one is empty.
#[derive(Debug, Clone, Copy)]
pub struct List<'a, T> {
    built: &'a [T],
    read: Json<'a>,
}

impl<'a, T> List<'a, T> {
    pub const EMPTY: Self = Self::new(&[]);

    pub const fn new(items: &'a [T]) -> Self {
        Self { built: items, read: Json::NULL }
    }

    pub fn len(&self) -> usize {
        self.built.len().saturating_add(self.read.elements().count())
    }

    /// For a member that is left out when it has no items.
    pub fn unless_empty(self) -> Omit<Self> {
        Omit((!self.is_empty()).then_some(self))
    }

    pub fn is_empty(&self) -> bool {
        self.built.is_empty() && self.read.elements().next().is_none()
    }
}

impl<'a, T: Decode<'a> + Copy> List<'a, T> {
    pub fn iter(&self) -> impl Iterator<Item = T> + use<'a, T> {
        let read = self.read.elements().filter_map(|element| element.decode().ok());
        self.built.iter().copied().chain(read)
    }
}

impl<'a, T: Decode<'a> + Copy + PartialEq> PartialEq for List<'a, T> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl<T: Encode> Encode for [T] {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        out.put(b"[")?;
        for (index, item) in self.iter().enumerate() {
            out.put(if index == 0 { b"" } else { b"," })?;
            item.encode(out)?;
        }
        out.put(b"]")
    }
}

impl<T: Encode> Encode for List<'_, T> {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        if self.read == Json::NULL { self.built.encode(out) } else { self.read.encode(out) }
    }
}

impl<'a, T: Decode<'a>> Decode<'a> for List<'a, T> {
    fn decode(json: Json<'a>) -> Result<Self, DecodeError> {
        if json.kind() != Kind::Array {
            return Err(DecodeError::new("must be an array"));
        }
        if !T::TAKES_ANY {
            json.elements().try_for_each(|element| T::decode(element).map(drop))?;
        }
        Ok(Self { built: &[], read: json })
    }

    fn when_missing() -> Option<Self> {
        Some(Self::EMPTY)
    }
}
