//! What the GEC answers.

use crate::event::access::{AccessSettings, SignedIn};
use crate::event::escalation::{DecisionType, TriggerClass};
use crate::event::history::Limit;
use crate::event::lifecycle::{Achievability, GoalImpact};
use crate::event::privacy::PrivacySettings;
use crate::event::session::{CedarOutcome, DenyCode, MatchResult};
use crate::json::{Json, List, Omit, Text};
use crate::key::{Ed25519, KeyId};
use crate::request::{Empty, Query};
use crate::retention::Profile;
use crate::{Digest, Name, Time, Uuid};

/// Declares each error code with the HTTP status that goes with it.
macro_rules! codes {
    ($($status:literal => { $($variant:ident = $word:literal),* $(,)? })*) => {
        vocabulary! {
            /// Why something was refused. Codes are stable; the text beside them is not.
            enum Code { $($($variant = $word),*),* }
        }

        impl Code {
            pub fn status(self) -> u16 {
                match self { $($(Self::$variant)|* => $status),* }
            }
        }
    };
}

codes! {
    400 => {
        RequestMalformed = "REQUEST_MALFORMED",
        OperationInvalid = "OPERATION_INVALID",
        IdpMalformed = "IDP_MALFORMED",
        IdpObjectMismatch = "IDP_SO_MISMATCH",
        IdpMandateMismatch = "IDP_MANDATE_MISMATCH",
        HemDecisionInvalid = "HEM_DECISION_INVALID",
        HemDrrRequired = "HEM_DRR_REQUIRED",
    }
    401 => {
        Unauthenticated = "UNAUTHENTICATED",
        WrongAudience = "WRONG_AUDIENCE",
        RequestExpired = "REQUEST_EXPIRED",
    }
    403 => {
        Forbidden = "FORBIDDEN",
        MandateInvalid = "MANDATE_INVALID",
        MandateExpired = "MANDATE_EXPIRED",
        MandateRevoked = "MANDATE_REVOKED",
        NarrowingViolation = "NARROWING_VIOLATION",
        ConstitutionalViolation = "CONSTITUTIONAL_VIOLATION",
        TransparencyViolation = "CAP_TRANSPARENCY_VIOLATION",
        EventNotReportable = "EVENT_NOT_REPORTABLE",
        OutOfScope = "OUT_OF_SCOPE",
        PolicyDeny = "POLICY_DENY",
        AgentSuspended = "AGENT_SUSPENDED",
        AgentInRecovery = "AGENT_IN_RECOVERY",
    }
    404 => {
        NotFound = "NOT_FOUND",
        SessionNotOpen = "SESSION_NOT_OPEN",
    }
    405 => { MethodNotAllowed = "METHOD_NOT_ALLOWED" }
    408 => { RequestTimeout = "REQUEST_TIMEOUT" }
    409 => {
        RequestReplayed = "REQUEST_REPLAYED",
        Conflict = "CONFLICT",
        IdpDuplicate = "IDP_DUPLICATE",
        IdpMissing = "IDP_MISSING",
        IdpOutstanding = "IDP_OUTSTANDING",
        HemPending = "HEM_PENDING_ACTIVE",
        HemAlreadyResolved = "HEM_ALREADY_RESOLVED",
        SessionFull = "SESSION_FULL",
        DelegationBlocked = "DELEGATION_BLOCKED",
        ClusterBlocked = "CLUSTER_BLOCKED",
        RecoveryOutOfOrder = "RECOVERY_OUT_OF_ORDER",
        PartialStateUnresolved = "PARTIAL_STATE_UNRESOLVED",
    }
    413 => { RequestTooLarge = "REQUEST_TOO_LARGE" }
    429 => { Overloaded = "OVERLOADED" }
    500 => {
        WrongPhase = "WRONG_PHASE",
        AnchorsMismatch = "ANCHORS_MISMATCH",
        PolicyInvalid = "POLICY_INVALID",
        PolicyRolledBack = "POLICY_ROLLED_BACK",
        ResultInvalid = "ATTESTATION_RESULT_INVALID",
        LogInvalid = "LOG_INVALID",
        LogRolledBack = "LOG_ROLLED_BACK",
        SnapshotInvalid = "SNAPSHOT_INVALID",
        RecordInvalid = "RECORD_INVALID",
        ReceiptInvalid = "RECEIPT_INVALID",
        Incomplete = "INCOMPLETE",
        Internal = "INTERNAL",
    }
    503 => {
        CapacityReached = "CAPACITY_REACHED",
        AttestationLost = "ATTESTATION_LOST",
        ClosePending = "CLOSE_PENDING",
        WitnessPending = "WITNESS_PENDING",
        Unavailable = "UNAVAILABLE",
    }
    // The wire carries a code as its place in this list, so new ones go at the end.
    401 => { SignInRequired = "SIGN_IN_REQUIRED", TotpRequired = "TOTP_REQUIRED", TotpInvalid = "TOTP_INVALID" }
    403 => { Residency = "RESIDENCY_VIOLATION" }
    409 => { LegalHold = "LEGAL_HOLD" }
    429 => { RateLimited = "RATE_LIMITED" }
    503 => { ErasurePending = "ERASURE_PENDING", WitnessOverdue = "WITNESS_OVERDUE" }
    409 => { WaitingActionForbidden = "CONSTRAINTS_FORBID_WAITING_ACTION" }
}

