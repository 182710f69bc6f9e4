//! From a leaf to a trusted root.

use super::{Certificate, ChainError, Crl};
use crate::Malformed;

pub(super) const MAX_INTERMEDIATES: usize = 8;

/// The authorities that a chain must end in, and the CRLs that it is held to.
#[derive(Clone, Debug)]
pub struct Roots {
    pub(crate) certificates: Vec<Certificate>,
    /// Intermediates, which complete a chain and are not trusted by themselves.
    pub(crate) listed: Vec<Certificate>,
    pub(crate) crls: Vec<Crl>,
}

impl Roots {
    /// Trusts every certificate in `pem`, which must hold at least one. DER is read too.
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<Self, ChainError> {
        Ok(Self::new(Certificate::read_all(pem.as_ref())?))
    }

    pub fn new(certificates: Vec<Certificate>) -> Self {
        Self { certificates, listed: Vec::new(), crls: Vec::new() }
    }

    /// Adds CRLs, from PEM or DER. Each applies to the chains that pass through its issuer.
    pub fn with_crls(mut self, crls: impl AsRef<[u8]>) -> Result<Self, Malformed> {
        self.crls.extend(Crl::read_all(crls.as_ref())?);
        Ok(self)
    }

    /// Builds and checks the path from `leaf`. The intermediates may come in any order.
    pub(crate) fn verify<'a>(
        &'a self,
        leaf: &'a Certificate,
        intermediates: &'a [Certificate],
        at_unix: u64,
    ) -> Result<Path<'a>, ChainError> {
        if intermediates.len() > MAX_INTERMEDIATES {
            return Err(ChainError::TooLong(intermediates.len()));
        }
        // A renewed authority keeps its name and key, so the current certificate is tried first.
        let current_first = |certificates: &'a [Certificate]| {
            let mut sorted: Vec<_> = certificates.iter().collect();
            sorted.sort_by_key(|certificate| certificate.check_usable(at_unix).is_err());
            sorted
        };
        let (roots, mut unused) = (current_first(&self.certificates), current_first(&self.listed));
        unused.extend(current_first(intermediates));

        let mut links = Vec::new();
        let mut child = leaf;
        let root = loop {
            if let Some(&root) = roots.iter().find(|root| root.issued(child)) {
                links.push((child, root));
                break root;
            }
            let position = unused.iter().position(|candidate| candidate.issued(child));
            let issuer = unused.remove(position.ok_or_else(|| ChainError::Untrusted {
                subject: child.subject(),
                issuer: child.body.issuer().to_string(),
            })?);
            links.push((child, issuer));
            child = issuer;
        };

        leaf.check_usable(at_unix)?;
        let mut crls_applied = 0;
        for (authorities_below, (child, issuer)) in links.into_iter().enumerate() {
            issuer.check_usable(at_unix)?;
            issuer.check_authority(authorities_below)?;
            for crl in self.crls.iter().filter(|crl| crl.names(issuer)) {
                crl.check(issuer, child, at_unix)?;
                crls_applied += 1;
            }
        }
        Ok(Path { root, crls_applied })
    }
}

pub(crate) struct Path<'a> {
    pub root: &'a Certificate,
    pub crls_applied: usize,
}
