//! Every event, with its record, its name in the log and its rules.
//!
//! A row fills each column of [`Rules`], in that order, or it does not compile. The wire carries an
//! event's place in this list, so a new one goes at the end.

use super::rules::{
    Class::*, Origin::*, Packages::*, Retention::*, Rules, Signed::*, Summary::*, Verifier::*,
    Witnessed::*,
};
use super::{
    access::*, audit::*, escalation::*, history::*, instance::*, lifecycle::*, privacy::*,
    prohibition::*, registry::*, session::*,
};
use crate::alert::Alert;
use crate::attestation::Notice;
use crate::entry::Classification::{Internal, Public};
use crate::retention::DataType::{Eval, Intervention, SecurityEvent, Trace};

macro_rules! events {
    (<$life:lifetime> $($variant:ident($record:ty) = $word:literal:
        $class:expr, $signed:expr, $witnessed:expr, $retention:expr, $packages:expr, $summary:expr,
        $origin:expr, $verifier:expr, $classification:expr, $free_text:expr;
    )*) => {
        choice! {
            enum Event<$life>, EventType { $($variant($record) = $word),* }
        }

        impl EventType {
            pub const fn rules(self) -> &'static Rules {
                match self {
                    $(Self::$variant => &Rules {
                        class: $class,
                        signed: $signed,
                        witnessed: $witnessed,
                        retention: $retention,
                        packages: $packages,
                        summary: $summary,
                        origin: $origin,
                        verifier: $verifier,
                        classification: $classification,
                        free_text: &$free_text,
                    }),*
                }
            }
        }
    };
}

