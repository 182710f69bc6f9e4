//! Files as people hand them over: saved by any editor, and of any size.

use std::borrow::Cow;
use std::io::{self, BufRead, Read};
use std::path::Path;

use gec_records::json::{Json, JsonError};

use crate::Source;

pub const BOM: &[u8] = b"\xef\xbb\xbf";
/// Of a line, a file or one element of a package. It leaves room to pretty-print the largest SAR.
pub const MAX_BYTES: u64 = 64 << 20;

pub fn read(source: Source<'_>, path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.open(path)?.0.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    within_limit(bytes.len()).map(|()| bytes)
}

/// Replaces `line` with the next one. Returns the bytes read, which are 0 at the end.
pub fn read_line(reader: &mut impl BufRead, line: &mut Vec<u8>) -> io::Result<usize> {
    line.clear();
    let length = reader.take(MAX_BYTES + 1).read_until(b'\n', line)?;
    within_limit(length).map(|()| length)
}

pub fn within_limit(length: usize) -> io::Result<()> {
    match length as u64 > MAX_BYTES {
        true => Err(io::Error::other("it holds a record of more than 64 MiB")),
        false => Ok(()),
    }
}

/// Without a byte-order mark or the white space around it.
pub fn trim(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(BOM).unwrap_or(bytes).trim_ascii()
}

pub fn is_utf16(bytes: &[u8]) -> bool {
    matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [_, 0, ..] | [0, ..])
}

fn utf8(bytes: &[u8]) -> Cow<'_, [u8]> {
    match is_utf16(bytes).then(|| gec_attestation::encoding::text(bytes)).flatten() {
        Some(text) => Cow::Owned(text.into_bytes()),
        None => Cow::Borrowed(bytes),
    }
}

/// Text that is not JSON, with each line ended by a line feed alone, and no space before that.
pub fn plain(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(trim(&utf8(bytes))).replace("\r\n", "\n");
    text.split(['\r', '\n']).flat_map(|line| [line.trim_end(), "\n"]).collect()
}

pub fn json<'a>(bytes: &[u8], canonical: &'a mut Vec<u8>) -> Result<Json<'a>, JsonError> {
    Json::parse(trim(&utf8(bytes)), canonical)
}
