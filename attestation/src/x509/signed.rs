//! The signature that wraps a certificate or a CRL.

use rsa::pkcs1::RsaPssParams;
use x509_cert::der::asn1::{Any, AnyRef, BitString};
use x509_cert::der::oid::db::rfc5912 as oid;
use x509_cert::der::{Decode, Reader, SliceReader};
use x509_cert::spki::AlgorithmIdentifierOwned;

use crate::HashAlgorithm::{self, Sha256, Sha384, Sha512};
use crate::Malformed;
use crate::public_key::{PublicKey, Signature};

const MAX_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub(super) struct Signed {
    /// As received: re-encoding could change what was signed.
    body: Vec<u8>,
    /// `None` for an algorithm that is not accepted. A root may carry one, since it is trusted as
    /// is.
    signature: Option<(HashAlgorithm, Signature)>,
}

impl Signed {
    /// `algorithm` is the one named inside the signed body, which cannot be swapped.
    pub fn new(
        der: &[u8],
        algorithm: &AlgorithmIdentifierOwned,
        signature: &BitString,
    ) -> x509_cert::der::Result<Self> {
        let body = SliceReader::new(AnyRef::from_der(der)?.value())?.tlv_bytes()?.to_vec();
        let signature = signature.as_bytes().and_then(|bytes| scheme(algorithm, bytes.to_vec()));
        Ok(Self { body, signature })
    }

    pub fn is_by(&self, key: &PublicKey) -> bool {
        let verifies = |(hash, signature): &(_, _)| key.verifies(*hash, &self.body, signature);
        self.signature.as_ref().is_some_and(verifies)
    }
}

fn scheme(
    algorithm: &AlgorithmIdentifierOwned,
    bytes: Vec<u8>,
) -> Option<(HashAlgorithm, Signature)> {
    Some(match algorithm.oid {
        oid::SHA_256_WITH_RSA_ENCRYPTION => (Sha256, Signature::RsaPkcs1(bytes)),
        oid::SHA_384_WITH_RSA_ENCRYPTION => (Sha384, Signature::RsaPkcs1(bytes)),
        oid::SHA_512_WITH_RSA_ENCRYPTION => (Sha512, Signature::RsaPkcs1(bytes)),
        oid::ECDSA_WITH_SHA_256 => (Sha256, Signature::EcdsaDer(bytes)),
        oid::ECDSA_WITH_SHA_384 => (Sha384, Signature::EcdsaDer(bytes)),
        oid::ECDSA_WITH_SHA_512 => (Sha512, Signature::EcdsaDer(bytes)),
        oid::ID_RSASSA_PSS => {
            let parameters: RsaPssParams<Any> = algorithm.parameters.as_ref()?.decode_as().ok()?;
            let hash = match parameters.hash.oid {
                oid::ID_SHA_256 => Sha256,
                oid::ID_SHA_384 => Sha384,
                oid::ID_SHA_512 => Sha512,
                _ => return None,
            };
            (hash, Signature::RsaPss(bytes))
        }
        _ => return None,
    })
}

/// Splits concatenated DER values. A TPM's NV index may be longer than the certificate in it, so
/// a tail of zero or 0xff bytes is dropped.
pub(super) fn split<'a>(
    structure: &'static str,
    mut bytes: &'a [u8],
) -> Result<Vec<&'a [u8]>, Malformed> {
    if bytes.len() > MAX_BYTES {
        return Err(Malformed::new(structure, "it is larger than 1 MiB"));
    }
    let mut values = Vec::new();
    loop {
        if bytes.first() != Some(&0x30) {
            return Err(Malformed::new(structure, "it is neither PEM nor a DER sequence"));
        }
        let value = SliceReader::new(bytes).and_then(|mut reader| reader.tlv_bytes());
        let value = value.map_err(|error| Malformed::new(structure, error))?;
        values.push(value);
        bytes = bytes.get(value.len()..).unwrap_or_default();
        if bytes.iter().all(|byte| matches!(byte, 0 | 0xff)) {
            return Ok(values);
        }
    }
}
