//! Canonical JSON (RFC 8785) without an allocator.
//!
//! Input is canonicalised once, by [`Json::parse`]. After that every value has exactly one
//! spelling, so records can borrow it, compare it and copy it as bytes.

#[macro_use]
mod declare;
mod canonical;
mod codec;
mod layout;
mod text;
mod value;

pub use canonical::{JsonError, MAX_DEPTH, MAX_MEMBERS};
pub use codec::{Decode, DecodeError, Encode, List, Omit, Ratio, object};
#[doc(hidden)]
pub use layout::Layout;
pub use text::Text;
pub use value::{Json, Kind};

#[cfg(feature = "outside")]
pub use crate::outside::schema::{Describe, Member, Schema};
