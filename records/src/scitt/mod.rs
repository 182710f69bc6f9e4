//! SCITT (RFC 9943) as GAR-02 section 10 profiles it: Signed Statements and their receipts.

mod cose;
mod receipt;
mod statement;

pub use cose::{CoseError, Protected, Sign1};
pub use receipt::{EntryRule, Receipt, ReceiptError, StatementDigests, write_receipt};
pub use statement::{PACKAGE_CONTENT_TYPE, SAR_CONTENT_TYPE, Statement};
