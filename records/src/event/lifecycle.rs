//! Authority Lifecycle Events (GAR 12 and 8.5).

use super::EventType;
use crate::json::{Json, List, Omit, Ratio, Text};
use crate::key::KeyId;
use crate::{Digest, Name, Time, Uuid};

/// The `agent_id` of an R-3 flow that began while no session was open.
pub const INSTANCE_AGENT: Name = crate::name!("gec");

vocabulary! {
    enum RevocationClass {
        Prohibition = "R-1",
        OutOfScope = "R-2",
        Attestation = "R-3",
        Irreversibility = "R-4",
        Rotation = "R-5",
        Operator = "R-6",
    }

    enum RevocationSource {
        CaepSignal = "CAEP_SIGNAL",
        Operator = "OPERATOR",
        CapViolation = "CAP_VIOLATION",
        PtThreshold = "PT_THRESHOLD",
        KiaAttestation = "KIA_ATTESTATION",
        Cascade = "CASCADE",
    }

    enum CompletionState { Clean = "CLEAN", Partial = "PARTIAL", Unknown = "UNKNOWN" }

    enum SuspensionReason {
        CredentialCompromise = "CREDENTIAL_COMPROMISE",
        OperatorHold = "OPERATOR_HOLD",
        RegulatoryHold = "REGULATORY_HOLD",
        KiaAttestationFailure = "KIA_ATTESTATION_FAILURE",
        PtSystemicFailure = "PT_SYSTEMIC_FAILURE",
    }

    enum SuspensionSource {
        RiscSignal = "RISC_SIGNAL",
        Operator = "OPERATOR",
        RegulatoryAuthority = "REGULATORY_AUTHORITY",
        /// The GEC itself. GAR 12.4 has no word for that, so this is the one of 12.3.
        KiaAttestation = "KIA_ATTESTATION",
    }

    enum Initiator {
        Operator = "OPERATOR",
        HumanPrincipal = "HUMAN_PRINCIPAL",
        RegulatoryAuthority = "REGULATORY_AUTHORITY",
    }

    enum RecoveryType {
        CredentialRotation = "CREDENTIAL_ROTATION",
        KiaReattestation = "KIA_REATTESTATION",
        PtRehabilitation = "PT_REHABILITATION",
        OperatorReinstatement = "OPERATOR_REINSTATEMENT",
        RegulatoryClearance = "REGULATORY_CLEARANCE",
    }

    enum Disposition {
        Rollback = "ROLLBACK",
        Complete = "COMPLETE",
        Abandon = "ABANDON",
        Defer = "DEFER",
    }

    enum CredentialType {
        Mjwt = "MJWT",
        KiaAttestation = "KIA_ATTESTATION",
        WimseSvid = "WIMSE_SVID",
        All = "ALL",
    }

    enum RotationMethod {
        KeyRotation = "KEY_ROTATION",
        Reattestation = "REATTESTATION",
        Reissuance = "REISSUANCE",
    }

    enum RestorationScope { Full = "FULL", Constrained = "CONSTRAINED" }

    enum GoalImpact { Blocking = "BLOCKING", NonBlocking = "NON_BLOCKING", Unknown = "UNKNOWN" }

    enum AggregationRule {
        Quorum = "QUORUM",
        AllComplete = "ALL_COMPLETE",
        FirstComplete = "FIRST_COMPLETE",
        Any = "ANY",
    }

    enum Achievability {
        Achievable = "ACHIEVABLE",
        Degraded = "DEGRADED",
        Unachievable = "UNACHIEVABLE",
    }

    enum ClusterDisposition {
        Continue = "CONTINUE",
        HaltRemaining = "HALT_REMAINING",
        ReassignRevoked = "REASSIGN_REVOKED",
    }

    enum PeerRelationship {
        Sibling = "SIBLING",
        Cousin = "COUSIN",
        Unrelated = "UNRELATED_SAME_SO",
    }

    enum Contamination {
        CleanSeparation = "CLEAN_SEPARATION",
        Interleaved = "INTERLEAVED",
        Unknown = "UNKNOWN",
    }

    enum TreeStrategy {
        Redelegation = "REDELEGATION",
        PartialCompletion = "PARTIAL_COMPLETION",
        FullAbort = "FULL_ABORT",
        HumanDecision = "HUMAN_DECISION",
    }

    enum HoldScope { SubtreeOnly = "SUBTREE_ONLY", FullTree = "FULL_TREE" }

    enum ResourceType {
        Time = "TIME",
        Compute = "COMPUTE",
        Memory = "MEMORY",
        ApiCalls = "API_CALLS",
        Custom = "CUSTOM",
    }

    enum TransferAuthority {
        GecInitiated = "GEC_INITIATED",
        OperatorConfigured = "OPERATOR_CONFIGURED",
    }

    enum BlockReason {
        HemEscalationPending = "HEM_ESCALATION_PENDING",
        CapSuspension = "CAP_SUSPENSION",
        OperatorHold = "OPERATOR_HOLD",
    }

    enum BlockResolution {
        HemResolved = "HEM_RESOLVED",
        CapCleared = "CAP_CLEARED",
        OperatorReleased = "OPERATOR_RELEASED",
    }
}

