//! What stops an agent whatever the policy says, from version 4 of the log.

use std::collections::{HashMap, HashSet};

use gec_records::event::Event;
use gec_records::event::lifecycle::RevocationSource;
use gec_records::event::prohibition::{CapViolation, Tier, ViolationOutcome};
use gec_records::{Name, Uuid, name};
use serde::{Deserialize, Serialize};

use crate::ledger::Owners;

/// This many Tier 0 violations suspend an agent.
const STRIKES: u64 = 3;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Sanctions {
    stopped: HashSet<Name>,
    strikes: HashMap<Name, u64>,
    /// By session: the root mandate that is stopped until a human has decided on that session.
    holds: HashMap<u64, Uuid>,
}

impl Sanctions {
    /// `session` is the number and the owners of the entry's session, if this GEC governs that.
    pub fn take(&mut self, event: &Event<'_>, session: Option<(u64, Owners)>) {
        match (event, session) {
            (Event::AuthoritySuspended(it), _) => _ = self.stopped.insert(it.agent_id),
            (Event::RecoveryInitiated(it), _) => _ = self.stopped.insert(it.agent_id),
            (Event::SessionRevoked(it), _)
                if it.revocation_source == RevocationSource::CapViolation =>
            {
                self.stopped.insert(it.agent_id);
            }
            (Event::AuthorityRestored(it), _) => {
                self.stopped.remove(&it.agent_id);
                self.strikes.remove(&it.agent_id);
            }
            (Event::RecoveryLapsed(it), _) => _ = self.stopped.remove(&it.principal_id),
            (Event::PrincipalRemoved(it), _) => _ = self.strikes.remove(&it.principal_id),
            (Event::CapViolation(it), Some((_, owners))) if it.tier == Tier::Absolute => {
                *self.strikes.entry(owners.agent).or_default() += 1;
            }
            (Event::HemTriggered(it), Some((number, owners)))
                if it.holds_mandate()
                    && it.policy_reference != Some(name!("gec:partial-state")) =>
            {
                self.holds.insert(number, owners.root_mandate);
            }
            (Event::HemResolved(_) | Event::SessionClosing(_), Some((number, _))) => {
                self.lift(number)
            }
            _ => {}
        }
    }

    pub fn lift(&mut self, session: u64) {
        self.holds.remove(&session);
    }

    /// Why the log must not have `event` here. It has been taken already.
    pub fn objection(&self, event: &Event<'_>, owners: &Owners) -> Option<String> {
        let Owners { agent, root_mandate: root, .. } = owners;
        match event {
            Event::CedarPermit(_) if self.stopped.contains(agent) => {
                Some(format!("it is a permit for `{agent}`, who was suspended or on hold"))
            }
            Event::CedarPermit(_) => self.holds.iter().find(|(_, held)| *held == root).map(|(number, _)| {
                format!("it is a permit under mandate {root}, before a human had decided on session {number}")
            }),
            Event::CapViolation(CapViolation { tier: Tier::Absolute, outcome, .. })
                if *outcome != ViolationOutcome::SessionSuspended && self.strikes.get(agent) >= Some(&STRIKES) =>
            {
                Some(format!("`{agent}` has {STRIKES} Tier 0 violations, and is not suspended"))
            }
            _ => None,
        }
    }
}
