//! One certificate, and the checks that need no other.

use std::collections::BTreeSet;

use x509_cert::TbsCertificate;
use x509_cert::der::oid::{AssociatedOid, ObjectIdentifier};
use x509_cert::der::{Decode, Encode, Reader, SliceReader};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::{
    BasicConstraints, CertificatePolicies, ExtendedKeyUsage, KeyUsage, KeyUsages, SubjectAltName,
};

use super::ChainError;
use super::signed::{self, Signed};
use crate::public_key::PublicKey;
use crate::{Malformed, encoding, pcr};

/// Names and policies restrict nothing here: any name and any policy is acceptable.
const MAY_BE_CRITICAL: [ObjectIdentifier; 5] = [
    BasicConstraints::OID,
    KeyUsage::OID,
    ExtendedKeyUsage::OID,
    SubjectAltName::OID,
    CertificatePolicies::OID,
];

/// A parsed certificate. Nothing about it has been verified.
#[derive(Clone, Debug)]
pub struct Certificate {
    der: Vec<u8>,
    pub(super) body: TbsCertificate,
    signed: Signed,
    spki_hash: [u8; 32],
    constraints: Option<BasicConstraints>,
    usage: Option<KeyUsage>,
    purposes: Option<ExtendedKeyUsage>,
}

fn malformed(problem: impl ToString) -> Malformed {
    Malformed::new("certificate", problem)
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Result<Self, Malformed> {
        let [der] = signed::split("certificate", der)?[..] else {
            return Err(malformed("more data follows it"));
        };
        let certificate = x509_cert::Certificate::from_der(der).map_err(malformed)?;
        let body = certificate.tbs_certificate().clone();
        if body.signature() != certificate.signature_algorithm() {
            return Err(malformed("it names two signature algorithms"));
        }
        let mut seen = BTreeSet::new();
        if !body.extensions().into_iter().flatten().all(|extension| seen.insert(extension.extn_id))
        {
            return Err(malformed("an extension is repeated"));
        }
        Ok(Self {
            der: der.to_vec(),
            signed: Signed::new(der, body.signature(), certificate.signature())
                .map_err(malformed)?,
            spki_hash: pcr::sha256(&body.subject_public_key_info().to_der().map_err(malformed)?),
            constraints: body.get_extension().map_err(malformed)?.map(|(_, value)| value),
            usage: body.get_extension().map_err(malformed)?.map(|(_, value)| value),
            purposes: body.get_extension().map_err(malformed)?.map(|(_, value)| value),
            body,
        })
    }

    /// Reads one or more certificates from PEM, or from concatenated DER in binary or hex.
    pub fn read_all(bytes: &[u8]) -> Result<Vec<Self>, Malformed> {
        let mut certificates = Vec::new();
        for document in encoding::documents(bytes, "CERTIFICATE")? {
            for der in signed::split("certificate", &document)? {
                certificates.push(Self::from_der(der)?);
            }
        }
        Ok(certificates)
    }

    /// A leaf and its intermediates, in DER as a TPM holds them. Padding may come between them, and
    /// whatever else cannot be read after the leaf is left out: it could only have helped.
    pub fn read_chain(bytes: &[u8]) -> Result<(Self, Vec<Self>), Malformed> {
        let mut rest = bytes;
        let mut values = std::iter::from_fn(|| {
            rest = rest.get(rest.iter().position(|byte| !matches!(byte, 0 | 0xff))?..)?;
            let value = SliceReader::new(rest).and_then(|mut reader| reader.tlv_bytes()).ok()?;
            rest = rest.get(value.len()..)?;
            Some(value)
        });
        let leaf = Self::from_der(values.next().unwrap_or(bytes))?;
        let above = values.take(super::chain::MAX_INTERMEDIATES).flat_map(Self::from_der);
        Ok((leaf, above.collect()))
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    /// The SHA-256 of the DER SubjectPublicKeyInfo.
    pub fn spki_hash(&self) -> [u8; 32] {
        self.spki_hash
    }

    pub fn subject(&self) -> String {
        self.body.subject().to_string()
    }

    pub fn issuer(&self) -> String {
        self.body.issuer().to_string()
    }

    pub fn not_after(&self) -> u64 {
        self.body.validity().not_after.to_unix_duration().as_secs()
    }

    pub(crate) fn key(&self) -> Result<PublicKey, Malformed> {
        PublicKey::from_spki(&self.body.subject_public_key_info().to_der().map_err(malformed)?)
    }

    fn extensions(&self) -> impl Iterator<Item = &Extension> {
        self.body.extensions().into_iter().flatten()
    }

    pub(crate) fn extension(&self, oid: ObjectIdentifier) -> Option<&[u8]> {
        self.extensions().find(|one| one.extn_id == oid).map(|one| one.extn_value.as_bytes())
    }

    pub fn is_authority(&self) -> bool {
        self.constraints.as_ref().is_some_and(|constraints| constraints.ca)
    }

    /// `None` if the certificate has no key usage extension.
    pub(crate) fn allows(&self, usage: KeyUsages) -> Option<bool> {
        self.usage.map(|allowed| allowed.0.contains(usage))
    }

    /// `None` if the certificate has no extended key usage extension.
    pub(crate) fn serves(&self, purpose: ObjectIdentifier) -> Option<bool> {
        self.purposes.as_ref().map(|purposes| purposes.0.contains(&purpose))
    }

    pub(crate) fn issued(&self, child: &Self) -> bool {
        child.body.issuer() == self.body.subject()
            && self.key().is_ok_and(|key| child.signed.is_by(&key))
    }

    pub(super) fn check_usable(&self, at_unix: u64) -> Result<(), ChainError> {
        let not_before = self.body.validity().not_before.to_unix_duration().as_secs();
        if at_unix < not_before {
            return Err(ChainError::NotYetValid { subject: self.subject(), not_before });
        }
        if at_unix > self.not_after() {
            return Err(ChainError::Expired {
                subject: self.subject(),
                not_after: self.not_after(),
            });
        }
        match self.extensions().find(|e| e.critical && !MAY_BE_CRITICAL.contains(&e.extn_id)) {
            Some(unknown) => Err(ChainError::CriticalExtension {
                subject: self.subject(),
                oid: unknown.extn_id.to_string(),
            }),
            None => Ok(()),
        }
    }

    /// Checks that this may stand above `authorities_below` other authorities.
    pub(super) fn check_authority(&self, authorities_below: usize) -> Result<(), ChainError> {
        let limit = self.constraints.as_ref().and_then(|limits| limits.path_len_constraint);
        if self.is_authority()
            && self.allows(KeyUsages::KeyCertSign) != Some(false)
            && limit.is_none_or(|limit| authorities_below <= limit.into())
        {
            return Ok(());
        }
        Err(ChainError::NotAnAuthority { subject: self.subject() })
    }
}
