//! References for a TPM's SHA-256 bank.
//!
//! PCR values are `integrity-registers`, or under Parsec's profile `digests` keyed by PCR index.
//! An expected event is a `name` and `digests` under the key `event/PCR/POSITION`.

use std::collections::BTreeMap;

use corim::cbor::value::Value;
use corim::types::common::MeasuredElement;
use corim::types::measurement::{
    Digest, IntegrityRegisterId, IntegrityRegisters, MeasurementMap, MeasurementValuesMap,
};

use super::document::class_name;
use super::fields::{self, Fields, malformed};
use super::{Corim, CorimError, Triple};
use crate::pcr::PCR_COUNT;
use crate::{HashAlgorithm, Pcrs};

const PARSEC_PROFILE: &str = "tag:github.com/parallaxsecond,2023-03-03:tpm";
const SHA_256: (i128, &str) = (1, "sha-256");
const DIGESTS: i128 = 2;
const NAME: i128 = 11;
const INTEGRITY_REGISTERS: i128 = 14;

/// One approved boot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reference {
    /// Such as "gec 0.1.0".
    pub name: String,
    /// The PCRs that must match. Any other may hold anything.
    pub pcrs: Pcrs,
    /// For some of those PCRs, all or some of their events, in order. They only explain a refusal.
    pub events: BTreeMap<u32, Vec<ExpectedEvent>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExpectedEvent {
    /// Completes "the … changed": "kernel", "command line", "initramfs".
    pub label: String,
    pub digest: [u8; 32],
}

impl ExpectedEvent {
    pub fn new(label: impl Into<String>, digest: [u8; 32]) -> Self {
        Self { label: label.into(), digest }
    }
}

pub(crate) fn replay(initial: Vec<u8>, events: &[ExpectedEvent]) -> Vec<u8> {
    events.iter().fold(initial, |value, event| HashAlgorithm::Sha256.extend(&value, &event.digest))
}

impl Reference {
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub fn with_pcr(mut self, pcr: u32, value: [u8; 32]) -> Self {
        self.pcrs.insert(pcr, value.to_vec());
        self
    }

    /// Pins `pcr` to the value that exactly these events give it, starting from zero.
    pub fn with_events(mut self, pcr: u32, events: Vec<ExpectedEvent>) -> Self {
        self.pcrs.insert(pcr, replay(vec![0; 32], &events));
        self.events.insert(pcr, events);
        self
    }

    pub(super) fn measurements(&self) -> Vec<MeasurementMap> {
        let digests = |digest: &[u8]| vec![Digest::new(SHA_256.0 as i64, digest.to_vec())];
        let registers = self.pcrs.iter();
        let registers = registers
            .map(|(pcr, value)| (IntegrityRegisterId::Uint((*pcr).into()), digests(value)));
        let mut mval = MeasurementValuesMap::new();
        mval.integrity_registers = Some(IntegrityRegisters(registers.collect()));
        let mut measurements = vec![MeasurementMap { mkey: None, mval, authorized_by: None }];
        for (pcr, events) in &self.events {
            for (position, event) in events.iter().enumerate() {
                let mkey = Some(MeasuredElement::Text(format!("event/{pcr}/{position}")));
                let mut mval = MeasurementValuesMap::new();
                mval.name = Some(event.label.clone());
                mval.digests = Some(digests(&event.digest));
                measurements.push(MeasurementMap { mkey, mval, authorized_by: None });
            }
        }
        measurements
    }

    fn read(triple: &Triple, parsec: bool) -> Result<Self, CorimError> {
        let mut environment = Fields::new("environment-map", &triple.environment)?;
        let class = environment.take(0)?;
        environment.finish()?;
        let class = class.ok_or_else(|| malformed("an environment is empty"))?;
        let mut reference = Self::new(class_name(class)?);
        for measurement in &triple.measurements {
            let mut measurement = Fields::new("measurement-map", measurement)?;
            let mut values = Fields::new("measurement-values-map", measurement.require(1)?)?;
            match measurement.take(0)? {
                None => reference.read_registers(&mut values)?,
                Some(pcr @ Value::Integer(_)) if parsec => {
                    reference.pin(pcr, values.require(DIGESTS)?)?;
                }
                Some(Value::Text(key)) if key.starts_with("event/") => {
                    reference.read_event(key, &mut values)?;
                }
                Some(key) => {
                    let key = fields::label(key);
                    return Err(CorimError::NotUnderstood(format!("the measurement key {key}")));
                }
            }
            values.finish()?;
            measurement.finish()?;
        }
        if reference.pcrs.is_empty() {
            return Err(CorimError::Empty);
        }
        match reference.events.keys().find(|pcr| !reference.pcrs.contains_key(pcr)) {
            Some(pcr) => Err(malformed(format!("PCR {pcr} has events but no value"))),
            None => Ok(reference),
        }
    }

    fn read_registers(&mut self, values: &mut Fields) -> Result<(), CorimError> {
        match values.take(INTEGRITY_REGISTERS)? {
            None => Ok(()),
            Some(Value::Map(registers)) => {
                registers.iter().try_for_each(|(pcr, digests)| self.pin(pcr, digests))
            }
            Some(_) => Err(malformed("integrity-registers is not a map")),
        }
    }

    fn pin(&mut self, pcr: &Value, digests: &Value) -> Result<(), CorimError> {
        let index = fields::unsigned("a PCR index", pcr)?;
        let pcr = u32::try_from(index).ok().filter(|pcr| *pcr < PCR_COUNT);
        let pcr = pcr.ok_or_else(|| malformed(format!("there is no PCR {index}")))?;
        match self.pcrs.insert(pcr, fields::digest::<32>(digests, SHA_256)?.to_vec()) {
            None => Ok(()),
            Some(_) => Err(malformed(format!("PCR {pcr} has two values"))),
        }
    }

    fn read_event(&mut self, key: &str, values: &mut Fields) -> Result<(), CorimError> {
        let misplaced = || malformed(format!("{key:?} is not the next event of a PCR"));
        let pcr = key.split('/').nth(1).and_then(|pcr| pcr.parse().ok()).ok_or_else(misplaced)?;
        let events = self.events.entry(pcr).or_default();
        if key != format!("event/{pcr}/{}", events.len()) {
            return Err(misplaced());
        }
        let label = fields::text("an event's name", values.require(NAME)?)?;
        events.push(ExpectedEvent::new(label, fields::digest(values.require(DIGESTS)?, SHA_256)?));
        Ok(())
    }
}

impl Corim {
    /// Every reference triple as a TPM reference, or the first thing that stands in the way.
    pub fn tpm_references(&self) -> Result<Vec<Reference>, CorimError> {
        self.check_understood()?;
        let parsec = match self.profile.as_deref() {
            None => false,
            Some(PARSEC_PROFILE) => true,
            Some(other) => return Err(CorimError::NotUnderstood(format!("the profile {other}"))),
        };
        self.reference_triples.iter().map(|triple| Reference::read(triple, parsec)).collect()
    }
}
