//! SHA-256 digests.

use core::fmt;

use sha2::{Digest as _, Sha256};

use crate::buffer::{Full, Write};
use crate::json::{DecodeError, Encode};

/// Written as `sha256:` and lower-case hex.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    pub const ZERO: Self = Self([0; 32]);

    pub fn of(bytes: &[u8]) -> Self {
        Self::of_parts(&[bytes])
    }

    pub fn of_parts(parts: &[&[u8]]) -> Self {
        let mut hasher = Hasher::default();
        parts.iter().for_each(|part| hasher.update(part));
        hasher.finish()
    }

    /// Reads 64 lower-case hex digits.
    pub fn from_hex(digits: &str) -> Option<Self> {
        // It has no early exit, so that the compiler can take many digits at once.
        let values = <[u8; 64]>::try_from(digits.as_bytes()).ok()?.map(|digit| {
            let (number, letter) = (digit.wrapping_sub(b'0'), digit.wrapping_sub(b'a'));
            let other = if letter < 6 { letter.wrapping_add(10) } else { 0xff };
            if number < 10 { number } else { other }
        });
        let mut bytes = [0; 32];
        for (byte, [high, low]) in bytes.iter_mut().zip(values.as_chunks().0) {
            *byte = high << 4 | low;
        }
        (values.iter().fold(0, |all, value| all | value) < 16).then_some(Self(bytes))
    }

    /// The digits alone, with no `sha256:`.
    pub fn hex(self) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            f.write_str(core::str::from_utf8(&self.digits()).map_err(|_| fmt::Error)?)
        })
    }

    pub(crate) fn digits(&self) -> [u8; 64] {
        let digit = |value: u8| value.wrapping_add(if value < 10 { b'0' } else { b'a' - 10 });
        let mut digits = [0; 64];
        for (pair, byte) in digits.as_chunks_mut().0.iter_mut().zip(&self.0) {
            *pair = [digit(byte >> 4), digit(byte & 15)];
        }
        digits
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", self.hex())
    }
}

impl core::str::FromStr for Digest {
    type Err = DecodeError;

    fn from_str(text: &str) -> Result<Self, DecodeError> {
        let digest = text.strip_prefix("sha256:").and_then(Self::from_hex);
        digest.ok_or(DecodeError::new("must be `sha256:` and 64 lower-case hex digits"))
    }
}

impl Encode for Digest {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        let mut text = [b'"'; 73];
        text[1..8].copy_from_slice(b"sha256:");
        text[8..72].copy_from_slice(&self.digits());
        out.put(&text)
    }
}

as_string!(Digest);

#[derive(Clone, Default)]
pub struct Hasher(Sha256);

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> Digest {
        Digest(self.0.finalize().into())
    }
}

impl Write for Hasher {
    fn put(&mut self, bytes: &[u8]) -> Result<(), Full> {
        self.update(bytes);
        Ok(())
    }
}
