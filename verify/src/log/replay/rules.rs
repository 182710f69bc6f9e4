//! The rules in force at one point of the log, and what they make of an intent.

use std::collections::HashMap;

use gec_policy::{Cedar, DEFAULT_DENY, Judgement, Question, Topic};
use gec_records::event::Event;
use gec_records::event::escalation::TriggerClass;
use gec_records::event::history::History;
use gec_records::event::prohibition::{Effect, Tier};
use gec_records::event::registry::{Edge, TimeoutDisposition};
use gec_records::event::session::{CedarOutcome, DenyCode, HemUrgency, Idp};
use gec_records::{Name, Time, name};
use serde::{Deserialize, Serialize};

use super::facts::View;
use super::{Decision, Intent, Session, Silence};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Rules {
    policy: Policy,
    edges: HashMap<Name, Edges>,
    /// For each type on which a timeout approves, the seconds that its whole chain has.
    patience: HashMap<Name, u64>,
    prohibitions: HashMap<Name, Prohibition>,
}

/// It is carried as its text, and parsed again.
#[derive(Default, Deserialize)]
#[serde(from = "Option<String>")]
struct Policy {
    text: Option<String>,
    parsed: Option<Cedar>,
}

impl From<Option<String>> for Policy {
    fn from(text: Option<String>) -> Self {
        Self { parsed: text.as_deref().and_then(|text| Cedar::parse(text).ok()), text }
    }
}

impl Serialize for Policy {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.text.serialize(serializer)
    }
}

