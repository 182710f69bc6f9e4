//! Entries that other entries demand: alerts, anomalies and gap warnings.

use std::collections::{BTreeMap, VecDeque};

use gec_records::Uuid;
use gec_records::alert::{Severity, Trigger};
use gec_records::event::Event;
use gec_records::event::prohibition::Tier;
use serde::{Deserialize, Serialize};

use super::Step;
use crate::finding::{Code, Disclosure};
use crate::inquiry::Inquiry;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Owed {
    Alert { trigger: Trigger, session: Option<u64> },
    Anomaly { entry: u64 },
    GapWarning { session: u64, session_id: Uuid, reattestation: Uuid },
}

/// What is owed, with the entries that demanded it.
#[derive(Default, Serialize, Deserialize)]
pub struct Obligations(BTreeMap<Owed, VecDeque<u64>>);

fn trigger_of(event: &Event<'_>) -> Option<Trigger> {
    Some(match event {
        Event::CommitmentGap(_) => Trigger::IdpCommitmentGap,
        Event::Anomaly(_) => Trigger::KernelAuditAnomaly,
        Event::CapTransparencyViolation(_) => Trigger::CapTransparencyViolation,
        Event::CapViolation(violation) if violation.tier == Tier::Absolute => {
            Trigger::CapViolationDetected
        }
        Event::SarScittFailed(_) => Trigger::SarScittSubmissionFailed,
        Event::PermitWithoutOutcome(_) => Trigger::PermitWithoutOutcome,
        Event::DispositionOverdue(_) => Trigger::DispositionOverdue,
        Event::DefinitionPinned(pinned) if pinned.previous.0.is_some() => {
            Trigger::DefinitionChanged
        }
        Event::AttestationLost(_) => Trigger::AttestationLost,
        _ => return None,
    })
}

impl Obligations {
    pub fn demand(&mut self, entry: u64, owed: Owed) {
        self.0.entry(owed).or_default().push_back(entry);
    }

    pub fn take(&mut self, inquiry: &mut Inquiry<'_>, step: &Step<'_>) {
        let session = step.payload.session.0;
        // A package holds only the alerts of its sessions.
        if let Some(trigger) =
            trigger_of(&step.event).filter(|_| session.is_some() || inquiry.sees_all())
        {
            self.demand(step.sequence, Owed::Alert { trigger, session });
        }
        match (&step.event, session) {
            (Event::AlertFired(alert), _) => {
                inquiry.outcome.counts.alerts += 1;
                let (trigger, severity) = (alert.alert_trigger, alert.alert_trigger.severity());
                let lowered = format_args!("an alert for {trigger} must be {severity}");
                inquiry.require(alert.alert_severity == severity, Code::AlertMissing, lowered);
                self.settle(Owed::Alert { trigger, session });
                let has_own_warning =
                    matches!(trigger, Trigger::AttestationLost | Trigger::VerifierNotice);
                if severity == Severity::Critical && !has_own_warning {
                    inquiry.warn(
                        Disclosure::CriticalAlert,
                        format_args!("{trigger}: {}", alert.detail),
                    );
                }
            }
            (Event::Anomaly(anomaly), _) => {
                self.settle(Owed::Anomaly { entry: anomaly.entry_sequence })
            }
            (Event::AttestationGapWarning(warning), Some(session)) => {
                let (session_id, reattestation) =
                    (warning.session_id, warning.reattestation_event_id);
                self.settle(Owed::GapWarning { session, session_id, reattestation });
                // In an export, the ALE-007 discloses the gap once for all of its sessions.
                if !inquiry.sees_all() {
                    let (from, to) = (warning.gap_start, warning.gap_end);
                    let message = format_args!(
                        "session {session} was open while nothing vouched for the GEC, from \
                         {from} to {to}"
                    );
                    inquiry.warn(Disclosure::AttestationGap, message);
                }
            }
            _ => {}
        }
    }

    fn settle(&mut self, owed: Owed) {
        if let Some(entries) = self.0.get_mut(&owed) {
            entries.pop_back();
            if entries.is_empty() {
                self.0.remove(&owed);
            }
        }
    }

    pub fn finish(&self, inquiry: &mut Inquiry<'_>) {
        for (owed, entries) in &self.0 {
            let (code, message) = match owed {
                Owed::Alert { trigger, .. } => {
                    (Code::AlertMissing, format!("no {trigger} alert follows it"))
                }
                Owed::Anomaly { .. } => (
                    Code::AnomalyMissing,
                    "the transition was not permitted, and no anomaly says so".to_owned(),
                ),
                Owed::GapWarning { session, .. } => (
                    Code::GapWarningMissing,
                    format!("session {session} was open in the gap, and has no warning"),
                ),
            };
            entries.iter().for_each(|entry| inquiry.fail_at(*entry, code, &message));
        }
    }
}
