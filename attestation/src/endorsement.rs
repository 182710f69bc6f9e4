//! The endorsement key (EK): which TPM this is, and who vouches for it.

use rsa::traits::PublicKeyParts;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::ext::pkix::KeyUsages;

use crate::public_key::PublicKey;
pub use crate::x509::Roots;
use crate::x509::{Certificate, ChainError};

/// tcg-kp-EKCertificate.
const EK_CERTIFICATE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.23.133.8.1");

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EndorsementError {
    #[error("the EK certificate is refused: {0}")]
    Chain(#[from] ChainError),
    #[error("the EK is neither RSA-2048 nor P-256")]
    UnsupportedKey,
}

impl EndorsementError {
    pub fn code(&self) -> &'static str {
        match self {
            Self::Chain(error) => error.code(),
            Self::UnsupportedKey => "EK_UNSUPPORTED",
        }
    }
}

/// The check of an EK certificate.
pub enum Endorsement {}

impl Endorsement {
    /// Checks an EK certificate up to `roots`. The certificates are DER.
    ///
    /// There is no argument for the EK itself: it is the certificate's key, so the two cannot
    /// differ.
    pub fn verify(
        ek_certificate_der: &[u8],
        intermediates: &[Vec<u8>],
        roots: &Roots,
        at_unix: u64,
    ) -> Result<VerifiedEndorsement, EndorsementError> {
        let parse = |der: &[u8]| Certificate::from_der(der).map_err(ChainError::from);
        let leaf = parse(ek_certificate_der)?;
        let intermediates =
            intermediates.iter().map(|der| parse(der)).collect::<Result<Vec<_>, _>>()?;
        let path = roots.verify(&leaf, &intermediates, at_unix)?;

        let key = Key::of(&leaf)?;
        let usage = match key {
            Key::Rsa(_) => KeyUsages::KeyEncipherment,
            Key::P256(_) => KeyUsages::KeyAgreement,
        };
        if leaf.is_authority()
            || leaf.allows(usage) == Some(false)
            || leaf.serves(EK_CERTIFICATE) == Some(false)
        {
            let purpose = "an endorsement key";
            return Err(ChainError::Purpose { subject: leaf.subject(), purpose }.into());
        }
        Ok(VerifiedEndorsement {
            key,
            id: leaf.spki_hash(),
            root: path.root.spki_hash(),
            revocation_checked: path.crls_applied > 0,
        })
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Key {
    Rsa(rsa::PublicKey),
    P256(p256::PublicKey),
}

impl Key {
    pub fn of(certificate: &Certificate) -> Result<Self, EndorsementError> {
        match certificate.key() {
            Ok(PublicKey::Rsa(key)) if key.n().bit_width() == 2048 => Ok(Self::Rsa(key)),
            Ok(PublicKey::P256(key)) => Ok(Self::P256(key.into())),
            _ => Err(EndorsementError::UnsupportedKey),
        }
    }
}

/// An EK that a trusted root vouches for. Whoever presented it has yet to prove that they hold it.
#[derive(Clone, Debug)]
pub struct VerifiedEndorsement {
    pub(crate) key: Key,
    id: [u8; 32],
    root: [u8; 32],
    revocation_checked: bool,
}

impl VerifiedEndorsement {
    /// The TPM's identity: the SHA-256 of the EK's SubjectPublicKeyInfo.
    pub fn id(&self) -> [u8; 32] {
        self.id
    }

    /// The SHA-256 of the SubjectPublicKeyInfo of the root that the chain ended in.
    pub fn root(&self) -> [u8; 32] {
        self.root
    }

    /// Whether a supplied CRL covered some part of the chain.
    pub fn revocation_checked(&self) -> bool {
        self.revocation_checked
    }
}