impl EventType {
    /// The ALEs that `prior_event_id` may name. Where there are none, it names a log entry.
    pub fn ale_parents(self) -> &'static [Self] {
        match self {
            Self::PartialStateRecorded | Self::ClusterPartialRevocation => &[Self::SessionRevoked],
            Self::RecoveryInitiated => &[Self::SessionRevoked, Self::AuthoritySuspended],
            Self::PartialStateDisposition => &[Self::PartialStateRecorded],
            Self::CredentialRestored | Self::Reattested => &[Self::RecoveryInitiated],
            Self::AuthorityRestored => &[Self::CredentialRestored, Self::Reattested],
            Self::TreeRecoveryInitiated => &[Self::ChildRevoked],
            Self::ClusterBlockEnd => &[Self::ClusterBlockStart],
            _ => &[],
        }
    }
}

/// Declares ALEs, each with the four fields that all of them have.
macro_rules! ale {
    ($($(#[$($meta:tt)*])* struct $name:ident $(<$life:lifetime>)? { $($fields:tt)* })*) => {$(
        record! {
            $(#[$($meta)*])*
            struct $name $(<$life>)? {
                event_type: EventType,
                event_id: Uuid,
                prior_event_id: Uuid,
                occurred_at: Time,
                $($fields)*
            }
        }
    )*};
}

record! {
    /// What can be read of any ALE.
    open struct AleHeader {
        event_type: EventType,
        event_id: Uuid,
        prior_event_id: Uuid,
        occurred_at: Time,
        agent_id: Option<Name>,
        recovery_ref: Option<Uuid>,
    }

    /// An ALE of an R-3 flow, which takes effect here. It gets an entry of its own once the
    /// verifier has countersigned it, so that a verifier that is down delays no revocation.
    struct AleProposed<'a> {
        /// The ALE, with its `gec_signature`.
        ale: Json<'a>,
    }

    #[derive(serde::Serialize, serde::Deserialize)]
    struct IrreversibleAction {
        action: Name,
        event_id: Uuid,
        occurred_at: Time,
    }

    /// Nothing is permitted on the object from here until the partial state is decided.
    struct DispositionOverdue {
        session_id: Uuid,
        so_id: Uuid,
        hem_id: Uuid,
        disposition_required_by: Time,
    }

    struct RollbackStep {
        action: Name,
        from_state: Name,
        to_state: Name,
    }

    struct Compensation<'a> {
        action: Name,
        rationale: Text<'a>,
    }

    /// The signature of the request in which a human decided, which the GEC checked.
    struct PrincipalSignature<'a> {
        request_hash: Digest,
        signature: &'a str,
        /// Their token over a `SignedDecision`, which anyone can check.
        signed_decision: Omit<&'a str>,
    }

    struct TreeMember {
        agent_id: Name,
        mandate_jwt_id: Uuid,
        so_id: Uuid,
        completion_state: Omit<CompletionState>,
    }
}