choice! {
    /// The result of one operation.
    enum Outcome<'a>, OutcomeType {
        Refused(Refused<'a>) = "refused",
        Done(Empty) = "done",
        Created(Created) = "created",
        Opened(Opened) = "opened",
        Decided(Decided) = "decided",
        Transitioned(Transitioned) = "transitioned",
        Status(Status) = "status",
        /// It is acknowledged only once the SAR is registered, committed and witnessed.
        Closed(Closed) = "closed",
        Delegated(Delegated<'a>) = "delegated",
        /// A signed [`Disclosure`](crate::event::prohibition::Disclosure).
        Disclosure(Json<'a>) = "disclosure",
        /// The query as it was authorised. The host sends the rows beside the acknowledgement.
        Readable(Query) = "readable",
        Escalations(List<'a, PendingEscalation>) = "escalations",
        Recoveries(List<'a, PendingRecovery>) = "recoveries",
        /// The host sends the originals of the entries that the query finds.
        Revealable(Query) = "revealable",
        /// It is acknowledged only once the keys are destroyed, and that is witnessed.
        Erased(Erased) = "erased",
        SignedIn(SignedIn) = "signed_in",
        Controls(Controls<'a>) = "controls",
        /// The approval is recorded, and the action waits for more.
        Approvals(Approvals) = "approvals",
        Listed(Listed) = "listed",
        /// It was this instance's, and is not known to be compromised.
        Key(EarlierKey) = "key",
        Pinned(Pinned) = "pinned",
    }
}

vocabulary! {
    enum SessionPhase {
        Ready = "READY",
        /// An intent is permitted, and its result is awaited.
        Permitted = "PERMITTED",
        HemPending = "HEM_PENDING_ACTIVE",
        Closing = "CLOSING",
    }

    enum TriggerType {
        DelegationEvent = "DELEGATION_EVENT",
        ClusterStatusChange = "CLUSTER_STATUS_CHANGE",
        SiblingRevocation = "SIBLING_REVOCATION",
        MandateRevocation = "MANDATE_REVOCATION",
    }

    /// Which ALE an agent's recovery waits for.
    enum RecoveryStep {
        Initiate = "INITIATE_RECOVERY",
        RestoreCredential = "RESTORE_CREDENTIAL",
        Reattest = "REATTESTATION",
        RestoreAuthority = "RESTORE_AUTHORITY",
    }
}

record! {
    /// Signed as `kernel_signature`. It repeats the request's `REQUEST_PROCESSED` entry.
    struct Acknowledgement<'a> {
        gec_instance_id: KeyId,
        request_hash: Digest,
        sequence: u64,
        chain_hash: Digest,
        acknowledged_at: Time,
        /// An array of [`Outcome`], one for each operation.
        results: Json<'a>,
        triggers: List<'a, ContextTrigger>,
    }

    /// News for an agent, delivered with its next acknowledgement.
    #[derive(serde::Serialize, serde::Deserialize)]
    struct ContextTrigger {
        trigger: TriggerType,
        session_id: Uuid,
        ale_event_id: Uuid,
        goal_impact: Option<GoalImpact>,
        cluster_achievability: Option<Achievability>,
    }

    struct Refused<'a> {
        code: Code,
        detail: Text<'a>,
    }

    struct Created {
        id: Uuid,
    }

    struct Opened {
        session_id: Uuid,
        session_sequence_number: u64,
        so_id: Uuid,
        mandate_id: Uuid,
        /// As it was given.
        task_id: Omit<Uuid>,
    }

    struct Approvals {
        given: u64,
        needed: u64,
    }

    struct Listed {
        members: u64,
        added: u64,
        removed: u64,
    }

    struct Pinned {
        /// The hash that was pinned before, if that was another.
        previous: Omit<Digest>,
    }

    struct EarlierKey {
        public_key: Ed25519,
    }

    struct Decided {
        idp_id: Uuid,
        decision: CedarOutcome,
        deny_code: Omit<DenyCode>,
        record_id: Omit<Name>,
        policy_reference: Omit<Name>,
        hem_id: Omit<Uuid>,
        limit: Omit<Limit>,
        /// True if a denial comes of a policy that could not be evaluated.
        evaluation_failed: Omit<bool>,
        /// True if the operator asks for the `content` of this action's output.
        keep_result: Omit<bool>,
    }

    struct Transitioned {
        state_transition_id: Uuid,
        to_state: Name,
        match_result: MatchResult,
        hem_id: Omit<Uuid>,
    }

    struct Status {
        phase: SessionPhase,
        step_sequence: u64,
        /// The intent that is permitted or waits for a human.
        idp_id: Option<Uuid>,
        so_state: Option<Name>,
        last_hem_decision: Option<DecisionType>,
        redirect_action: Option<Name>,
        /// If a human approved the latest intent, and the rules by then denied it.
        overruled: Omit<Overruled>,
    }

    struct Overruled {
        policy_reference: Name,
        limit: Omit<Limit>,
    }

    struct Closed {
        session_id: Uuid,
        sar_id: Uuid,
    }

    struct Delegated<'a> {
        mandate_id: Uuid,
        mandate: &'a str,
    }

    /// The host sends the entry at `entry_sequence`, which holds the signed escalation request.
    struct PendingEscalation {
        hem_id: Uuid,
        session_id: Uuid,
        trigger_class: TriggerClass,
        deadline: Time,
        entry_sequence: u64,
        /// Whether `decide_partial_state` decides it, and not `decide_escalation`.
        partial_state: bool,
        /// If it takes more than one.
        approvals: Omit<Approvals>,
    }

    /// The host sends its `ERASURE_COMPLETED` entry.
    struct Erased {
        erasure_id: Uuid,
    }

    /// The privacy and access controls that are in force.
    struct Controls<'a> {
        privacy: PrivacySettings<'a>,
        access: AccessSettings,
        /// Of all agents. Some may be safety-critical besides.
        profile: Profile,
        safety_critical_agents: u64,
        sar_retention_days: u64,
        /// Every tag that a record may have.
        jurisdictions: List<'a, Name>,
        legal_holds: List<'a, LegalHold<'a>>,
        pending_erasures: u64,
        administrators: u64,
        administrators_without_totp: u64,
        /// Principals who may read personal data now.
        readers: u64,
        signing_key_since: Time,
    }

    struct LegalHold<'a> {
        hold_id: Uuid,
        on_everything: bool,
        reason: Text<'a>,
    }

    struct PendingRecovery {
        agent_id: Name,
        next_step: RecoveryStep,
        attestation_failure: bool,
        undecided_partial_states: u64,
    }
}
