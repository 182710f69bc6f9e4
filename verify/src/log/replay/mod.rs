//! Decides each intent again, under the rules then in force, and compares.

mod rules;

use std::collections::HashMap;
use std::fmt;

use gec_records::event::escalation::{DecisionType, TriggerClass};
use gec_records::event::session::{DenyCode, Idp, SessionOpened};
use gec_records::event::{Event, EventType};
use gec_records::json::Json;
use gec_records::retention::Stub;
use gec_records::{Name, Time, Uuid};

use self::rules::{Expected, Rules};
use super::Step;
use crate::finding::Code;
use crate::inquiry::Inquiry;

#[derive(Default)]
pub struct Replay {
    rules: Rules,
    /// Those that this GEC governs, until they close.
    sessions: HashMap<u64, Session>,
    /// The state of each object, where the whole log is in view and none of its moves has expired.
    states: HashMap<Uuid, Name>,
    /// Version 1 decided by other rules.
    log_version: u64,
}

struct Session {
    agent_id: Name,
    so_id: Uuid,
    so_type_id: Name,
    mission_ref: Option<Name>,
    actions: Vec<Name>,
    states: Option<Vec<Name>>,
    /// None once some have expired.
    constraints: Option<String>,
    intent: Option<Intent>,
    has_expired_intent: bool,
    /// From when a timeout may approve the intent that is with a human.
    silence: Silence,
}

#[derive(Clone, Copy)]
enum Silence {
    /// No intent waits, or the record does not show its rules.
    Unknown,
    Never,
    ApprovesFrom(Time),
}

/// One that waits for its decision.
struct Intent {
    id: Uuid,
    record: Vec<u8>,
    at: Time,
    has_envelopes: bool,
    used_clearance: bool,
}

/// A decision, as far as the log shows what made it.
#[derive(Clone, Copy, PartialEq)]
enum Decision {
    Permit(Option<Name>),
    Deny(DenyCode, Option<Name>),
    Escalate(TriggerClass),
}

impl fmt::Display for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let by = |name: Option<Name>| name.map_or(String::new(), |name| format!(" by `{name}`"));
        match *self {
            Self::Permit(policy) => write!(f, "a permit{}", by(policy)),
            Self::Deny(code, cause) => write!(f, "a denial ({code}){}", by(cause)),
            Self::Escalate(class) => write!(f, "an escalation of class {class}"),
        }
    }
}

impl Replay {
    pub fn take(&mut self, inquiry: &mut Inquiry<'_>, step: &Step<'_>) {
        let Some(event) = step.in_effect().filter(|_| step.payload.reported_by.0.is_none()) else {
            return;
        };
        self.rules.take(&event);
        let session = step.payload.session.0.and_then(|number| self.sessions.get_mut(&number));
        match (&event, session) {
            (Event::EnclaveAttested(attested), _) => self.log_version = attested.log_version,
            (Event::ObjectCreated(new), _) => _ = self.states.insert(new.so_id, new.state),
            (Event::ObjectArchived(old), _) => _ = self.states.remove(&old.so_id),
            (Event::StateTransitioned(done), Some(_)) if inquiry.sees_all() => {
                self.states.insert(done.so_id, done.to_state);
            }
            (Event::SessionOpened(opened), _) => self.open(opened),
            (Event::SessionClosing(_), _) => {
                step.payload.session.0.and_then(|number| self.sessions.remove(&number));
            }
            (Event::IdpSubmitted(idp), Some(session)) => {
                session.intent = Some(Intent {
                    id: idp.idp_id,
                    record: step.payload.record.as_bytes().to_vec(),
                    at: step.payload.recorded_at,
                    has_envelopes: step.payload.envelopes.0.is_some(),
                    used_clearance: false,
                });
            }
            (Event::ClearanceUsed(_), Some(Session { intent: Some(intent), .. })) => {
                intent.used_clearance = true;
            }
            (Event::HemDecisionReceived(decided), Some(Session { constraints: Some(all), .. })) => {
                all.extend(decided.constraints.0.map(|policies| format!("{policies}\n")));
            }
            (Event::CedarPermit(permit), _) => {
                let decision = Decision::Permit(permit.policy_reference);
                self.compare(inquiry, step, Some(permit.idp_id), permit.so_state.0, decision);
            }
            (Event::CedarDeny(deny), _) => {
                let decision =
                    Decision::Deny(deny.deny_code, deny.policy_reference.or(deny.record_id));
                self.compare(inquiry, step, Some(deny.idp_id), deny.so_state.0, decision);
            }
            (Event::HemTriggered(raised), _) => {
                let decision = Decision::Escalate(raised.trigger_class);
                self.compare(inquiry, step, raised.idp_id, raised.so_state.0, decision);
            }
            (Event::HemResolved(resolved), Some(session)) => {
                let is_due = match std::mem::replace(&mut session.silence, Silence::Unknown) {
                    Silence::Unknown => true,
                    Silence::Never => false,
                    Silence::ApprovesFrom(due) => due <= step.payload.recorded_at,
                };
                let message =
                    "a timeout approved it, and the rules then in force let none do so yet";
                let is_sound = is_due || resolved.decision_type != DecisionType::AutoApprove;
                inquiry.require(is_sound, Code::DecisionWrong, message);
            }
            (Event::PartialStateDisposition(decided), _) => {
                let object = self.states.get_mut(&decided.so_id);
                object.zip(decided.rollback_target_state).into_iter().for_each(|(at, to)| *at = to);
            }
            _ => {}
        }
    }

