//! The certificates and CRLs of one entry of a trust file.

use x509_cert::der::pem::{self, LineEnding};

use super::{Certificate, Crl, Roots};
use crate::{Malformed, encoding, makers};

#[derive(Clone, Debug, Default)]
pub struct Bundle {
    pub certificates: Vec<Certificate>,
    pub crls: Vec<Crl>,
}

impl Bundle {
    /// PEM with either or both, or DER of one kind.
    pub fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        let text = encoding::text(bytes).unwrap_or_default();
        let has = |label: &str| text.contains(&format!("-----BEGIN {label}-----"));
        let (certificates, crls) = match (has("CERTIFICATE"), has("X509 CRL")) {
            (true, true) => (Certificate::read_all(bytes)?, Crl::read_all(bytes)?),
            (false, true) => (Vec::new(), Crl::read_all(bytes)?),
            _ => match Certificate::read_all(bytes) {
                Ok(certificates) => (certificates, Vec::new()),
                Err(error) => (Vec::new(), Crl::read_all(bytes).map_err(|_| error)?),
            },
        };
        Ok(Self { certificates, crls })
    }

    /// Whether it has the issuer of one of `other`'s certificates or CRLs.
    pub fn is_above(&self, other: &Self) -> bool {
        self.certificates.iter().any(|own| {
            other.certificates.iter().any(|it| own.issued(it))
                || other.crls.iter().any(|it| it.is_by(own))
        })
    }

    /// Of an issuer's CRLs the newest stays.
    pub fn add(&mut self, other: Self) {
        for certificate in other.certificates {
            if self.certificates.iter().all(|own| own.der() != certificate.der()) {
                self.certificates.push(certificate);
            }
        }
        for crl in other.crls {
            self.crls.retain(|own| !crl.supersedes(own));
            if !self.crls.iter().any(|own| own.supersedes(&crl)) {
                self.crls.push(crl);
            }
        }
    }

    /// Takes from `other` the authorities that both have, and whatever is below those. Returns
    /// whether there are any.
    pub fn take_over(&mut self, other: &mut Self) -> bool {
        let is_shared = |it: &mut Certificate| {
            it.is_authority() && self.certificates.iter().any(|own| own.der() == it.der())
        };
        let mut taken: Vec<_> = other.certificates.extract_if(.., is_shared).collect();
        let mut next = 0;
        while let Some(issuer) = taken.get(next).cloned() {
            taken.extend(other.certificates.extract_if(.., |it| issuer.issued(it)));
            next += 1;
        }
        let crls = other.crls.extract_if(.., |crl| taken.iter().any(|it| crl.is_by(it))).collect();
        self.add(Self { certificates: taken, crls });
        next > 0
    }

    pub fn to_pem(&self) -> Result<String, Malformed> {
        let certificates = self.certificates.iter().map(|it| ("CERTIFICATE", it.der()));
        let all = certificates.chain(self.crls.iter().map(|it| ("X509 CRL", it.der())));
        let blocks = all.map(|(label, der)| pem::encode_string(label, LineEnding::LF, der));
        blocks.collect::<Result<_, _>>().map_err(|error| Malformed::new("PEM", error))
    }

    /// A chain ends only in a certificate that has no issuer here, or that is a maker's pinned root.
    /// So a root's CRL reaches a listed intermediate, and the maker is known by its root.
    pub fn into_roots(self) -> Roots {
        let is_below = |one: &Certificate| {
            let issuer = one.body.issuer();
            issuer != one.body.subject()
                && makers::tpm_maker(one.spki_hash()).is_none()
                && self.certificates.iter().any(|other| other.body.subject() == issuer)
        };
        let (listed, certificates) = self.certificates.iter().cloned().partition(is_below);
        Roots { certificates, listed, crls: self.crls }
    }
}