#[derive(Serialize, Deserialize)]
struct Edges(#[serde(with = "crate::carried::each_as_json")] Vec<Edge>);

#[derive(Serialize, Deserialize)]
struct Prohibition {
    pattern: Name,
    tier: Tier,
    effect: Effect,
    so_type_id: Option<Name>,
    is_in_force: bool,
}

pub(super) enum Expected {
    Is(Decision),
    /// A policy read something that was taken out of the log.
    Redacted,
    /// A policy read a history of which some permits are not in the record.
    Uncounted,
    /// The record does not show all that it turned on.
    Unknown,
}

impl Rules {
    pub fn take(&mut self, event: &Event<'_>) {
        match event {
            Event::PolicyLoaded(loaded) => self.policy = Some(loaded.policies.to_string()).into(),
            Event::ObjectTypeRegistered(new) => {
                self.edges
                    .insert(new.so_type_id, Edges(new.state_machine.transitions.iter().collect()));
                self.patience.remove(&new.so_type_id);
                if new.timeout_disposition.0 == Some(TimeoutDisposition::AutoApprove) {
                    let each = new.designation_chain.iter().map(|link| link.timeout_seconds);
                    self.patience.insert(new.so_type_id, each.fold(0, u64::saturating_add));
                }
            }
            Event::ProhibitionRegistered(new) => {
                let prohibition = Prohibition {
                    pattern: new.action_pattern,
                    tier: new.tier,
                    effect: new.effect.0.unwrap_or(Effect::Forbid),
                    so_type_id: new.so_type_id.0,
                    is_in_force: new.tier != Tier::Legal,
                };
                self.prohibitions.insert(new.prohibition_id, prohibition);
            }
            Event::ProhibitionCertified(certified) => {
                let prohibition = self.prohibitions.get_mut(&certified.prohibition_id);
                prohibition.into_iter().for_each(|it| it.is_in_force = true);
            }
            Event::ProhibitionWithdrawn(old) => _ = self.prohibitions.remove(&old.prohibition_id),
            _ => {}
        }
    }

    pub fn set_bounded(&mut self, is_bounded: bool) {
        self.policy.parsed.iter_mut().for_each(|policy| policy.set_bounded(is_bounded));
    }

    /// None if the policy cannot be read.
    pub fn histories(&self) -> Option<&[History]> {
        self.policy.parsed.as_ref().map(Cedar::histories)
    }

    /// None if the type is not in the record.
    fn edge(&self, session: &Session, action: Name, state: Name) -> Option<Option<&Edge>> {
        let mut edges = self.edges.get(&session.so_type_id)?.0.iter();
        Some(edges.find(|edge| edge.from == state && edge.cedar_action.covers(&action)))
    }

    /// What nobody's answer may do for an intent that was escalated `at`.
    pub fn silence(&self, session: &Session, action: Name, state: Name, at: Time) -> Silence {
        let Some(edge) = self.edge(session, action, state) else { return Silence::Unknown };
        let is_ordinary = edge.is_some_and(|edge| edge.high_value.0 != Some(true));
        let seconds = self.patience.get(&session.so_type_id).filter(|_| is_ordinary);
        seconds.map_or(Silence::Never, |seconds| Silence::ApprovesFrom(at.plus_seconds(*seconds)))
    }

    pub fn judge(&self, view: &View<'_>, idp: &Idp<'_>, state: Name) -> Option<Judgement> {
        let session = view.session;
        let question = Question {
            agent_id: session.owners.agent,
            action: idp.requested_action,
            so_id: session.so_id,
            so_type_id: session.so_type_id,
            state,
            mission_ref: session.mission_ref,
            now: view.now,
            idp: Some(idp),
            constraints: ["", &session.constraints],
        };
        Some(self.policy.parsed.as_ref()?.judge(&question, view))
    }

    /// `recorded` only says which of several prohibitions or rules to name.
    pub fn decide(
        &self,
        (session, intent, idp): (&Session, &Intent, &Idp<'_>),
        state: Name,
        judgement: &Judgement,
        recorded: Decision,
    ) -> Expected {
        let (action, verdict) = (idp.requested_action, judgement.verdict);
        let Some(edge) = self.edge(session, action, state) else { return Expected::Unknown };
        let deny = |code, by| Expected::Is(Decision::Deny(code, Some(by)));
        let matching = |effect| {
            self.prohibitions.iter().filter(move |(_, it)| {
                (it.effect == effect && it.is_in_force && it.pattern.covers(&action))
                    && it.so_type_id.is_none_or(|only| only == session.so_type_id)
            })
        };
        let is_cited = |id: &Name| recorded == Decision::Deny(DenyCode::Prohibition, Some(*id));
        if let Some((id, _)) =
            matching(Effect::Forbid).min_by_key(|(id, it)| (!is_cited(id), it.tier, **id))
        {
            // The log does not say what a clearance, a legal basis or a rival law made of each.
            let is_absolute = matching(Effect::Forbid).any(|(_, it)| it.tier == Tier::Operator);
            let may_be_lifted = intent.used_clearance
                || (intent.referral.is_some() && !is_absolute)
                || matching(Effect::Require).next().is_some();
            return if may_be_lifted {
                Expected::Unknown
            } else {
                deny(DenyCode::Prohibition, *id)
            };
        }
        if session.states.as_ref().is_some_and(|states| !states.contains(&state))
            || !session.actions.iter().any(|own| own.covers(&action))
        {
            return deny(DenyCode::Mandate, name!("gec:mandate-scope"));
        }

        let is_denied = verdict.outcome == CedarOutcome::Deny;
        if let Some(topic) = judgement.unjudged {
            // A `forbid` that holds is enough, unless one that is not judged came before it.
            let is_another = matches!(recorded, Decision::Deny(DenyCode::Policy, by) if by != Some(verdict.policy));
            match topic {
                _ if is_denied && verdict.policy != DEFAULT_DENY && !is_another => {}
                Topic::Originals | Topic::Lists | Topic::EndUser => return Expected::Redacted,
                Topic::History(_) => return Expected::Uncounted,
                Topic::Groups => return Expected::Unknown,
            }
        }
        let escalate = |class| Decision::Escalate(class, judgement.approvals);
        Expected::Is(match edge {
            _ if is_denied => return deny(DenyCode::Policy, verdict.policy),
            None => return deny(DenyCode::StateMachine, name!("gec:state-machine")),
            Some(_) if let Some(referral) = &intent.referral => {
                let needed = judgement.approvals.max(referral.approvals_needed);
                match referral.approvals() >= needed {
                    true => Decision::Permit(Some(verdict.policy)),
                    false => Decision::Escalate(TriggerClass::CedarRouted, needed),
                }
            }
            Some(edge)
                if verdict.outcome == CedarOutcome::HemRouted
                    || edge.requires_hem.0 == Some(true) =>
            {
                escalate(TriggerClass::CedarRouted)
            }
            _ if idp.hem_urgency == HemUrgency::Required => escalate(TriggerClass::AgentEscalated),
            _ => Decision::Permit(Some(verdict.policy)),
        })
    }
}
