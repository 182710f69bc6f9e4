//! What the report tells of a log, gathered while it is verified and bounded in size.

use std::collections::{BTreeMap, HashMap};

use gec_records::alert::Severity;
use gec_records::anchors::RootOfTrust;
use gec_records::event::lifecycle::AleHeader;
use gec_records::event::{Event, EventType};
use gec_records::key::KeyId;
use gec_records::sar::CloseReason;
use gec_records::signature::{Field, Label};
use gec_records::{Name, Time, Uuid};

use crate::finding::printable;
use crate::log::{Attested, Step};

const SESSIONS: usize = 20_000;
/// Of a session's timeline, and of all timelines together. Notable rows have as many again.
const ROWS_IN_A_SESSION: usize = 100;
const ROWS: usize = 30_000;
/// Of each other table.
const LISTED: usize = 2_000;

/// The first rows of a table, and how many more there were.
pub struct Capped<T> {
    pub rows: Vec<T>,
    pub more: u64,
}

impl<T> Default for Capped<T> {
    fn default() -> Self {
        Self { rows: Vec::new(), more: 0 }
    }
}

impl<T> Capped<T> {
    fn push_if(&mut self, has_room: bool, row: impl FnOnce() -> T) {
        if has_room { self.rows.push(row()) } else { self.more += 1 }
    }

    fn push(&mut self, row: impl FnOnce() -> T) {
        self.push_if(self.rows.len() < LISTED, row);
    }
}

pub struct Row {
    pub entry: u64,
    pub at: Time,
    pub session: Option<u64>,
    pub what: String,
    pub is_notable: bool,
}

pub struct Session {
    pub id: Uuid,
    pub agent: Name,
    pub object_type: Name,
    pub opened_at: Time,
    pub reported_by: Option<Name>,
    pub closed: Option<CloseReason>,
    pub actions: u64,
    pub notable: usize,
    pub timeline: Capped<Row>,
}

pub struct Boot {
    pub at: Time,
    pub root_of_trust: RootOfTrust,
    pub image: Option<String>,
    pub key: KeyId,
    pub label: Label,
    pub first_entry: u64,
    pub entries: u64,
}

#[derive(Default)]
pub struct Story {
    pub boots: Capped<Boot>,
    pub sessions: BTreeMap<u64, Session>,
    pub unlisted_sessions: u64,
    /// A session, and the session that caused it if that is in view.
    pub causes: Capped<(u64, Option<u64>)>,
    /// Each chain of ALEs, from its root.
    pub recoveries: Capped<Vec<Row>>,
    pub gaps: Capped<Row>,
    /// Kept apart, so that many mild alerts crowd out no grave one.
    pub alerts: BTreeMap<Severity, Capped<Row>>,
    pub changes: Capped<Row>,
    pub counts: HashMap<EventType, u64>,
    pub period: Option<(Time, Time)>,
    sar_sessions: HashMap<Uuid, u64>,
    chain_of: HashMap<Uuid, usize>,
    /// How many routine and notable rows the timelines hold.
    used: (usize, usize),
}

