use std::fmt;

use super::{Banks, Inspection, Refusal, Unreadable, hex_pcrs};
use crate::encoding;
use crate::key::{AttestationKey, KeyError, QuoteKey};
use crate::quote::{PcrValues, Quote, QuoteError, TpmState};
use crate::x509::Certificate;

/// The files that tpm2_quote writes.
#[derive(Clone, Copy, Debug)]
pub struct QuoteInput<'a> {
    /// A public key, a certificate chain that starts with the AK's, or a TPM2B_PUBLIC.
    pub ak: &'a [u8],
    pub message: &'a [u8],
    pub signature: &'a [u8],
    pub pcrs: &'a [u8],
    pub nonce_hex: &'a str,
}

/// Empty unless the quote holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct QuoteDetails {
    #[serde(flatten)]
    pub banks: Banks,
    #[serde(flatten)]
    pub state: Option<TpmState>,
}

pub fn quote(input: QuoteInput) -> Result<Inspection<QuoteDetails>, Unreadable> {
    let key = read_key(input.ak).map_err(|error| Unreadable::new(error.code(), error))?;
    let nonce = encoding::hex(input.nonce_hex)
        .map_err(|error| Unreadable::new("NONCE_MALFORMED", format!("the nonce: {error}")))?;
    let verified = PcrValues::from_file(&encoding::binary(input.pcrs))
        .map_err(QuoteError::from)
        .and_then(|values| {
            Quote::parse(
                &encoding::binary(input.message),
                &encoding::binary(input.signature),
                values,
            )
        })
        .and_then(|quote| quote.verify(&key, &nonce));
    let (details, refusal) = match verified {
        Ok(quote) => {
            let banks = quote.values().banks().map(|(bank, pcrs)| (bank, hex_pcrs(pcrs)));
            (QuoteDetails { banks: Banks(banks.collect()), state: Some(quote.state()) }, None)
        }
        Err(error @ QuoteError::Malformed(_)) => return Err(Unreadable::new(error.code(), error)),
        Err(error) => (
            QuoteDetails::default(),
            Some(Refusal { code: error.code(), message: error.to_string() }),
        ),
    };
    let not_checked = vec!["that the key lives in a TPM", "that the PCRs are of an approved boot"];
    Ok(Inspection::new(details, refusal, not_checked))
}

fn read_key(file: &[u8]) -> Result<QuoteKey, KeyError> {
    if let Ok([leaf, ..]) = Certificate::read_all(file).as_deref() {
        return Ok(QuoteKey::new(leaf.key()?)?);
    }
    match encoding::binary(file).split_first_chunk() {
        Some((size, public)) if usize::from(u16::from_be_bytes(*size)) == public.len() => {
            Ok(AttestationKey::from_tpm_public(public)?.as_ref().clone())
        }
        _ => QuoteKey::from_pem(file),
    }
}

impl fmt::Display for QuoteDetails {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.banks)?;
        self.state.iter().try_for_each(|TpmState { clock, reset_count, restart_count, .. }| {
            writeln!(
                f,
                "clock {clock} ms, reset count {reset_count}, restart count {restart_count}"
            )
        })
    }
}
