//! Public keys, their JWK form, and signature checks.

use core::fmt;

use ed25519_dalek::{SigningKey, VerifyingKey};
use p256::ecdsa::signature::{MultipartSigner, MultipartVerifier};

use crate::buffer::{Full, Write};
use crate::json::{Decode, DecodeError, Encode, Json, Omit};
#[cfg(feature = "outside")]
pub use crate::outside::jwks::write_jwks;
use crate::{Bytes, Digest};

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the signature does not verify")]
pub struct BadSignature;

/// An Ed25519 public key, written as a JWK's `x`.
#[derive(Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct Ed25519(pub [u8; 32]);

impl Ed25519 {
    pub fn id(&self) -> KeyId {
        KeyId(Digest::of(&self.0))
    }

    /// Does the costly part of reading a key, once, for callers that check many signatures.
    pub fn prepare(&self) -> Result<Prepared, BadSignature> {
        let key = VerifyingKey::from_bytes(&self.0).ok().filter(|key| !key.is_weak());
        key.map(Prepared).ok_or(BadSignature)
    }

    /// Checks a signature over the concatenation of `message`.
    pub fn verify(&self, message: &[&[u8]], signature: &[u8]) -> Result<(), BadSignature> {
        self.prepare()?.verify(message, signature)
    }
}

/// An Ed25519 key that is on the curve and not of small order.
#[derive(Clone, Copy)]
pub struct Prepared(VerifyingKey);

impl Prepared {
    pub fn verify(&self, message: &[&[u8]], signature: &[u8]) -> Result<(), BadSignature> {
        let signature =
            ed25519_dalek::Signature::from_slice(signature).map_err(|_| BadSignature)?;
        self.0.multipart_verify(message, &signature).map_err(|_| BadSignature)
    }
}

/// An Ed25519 signing key. It is wiped when dropped.
#[derive(Clone)]
pub struct Signer {
    key: SigningKey,
    id: KeyId,
}

impl Signer {
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        let key = SigningKey::from_bytes(seed);
        Self { id: Ed25519(key.verifying_key().to_bytes()).id(), key }
    }

    pub fn public(&self) -> Ed25519 {
        Ed25519(self.key.verifying_key().to_bytes())
    }

    pub fn id(&self) -> KeyId {
        self.id
    }

    /// Signs the concatenation of `message`.
    pub fn sign(&self, message: &[&[u8]]) -> [u8; 64] {
        self.key.multipart_sign(message).to_bytes()
    }

    /// For libraries that take the key itself.
    pub fn as_dalek(&self) -> &SigningKey {
        &self.key
    }
}

/// The SHA-256 of an Ed25519 key, in hex. An instance is named for its first key.
#[derive(Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct KeyId(pub Digest);

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.hex().fmt(f)
    }
}

impl core::str::FromStr for KeyId {
    type Err = DecodeError;

    fn from_str(text: &str) -> Result<Self, DecodeError> {
        Digest::from_hex(text).map(Self).ok_or(DecodeError::new("must be 64 lower-case hex digits"))
    }
}

impl fmt::Display for Ed25519 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use base64ct::{Base64UrlUnpadded, Encoding};
        f.write_str(Base64UrlUnpadded::encode(&self.0, &mut [0; 43]).map_err(|_| fmt::Error)?)
    }
}

impl core::str::FromStr for Ed25519 {
    type Err = DecodeError;

    fn from_str(text: &str) -> Result<Self, DecodeError> {
        text.parse().map(|Bytes(bytes)| Self(bytes))
    }
}

impl Encode for KeyId {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        let mut text = [b'"'; 66];
        text[1..65].copy_from_slice(&self.0.digits());
        out.put(&text)
    }
}

impl Encode for Ed25519 {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        Bytes(self.0).encode(out)
    }
}

as_string!(KeyId, Ed25519);

/// A key of a caller or a transparency service, written as a JWK. Curve points are `x` then `y`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum PublicKey {
    Ed25519(Ed25519),
    P256([[u8; 32]; 2]),
    P384([[u8; 16]; 6]),
}

vocabulary! {
    /// Each kind of key signs with one algorithm.
    enum Algorithm { EdDsa = "EdDSA", Es256 = "ES256", Es384 = "ES384" }
}

impl PublicKey {
    /// Reads the DER of a SubjectPublicKeyInfo whose point is not compressed.
    pub fn from_spki(der: &[u8]) -> Option<Self> {
        if let Some(key) = der.strip_prefix(SPKI_ED25519) {
            Some(Self::Ed25519(Ed25519(key.try_into().ok()?)))
        } else if let Some(point) = der.strip_prefix(SPKI_P256) {
            limbs(point).map(Self::P256)
        } else {
            limbs(der.strip_prefix(SPKI_P384)?).map(Self::P384)
        }
    }

