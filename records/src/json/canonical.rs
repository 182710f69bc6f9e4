//! Validates JSON and rewrites it in canonical form, in one pass.

mod recognise;

use core::cmp::Ordering;

use super::text::{Text, escape};
use super::value::span::{span_of_plain, span_of_string, span_of_value};
use crate::buffer::{Buffer, Full, move_tail};

/// How deep arrays and objects may nest.
pub const MAX_DEPTH: usize = 32;
/// How many members one object may have. It bounds the cost of sorting them in place.
pub const MAX_MEMBERS: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum JsonError {
    #[error("the text is not UTF-8")]
    Encoding,
    #[error("invalid JSON at byte {0}")]
    Syntax(usize),
    #[error("the name before byte {0} appears twice in one object")]
    Duplicate(usize),
    #[error(
        "the number at byte {0} does not fit a 64-bit float; send it as a string, or in `gec:integer`"
    )]
    Number(usize),
    #[error("values are nested more than {MAX_DEPTH} deep")]
    Depth,
    #[error("an object has more than {MAX_MEMBERS} members")]
    Members,
    #[error("the text is too large")]
    Size,
}

impl From<Full> for JsonError {
    fn from(_: Full) -> Self {
        Self::Size
    }
}

pub(super) fn canonicalize(input: &[u8], out: &mut dyn Buffer) -> Result<(), JsonError> {
    let text = core::str::from_utf8(input).map_err(|_| JsonError::Encoding)?;
    if recognise::is_canonical(text) {
        return Ok(out.put(input)?);
    }
    let mut parser = Parser { rest: text, length: text.len(), out };
    parser.value(MAX_DEPTH)?;
    parser.skip_space();
    if parser.rest.is_empty() { Ok(()) } else { Err(parser.syntax()) }
}

struct Parser<'a> {
    rest: &'a str,
    length: usize,
    out: &'a mut dyn Buffer,
}

impl<'a> Parser<'a> {
    fn value(&mut self, depth: usize) -> Result<(), JsonError> {
        self.skip_space();
        let deeper = depth.checked_sub(1).ok_or(JsonError::Depth);
        match self.rest.as_bytes().first() {
            Some(b'{') => self.object(deeper?),
            Some(b'[') => self.array(deeper?),
            Some(b'"') => self.string(),
            Some(b'-' | b'0'..=b'9') => self.number(),
            _ if self.copy("true")? || self.copy("false")? || self.copy("null")? => Ok(()),
            _ => Err(self.syntax()),
        }
    }

    fn array(&mut self, depth: usize) -> Result<(), JsonError> {
        self.require("[")?;
        if self.copy("]")? {
            return Ok(());
        }
        loop {
            self.value(depth)?;
            if !self.copy(",")? {
                return self.require("]");
            }
        }
    }

    /// Each member is written with a trailing comma, so that members can be moved as wholes.
    fn object(&mut self, depth: usize) -> Result<(), JsonError> {
        self.require("{")?;
        if self.copy("}")? {
            return Ok(());
        }
        let first = self.out.bytes().len();
        let mut last = None;
        for _ in 0..MAX_MEMBERS {
            let start = self.out.bytes().len();
            self.skip_space();
            self.string()?;
            self.require(":")?;
            self.value(depth)?;
            self.out.put(b",")?;
            last = Some(self.place(first, last, start)?);
            self.skip_space();
            if self.eat("}") {
                if let Some(comma) = self.out.bytes_mut().last_mut() {
                    *comma = b'}';
                }
                return Ok(());
            }
            if !self.eat(",") {
                return Err(self.syntax());
            }
        }
        Err(JsonError::Members)
    }

    /// Sorts the member just written at `new` into place, and returns where the greatest now is.
    fn place(&mut self, first: usize, last: Option<usize>, new: usize) -> Result<usize, JsonError> {
        let written = self.out.bytes();
        let name = name_at(written, new);
        let Some(last) = last.filter(|&last| name_at(written, last).sorts(name).is_ge()) else {
            return Ok(new);
        };
        let mut at = first;
        while at < new {
            match name_at(written, at).sorts(name) {
                Ordering::Less => at = after_member(written, at),
                Ordering::Equal => return Err(JsonError::Duplicate(self.position())),
                Ordering::Greater => break,
            }
        }
        let moved = written.len().saturating_sub(new);
        move_tail(self.out, new, at);
        Ok(last.saturating_add(moved))
    }