impl Story {
    pub fn take(&mut self, step: &Step<'_>, attested: Option<&Attested>) {
        let (entry, at, session) =
            (step.sequence, step.payload.recorded_at, step.payload.session.0);
        let row = || {
            let what = printable(&describe(&step.event));
            Row { entry, at, session, what, is_notable: is_notable(&step.event) }
        };
        *self.counts.entry(step.payload.event_type).or_default() += 1;
        self.period = Some((self.period.map_or(at, |(from, _)| from), at));
        match (&step.event, attested) {
            (Event::EnclaveAttested(record), Some(attested)) if !record.renewal => {
                self.boots.push(|| Boot {
                    at,
                    root_of_trust: attested.root_of_trust,
                    image: attested.image.clone(),
                    key: attested.signatory.id,
                    label: record.label,
                    first_entry: entry,
                    entries: 0,
                })
            }
            (Event::SessionOpened(_), _) if self.sessions.len() >= SESSIONS => {
                self.unlisted_sessions += 1
            }
            (Event::SessionOpened(opened), _) => {
                let number = opened.session_sequence_number;
                let session = Session {
                    id: opened.session_id,
                    agent: opened.agent_id,
                    object_type: opened.so_type_id,
                    opened_at: at,
                    reported_by: step.payload.reported_by.0,
                    closed: None,
                    actions: 0,
                    notable: 0,
                    timeline: Capped::default(),
                };
                self.sessions.insert(number, session);
                if let Some(parent) = opened.causal_parent_id {
                    self.causes.push(|| (number, self.sar_sessions.get(&parent).copied()));
                }
            }
            (Event::SarGenerated(sar), _)
                if self.sessions.contains_key(&sar.session_sequence_number) =>
            {
                self.sar_sessions.insert(sar.sar_id, sar.session_sequence_number);
            }
            (Event::AlertFired(alert), _) => {
                self.alerts.entry(alert.alert_severity).or_default().push(row)
            }
            (
                Event::AttestationLost(_)
                | Event::AttestationGapWarning(_)
                | Event::VerifierNotice(_),
                _,
            ) => {
                self.gaps.push(row);
            }
            (Event::AleProposed(proposed), _) => self.chain(proposed.ale.decode().ok(), row),
            (event, _) if event.kind().is_ale() => {
                // One that has both signatures was told when it was proposed.
                let signed = |field: Field| step.payload.record.get(field.as_str()).is_some();
                if !(signed(Field::Gec) && signed(Field::KiaVerifier)) {
                    self.chain(step.payload.record.decode().ok(), row);
                }
            }
            (event, _) if session.is_none() && !is_bookkeeping(event) => self.changes.push(row),
            _ => {}
        }
        if let Some(boot) = self.boots.rows.last_mut().filter(|_| self.boots.more == 0) {
            boot.entries += 1;
        }
        self.extend_timeline(step, row);
    }

    fn extend_timeline(&mut self, step: &Step<'_>, row: impl FnOnce() -> Row) {
        let Some(session) =
            step.payload.session.0.and_then(|number| self.sessions.get_mut(&number))
        else {
            return;
        };
        match &step.event {
            Event::StateTransitioned(_) => session.actions += 1,
            Event::SessionClosing(closing) => session.closed = Some(closing.close_reason),
            event if is_bookkeeping(event) => return,
            _ => {}
        }
        let (own, used) = match is_notable(&step.event) {
            true => {
                session.notable += 1;
                (session.notable - 1, &mut self.used.1)
            }
            false => (session.timeline.rows.len(), &mut self.used.0),
        };
        let has_room = own < ROWS_IN_A_SESSION && *used < ROWS;
        *used += usize::from(has_room);
        session.timeline.push_if(has_room, row);
    }

    fn chain(&mut self, ale: Option<AleHeader>, row: impl FnOnce() -> Row) {
        let Some(ale) = ale else { return };
        let has_room = self.chain_of.len() < LISTED;
        let index =
            self.chain_of.get(&ale.prior_event_id).copied().unwrap_or(self.recoveries.rows.len());
        match self.recoveries.rows.get_mut(index).filter(|_| has_room) {
            Some(chain) => chain.push(row()),
            None => self.recoveries.push_if(has_room, || vec![row()]),
        }
        self.chain_of.extend(has_room.then_some((ale.event_id, index)));
    }
}

fn is_bookkeeping(event: &Event<'_>) -> bool {
    use EventType::*;
    matches!(
        event.kind(),
        RequestProcessed
            | EnclaveAttested
            | ObjectCreated
            | ObjectArchived
            | CommitmentVerified
            | SarScittSubmitted
            | AlertDelivered
            | PtdQueried
    )
}

fn is_notable(event: &Event<'_>) -> bool {
    use EventType::*;
    event.kind().is_ale()
        || matches!(
            event.kind(),
            CedarDeny
                | CommitmentGap
                | HemTriggered
                | HemResolved
                | CapViolation
                | CapHumanViolation
                | Anomaly
                | AlertFired
                | AleProposed
                | AttestationGapWarning
        )
}

