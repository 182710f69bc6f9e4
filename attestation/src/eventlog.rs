//! The firmware's event log (TCG PC Client Platform Firmware Profile, "Event Logging").
//!
//! A quote covers only the digests and their order. An event's type and data are hints that the
//! host can rewrite, so they go into messages and never into a decision. Data is not parsed.

use std::collections::BTreeMap;

use crate::pcr::PCR_COUNT;
use crate::wire::Reader;
use crate::{HashAlgorithm, Malformed, Pcrs};

pub const MAX_BYTES: usize = 8 << 20;
pub const MAX_EVENTS: usize = 20_000;
const MAX_BANKS: u32 = 16;

/// Informs without extending a PCR. Giving this type to a real event breaks the replay.
const EV_NO_ACTION: u32 = 3;
const SPEC_ID: &[u8] = b"Spec ID Event03\0";
const STARTUP_LOCALITY: &[u8] = b"StartupLocality\0";

/// The digest size of each algorithm that the log's header declares, known to us or not.
type DigestSizes = BTreeMap<u16, usize>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EventLogError {
    #[error("event {event}: {cause}")]
    Malformed { event: usize, cause: Malformed },
    #[error("the event log has more than {MAX_BYTES} bytes or {MAX_EVENTS} events")]
    TooLarge,
}

