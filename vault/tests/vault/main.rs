//! The vault, on files of its own and against SoftHSM.

mod fixtures;
mod hsm;
mod keys;
mod rotation;
