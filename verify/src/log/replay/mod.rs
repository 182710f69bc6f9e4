//! Decides each intent again, under the rules then in force, and compares.

mod compare;
mod facts;
mod rules;
mod sanction;

use std::collections::{BTreeSet, HashMap};

use gec_records::event::escalation::DecisionType;
use gec_records::event::instance::PolicyLoaded;
use gec_records::event::session::{CedarPermit, SessionOpened};
use gec_records::event::{Event, EventType};
use gec_records::retention::Stub;
use gec_records::{Amount, Name, Time, Uuid};
use serde::{Deserialize, Serialize};

use self::compare::Decision;
use self::facts::Known;
use self::rules::Rules;
use self::sanction::Sanctions;
use super::Step;
use crate::finding::Code;
use crate::inquiry::Inquiry;
use crate::ledger::Owners;

#[derive(Default, Serialize, Deserialize)]
pub struct Replay {
    rules: Rules,
    known: Known,
    sanctions: Sanctions,
    /// Those that this GEC governs, until they close.
    sessions: HashMap<u64, Session>,
    /// The state of each object, where the whole log is in view and none of its moves has expired.
    states: HashMap<Uuid, Name>,
    /// Version 1 decided by other rules. Before 4, an approval was itself the permit.
    log_version: u64,
}

#[derive(Serialize, Deserialize)]
struct Session {
    owners: Owners,
    is_whole_task: bool,
    end_user_in_mandate: Option<bool>,
    /// The mandates from the root down to its own, each with its holder if the log names that.
    line: Vec<(Uuid, Option<Name>)>,
    so_id: Uuid,
    so_type_id: Name,
    mission_ref: Option<Name>,
    actions: Vec<Name>,
    states: Option<Vec<Name>>,
    constraints: String,
    intent: Option<Intent>,
    has_expired_intent: bool,
    /// From when a timeout may approve the intent that is with a human.
    silence: Silence,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Silence {
    /// No intent waits, or the record does not show its rules.
    Unknown,
    Never,
    ApprovesFrom(Time),
}

/// One that waits for its decision.
#[derive(Serialize, Deserialize)]
struct Intent {
    id: Uuid,
    record: Vec<u8>,
    has_markers: bool,
    used_clearance: bool,
    referral: Option<Referral>,
}

#[derive(Serialize, Deserialize)]
struct Referral {
    hem_id: Uuid,
    approvals_needed: u64,
    approvers: BTreeSet<Name>,
    /// Then the timeout may be the one approval.
    is_exhausted: bool,
}

impl Referral {
    fn approvals(&self) -> u64 {
        (self.approvers.len() as u64).max(self.is_exhausted.into())
    }
}

impl Session {
    fn of(opened: &SessionOpened<'_>) -> Option<Self> {
        let terms = opened.mandate.0?;
        let mut holders = terms.holders.0.iter().flat_map(|all| all.iter());
        let above = terms.ancestors.iter().map(|id| (id, holders.next()));
        Some(Self {
            owners: Owners::of(opened),
            is_whole_task: opened.task_id.0.is_none(),
            end_user_in_mandate: opened.end_user.0.map(|user| user.in_mandate),
            line: above.chain([(opened.mandate_id, Some(opened.agent_id))]).collect(),
            so_id: opened.so_id,
            so_type_id: opened.so_type_id,
            mission_ref: opened.mission_ref,
            actions: terms.cedar_actions.iter().collect(),
            states: terms.permitted_states.map(|states| states.iter().collect()),
            constraints: String::new(),
            intent: None,
            has_expired_intent: false,
            silence: Silence::Unknown,
        })
    }

