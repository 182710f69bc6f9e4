//! What one reading of an exported log shows about the controls.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use gec_core::{Platform, holds_personal_data};
use gec_records::Time;
use gec_records::entry::{Classification, Entry, Line, Payload};
use gec_records::event::registry::Role;
use gec_records::event::{Event, EventType};
use gec_records::json::Json;
use gec_records::retention::{DataType, Profile};
use gec_runtime::Runtime;
use serde::Serialize;
use serde_json::{Value, json};

/// How many entries a list in the evidence holds. Its counts are of all of them.
const LISTED: usize = 1000;
/// Expiry runs daily, so a payload is late only after this many days more.
const GRACE_DAYS: u64 = 2;

#[derive(Default)]
pub struct Survey {
    pub by_classification: BTreeMap<&'static str, u64>,
    /// Entries that are in the clear though they are classified as sensitive or higher.
    pub sensitive_in_clear: u64,
    /// Entries in whose free text, or as whose principal's name, the detector still finds something.
    pub personal_data_in_clear: u64,
    pub first_in_clear: Option<u64>,
    /// Payloads of ended sessions and ACGP records that have outlived the standard profile.
    pub past_standard_window: u64,
    pub untagged: u64,
    /// Whether the last word on the database is an alert.
    pub has_backlog: bool,
    pub has_had_profiles: bool,
    pub audit_principals: HashSet<String>,
    pub deletions: Trail,
    pub security_events: Trail,
}

#[derive(Default, Serialize)]
pub struct Trail {
    counts: BTreeMap<&'static str, u64>,
    latest: VecDeque<Value>,
}

impl Trail {
    pub fn count(&self, kind: EventType) -> u64 {
        self.counts.get(kind.as_str()).copied().unwrap_or(0)
    }

    fn add(&mut self, entry: &Entry<'_>, payload: &Payload<'_>) -> Result<()> {
        *self.counts.entry(payload.event_type.as_str()).or_default() += 1;
        if self.latest.len() == LISTED {
            self.latest.pop_front();
        }
        self.latest.push_back(json!({
            "sequence": entry.sequence,
            "timestamp": entry.timestamp.to_string(),
            "event_type": payload.event_type,
            "record": serde_json::from_str::<Value>(payload.record.as_str())?,
        }));
        Ok(())
    }
}

impl Survey {
    /// It counts only `entries`. The other lines are their context, and say how things stand.
    pub fn of(log: &Path, entries: Range<u64>, settings: &Value, now: Time) -> Result<Self> {
        let session_days = settings["sar_retention_days"].as_u64().unwrap_or(0);
        let (mut detector, mut patterns) = (Runtime::default(), Vec::new());
        let in_force = settings["privacy"]["patterns"].to_string();
        detector.load_patterns(Json::parse(in_force.as_bytes(), &mut patterns)?.decode()?)?;
        // The late payloads of each session that is open, which count only once it ends.
        let (mut survey, mut open) = (Self::default(), BTreeMap::new());
        for line in BufReader::new(std::fs::File::open(log)?).split(b'\n') {
            let line = line?;
            let Line::Whole(entry) = Line::read(&line).context("an entry")? else { continue };
            let payload: Payload<'_> = entry.payload.decode()?;
            let event = payload.event()?;
            survey.follow(&event);
            if !entries.contains(&entry.sequence) {
                continue;
            }
            survey.take(&detector, &entry, &payload, &event)?;
            let late = u64::from(is_late(&payload, session_days, now));
            match (payload.session.0, event) {
                (Some(number), Event::SessionOpened(_)) => _ = open.insert(number, 0),
                (Some(number), Event::SarGenerated(_)) => {
                    survey.past_standard_window += open.remove(&number).unwrap_or(0);
                }
                (Some(number), _) => _ = open.entry(number).and_modify(|count| *count += late),
                (None, _) => survey.past_standard_window += late,
            }
        }
        Ok(survey)
    }

    fn follow(&mut self, event: &Event<'_>) {
        match event {
            Event::PrincipalRegistered(new) if new.principal_type == Role::Audit => {
                self.audit_principals.insert(new.principal_id.to_string());
            }
            Event::PrincipalRemoved(old) => {
                _ = self.audit_principals.remove(old.principal_id.as_str())
            }
            Event::StorageBacklog(_) => self.has_backlog = true,
            Event::StorageRecovered(_) => self.has_backlog = false,
            Event::ProfileChanged(_) => self.has_had_profiles = true,
            _ => {}
        }
    }

    fn take(
        &mut self,
        detector: &Runtime,
        entry: &Entry<'_>,
        payload: &Payload<'_>,
        event: &Event<'_>,
    ) -> Result<()> {
        use EventType::*;
        *self.by_classification.entry(payload.classification.as_str()).or_default() += 1;
        for envelope in payload.envelopes.0.iter().flat_map(|envelopes| envelopes.iter()) {
            *self.by_classification.entry(envelope.classification.as_str()).or_default() += 1;
        }
        self.sensitive_in_clear += u64::from(is_sensitive_in_clear(payload, event));
        self.untagged += u64::from(payload.session.0.is_some() && payload.jurisdiction.0.is_none());
        let fields = match payload.event_type {
            PrincipalRegistered => &["principal_id"],
            kind => kind.free_text(),
        };
        if !fields.is_empty() && holds_personal_data(detector, fields, payload.record) {
            self.personal_data_in_clear += 1;
            self.first_in_clear.get_or_insert(entry.sequence);
        }
        match payload.event_type {
            ErasureRequested | Redaction | ErasureCompleted | DataKeysExpired | RecordsExpired => {
                self.deletions.add(entry, payload)
            }
            AlertFired | RequestsRefused | SignInFailed | TotpEnrolled | AccessConfigured
            | PrivacyConfigured | ProfileChanged | ReadingGranted | PersonalDataRead
            | LegalHoldPlaced | LegalHoldReleased | VaultKeyChanged | StorageBacklog
            | StorageRecovered | AttestationLost | VerifierNotice => {
                self.security_events.add(entry, payload)
            }
            _ => Ok(()),
        }
    }
}

fn is_late(payload: &Payload<'_>, session_days: u64, now: Time) -> bool {
    let window = payload.window_days(Profile::Standard, session_days);
    window.is_some_and(|days| now.seconds_since(payload.recorded_at) / 86_400 >= days + GRACE_DAYS)
}

/// A blueprint is sensitive whatever its source says (ACGP-5 3), so its body must be in an envelope.
fn is_sensitive_in_clear(payload: &Payload<'_>, event: &Event<'_>) -> bool {
    let is_sealed = || {
        let mut envelopes = payload.envelopes.0.iter().flat_map(|envelopes| envelopes.iter());
        envelopes.any(|envelope| envelope.classification >= Classification::Sensitive)
    };
    match event {
        Event::AcgpRecord(record) if record.data_type == DataType::Blueprint => {
            record.body.text().is_none() || !is_sealed()
        }
        _ => payload.classification >= Classification::Sensitive,
    }
}
