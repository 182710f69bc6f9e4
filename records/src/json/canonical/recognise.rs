//! Recognises text that is canonical already, as most requests are, so that it can be copied whole.
//!
//! It may say no to canonical text that is unusual. The parser then takes it.

use super::{MAX_DEPTH, MAX_MEMBERS};
use crate::json::value::span::span_of_plain;

pub fn is_canonical(text: &str) -> bool {
    value(text.as_bytes(), MAX_DEPTH).is_some_and(<[u8]>::is_empty)
}

/// This and the functions below return what follows the value.
fn value(text: &[u8], depth: usize) -> Option<&[u8]> {
    match text {
        [b'"', rest @ ..] => string(rest),
        [b'{', rest @ ..] => object(rest, depth.checked_sub(1)?),
        [b'[', rest @ ..] => array(rest, depth.checked_sub(1)?),
        [b't', b'r', b'u', b'e', rest @ ..]
        | [b'f', b'a', b'l', b's', b'e', rest @ ..]
        | [b'n', b'u', b'l', b'l', rest @ ..] => Some(rest),
        _ => number(text),
    }
}

fn string(mut text: &[u8]) -> Option<&[u8]> {
    loop {
        match text.get(span_of_plain(text)..)? {
            [b'"', rest @ ..] => return Some(rest),
            [b'\\', b'"' | b'\\' | b'b' | b'f' | b'n' | b'r' | b't', rest @ ..] => text = rest,
            _ => return None,
        }
    }
}

fn array(mut text: &[u8], depth: usize) -> Option<&[u8]> {
    if let [b']', rest @ ..] = text {
        return Some(rest);
    }
    loop {
        match value(text, depth)? {
            [b',', rest @ ..] => text = rest,
            rest => return rest.strip_prefix(b"]"),
        }
    }
}

/// Names in ASCII with no escapes sort as their bytes do.
fn object(mut text: &[u8], depth: usize) -> Option<&[u8]> {
    if let [b'}', rest @ ..] = text {
        return Some(rest);
    }
    let mut last: &[u8] = b"";
    for _ in 0..MAX_MEMBERS {
        let member = text.strip_prefix(b"\"")?;
        let (name, rest) = member.split_at_checked(span_of_plain(member))?;
        if !name.is_ascii() || name.iter().le(last) {
            return None;
        }
        match value(rest.strip_prefix(b"\":")?, depth)? {
            [b',', rest @ ..] => (text, last) = (rest, name),
            rest => return rest.strip_prefix(b"}"),
        }
    }
    None
}

fn number(text: &[u8]) -> Option<&[u8]> {
    let belongs = |byte: &&u8| matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e');
    let (literal, rest) = text.split_at_checked(text.iter().take_while(belongs).count())?;
    if matches!(literal, [b'1'..=b'9', ..])
        && literal.len() <= 15
        && literal.iter().all(u8::is_ascii_digit)
    {
        return Some(rest);
    }
    let value = core::str::from_utf8(literal).ok()?.parse::<f64>().ok()?;
    let mut digits = ryu_js::Buffer::new();
    (value.is_finite() && digits.format_finite(value).as_bytes() == literal).then_some(rest)
}
