//! What the log shows of the facts that policies read: histories, groups and constraints.

use std::collections::HashMap;

use gec_policy::{Facts, Topic};
use gec_records::event::Event;
use gec_records::event::escalation::HemDecisionReceived;
use gec_records::event::history::{History, Per};
use gec_records::{Amount, Name, Time, Uuid};
use serde::{Deserialize, Serialize};

use super::Session;
use crate::ledger::Ledger;

/// What binds an agent that is removed lapses after this long.
const KEPT_SECONDS: u64 = 366 * 86_400;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Known {
    pub ledger: Ledger,
    groups: HashMap<Name, Vec<Name>>,
    /// From ALE-008, each with the time at which its agent was removed, if it was.
    on_agents: HashMap<Name, (String, Option<Time>)>,
    on_mandates: Vec<Constraint>,
    /// A denial may then be by a constraint that is not here.
    pub may_lack_constraints: bool,
}

#[derive(Serialize, Deserialize)]
struct Constraint {
    mandate: Uuid,
    until: Time,
    /// The escalation whose waiting intent it does not bind.
    spares: Option<Uuid>,
    policies: String,
}

impl Known {
    pub fn take(&mut self, event: &Event<'_>, now: Time) {
        match event {
            Event::GroupsChanged(changed) => {
                self.groups.insert(changed.agent_id, changed.groups.iter().collect());
            }
            Event::AuthorityRestored(restored) => {
                let all = restored.constraints.iter().map(|policies| format!("{policies}\n"));
                self.on_agents.insert(restored.agent_id, (all.collect(), None));
            }
            Event::PrincipalRemoved(old) => {
                self.groups.remove(&old.principal_id);
                self.on_agents.entry(old.principal_id).and_modify(|(_, since)| *since = Some(now));
            }
            Event::PrincipalRegistered(new) => {
                let since =
                    self.on_agents.get_mut(&new.principal_id).and_then(|(_, since)| since.take());
                if since.is_some_and(|since| since.plus_seconds(KEPT_SECONDS) <= now) {
                    self.on_agents.remove(&new.principal_id);
                    self.may_lack_constraints = true;
                }
            }
            _ => {}
        }
    }

    pub fn constrain(
        &mut self,
        session: &mut Session,
        decided: &HemDecisionReceived<'_>,
        now: Time,
    ) {
        let Some(policies) = decided.constraints.0.map(|policies| format!("{policies}\n")) else {
            return;
        };
        // Before version 4 of the log they bound the rest of the session.
        let Some(mut until) = decided.constraints_until.0 else {
            return session.constraints.push_str(&policies);
        };
        let first_held =
            session.line.iter().find(|(_, holder)| *holder == Some(session.owners.agent));
        let Some(&(mandate, _)) = first_held else { return };
        let mut spares = (decided.bind_waiting.0 != Some(true)).then_some(decided.hem_id);
        self.on_mandates.retain(|it| it.until > now);
        let is_same = |it: &mut Constraint| it.mandate == mandate && it.policies == policies;
        for same in self.on_mandates.extract_if(.., is_same) {
            (until, spares) = (until.max(same.until), same.spares.and(spares));
        }
        self.on_mandates.push(Constraint { mandate, until, spares, policies });
    }
}

/// For one decision.
pub(super) struct View<'a> {
    pub known: &'a Known,
    pub session: &'a Session,
    pub now: Time,
    pub sees_all: bool,
    pub has_markers: bool,
    /// The escalation that the intent has waited in.
    pub hem_id: Option<Uuid>,
}

impl Facts for View<'_> {
    fn knows(&self, topic: Topic) -> bool {
        match topic {
            Topic::Originals => !self.has_markers,
            // Who is on a list, and who a user is, stands only in envelopes.
            Topic::Lists | Topic::EndUser => false,
            Topic::Groups => self.sees_all,
            Topic::History(per) => {
                (self.sees_all || (per == Per::Task && self.session.is_whole_task))
                    && self.known.ledger.is_sure(per, &self.session.owners, self.now)
            }
        }
    }

    fn groups(&self) -> &[Name] {
        self.known.groups.get(&self.session.owners.agent).map_or(&[], Vec::as_slice)
    }

    fn total(&self, history: &History) -> Option<Amount> {
        self.known.ledger.total(history, &self.session.owners, self.now)
    }

    fn end_user_in_mandate(&self) -> Option<bool> {
        self.session.end_user_in_mandate
    }

    fn each_constraint(&self, take: &mut dyn FnMut(&str)) {
        for (mandate, holder) in &self.session.line {
            holder
                .and_then(|agent| self.known.on_agents.get(&agent))
                .into_iter()
                .for_each(|(all, _)| take(all));
            let binds = |it: &&Constraint| {
                it.mandate == *mandate
                    && it.until > self.now
                    && (it.spares.is_none() || it.spares != self.hem_id)
            };
            self.known.on_mandates.iter().filter(binds).for_each(|it| take(&it.policies));
        }
    }
}
