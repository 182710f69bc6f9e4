//! Binary values in JSON and JOSE: base64url without padding.

use base64ct::{Base64UrlUnpadded, Encoding};

use crate::buffer::{Full, Write};
use crate::json::{Decode, DecodeError, Encode, Json};

const NOT_BASE64: DecodeError = DecodeError::new("must be unpadded base64url of the right length");

/// Exactly `N` bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Bytes<const N: usize>(pub [u8; N]);

impl<const N: usize> core::str::FromStr for Bytes<N> {
    type Err = DecodeError;

    fn from_str(text: &str) -> Result<Self, DecodeError> {
        let mut bytes = [0; N];
        let length = Base64UrlUnpadded::decode(text, &mut bytes).map_err(|_| NOT_BASE64)?.len();
        if length == N { Ok(Self(bytes)) } else { Err(NOT_BASE64) }
    }
}

impl<const N: usize> Encode for Bytes<N> {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        Base64::Plain(&self.0).encode(out)
    }
}

impl<const N: usize> Decode<'_> for Bytes<N> {
    fn decode(json: Json<'_>) -> Result<Self, DecodeError> {
        json.decode::<&str>()?.parse()
    }
}

/// Bytes of any length: plain when a record is built, still encoded when one is read.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Base64<'a> {
    Plain(&'a [u8]),
    Encoded(&'a str),
}

impl Base64<'_> {
    pub fn write_plain(self, out: &mut dyn Write) -> Result<(), DecodeError> {
        let too_large = |Full| DecodeError::new("is too large");
        match self {
            Self::Plain(bytes) => out.put(bytes).map_err(too_large),
            Self::Encoded(text) => text.as_bytes().chunks(1024).try_for_each(|chunk| {
                let mut plain = [0; 768];
                let plain = Base64UrlUnpadded::decode(chunk, &mut plain).map_err(|_| NOT_BASE64)?;
                out.put(plain).map_err(too_large)
            }),
        }
    }

    pub fn write_encoded(self, out: &mut dyn Write) -> Result<(), Full> {
        match self {
            Self::Encoded(text) => out.put(text.as_bytes()),
            Self::Plain(bytes) => bytes.chunks(768).try_for_each(|chunk| {
                let mut text = [0; 1024];
                out.put(Base64UrlUnpadded::encode(chunk, &mut text).map_err(|_| Full)?.as_bytes())
            }),
        }
    }

    #[cfg(feature = "alloc")]
    pub fn to_vec(self) -> Result<alloc::vec::Vec<u8>, DecodeError> {
        let mut plain = alloc::vec::Vec::new();
        self.write_plain(&mut plain).map(|()| plain)
    }
}

impl Encode for Base64<'_> {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        out.put(b"\"")?;
        self.write_encoded(out)?;
        out.put(b"\"")
    }
}

impl<'a> Decode<'a> for Base64<'a> {
    fn decode(json: Json<'a>) -> Result<Self, DecodeError> {
        json.decode().map(Self::Encoded)
    }
}
