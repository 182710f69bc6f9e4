//! Files that hold a bearer token.

use std::path::Path;

use gec_os::file;
use gec_records::Digest;

use crate::Error;

const LIMIT: u64 = 16 << 10;
/// Of a token that the gateway asks for.
const MIN_LENGTH: usize = 32;

pub fn read(path: &Path) -> Result<String, Error> {
    let token = file::read_text(path, LIMIT)?.trim().to_owned();
    match !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(token),
        false => Err(Error::Token { path: path.into(), rule: "one word of ASCII" }),
    }
}

/// A file that is missing is made, with a random token.
pub fn read_or_make(path: &Path) -> Result<String, Error> {
    if !path.exists() {
        file::create_secret(path, format!("{}\n", Digest::of(&gec_os::random::<32>()).hex()))?;
    }
    let short = || Error::Token { path: path.into(), rule: "at least 32 characters" };
    Some(read(path)?).filter(|token| token.len() >= MIN_LENGTH).ok_or_else(short)
}
