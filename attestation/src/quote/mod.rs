//! TPM 2.0 quotes.

mod values;

pub use values::PcrValues;
use values::{Selection, describe, indices};

use crate::key::{ALG_ECDSA, ALG_RSAPSS, ALG_RSASSA, QuoteKey, strong_hash};
use crate::public_key::Signature;
use crate::wire::Reader;
use crate::{HashAlgorithm, Malformed, Pcrs};

/// TPM_GENERATED_VALUE. A restricted key signs outside data only if it does not start with this.
const MAGIC: u32 = 0xff54_4347;
const ST_ATTEST_QUOTE: u16 = 0x8018;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QuoteError {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("the message starts with {0:#010x}, not the TPM's magic: the TPM did not write it")]
    Magic(u32),
    #[error("the message is an attestation of type {0:#06x}, not a quote")]
    Type(u16),
    #[error("the quote's {parameter} is {id:#06x}, which is not accepted")]
    Unsupported { parameter: &'static str, id: u16 },
    #[error("the quote was not signed by this attestation key")]
    Signature,
    #[error("the quote signs PCRs [{signed}], but values were given for [{given}]")]
    Selection { signed: String, given: String },
    #[error("the PCR values are not those that the quote signs")]
    Digest,
    #[error(
        "the quote is bound to {:?}, not {:?}: it is stale or was made for something else",
        hex::encode(.found), hex::encode(.expected)
    )]
    Binding { expected: Vec<u8>, found: Vec<u8> },
}

impl QuoteError {
    pub fn code(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "QUOTE_MALFORMED",
            Self::Magic(_) => "QUOTE_MAGIC",
            Self::Type(_) => "QUOTE_TYPE",
            Self::Unsupported { .. } => "QUOTE_UNSUPPORTED",
            Self::Signature => "QUOTE_SIGNATURE",
            Self::Selection { .. } => "QUOTE_SELECTION",
            Self::Digest => "QUOTE_DIGEST",
            Self::Binding { .. } => "QUOTE_BINDING",
        }
    }
}

/// TPMS_CLOCK_INFO and the firmware version. The TPM obscures the counts and the version for a key
/// outside the endorsement and platform hierarchies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct TpmState {
    /// Milliseconds for which the TPM has been powered.
    pub clock: u64,
    pub reset_count: u32,
    pub restart_count: u32,
    pub safe: bool,
    pub firmware_version: u64,
}

/// A well-formed quote of which nothing is yet believed.
#[derive(Clone, Debug)]
pub struct Quote {
    message: Vec<u8>,
    hash: HashAlgorithm,
    signature: Signature,
    qualifying_data: Vec<u8>,
    state: TpmState,
    selection: Selection,
    digest: Vec<u8>,
    values: PcrValues,
}

impl Quote {
    /// Reads a TPMS_ATTEST and its TPMT_SIGNATURE. Plain [`Pcrs`] stand for the SHA-256 bank.
    pub fn parse(
        message: &[u8],
        signature: &[u8],
        values: impl Into<PcrValues>,
    ) -> Result<Self, QuoteError> {
        let mut reader = Reader::new("TPMS_ATTEST", message);
        let (magic, kind) = (reader.u32_be()?, reader.u16_be()?);
        if magic != MAGIC {
            return Err(QuoteError::Magic(magic));
        }
        if kind != ST_ATTEST_QUOTE {
            return Err(QuoteError::Type(kind));
        }
        let _qualified_signer = reader.tpm2b()?;
        let qualifying_data = reader.tpm2b()?.to_vec();
        let state = TpmState {
            clock: reader.u64_be()?,
            reset_count: reader.u32_be()?,
            restart_count: reader.u32_be()?,
            safe: reader.u8()? == 1,
            firmware_version: reader.u64_be()?,
        };
        let selection = read_selection(&mut reader)?;
        let digest = reader.tpm2b()?.to_vec();
        reader.finish()?;
        let (hash, signature) = read_signature(signature)?;
        let (message, values) = (message.to_vec(), values.into());
        Ok(Self { message, hash, signature, qualifying_data, state, selection, digest, values })
    }

    /// The only way to a [`VerifiedQuote`]. Takes an `AttestationKey` or a [`QuoteKey`].
    pub fn verify(
        &self,
        key: &impl AsRef<QuoteKey>,
        qualifying_data: &[u8],
    ) -> Result<VerifiedQuote, QuoteError> {
        if !key.as_ref().key.verifies(self.hash, &self.message, &self.signature) {
            return Err(QuoteError::Signature);
        }
        if self.qualifying_data != qualifying_data {
            let (expected, found) = (qualifying_data.to_vec(), self.qualifying_data.clone());
            return Err(QuoteError::Binding { expected, found });
        }
        let values = self.values.arranged_as(&self.selection).ok_or_else(|| {
            let given = describe(&self.values.selection());
            QuoteError::Selection { signed: describe(&self.selection), given }
        })?;
        match values.concatenated() {
            Some(bytes) if self.hash.digest(&bytes) == self.digest => {
                Ok(VerifiedQuote { values, state: self.state })
            }
            _ => Err(QuoteError::Digest),
        }
    }
}

fn read_selection(reader: &mut Reader) -> Result<Selection, QuoteError> {
    let mut selection = Selection::new();
    for _ in 0..reader.u32_be()? {
        let id = reader.u16_be()?;
        let size = reader.u8()?;
        if size > 4 {
            return Err(reader.malformed("a selection is wider than 32 PCRs").into());
        }
        let selected = indices(reader.take(size.into())?);
        // A TPM answers for a bank that is switched off with an empty selection.
        if selected.is_empty() {
            continue;
        }
        let unsupported = QuoteError::Unsupported { parameter: "PCR bank", id };
        let bank = HashAlgorithm::from_tpm_id(id).ok_or(unsupported)?;
        if selection.iter().any(|(earlier, _)| *earlier == bank) {
            return Err(reader.malformed(format!("the {bank} bank is selected twice")).into());
        }
        selection.push((bank, selected));
    }
    Ok(selection)
}

fn read_signature(bytes: &[u8]) -> Result<(HashAlgorithm, Signature), QuoteError> {
    let mut reader = Reader::new("TPMT_SIGNATURE", bytes);
    let (scheme, id) = (reader.u16_be()?, reader.u16_be()?);
    let signature = match scheme {
        ALG_RSASSA => Signature::RsaPkcs1(reader.tpm2b()?.to_vec()),
        ALG_RSAPSS => Signature::RsaPss(reader.tpm2b()?.to_vec()),
        ALG_ECDSA => Signature::Ecdsa { r: reader.tpm2b()?.to_vec(), s: reader.tpm2b()?.to_vec() },
        id => return Err(QuoteError::Unsupported { parameter: "signing scheme", id }),
    };
    reader.finish()?;
    let hash = strong_hash(id).ok_or(QuoteError::Unsupported { parameter: "signing hash", id })?;
    Ok((hash, signature))
}

/// What the key signed under the expected binding, and nothing else.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VerifiedQuote {
    values: PcrValues,
    state: TpmState,
}

impl VerifiedQuote {
    /// The signed PCRs of the SHA-256 bank, which references are written for.
    pub fn pcrs(&self) -> &Pcrs {
        static NONE: Pcrs = Pcrs::new();
        self.values.bank(HashAlgorithm::Sha256).unwrap_or(&NONE)
    }

    /// The signed PCRs of every bank, in the order in which they were signed.
    pub fn values(&self) -> &PcrValues {
        &self.values
    }

    pub fn state(&self) -> TpmState {
        self.state
    }
}
