//! What policies remember: counters over sliding windows, and the members of lists.

use gec_records::buffer::Full;
use gec_records::event::Event;
use gec_records::event::history::{Counted, END_USERS, History, Measure, Per};
use gec_records::json::List;
use gec_records::{Amount, Time};
use heapless::Vec;
use serde::{Deserialize, Serialize};

use super::apply::{Applied, fits};
use super::{Committed, Session, State, Tag};
use crate::limits::WINDOW_PARTS;

/// The id of a member's data key.
pub(crate) type MemberId = [u8; 16];

/// One history of one task, agent, mandate or user.
///
/// Time is cut into thirtieths of the window. Permits in the same one leave the window together,
/// with the last of them. So none is forgotten early, and the latest is forgotten exactly.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Counter {
    history: Tag,
    /// The agent whose share of the table it takes.
    pub owner: Tag,
    window_millis: u64,
    times: Vec<Time, { WINDOW_PARTS + 2 }>,
    amounts: Vec<Amount, { WINDOW_PARTS + 2 }>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct ListMember {
    pub list: Tag,
    /// For an end user: their open sessions, and the end of the last window that counts for them.
    pub sessions: u32,
    pub until: Time,
}

impl ListMember {
    pub fn matters(&self, now: Time) -> bool {
        self.sessions > 0 || self.until > now
    }
}

fn identity(history: &History) -> Tag {
    Tag::of(&[&[history.measure as u8, history.per as u8], history.name.as_str().as_bytes()])
}

impl Counter {
    /// How many of its oldest parts have left the window.
    fn past(&self, now: Time) -> usize {
        self.times.partition_point(|at| at.plus_millis(self.window_millis) <= now)
    }

    pub fn total(&self, now: Time) -> Amount {
        self.amounts.iter().skip(self.past(now)).fold(Amount::ZERO, |sum, it| sum.plus(*it))
    }

    pub fn matters(&self, now: Time) -> bool {
        self.times.last().is_some_and(|at| at.plus_millis(self.window_millis) > now)
    }

    /// What has left the old window does not come back into a longer one.
    fn slide(&mut self, now: Time, history: &History) {
        let past = self.past(now);
        self.times.drain(..past);
        self.amounts.drain(..past);
        self.window_millis = history.window_seconds.saturating_mul(1000);
    }

    fn add(&mut self, now: Time, amount: Amount) -> Applied {
        let length = self.window_millis.div_ceil(WINDOW_PARTS as u64);
        let part = |at: &Time| at.millis().checked_div(length);
        // Only a change of the window can leave more parts than it has.
        let joins = self.times.is_full() || self.times.last().map(part) == Some(part(&now));
        match self.times.last_mut().zip(self.amounts.last_mut()).filter(|_| joins) {
            Some((at, sum)) => (*at, *sum) = (now, sum.plus(amount)),
            None => fits(self.times.push(now)).and(fits(self.amounts.push(amount)))?,
        }
        Ok(())
    }
}

impl Session {
    /// None for a user's history, if the session has no user.
    pub fn counter_key(&self, history: &History) -> Option<Tag> {
        let (agent, none) = (self.agent_id.as_str().as_bytes(), [0; 16]);
        let (id, agent) = match history.per {
            Per::Task => (self.task_id.unwrap_or(self.id).0, agent),
            Per::Agent => (none, agent),
            Per::Mandate => (self.root_mandate().0, &[][..]),
            Per::User => (self.end_user?.0, &[][..]),
        };
        let kind = [history.measure as u8, history.per as u8];
        Some(Tag::of(&[&kind, &id, agent, b" ", history.name.as_str().as_bytes()]))
    }
}

impl State {
    pub(super) fn apply_to_lists(&mut self, committed: Committed<'_>) -> Applied {
        let Committed { entry, payload, event } = committed;
        match *event {
            Event::PolicyLoaded(loaded) => {
                self.histories.clear();
                for history in loaded.histories.0.iter().flat_map(List::iter) {
                    fits(self.histories.push(history))?;
                    let own = identity(&history);
                    let counters = self.counters.values_mut().filter(|it| it.history == own);
                    counters.for_each(|counter| counter.slide(entry.timestamp, &history));
                }
            }
            Event::GroupsChanged(changed) => {
                let groups = &mut self.principals.get_mut(&changed.agent_id).ok_or(Full)?.groups;
                groups.clear();
                fits(changed.groups.iter().try_for_each(|group| groups.push(group)))?;
            }
            Event::ListChanged(changed) => {
                changed.removed.iter().for_each(|id| _ = self.members.swap_remove(&id.0));
                self.lists.retain(|list| *list != changed.list_id);
                if !changed.dropped && changed.list_id != END_USERS {
                    fits(self.lists.push(changed.list_id))?;
                }
            }
            Event::MemberAdded(added) | Event::EndUserMet(added) => {
                let envelope = payload.envelopes.0.and_then(|all| all.iter().next()).ok_or(Full)?;
                let until = if added.list_id == END_USERS { Time::MIN } else { Time::MAX };
                let member = ListMember { list: Tag::of_name(added.list_id), sessions: 0, until };
                fits(self.members.insert(envelope.key_id.0, member))?;
            }
            Event::Redaction(erased) => _ = self.members.swap_remove(&erased.key_id.0),
            _ => {}
        }
        Ok(())
    }

    pub(super) fn count(&mut self, number: u64, counted: Counted, now: Time) -> Applied {
        let session = self.sessions.get(&number).ok_or(Full)?;
        let history = self.histories.iter().find(|it| it.name == counted.history).ok_or(Full)?;
        let key = session.counter_key(history).ok_or(Full)?;
        if !self.counters.contains_key(&key) {
            let (history, owner) = (identity(history), Tag::of_name(session.agent_id));
            let new = Counter {
                history,
                owner,
                window_millis: 0,
                times: Vec::new(),
                amounts: Vec::new(),
            };
            fits(self.counters.insert(key, new))?;
        }
        let user = session.end_user.filter(|_| history.per == Per::User);
        if let Some(user) = user.and_then(|(id, _)| self.members.get_mut(&id)) {
            user.until = user.until.max(now.plus_seconds(history.window_seconds));
        }
        let counter = self.counters.get_mut(&key).ok_or(Full)?;
        counter.slide(now, history);
        let is_sum = history.measure == Measure::Sum;
        counter.add(now, counted.amount.0.filter(|_| is_sum).unwrap_or(Amount::ONE))
    }

    pub(super) fn end_task(&mut self, number: u64) {
        let Some(session) = self.sessions.get(&number) else { return };
        let of_tasks = self.histories.iter().filter(|history| history.per == Per::Task);
        for key in of_tasks.filter_map(|history| session.counter_key(history)) {
            self.counters.swap_remove(&key);
        }
    }
}
