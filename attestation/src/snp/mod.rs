//! AMD SEV-SNP attestation reports.

pub mod azure;
mod endorsement;
mod policy;
mod reference;
mod report;
mod roots;
mod table;
mod tcb;
mod vcek;

pub use policy::Policy;
pub use reference::{Claim, Expected, Field, FieldDifference, Reference, appraise};
pub use report::{Report, SigningKey};
pub use roots::Roots;
pub use table::certificate_table;
pub use tcb::{Product, Tcb};
pub use vcek::WantedVcek;

use crate::Malformed;
use crate::x509::{Certificate, ChainError};

/// Ends the name of a reference whose image has firmware that starts nothing unmeasured, and runs
/// none of its host's ACPI code. A measurement does not show that, so it is the signer's word.
pub const CLOSED_PROFILE: &str = " (closed firmware, no ACPI)";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SnpError {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("the report's {parameter} is {value}, which is not supported")]
    Unsupported { parameter: &'static str, value: String },
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(
        "no CRL that was given covers this chain; give the product's CRL and add its ARK to the \
         chain"
    )]
    RevocationUnchecked,
    #[error("the host supplied no VCEK or VLEK; add it and its ASK to the trust file's entry")]
    NoCertificate,
    #[error("{0}")]
    VcekWanted(WantedVcek),
    #[error("the report was not signed by the key of this certificate")]
    Signature,
    #[error("the report names a {0}, but the certificate is not for one")]
    SigningKey(SigningKey),
    #[error("the certificate is for {certified}, but {other} is not")]
    Product { certified: Product, other: &'static str },
    #[error("the certificate is for chip {}, but the report is from {}", hex::encode(.certified), hex::encode(.reported))]
    ChipId { certified: Vec<u8>, reported: Vec<u8> },
    #[error(
        "the certificate is for TCB {certified}, but the report has {reported}; fetch the \
         certificate for that TCB"
    )]
    TcbMismatch { certified: Tcb, reported: Tcb },
    #[error(
        "the {stage} TCB has {component} {found}, below the minimum of {minimum}; update the host and relaunch"
    )]
    TcbTooLow { stage: &'static str, component: &'static str, minimum: u8, found: u8 },
    #[error("the policy sets a minimum TCB, but none for {0}")]
    NoMinimumTcb(Product),
    #[error("the guest allows debugging, so its host can read and write its memory")]
    Debug,
    #[error("the guest allows a migration agent, which can export its memory")]
    MigrationAgent,
    #[error("the report was requested at VMPL {found}, not VMPL {expected}")]
    Vmpl { expected: u32, found: u32 },
    #[error("REPORT_DATA is {}, not {}: the report is stale or was made for something else", hex::encode(.found), hex::encode(.expected))]
    Binding { expected: Vec<u8>, found: Vec<u8> },
    #[error("no SEV-SNP reference is approved; approve a signed CoRIM first")]
    NoReferences,
    /// No reference matched. This describes the nearest one.
    #[error("the report differs from reference {reference:?}: {}", reference::describe(.differences))]
    Mismatch { reference: String, differences: Vec<FieldDifference> },
}

impl SnpError {
    pub fn code(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "SNP_MALFORMED",
            Self::Unsupported { .. } => "SNP_UNSUPPORTED",
            Self::Chain(error) => error.code(),
            Self::RevocationUnchecked => "SNP_REVOCATION_UNCHECKED",
            Self::NoCertificate => "SNP_NO_CERTIFICATE",
            Self::VcekWanted(WantedVcek { outdated: None, .. }) => "SNP_NO_CERTIFICATE",
            Self::VcekWanted(_) => "SNP_VCEK_OUTDATED",
            Self::Signature => "SNP_SIGNATURE",
            Self::SigningKey(_) => "SNP_SIGNING_KEY",
            Self::Product { .. } => "SNP_PRODUCT",
            Self::ChipId { .. } => "SNP_CHIP_ID",
            Self::TcbMismatch { .. } => "SNP_TCB_MISMATCH",
            Self::TcbTooLow { .. } => "SNP_TCB_TOO_LOW",
            Self::NoMinimumTcb(_) => "SNP_NO_MINIMUM_TCB",
            Self::Debug => "SNP_DEBUG",
            Self::MigrationAgent => "SNP_MIGRATION_AGENT",
            Self::Vmpl { .. } => "SNP_VMPL",
            Self::Binding { .. } => "SNP_BINDING",
            Self::NoReferences => "NO_REFERENCES",
            Self::Mismatch { .. } => "REFERENCE_MISMATCH",
        }
    }
}

impl Report {
    /// The only way to a [`VerifiedReport`].
    ///
    /// `certificates` are the VCEK or VLEK and the authorities above it, in any order.
    pub fn verify(
        &self,
        certificates: &[Certificate],
        roots: &Roots,
        policy: &Policy,
        report_data: &[u8; 64],
        at_unix: u64,
    ) -> Result<VerifiedReport, SnpError> {
        let chain = roots.verify(certificates, at_unix)?;
        let product = endorsement::check(self, chain.leaf)?;
        if chain.amd_product.is_some_and(|pinned| pinned != product) {
            return Err(SnpError::Product { certified: product, other: "its root" });
        }
        policy.check(self, product)?;
        if self.report_data() != report_data {
            let (expected, found) = (report_data.to_vec(), self.report_data().to_vec());
            return Err(SnpError::Binding { expected, found });
        }
        Ok(VerifiedReport { report: self.clone(), product, root: chain.root })
    }
}

/// A genuine report that meets the policy and the binding. [`appraise`] checks what it launched.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VerifiedReport {
    report: Report,
    product: Product,
    root: [u8; 32],
}

impl VerifiedReport {
    pub fn report(&self) -> &Report {
        &self.report
    }

    pub fn product(&self) -> Product {
        self.product
    }

    /// The SHA-256 of the SubjectPublicKeyInfo of the trusted key that the chain ended in.
    pub fn root(&self) -> [u8; 32] {
        self.root
    }

    /// Whether that key is one of AMD's. Under any other, the device may be simulated.
    pub fn is_rooted_in_amd(&self) -> bool {
        roots::is_amd(self.root)
    }
}
