//! Certificate revocation lists that the caller supplies. None is ever fetched.

use x509_cert::crl::{CertificateList, TbsCertList};
use x509_cert::der::Decode;
use x509_cert::ext::pkix::KeyUsages;

use super::signed::{self, Signed};
use super::{Certificate, ChainError};
use crate::{Malformed, encoding};

#[derive(Clone, Debug)]
pub struct Crl {
    der: Vec<u8>,
    body: TbsCertList,
    signed: Signed,
}

fn malformed(problem: impl ToString) -> Malformed {
    Malformed::new("CRL", problem)
}

impl Crl {
    /// Reads one or more CRLs from PEM or DER.
    pub fn read_all(bytes: &[u8]) -> Result<Vec<Self>, Malformed> {
        let mut crls = Vec::new();
        for document in encoding::documents(bytes, "X509 CRL")? {
            for der in signed::split("CRL", &document)? {
                crls.push(Self::from_der(der)?);
            }
        }
        Ok(crls)
    }

    fn from_der(der: &[u8]) -> Result<Self, Malformed> {
        let list: CertificateList = CertificateList::from_der(der).map_err(malformed)?;
        let body = list.tbs_cert_list;
        // Critical extensions mark delta, partial and indirect lists, whose silence proves nothing.
        let entries = body.revoked_certificates.iter().flatten();
        let of_entries = entries.flat_map(|entry| entry.crl_entry_extensions.iter().flatten());
        let critical = body.crl_extensions.iter().flatten().chain(of_entries).find(|e| e.critical);
        if let Some(extension) = critical {
            let oid = extension.extn_id;
            return Err(malformed(format!("its critical extension {oid} is not understood")));
        }
        let signed = Signed::new(der, &body.signature, &list.signature).map_err(malformed)?;
        Ok(Self { der: der.to_vec(), body, signed })
    }

    pub(super) fn der(&self) -> &[u8] {
        &self.der
    }

    pub(super) fn is_by(&self, issuer: &Certificate) -> bool {
        self.names(issuer) && issuer.key().is_ok_and(|key| self.signed.is_by(&key))
    }

    pub(super) fn supersedes(&self, other: &Self) -> bool {
        let issued = |crl: &Self| crl.body.this_update.to_unix_duration();
        self.body.issuer == other.body.issuer && issued(self) >= issued(other)
    }

    pub(super) fn names(&self, issuer: &Certificate) -> bool {
        &self.body.issuer == issuer.body.subject()
    }

    /// A list issued after `at_unix` still counts: a revoked key could have backdated its evidence.
    pub(super) fn check(
        &self,
        issuer: &Certificate,
        child: &Certificate,
        at_unix: u64,
    ) -> Result<(), ChainError> {
        if issuer.allows(KeyUsages::CRLSign) == Some(false) || !self.signed.is_by(&issuer.key()?) {
            return Err(ChainError::CrlUntrusted { issuer: issuer.subject() });
        }
        let mut revoked = self.body.revoked_certificates.iter().flatten();
        if revoked.any(|entry| &entry.serial_number == child.body.serial_number()) {
            return Err(ChainError::Revoked { subject: child.subject() });
        }
        match self.body.next_update.map(|time| time.to_unix_duration().as_secs()) {
            Some(next_update) if at_unix > next_update => {
                Err(ChainError::CrlStale { issuer: issuer.subject(), next_update })
            }
            _ => Ok(()),
        }
    }
}
