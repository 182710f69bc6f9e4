//! Holds a verified quote and its event log against the approved references.

use std::fmt;

use crate::HashAlgorithm::Sha256;
use crate::corim::{ExpectedEvent, Reference, References, replay};
use crate::eventlog::EventLog;
use crate::quote::VerifiedQuote;

/// The firmware and the boot loader own these and log all that they extend. Higher PCRs are also
/// extended by software that keeps another log, such as IMA.
const BOOT_PCRS: std::ops::RangeInclusive<u32> = 0..=9;

/// Which approved reference the evidence matched.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Appraisal {
    pub reference: String,
    /// The SHA-256 of the signed CoRIM that holds the reference.
    pub corim_hash: [u8; 32],
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AppraisalError {
    #[error("no reference is approved for this kind of evidence; approve a signed CoRIM first")]
    NoReferences,
    #[error("the event log has no SHA-256 digests; turn that bank on in the firmware")]
    NoSha256Log,
    #[error(
        "the event log is not of this boot: it replays PCR {pcr} to {}, but the quote signs {}",
        hex::encode(.replayed), hex::encode(.signed)
    )]
    LogMismatch { pcr: u32, replayed: Vec<u8>, signed: Vec<u8> },
    #[error("reference {reference:?} names SHA-256 PCR {pcr}, which the quote does not sign")]
    NotQuoted { reference: String, pcr: u32 },
    /// No reference matched. This describes the nearest one.
    #[error("{}", describe(.reference, .differences))]
    Mismatch { reference: String, differences: Vec<Difference> },
}

impl AppraisalError {
    pub fn code(&self) -> &'static str {
        match self {
            Self::NoReferences => "NO_REFERENCES",
            Self::NoSha256Log => "EVENT_LOG_NO_SHA256",
            Self::LogMismatch { .. } => "EVENT_LOG_MISMATCH",
            Self::NotQuoted { .. } => "PCR_NOT_QUOTED",
            Self::Mismatch { .. } => "REFERENCE_MISMATCH",
        }
    }
}

/// A signed PCR that is not the reference's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Difference {
    pub pcr: u32,
    pub expected: Vec<u8>,
    pub found: Vec<u8>,
    /// Known when the reference lists the PCR's events.
    pub cause: Option<Cause>,
}

/// The first event that departs from a reference. `event` is its number in the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    Changed { label: String, event: usize, expected: Vec<u8>, found: Vec<u8> },
    Missing { label: String, expected: Vec<u8> },
    Unexpected { event: usize, found: Vec<u8> },
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Changed { label, event, expected, found } => {
                let (expected, found) = (hex::encode(expected), hex::encode(found));
                write!(f, "the {label} changed (event {event}: expected {expected}, found {found})")
            }
            Self::Missing { label, expected } => {
                let expected = hex::encode(expected);
                write!(f, "the {label} changed or was not measured (no event has {expected})")
            }
            Self::Unexpected { event, found } => {
                write!(f, "event {event} was not expected (found {})", hex::encode(found))
            }
        }
    }
}

fn describe(reference: &str, differences: &[Difference]) -> String {
    let sentences = differences.iter().map(|Difference { pcr, expected, found, cause }| {
        let values = || format!("expected {}, found {}", hex::encode(expected), hex::encode(found));
        let cause = cause.as_ref().map_or_else(values, Cause::to_string);
        format!("PCR {pcr} differs from reference {reference:?}: {cause}. ")
    });
    sentences.collect::<String>() + "If this is an upgrade, approve the new image's CoRIM"
}

/// Affirms a boot whose log replays to the signed PCRs and whose PCRs are those of one reference.
///
/// The references' validity was checked when they were verified. A caller that keeps them must
/// verify them again, or call [`References::check_validity`], as time passes.
pub fn appraise(
    quote: &VerifiedQuote,
    log: &EventLog,
    approved: &[References],
) -> Result<Appraisal, AppraisalError> {
    check_replay(quote, log)?;
    find_reference(quote, Some(log), approved)
}

