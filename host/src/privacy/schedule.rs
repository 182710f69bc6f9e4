//! What the enclave has said of when entries may expire, so that a run reads only what may be due.
//!
//! It only saves time. Without it, the next run reads the whole journal.

use gec_records::Time;
use gec_records::event::EventType;
use serde::{Deserialize, Serialize};

use super::log::{of_type, unless_away};
use crate::Error;
use crate::journal::{Anchor, load, save};
use crate::serving::Serving;

pub(super) const DAY_SECONDS: u64 = 86_400;

/// Batches that follow one another, and the earliest time at which an entry in them may expire.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Stretch {
    pub start: u64,
    pub end: u64,
    pub due_at: Time,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Schedule {
    /// When the last run began, and the size of the log then.
    pub last_run: Option<(Time, u64)>,
    /// In order. Those in which nothing will ever expire are left out.
    pub stretches: Vec<Stretch>,
    /// Where the batches start that no run has found old enough to offer.
    pub frontier: Option<u64>,
}

impl Schedule {
    pub fn load(serving: &Serving) -> Result<Self, Error> {
        let files = &serving.config.files;
        let Ok(Some((anchor, mut schedule))) = load::<(Anchor, Self)>(&files.expiry_schedule())
        else {
            return Ok(Self::default());
        };
        if unless_away(anchor.is_in(&files.journal()))? == Some(false) {
            return Ok(Self::default());
        }
        // Only the settings can make a window shorter.
        let since = of_type(EventType::Configured, schedule.last_run.map_or(0, |(_, size)| size));
        if !serving.read(|store| store.page(&since))?.is_empty() {
            schedule = Self { last_run: schedule.last_run, ..Self::default() };
        }
        Ok(schedule)
    }

    /// `anchor` must be no earlier than the last entry that the run depended on.
    pub fn save(&self, serving: &Serving, anchor: &Anchor) -> Result<(), Error> {
        save(&serving.config.files.expiry_schedule(), &(anchor, self))
    }

    /// A clock that was once far ahead does not stop expiry.
    pub fn is_due(&self, now: Time) -> bool {
        self.last_run.is_none_or(|(at, _)| now.seconds().abs_diff(at.seconds()) >= DAY_SECONDS)
    }
}
