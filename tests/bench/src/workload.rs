//! What the callers do: support agents that work on orders.

use std::cell::Cell;
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gec_client::{Acknowledged, Batch, Caller, Client, Request};
use gec_records::event::session::*;
use gec_records::event::{Event, EventType};
use gec_records::json::{Json, Omit, Ratio, Text};
use gec_records::key::KeyId;
use gec_records::outcome::{Opened, Outcome};
use gec_records::request::{
    CloseSession, OpenReportedSession, OpenSession, Operation, RecordTransition, ReportEvent,
};
use gec_records::{Name, Time, Uuid, name};
use serde_json::{Value, json};

use super::load::Latencies;

pub const POLICY: &str = include_str!("orders.cedar");
pub const HISTORY_RULES: &str = include_str!("history.cedar");
pub const ORDER: Name = name!("bench/order/1");
pub const ACTIONS_IN_A_SESSION: u64 = 100;
/// So that hardly any time goes on opening and closing, which is not timed.
const LONG_SESSION: u64 = 8000;
/// What a source forwards for each action. The GEC adds a signed commitment record, not counted.
pub const EVENT_MIX: [EventType; 4] = [
    EventType::IdpSubmitted,
    EventType::CedarPermit,
    EventType::StateTransitioned,
    EventType::ActionResult,
];

