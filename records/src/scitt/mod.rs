//! SCITT (RFC 9943) as GAR-02 section 10 profiles it: Signed Statements and their receipts.

pub(crate) mod cose;
pub(crate) mod receipt;
mod statement;

pub use cose::{CoseError, Protected, Sign1};
pub use receipt::{EntryRule, Receipt, ReceiptError, StatementDigests};

#[cfg(feature = "outside")]
pub use crate::outside::receipt::write_receipt;
pub use statement::{PACKAGE_CONTENT_TYPE, SAR_CONTENT_TYPE, Statement};
