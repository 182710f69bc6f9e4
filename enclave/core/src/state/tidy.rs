//! Drops the rows that can no longer matter, so that honest use fills no table.

use gec_records::Time;

use super::State;
use crate::limits::*;

impl State {
    /// It follows entries that never expire, so a replay tidies at the same points.
    pub(super) fn tidy(&mut self, now: Time) {
        if self.head().tidied_at.plus_seconds(TIDY_SECONDS) > now {
            return;
        }
        self.head_mut().tidied_at = now;
        self.counters.retain(|_, counter| counter.matters(now));
        self.members.retain(|_, member| member.matters(now));
        self.constraints.retain(|constraint| constraint.until > now);

        // Records from before then are past every window but a blueprint's, which stays.
        let is_old = |until: &Time| until.plus_seconds(LONGEST_RETENTION_DAYS * DAY) < now;
        if let Some(latest) = self.critical_until.values().copied().filter(is_old).max() {
            self.critical_until.retain(|_, until| !is_old(until));
            let head = self.head_mut();
            head.critical_until = head.critical_until.max(latest);
        }
    }

    /// Drops the revocations and clearances that can no longer matter, if their table is full.
    pub(crate) fn make_room(&mut self, now: Time) {
        if self.revocations.len() == REVOCATIONS {
            let kept_for = MANDATE_SECONDS.saturating_add(CLOCK_SKEW_SECONDS);
            self.revocations.retain(|_, revocation| revocation.at.plus_seconds(kept_for) >= now);
        }
        if self.clearances.is_full() {
            self.clearances.retain(|clearance| clearance.expiry > now);
        }
    }
}
