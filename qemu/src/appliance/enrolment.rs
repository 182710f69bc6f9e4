//! What one machine's firmware measures, which nobody can predict. It is kept with gaps for the UKI
//! and its kernel, so that it holds for the next image too.

use std::collections::BTreeMap;

use gec_attestation::HashAlgorithm::Sha256;
use gec_attestation::corim::{ExpectedEvent, Reference};
use gec_attestation::eventlog::EventLog;
use gec_attestation::quote::VerifiedQuote;
use gec_attestation::{AppraisalError, Pcrs};
use serde::{Deserialize, Serialize};

use super::Uki;

const VERSION: u32 = 1;
/// The firmware itself, option ROMs and drivers, and the programs that it starts.
const PCRS: [u32; 3] = [0, 2, 4];

#[derive(Debug, thiserror::Error)]
pub enum EnrolmentError {
    #[error("the machine does not run this deployment's disk: {0}")]
    OtherImage(#[from] AppraisalError),
    #[error("the firmware's log does not show that it started this deployment's UKI")]
    NotStarted,
    #[error("the enrolment is of version {0}, which needs a newer gec")]
    Version(u32),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Enrolment {
    version: u32,
    pub enrolled_at: String,
    pcrs: BTreeMap<u32, Pcr>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Pcr {
    Value(#[serde(with = "hex")] [u8; 32]),
    Events(Vec<Event>),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Event {
    Uki,
    Kernel,
    Other(#[serde(with = "hex")] [u8; 32]),
}

impl Enrolment {
    /// `log` must have been replayed against `quote`. Without one, the values hold for this image
    /// alone, and nothing but the stub's own word says that the firmware started it.
    pub fn observe(
        uki: &Uki,
        quote: &VerifiedQuote,
        log: Option<&EventLog>,
        enrolled_at: String,
    ) -> Result<Self, EnrolmentError> {
        uki.reference("this image").compare(quote, log)?;
        let pcrs = PCRS.map(|pcr| Some((pcr, Pcr::observe(pcr, uki, quote.pcrs(), log)?)));
        let enrolment =
            Self { version: VERSION, enrolled_at, pcrs: pcrs.into_iter().flatten().collect() };
        let has_uki = |pcr: &Pcr| matches!(pcr, Pcr::Events(all) if all.contains(&Event::Uki));
        let is_shown = log.is_none() || enrolment.pcrs.values().any(has_uki);
        (is_shown && enrolment.pcrs.len() == PCRS.len())
            .then_some(enrolment)
            .ok_or(EnrolmentError::NotStarted)
    }

    /// The approved boot of `uki` on this firmware. Its name goes into the log with each attestation.
    pub fn reference(&self, name: &str, uki: &Uki) -> Result<Reference, EnrolmentError> {
        if self.version != VERSION {
            return Err(EnrolmentError::Version(self.version));
        }
        let name = format!("{name}, on firmware enrolled at {}", self.enrolled_at);
        let expected = |event: &Event| match *event {
            Event::Uki => ExpectedEvent::new("UKI", uki.hashes[0]),
            Event::Kernel => ExpectedEvent::new("kernel", uki.hashes[1]),
            Event::Other(digest) => ExpectedEvent::new("firmware's part", digest),
        };
        Ok(self.pcrs.iter().fold(
            uki.reference(&name),
            |reference, (pcr, enrolled)| match enrolled {
                Pcr::Value(value) => reference.with_pcr(*pcr, *value),
                Pcr::Events(all) => reference.with_events(*pcr, all.iter().map(expected).collect()),
            },
        ))
    }
}

impl Pcr {
    fn observe(pcr: u32, uki: &Uki, signed: &Pcrs, log: Option<&EventLog>) -> Option<Self> {
        let digests = log.into_iter().flat_map(|log| log.measurements(Sha256, pcr));
        let events = digests.map(|(_, digest)| match digest.try_into().ok()? {
            digest if digest == uki.hashes[0] => Some(Event::Uki),
            digest if digest == uki.hashes[1] => Some(Event::Kernel),
            digest => Some(Event::Other(digest)),
        });
        let events: Vec<_> = events.collect::<Option<_>>()?;
        match events.iter().all(|event| matches!(event, Event::Other(_))) {
            true => Some(Self::Value(signed.get(&pcr)?.as_slice().try_into().ok()?)),
            false => Some(Self::Events(events)),
        }
    }
}
