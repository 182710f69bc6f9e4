//! The histories that policies remember, counted again from permits.

use std::collections::HashMap;

use gec_records::event::history::{History, Measure, Per};
use gec_records::event::session::SessionOpened;
use gec_records::{Amount, Name, Time, Uuid};
use serde::{Deserialize, Serialize};

/// Permits in the same one of this many parts of a window leave it with the last of them.
const PARTS: u64 = 30;
/// A counter whose window has grown may have this many. Further permits join the last.
const MOST_PARTS: usize = 32;

/// Whom a session's permits count for.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Owners {
    pub task: Uuid,
    pub agent: Name,
    pub root_mandate: Uuid,
    pub user: Option<[u8; 16]>,
}

impl Owners {
    pub fn of(opened: &SessionOpened<'_>) -> Self {
        let root = opened.mandate.0.and_then(|terms| terms.ancestors.iter().next());
        Self {
            task: opened.task_id.0.unwrap_or(opened.session_id),
            agent: opened.agent_id,
            root_mandate: root.unwrap_or(opened.mandate_id),
            user: opened.end_user.0.map(|user| user.key_id.0),
        }
    }

    fn key(&self, history: &History) -> Option<Key> {
        let owner = match history.per {
            Per::Task => (self.task.0, Some(self.agent)),
            Per::Agent => ([0; 16], Some(self.agent)),
            Per::Mandate => (self.root_mandate.0, None),
            Per::User => (self.user?, None),
        };
        Some(Key { history: (history.name, history.measure, history.per), owner })
    }
}

#[derive(PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Key {
    history: (Name, Measure, Per),
    owner: ([u8; 16], Option<Name>),
}

#[derive(Serialize, Deserialize)]
struct Counter {
    window_millis: u64,
    parts: Vec<(Time, Amount)>,
    /// Until then, a permit that has been deleted may still count.
    unsure_until: Time,
}

impl Counter {
    fn live(&self, now: Time) -> impl Iterator<Item = (Time, Amount)> {
        self.parts.iter().copied().filter(move |(at, _)| at.plus_millis(self.window_millis) > now)
    }

    fn doubt(&mut self, now: Time, windows: u64) {
        let lasts = windows * self.window_millis + self.window_millis.div_ceil(PARTS);
        self.unsure_until = self.unsure_until.max(now.plus_millis(lasts));
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Ledger {
    histories: Vec<History>,
    counters: HashMap<Key, Counter>,
    /// How many counters were left when the spent ones were last dropped.
    kept: usize,
}

impl Ledger {
    pub fn histories(&self) -> &[History] {
        &self.histories
    }

    /// A new policy. What has left a window does not come back into a longer one.
    pub fn load(&mut self, histories: &[History], now: Time) {
        self.histories = histories.to_vec();
        for (key, counter) in &mut self.counters {
            let same = histories.iter().find(|it| (it.name, it.measure, it.per) == key.history);
            let Some(window) = same.map(|it| it.window_seconds.saturating_mul(1000)) else {
                continue;
            };
            counter.parts = counter.live(now).collect();
            if std::mem::replace(&mut counter.window_millis, window) != window
                && counter.unsure_until > now
            {
                counter.doubt(now, 2);
            }
        }
    }

    /// None for a user's history, if there is no user.
    pub fn total(&self, history: &History, owners: &Owners, now: Time) -> Option<Amount> {
        let parts =
            self.counters.get(&owners.key(history)?).into_iter().flat_map(|it| it.live(now));
        Some(parts.fold(Amount::ZERO, |sum, (_, amount)| sum.plus(amount)))
    }

    pub fn add(&mut self, history: &History, owners: &Owners, amount: Amount, now: Time) {
        let Some(counter) = self.counter(history, owners, now) else { return };
        counter.parts = counter.live(now).collect();
        let part = |at: Time| at.millis().checked_div(counter.window_millis.div_ceil(PARTS));
        let is_full = counter.parts.len() >= MOST_PARTS;
        let joined = counter.parts.pop_if(|(at, _)| is_full || part(*at) == part(now));
        counter.parts.push((now, joined.map_or(amount, |(_, sum)| sum.plus(amount))));
    }

    pub fn end_task(&mut self, owners: &Owners) {
        let of_tasks = self.histories.iter().filter(|history| history.per == Per::Task);
        of_tasks
            .filter_map(|history| owners.key(history))
            .for_each(|key| _ = self.counters.remove(&key));
    }

    /// For a permit that has been deleted, and may have added to any history.
    pub(crate) fn add_unknown(&mut self, owners: &Owners, at: Time) {
        for history in self.histories.clone() {
            self.counter(&history, owners, at).into_iter().for_each(|counter| counter.doubt(at, 1));
        }
    }

    pub(crate) fn is_sure(&self, per: Per, owners: &Owners, now: Time) -> bool {
        let histories = self.histories.iter().filter(|history| history.per == per);
        let mut counters = histories.filter_map(|history| self.counters.get(&owners.key(history)?));
        counters.all(|counter| counter.unsure_until <= now)
    }

    fn counter(&mut self, history: &History, owners: &Owners, now: Time) -> Option<&mut Counter> {
        if self.counters.len() > 2 * self.kept + 1024 {
            self.counters.retain(|_, it| it.unsure_until > now || it.live(now).next().is_some());
            self.kept = self.counters.len();
        }
        let window_millis = history.window_seconds.saturating_mul(1000);
        let new = || Counter { window_millis, parts: Vec::new(), unsure_until: Time::MIN };
        Some(self.counters.entry(owners.key(history)?).or_insert_with(new))
    }
}
