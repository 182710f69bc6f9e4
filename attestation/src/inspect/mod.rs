//! One function for each `gec inspect` command that reads evidence.
//!
//! Each takes files as they were saved: binary, hex or base64, and PEM for keys and certificates.
//! `Err` is input that could not be read (exit status 2). `Ok` is an [`Inspection`] that holds (0)
//! or does not (1).

mod corim;
mod eventlog;
mod quote;
mod snp;

use std::fmt;

pub use self::corim::{CorimDetails, corim};
pub use eventlog::{EventLogDetails, eventlog};
pub use quote::{QuoteDetails, QuoteInput, quote};
pub use snp::{SnpDetails, SnpInput, snp};

use crate::{HashAlgorithm, Pcrs};

/// Input that is not what it was given as.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, serde::Serialize)]
#[error("{message}")]
pub struct Unreadable {
    code: &'static str,
    message: String,
}

impl Unreadable {
    fn new(code: &'static str, error: impl ToString) -> Self {
        Self { code, message: error.to_string() }
    }

    pub fn code(&self) -> &'static str {
        self.code
    }
}

/// Why readable evidence does not hold.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Refusal {
    pub code: &'static str,
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Inspection<T> {
    #[serde(flatten)]
    verdict: Verdict,
    /// What a result that holds still does not show.
    pub not_checked: Vec<&'static str>,
    #[serde(flatten)]
    pub details: T,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Verdict(Option<Refusal>);

impl serde::Serialize for Verdict {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeMap;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("valid", &self.0.is_none())?;
        if let Some(refusal) = &self.0 {
            map.serialize_entry("refusal", refusal)?;
        }
        map.end()
    }
}

impl<T> Inspection<T> {
    fn new(details: T, refusal: Option<Refusal>, not_checked: Vec<&'static str>) -> Self {
        Self { verdict: Verdict(refusal), not_checked, details }
    }

    pub fn holds(&self) -> bool {
        self.refusal().is_none()
    }

    pub fn refusal(&self) -> Option<&Refusal> {
        self.verdict.0.as_ref()
    }
}

impl<T: fmt::Display> fmt::Display for Inspection<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.details)?;
        for item in &self.not_checked {
            writeln!(f, "Not checked: {item}.")?;
        }
        match self.refusal() {
            None => write!(f, "What was checked holds."),
            Some(Refusal { code, message }) => write!(f, "Does not hold: {message} [{code}]"),
        }
    }
}

/// Hex PCR values by bank and index.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Banks(pub std::collections::BTreeMap<HashAlgorithm, HexPcrs>);

type HexPcrs = std::collections::BTreeMap<u32, String>;

fn hex_pcrs(pcrs: &Pcrs) -> HexPcrs {
    pcrs.iter().map(|(pcr, value)| (*pcr, hex::encode(value))).collect()
}

impl fmt::Display for Banks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (bank, pcrs) in &self.0 {
            writeln!(f, "{bank}")?;
            pcrs.iter().try_for_each(|(pcr, value)| writeln!(f, "  PCR {pcr:>2}  {value}"))?;
        }
        Ok(())
    }
}
