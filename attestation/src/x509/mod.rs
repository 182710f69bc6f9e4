//! Certificate paths for keys that TLS libraries refuse: empty subjects, critical directory names,
//! serial number zero and RSA-PSS.

mod bundle;
mod certificate;
mod chain;
mod crl;
mod signed;

pub use bundle::Bundle;
pub use certificate::Certificate;
pub use chain::Roots;
pub use crl::Crl;

use crate::Malformed;
use crate::encoding::time;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChainError {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("{0} certificates were given for one chain; give at most {max}", max = chain::MAX_INTERMEDIATES)]
    TooLong(usize),
    #[error(
        "certificate {subject:?} was not signed by a trusted root or a given intermediate; it \
         names {issuer:?} as its issuer"
    )]
    Untrusted { subject: String, issuer: String },
    #[error("certificate {subject:?} is not valid before {}", time(.not_before))]
    NotYetValid { subject: String, not_before: u64 },
    #[error("certificate {subject:?} expired at {}", time(.not_after))]
    Expired { subject: String, not_after: u64 },
    #[error("certificate {subject:?} may not issue the certificates below it")]
    NotAnAuthority { subject: String },
    #[error("certificate {subject:?} has the critical extension {oid}, which is not understood")]
    CriticalExtension { subject: String, oid: String },
    #[error("certificate {subject:?} was not issued for {purpose}")]
    Purpose { subject: String, purpose: &'static str },
    #[error("certificate {subject:?} is revoked")]
    Revoked { subject: String },
    #[error("the CRL of {issuer:?} was not signed by a CRL issuer in this chain")]
    CrlUntrusted { issuer: String },
    #[error("the CRL of {issuer:?} was superseded at {}; fetch the current one", time(.next_update))]
    CrlStale { issuer: String, next_update: u64 },
}

impl ChainError {
    pub fn code(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "CERTIFICATE_MALFORMED",
            Self::TooLong(_) => "CERTIFICATE_CHAIN_TOO_LONG",
            Self::Untrusted { .. } => "CERTIFICATE_UNTRUSTED",
            Self::NotYetValid { .. } => "CERTIFICATE_NOT_YET_VALID",
            Self::Expired { .. } => "CERTIFICATE_EXPIRED",
            Self::NotAnAuthority { .. } => "CERTIFICATE_NOT_AN_AUTHORITY",
            Self::CriticalExtension { .. } => "CERTIFICATE_CRITICAL_EXTENSION",
            Self::Purpose { .. } => "CERTIFICATE_PURPOSE",
            Self::Revoked { .. } => "CERTIFICATE_REVOKED",
            Self::CrlUntrusted { .. } => "CRL_UNTRUSTED",
            Self::CrlStale { .. } => "CRL_STALE",
        }
    }
}
