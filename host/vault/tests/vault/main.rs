//! The vault, on files of its own and against SoftHSM.

mod fixtures;
mod hsm;
mod keys;
#[path = "../../../../tests/support/needs.rs"]
mod needs;
mod rotation;