ale! {
    /// ALE-001.
    struct SessionRevoked<'a> {
        session_id: Uuid,
        agent_id: Name,
        mandate_jwt_id: Uuid,
        so_id: Uuid,
        revocation_class: RevocationClass,
        revocation_reason: Text<'a>,
        revocation_source: RevocationSource,
        trigger_event_ref: Text<'a>,
        completion_state: CompletionState,
        natural_breakpoint_reached: bool,
        irreversible_actions_taken: bool,
        rollback_available: bool,
        so_state_at_revocation: Name,
        iterations_completed: u64,
        cascade_depth: u64,
    }

    /// Stands in for ALE-001 where a revocation finds no session open. GAR 12 has no such event.
    struct IdleMandateRevoked<'a> {
        mandate_jwt_id: Option<Uuid>,
        mission_ref: Option<Name>,
        revocation_class: RevocationClass,
        revocation_reason: Text<'a>,
        revocation_source: RevocationSource,
        trigger_event_ref: Text<'a>,
    }

    /// ALE-002.
    struct AuthoritySuspended<'a> {
        agent_id: Name,
        suspension_reason: SuspensionReason,
        suspension_source: SuspensionSource,
        trigger_event_ref: Text<'a>,
        affected_session_ids: List<'a, Uuid>,
        affected_so_ids: List<'a, Uuid>,
        recovery_permitted: bool,
        operator_authority_ref: Option<Text<'a>>,
    }

    /// ALE-003.
    struct PartialStateRecorded<'a> {
        session_id: Uuid,
        agent_id: Name,
        so_id: Uuid,
        so_state_at_suspension: Name,
        last_committed_action: Option<Name>,
        last_committed_event_id: Option<Uuid>,
        uncommitted_idp_ref: Option<Uuid>,
        irreversible_actions: List<'a, IrreversibleAction>,
        rollback_path: List<'a, RollbackStep>,
        hem_escalation_id: Uuid,
        disposition_required_by: Time,
    }

    /// ALE-004.
    struct RecoveryInitiated {
        agent_id: Name,
        recovery_ref: Uuid,
        initiated_by: Initiator,
        initiator_ref: Name,
        revocation_ref: Uuid,
        recovery_type: RecoveryType,
        estimated_completion: Omit<Time>,
        mandate_hold: bool,
    }

    /// ALE-005.
    struct PartialStateDisposition<'a> {
        recovery_ref: Uuid,
        session_id: Uuid,
        agent_id: Name,
        so_id: Uuid,
        disposition: Disposition,
        decided_by: Name,
        principal_signature: PrincipalSignature<'a>,
        disposition_rationale: Text<'a>,
        rollback_target_state: Option<Name>,
        completion_agent_id: Option<Name>,
        completion_mandate_ref: Option<Uuid>,
        abandon_compensation: List<'a, Compensation<'a>>,
        defer_deadline: Option<Time>,
    }

    /// ALE-006.
    struct CredentialRestored<'a> {
        recovery_ref: Uuid,
        agent_id: Name,
        credential_type: CredentialType,
        new_credential_ref: Text<'a>,
        old_credential_ref: Text<'a>,
        rotation_method: RotationMethod,
        pt_score_at_restoration: Ratio,
    }

    /// ALE-007. Only the verifier signs it.
    struct Reattested<'a> {
        recovery_ref: Uuid,
        agent_id: Name,
        gec_instance_id: KeyId,
        prior_attestation_id: Uuid,
        new_attestation_id: Uuid,
        new_cedar_policy_hash: Digest,
        new_kernel_version: &'a str,
        /// When the prior attestation was issued: the last moment that anything vouches for.
        gap_start: Time,
        /// Seconds from `gap_start` to `occurred_at`.
        attestation_gap_duration: u64,
        sessions_during_gap: List<'a, Uuid>,
        /// The `session_sequence_number` of each, in the same order.
        session_numbers_during_gap: List<'a, u64>,
        kia_verifier_id: KeyId,
    }

    /// ALE-008.
    struct AuthorityRestored<'a> {
        recovery_ref: Uuid,
        agent_id: Name,
        restored_by: Initiator,
        restoration_scope: RestorationScope,
        constraints: List<'a, Text<'a>>,
        prior_revocation_ref: Uuid,
        partial_state_disposition_ref: Option<Uuid>,
        pt_score_at_restoration: Ratio,
        mandate_hold_lifted: bool,
        new_mandate_jwt_id: Omit<Uuid>,
    }

    /// ALE-009.
    struct ChildRevoked {
        parent_session_id: Uuid,
        parent_mandate_jwt_id: Uuid,
        revoked_child_mandate_id: Uuid,
        revoked_agent_id: Name,
        revoked_so_id: Uuid,
        revocation_class: RevocationClass,
        child_completion_state: CompletionState,
        delegation_depth: u64,
        cascade_depth_remaining: u64,
        cluster_id: Option<Uuid>,
        parent_goal_impact: GoalImpact,
    }

    /// ALE-010. Members are named by their session.
    struct ClusterPartialRevocation<'a> {
        cluster_id: Uuid,
        orchestrator_session_id: Uuid,
        revoked_member_agent_id: Name,
        revoked_member_so_id: Uuid,
        revoked_completion_state: CompletionState,
        members_still_active: List<'a, Uuid>,
        members_completed: List<'a, Uuid>,
        members_revoked: List<'a, Uuid>,
        aggregation_rule: AggregationRule,
        cluster_achievability: Achievability,
        recommended_disposition: ClusterDisposition,
    }

    /// ALE-011.
    struct SiblingRevoked {
        notified_session_id: Uuid,
        notified_agent_id: Name,
        shared_so_id: Uuid,
        revoked_agent_id: Name,
        revoked_session_id: Uuid,
        revoked_mandate_jwt_id: Uuid,
        revocation_class: RevocationClass,
        last_revoked_event_id: Uuid,
        peer_relationship: PeerRelationship,
        contamination_assessment: Contamination,
    }

    /// ALE-012.
    struct TreeRecoveryInitiated<'a> {
        root_mandate_jwt_id: Uuid,
        orchestrator_session_id: Uuid,
        recovery_ref: Uuid,
        revoked_subtree_root: Uuid,
        revoked_agents: List<'a, TreeMember>,
        still_active_agents: List<'a, TreeMember>,
        partial_so_ids: List<'a, Uuid>,
        tree_recovery_strategy: TreeStrategy,
        mandate_hold_scope: HoldScope,
    }

    /// ALE-018.
    struct BudgetTransfer {
        cluster_id: Uuid,
        source_agent_id: Name,
        source_session_id: Uuid,
        destination_agent_id: Name,
        destination_session_id: Uuid,
        transferred_resource_type: ResourceType,
        transferred_amount: u64,
        remaining_cluster_budget: u64,
        transfer_authority: TransferAuthority,
    }

    /// ALE-019.
    struct ClusterBlockStart {
        cluster_id: Uuid,
        orchestrator_session_id: Uuid,
        block_reason: BlockReason,
        block_ref: Uuid,
        affected_member_count: u64,
        estimated_resolution_time: Omit<Time>,
    }

    /// ALE-020.
    struct ClusterBlockEnd {
        cluster_id: Uuid,
        orchestrator_session_id: Uuid,
        resolution_type: BlockResolution,
        resolution_ref: Uuid,
        block_duration_seconds: u64,
    }
}