    pub fn take_stub(&mut self, inquiry: &mut Inquiry<'_>, stub: &Stub<'_>) {
        let Some(session) = stub.session.0.and_then(|number| self.sessions.get_mut(&number)) else {
            return;
        };
        let expired = &mut inquiry.outcome.counts.decisions_expired;
        match stub.event_type {
            EventType::IdpSubmitted => {
                (*expired, session.has_expired_intent) = (*expired + 1, true)
            }
            EventType::CedarPermit | EventType::CedarDeny | EventType::HemTriggered => {
                *expired += u64::from(session.intent.take().is_some());
            }
            EventType::HemDecisionReceived => session.constraints = None,
            EventType::HemResolved => session.silence = Silence::Unknown,
            EventType::StateTransitioned => _ = self.states.remove(&session.so_id),
            _ => {}
        }
    }

    fn open(&mut self, opened: &SessionOpened<'_>) {
        let Some(terms) = opened.mandate.0 else { return };
        let session = Session {
            agent_id: opened.agent_id,
            so_id: opened.so_id,
            so_type_id: opened.so_type_id,
            mission_ref: opened.mission_ref,
            actions: terms.cedar_actions.iter().collect(),
            states: terms.permitted_states.map(|states| states.iter().collect()),
            constraints: Some(String::new()),
            intent: None,
            has_expired_intent: false,
            silence: Silence::Unknown,
        };
        self.sessions.insert(opened.session_sequence_number, session);
    }

    fn compare(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        step: &Step<'_>,
        idp_id: Option<Uuid>,
        stated: Option<Name>,
        recorded: Decision,
    ) {
        let session = step.payload.session.0.and_then(|number| self.sessions.get_mut(&number));
        let Some(session) = session else { return };
        let Some(intent) = session.intent.take_if(|intent| Some(intent.id) == idp_id) else {
            let is_sound = !matches!(recorded, Decision::Permit(_)) || session.has_expired_intent;
            return inquiry.require(
                is_sound,
                Code::DecisionWrong,
                "it permits no intent that was waiting",
            );
        };
        let known = self.states.get(&session.so_id).copied();
        if let Some((known, stated)) = known.zip(stated).filter(|(known, stated)| known != stated) {
            let message = format_args!(
                "it was decided for the state `{stated}`, and the object was in `{known}`"
            );
            inquiry.fail(Code::DecisionWrong, message);
        }
        let idp = Json::assume_canonical(&intent.record)
            .ok()
            .and_then(|json| json.decode::<Idp<'_>>().ok());
        let expected = match idp.zip(known.or(stated)).filter(|_| self.log_version > 1) {
            Some((idp, state)) => {
                if let Decision::Escalate(_) = recorded {
                    session.silence =
                        self.rules.silence(session, idp.requested_action, state, intent.at);
                }
                self.rules.decide(session, &intent, &idp, state, recorded)
            }
            None => Expected::Unknown,
        };
        // A package leaves out the ALE-008 that put constraints on an agent.
        let is_unseen = !inquiry.sees_all()
            && matches!(recorded, Decision::Deny(_, Some(by)) if by.as_str().starts_with("constraint:"));
        let counts = &mut inquiry.outcome.counts;
        match expected {
            Expected::Redacted => counts.decisions_redacted += 1,
            Expected::Expired => counts.decisions_expired += 1,
            Expected::Is(expected) if expected == recorded => counts.decisions_replayed += 1,
            Expected::Is(expected) if !is_unseen => {
                counts.decisions_replayed += 1;
                let message = format_args!(
                    "the log has {recorded}, and the rules then in force give {expected}"
                );
                inquiry.fail(Code::DecisionWrong, message);
            }
            Expected::Is(_) | Expected::Unknown => counts.decisions_unknown += 1,
        }
    }
}
