//! What a TPM will hold once an image has booted, worked out from the image's files alone.

use std::collections::BTreeMap;

use gec_attestation::corim::{ExpectedEvent, Reference};
use gec_attestation::release::load_options_digest;
use object::read::pe::PeFile64;
use sha2::{Digest, Sha256};

use crate::firmware;
use crate::image::{Image, ImageError, Parts};

/// One extension of a PCR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub pcr: u8,
    /// What was measured, in words that suit "the … changed".
    pub label: &'static str,
    pub digest: [u8; 32],
}

/// Every event in the SHA-256 PCRs that measure code: 0, 2, 4 and 9.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Measurements {
    events: Vec<Event>,
}

impl Measurements {
    /// By PCR, and within a PCR in the order of extension.
    pub fn events(&self) -> &[Event] {
        &self.events
    }

    /// The value in which each PCR ends.
    pub fn pcrs(&self) -> BTreeMap<u8, [u8; 32]> {
        let mut pcrs = BTreeMap::new();
        for event in &self.events {
            let value = pcrs.entry(event.pcr).or_insert([0; 32]);
            *value = sha256([*value, event.digest].as_flattened());
        }
        pcrs
    }
}

impl Image {
    /// Predicts the measurements without running anything.
    pub fn predict(&self) -> Result<Measurements, ImageError> {
        Measurements::of(&self.parts()?)
    }

    /// The prediction as an approved boot called `name`, ready for `gec_attestation::corim::sign`.
    pub fn reference(&self, name: &str) -> Result<Reference, ImageError> {
        let measurements = self.predict()?;
        let by_pcr = measurements.events.chunk_by(|first, second| first.pcr == second.pcr);
        Ok(by_pcr.fold(Reference::new(name), |reference, events| {
            let expected = events.iter().map(|event| ExpectedEvent::new(event.label, event.digest));
            reference.with_events(events[0].pcr.into(), expected.collect())
        }))
    }
}

impl Measurements {
    pub(crate) fn of(parts: &Parts) -> Result<Self, ImageError> {
        let [pei, dxe] = firmware::volume_digests(&parts.firmware)?;
        let command_line = String::from_utf8_lossy(&parts.command_line);
        let separator = sha256(&[0; 4]);
        let events = [
            (0, "firmware version", sha256(&[0; 2])),
            (0, "firmware", pei),
            (0, "firmware", dxe),
            (0, "separator", separator),
            // An option ROM is code that the host could add. This machine has none.
            (2, "separator", separator),
            (4, "kernel", authenticode_hash(&parts.kernel).ok_or(ImageError::NotBootable)?),
            (4, "boot action", sha256(b"Calling EFI Application from Boot Option")),
            (4, "separator", separator),
            (9, "command line", load_options_digest(&command_line)),
            (9, "initramfs", sha256(&parts.initramfs)),
        ];
        let events = events.map(|(pcr, label, digest)| Event { pcr, label, digest }).into();
        Ok(Self { events })
    }
}

pub(crate) fn sha256(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(bytes).into()
}

pub(crate) fn authenticode_hash(program: &[u8]) -> Option<[u8; 32]> {
    use sha2_authenticode::Digest;

    let mut hash = sha2_authenticode::Sha256::new();
    authenticode::authenticode_digest(&PeFile64::parse(program).ok()?, &mut hash).ok()?;
    Some(hash.finalize().into())
}