/// The log only explains a refusal.
pub(crate) fn find_reference(
    quote: &VerifiedQuote,
    log: Option<&EventLog>,
    approved: &[References],
) -> Result<Appraisal, AppraisalError> {
    let mut refusals = Vec::new();
    for references in approved {
        for reference in references.tpm() {
            match reference.compare(quote, log) {
                Ok(()) => {
                    let reference = reference.name.clone();
                    return Ok(Appraisal { reference, corim_hash: references.hash() });
                }
                Err(refusal) => refusals.push(refusal),
            }
        }
    }
    let nearest = refusals.into_iter().min_by_key(|refusal| match refusal {
        AppraisalError::Mismatch { differences, .. } => differences.len(),
        _ => usize::MAX,
    });
    Err(nearest.unwrap_or(AppraisalError::NoReferences))
}

pub(crate) fn check_replay(quote: &VerifiedQuote, log: &EventLog) -> Result<(), AppraisalError> {
    if !log.banks().contains(&Sha256) {
        return Err(AppraisalError::NoSha256Log);
    }
    let mut replayed = log.replay(Sha256);
    for (&pcr, signed) in quote.pcrs() {
        let untouched = || BOOT_PCRS.contains(&pcr).then(|| log.initial(Sha256, pcr));
        if let Some(replayed) = replayed.remove(&pcr).or_else(untouched)
            && replayed != *signed
        {
            return Err(AppraisalError::LogMismatch { pcr, replayed, signed: signed.clone() });
        }
    }
    Ok(())
}

impl Reference {
    /// Compares this one reference, approved or not, with a quote. The log only explains a refusal.
    pub fn compare(
        &self,
        quote: &VerifiedQuote,
        log: Option<&EventLog>,
    ) -> Result<(), AppraisalError> {
        if self.pcrs.is_empty() {
            return Err(AppraisalError::NoReferences);
        }
        let mut differences = Vec::new();
        for (&pcr, expected) in &self.pcrs {
            let not_quoted = || AppraisalError::NotQuoted { reference: self.name.clone(), pcr };
            let found = quote.pcrs().get(&pcr).ok_or_else(not_quoted)?;
            if found != expected {
                let events = self.events.get(&pcr).zip(log);
                let cause = events.and_then(|(events, log)| explain(pcr, expected, events, log));
                let (expected, found) = (expected.clone(), found.clone());
                differences.push(Difference { pcr, expected, found, cause });
            }
        }
        if differences.is_empty() {
            return Ok(());
        }
        Err(AppraisalError::Mismatch { reference: self.name.clone(), differences })
    }
}

fn explain(pcr: u32, value: &[u8], expected: &[ExpectedEvent], log: &EventLog) -> Option<Cause> {
    let found: Vec<_> = log.measurements(Sha256, pcr).collect();
    let logged = |event: &ExpectedEvent| found.iter().any(|(_, digest)| *digest == event.digest);
    let missing = |event: &ExpectedEvent| Cause::Missing {
        label: event.label.clone(),
        expected: event.digest.to_vec(),
    };
    // A list that does not add up to the PCR names only some events, so positions mean nothing.
    if replay(log.initial(Sha256, pcr), expected) != value {
        return expected.iter().find(|event| !logged(event)).map(missing);
    }
    let same = expected.iter().zip(&found).take_while(|(a, (_, b))| a.digest == **b).count();
    let unexpected = |event, digest: &[u8]| Cause::Unexpected { event, found: digest.to_vec() };
    Some(match (expected.get(same), found.get(same)) {
        (None, None) => return None,
        (Some(wanted), None) => missing(wanted),
        (None, Some((event, digest))) => unexpected(event.number, digest),
        (Some(wanted), Some((event, digest))) if found.len() > expected.len() && logged(wanted) => {
            unexpected(event.number, digest)
        }
        (Some(wanted), Some(_)) if found.len() < expected.len() && !logged(wanted) => {
            missing(wanted)
        }
        (Some(wanted), Some((event, digest))) => Cause::Changed {
            label: wanted.label.clone(),
            event: event.number,
            expected: wanted.digest.to_vec(),
            found: digest.to_vec(),
        },
    })
}
