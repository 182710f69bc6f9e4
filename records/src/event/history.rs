//! What policies remember and look up: histories, groups, lists and end users.

use core::fmt;

use super::session::CedarOutcome;
use crate::envelope::DataKeyId;
use crate::json::{List, Omit, Text};
use crate::{Amount, Name, Uuid};

/// The list on which the GEC itself keeps the end users that it has met.
pub const END_USERS: Name = crate::name!("gec:end-users");
/// No permit leaves the log sooner, so a replay finds all that still counts.
pub const LONGEST_WINDOW_SECONDS: u64 = 90 * 86_400;
/// The units in which a duration is written, with their seconds.
pub const DURATION_UNITS: [(char, u64); 4] = [('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)];

vocabulary! {
    enum Measure { Count = "count", Sum = "sum", Formerly = "formerly" }

    /// Whose permits a history holds together.
    enum Per {
        Task = "task",
        Agent = "agent",
        /// A root mandate, with all that was delegated from it.
        Mandate = "mandate",
        /// An end user, whichever agent acts for them.
        User = "user",
    }
}

record! {
    /// What a policy's `@history` remembers. With the same `name`, `measure` and `per`, a later
    /// policy goes on from what has been counted.
    #[derive(serde::Serialize, serde::Deserialize)]
    struct History {
        name: Name,
        measure: Measure,
        per: Per,
        window_seconds: u64,
    }

    /// What a permit adds to a history.
    struct Counted {
        history: Name,
        /// For a sum. Otherwise it adds one.
        amount: Omit<Amount>,
    }

    /// The history that a denial rested on.
    struct Limit {
        history: History,
        /// With the call that was denied.
        total: Amount,
    }

    /// What would have been decided if the `@shadow` rules were enforced, where that differs.
    struct ShadowDecision {
        idp_id: Uuid,
        decision: CedarOutcome,
        policy_reference: Name,
    }

    /// Replaces all of an agent's groups.
    struct Groups<'a> {
        agent_id: Name,
        groups: List<'a, Name>,
    }

    /// The member is in the entry's envelope, and is known by the id of that envelope's key.
    /// Erasing them destroys the key, and so takes them off the list.
    struct MemberAdded<'a> {
        list_id: Name,
        member: Text<'a>,
    }

    /// It comes before the entries of the members that are added.
    struct ListChanged<'a> {
        list_id: Name,
        changed_by: Name,
        removed: List<'a, DataKeyId>,
        added: u64,
        /// Whether the list itself is gone.
        dropped: bool,
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let History { name, measure, per, window_seconds: seconds } = self.history;
        match measure {
            Measure::Formerly if self.total > Amount::ZERO => write!(f, "`{name}` has happened"),
            Measure::Formerly => write!(f, "`{name}` has not happened"),
            Measure::Count | Measure::Sum => write!(f, "`{name}` would come to {}", self.total),
        }?;
        write!(f, " for this {per}")?;
        let mut units = DURATION_UNITS.into_iter();
        match units.find(|(_, size)| seconds.is_multiple_of(*size)) {
            Some((unit, size)) if seconds < LONGEST_WINDOW_SECONDS => {
                write!(f, " within {}{unit}", seconds.checked_div(size).unwrap_or(seconds))
            }
            _ => Ok(()),
        }
    }
}
