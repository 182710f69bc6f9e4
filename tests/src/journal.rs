//! The log as the host keeps it, and ways to read it.

use gec_records::entry::lines;
use gec_records::event::EventType;
use gec_records::wire::Command;
use serde_json::Value;

use crate::{Answer, Bench, Refusal};

#[derive(Debug, Clone)]
pub struct Logged {
    /// Without its newline.
    pub line: Vec<u8>,
    /// The signed SAR of a `SAR_GENERATED`, or the evidence of an `ENCLAVE_ATTESTED`.
    pub attachment: Option<Vec<u8>>,
    pub kind: EventType,
    pub entry: Value,
}

impl Logged {
    pub fn record(&self) -> &Value {
        &self.entry["payload"]["record"]
    }

    /// The `session_sequence_number` of the session that it belongs to.
    pub fn session(&self) -> Option<u64> {
        self.entry["payload"]["session"].as_u64()
    }
}

impl Bench {
    /// Sends any command, and journals the entries that come back.
    pub fn handle(&mut self, command: Command<'_>) -> Answer {
        let (entries, keys, answer) = self.guest.handle(&command);
        self.vault.extend(lines(&keys).map(<[u8]>::to_vec));
        for line in lines(&entries) {
            let entry: Value = serde_json::from_slice(line).expect("an entry is JSON");
            let (kind, record) = (&entry["payload"]["event_type"], &entry["payload"]["record"]);
            let kind = EventType::parse(kind.as_str().unwrap()).unwrap();
            let hash = record["sar_hash"].as_str().or(record["evidence_hash"].as_str());
            let attachment = hash.and_then(|hash| self.attachments.remove(&hash.parse().ok()?));
            self.destroy_keys(kind, record);
            self.entries.push(Logged { line: line.to_vec(), attachment, kind, entry });
        }
        answer
    }

    /// As [`Self::handle`], for a command that is either done or refused.
    pub fn command(&mut self, command: Command<'_>) -> Result<Vec<u8>, Refusal> {
        self.handle(command).done()
    }

    /// Each entry's line, with its attachment.
    pub fn log(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.entries.iter().map(|logged| (&logged.line[..], logged.attachment.as_deref()))
    }

    /// The entries from that one on, one a line.
    pub fn lines(&self, from: usize) -> Vec<u8> {
        self.entries[from..].iter().flat_map(|logged| [&logged.line[..], b"\n"].concat()).collect()
    }

    /// The records of all entries of one type.
    pub fn records(&self, event_type: &str) -> Vec<Value> {
        let kind = EventType::parse(event_type).expect("a known type of entry");
        let found = self.entries.iter().filter(|logged| logged.kind == kind);
        found.map(|logged| logged.record().clone()).collect()
    }

    /// The record of the latest entry of one type.
    #[track_caller]
    pub fn last(&self, event_type: &str) -> Value {
        let Some(record) = self.records(event_type).pop() else { panic!("no {event_type}") };
        record
    }

    /// The types of the entries from that one on, apart from `REQUEST_PROCESSED`.
    pub fn types_since(&self, from: usize) -> Vec<&'static str> {
        let kinds = self.entries[from..].iter().map(|logged| logged.kind);
        kinds.filter(|kind| *kind != EventType::RequestProcessed).map(EventType::as_str).collect()
    }

    /// The alerts that one trigger has raised.
    pub fn alerts(&self, trigger: &str) -> Vec<Value> {
        let mut alerts = self.records("AUDIT_ALERT_FIRED");
        alerts.retain(|alert| alert["alert_trigger"] == trigger);
        alerts
    }

    /// The SAR of the session with this id, once it is committed.
    pub fn sar(&self, session_id: &str) -> Option<Value> {
        let mut generated = self.entries.iter().filter(|l| l.kind == EventType::SarGenerated);
        let found = generated.find(|logged| logged.record()["session_id"] == session_id)?;
        Some(serde_json::from_slice(found.attachment.as_ref()?).unwrap())
    }
}
