//! An export: the whole log in a directory, with all that is needed to verify it offline.

mod layout;
mod writer;

pub use writer::{ExportError, Writer};