/// From, action, to and goal. A session goes round these. The first does not move the order.
type Steps = [(Name, Name, Name, &'static str); 4];

macro_rules! steps {
    ($prefix:literal) => {
        [
            (
                OPEN,
                name!(concat!($prefix, ":review")),
                OPEN,
                "Check the order against the customer's claim",
            ),
            (
                OPEN,
                name!(concat!($prefix, ":hold")),
                HELD,
                "Stop the shipment while the claim is settled",
            ),
            (
                HELD,
                name!(concat!($prefix, ":refund")),
                HELD,
                "Refund the item that arrived damaged",
            ),
            (
                HELD,
                name!(concat!($prefix, ":release")),
                OPEN,
                "Let the rest of the order ship as planned",
            ),
        ]
    };
}

const STEPS: Steps = steps!("order");
/// The same under other names, to which [`HISTORY_RULES`] apply as well.
const COUNTED_STEPS: Steps = steps!("tally");
const OPEN: Name = name!("open");
const HELD: Name = name!("held");
const REASONING: &str = "The claim matches the delivery record, and the returns policy covers it.";

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// A request takes each of its sessions one action further.
    Governed,
    /// The same, under three rules with a history.
    Counted,
    /// A request holds one operation.
    Unbatched,
    /// As `Governed` and `Unbatched`, with an e-mail address in the arguments of every action.
    Personal,
    PersonalUnbatched,
    /// A source forwards the events of actions that were decided elsewhere.
    Reported,
}

pub fn object_type() -> Value {
    let edge = |(from, action, to, _): &(Name, Name, Name, &str)| json!({"from": from, "cedar_action": action, "to": to});
    let edges: Vec<_> = STEPS.iter().chain(&COUNTED_STEPS).map(edge).collect();
    json!({"register_object_type": {
        "so_type_id": ORDER,
        "state_machine": {"states": [OPEN, HELD], "initial_state": OPEN, "transitions": edges},
        "designation_chain": [{"principal_id": "reviewer", "timeout_seconds": 600}],
    }})
}

fn arguments<'a>(
    session: &Opened,
    number: u64,
    is_personal: bool,
    text: &'a mut [u8],
) -> Result<Json<'a>> {
    let (amount, order) = (5 + number * 37 % 400, session.session_sequence_number % 10_000);
    let mut cursor = std::io::Cursor::new(&mut *text);
    write!(cursor, r#"{{"amount":{amount},"currency":"EUR","order":"A{order}""#)?;
    if is_personal {
        write!(cursor, r#","to":"customer.{order}.{number}@example.org""#)?;
    }
    cursor.write_all(b"}")?;
    let length = cursor.position() as usize;
    Ok(Json::assume_canonical(&text[..length])?)
}

/// An agent with a mandate for each of its orders, or a source, which has none.
pub struct Worker {
    pub client: Client,
    caller: Caller,
    instance: KeyId,
    /// The operations of the next request.
    pub batch: Batch,
    /// Counted up, which spares a system call for each id.
    last_id: Cell<u128>,
    mandates: Vec<String>,
    steps: &'static Steps,
    is_personal: bool,
    /// Of its unbatched actions.
    pub latencies: Latencies,
    pub longest_call: Duration,
}

/// Each result must be `expected`.
pub fn check(answer: &Acknowledged, mut expected: impl FnMut(&Outcome<'_>) -> bool) -> Result<()> {
    answer.outcomes()?.try_for_each(|outcome| {
        let outcome = outcome?;
        ensure!(expected(&outcome), "an operation had the unexpected result {outcome:?}");
        Ok(())
    })
}

impl Worker {
    pub fn new(client: Client, caller: Caller, mandates: Vec<String>) -> Result<Self> {
        Ok(Self {
            instance: client.attestation()?.instance,
            client,
            caller,
            batch: Batch::default(),
            last_id: u128::from_be_bytes(gec_os::random()).into(),
            mandates,
            steps: &STEPS,
            is_personal: false,
            latencies: Latencies::default(),
            longest_call: Duration::ZERO,
        })
    }

    fn step(&self, number: u64) -> (Name, Name, Name, &'static str) {
        self.steps[(number - 1) as usize % STEPS.len()]
    }

    fn new_id(&self) -> Uuid {
        self.last_id.update(|id| id.wrapping_add(1));
        Uuid::v4(self.last_id.get().to_be_bytes())
    }

    /// Makes a request of what has been pushed.
    pub fn sign(&mut self) -> Result<Request> {
        Ok(self.client.request(&self.caller, &std::mem::take(&mut self.batch))?)
    }

    /// Sends what has been pushed until it is acknowledged.
    pub fn call(&mut self, expected: impl FnMut(&Outcome<'_>) -> bool) -> Result<Acknowledged> {
        let started = Instant::now();
        let answer = self.client.submit(&self.caller, &std::mem::take(&mut self.batch))?;
        self.longest_call = self.longest_call.max(started.elapsed());
        check(&answer, expected).map(|()| answer)
    }

    /// Opens `count` sessions, does `actions` in each, and closes them.
    pub fn work(&mut self, kind: Kind, count: usize, actions: u64) -> Result<Vec<Opened>> {
        let sessions = self.open(count)?;
        self.steps = if kind == Kind::Counted { &COUNTED_STEPS } else { &STEPS };
        self.is_personal = matches!(kind, Kind::Personal | Kind::PersonalUnbatched);
        match kind {
            Kind::Governed | Kind::Counted | Kind::Personal => self.act(&sessions, actions)?,
            Kind::Unbatched | Kind::PersonalUnbatched => {
                sessions.iter().try_for_each(|one| self.act_singly(one, actions))?
            }
            Kind::Reported => (1..=actions).try_for_each(|number| {
                sessions.iter().try_for_each(|session| self.push_events(session, number))?;
                self.call(is_done).map(drop)
            })?,
        }
        self.close(&sessions).map(|()| sessions)
    }

    pub fn open(&mut self, count: usize) -> Result<Vec<Opened>> {
        let (timeout_seconds, causal_parent) = (Omit::NONE, Omit::NONE);
        let mut mandates = self.mandates.iter().cycle();
        for _ in 0..count {
            let operation = match mandates.next() {
                Some(mandate) => Operation::OpenSession(OpenSession {
                    mandate,
                    timeout_seconds,
                    causal_parent,
                    task_id: Omit::NONE,
                    on_behalf_of: Omit::NONE,
                }),
                None => Operation::OpenReportedSession(OpenReportedSession {
                    agent_id: name!("remote-agent"),
                    so_id: self.new_id(),
                    so_type_id: ORDER,
                    mandate_id: self.new_id(),
                    mission_ref: Omit::NONE,
                    timeout_seconds,
                    causal_parent,
                }),
            };
            self.batch.push(&operation);
        }
        let mut sessions = Vec::new();
        self.call(|outcome| {
            let Outcome::Opened(opened) = outcome else { return false };
            sessions.push(*opened);
            true
        })?;
        Ok(sessions)
    }

    /// As for a real agent, a transition is sent only once its permit has been acknowledged. It
    /// travels with the session's next intent.
    pub fn act(&mut self, sessions: &[Opened], actions: u64) -> Result<()> {
        let mut permitted = vec![None; sessions.len()];
        for number in 1..=actions + 1 {
            let now = gec_os::now();
            for (session, permit) in sessions.iter().zip(&mut permitted) {
                if let Some(idp_id) = permit.take() {
                    self.push_transition(session, number - 1, idp_id)?;
                }
                if number <= actions {
                    *permit = Some(self.push_intent(session, number, now)?);
                }
            }
            self.call(is_as_declared)?;
        }
        Ok(())
    }

    fn act_singly(&mut self, session: &Opened, actions: u64) -> Result<()> {
        for number in 1..=actions {
            let started = Instant::now();
            let idp_id = self.push_intent(session, number, gec_os::now())?;
            self.call(is_as_declared)?;
            self.push_transition(session, number, idp_id)?;
            self.call(is_as_declared)?;
            self.latencies.0.push(started.elapsed());
        }
        Ok(())
    }

    /// Acts with personal data until `is_over`, and at least once. Returns how long each intent and
    /// each outcome took.
    pub fn time_each_call(&mut self, is_over: &dyn Fn() -> bool) -> Result<Latencies> {
        let mut times = Vec::new();
        self.is_personal = true;
        while times.is_empty() || !is_over() {
            let sessions = self.open(1)?;
            for number in 1..=LONG_SESSION {
                let (idp_id, began) =
                    (self.push_intent(&sessions[0], number, gec_os::now())?, Instant::now());
                self.call(is_as_declared)?;
                let permitted = Instant::now();
                self.push_transition(&sessions[0], number, idp_id)?;
                self.call(is_as_declared)?;
                times.extend([permitted - began, permitted.elapsed()]);
                if number % STEPS.len() as u64 == 0 && is_over() {
                    break;
                }
            }
            self.close(&sessions)?;
        }
        Ok(Latencies(times))
    }

    /// It returns once each SAR has its receipt, and that is witnessed.
    pub fn close(&mut self, sessions: &[Opened]) -> Result<()> {
        for &Opened { session_id, .. } in sessions {
            let close = CloseSession { session_id, close_reason: Omit::NONE, end_task: Omit::NONE };
            self.batch.push(&Operation::CloseSession(close));
        }
        self.call(|outcome| matches!(outcome, Outcome::Closed(_))).map(drop)
    }

    fn push_intent(&mut self, session: &Opened, number: u64, now: Time) -> Result<Uuid> {
        let mut metadata = [0; 128];
        let idp = self.intent(session, number, now, &mut metadata)?;
        self.batch.push(&Operation::SubmitIntent(idp));
        Ok(idp.idp_id)
    }

    fn push_transition(&mut self, session: &Opened, number: u64, idp_id: Uuid) -> Result<()> {
        let mut text = [0; 128];
        let metadata = arguments(session, number, self.is_personal, &mut text)?.into();
        let (session_id, action) = (session.session_id, self.step(number).1);
        let done = RecordTransition {
            session_id,
            idp_id,
            action,
            metadata,
            detail: Omit::NONE,
            output: Omit::NONE,
        };
        self.batch.push(&Operation::RecordTransition(done));
        Ok(())
    }

    /// Pushes the [`EVENT_MIX`] of one action.
    pub fn push_events(&mut self, session: &Opened, number: u64) -> Result<()> {
        let (timestamp, mut metadata) = (gec_os::now(), [0; 128]);
        let idp = self.intent(session, number, timestamp, &mut metadata)?;
        let (idp_id, (from_state, action, to_state, _)) = (idp.idp_id, self.step(number));
        let events = [
            Event::IdpSubmitted(idp),
            Event::CedarPermit(CedarPermit {
                so_state: Omit::NONE,
                idp_id,
                policy_reference: Some(name!("orders")),
                counted: Omit::NONE,
                expires_in: Omit::NONE,
            }),
            Event::StateTransitioned(StateTransitioned {
                state_transition_id: self.new_id(),
                idp_id,
                so_id: session.so_id,
                from_state,
                to_state,
                action,
                timestamp,
            }),
            Event::ActionResult(ActionResult {
                idp_id,
                result: ActionStatus::Success,
                output: Omit::NONE,
                detail: Omit::NONE,
            }),
        ];
        let mut text = Vec::with_capacity(1024);
        for event in &events {
            text.clear();
            event.record().encode(&mut text)?;
            let (event_type, record) = (event.kind(), Json::assume_canonical(&text)?);
            let report = ReportEvent { session_id: session.session_id, event_type, record };
            self.batch.push(&Operation::ReportEvent(report));
        }
        Ok(())
    }

    fn intent<'a>(
        &mut self,
        session: &Opened,
        number: u64,
        timestamp: Time,
        metadata: &'a mut [u8],
    ) -> Result<Idp<'a>> {
        let (_, requested_action, _, goal) = self.step(number);
        let goal = Goal { goal_id: self.new_id(), description: Text::new(goal) };
        let basis =
            ReasoningBasis { kind: BasisType::Inference, description: Text::new(REASONING) };
        Ok(Idp {
            idp_id: self.new_id(),
            profile: Omit::NONE,
            session_id: session.session_id,
            so_id: session.so_id,
            mandate_id: session.mandate_id,
            step_sequence: number,
            requested_action,
            hem_urgency: HemUrgency::None,
            timestamp,
            gec_instance_id: self.instance.into(),
            declared_goal: goal.into(),
            reasoning_basis: basis.into(),
            confidence_level: Omit(Ratio::new(0.85)),
            reasoning_mode: Omit::NONE,
            mission_ref: Omit::NONE,
            context_refs: Omit::NONE,
            audit_accessible: Omit::NONE,
            data_residency: Omit::NONE,
            metadata: arguments(session, number, self.is_personal, metadata)?.into(),
        })
    }
}

pub fn is_done(outcome: &Outcome<'_>) -> bool {
    matches!(outcome, Outcome::Done(_))
}

fn is_as_declared(outcome: &Outcome<'_>) -> bool {
    match outcome {
        Outcome::Decided(decided) => decided.decision == CedarOutcome::Permit,
        Outcome::Transitioned(done) => done.match_result == MatchResult::Matched,
        _ => false,
    }
}
