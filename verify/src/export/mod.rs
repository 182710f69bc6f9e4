//! An export: the log, or a period of it, in a directory, with all that is needed to verify it offline.

mod check;
mod files;
pub(crate) mod layout;
mod writer;

pub(crate) use check::check;
pub use writer::{ExportError, Writer};
