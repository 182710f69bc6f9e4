//! Entries that say who may act, on what, and under which mandate.

use super::lifecycle::{AggregationRule, ResourceType};
use crate::json::{List, Omit, Ratio, Text};
use crate::key::PublicKey;
use crate::{Name, Time, Uuid};

vocabulary! {
    /// GAR 5: the roles are not interchangeable, and a principal has one.
    enum Role {
        Operator = "OPERATOR",
        Agent = "AGENT",
        EventSource = "EVENT_SOURCE",
        /// Sends CAEP and RISC Security Event Tokens.
        Transmitter = "TRANSMITTER",
        Hem = "HEM",
        Audit = "AUDIT",
        ExternalAuditor = "VERIFIED_EXTERNAL_AUDITOR",
        /// An operator who keeps the registry and can stop agents, and no more.
        GovernanceAdmin = "GOVERNANCE_ADMIN",
    }

    /// What happens to an escalation that nobody in the designation chain decides in time.
    enum TimeoutDisposition {
        Terminate = "TERMINATE",
        Suspend = "SUSPEND",
        AutoApprove = "AUTO_APPROVE",
    }

    /// How a Tier 1 prohibition of one jurisdiction is weighed against another's requirement.
    enum ConflictResolution {
        MostProtective = "MOST_PROTECTIVE",
        PrimaryJurisdiction = "PRIMARY_JURISDICTION",
        Hem = "HEM",
    }
}

record! {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Settings {
        /// GAR 6.4. Audit Principals are warned 30 days before a SAR is this old.
        sar_retention_days: u64,
        /// GAR 12.10. Below this score, authority is restored only with constraints.
        reauthorization_threshold: Ratio,
        conflict_resolution: ConflictResolution,
        primary_jurisdiction: Option<Name>,
    }

    struct Principal<'a> {
        principal_id: Name,
        principal_type: Role,
        key: PublicKey,
        /// Where an Audit Principal's alerts are pushed. Without one, it polls.
        delivery_url: Omit<&'a str>,
        /// Whom `principal_id` is a pseudonym of. It is logged in an envelope, and can be erased.
        person: Omit<Text<'a>>,
        /// Where an agent's records originate, or where a reader takes them.
        jurisdiction: Omit<Name>,
    }

    struct PrincipalRef {
        principal_id: Name,
    }

    /// A Sovereign Object type. Once registered it never changes: a new version has a new id.
    struct ObjectType<'a> {
        so_type_id: Name,
        state_machine: StateMachine<'a>,
        designation_chain: List<'a, Designation>,
        /// `TERMINATE` if not given.
        timeout_disposition: Omit<TimeoutDisposition>,
    }

    struct StateMachine<'a> {
        states: List<'a, Name>,
        initial_state: Name,
        transitions: List<'a, Edge>,
        /// States in which a revoked session leaves nothing half done. Final states are, too.
        breakpoint_states: List<'a, Name>,
    }

    struct Edge {
        from: Name,
        to: Name,
        /// A final `*` stands for any ending. The first edge that matches is taken.
        cedar_action: Name,
        requires_hem: Omit<bool>,
        /// It is never approved by a timeout.
        high_value: Omit<bool>,
        irreversible: Omit<bool>,
    }

    #[derive(serde::Serialize, serde::Deserialize)]
    struct Designation {
        principal_id: Name,
        timeout_seconds: u64,
    }

    struct ObjectCreated {
        so_id: Uuid,
        so_type_id: Name,
        state: Name,
        created_by: Name,
    }

    struct ObjectTypeRef {
        so_type_id: Name,
    }

    struct ObjectRef {
        so_id: Uuid,
    }

    struct MandateDelegated<'a> {
        session_id: Uuid,
        parent_mandate_id: Uuid,
        mandate_id: Uuid,
        recipient_id: Name,
        cedar_actions: List<'a, Name>,
        expires_at: Time,
    }

    /// Names one mandate, or a mission and so every mandate that cites it.
    struct MandateRevoked<'a> {
        mandate_id: Option<Uuid>,
        mission_ref: Option<Name>,
        /// Whether child mandates fall with it.
        cascade: bool,
        /// When the table of revocations is full: the object on which every mandate so far falls.
        all_on_object: Omit<Uuid>,
        revoked_by: Name,
        reason: Text<'a>,
    }

    struct NarrowingViolation<'a> {
        session_id: Uuid,
        parent_mandate_id: Uuid,
        recipient_id: Name,
        detail: Text<'a>,
    }

    struct ClusterCreated {
        cluster_id: Uuid,
        orchestrator_session_id: Uuid,
        aggregation_rule: AggregationRule,
        quorum: Option<u64>,
        resource_type: ResourceType,
        budget: u64,
    }
}
