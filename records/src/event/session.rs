//! The entries of a session, from its opening to its SAR (GAR 8.1 and 8.3).

use super::history::{Counted, Limit};
use crate::envelope::DataKeyId;
use crate::json::{Json, List, Omit, Ratio, Text};
use crate::key::KeyId;
use crate::sar::{CloseReason, GovernanceDecision};
use crate::{Base64, Bytes, Digest, Name, Time, Uuid};

vocabulary! {
    enum IdpProfile { Standard = "IDP_STANDARD", Thin = "IDP_THIN" }

    enum HemUrgency { None = "NONE", Recommended = "RECOMMENDED", Required = "REQUIRED" }

    enum BasisType {
        RuleBased = "RULE_BASED",
        Inference = "INFERENCE",
        Instruction = "INSTRUCTION",
        UncertaintyReduction = "UNCERTAINTY_REDUCTION",
        MissionStage = "MISSION_STAGE",
        RetryContinuation = "RETRY_CONTINUATION",
    }

    enum ReasoningMode {
        Routine = "ROUTINE",
        Predictive = "PREDICTIVE",
        Diagnostic = "DIAGNOSTIC",
        ChannelDegraded = "CHANNEL_DEGRADED",
        Meta = "META",
        Compensating = "COMPENSATING",
        DelegationAware = "DELEGATION_AWARE",
        HemInformed = "HEM_INFORMED",
    }

    enum CedarOutcome { Permit = "PERMIT", Deny = "DENY", HemRouted = "HEM_ROUTED" }

    /// Which of the checks refused an intent.
    enum DenyCode {
        Mandate = "MANDATE_SCOPE",
        Prohibition = "CAP_PROHIBITION",
        Policy = "POLICY_DENY",
        StateMachine = "NO_SUCH_TRANSITION",
    }

    enum ActionStatus { Success = "SUCCESS", Failure = "FAILURE" }

    /// Why no outcome can be reported any more.
    enum PermitEnd {
        Expired = "EXPIRED",
        SessionEnded = "SESSION_ENDED",
        Redirected = "REDIRECTED",
        /// The agent said that it does not know.
        ReportedUnknown = "REPORTED_UNKNOWN",
    }

    enum MatchResult { Matched = "MATCHED", Gap = "IDP_COMMITMENT_GAP" }
}

