//! The COSE_Sign1 around a CoRIM, and the keys that may sign it.

use corim::cbor::value::Value;
use corim::types::signed::{CORIM_CONTENT_TYPE, build_sig_structure1};
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc8410::ID_ED_25519;
use x509_cert::spki::SubjectPublicKeyInfoRef;

use super::fields::{self, Fields, malformed};
use super::{CorimError, Validity};
use crate::{Malformed, encoding};

const ALG: i128 = 1;
const CRIT: i128 = 2;
const CONTENT_TYPE: i128 = 3;
const CORIM_META: i128 = 8;
const CWT_CLAIMS: i128 = 15;

// Each algorithm has an older number and a fully specified one.
const EDDSA: [i128; 2] = [-8, -19];
const ES256: [i128; 2] = [-7, -9];

/// A key that is authorised to sign reference values or attestation results.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Signer {
    Ed25519(ed25519_dalek::VerifyingKey),
    Es256(p256::ecdsa::VerifyingKey),
}

impl From<ed25519_dalek::VerifyingKey> for Signer {
    fn from(key: ed25519_dalek::VerifyingKey) -> Self {
        Self::Ed25519(key)
    }
}

impl From<p256::ecdsa::VerifyingKey> for Signer {
    fn from(key: p256::ecdsa::VerifyingKey) -> Self {
        Self::Es256(key)
    }
}

impl Signer {
    /// Reads every Ed25519 or P-256 SubjectPublicKeyInfo of a PEM file, or one from DER or hex.
    pub fn read_all(bytes: &[u8]) -> Result<Vec<Self>, Malformed> {
        let unusable =
            || Malformed::new("signer's key", "it is not an Ed25519 or P-256 public key");
        let keys = encoding::documents(bytes, "PUBLIC KEY")?;
        keys.iter().map(|der| Self::from_spki(der).ok_or_else(unusable)).collect()
    }

    fn from_spki(der: &[u8]) -> Option<Self> {
        let spki = SubjectPublicKeyInfoRef::from_der(der).ok()?;
        if spki.algorithm.oid == ID_ED_25519 {
            return spki.subject_public_key.as_bytes()?.try_into().ok().map(Self::Ed25519);
        }
        spki.try_into().ok().map(Self::Es256)
    }

    fn cose_algorithms(&self) -> [i128; 2] {
        match self {
            Self::Ed25519(_) => EDDSA,
            Self::Es256(_) => ES256,
        }
    }

    pub(crate) fn signed(&self, message: &[u8], signature: &[u8]) -> bool {
        use p256::ecdsa::signature::Verifier;
        match self {
            Self::Ed25519(key) => ed25519_dalek::Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify_strict(message, &signature).is_ok()),
            Self::Es256(key) => p256::ecdsa::Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify(message, &signature).is_ok()),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Envelope {
    pub signer_name: Option<String>,
    pub validity: Validity,
    algorithm: i128,
    unknown_critical: Option<String>,
    message: Vec<u8>,
    signature: Vec<u8>,
}

impl Envelope {
    /// Gives the envelope and its payload. The unprotected header is never consulted.
    pub fn parse(sign1: &Value) -> Result<(Self, &[u8]), CorimError> {
        let [protected, Value::Map(_), payload, signature] = fields::array("COSE_Sign1", sign1)?
        else {
            return Err(malformed("COSE_Sign1 does not have its four parts"));
        };
        let protected = fields::bytes("the protected header", protected)?;
        let payload = fields::bytes("the payload", payload)?;

        let header = fields::decode(protected)?;
        let mut header = Fields::new("protected header", &header)?;
        let &Value::Integer(algorithm) = header.require(ALG)? else {
            return Err(malformed("the algorithm is not a number"));
        };
        // Without this, anything else that the same key signed could be offered as a CoRIM.
        if fields::text("the content type", header.require(CONTENT_TYPE)?)? != CORIM_CONTENT_TYPE {
            return Err(malformed(format!("the content type is not {CORIM_CONTENT_TYPE}")));
        }
        let understood = [ALG, CONTENT_TYPE, CORIM_META, CWT_CLAIMS].map(Value::Integer);
        let critical = header.take(CRIT)?.map(|list| fields::array("crit", list)).transpose()?;
        let unknown_critical = critical.into_iter().flatten().find(|l| !understood.contains(l));

        let (mut signer_name, mut validity) = (None, Validity::ALWAYS);
        if let Some(claims) = header.take(CWT_CLAIMS)? {
            let mut claims = Fields::new("CWT claims", claims)?;
            signer_name = claims.take(1)?.map(fields::label);
            validity = fields::period(claims.take(5)?, claims.take(4)?)?;
        }
        if let Some(meta) = header.take(CORIM_META)? {
            let meta = fields::decode(fields::bytes("corim-meta", meta)?)?;
            let mut meta = Fields::new("corim-meta-map", &meta)?;
            let name = Fields::new("corim-signer-map", meta.require(0)?)?.require(0)?;
            signer_name = Some(fields::label(name));
            validity = validity.within(fields::validity(meta.take(1)?)?);
            meta.finish()?;
        }
        let envelope = Self {
            signer_name,
            validity,
            algorithm,
            unknown_critical: unknown_critical.map(fields::label),
            message: build_sig_structure1(protected, &[], payload).map_err(malformed)?,
            signature: fields::bytes("the signature", signature)?.to_vec(),
        };
        Ok((envelope, payload))
    }

    pub fn check(&self, signers: impl Iterator<Item = Signer>) -> Result<(), CorimError> {
        if !EDDSA.contains(&self.algorithm) && !ES256.contains(&self.algorithm) {
            return Err(CorimError::Algorithm(self.algorithm));
        }
        let mut signers = signers.filter(|key| key.cose_algorithms().contains(&self.algorithm));
        if !signers.any(|signer| signer.signed(&self.message, &self.signature)) {
            return Err(CorimError::Signature);
        }
        match &self.unknown_critical {
            Some(label) => Err(CorimError::NotUnderstood(format!("the critical header {label}"))),
            None => Ok(()),
        }
    }
}