impl EventLogError {
    pub fn code(&self) -> &'static str {
        match self {
            Self::Malformed { .. } => "EVENT_LOG_MALFORMED",
            Self::TooLarge => "EVENT_LOG_TOO_LARGE",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// The position in the log, from 0 for the header, as tpm2_eventlog counts.
    pub number: usize,
    pub pcr: u32,
    pub event_type: u32,
    pub digests: BTreeMap<HashAlgorithm, Vec<u8>>,
    pub data: Vec<u8>,
}

impl Event {
    /// What this event extended its PCR with in `bank`, if anything.
    pub fn measurement(&self, bank: HashAlgorithm) -> Option<&[u8]> {
        self.digests.get(&bank).filter(|_| self.event_type != EV_NO_ACTION).map(Vec::as_slice)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EventLog {
    banks: Vec<HashAlgorithm>,
    startup_locality: Option<u8>,
    events: Vec<Event>,
}

impl EventLog {
    /// Reads a crypto-agile or SHA-1-only log, as in Linux's `binary_bios_measurements`.
    pub fn parse(bytes: &[u8]) -> Result<Self, EventLogError> {
        if bytes.len() > MAX_BYTES {
            return Err(EventLogError::TooLarge);
        }
        let at = |event| move |cause| EventLogError::Malformed { event, cause };
        let mut reader = Reader::new("event log", bytes);
        let end = padding_start(bytes);
        if end == 0 {
            return Err(at(0)(reader.malformed("it is empty")));
        }
        let first = read_event(&mut reader, 0, None).map_err(at(0))?;
        let sizes = read_header(&first).map_err(at(0))?;
        let banks = match &sizes {
            Some(sizes) => sizes.keys().filter_map(|id| HashAlgorithm::from_tpm_id(*id)).collect(),
            None => vec![HashAlgorithm::Sha1],
        };
        let mut log = Self { banks, startup_locality: None, events: Vec::new() };
        log.push(first).map_err(at(0))?;
        while reader.offset() < end {
            let number = log.events.len();
            if number == MAX_EVENTS {
                return Err(EventLogError::TooLarge);
            }
            let event = read_event(&mut reader, number, sizes.as_ref());
            event.and_then(|event| log.push(event)).map_err(at(number))?;
        }
        Ok(log)
    }

    fn push(&mut self, event: Event) -> Result<(), Malformed> {
        let malformed = |problem: String| Err(Malformed::new("event log", problem));
        if event.event_type != EV_NO_ACTION {
            if event.pcr >= PCR_COUNT {
                return malformed(format!("there is no PCR {}", event.pcr));
            }
        } else if let Some(locality) = event.data.strip_prefix(STARTUP_LOCALITY) {
            let started = self.events.iter().any(|e| e.pcr == 0 && e.event_type != EV_NO_ACTION);
            match (locality, self.startup_locality) {
                (&[locality @ 0..=4], None) if !started => self.startup_locality = Some(locality),
                _ => return malformed("the start-up locality is invalid, late or repeated".into()),
            }
        }
        self.events.push(event);
        Ok(())
    }

    /// The banks that can be replayed. Digests of other algorithms, such as SM3, are passed over.
    pub fn banks(&self) -> &[HashAlgorithm] {
        &self.banks
    }

    pub fn startup_locality(&self) -> Option<u8> {
        self.startup_locality
    }

    /// Every event, the header included.
    pub fn events(&self) -> &[Event] {
        &self.events
    }

    /// The events that extended one PCR, in order, each with its digest.
    pub fn measurements(
        &self,
        bank: HashAlgorithm,
        pcr: u32,
    ) -> impl Iterator<Item = (&Event, &[u8])> {
        let events = self.events.iter().filter(move |event| event.pcr == pcr);
        events.filter_map(move |event| Some((event, event.measurement(bank)?)))
    }

    /// The values that the log leads to, for the PCRs that it extends in `bank`.
    pub fn replay(&self, bank: HashAlgorithm) -> Pcrs {
        let mut pcrs = Pcrs::new();
        for event in &self.events {
            if let Some(digest) = event.measurement(bank) {
                let value = pcrs.entry(event.pcr).or_insert_with(|| self.initial(bank, event.pcr));
                *value = bank.extend(value, digest);
            }
        }
        pcrs
    }

    /// PCR 0 starts with the locality of TPM2_Startup in its last byte; the rest start at zero.
    pub(crate) fn initial(&self, bank: HashAlgorithm, pcr: u32) -> Vec<u8> {
        let mut value = vec![0; bank.size() - 1];
        value.push(self.startup_locality.filter(|_| pcr == 0).unwrap_or(0));
        value
    }
}

/// A log copied from its ACPI area is followed by that area's fill: all zeros or all 0xff.
fn padding_start(bytes: &[u8]) -> usize {
    match bytes.last() {
        Some(fill @ (0 | 0xff)) => bytes.iter().rposition(|b| b != fill).map_or(0, |last| last + 1),
        _ => bytes.len(),
    }
}

/// Reads a TCG_PCR_EVENT2, or without `sizes` the older TCG_PCClientPCREvent.
fn read_event(
    reader: &mut Reader,
    number: usize,
    sizes: Option<&DigestSizes>,
) -> Result<Event, Malformed> {
    let (pcr, event_type) = (reader.u32_le()?, reader.u32_le()?);
    let mut digests = BTreeMap::new();
    if let Some(sizes) = sizes {
        let mut unread = sizes.clone();
        for _ in 0..reader.u32_le()? {
            let id = reader.u16_le()?;
            let size = unread.remove(&id).ok_or_else(|| {
                reader.malformed(format!("algorithm {id:#06x} is repeated or not in the header"))
            })?;
            let digest = reader.take(size)?;
            digests.extend(HashAlgorithm::from_tpm_id(id).map(|bank| (bank, digest.to_vec())));
        }
    } else {
        digests.insert(HashAlgorithm::Sha1, reader.take(HashAlgorithm::Sha1.size())?.to_vec());
    }
    let size = reader.u32_le()? as usize;
    Ok(Event { number, pcr, event_type, digests, data: reader.take(size)?.to_vec() })
}

/// Reads the TCG_EfiSpecIDEvent. A log that starts otherwise is SHA-1 only.
fn read_header(first: &Event) -> Result<Option<DigestSizes>, Malformed> {
    let header = first.data.strip_prefix(SPEC_ID).filter(|_| first.event_type == EV_NO_ACTION);
    let Some(header) = header else { return Ok(None) };
    let mut reader = Reader::new("event log header", header);
    let _class_and_versions = reader.take(8)?;
    let count = reader.u32_le()?;
    if !(1..=MAX_BANKS).contains(&count) {
        return Err(reader.malformed(format!("it declares {count} banks")));
    }
    let mut sizes = DigestSizes::new();
    for _ in 0..count {
        let (id, size) = (reader.u16_le()?, usize::from(reader.u16_le()?));
        let wrong_size = HashAlgorithm::from_tpm_id(id).is_some_and(|bank| bank.size() != size);
        if wrong_size || sizes.insert(id, size).is_some() {
            return Err(reader.malformed(format!("algorithm {id:#06x} is repeated or missized")));
        }
    }
    Ok(Some(sizes))
}
