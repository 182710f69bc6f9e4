//! `gec verify` on what a real core wrote: honest, tampered with, and forged with stolen keys.

mod case;
mod clocks;
mod erasure;
mod expiry;
mod export;
mod forged;
mod history;
#[path = "../support/needs.rs"]
mod needs;
mod package;
mod people;
mod period;
mod recovery;
mod replay;
mod report;
mod versions;
