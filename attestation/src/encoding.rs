//! The forms in which people hand over evidence: binary, hex or PEM, saved by any editor or shell.

use std::borrow::Cow;

use base64ct::{Base64, Encoding};
use x509_cert::der::DateTime;

use crate::Malformed;

/// Reads UTF-8 or UTF-16 text, with or without a byte-order mark. Binary data gives `None`.
pub fn text(bytes: &[u8]) -> Option<String> {
    let text = match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => String::from_utf8(rest.to_vec()).ok(),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    }?;
    text.chars().all(|c| !c.is_control() || c.is_ascii_whitespace()).then_some(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

/// Decodes hex in either case, with an optional `0x` and any white space or colons.
pub fn hex(text: &str) -> Result<Vec<u8>, Malformed> {
    let text = text.trim_start_matches('\u{feff}').trim();
    let text = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text);
    let digits: String = text.chars().filter(|c| !c.is_whitespace() && *c != ':').collect();
    hex::decode(digits).map_err(|error| Malformed::new("hex", error))
}

/// The bytes of a binary structure that may have been saved as hex or base64.
///
/// Every structure read through this starts with bytes that are not text, so it is unambiguous.
pub fn binary(bytes: &[u8]) -> Cow<'_, [u8]> {
    let decoded = text(bytes).and_then(|text| hex(&text).or_else(|_| base64(&text)).ok());
    decoded.map_or(Cow::Borrowed(bytes), Cow::Owned)
}

fn base64(text: &str) -> Result<Vec<u8>, Malformed> {
    let compact: String = text.split_whitespace().collect();
    Base64::decode_vec(&compact).map_err(|error| Malformed::new("base64", error))
}

/// The contents of each PEM block called `label`, or the input itself if it is not PEM.
///
/// Text around the blocks and lines of any length are accepted, as OpenSSL accepts them.
pub(crate) fn documents(bytes: &[u8], label: &str) -> Result<Vec<Vec<u8>>, Malformed> {
    let Some(text) = text(bytes).filter(|text| text.contains("-----BEGIN ")) else {
        return Ok(vec![binary(bytes).into_owned()]);
    };
    let (begin, end) = (format!("-----BEGIN {label}-----"), format!("-----END {label}-----"));
    let blocks = text.split(&begin).skip(1).map(|block| {
        let unended = || Malformed::new("PEM", format!("a {label} block has no end"));
        base64(block.split_once(&end).ok_or_else(unended)?.0)
    });
    let blocks = blocks.collect::<Result<Vec<_>, _>>()?;
    if blocks.is_empty() {
        return Err(Malformed::new("PEM", format!("it has no {label} block")));
    }
    Ok(blocks)
}

/// RFC 3339 in UTC, or the bare number for a time past the year 9999.
pub(crate) fn time(unix: &u64) -> String {
    DateTime::from_unix_duration(std::time::Duration::from_secs(*unix))
        .map_or_else(|_| format!("Unix time {unix}"), |time| time.to_string())
}
