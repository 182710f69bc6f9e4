//! The record formats of GAR-02 as types, without std or an allocator.
//!
//! Records borrow from canonical JSON (RFC 8785) and are written straight back to it, so what is
//! hashed, signed and stored is always the same bytes.
#![no_std]
#![deny(clippy::indexing_slicing, clippy::string_slice, clippy::unwrap_used, clippy::expect_used)]
#![deny(clippy::panic, clippy::unreachable, clippy::arithmetic_side_effects)]

#[cfg(feature = "alloc")]
extern crate alloc;

#[macro_use]
pub mod json;

pub mod alert;
pub mod anchors;
pub mod argument;
pub mod attestation;
pub mod buffer;
pub mod checkpoint;
pub mod entry;
pub mod envelope;
pub mod event;
pub mod jws;
pub mod key;
pub mod landmark;
pub mod machine;
pub mod mandate;
pub mod merkle;
pub mod outcome;
pub mod package;
pub mod request;
pub mod retention;
pub mod sar;
pub mod scitt;
pub mod signature;
pub mod totp;
pub mod wire;

mod amount;
mod base64;
mod digest;
mod identifier;
#[cfg(feature = "outside")]
mod outside;
#[cfg(feature = "outside")]
pub use outside::{card, outline, release};
mod time;

pub use amount::Amount;
pub use base64::{Base64, Bytes};
pub use digest::{Digest, Hasher};
pub use identifier::{Name, Uuid};
pub use time::Time;
