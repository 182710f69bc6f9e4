//! JWS compact serialisation (RFC 7515).

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::buffer::{Buffer, Full, Write};
use crate::json::{DecodeError, Encode, Json, JsonError, Omit};
use crate::key::{Algorithm, PublicKey, Signer};
use crate::{Base64, Digest, Name};

const BLOCK: usize = 768;
const ENCODED_BLOCK: usize = BLOCK / 3 * 4;

vocabulary! {
    /// The `typ` header. Each use has its own, so that no token can stand in for another.
    enum TokenType {
        Request = "gec-request+jwt",
        Bearer = "gec-bearer+jwt",
        Mandate = "mandate+jwt",
        Policy = "gec-policy+jwt",
        Order = "gec-order+jwt",
        AttestationResult = "JWT",
        SecurityEvent = "secevent+jwt",
        Decision = "gec-decision+jwt",
    }
}

record! {
    open struct Header {
        alg: Algorithm,
        typ: TokenType,
        kid: Omit<Name>,
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum JwsError {
    #[error("it is not a JWS of three base64url parts")]
    Form,
    #[error("its header has `crit`, and no extension is understood")]
    Critical,
    #[error("its `typ` is {found}, not {expected}")]
    Type { expected: TokenType, found: TokenType },
    #[error("its signature does not verify")]
    Signature,
    #[error(transparent)]
    Json(#[from] JsonError),
    #[error(transparent)]
    Field(#[from] DecodeError),
}

/// A token whose payload cannot be read until its signature is checked.
#[derive(Debug, Clone, Copy)]
pub struct Jws<'a> {
    pub header: Header,
    signed: &'a str,
    payload: &'a str,
    pub signature: &'a str,
}

impl<'a> Jws<'a> {
    pub fn parse(token: &'a [u8]) -> Result<Self, JwsError> {
        let token = core::str::from_utf8(token).map_err(|_| JwsError::Form)?.trim_ascii();
        let (signed, signature) = token.rsplit_once('.').ok_or(JwsError::Form)?;
        let (header, payload) = signed.split_once('.').ok_or(JwsError::Form)?;
        let (mut plain, mut canonical) =
            <(heapless::Vec<u8, 1024>, heapless::Vec<u8, 1024>)>::default();
        let header = read(header, &mut plain, &mut canonical)?;
        if header.get("crit").is_some() {
            return Err(JwsError::Critical);
        }
        Ok(Self { header: header.decode()?, signed, payload, signature })
    }

    /// Identifies what was signed. It leaves out the signature, which ECDSA lets anyone vary.
    pub fn digest(&self) -> Digest {
        Digest::of(self.signed.as_bytes())
    }

    /// Checks the type and signature, and returns the claims in `canonical`.
    pub fn verify<'b>(
        &self,
        expected: TokenType,
        key: &PublicKey,
        scratch: &mut dyn Buffer,
        canonical: &'b mut dyn Buffer,
    ) -> Result<Json<'b>, JwsError> {
        // It comes first, so that a forger learns nothing else and every forgery counts as one.
        let mut signature = heapless::Vec::<u8, 96>::new();
        if Base64::Encoded(self.signature).write_plain(&mut signature).is_err()
            || self.header.alg != key.algorithm()
            || key.verify(&[self.signed.as_bytes()], &signature).is_err()
        {
            return Err(JwsError::Signature);
        }
        if self.header.typ != expected {
            return Err(JwsError::Type { expected, found: self.header.typ });
        }
        self.unverified_claims(scratch, canonical)
    }

    /// For a party that only routes or displays the token.
    pub fn unverified_claims<'b>(
        &self,
        scratch: &mut dyn Buffer,
        canonical: &'b mut dyn Buffer,
    ) -> Result<Json<'b>, JwsError> {
        read(self.payload, scratch, canonical)
    }
}

/// Whoever carries a token can read it, so its parts need no constant-time codec.
fn read<'b>(
    part: &str,
    plain: &mut dyn Buffer,
    canonical: &'b mut dyn Buffer,
) -> Result<Json<'b>, JwsError> {
    plain.clear();
    plain.make_room(part.len());
    let mut block = [0; BLOCK];
    for text in part.as_bytes().chunks(ENCODED_BLOCK) {
        let length = URL_SAFE_NO_PAD.decode_slice(text, &mut block).map_err(|_| JwsError::Form)?;
        plain.put(block.get(..length).unwrap_or_default()).map_err(|Full| JwsError::Form)?;
    }
    Ok(Json::parse(plain.bytes(), canonical)?)
}

/// Replaces the content of `out` with a token. Without a `kid`, the signer's key id is used.
pub fn sign(
    typ: TokenType,
    kid: Option<Name>,
    claims: &dyn Encode,
    signer: &Signer,
    out: &mut dyn Buffer,
) -> Result<(), Full> {
    let header = Header { alg: Algorithm::EdDsa, typ, kid: Omit(kid.or(signer.id().name())) };
    out.clear();
    write_part(&header, out)?;
    out.put(b".")?;
    write_part(claims, out)?;
    let signature = signer.sign(&[out.bytes()]);
    out.put(b".")?;
    Base64::Plain(&signature).write_encoded(out)
}

/// As [`sign`], into a new string.
#[cfg(feature = "alloc")]
pub fn token(
    typ: TokenType,
    kid: Option<Name>,
    claims: &dyn Encode,
    signer: &Signer,
) -> alloc::string::String {
    let token = crate::buffer::collect(|out| sign(typ, kid, claims, signer, out));
    alloc::string::String::from_utf8(token).unwrap_or_default()
}

impl crate::key::KeyId {
    /// As it stands in a `kid`.
    pub fn name(self) -> Option<Name> {
        let mut digits = [0; 64];
        hex::encode_to_slice(self.0.0, &mut digits).ok()?;
        Name::new(core::str::from_utf8(&digits).ok()?)
    }
}

/// Encodes a value as base64url while it is being written.
fn write_part(value: &dyn Encode, out: &mut dyn Write) -> Result<(), Full> {
    fn flush(block: &[u8], out: &mut dyn Write) -> Result<(), Full> {
        let mut text = [0; ENCODED_BLOCK];
        let length = URL_SAFE_NO_PAD.encode_slice(block, &mut text).map_err(|_| Full)?;
        out.put(text.get(..length).ok_or(Full)?)
    }
    struct Blocks<'a>(heapless::Vec<u8, BLOCK>, &'a mut dyn Write);
    impl Write for Blocks<'_> {
        fn put(&mut self, mut bytes: &[u8]) -> Result<(), Full> {
            while let Some((fits, rest)) =
                bytes.split_at_checked(BLOCK.saturating_sub(self.0.len()))
            {
                self.0.put(fits)?;
                flush(&self.0, self.1)?;
                self.0.truncate(0);
                bytes = rest;
            }
            self.0.put(bytes)
        }
    }
    let mut blocks = Blocks(heapless::Vec::new(), out);
    value.encode(&mut blocks)?;
    flush(&blocks.0, blocks.1)
}