    pub fn write_spki(&self, out: &mut dyn Write) -> Result<(), Full> {
        out.put(match self {
            Self::Ed25519(_) => SPKI_ED25519,
            Self::P256(_) => SPKI_P256,
            Self::P384(_) => SPKI_P384,
        })?;
        out.put(self.point())
    }

    pub fn algorithm(&self) -> Algorithm {
        match self {
            Self::Ed25519(_) => Algorithm::EdDsa,
            Self::P256(_) => Algorithm::Es256,
            Self::P384(_) => Algorithm::Es384,
        }
    }

    /// Checks a signature, in the form that JOSE and COSE share, over the concatenation of
    /// `message`.
    pub fn verify(&self, message: &[&[u8]], signature: &[u8]) -> Result<(), BadSignature> {
        let mut sec1 = heapless::Vec::<u8, 97>::new();
        sec1.put(&[4]).and_then(|()| sec1.put(self.point())).map_err(|Full| BadSignature)?;
        match self {
            Self::Ed25519(key) => return key.verify(message, signature),
            Self::P256(_) => p256::ecdsa::VerifyingKey::from_sec1_bytes(&sec1).and_then(|key| {
                key.multipart_verify(message, &p256::ecdsa::Signature::from_slice(signature)?)
            }),
            Self::P384(_) => p384::ecdsa::VerifyingKey::from_sec1_bytes(&sec1).and_then(|key| {
                key.multipart_verify(message, &p384::ecdsa::Signature::from_slice(signature)?)
            }),
        }
        .map_err(|_| BadSignature)
    }

    fn point(&self) -> &[u8] {
        match self {
            Self::Ed25519(key) => &key.0,
            Self::P256(point) => point.as_flattened(),
            Self::P384(point) => point.as_flattened(),
        }
    }
}

// DER has one encoding for each value, so each kind of key has a constant prefix (RFC 8410, 5480).
const SPKI_ED25519: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const SPKI_P256: &[u8] = b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\
    \x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00\x04";
const SPKI_P384: &[u8] = b"\x30\x76\x30\x10\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\
    \x06\x05\x2b\x81\x04\x00\x22\x03\x62\x00\x04";

fn limbs<const SIZE: usize, const COUNT: usize>(point: &[u8]) -> Option<[[u8; SIZE]; COUNT]> {
    match point.as_chunks() {
        (limbs, []) => limbs.try_into().ok(),
        _ => None,
    }
}

record! {
    open struct Jwk<'a> {
        kty: &'a str,
        crv: &'a str,
        x: crate::Base64<'a>,
        y: Omit<crate::Base64<'a>>,
        d: Omit<&'a str>,
    }
}

impl Encode for PublicKey {
    fn encode(&self, out: &mut dyn Write) -> Result<(), Full> {
        use crate::Base64::Plain;
        let point = self.point();
        let (x, y) = point.split_at_checked(point.len() / 2).ok_or(Full)?;
        let (kty, crv, x, y) = match self {
            Self::Ed25519(_) => ("OKP", "Ed25519", point, None),
            Self::P256(_) => ("EC", "P-256", x, Some(y)),
            Self::P384(_) => ("EC", "P-384", x, Some(y)),
        };
        Jwk { kty, crv, x: Plain(x), y: Omit(y.map(Plain)), d: Omit::NONE }.encode(out)
    }
}

impl Decode<'_> for PublicKey {
    fn decode(json: Json<'_>) -> Result<Self, DecodeError> {
        let jwk: Jwk<'_> = json.decode()?;
        if jwk.d.0.is_some() {
            return Err(DecodeError::new("is a private key: send only the public part"));
        }
        let mut point = heapless::Vec::<u8, 96>::new();
        [Some(jwk.x), jwk.y.0].into_iter().flatten().try_for_each(|c| c.write_plain(&mut point))?;
        let key = match (jwk.kty, jwk.crv) {
            ("OKP", "Ed25519") => limbs(&point).map(|[key]| Self::Ed25519(Ed25519(key))),
            ("EC", "P-256") => limbs(&point).map(Self::P256),
            ("EC", "P-384") => limbs(&point).map(Self::P384),
            _ => None,
        };
        key.ok_or(DecodeError::new("must be an Ed25519, P-256 or P-384 JWK"))
    }
}
