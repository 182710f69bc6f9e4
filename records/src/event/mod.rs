//! Every type of log entry, with the fields of its record.

/// A vocabulary that JSON holds as numbers.
macro_rules! numbered {
    ($(#[$($meta:tt)*])* enum $name:ident { $($variant:ident = $number:literal),* $(,)? }) => {
        $(#[$($meta)*])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub enum $name { $($variant = $number),* }

        $crate::described!($([$($meta)*])* $name = $crate::json::Schema::Numbers(
            &[$(($number, stringify!($variant))),*]
        ));

        impl core::str::FromStr for $name {
            type Err = $crate::json::DecodeError;

            fn from_str(digits: &str) -> Result<Self, Self::Err> {
                match digits {
                    $(stringify!($number) => Ok(Self::$variant),)*
                    _ => Err(Self::Err::new(concat!("must be one of the numbers", $(" ", $number),*))),
                }
            }
        }

        impl core::fmt::Display for $name {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                (*self as u8).fmt(f)
            }
        }

        impl $crate::json::Encode for $name {
            fn encode(&self, out: &mut dyn $crate::buffer::Write) -> Result<(), $crate::buffer::Full> {
                (*self as u64).encode(out)
            }
        }

        impl $crate::json::Decode<'_> for $name {
            fn decode(json: $crate::json::Json<'_>) -> Result<Self, $crate::json::DecodeError> {
                json.as_str().parse()
            }
        }
    };
}

pub mod access;
pub mod audit;
pub mod escalation;
pub mod instance;
pub mod lifecycle;
pub mod privacy;
pub mod prohibition;
pub mod registry;
pub mod session;

use self::{
    access::*, audit::*, escalation::*, instance::*, lifecycle::*, privacy::*, prohibition::*,
    registry::*, session::*,
};
use crate::alert::Alert;
use crate::attestation::Notice;
use crate::entry::Classification;
use crate::signature::Field;

