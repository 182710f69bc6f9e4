//! What a deployment would know when it decides: its lists, its groups and its histories.

use std::collections::{BTreeMap, HashMap, HashSet};

use gec_audit::ledger::{Ledger, Owners};
use gec_policy::{Facts, Judgement, Topic, subject_tag};
use gec_records::event::history::History;
use gec_records::json::Text;
use gec_records::{Amount, Name, Time};

/// A member or a user, in the form that is the same for each way of writing them.
pub type Subject = [u8; 16];

pub fn subject(name: &str) -> Subject {
    subject_tag(Text::new(name)).0
}

#[derive(Default)]
pub struct World {
    /// By agent.
    pub groups: HashMap<Name, Vec<Name>>,
    names: Vec<Name>,
    members: BTreeMap<Name, HashSet<Subject>>,
    pub(super) ledger: Ledger,
}

impl World {
    pub fn set_list<'a>(&mut self, list: Name, members: impl Iterator<Item = &'a str>) {
        self.members.insert(list, members.map(subject).collect());
        self.names = self.members.keys().copied().collect();
    }

    /// Counts what a permit adds. Returns false if an amount is not known.
    pub(super) fn count(&mut self, judgement: &Judgement, owners: &Owners, now: Time) -> bool {
        for addition in &judgement.additions {
            let history = self.ledger.histories().get(addition.history).copied();
            if let Some((history, amount)) = history.zip(addition.amount) {
                self.ledger.add(&history, owners, amount, now);
            }
        }
        judgement.additions.iter().all(|addition| addition.amount.is_some())
    }
}

/// For one decision.
pub(super) struct View<'a> {
    pub world: &'a World,
    pub owners: &'a Owners,
    pub now: Time,
    /// Who they are, and whether the mandate names them.
    pub end_user: Option<(Subject, bool)>,
    pub unknown: &'a [Topic],
}

impl Facts for View<'_> {
    fn knows(&self, topic: Topic) -> bool {
        !self.unknown.contains(&topic)
    }

    fn groups(&self) -> &[Name] {
        self.world.groups.get(&self.owners.agent).map_or(&[], Vec::as_slice)
    }

    fn total(&self, history: &History) -> Option<Amount> {
        self.world.ledger.total(history, self.owners, self.now)
    }

    fn lists(&self) -> &[Name] {
        &self.world.names
    }

    fn is_listed(&self, list: Name, value: Text<'_>) -> bool {
        self.world.members.get(&list).is_some_and(|members| members.contains(&subject_tag(value).0))
    }

    fn end_user_in_mandate(&self) -> Option<bool> {
        self.end_user.map(|(_, in_mandate)| in_mandate)
    }

    fn is_end_user(&self, value: Text<'_>) -> bool {
        self.end_user.is_some_and(|(user, _)| user == subject_tag(value).0)
    }
}
