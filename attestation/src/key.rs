//! The attestation key (AK) that signs quotes.

use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::pem::{self, LineEnding};
use x509_cert::ext::pkix::KeyUsages;

use crate::public_key::PublicKey;
use crate::wire::Reader;
use crate::x509::{Certificate, ChainError, Roots};
use crate::{HashAlgorithm, Malformed, encoding};

const ALG_RSA: u16 = 0x01;
const ALG_NULL: u16 = 0x10;
pub(crate) const ALG_RSASSA: u16 = 0x14;
pub(crate) const ALG_RSAPSS: u16 = 0x16;
pub(crate) const ALG_ECDSA: u16 = 0x18;
const ALG_ECC: u16 = 0x23;
const CURVE_P256: u16 = 3;
const CURVE_P384: u16 = 4;

/// tcg-kp-AIKCertificate.
const AK_CERTIFICATE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.23.133.8.3");

/// TPMA_OBJECT bits and the state each must have. Together they mean that the key was made in this
/// TPM, cannot leave it, and will not sign outside data that looks like a quote.
const ATTRIBUTES: [(&str, u32, bool); 6] = [
    ("fixedTPM", 1, true),
    ("fixedParent", 4, true),
    ("sensitiveDataOrigin", 5, true),
    ("restricted", 16, true),
    ("decrypt", 17, false),
    ("sign", 18, true),
];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("an attestation key must have {attribute} {}", if *.required { "set" } else { "clear" })]
    Attribute { attribute: &'static str, required: bool },
    #[error("the attestation key's {parameter} is {id:#06x}, which is not accepted")]
    Unsupported { parameter: &'static str, id: u16 },
    #[error("the AK certificate is refused: {0}")]
    Chain(#[from] ChainError),
}

impl KeyError {
    pub fn code(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "AK_MALFORMED",
            Self::Attribute { .. } => "AK_ATTRIBUTES",
            Self::Unsupported { .. } => "AK_UNSUPPORTED",
            Self::Chain(error) => error.code(),
        }
    }
}

/// A key whose public area claims the attributes of an AK.
///
/// The claim is proved when the TPM activates a credential made for [`Self::name`], since the name
/// is the hash of that area.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AttestationKey {
    key: QuoteKey,
    name: Vec<u8>,
}

impl AttestationKey {
    /// Reads a marshalled TPMT_PUBLIC.
    pub fn from_tpm_public(public: &[u8]) -> Result<Self, KeyError> {
        let unsupported = |parameter, id| KeyError::Unsupported { parameter, id };
        let mut reader = Reader::new("TPMT_PUBLIC", public);
        let kind = reader.u16_be()?;
        let name_id = reader.u16_be()?;
        let attributes = reader.u32_be()?;
        let _auth_policy = reader.tpm2b()?;
        for (attribute, bit, required) in ATTRIBUTES {
            if (attributes >> bit & 1 == 1) != required {
                return Err(KeyError::Attribute { attribute, required });
            }
        }
        let name_hash = strong_hash(name_id).ok_or(unsupported("name algorithm", name_id))?;
        let null = |parameter, id| match id {
            ALG_NULL => Ok(()),
            id => Err(unsupported(parameter, id)),
        };
        null("symmetric algorithm", reader.u16_be()?)?;
        let scheme = reader.u16_be()?;
        let hash = reader.u16_be()?;
        let key = match (kind, scheme) {
            (ALG_RSA, ALG_RSASSA | ALG_RSAPSS) => {
                let _bits = reader.u16_be()?;
                let exponent = match reader.u32_be()? {
                    0 => 65537,
                    exponent => exponent,
                };
                PublicKey::rsa(reader.tpm2b()?, &exponent.to_be_bytes())?
            }
            (ALG_ECC, ALG_ECDSA) => {
                let curve = reader.u16_be()?;
                null("key derivation function", reader.u16_be()?)?;
                match curve {
                    CURVE_P256 => PublicKey::p256(reader.tpm2b()?, reader.tpm2b()?)?,
                    CURVE_P384 => PublicKey::p384(reader.tpm2b()?, reader.tpm2b()?)?,
                    curve => return Err(unsupported("curve", curve)),
                }
            }
            (ALG_RSA | ALG_ECC, scheme) => return Err(unsupported("signing scheme", scheme)),
            (kind, _) => return Err(unsupported("type", kind)),
        };
        strong_hash(hash).ok_or(unsupported("signing hash", hash))?;
        reader.finish()?;
        let name = [name_id.to_be_bytes().to_vec(), name_hash.digest(public)].concat();
        Ok(Self { key: QuoteKey::new(key)?, name })
    }

    /// The TPM's name for the key: the name algorithm, then the hash of the public area.
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn to_pem(&self) -> String {
        self.key.to_pem()
    }
}

pub(crate) fn strong_hash(id: u16) -> Option<HashAlgorithm> {
    HashAlgorithm::from_tpm_id(id).filter(|hash| *hash != HashAlgorithm::Sha1)
}

/// A bare public key. It checks quotes, but has no attributes and no name, so no credential can be
/// made for it. Two keys are equal if their numbers are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QuoteKey {
    pub(crate) key: PublicKey,
    pem: String,
}

impl QuoteKey {
    pub(crate) fn new(key: PublicKey) -> Result<Self, Malformed> {
        let pem = pem::encode_string("PUBLIC KEY", LineEnding::LF, &key.to_spki()?);
        Ok(Self { key, pem: pem.map_err(|error| Malformed::new("public key", error))? })
    }

    /// Reads one SubjectPublicKeyInfo, from PEM, DER or hex.
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<Self, KeyError> {
        match encoding::documents(pem.as_ref(), "PUBLIC KEY")?.as_slice() {
            [der] => Ok(Self::new(PublicKey::from_spki(der)?)?),
            _ => Err(Malformed::new("public key", "the file holds several keys").into()),
        }
    }

    /// The key of an AK certificate, as clouds issue for their vTPMs, checked up to `roots`.
    pub fn from_certificate(
        certificate: &Certificate,
        intermediates: &[Certificate],
        roots: &Roots,
        at_unix: u64,
    ) -> Result<Self, KeyError> {
        roots.verify(certificate, intermediates, at_unix)?;
        // Google marks its AK certificates with the EK's purpose, so the key usage decides first.
        let signs = certificate.allows(KeyUsages::DigitalSignature);
        if certificate.is_authority() || signs.or(certificate.serves(AK_CERTIFICATE)) != Some(true)
        {
            let purpose = "an attestation key";
            return Err(ChainError::Purpose { subject: certificate.subject(), purpose }.into());
        }
        Ok(Self::new(certificate.key()?)?)
    }

    pub fn to_pem(&self) -> String {
        self.pem.clone()
    }
}

impl AsRef<QuoteKey> for QuoteKey {
    fn as_ref(&self) -> &QuoteKey {
        self
    }
}

impl AsRef<QuoteKey> for AttestationKey {
    fn as_ref(&self) -> &QuoteKey {
        &self.key
    }
}
