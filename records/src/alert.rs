//! Audit Alerts (GAR 7), and the Security Event Tokens that carry them.

use crate::json::{Json, List, Omit, Text};
use crate::{Name, Time, Uuid};

vocabulary! {
    enum Severity { Low = "LOW", Medium = "MEDIUM", High = "HIGH", Critical = "CRITICAL" }

    /// The twelve triggers of Table 1, then those that are named for the event that demands them.
    enum Trigger {
        KernelAuditAnomaly = "KERNEL_AUDIT_ANOMALY",
        IdpCommitmentGap = "IDP_COMMITMENT_GAP",
        CapTransparencyViolation = "CAP_TRANSPARENCY_VIOLATION",
        TerminateDecision = "TERMINATE_DECISION",
        AutoApproveDisposition = "AUTO_APPROVE_DISPOSITION",
        HemChainExhausted = "HEM_CHAIN_EXHAUSTED",
        MissionRevokeCascade = "MISSION_REVOKE_CASCADE",
        MandateNarrowingViolation = "MANDATE_NARROWING_VIOLATION",
        HemTerminateRationaleRequired = "HEM_TERMINATE_RATIONALE_REQUIRED",
        ThreeOrMoreHemEvents = "THREE_OR_MORE_HEM_EVENTS_IN_SESSION",
        PrdReviewDateExceeded = "PRD_REVIEW_DATE_EXCEEDED",
        PolicyRationaleGaps = "POLICY_RATIONALE_GAPS_IN_SAR",
        HemHumanDecisionViolation = "HEM_HUMAN_DECISION_CONSTITUTIONAL_VIOLATION",
        HemChainConstitutionalExhausted = "HEM_CHAIN_CONSTITUTIONAL_EXHAUSTED",
        CapViolationDetected = "CAP_VIOLATION_DETECTED",
        SarScittSubmissionFailed = "SAR_SCITT_SUBMISSION_FAILED",
        SarRetentionExpiring = "SAR_RETENTION_EXPIRING",
        AttestationLost = "ATTESTATION_LOST",
        VerifierNotice = "VERIFIER_NOTICE",
        RequestsRefused = "REQUESTS_REFUSED",
        SignInFailed = "SIGN_IN_FAILED",
        StorageBacklog = "STORAGE_BACKLOG",
        VaultKeyChanged = "VAULT_KEY_CHANGED",
        RotationDue = "SIGNING_KEY_ROTATION_DUE",
        PrincipalRekeyed = "PRINCIPAL_REKEYED",
        PermitWithoutOutcome = "PERMIT_WITHOUT_OUTCOME",
        DispositionOverdue = "PARTIAL_STATE_OVERDUE",
        DefinitionChanged = "DEFINITION_CHANGED",
    }
}

impl Trigger {
    pub fn severity(self) -> Severity {
        match self {
            Self::KernelAuditAnomaly
            | Self::IdpCommitmentGap
            | Self::CapTransparencyViolation
            | Self::HemHumanDecisionViolation
            | Self::HemChainConstitutionalExhausted
            | Self::CapViolationDetected
            | Self::SarScittSubmissionFailed
            | Self::AttestationLost
            | Self::VerifierNotice => Severity::Critical,
            Self::TerminateDecision
            | Self::AutoApproveDisposition
            | Self::HemChainExhausted
            | Self::MissionRevokeCascade
            | Self::RequestsRefused
            | Self::SignInFailed
            | Self::StorageBacklog
            | Self::VaultKeyChanged
            | Self::PrincipalRekeyed
            | Self::DispositionOverdue
            | Self::DefinitionChanged
            | Self::MandateNarrowingViolation => Severity::High,
            Self::HemTerminateRationaleRequired
            | Self::ThreeOrMoreHemEvents
            | Self::RotationDue
            | Self::PermitWithoutOutcome
            | Self::PrdReviewDateExceeded => Severity::Medium,
            Self::PolicyRationaleGaps | Self::SarRetentionExpiring => Severity::Low,
        }
    }
}

record! {
    /// GAR 7.2. It is the record of `AUDIT_ALERT_FIRED`.
    struct Alert<'a> {
        alert_id: Uuid,
        alert_severity: Severity,
        alert_trigger: Trigger,
        session_id: Option<Uuid>,
        session_sequence_number: Option<u64>,
        so_id: Option<Uuid>,
        hem_id: Option<Uuid>,
        cap_violation_id: Option<Uuid>,
        detail: Text<'a>,
        timestamp: Time,
        /// The addressees. `AUDIT_ALERT_DELIVERED` records each delivery.
        delivered_to: List<'a, Name>,
    }

    /// RFC 8417 claims. `jti` is the `alert_id`.
    struct AlertToken<'a> {
        iss: &'a str,
        aud: Name,
        iat: u64,
        jti: Uuid,
        sub_id: OpaqueSubject,
        events: AlertEvents<'a>,
    }

    struct OpaqueSubject {
        format: Name,
        id: Uuid,
    }

    struct AlertEvents<'a> {
        alert as "urn:soos:gar:audit-alert": Json<'a>,
    }

    /// The claims of a Security Event Token that a registered transmitter sends.
    open struct Signal<'a> {
        iss: Text<'a>,
        aud: Json<'a>,
        iat: u64,
        jti: Text<'a>,
        sub_id: Omit<Json<'a>>,
        events: SignalEvents<'a>,
    }

    open struct SignalEvents<'a> {
        session_revoked as "https://schemas.openid.net/secevent/caep/event-type/session-revoked":
            Omit<Json<'a>>,
        account_disabled as "https://schemas.openid.net/secevent/risc/event-type/account-disabled":
            Omit<Json<'a>>,
    }
}

/// The member of `events` that holds an alert.
pub const ALERT_EVENT_TYPE: &str = "urn:soos:gar:audit-alert";