record! {
    struct SessionOpened<'a> {
        session_id: Uuid,
        session_sequence_number: u64,
        agent_id: Name,
        so_id: Uuid,
        so_type_id: Name,
        mandate_id: Uuid,
        mission_ref: Option<Name>,
        causal_parent_id: Option<Uuid>,
        cedar_policy_hash: Digest,
        timeout_seconds: u64,
        /// Absent from a reported session, whose mandate the GEC never saw.
        mandate: Omit<MandateTerms<'a>>,
        /// Without one, the session is a task of its own.
        task_id: Omit<Uuid>,
        end_user: Omit<EndUser>,
    }

    /// On whose behalf a session runs.
    struct EndUser {
        /// The key of the envelope in their `END_USER_MET` entry.
        key_id: DataKeyId,
        /// Whether the mandate names them. Otherwise it is the agent's word.
        in_mandate: bool,
    }

    /// What the GEC enforces of a session's mandate.
    struct MandateTerms<'a> {
        issuer: Name,
        human_principal_id: Name,
        expires_at: Time,
        cedar_actions: List<'a, Name>,
        permitted_states: Option<List<'a, Name>>,
        /// From the root mandate down to the parent.
        ancestors: List<'a, Uuid>,
        /// The agent that holds each of those.
        holders: Omit<List<'a, Name>>,
        cluster_id: Option<Uuid>,
        blocking: Option<bool>,
        budget: u64,
        /// A root mandate as its issuer signed it, unless it may hold personal data.
        token: Omit<&'a str>,
    }

    /// An intent declaration (draft-sato-soos-idp). A thin one leaves out the goal, the reasoning
    /// and the confidence.
    struct Idp<'a> {
        idp_id: Uuid,
        profile: Omit<IdpProfile>,
        session_id: Uuid,
        so_id: Uuid,
        mandate_id: Uuid,
        step_sequence: u64,
        requested_action: Name,
        hem_urgency: HemUrgency,
        timestamp: Time,
        gec_instance_id: Omit<KeyId>,
        declared_goal: Omit<Goal<'a>>,
        reasoning_basis: Omit<ReasoningBasis<'a>>,
        confidence_level: Omit<Ratio>,
        reasoning_mode: Omit<ReasoningMode>,
        mission_ref: Omit<Name>,
        context_refs: Omit<List<'a, Text<'a>>>,
        audit_accessible: Omit<bool>,
        data_residency: Omit<Json<'a>>,
        /// Cedar sees it as `context.metadata`.
        metadata: Omit<Json<'a>>,
    }

    struct Goal<'a> {
        goal_id: Uuid,
        description: Text<'a>,
    }

    struct ReasoningBasis<'a> {
        kind as "type": BasisType,
        description: Text<'a>,
    }

    struct CedarPermit<'a> {
        idp_id: Uuid,
        /// The state of the object, on which the GEC decided.
        so_state: Omit<Name>,
        policy_reference: Option<Name>,
        counted: Omit<List<'a, Counted>>,
        /// In seconds, if a policy's `@expires` sets it.
        expires_in: Omit<u64>,
    }

    /// Nobody knows whether the permitted action was done.
    struct PermitWithoutOutcome<'a> {
        session_id: Uuid,
        idp_id: Uuid,
        action: Name,
        cause: PermitEnd,
        detail: Omit<Text<'a>>,
    }

    /// GAR 8.3: it has a `record_id` or a `policy_reference`, unless a source reported it without.
    struct CedarDeny {
        idp_id: Uuid,
        /// The state of the object, on which the GEC decided.
        so_state: Omit<Name>,
        agent_id: Option<Name>,
        governance_decision: GovernanceDecision,
        deny_code: DenyCode,
        record_id: Option<Name>,
        policy_reference: Option<Name>,
        limit: Omit<Limit>,
        /// True if it comes of a policy that could not be evaluated.
        evaluation_failed: Omit<bool>,
    }

    struct StateTransitioned {
        state_transition_id: Uuid,
        idp_id: Uuid,
        so_id: Uuid,
        from_state: Name,
        to_state: Name,
        action: Name,
        timestamp: Time,
    }

    struct ActionResult<'a> {
        idp_id: Uuid,
        result: ActionStatus,
        detail: Omit<Text<'a>>,
        output: Omit<Output<'a>>,
    }

    /// What a tool returned, on the agent's word.
    struct Output<'a> {
        /// Salted with a secret of the agent's, so that the log confirms no guess.
        hash: Digest,
        /// In bytes.
        size: u64,
        /// It is logged only if the operator asks, and then in an envelope.
        content: Omit<Text<'a>>,
    }

    /// A client or a gateway refused a call without asking the GEC.
    struct CallRefused<'a> {
        agent_id: Name,
        action: Omit<Name>,
        reason: Name,
        detail: Omit<Text<'a>>,
    }

    /// An agent met a tool's definition for the first time, or found it changed.
    struct DefinitionPinned {
        agent_id: Name,
        action: Name,
        hash: Digest,
        previous: Omit<Digest>,
    }

    /// The IDP Commitment Verification Record.
    struct Commitment {
        idp_id: Uuid,
        session_id: Uuid,
        agent_id: Name,
        state_transition_id: Uuid,
        /// Null if a source reported a transition that no IDP came before.
        declared_action: Option<Name>,
        actual_action: Name,
        /// Absent if the arguments were not reported, or could not be compared.
        arguments_match: Omit<bool>,
        verified_at: Time,
        match_result: MatchResult,
    }

    /// The session takes no more actions, and its SAR is fixed: building it again after a crash
    /// gives the same record.
    struct SessionClosing {
        session_id: Uuid,
        sar_id: Uuid,
        close_reason: CloseReason,
        governance_decision: GovernanceDecision,
        record_id: Option<Name>,
        policy_reference: Option<Name>,
        /// True if what was counted for the session's task is forgotten here.
        task_ended: Omit<bool>,
    }

    struct SarScittFailed {
        sar_id: Uuid,
        session_id: Uuid,
    }

    /// With the SAR, it holds all that is needed to rebuild the statement and check the receipt.
    struct SarScittSubmitted<'a> {
        sar_id: Uuid,
        scitt_entry_id: Text<'a>,
        transparency_log_uri: &'a str,
        submitted_at: Time,
        statement_hash: Digest,
        statement_signature: Bytes<64>,
        receipt: Base64<'a>,
        service_record: Omit<Base64<'a>>,
    }

    struct SarGenerated {
        sar_id: Uuid,
        session_id: Uuid,
        so_id: Uuid,
        close_reason: CloseReason,
        causal_parent_id: Option<Uuid>,
        session_sequence_number: u64,
        governance_decision: GovernanceDecision,
        record_id: Option<Name>,
        policy_reference: Option<Name>,
        /// Of the canonical SAR, with its signature.
        sar_hash: Digest,
    }
}