    fn string(&mut self) -> Result<(), JsonError> {
        self.require("\"")?;
        loop {
            let plain = self.take(span_of_plain(self.rest.as_bytes()));
            self.out.put(plain.as_bytes())?;
            if self.eat("\"") {
                return Ok(self.out.put(b"\"")?);
            }
            let (character, rest) = super::text::unescape(self.rest).ok_or(self.syntax())?;
            self.rest = rest;
            escape(character.encode_utf8(&mut [0; 4]), self.out)?;
        }
    }

    fn number(&mut self) -> Result<(), JsonError> {
        let (start, position) = (self.rest, self.position());
        self.eat("-");
        let whole = self.digits()?;
        if whole.len() > 1 && whole.starts_with('0') {
            return Err(JsonError::Syntax(position));
        }
        let after_whole = self.rest.len();
        if self.eat(".") {
            self.digits()?;
        }
        if self.eat("e") || self.eat("E") {
            let _sign = self.eat("+") || self.eat("-");
            self.digits()?;
        }
        let is_integer = self.rest.len() == after_whole;
        let literal = start.get(..start.len().saturating_sub(self.rest.len())).unwrap_or_default();
        if is_integer && whole.len() <= 15 && whole != "0" {
            return Ok(self.out.put(literal.as_bytes())?);
        }
        let value = literal.parse::<f64>().ok().filter(|value| value.is_finite());
        let mut digits = ryu_js::Buffer::new();
        let canonical = digits.format_finite(value.ok_or(JsonError::Number(position))?);
        // Rounding an identifier or an amount would record something that nobody said.
        if is_integer && whole != "0" && canonical != literal {
            return Err(JsonError::Number(position));
        }
        Ok(self.out.put(canonical.as_bytes())?)
    }

    fn digits(&mut self) -> Result<&'a str, JsonError> {
        let digits = self.take_while(|byte| byte.is_ascii_digit());
        if digits.is_empty() { Err(self.syntax()) } else { Ok(digits) }
    }

    fn require(&mut self, token: &str) -> Result<(), JsonError> {
        if self.copy(token)? { Ok(()) } else { Err(self.syntax()) }
    }

    fn copy(&mut self, token: &str) -> Result<bool, Full> {
        self.skip_space();
        let found = self.eat(token);
        if found {
            self.out.put(token.as_bytes())?;
        }
        Ok(found)
    }

    fn eat(&mut self, token: &str) -> bool {
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn skip_space(&mut self) {
        self.take_while(|byte| matches!(byte, b' ' | b'\t' | b'\r' | b'\n'));
    }

    fn take_while(&mut self, keep: impl Fn(u8) -> bool) -> &'a str {
        self.take(self.rest.bytes().position(|byte| !keep(byte)).unwrap_or(self.rest.len()))
    }

    fn take(&mut self, end: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at_checked(end).unwrap_or(("", self.rest));
        self.rest = rest;
        taken
    }

    fn position(&self) -> usize {
        self.length.saturating_sub(self.rest.len())
    }

    fn syntax(&self) -> JsonError {
        JsonError::Syntax(self.position())
    }
}

fn name_at(written: &[u8], at: usize) -> Text<'_> {
    let member = written.get(at..).unwrap_or_default();
    let name = member.get(1..span_of_string(member).saturating_sub(1)).unwrap_or_default();
    Text::escaped(core::str::from_utf8(name).unwrap_or_default())
}

fn after_member(written: &[u8], at: usize) -> usize {
    let past = |at: usize, span: fn(&[u8]) -> usize| {
        at.saturating_add(span(written.get(at..).unwrap_or_default())).saturating_add(1)
    };
    past(past(at, span_of_string), span_of_value)
}