choice! {
    enum Event<'a>, EventType {
        EnclaveAttested(EnclaveAttested<'a>) = "ENCLAVE_ATTESTED",
        PolicyLoaded(PolicyLoaded<'a>) = "POLICY_LOADED",
        VerifierNotice(Notice<'a>) = "VERIFIER_NOTICE",
        AttestationLost(AttestationLost<'a>) = "ATTESTATION_LOST",
        AttestationGapWarning(AttestationGapWarning) = "ATTESTATION_GAP_WARNING",
        RequestProcessed(RequestProcessed<'a>) = "REQUEST_PROCESSED",

        Configured(Settings) = "SETTINGS_CHANGED",
        PrincipalRegistered(Principal<'a>) = "PRINCIPAL_REGISTERED",
        PrincipalRemoved(PrincipalRef) = "PRINCIPAL_REMOVED",
        ObjectTypeRegistered(ObjectType<'a>) = "SO_TYPE_REGISTERED",
        ObjectCreated(ObjectCreated) = "SO_CREATED",
        ObjectArchived(ObjectRef) = "SO_ARCHIVED",
        MandateDelegated(MandateDelegated<'a>) = "MANDATE_DELEGATED",
        MandateRevoked(MandateRevoked<'a>) = "MANDATE_REVOKED",
        MandateNarrowingViolation(NarrowingViolation<'a>) = "MANDATE_NARROWING_VIOLATION",
        ClusterCreated(ClusterCreated) = "SO_CLUSTER_CREATED",

        SessionOpened(SessionOpened<'a>) = "SESSION_OPENED",
        IdpSubmitted(Idp<'a>) = "IDP_SUBMITTED",
        CedarPermit(CedarPermit) = "CEDAR_PERMIT_RECORDED",
        CedarDeny(CedarDeny) = "CEDAR_DENY_RECORDED",
        StateTransitioned(StateTransitioned) = "STATE_TRANSITIONED",
        ActionResult(ActionResult<'a>) = "ACTION_RESULT_RECORDED",
        CommitmentVerified(Commitment) = "IDP_COMMITMENT_VERIFIED",
        CommitmentGap(Commitment) = "IDP_COMMITMENT_GAP",
        SessionClosing(SessionClosing) = "SESSION_CLOSING",
        SarScittFailed(SarScittFailed) = "SAR_SCITT_SUBMISSION_FAILED",
        SarScittSubmitted(SarScittSubmitted<'a>) = "SAR_SCITT_SUBMITTED",
        SarGenerated(SarGenerated) = "SAR_GENERATED",

        PrdRegistered(Prd<'a>) = "PRD_REGISTERED",
        DrrRecorded(Drr<'a>) = "DRR_RECORDED",
        HemTriggered(HemTriggered<'a>) = "HEM_TRIGGERED",
        HemLayerDiscrepancy(HemLayerDiscrepancy<'a>) = "HEM_LAYER_DISCREPANCY",
        HemDecisionReceived(HemDecisionReceived<'a>) = "HEM_DECISION_RECEIVED",
        HemDecisionNotPermitted(HemDecisionNotPermitted) = "HEM_DECISION_NOT_PERMITTED_FOR_TRIGGER_CLASS",
        HemTerminateRationaleRequired(HemRationaleRequired) = "HEM_TERMINATE_RATIONALE_REQUIRED",
        HemHumanDecisionViolation(HemDecisionViolation) = "HEM_HUMAN_DECISION_CONSTITUTIONAL_VIOLATION",
        HemReassigned(HemReassigned) = "HEM_REASSIGNED",
        HemChainExhausted(HemChainExhausted) = "HEM_CHAIN_EXHAUSTED",
        HemChainConstitutionalExhausted(HemConstitutionalExhausted) = "HEM_CHAIN_CONSTITUTIONAL_EXHAUSTED",
        HemResolved(HemResolved) = "HEM_RESOLVED",

        ProhibitionRegistered(Prohibition<'a>) = "CAP_PROHIBITION_REGISTERED",
        ProhibitionCertified(ProhibitionRef) = "CAP_PROHIBITION_CERTIFIED",
        ProhibitionWithdrawn(ProhibitionRef) = "CAP_PROHIBITION_WITHDRAWN",
        ClearanceGranted(Clearance<'a>) = "CAP_CLEARANCE_GRANTED",
        ClearanceUsed(ClearanceUsed) = "CAP_CLEARANCE_USED",
        CapViolation(CapViolation) = "CAP_VIOLATION_DETECTED",
        CapHumanViolation(CapHumanViolation) = "CAP_HUMAN_VIOLATION_DETECTED",
        CapConflict(CapConflict<'a>) = "CAP_TIER1_CONFLICT_DETECTED",
        LegalBasisRecorded(LegalBasisRecorded<'a>) = "APPROVE_WITH_LEGAL_BASIS_RECORDED",
        SessionCapSuspended(SessionCapSuspended) = "SESSION_CAP_SUSPENDED",
        CapTransparencyViolation(TransparencyViolation<'a>) = "CAP_TRANSPARENCY_VIOLATION",
        PtdQueried(PtdQueried) = "PTD_QUERIED",

        Anomaly(Anomaly<'a>) = "KERNEL_AUDIT_ANOMALY",
        AlertFired(Alert<'a>) = "AUDIT_ALERT_FIRED",
        AlertDelivered(AlertDelivered) = "AUDIT_ALERT_DELIVERED",
        AlertAcknowledged(AlertAcknowledged) = "AUDIT_ALERT_ACKNOWLEDGED",
        AuditInitiated(AuditInitiated<'a>) = "SCHEDULED_AUDIT_INITIATED",
        AuditCompleted(AuditCompleted<'a>) = "SCHEDULED_AUDIT_COMPLETED",
        AccessGranted(AccessGranted) = "EXTERNAL_AUDIT_ACCESS_GRANTED",
        AccessRevoked(AccessRevoked<'a>) = "EXTERNAL_AUDIT_ACCESS_REVOKED",
        PackageRequested(PackageRequested) = "AUDIT_PACKAGE_REQUESTED",
        PackageAbandoned(PackageAbandoned<'a>) = "AUDIT_PACKAGE_ABANDONED",
        PackageProduced(PackageProduced<'a>) = "AUDIT_PACKAGE_PRODUCED",
        PrdReviewDateExceeded(PrdReviewDateExceeded) = "PRD_REVIEW_DATE_EXCEEDED",
        SarRetentionExpiring(SarRetentionExpiring) = "SAR_RETENTION_EXPIRING",

        PrivacyConfigured(PrivacySettings<'a>) = "PRIVACY_SETTINGS_CHANGED",
        ProfileChanged(ProfileChanged) = "PROFILE_CHANGED",
        AcgpRecord(AcgpRecord<'a>) = "ACGP_RECORD",
        LegalHoldPlaced(LegalHoldPlaced<'a>) = "LEGAL_HOLD_PLACED",
        LegalHoldReleased(LegalHoldReleased<'a>) = "LEGAL_HOLD_RELEASED",
        ErasureRequested(ErasureRequested<'a>) = "ERASURE_REQUESTED",
        Redaction(Redaction<'a>) = "redaction_event",
        ErasureCompleted(ErasureCompleted) = "ERASURE_COMPLETED",
        DataKeysExpired(DataKeysExpired<'a>) = "DATA_KEYS_EXPIRED",
        RecordsExpired(RecordsExpired) = "RECORDS_EXPIRED",
        VaultKeyChanged(VaultKeyChanged) = "VAULT_KEY_CHANGED",
        RotationDue(RotationDue) = "SIGNING_KEY_ROTATION_DUE",
        StorageBacklog(StorageBacklog) = "STORAGE_BACKLOG",
        StorageRecovered(StorageRecovered) = "STORAGE_RECOVERED",

        AccessConfigured(AccessSettings) = "ACCESS_SETTINGS_CHANGED",
        TotpEnrolled(TotpEnrolled) = "TOTP_ENROLLED",
        SignedIn(SignedIn) = "SIGNED_IN",
        SignInFailed(SignInFailed) = "SIGN_IN_FAILED",
        ReadingGranted(ReadingGranted) = "PERSONAL_DATA_ACCESS_CHANGED",
        PersonalDataRead(PersonalDataRead<'a>) = "PERSONAL_DATA_READ",
        RequestsRefused(RequestsRefused<'a>) = "REQUESTS_REFUSED",

        AleProposed(AleProposed<'a>) = "ALE_PROPOSED",
        SessionRevoked(SessionRevoked<'a>) = "ALE_SESSION_REVOKED",
        AuthoritySuspended(AuthoritySuspended<'a>) = "ALE_AUTHORITY_SUSPENDED",
        PartialStateRecorded(PartialStateRecorded<'a>) = "ALE_PARTIAL_STATE_RECORDED",
        RecoveryInitiated(RecoveryInitiated) = "ALE_RECOVERY_INITIATED",
        PartialStateDisposition(PartialStateDisposition<'a>) = "ALE_PARTIAL_STATE_DISPOSITION",
        CredentialRestored(CredentialRestored<'a>) = "ALE_CREDENTIAL_RESTORED",
        Reattested(Reattested<'a>) = "ALE_KIA_REATTESTATION_COMPLETED",
        AuthorityRestored(AuthorityRestored<'a>) = "ALE_AUTHORITY_RESTORED",
        ChildRevoked(ChildRevoked) = "ALE_DELEGATION_CHILD_REVOKED",
        ClusterPartialRevocation(ClusterPartialRevocation<'a>) = "ALE_CLUSTER_PARTIAL_REVOCATION",
        SiblingRevoked(SiblingRevoked) = "ALE_SIBLING_REVOCATION_NOTICE",
        TreeRecoveryInitiated(TreeRecoveryInitiated<'a>) = "ALE_DELEGATION_TREE_RECOVERY_INITIATED",
        BudgetTransfer(BudgetTransfer) = "ALE_CLUSTER_BUDGET_TRANSFER",
        ClusterBlockStart(ClusterBlockStart) = "ALE_CLUSTER_BLOCK_START",
        ClusterBlockEnd(ClusterBlockEnd) = "ALE_CLUSTER_BLOCK_END",
    }
}

impl EventType {
    /// Whether this is one of the fifteen Authority Lifecycle Events.
    pub fn is_ale(self) -> bool {
        self > Self::AleProposed
    }

    /// Where the GEC signs the record itself. A checkpoint covers every entry besides.
    pub fn signature_field(self) -> Option<Field> {
        match self {
            Self::Reattested => None,
            _ if self.is_ale() => Some(Field::Gec),
            Self::EnclaveAttested
            | Self::VerifierNotice
            | Self::CommitmentVerified
            | Self::CommitmentGap
            | Self::SarScittSubmitted
            | Self::SarGenerated
            | Self::HemTriggered
            | Self::CapViolation
            | Self::CapHumanViolation
            | Self::AlertFired
            | Self::Redaction
            | Self::ErasureCompleted
            | Self::DataKeysExpired
            | Self::RecordsExpired
            | Self::AuditCompleted => Some(Field::Kernel),
            _ => None,
        }
    }

    /// Whether a registered source may report it. Only the GEC generates the others.
    pub fn is_reportable(self) -> bool {
        matches!(
            self,
            Self::IdpSubmitted
                | Self::CedarPermit
                | Self::CedarDeny
                | Self::StateTransitioned
                | Self::ActionResult
                | Self::HemTriggered
                | Self::HemDecisionReceived
                | Self::HemDecisionNotPermitted
                | Self::HemTerminateRationaleRequired
                | Self::HemHumanDecisionViolation
                | Self::HemChainExhausted
                | Self::HemChainConstitutionalExhausted
                | Self::HemResolved
                | Self::DrrRecorded
                | Self::CapViolation
                | Self::CapHumanViolation
                | Self::CapConflict
                | Self::LegalBasisRecorded
                | Self::SessionCapSuspended
                | Self::CapTransparencyViolation
        )
    }

    /// Whether a SAR is built from it, if it comes no later than its session's `SESSION_CLOSING`.
    pub fn is_summarised(self) -> bool {
        self >= Self::AleProposed
            || matches!(
                self,
                Self::SessionOpened
                    | Self::IdpSubmitted
                    | Self::CedarPermit
                    | Self::CedarDeny
                    | Self::StateTransitioned
                    | Self::HemTriggered
                    | Self::HemResolved
                    | Self::CapViolation
                    | Self::CapHumanViolation
                    | Self::CapConflict
                    | Self::SessionClosing
            )
    }

    /// Whether every package holds it, whatever its scope. Renewed attestations are the exception.
    pub fn is_in_every_package(self) -> bool {
        matches!(
            self,
            Self::EnclaveAttested
                | Self::PolicyLoaded
                | Self::VerifierNotice
                | Self::AttestationLost
                | Self::PrdRegistered
                | Self::RecordsExpired
        )
    }

    /// The members of its record, at any depth, under which a caller's free text stands. The
    /// enclave takes personal data out of them. Identifiers and Cedar text are logged as given.
    pub fn free_text(self) -> &'static [&'static str] {
        match self {
            Self::IdpSubmitted => &["description", "context_refs", "data_residency", "metadata"],
            Self::ActionResult
            | Self::MandateNarrowingViolation
            | Self::CapTransparencyViolation => &["detail"],
            Self::HemTriggered => &["goal_summary", "metadata", "detail"],
            Self::HemLayerDiscrepancy => &["discrepancy_note"],
            Self::HemDecisionReceived => &["payment_ref"],
            Self::PrdRegistered | Self::DrrRecorded => &["rationale", "safety_basis"],
            Self::ProhibitionRegistered | Self::ClearanceGranted | Self::LegalBasisRecorded => {
                &["authority_ref"]
            }
            Self::MandateRevoked
            | Self::LegalHoldPlaced
            | Self::LegalHoldReleased
            | Self::ErasureRequested => &["reason"],
            Self::AccessRevoked | Self::SessionRevoked | Self::AuthoritySuspended => {
                &["revocation_reason", "trigger_event_ref", "operator_authority_ref"]
            }
            Self::PartialStateDisposition => &["disposition_rationale", "rationale"],
            Self::CredentialRestored => &["new_credential_ref", "old_credential_ref"],
            Self::PrincipalRegistered => &["person"],
            Self::AcgpRecord => &["body"],
            Self::PersonalDataRead => &["purpose"],
            _ => &[],
        }
    }

    /// Of what is logged in the clear. Whatever is sensitive goes in an envelope, which says so.
    pub fn classification(self) -> Classification {
        match self {
            Self::EnclaveAttested => Classification::Public,
            _ => Classification::Internal,
        }
    }
}
