//! The rules in force at one point of the log, and what they make of an intent.

use std::collections::HashMap;

use gec_policy::{Cedar, Question};
use gec_records::event::Event;
use gec_records::event::escalation::TriggerClass;
use gec_records::event::prohibition::{Effect, Tier};
use gec_records::event::registry::{Edge, TimeoutDisposition};
use gec_records::event::session::{CedarOutcome, DenyCode, HemUrgency, Idp};
use gec_records::{Name, Time, name};

use super::{Decision, Intent, Session, Silence};

const MARKER: &str = "[REDACTED:";

#[derive(Default)]
pub(super) struct Rules {
    policy: Option<Cedar>,
    edges: HashMap<Name, Vec<Edge>>,
    /// For each type on which a timeout approves, the seconds that its whole chain has.
    patience: HashMap<Name, u64>,
    prohibitions: HashMap<Name, Prohibition>,
    /// By agent.
    constraints: HashMap<Name, String>,
}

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
    Expired,
    /// The record does not show all that it turned on.
    Unknown,
}

impl Rules {
    pub fn take(&mut self, event: &Event<'_>) {
        match event {
            Event::PolicyLoaded(loaded) => {
                self.policy = Cedar::parse(&loaded.policies.to_string()).ok()
            }
            Event::ObjectTypeRegistered(new) => {
                self.edges.insert(new.so_type_id, new.state_machine.transitions.iter().collect());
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
            Event::AuthorityRestored(restored) => {
                let all = restored.constraints.iter().map(|policies| format!("{policies}\n"));
                self.constraints.insert(restored.agent_id, all.collect());
            }
            _ => {}
        }
    }

    /// What nobody's answer may do for an intent that was escalated `at`.
    pub fn silence(&self, session: &Session, action: Name, state: Name, at: Time) -> Silence {
        let Some(edges) = self.edges.get(&session.so_type_id) else { return Silence::Unknown };
        let edge =
            edges.iter().find(|edge| edge.from == state && edge.cedar_action.covers(&action));
        let is_ordinary = edge.is_some_and(|edge| edge.high_value.0 != Some(true));
        let seconds = self.patience.get(&session.so_type_id).filter(|_| is_ordinary);
        seconds.map_or(Silence::Never, |seconds| Silence::ApprovesFrom(at.plus_seconds(*seconds)))
    }

    /// `recorded` only says which of several prohibitions to name.
    pub fn decide(
        &self,
        session: &Session,
        intent: &Intent,
        idp: &Idp<'_>,
        state: Name,
        recorded: Decision,
    ) -> Expected {
        let (Some(policy), Some(edges)) = (&self.policy, self.edges.get(&session.so_type_id))
        else {
            return Expected::Unknown;
        };
        let (action, deny) =
            (idp.requested_action, |code, by| Expected::Is(Decision::Deny(code, Some(by))));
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
            // The log does not say what a clearance or a rival law made of each prohibition.
            let may_be_lifted = intent.used_clearance || matching(Effect::Require).next().is_some();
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

        let Some(of_session) = &session.constraints else { return Expected::Expired };
        let of_agent = self.constraints.get(&session.agent_id).map_or("", String::as_str);
        let question = Question {
            agent_id: session.agent_id,
            action,
            so_id: session.so_id,
            so_type_id: session.so_type_id,
            state,
            mission_ref: session.mission_ref,
            now: intent.at,
            idp: Some(idp),
            constraints: [of_agent, of_session],
        };
        if intent.has_envelopes && reads_a_marker(policy, &question, idp) {
            return Expected::Redacted;
        }
        let verdict = policy.decide(&question);
        let edge =
            edges.iter().find(|edge| edge.from == state && edge.cedar_action.covers(&action));
        Expected::Is(match (verdict.outcome, edge) {
            (CedarOutcome::Deny, _) => return deny(DenyCode::Policy, verdict.policy),
            (_, None) => return deny(DenyCode::StateMachine, name!("gec:state-machine")),
            (outcome, Some(edge))
                if outcome == CedarOutcome::HemRouted || edge.requires_hem.0 == Some(true) =>
            {
                Decision::Escalate(TriggerClass::CedarRouted)
            }
            _ if idp.hem_urgency == HemUrgency::Required => {
                Decision::Escalate(TriggerClass::AgentEscalated)
            }
            _ => Decision::Permit(Some(verdict.policy)),
        })
    }
}

fn reads_a_marker(policy: &Cedar, question: &Question<'_>, idp: &Idp<'_>) -> bool {
    let in_goal =
        idp.declared_goal.0.is_some_and(|goal| goal.description.to_string().contains(MARKER));
    let in_metadata = idp.metadata.0.is_some_and(|metadata| metadata.as_str().contains(MARKER));
    let members = [
        ("goal", in_goal),
        ("metadata", in_metadata),
        ("rounded_up", in_metadata),
        ("rounded_down", in_metadata),
    ];
    members.into_iter().any(|(member, is_marked)| is_marked && policy.reads(question, member))
}
