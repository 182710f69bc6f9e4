use std::collections::BTreeMap;
use std::fmt;

use super::{Banks, Inspection, Unreadable, hex_pcrs};
use crate::eventlog::{Event, EventLog};
use crate::{HashAlgorithm, encoding};

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct EventLogDetails {
    #[serde(flatten)]
    pub banks: Banks,
    pub startup_locality: Option<u8>,
    pub events: Vec<EventDetails>,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct EventDetails {
    pub number: usize,
    pub pcr: u32,
    #[serde(rename = "type")]
    pub event_type: String,
    /// Empty for an event that extends nothing.
    pub digests: BTreeMap<HashAlgorithm, String>,
}

/// Replays every bank of a log.
pub fn eventlog(file: &[u8]) -> Result<Inspection<EventLogDetails>, Unreadable> {
    let log = EventLog::parse(&encoding::binary(file)).map_err(|e| Unreadable::new(e.code(), e))?;
    let describe = |event: &Event| EventDetails {
        number: event.number,
        pcr: event.pcr,
        event_type: type_name(event.event_type),
        digests: (log.banks().iter())
            .filter_map(|bank| Some((*bank, hex::encode(event.measurement(*bank)?))))
            .collect(),
    };
    let details = EventLogDetails {
        banks: Banks(
            log.banks().iter().map(|bank| (*bank, hex_pcrs(&log.replay(*bank)))).collect(),
        ),
        startup_locality: log.startup_locality(),
        events: log.events().iter().map(describe).collect(),
    };
    Ok(Inspection::new(details, None, vec!["that a TPM holds these values; that takes a quote"]))
}

fn type_name(event_type: u32) -> String {
    let name = match event_type {
        0x01 => "EV_POST_CODE",
        0x03 => "EV_NO_ACTION",
        0x04 => "EV_SEPARATOR",
        0x05 => "EV_ACTION",
        0x06 => "EV_EVENT_TAG",
        0x07 => "EV_S_CRTM_CONTENTS",
        0x08 => "EV_S_CRTM_VERSION",
        0x09 => "EV_CPU_MICROCODE",
        0x0a => "EV_PLATFORM_CONFIG_FLAGS",
        0x0c => "EV_COMPACT_HASH",
        0x0d => "EV_IPL",
        0x11 => "EV_NONHOST_INFO",
        0x8000_0001 => "EV_EFI_VARIABLE_DRIVER_CONFIG",
        0x8000_0002 => "EV_EFI_VARIABLE_BOOT",
        0x8000_0003 => "EV_EFI_BOOT_SERVICES_APPLICATION",
        0x8000_0004 => "EV_EFI_BOOT_SERVICES_DRIVER",
        0x8000_0005 => "EV_EFI_RUNTIME_SERVICES_DRIVER",
        0x8000_0006 => "EV_EFI_GPT_EVENT",
        0x8000_0007 => "EV_EFI_ACTION",
        0x8000_0008 => "EV_EFI_PLATFORM_FIRMWARE_BLOB",
        0x8000_0009 => "EV_EFI_HANDOFF_TABLES",
        0x8000_000a => "EV_EFI_PLATFORM_FIRMWARE_BLOB2",
        0x8000_000b => "EV_EFI_HANDOFF_TABLES2",
        0x8000_00e0 => "EV_EFI_VARIABLE_AUTHORITY",
        other => return format!("{other:#010x}"),
    };
    name.to_owned()
}

impl fmt::Display for EventLogDetails {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for EventDetails { number, pcr, event_type, digests } in &self.events {
            let digest = digests.get(&HashAlgorithm::Sha256).or(digests.values().next());
            let digest = digest.map_or("(extends nothing)", String::as_str);
            writeln!(f, "event {number:>3}  PCR {pcr:>2}  {event_type:<32}  {digest}")?;
        }
        if let Some(locality) = self.startup_locality {
            writeln!(f, "The TPM was started at locality {locality}.")?;
        }
        write!(f, "{}", self.banks)
    }
}