events! {
    <'a>

    EnclaveAttested(EnclaveAttested<'a>) = "ENCLAVE_ATTESTED":
        NoAle, ByKernel, Later, Kept, Always, NoSar, Own, Read, Public, [];
    PolicyLoaded(PolicyLoaded<'a>) = "POLICY_LOADED":
        NoAle, Unsigned, Later, Kept, Always, NoSar, Own, Read, Internal, [];
    VerifierNotice(Notice<'a>) = "VERIFIER_NOTICE":
        NoAle, ByKernel, Later, Kept, Always, NoSar, Own, Read, Internal, [];
    AttestationLost(AttestationLost<'a>) = "ATTESTATION_LOST":
        NoAle, Unsigned, Later, Kept, Always, NoSar, Own, Read, Internal, [];
    AttestationGapWarning(AttestationGapWarning) = "ATTESTATION_GAP_WARNING":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    RequestProcessed(RequestProcessed<'a>) = "REQUEST_PROCESSED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];

    Configured(Settings) = "SETTINGS_CHANGED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    PrincipalRegistered(Principal<'a>) = "PRINCIPAL_REGISTERED":
        NoAle, Unsigned, Later, Kept, Always, NoSar, Own, Hashed, Internal, ["person"];
    PrincipalRemoved(PrincipalRef) = "PRINCIPAL_REMOVED":
        NoAle, Unsigned, First, Kept, Always, NoSar, Own, Hashed, Internal, [];
    ObjectTypeRegistered(ObjectType<'a>) = "SO_TYPE_REGISTERED":
        NoAle, Unsigned, Later, Kept, Always, NoSar, Own, Hashed, Internal, [];
    ObjectCreated(ObjectCreated) = "SO_CREATED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    ObjectArchived(ObjectRef) = "SO_ARCHIVED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    MandateDelegated(MandateDelegated<'a>) = "MANDATE_DELEGATED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    MandateRevoked(MandateRevoked<'a>) = "MANDATE_REVOKED":
        NoAle, Unsigned, First, Kept, InScope, NoSar, Own, Hashed, Internal, ["reason"];
    MandateNarrowingViolation(NarrowingViolation<'a>) = "MANDATE_NARROWING_VIOLATION":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, ["detail"];
    ClusterCreated(ClusterCreated) = "SO_CLUSTER_CREATED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];

    SessionOpened(SessionOpened<'a>) = "SESSION_OPENED":
        NoAle, Unsigned, Later, Kept, InScope, InSar, Relayed, Read, Internal, [];
    IdpSubmitted(Idp<'a>) = "IDP_SUBMITTED":
        NoAle, Unsigned, Later, Expires(Trace), InScope, InSar, Source, Hashed, Internal,
        ["description", "context_refs", "data_residency", "metadata"];
    CedarPermit(CedarPermit<'a>) = "CEDAR_PERMIT_RECORDED":
        NoAle, Unsigned, Later, Expires(Eval), InScope, InSar, Source, Hashed, Internal, [];
    CedarDeny(CedarDeny) = "CEDAR_DENY_RECORDED":
        NoAle, Unsigned, Later, Expires(Eval), InScope, InSar, Source, Hashed, Internal, [];
    StateTransitioned(StateTransitioned) = "STATE_TRANSITIONED":
        NoAle, Unsigned, Later, Expires(Trace), InScope, InSar, Source, Hashed, Internal, [];
    ActionResult(ActionResult<'a>) = "ACTION_RESULT_RECORDED":
        NoAle, Unsigned, Later, Expires(Trace), InScope, NoSar, Source, Hashed, Internal,
        ["detail", "content"];
    CommitmentVerified(Commitment) = "IDP_COMMITMENT_VERIFIED":
        NoAle, ByKernel, Later, Expires(Eval), InScope, NoSar, Own, Hashed, Internal, [];
    CommitmentGap(Commitment) = "IDP_COMMITMENT_GAP":
        NoAle, ByKernel, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    SessionClosing(SessionClosing) = "SESSION_CLOSING":
        NoAle, Unsigned, First, Kept, InScope, InSar, Own, Read, Internal, [];
    SarScittFailed(SarScittFailed) = "SAR_SCITT_SUBMISSION_FAILED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    SarScittSubmitted(SarScittSubmitted<'a>) = "SAR_SCITT_SUBMITTED":
        NoAle, ByKernel, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    SarGenerated(SarGenerated) = "SAR_GENERATED":
        NoAle, ByKernel, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];

    PrdRegistered(Prd<'a>) = "PRD_REGISTERED":
        NoAle, Unsigned, Later, Kept, Always, NoSar, Own, Hashed, Internal,
        ["rationale", "safety_basis"];
    DrrRecorded(Drr<'a>) = "DRR_RECORDED":
        NoAle, Unsigned, Later, Expires(Intervention), InScope, NoSar, Source, Hashed, Internal,
        ["rationale", "safety_basis"];
    HemTriggered(HemTriggered<'a>) = "HEM_TRIGGERED":
        NoAle, ByKernel, Later, Expires(Intervention), InScope, InSar, Source, Hashed, Internal,
        ["goal_summary", "metadata", "detail"];
    HemLayerDiscrepancy(HemLayerDiscrepancy<'a>) = "HEM_LAYER_DISCREPANCY":
        NoAle, Unsigned, Later, Expires(Intervention), InScope, NoSar, Own, Hashed, Internal,
        ["discrepancy_note"];
    HemDecisionReceived(HemDecisionReceived<'a>) = "HEM_DECISION_RECEIVED":
        NoAle, Unsigned, Later, Expires(Intervention), InScope, NoSar, Source, Hashed, Internal,
        ["payment_ref"];
    HemDecisionNotPermitted(HemDecisionNotPermitted) = "HEM_DECISION_NOT_PERMITTED_FOR_TRIGGER_CLASS":
        NoAle, Unsigned, Later, Expires(Intervention), InScope, NoSar, Source, Hashed, Internal, [];
    HemTerminateRationaleRequired(HemRationaleRequired) = "HEM_TERMINATE_RATIONALE_REQUIRED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Source, Hashed, Internal, [];
    HemHumanDecisionViolation(HemDecisionViolation) = "HEM_HUMAN_DECISION_CONSTITUTIONAL_VIOLATION":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Source, Hashed, Internal, [];
    HemReassigned(HemReassigned) = "HEM_REASSIGNED":
        NoAle, Unsigned, Later, Expires(Intervention), InScope, NoSar, Own, Hashed, Internal, [];
    HemChainExhausted(HemChainExhausted) = "HEM_CHAIN_EXHAUSTED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Source, Hashed, Internal, [];
    HemChainConstitutionalExhausted(HemConstitutionalExhausted) = "HEM_CHAIN_CONSTITUTIONAL_EXHAUSTED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Source, Hashed, Internal, [];
    HemResolved(HemResolved) = "HEM_RESOLVED":
        NoAle, Unsigned, Later, Expires(Intervention), InScope, InSar, Source, Hashed, Internal, [];

    ProhibitionRegistered(Prohibition<'a>) = "CAP_PROHIBITION_REGISTERED":
        NoAle, Unsigned, Later, Kept, Always, NoSar, Own, Hashed, Internal, ["authority_ref"];
    ProhibitionCertified(ProhibitionRef) = "CAP_PROHIBITION_CERTIFIED":
        NoAle, Unsigned, Later, Kept, Always, NoSar, Own, Hashed, Internal, [];
    ProhibitionWithdrawn(ProhibitionRef) = "CAP_PROHIBITION_WITHDRAWN":
        NoAle, Unsigned, Later, Kept, Always, NoSar, Own, Hashed, Internal, [];
    ClearanceGranted(Clearance<'a>) = "CAP_CLEARANCE_GRANTED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, ["authority_ref"];
    ClearanceUsed(ClearanceUsed) = "CAP_CLEARANCE_USED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    CapViolation(CapViolation) = "CAP_VIOLATION_DETECTED":
        NoAle, ByKernel, Later, Kept, InScope, InSar, Source, Hashed, Internal, [];
    CapHumanViolation(CapHumanViolation) = "CAP_HUMAN_VIOLATION_DETECTED":
        NoAle, ByKernel, Later, Kept, InScope, InSar, Source, Hashed, Internal, [];
    CapConflict(CapConflict<'a>) = "CAP_TIER1_CONFLICT_DETECTED":
        NoAle, Unsigned, Later, Kept, InScope, InSar, Source, Hashed, Internal, [];
    LegalBasisRecorded(LegalBasisRecorded<'a>) = "APPROVE_WITH_LEGAL_BASIS_RECORDED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Source, Hashed, Internal, ["authority_ref"];
    SessionCapSuspended(SessionCapSuspended) = "SESSION_CAP_SUSPENDED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Source, Hashed, Internal, [];
    CapTransparencyViolation(TransparencyViolation<'a>) = "CAP_TRANSPARENCY_VIOLATION":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Source, Hashed, Internal, ["detail"];
    PtdQueried(PtdQueried) = "PTD_QUERIED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];

    Anomaly(Anomaly<'a>) = "KERNEL_AUDIT_ANOMALY":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    AlertFired(Alert<'a>) = "AUDIT_ALERT_FIRED":
        NoAle, ByKernel, FirstIfCritical, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    AlertDelivered(AlertDelivered) = "AUDIT_ALERT_DELIVERED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    AlertAcknowledged(AlertAcknowledged) = "AUDIT_ALERT_ACKNOWLEDGED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    AuditInitiated(AuditInitiated<'a>) = "SCHEDULED_AUDIT_INITIATED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    AuditCompleted(AuditCompleted<'a>) = "SCHEDULED_AUDIT_COMPLETED":
        NoAle, ByKernel, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    AccessGranted(AccessGranted) = "EXTERNAL_AUDIT_ACCESS_GRANTED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    AccessRevoked(AccessRevoked<'a>) = "EXTERNAL_AUDIT_ACCESS_REVOKED":
        NoAle, Unsigned, First, Kept, InScope, NoSar, Own, Hashed, Internal,
        ["revocation_reason", "trigger_event_ref", "operator_authority_ref"];
    PackageRequested(PackageRequested) = "AUDIT_PACKAGE_REQUESTED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    PackageAbandoned(PackageAbandoned<'a>) = "AUDIT_PACKAGE_ABANDONED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    PackageProduced(PackageProduced<'a>) = "AUDIT_PACKAGE_PRODUCED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    PrdReviewDateExceeded(PrdReviewDateExceeded) = "PRD_REVIEW_DATE_EXCEEDED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    SarRetentionExpiring(SarRetentionExpiring) = "SAR_RETENTION_EXPIRING":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];

    PrivacyConfigured(PrivacySettings<'a>) = "PRIVACY_SETTINGS_CHANGED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    ProfileChanged(ProfileChanged) = "PROFILE_CHANGED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    AcgpRecord(AcgpRecord<'a>) = "ACGP_RECORD":
        NoAle, Unsigned, Later, ExpiresAsItSays, InScope, NoSar, Relayed, Hashed, Internal,
        ["body"];
    LegalHoldPlaced(LegalHoldPlaced<'a>) = "LEGAL_HOLD_PLACED":
        NoAle, Unsigned, First, Kept, InScope, NoSar, Own, Hashed, Internal, ["reason"];
    LegalHoldReleased(LegalHoldReleased<'a>) = "LEGAL_HOLD_RELEASED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, ["reason"];
    ErasureRequested(ErasureRequested<'a>) = "ERASURE_REQUESTED":
        NoAle, Unsigned, First, Kept, InScope, NoSar, Own, Hashed, Internal, ["reason"];
    Redaction(Redaction<'a>) = "redaction_event":
        NoAle, ByKernel, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    ErasureCompleted(ErasureCompleted) = "ERASURE_COMPLETED":
        NoAle, ByKernel, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    DataKeysExpired(DataKeysExpired<'a>) = "DATA_KEYS_EXPIRED":
        NoAle, ByKernel, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    RecordsExpired(RecordsExpired) = "RECORDS_EXPIRED":
        NoAle, ByKernel, Later, Kept, Always, NoSar, Own, Read, Internal, [];
    VaultKeyChanged(VaultKeyChanged) = "VAULT_KEY_CHANGED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Relayed, Hashed, Internal, [];
    RotationDue(RotationDue) = "SIGNING_KEY_ROTATION_DUE":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    StorageBacklog(StorageBacklog) = "STORAGE_BACKLOG":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Relayed, Hashed, Internal, [];
    StorageRecovered(StorageRecovered) = "STORAGE_RECOVERED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Relayed, Hashed, Internal, [];

    AccessConfigured(AccessSettings) = "ACCESS_SETTINGS_CHANGED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    TotpEnrolled(TotpEnrolled) = "TOTP_ENROLLED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    SignedIn(SignedIn) = "SIGNED_IN":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    SignInFailed(SignInFailed) = "SIGN_IN_FAILED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    ReadingGranted(ReadingGranted) = "PERSONAL_DATA_ACCESS_CHANGED":
        NoAle, Unsigned, First, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    PersonalDataRead(PersonalDataRead<'a>) = "PERSONAL_DATA_READ":
        NoAle, Unsigned, Later, Expires(SecurityEvent), InScope, NoSar, Own, Hashed, Internal,
        ["purpose"];
    RequestsRefused(RequestsRefused<'a>) = "REQUESTS_REFUSED":
        NoAle, Unsigned, Later, Expires(SecurityEvent), InScope, NoSar, Own, Hashed, Internal, [];

    AleProposed(AleProposed<'a>) = "ALE_PROPOSED":
        NoAle, Unsigned, First, Kept, InScope, InSar, Own, Read, Internal, [];
    SessionRevoked(SessionRevoked<'a>) = "ALE_SESSION_REVOKED":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal,
        ["revocation_reason", "trigger_event_ref", "operator_authority_ref"];
    AuthoritySuspended(AuthoritySuspended<'a>) = "ALE_AUTHORITY_SUSPENDED":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal,
        ["revocation_reason", "trigger_event_ref", "operator_authority_ref"];
    PartialStateRecorded(PartialStateRecorded<'a>) = "ALE_PARTIAL_STATE_RECORDED":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal, [];
    RecoveryInitiated(RecoveryInitiated) = "ALE_RECOVERY_INITIATED":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal, [];
    PartialStateDisposition(PartialStateDisposition<'a>) = "ALE_PARTIAL_STATE_DISPOSITION":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal,
        ["disposition_rationale", "rationale"];
    CredentialRestored(CredentialRestored<'a>) = "ALE_CREDENTIAL_RESTORED":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal,
        ["new_credential_ref", "old_credential_ref"];
    Reattested(Reattested<'a>) = "ALE_KIA_REATTESTATION_COMPLETED":
        Ale, ByVerifier, First, Kept, InScope, InSar, Own, Read, Internal, [];
    AuthorityRestored(AuthorityRestored<'a>) = "ALE_AUTHORITY_RESTORED":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal, [];
    ChildRevoked(ChildRevoked) = "ALE_DELEGATION_CHILD_REVOKED":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal, [];
    ClusterPartialRevocation(ClusterPartialRevocation<'a>) = "ALE_CLUSTER_PARTIAL_REVOCATION":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal, [];
    SiblingRevoked(SiblingRevoked) = "ALE_SIBLING_REVOCATION_NOTICE":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal, [];
    TreeRecoveryInitiated(TreeRecoveryInitiated<'a>) = "ALE_DELEGATION_TREE_RECOVERY_INITIATED":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal, [];
    BudgetTransfer(BudgetTransfer) = "ALE_CLUSTER_BUDGET_TRANSFER":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal, [];
    ClusterBlockStart(ClusterBlockStart) = "ALE_CLUSTER_BLOCK_START":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal, [];
    ClusterBlockEnd(ClusterBlockEnd) = "ALE_CLUSTER_BLOCK_END":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal, [];

    EnclaveStopped(EnclaveStopped) = "ENCLAVE_STOPPED":
        NoAle, Unsigned, Later, Kept, Always, NoSar, Own, Hashed, Public, [];

    PermitWithoutOutcome(PermitWithoutOutcome<'a>) = "PERMIT_WITHOUT_OUTCOME":
        NoAle, Unsigned, Later, Kept, InScope, InSar, Own, Hashed, Internal, ["detail"];
    ShadowDecision(ShadowDecision) = "SHADOW_DECISION":
        NoAle, Unsigned, Later, Expires(Eval), InScope, NoSar, Own, Hashed, Internal, [];
    GroupsChanged(Groups<'a>) = "AGENT_GROUPS_CHANGED":
        NoAle, Unsigned, First, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    ListChanged(ListChanged<'a>) = "LIST_CHANGED":
        NoAle, Unsigned, First, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    MemberAdded(MemberAdded<'a>) = "LIST_MEMBER_ADDED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    EndUserMet(MemberAdded<'a>) = "END_USER_MET":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    ObjectTypeRetired(ObjectTypeRef) = "SO_TYPE_RETIRED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    PrdWithdrawn(PrdRef) = "PRD_WITHDRAWN":
        NoAle, Unsigned, Later, Kept, Always, NoSar, Own, Hashed, Internal, [];
    RecoveryLapsed(PrincipalRef) = "RECOVERY_LAPSED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    DispositionOverdue(DispositionOverdue) = "PARTIAL_STATE_OVERDUE":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
    IdleMandateRevoked(IdleMandateRevoked<'a>) = "ALE_MANDATE_REVOKED":
        Ale, ByGec, First, Kept, InScope, InSar, Own, Read, Internal,
        ["revocation_reason", "trigger_event_ref"];
    CallRefused(CallRefused<'a>) = "CALL_REFUSED":
        NoAle, Unsigned, Later, Expires(SecurityEvent), InScope, NoSar, Own, Hashed, Internal,
        ["detail"];
    DefinitionPinned(DefinitionPinned) = "DEFINITION_PINNED":
        NoAle, Unsigned, Later, Kept, InScope, NoSar, Own, Hashed, Internal, [];
}
