//! Strings, either plain or as they stand between the quotes of canonical JSON.

use core::cmp::Ordering;
use core::fmt;

use super::value::span::{has_backslash, span_of_plain};
use crate::buffer::{Full, Write, format};

/// Free text, of any length and content.
#[derive(Clone, Copy)]
pub struct Text<'a> {
    raw: &'a str,
    escaped: bool,
}

impl<'a> Text<'a> {
    pub const fn new(plain: &'a str) -> Self {
        Self { raw: plain, escaped: false }
    }

    pub(super) const fn escaped(raw: &'a str) -> Self {
        Self { raw, escaped: true }
    }

    pub fn chars(self) -> impl Iterator<Item = char> + 'a {
        let mut rest = self.raw;
        core::iter::from_fn(move || {
            let (character, after) = if self.escaped && rest.starts_with('\\') {
                unescape(rest)?
            } else {
                let mut characters = rest.chars();
                (characters.next()?, characters.as_str())
            };
            rest = after;
            Some(character)
        })
    }

    /// The text itself, unless it would first have to be unescaped.
    #[inline]
    pub fn as_str(self) -> Option<&'a str> {
        (!self.escaped || !has_backslash(self.raw.as_bytes())).then_some(self.raw)
    }

    pub fn is_blank(self) -> bool {
        self.chars().all(char::is_whitespace)
    }

    pub fn is_longer_than(self, characters: usize) -> bool {
        self.raw.len() > characters && self.chars().nth(characters).is_some()
    }

    /// RFC 8785 3.2.3: names sort by their UTF-16 code units.
    pub(super) fn sorts(self, other: Self) -> Ordering {
        let simple = |text: Self| text.raw.bytes().all(|byte| byte < 0xee && byte != b'\\');
        if simple(self) && simple(other) {
            return self.raw.cmp(other.raw);
        }
        let units = |character: char| {
            let mut units = [0; 2];
            character.encode_utf16(&mut units);
            units
        };
        self.chars().map(units).cmp(other.chars().map(units))
    }

    pub(super) fn write(self, out: &mut dyn Write) -> Result<(), Full> {
        out.put(b"\"")?;
        if self.escaped { out.put(self.raw.as_bytes()) } else { escape(self.raw, out) }?;
        out.put(b"\"")
    }
}

/// RFC 8785 3.2.2.2.
pub(super) fn escape(plain: &str, out: &mut dyn Write) -> Result<(), Full> {
    let mut rest = plain.as_bytes();
    while let Some((before, [last, after @ ..])) = rest.split_at_checked(span_of_plain(rest)) {
        rest = after;
        out.put(before)?;
        match last {
            0x08 => out.put(b"\\b"),
            b'\t' => out.put(b"\\t"),
            b'\n' => out.put(b"\\n"),
            0x0c => out.put(b"\\f"),
            b'\r' => out.put(b"\\r"),
            b'"' | b'\\' => out.put(&[b'\\', *last]),
            _ => format(out, format_args!("\\u{last:04x}")),
        }?;
    }
    out.put(rest)
}

/// Reads the escape sequence that `text` starts with. A lone surrogate is not one.
pub(super) fn unescape(text: &str) -> Option<(char, &str)> {
    fn unit(text: &str) -> Option<(u16, &str)> {
        let (digits, rest) = text.strip_prefix("\\u")?.split_at_checked(4)?;
        let mut bytes = [0; 2];
        hex::decode_to_slice(digits, &mut bytes).ok()?;
        Some((u16::from_be_bytes(bytes), rest))
    }
    let (letter, rest) = text.strip_prefix('\\')?.split_at_checked(1)?;
    let character = match letter {
        "\"" => '"',
        "\\" => '\\',
        "/" => '/',
        "b" => '\u{8}',
        "f" => '\u{c}',
        "n" => '\n',
        "r" => '\r',
        "t" => '\t',
        _ => {
            let (high, rest) = unit(text)?;
            if let Some(character) = char::from_u32(high.into()) {
                return Some((character, rest));
            }
            let (low, rest) = unit(rest)?;
            return Some((char::decode_utf16([high, low]).next()?.ok()?, rest));
        }
    };
    Some((character, rest))
}

impl<'a> From<&'a str> for Text<'a> {
    fn from(plain: &'a str) -> Self {
        Self::new(plain)
    }
}

impl PartialEq for Text<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.chars().eq(other.chars())
    }
}

impl PartialEq<&str> for Text<'_> {
    fn eq(&self, other: &&str) -> bool {
        self.chars().eq(other.chars())
    }
}

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.as_str() {
            Some(plain) => f.write_str(plain),
            None => self.chars().try_for_each(|character| fmt::Write::write_char(f, character)),
        }
    }
}

/// Quoted, with control characters escaped: safe to put in a message or on a terminal.
impl fmt::Debug for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("\"")?;
        self.chars().try_for_each(|character| write!(f, "{}", character.escape_debug()))?;
        f.write_str("\"")
    }
}
