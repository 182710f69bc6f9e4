//! The Audit Package (GAR 9), and the scope that auditors' rights are limited to.
//!
//! A package can be larger than memory, so it has no type of its own: it is written and read as a
//! stream of [`Section`]s. Its canonical form, less `chain_of_custody`, is:
//!
//! ```text
//! {"attestation_gaps":[…],"audit_alert_records":[…],"auditor_id":…,"cap_violation_records":[…],
//!  "drr_records":[…],"event_log_records":[…],
//!  "evidence":{"attestations":[…],"checkpoint":…,"excluded_sessions":[…],"sessions_opened":…,"skipped":[…]},
//!  "format_version":2,"gec_instance_id":…,"package_id":…,"prd_records":[…],"produced_at":…,
//!  "produced_by":…,"sar_records":[…],"scope":…}
//! ```

use crate::signature::Signature;
use crate::{Digest, Name, Time};

/// In version 1, `excluded_sessions` has no ranges.
pub const PACKAGE_VERSION: u64 = 2;

vocabulary! {
    /// The arrays of a package, in the order in which they are written.
    enum Section {
        /// The `ATTESTATION_GAP_WARNING` records of the sessions in scope.
        AttestationGaps = "attestation_gaps",
        Alerts = "audit_alert_records",
        Violations = "cap_violation_records",
        Drrs = "drr_records",
        /// Each entry of a session in scope, and those that [`EventType::is_in_every_package`].
        ///
        /// [`EventType::is_in_every_package`]: crate::event::EventType::is_in_every_package
        Entries = "event_log_records",
        /// The evidence of each boot, in the order of their `ENCLAVE_ATTESTED` entries.
        Attestations = "attestations",
        /// The numbers in `session_range` that the scope's other limits leave out. Each item is
        /// a number or a [`SessionRange`].
        ExcludedSessions = "excluded_sessions",
        Prds = "prd_records",
        Sars = "sar_records",
    }
}

record! {
    /// A set of sessions. A limit that is null does not apply.
    #[derive(Default, serde::Serialize, serde::Deserialize)]
    struct Scope {
        session_range: Option<SessionRange>,
        so_type_filter: Option<Name>,
        /// When the session opened.
        time_window: Option<TimeWindow>,
    }

    /// Both ends are included. Sessions are numbered from 1.
    #[derive(serde::Serialize, serde::Deserialize)]
    struct SessionRange {
        first: u64,
        last: u64,
    }

    /// Both ends are included.
    #[derive(serde::Serialize, serde::Deserialize)]
    struct TimeWindow {
        from: Time,
        to: Time,
    }

    struct ChainOfCustody {
        package_hash: Digest,
        /// Over the ASCII of `package_hash`.
        kernel_signature: Signature,
        produced_by: Name,
        produced_at: Time,
    }
}

impl Scope {
    pub fn numbers(&self) -> core::ops::RangeInclusive<u64> {
        self.session_range.map_or(1..=u64::MAX, |range| range.first.max(1)..=range.last)
    }

    pub fn times(&self) -> core::ops::RangeInclusive<Time> {
        self.time_window.map_or(Time::MIN..=Time::MAX, |window| window.from..=window.to)
    }

    pub fn holds(&self, number: u64, so_type_id: &Name, opened_at: Time) -> bool {
        self.numbers().contains(&number)
            && self.so_type_filter.is_none_or(|filter| filter == *so_type_id)
            && self.times().contains(&opened_at)
    }

    /// Whether every session that `other` could hold is in this scope.
    pub fn covers(&self, other: &Self) -> bool {
        fn within<T: Ord>(
            outer: core::ops::RangeInclusive<T>,
            inner: core::ops::RangeInclusive<T>,
        ) -> bool {
            outer.start() <= inner.start() && inner.end() <= outer.end()
        }
        within(self.numbers(), other.numbers())
            && within(self.times(), other.times())
            && self.so_type_filter.is_none_or(|filter| other.so_type_filter == Some(filter))
    }
}