fn describe(event: &Event<'_>) -> String {
    let or = |name: Option<Name>, otherwise: &str| {
        name.map_or(otherwise.to_owned(), |name| name.to_string())
    };
    match event {
        Event::SessionOpened(e) => {
            format!("{} opened the session under mandate {}", e.agent_id, e.mandate_id)
        }
        Event::IdpSubmitted(e) => match e.declared_goal.0 {
            Some(goal) => {
                format!("Asked to do {}, in order to: {}", e.requested_action, goal.description)
            }
            None => format!("Asked to do {}", e.requested_action),
        },
        Event::CedarPermit(e) => format!("Permitted by {}", or(e.policy_reference, "the policy")),
        Event::CedarDeny(e) => {
            format!("Denied by {}", or(e.record_id.or(e.policy_reference), "no named rule"))
        }
        Event::StateTransitioned(e) => {
            format!("Did {}: from {} to {}", e.action, e.from_state, e.to_state)
        }
        Event::ActionResult(e) => format!("The agent reported {}", e.result),
        Event::CommitmentGap(e) => {
            format!("Did {}, having declared {}", e.actual_action, or(e.declared_action, "nothing"))
        }
        Event::HemTriggered(e) => format!("Referred to a human: {}", e.detail),
        Event::HemResolved(e) => {
            format!("{} by {}", e.decision_type, or(e.decided_by, "a timeout"))
        }
        Event::DrrRecorded(e) => format!("{} gave the reason: {}", e.principal_id, e.rationale),
        Event::CapViolation(e) => {
            format!("{} is prohibited by {}: {}", e.action, e.prohibition_id, e.outcome)
        }
        Event::Anomaly(e) => format!("Anomaly in entry {}: {}", e.entry_sequence, e.detail),
        Event::AlertFired(e) => {
            format!("{} alert, {}: {}", e.alert_severity, e.alert_trigger, e.detail)
        }
        Event::SessionClosing(e) => format!("Closed: {}", e.close_reason),
        Event::SarGenerated(e) => format!("Session Audit Record {} was registered", e.sar_id),
        Event::AttestationLost(e) => format!("Attestation was lost: {}", e.detail),
        Event::AttestationGapWarning(e) => {
            format!(
                "The session was open in the attestation gap from {} to {}",
                e.gap_start, e.gap_end
            )
        }
        Event::VerifierNotice(e) => format!("The verifier gave notice of {}: {}", e.kind, e.detail),
        Event::PolicyLoaded(e) => format!("Policy version {} came into force", e.version),
        Event::PrincipalRegistered(e) => {
            format!("{} was registered as {}", e.principal_id, e.principal_type)
        }
        Event::PrincipalRemoved(e) => format!("{} was removed", e.principal_id),
        Event::AleProposed(e) => {
            let kind = e
                .ale
                .decode::<AleHeader>()
                .ok()
                .map(|ale| ale.event_type)
                .filter(|kind| kind.is_ale());
            let ale = kind.and_then(|kind| Event::from_record(kind, e.ale).ok());
            ale.map_or_else(|| "An unreadable change of authority".to_owned(), |ale| describe(&ale))
        }
        Event::SessionRevoked(e) => {
            format!("{} was revoked ({}): {}", e.agent_id, e.revocation_class, e.revocation_reason)
        }
        Event::AuthoritySuspended(e) => {
            format!("{} was suspended: {}", e.agent_id, e.suspension_reason)
        }
        Event::RecoveryInitiated(e) => {
            format!("{} began the recovery of {}", e.initiator_ref, e.agent_id)
        }
        Event::Reattested(e) => {
            format!("The verifier attested the GEC again, after {} s", e.attestation_gap_duration)
        }
        Event::AuthorityRestored(e) => {
            format!("The authority of {} was restored ({})", e.agent_id, e.restoration_scope)
        }
        other => other.kind().to_string(),
    }
}
