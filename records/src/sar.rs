//! The Session Audit Record (GAR 6.2).

use crate::event::escalation::{DecisionType, TriggerClass, TriggerSource};
use crate::event::prohibition::{Tier, ViolationOutcome};
use crate::event::{EventType, session::CedarOutcome};
use crate::json::{List, Omit, Text};
use crate::key::KeyId;
use crate::{Digest, Name, Time, Uuid};

vocabulary! {
    enum CloseReason {
        NormalCompletion = "NORMAL_COMPLETION",
        TerminateDecision = "TERMINATE_DECISION",
        MandateExpiry = "MANDATE_EXPIRY",
        SessionTimeout = "SESSION_TIMEOUT",
        Error = "ERROR",
        CapSuspension = "CAP_SUSPENSION",
    }

    enum GovernanceDecision {
        Allow = "ALLOW",
        Deny = "DENY",
        Escalate = "ESCALATE",
        Suspend = "SUSPEND",
    }

    enum Note { AttestationGapWarning = "ATTESTATION_GAP_WARNING" }
}

record! {
    struct Sar<'a> {
        sar_id: Uuid,
        gec_instance_id: KeyId,
        session_id: Uuid,
        session_sequence_number: u64,
        agent_id: Name,
        so_id: Uuid,
        so_type_id: Name,
        mandate_id: Uuid,
        mission_ref: Option<Name>,
        /// The policy set in force when the session opened.
        cedar_policy_hash: Digest,
        /// Present if a registered source reported the session, and the GEC did not decide it.
        reported_by: Omit<Name>,
        open_timestamp: Time,
        close_timestamp: Time,
        close_reason: CloseReason,
        causal_parent_id: Option<Uuid>,
        governance_decision: GovernanceDecision,
        idp_submissions: List<'a, IdpSummary<'a>>,
        hem_events: List<'a, HemSummary>,
        state_transitions: List<'a, TransitionSummary>,
        cap_violations: List<'a, ViolationSummary>,
        ale_events: Omit<List<'a, AleSummary<'a>>>,
        audit_summary: AuditSummary,
        note: Omit<Note>,
    }

    struct IdpSummary<'a> {
        idp_id: Uuid,
        /// The declared goal. A thin IDP has none, and its action stands here.
        goal_summary: Text<'a>,
        cedar_outcome: CedarOutcome,
        hem_triggered: bool,
        hem_decision: Option<DecisionType>,
    }

    /// An escalation that was still pending at close has no decision and no resolution time.
    struct HemSummary {
        hem_id: Uuid,
        trigger_class: TriggerClass,
        trigger_source: TriggerSource,
        policy_rationale_id: Option<Name>,
        decision_type: Option<DecisionType>,
        decision_rationale_class: Option<Name>,
        resolution_time_seconds: Option<u64>,
    }

    struct TransitionSummary {
        from_state: Name,
        to_state: Name,
        action: Name,
        timestamp: Time,
    }

    struct ViolationSummary {
        violation_id: Uuid,
        tier: Tier,
        prohibition_id: Name,
        action: Name,
        outcome: ViolationOutcome,
    }

    struct AleSummary<'a> {
        ale_event_id: Uuid,
        ale_event_type: EventType,
        occurred_at: Time,
        recovery_ref: Option<Uuid>,
        summary: Text<'a>,
    }

    #[derive(Default)]
    struct AuditSummary {
        total_transitions: u64,
        hem_events_count: u64,
        terminate_count: u64,
        auto_approve_count: u64,
        policy_rationale_gaps: u64,
        decision_rationale_gaps: u64,
        cap_violation_count: u64,
        jurisdictional_conflicts: u64,
        ale_events_count: u64,
        transparency_refs_missing: u64,
        /// A SAR from before version 4 of the log lacks these two.
        denial_count: Omit<u64>,
        permits_without_outcome: Omit<u64>,
    }
}