    fn referral(&mut self) -> Option<&mut Referral> {
        self.intent.as_mut()?.referral.as_mut()
    }
}

impl Replay {
    pub fn take(&mut self, inquiry: &mut Inquiry<'_>, step: &Step<'_>) {
        let Some(event) = step.in_effect().filter(|_| step.payload.reported_by.0.is_none()) else {
            return;
        };
        let (number, now) = (step.payload.session.0, step.payload.recorded_at);
        let session = number.and_then(|number| self.sessions.get_mut(&number));
        let owners = session.as_ref().map(|session| session.owners);
        self.rules.take(&event);
        self.known.take(&event, now);
        self.sanctions.take(&event, number.zip(owners));
        let judged = owners.filter(|_| self.log_version >= 4 && inquiry.sees_all());
        if let Some(objection) = judged.and_then(|owners| self.sanctions.objection(&event, &owners))
        {
            inquiry.fail(Code::DecisionWrong, objection);
        }
        match (&event, session) {
            (Event::EnclaveAttested(attested), _) => self.log_version = attested.log_version,
            (Event::PolicyLoaded(loaded), _) => self.load(inquiry, loaded, now),
            (Event::ObjectCreated(new), _) if inquiry.sees_all() => {
                _ = self.states.insert(new.so_id, new.state)
            }
            (Event::ObjectArchived(old), _) => _ = self.states.remove(&old.so_id),
            (Event::StateTransitioned(done), Some(_)) if inquiry.sees_all() => {
                self.states.insert(done.so_id, done.to_state);
            }
            (Event::SessionOpened(opened), _) => {
                self.sessions
                    .extend(Session::of(opened).map(|it| (opened.session_sequence_number, it)));
            }
            (Event::SessionClosing(closing), Some(session)) => {
                if session.is_whole_task || closing.task_ended.0 == Some(true) {
                    self.known.ledger.end_task(&session.owners);
                }
                number.and_then(|number| self.sessions.remove(&number));
            }
            (Event::IdpSubmitted(idp), Some(session)) => {
                session.intent = Some(Intent {
                    id: idp.idp_id,
                    record: step.payload.record.as_bytes().to_vec(),
                    has_markers: step.payload.has_markers(),
                    used_clearance: false,
                    referral: None,
                });
            }
            (Event::ClearanceUsed(_), Some(Session { intent: Some(intent), .. })) => {
                intent.used_clearance = true;
            }
            (Event::HemDecisionReceived(decided), Some(session)) => {
                self.known.constrain(session, decided, now);
                let approved = session.referral().filter(|_| decided.decision_type.approves());
                approved.map(|referral| referral.approvers.insert(decided.principal_id));
            }
            (Event::HemChainExhausted(_), Some(session)) => {
                session.referral().into_iter().for_each(|referral| referral.is_exhausted = true);
            }
            (Event::CedarPermit(_) | Event::CedarDeny(_) | Event::HemTriggered(_), Some(_)) => {
                self.compare(inquiry, step);
                if let (Event::CedarPermit(permit), Some(owners)) = (&event, owners) {
                    self.count(permit, &owners, now);
                }
            }
            (Event::HemResolved(resolved), Some(session)) => {
                let is_due = match std::mem::replace(&mut session.silence, Silence::Unknown) {
                    Silence::Unknown => true,
                    Silence::Never => false,
                    Silence::ApprovesFrom(due) => due <= now,
                };
                let message =
                    "a timeout approved it, and the rules then in force let none do so yet";
                let is_sound = is_due || resolved.decision_type != DecisionType::AutoApprove;
                inquiry.require(is_sound, Code::DecisionWrong, message);
                let undecided = session.intent.take_if(|intent| intent.referral.is_some());
                let is_owed = undecided.is_some() && resolved.decision_type.approves();
                let message = "it approves an intent that was not put to the rules again";
                inquiry.require(!is_owed || self.log_version < 4, Code::DecisionWrong, message);
            }
            (Event::PartialStateDisposition(decided), _) => {
                let object = self.states.get_mut(&decided.so_id);
                object.zip(decided.rollback_target_state).into_iter().for_each(|(at, to)| *at = to);
            }
            _ => {}
        }
    }

    pub fn take_stub(&mut self, inquiry: &mut Inquiry<'_>, stub: &Stub<'_>) {
        let Some((number, session)) =
            stub.session.0.and_then(|it| Some((it, self.sessions.get_mut(&it)?)))
        else {
            return;
        };
        let expired = &mut inquiry.outcome.counts.decisions_expired;
        match stub.event_type {
            EventType::IdpSubmitted => {
                (*expired, session.has_expired_intent) = (*expired + 1, true)
            }
            EventType::CedarPermit | EventType::CedarDeny | EventType::HemTriggered => {
                *expired += u64::from(session.intent.take().is_some());
                session.has_expired_intent |= stub.event_type == EventType::HemTriggered;
                if stub.event_type == EventType::CedarPermit {
                    self.known.ledger.add_unknown(&session.owners, stub.timestamp);
                }
            }
            EventType::HemDecisionReceived | EventType::HemChainExhausted => {
                self.known.may_lack_constraints = true;
                (session.intent, session.has_expired_intent) = (None, true);
            }
            EventType::HemResolved => {
                session.silence = Silence::Unknown;
                self.sanctions.lift(number);
            }
            EventType::StateTransitioned => _ = self.states.remove(&session.so_id),
            _ => {}
        }
    }

    fn load(&mut self, inquiry: &mut Inquiry<'_>, loaded: &PolicyLoaded<'_>, now: Time) {
        let stated: Vec<_> = loaded.histories.0.iter().flat_map(|all| all.iter()).collect();
        let agree =
            [("histories", self.rules.histories().is_none_or(|declared| declared == stated))];
        inquiry.compare(Code::PolicyMismatch, "the policy's @history annotations", &agree);
        self.known.ledger.load(&stated, now);
    }

    fn count(&mut self, permit: &CedarPermit<'_>, owners: &Owners, now: Time) {
        let ledger = &mut self.known.ledger;
        for counted in permit.counted.0.iter().flat_map(|all| all.iter()) {
            if let Some(&history) = ledger.histories().iter().find(|it| it.name == counted.history)
            {
                ledger.add(&history, owners, counted.amount.0.unwrap_or(Amount::ONE), now);
            }
        }
    }
}
