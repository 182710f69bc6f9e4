//! SCITT over SCRAPI: a client for any transparency service, a small service to embed, and a
//! report on a receipt.

mod client;
mod inspect;
mod issuers;
mod problem;
mod service;

pub use client::{Client, ClientError, Progress, Registration};
pub use inspect::{Inspection, Report, Unreadable, inspect};
pub use issuers::{Issuers, JwksIssuers, Unavailable};
pub use service::{
    Child, MAX_STATEMENT, OpenError, Policy, RegisterError, Service, StoreError, router,
};

const COSE: &str = "application/cose";

/// Makes text from a peer or a file safe for a log or a terminal.
fn printable(text: &str) -> String {
    const MAX_CHARACTERS: usize = 512;
    let safe = |c: char| matches!(c, '"' | '\'' | '\\') || c.escape_debug().len() == 1;
    text.chars().take(MAX_CHARACTERS).map(|c| if safe(c) { c } else { '\u{fffd}' }).collect()
}

/// The CBOR that `write` produces.
fn cbor(
    write: impl FnOnce(
        &mut minicbor::Encoder<Vec<u8>>,
    ) -> Result<(), minicbor::encode::Error<std::convert::Infallible>>,
) -> Vec<u8> {
    let mut encoder = minicbor::Encoder::new(Vec::new());
    let _a_vec_takes_everything = write(&mut encoder);
    encoder.into_writer()
}
