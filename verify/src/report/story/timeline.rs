//! Each session's steps. When they outgrow the page, the longest sessions give way first, so that
//! the last session is told as fully as the first.

use std::collections::BTreeMap;

use gec_records::event::{Event, EventType};
use gec_records::retention::Stub;
use gec_records::sar::CloseReason;
use gec_records::{Name, Time, Uuid};

use super::{Row, TEXT_BYTES, is_bookkeeping};
use crate::log::Step;

const SESSIONS: usize = 20_000;
/// For routine steps. Notable ones have as much again.
const STEPS_IN_A_SESSION: usize = 200;
const BYTES: usize = 4 << 20;
/// What a step costs besides its text, in memory or as markup.
const STEP_BYTES: usize = 80;

pub struct Session {
    pub id: Uuid,
    pub entry: u64,
    pub agent: Name,
    pub object_type: Name,
    pub opened_at: Time,
    pub reported_by: Option<Name>,
    pub closed: Option<(u64, Time, CloseReason)>,
    pub sar_id: Option<Uuid>,
    pub actions: u64,
    pub denials: u64,
    pub referrals: u64,
    pub alerts: u64,
    pub expired: u64,
    pub is_notable: bool,
    /// Steps that there was no room for.
    pub left_out: usize,
    routine: Vec<Row>,
    notable: Vec<Row>,
    /// An intent, its decision and its outcome are told as one step, which is here until it ends.
    current: Option<Current>,
}

struct Current {
    row: Row,
    intent: Option<Uuid>,
    is_notable: bool,
}

impl Session {
    /// In order, each with whether it is notable.
    pub fn steps(&self) -> Vec<(&Row, bool)> {
        let mut steps: Vec<_> = self.routine.iter().map(|row| (row, false)).collect();
        steps.extend(self.notable.iter().map(|row| (row, true)));
        steps.extend(self.current.iter().map(|current| (&current.row, current.is_notable)));
        steps.sort_by_key(|(row, _)| row.entry);
        steps
    }

    fn kept(&mut self, is_notable: bool) -> &mut Vec<Row> {
        if is_notable { &mut self.notable } else { &mut self.routine }
    }
}

/// How many steps of one kind the report lists.
struct StepBudget {
    in_a_session: usize,
    used: usize,
}

impl Default for StepBudget {
    fn default() -> Self {
        Self { in_a_session: STEPS_IN_A_SESSION, used: 0 }
    }
}

#[derive(Default)]
pub struct Timelines {
    pub sessions: BTreeMap<u64, Box<Session>>,
    pub unlisted: u64,
    routine: StepBudget,
    notable: StepBudget,
}

fn cost(row: &Row) -> usize {
    STEP_BYTES + row.what.len()
}

fn intent_of(event: &Event<'_>) -> Option<Uuid> {
    match event {
        Event::IdpSubmitted(e) => Some(e.idp_id),
        Event::CedarPermit(e) => Some(e.idp_id),
        Event::CedarDeny(e) => Some(e.idp_id),
        Event::StateTransitioned(e) => Some(e.idp_id),
        Event::ActionResult(e) => Some(e.idp_id),
        Event::HemTriggered(e) => e.idp_id,
        _ => None,
    }
}

fn is_notable(kind: EventType) -> bool {
    use EventType::*;
    kind >= AleProposed
        || matches!(
            kind,
            CedarDeny
                | CommitmentGap
                | HemTriggered
                | HemResolved
                | CapViolation
                | CapHumanViolation
                | Anomaly
                | AlertFired
                | AttestationGapWarning
        )
}

impl Timelines {
    pub fn take(&mut self, step: &Step<'_>) {
        let (kind, at) = (step.payload.event_type, step.payload.recorded_at);
        let Some(number) = step.payload.session.0.filter(|_| !is_bookkeeping(kind)) else { return };
        if let Event::SessionOpened(opened) = &step.event {
            if self.sessions.len() >= SESSIONS {
                self.unlisted += 1;
                return;
            }
            let session = Session {
                id: opened.session_id,
                entry: step.sequence,
                agent: opened.agent_id,
                object_type: opened.so_type_id,
                opened_at: at,
                reported_by: step.payload.reported_by.0,
                closed: None,
                sar_id: None,
                actions: 0,
                denials: 0,
                referrals: 0,
                alerts: 0,
                expired: 0,
                is_notable: false,
                left_out: 0,
                routine: Vec::new(),
                notable: Vec::new(),
                current: None,
            };
            self.sessions.entry(number).or_insert_with(|| Box::new(session));
            return;
        }
        let Some(session) = self.count(number, kind) else { return };
        let ended = match &step.event {
            Event::SessionClosing(closing) => {
                session.closed = Some((step.sequence, at, closing.close_reason));
                session.current.take()
            }
            Event::SarGenerated(sar) => {
                session.sar_id = Some(sar.sar_id);
                session.current.take()
            }
            event => {
                let next = Current {
                    row: Row::of(step),
                    intent: intent_of(event),
                    is_notable: is_notable(kind),
                };
                match &mut session.current {
                    Some(current) if current.is_continued_by(&next) => {
                        current.row.what.extend([" ", &next.row.what]);
                        current.is_notable |= next.is_notable;
                        None
                    }
                    current => current.replace(next),
                }
            }
        };
        if let Some(ended) = ended {
            self.keep(number, ended);
        }
    }

    pub fn take_stub(&mut self, stub: &Stub<'_>) {
        if let Some(session) = stub.session.0.and_then(|n| self.count(n, stub.event_type)) {
            session.expired += 1;
        }
    }

    fn count(&mut self, number: u64, kind: EventType) -> Option<&mut Session> {
        let session = self.sessions.get_mut(&number)?;
        session.is_notable |= is_notable(kind);
        match kind {
            EventType::StateTransitioned => session.actions += 1,
            EventType::CedarDeny => session.denials += 1,
            EventType::HemTriggered => session.referrals += 1,
            EventType::AlertFired => session.alerts += 1,
            _ => {}
        }
        Some(session)
    }

    fn keep(&mut self, number: u64, Current { mut row, is_notable, .. }: Current) {
        let room = if is_notable { &mut self.notable } else { &mut self.routine };
        let Some(session) = self.sessions.get_mut(&number) else { return };
        if session.kept(is_notable).len() >= room.in_a_session {
            session.left_out += 1;
            return;
        }
        row.what.shrink_to_fit();
        room.used += cost(&row);
        session.kept(is_notable).push(row);
        while room.used > BYTES && room.in_a_session > 0 {
            room.in_a_session = room.in_a_session * 4 / 5;
            for session in self.sessions.values_mut() {
                let kept = session.kept(is_notable);
                let cut = kept.split_off(room.in_a_session.min(kept.len()));
                kept.shrink_to_fit();
                room.used -= cut.iter().map(cost).sum::<usize>();
                session.left_out += cut.len();
            }
        }
    }
}

impl Current {
    fn is_continued_by(&self, next: &Self) -> bool {
        self.intent.is_some() && self.intent == next.intent && self.row.what.len() <= TEXT_BYTES
    }
}
