//! Identifiers of a fixed size, which the core can keep in its tables.

use core::fmt;

use crate::Time;
use crate::buffer::{Full, Write};
use crate::json::{DecodeError, Encode};

#[derive(
    Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct Uuid(pub [u8; 16]);

impl Uuid {
    /// RFC 9562 5.7.
    pub fn v7(time: Time, random: [u8; 10]) -> Self {
        let uuid = uuid::Builder::from_unix_timestamp_millis(time.millis(), &random).into_uuid();
        Self(uuid.into_bytes())
    }

    /// RFC 9562 5.4.
    pub fn v4(random: [u8; 16]) -> Self {
        Self(uuid::Builder::from_random_bytes(random).into_uuid().into_bytes())
    }
}

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&uuid::Uuid::from_bytes(self.0), f)
    }
}

impl core::str::FromStr for Uuid {
    type Err = DecodeError;

    fn from_str(text: &str) -> Result<Self, DecodeError> {
        let uuid = uuid::Uuid::try_parse(text).ok().filter(|_| text.len() == 36);
        uuid.map(|uuid| Self(uuid.into_bytes())).ok_or(DecodeError::new("must be a UUID"))
    }
}

/// The name of a principal, action, state, policy or the like. Its few characters are safe in a
/// message, a header and a terminal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    bytes: [u8; Name::MAX],
    length: u8,
}

impl Name {
    pub const MAX: usize = 96;

    pub const fn new(text: &str) -> Option<Self> {
        let mut bytes = [0; Self::MAX];
        let Some((used, _)) = bytes.split_at_mut_checked(text.len()) else { return None };
        used.copy_from_slice(text.as_bytes());
        let mut rest = text.as_bytes();
        while let [byte, after @ ..] = rest {
            let punctuation = matches!(byte, b'-' | b'_' | b'.' | b':' | b'/' | b'@' | b'+' | b'*');
            if !byte.is_ascii_alphanumeric() && !punctuation {
                return None;
            }
            rest = after;
        }
        if text.is_empty() { None } else { Some(Self { bytes, length: text.len() as u8 }) }
    }

    pub fn as_str(&self) -> &str {
        core::str::from_utf8(self.as_bytes()).unwrap_or_default()
    }

    #[inline]
    fn as_bytes(&self) -> &[u8] {
        self.bytes.get(..self.length.into()).unwrap_or_default()
    }

    pub fn has_wildcard(&self) -> bool {
        self.as_bytes().contains(&b'*')
    }

    /// Reads this name as a pattern: a final `*` stands for any ending.
    pub fn covers(&self, other: &Self) -> bool {
        match self.as_bytes().strip_suffix(b"*") {
            Some(prefix) => other.as_bytes().starts_with(prefix),
            None => self == other,
        }
    }
}

/// A [`Name`] that is checked when the program is compiled.
#[macro_export]
macro_rules! name {
    ($text:expr) => {
        const { $crate::Name::new($text).expect("not a valid name") }
    };
}

impl core::hash::Hash for Name {
    fn hash<H: core::hash::Hasher>(&self, state: &mut H) {
        state.write(self.as_bytes());
        state.write_u8(0xff);
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl core::str::FromStr for Name {
    type Err = DecodeError;

    fn from_str(text: &str) -> Result<Self, DecodeError> {
        Self::new(text)
            .ok_or(DecodeError::new("must be 1 to 96 letters, digits or - _ . : / @ + *"))
    }
}

impl serde::Serialize for Name {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> serde::Deserialize<'de> for Name {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = heapless::String::<{ Name::MAX }>::deserialize(deserializer)?;
        text.parse().map_err(serde::de::Error::custom)
    }
}

impl Encode for Uuid {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        let mut text = [b'"'; 38];
        uuid::Uuid::from_bytes(self.0).hyphenated().encode_lower(&mut text[1..37]);
        out.put(&text)
    }
}

impl Encode for Name {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        let mut text = [b'"'; Self::MAX + 2];
        text[1..=Self::MAX].copy_from_slice(&self.bytes);
        let quoted = text.get_mut(..usize::from(self.length).wrapping_add(2)).ok_or(Full)?;
        *quoted.last_mut().ok_or(Full)? = b'"';
        out.put(quoted)
    }
}

as_string!(Uuid, Name);
