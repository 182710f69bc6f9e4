//! The public keys that evidence is signed with, over the RustCrypto implementations.

use p256::ecdsa::signature::hazmat::PrehashVerifier;
use rsa::pkcs8::{DecodePublicKey, EncodePublicKey};
use rsa::traits::PublicKeyParts;
use rsa::{BoxedUint, Pkcs1v15Sign, Pss};
use sha2::digest::{Digest, FixedOutputReset, const_oid::AssociatedOid};
use sha2::{Sha256, Sha384, Sha512};

use crate::{HashAlgorithm, Malformed};

const RSA_BITS: std::ops::RangeInclusive<u32> = 2048..=4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum PublicKey {
    Rsa(rsa::PublicKey),
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
}

#[derive(Clone, Debug)]
pub(crate) enum Signature {
    RsaPkcs1(Vec<u8>),
    RsaPss(Vec<u8>),
    EcdsaDer(Vec<u8>),
    /// Big-endian integers, with any number of leading zeros.
    Ecdsa {
        r: Vec<u8>,
        s: Vec<u8>,
    },
}

fn malformed(problem: impl ToString) -> Malformed {
    Malformed::new("public key", problem)
}

impl PublicKey {
    pub fn from_spki(der: &[u8]) -> Result<Self, Malformed> {
        if let Ok(key) = rsa::PublicKey::from_public_key_der(der) {
            return Self::sized(key);
        }
        DecodePublicKey::from_public_key_der(der)
            .map(Self::P256)
            .or_else(|_| DecodePublicKey::from_public_key_der(der).map(Self::P384))
            .map_err(|_| malformed("it is not an RSA, P-256 or P-384 SubjectPublicKeyInfo"))
    }

    pub fn rsa(modulus: &[u8], exponent: &[u8]) -> Result<Self, Malformed> {
        let integer = |bytes: &[u8]| match significant(bytes) {
            [] => Err(malformed("an RSA parameter is zero")),
            bytes => Ok(BoxedUint::from_be_slice_vartime(bytes)),
        };
        Self::sized(rsa::PublicKey::new(integer(modulus)?, integer(exponent)?).map_err(malformed)?)
    }

    fn sized(key: rsa::PublicKey) -> Result<Self, Malformed> {
        match key.n().bit_width() {
            bits if RSA_BITS.contains(&bits) => Ok(Self::Rsa(key)),
            bits => Err(malformed(format!("RSA keys have 2048 to 4096 bits, not {bits}"))),
        }
    }

    pub fn p256(x: &[u8], y: &[u8]) -> Result<Self, Malformed> {
        let key = p256::ecdsa::VerifyingKey::from_sec1_bytes(&point(x, y, 32)?);
        key.map(Self::P256).map_err(|_| malformed("the point is not on P-256"))
    }

    pub fn p384(x: &[u8], y: &[u8]) -> Result<Self, Malformed> {
        let key = p384::ecdsa::VerifyingKey::from_sec1_bytes(&point(x, y, 48)?);
        key.map(Self::P384).map_err(|_| malformed("the point is not on P-384"))
    }

    pub fn to_spki(&self) -> Result<Vec<u8>, Malformed> {
        let document = match self {
            Self::Rsa(key) => key.to_public_key_der(),
            Self::P256(key) => key.to_public_key_der(),
            Self::P384(key) => key.to_public_key_der(),
        };
        Ok(document.map_err(malformed)?.into_vec())
    }

    /// A signature over SHA-1, or of a kind that this key cannot make, does not verify.
    pub fn verifies(&self, hash: HashAlgorithm, message: &[u8], signature: &Signature) -> bool {
        match hash {
            HashAlgorithm::Sha1 => None,
            HashAlgorithm::Sha256 => self.verify::<Sha256>(message, signature),
            HashAlgorithm::Sha384 => self.verify::<Sha384>(message, signature),
            HashAlgorithm::Sha512 => self.verify::<Sha512>(message, signature),
        }
        .is_some()
    }

    fn verify<D>(&self, message: &[u8], signature: &Signature) -> Option<()>
    where
        D: Digest + FixedOutputReset + AssociatedOid,
    {
        use {p256::ecdsa::Signature as P256, p384::ecdsa::Signature as P384};
        let digest = D::digest(message);
        match (self, signature) {
            (Self::Rsa(key), Signature::RsaPkcs1(bytes)) if bytes.len() == key.size() => {
                key.verify(Pkcs1v15Sign::new::<D>(), &digest, bytes).ok()
            }
            (Self::Rsa(key), Signature::RsaPss(bytes)) if bytes.len() == key.size() => {
                // Some TPMs salt with the digest's length and others with the most that fits.
                key.verify(Pss::<D> { salt_len: None, ..Pss::new() }, &digest, bytes).ok()
            }
            (Self::P256(key), Signature::EcdsaDer(der)) => {
                key.verify_prehash(&digest, &P256::from_der(der).ok()?).ok()
            }
            (Self::P384(key), Signature::EcdsaDer(der)) => {
                key.verify_prehash(&digest, &P384::from_der(der).ok()?).ok()
            }
            (Self::P256(key), Signature::Ecdsa { r, s }) => {
                key.verify_prehash(&digest, &P256::from_slice(&pair(r, s, 32)?).ok()?).ok()
            }
            (Self::P384(key), Signature::Ecdsa { r, s }) => {
                key.verify_prehash(&digest, &P384::from_slice(&pair(r, s, 48)?).ok()?).ok()
            }
            _ => None,
        }
    }
}

fn significant(mut integer: &[u8]) -> &[u8] {
    while let [0, rest @ ..] = integer {
        integer = rest;
    }
    integer
}

/// Two integers side by side, each `width` bytes wide.
fn pair(first: &[u8], second: &[u8], width: usize) -> Option<Vec<u8>> {
    let mut joined = Vec::new();
    for integer in [significant(first), significant(second)] {
        joined.extend(std::iter::repeat_n(0, width.checked_sub(integer.len())?));
        joined.extend(integer);
    }
    Some(joined)
}

fn point(x: &[u8], y: &[u8], width: usize) -> Result<Vec<u8>, Malformed> {
    const UNCOMPRESSED: &[u8] = &[4];
    let coordinates = pair(x, y, width).ok_or_else(|| malformed("a coordinate is too long"))?;
    Ok([UNCOMPRESSED, &coordinates].concat())
}
