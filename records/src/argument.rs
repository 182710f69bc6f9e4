//! What stands in an intent's `metadata` for a value that a request cannot carry.
//!
//! Each is an object with one member, whose name no argument may have.

use crate::Digest;
use crate::json::{DecodeError, Json, Kind};

/// Holds the digits of an integer that RFC 8785 would round.
pub const INTEGER: &str = "gec:integer";
/// Holds the [`Hashed`] of a value that is too large.
pub const HASHED: &str = "gec:hashed";

/// Enough for 256 bits.
const MOST_DIGITS: usize = 78;

record! {
    struct Hashed {
        hash: Digest,
        /// In bytes.
        size: u64,
    }
}

/// The decimal that `json` stands for, if it stands for an integer.
pub fn integer(json: Json<'_>) -> Option<&str> {
    let decimal = json.as_str().strip_prefix("{\"gec:integer\":\"")?.strip_suffix("\"}")?;
    let digits = decimal.strip_prefix('-').unwrap_or(decimal).as_bytes();
    let is_plain = matches!(digits, [b'1'..=b'9', ..]) && digits.iter().all(u8::is_ascii_digit);
    (is_plain && digits.len() <= MOST_DIGITS).then_some(decimal)
}

/// The text of a number, or of the integer that `json` stands for.
pub fn number(json: Json<'_>) -> Option<&str> {
    if json.kind() == Kind::Number { Some(json.as_str()) } else { integer(json) }
}

/// Whether a hash stands for `json`, or for any value in it. Canonical JSON has a quote after a
/// brace only where an object begins.
pub fn holds_hash(json: Json<'_>) -> bool {
    json.as_str().contains("{\"gec:hashed\":{")
}

/// Refuses arguments that use either name in any other way, so that each has one meaning.
pub fn check(arguments: Json<'_>) -> Result<(), DecodeError> {
    if !arguments.as_str().contains("\"gec:") {
        return Ok(());
    }
    check_members(arguments)
}

fn check_members(json: Json<'_>) -> Result<(), DecodeError> {
    json.raw_members().try_for_each(|(name, value)| match name {
        INTEGER => {
            Err(DecodeError::new("must stand alone in an argument, with an integer's digits")
                .at(name))
        }
        HASHED => {
            Err(DecodeError::new("must stand alone in an argument, with `hash` and `size`")
                .at(name))
        }
        _ => check_value(value),
    })?;
    json.elements().try_for_each(check_value)
}

fn check_value(json: Json<'_>) -> Result<(), DecodeError> {
    let is_hash = || {
        let hashed = json.get(HASHED).filter(|it| it.raw_members().count() == 2);
        json.raw_members().count() == 1 && hashed.is_some_and(|it| it.decode::<Hashed>().is_ok())
    };
    if integer(json).is_some() || is_hash() { Ok(()) } else { check_members(json) }
}
