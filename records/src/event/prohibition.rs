//! Prohibitions (draft-sato-soos-cap), and their entries (GAR 8.4).

use super::escalation::DecisionType;
use super::registry::ConflictResolution;
use crate::json::{List, Omit, Text};
use crate::key::KeyId;
use crate::{Digest, Name, Time, Uuid};

numbered! {
    enum Tier { Absolute = 0, Legal = 1, Operator = 2 }
}

vocabulary! {
    enum DisclosureLevel { Full = "FULL", Redacted = "REDACTED", CountOnly = "COUNT_ONLY" }

    /// A Tier 1 record either forbids an action, or says that a jurisdiction requires it.
    enum Effect { Forbid = "FORBID", Require = "REQUIRE" }

    enum ViolationOutcome {
        Refused = "REFUSED",
        SessionSuspended = "SESSION_SUSPENDED",
        HemFired = "HEM_FIRED",
    }

    enum AuthorityType {
        CourtOrder = "COURT_ORDER",
        Statutory = "STATUTORY",
        Regulatory = "REGULATORY",
        Treaty = "TREATY",
        Clearance = "PCR",
    }
}

record! {
    struct Prohibition<'a> {
        /// It is also the `record_id` of the decisions that it causes.
        prohibition_id: Name,
        tier: Tier,
        prohibition_class: Name,
        /// A final `*` stands for any ending.
        action_pattern: Name,
        /// `FORBID` if not given.
        effect: Omit<Effect>,
        jurisdiction: Omit<Name>,
        /// Only a Tier 2 record can be limited to one type.
        so_type_id: Omit<Name>,
        authority_ref: Text<'a>,
        review_date: Omit<Time>,
        /// `FULL` if not given.
        disclosure_level: Omit<DisclosureLevel>,
    }

    struct ProhibitionRef {
        prohibition_id: Name,
        principal_id: Name,
    }

    /// Lifts one Tier 0-B or Tier 1 prohibition for one agent, for a time.
    struct Clearance<'a> {
        pcr_id: Name,
        prohibition_id: Name,
        agent_id: Name,
        authority_ref: Text<'a>,
        expiry: Time,
    }

    struct ClearanceUsed {
        idp_id: Uuid,
        pcr_id: Name,
        prohibition_id: Name,
    }

    struct CapViolation {
        violation_id: Uuid,
        session_id: Uuid,
        agent_id: Option<Name>,
        tier: Tier,
        prohibition_id: Name,
        action: Name,
        outcome: ViolationOutcome,
        timestamp: Time,
    }

    struct CapHumanViolation {
        violation_id: Uuid,
        session_id: Uuid,
        hem_id: Uuid,
        tier: Tier,
        prohibition_id: Name,
        decision: DecisionType,
        action: Name,
        outcome: ViolationOutcome,
        timestamp: Time,
    }

    struct CapConflict<'a> {
        conflict_id: Uuid,
        conflicting_jurisdictions: List<'a, Name>,
        resolution_method: ConflictResolution,
        hem_id: Option<Uuid>,
        timestamp: Time,
    }

    struct LegalBasis<'a> {
        authority_type: AuthorityType,
        authority_ref: Text<'a>,
        jurisdiction: Name,
        expiry: Time,
        document_hash: Digest,
    }

    struct LegalBasisRecorded<'a> {
        hem_id: Uuid,
        principal_id: Name,
        legal_basis: LegalBasis<'a>,
        timestamp: Time,
    }

    struct SessionCapSuspended {
        session_id: Uuid,
        violation_id: Uuid,
        record_id: Option<Name>,
        suspended_at: Time,
    }

    struct TransparencyViolation<'a> {
        detail: Text<'a>,
        timestamp: Time,
    }

    struct PtdQueried {
        requester_id: Name,
        timestamp: Time,
        ptd_version: u64,
        cedar_policy_hash: Digest,
    }

    /// The Policy Transparency Disclosure. It is signed as `kernel_signature`.
    struct Disclosure<'a> {
        ptd_version: u64,
        gec_instance_id: KeyId,
        cedar_policy_hash: Digest,
        generated_at: Time,
        conflict_resolution: ConflictResolution,
        primary_jurisdiction: Option<Name>,
        active_prohibitions: List<'a, DisclosedProhibition<'a>>,
        /// How many more are in force, disclosed as `COUNT_ONLY`.
        undisclosed_count: u64,
    }

    /// A `REDACTED` record has no pattern and no authority.
    struct DisclosedProhibition<'a> {
        record_id: Name,
        prohibition_class: Name,
        tier: Tier,
        effect: Effect,
        jurisdiction: Option<Name>,
        action_pattern: Option<Name>,
        authority_ref: Option<Text<'a>>,
        effective_date: Time,
        review_date: Option<Time>,
        disclosure_level: DisclosureLevel,
    }
}
