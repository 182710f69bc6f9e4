//! The entries of the five audit types (GAR 4 and 8.3).

use crate::json::{List, Omit, Text};
use crate::package::Scope;
use crate::{Base64, Digest, Name, Time, Uuid};

vocabulary! {
    enum AnomalyKind {
        TransitionWithoutIdp = "TRANSITION_WITHOUT_IDP",
        TransitionWithoutPermit = "TRANSITION_WITHOUT_PERMIT",
        DecisionWithoutIdp = "DECISION_WITHOUT_IDP",
        ResolutionWithoutTrigger = "HEM_RESOLUTION_WITHOUT_TRIGGER",
        DecisionNotPermitted = "HEM_DECISION_NOT_PERMITTED",
        UnknownMandate = "UNKNOWN_MANDATE",
        WrongSessionOrObject = "WRONG_SESSION_OR_OBJECT",
        StepOutOfOrder = "STEP_OUT_OF_ORDER",
        ActedWhileHalted = "ACTED_WHILE_HALTED",
        TransparencyRefMissing = "TRANSPARENCY_REF_MISSING",
    }

    enum Pattern {
        Denials = "DENIALS",
        Escalations = "ESCALATIONS",
        CommitmentGaps = "COMMITMENT_GAPS",
        AutoApprovals = "AUTO_APPROVALS",
        Prohibitions = "PROHIBITION_VIOLATIONS",
    }
}

record! {
    struct Anomaly<'a> {
        anomaly_id: Uuid,
        kind: AnomalyKind,
        session_id: Uuid,
        /// The entry that is inconsistent with those before it.
        entry_sequence: u64,
        detail: Text<'a>,
        detected_at: Time,
    }

    struct AlertDelivered {
        alert_id: Uuid,
        principal_id: Name,
        delivered_at: Time,
    }

    struct AlertAcknowledged {
        alert_id: Uuid,
        principal_id: Name,
        acknowledged_at: Time,
    }

    struct AuditInitiated<'a> {
        audit_id: Uuid,
        initiated_by: Name,
        scope_description: Text<'a>,
        scope: Scope,
        /// Limits the findings to one policy.
        policy_id: Option<Name>,
        initiated_at: Time,
    }

    struct AuditCompleted<'a> {
        audit_id: Uuid,
        completed_at: Time,
        sessions: u64,
        intents: u64,
        findings_count: u64,
        /// The most frequent first.
        findings: List<'a, Finding>,
        /// Occurrences that are in no finding, because the report had reached its size limit.
        unlisted_occurrences: u64,
        /// Entries in scope that had expired, and so are in no count.
        expired_entries: Omit<u64>,
    }

    /// How often one thing happened to one agent under one policy.
    struct Finding {
        pattern: Pattern,
        agent_id: Option<Name>,
        policy_reference: Option<Name>,
        count: u64,
        first_sequence: u64,
        last_sequence: u64,
    }

    struct AccessGranted {
        auditor_id: Name,
        granted_by: Name,
        scope: Scope,
        expiry: Time,
        granted_at: Time,
    }

    struct AccessRevoked<'a> {
        auditor_id: Name,
        revoked_at: Time,
        revocation_reason: Text<'a>,
    }

    struct PackageRequested {
        package_id: Uuid,
        auditor_id: Name,
        scope: Scope,
        /// Whether to register the package with the transparency service.
        submit: bool,
    }

    struct PackageAbandoned<'a> {
        package_id: Uuid,
        reason: Text<'a>,
    }

    /// Recorded when a package is signed, and again with the receipt if it is then registered.
    struct PackageProduced<'a> {
        package_id: Uuid,
        auditor_id: Name,
        scope: Scope,
        produced_at: Time,
        package_hash: Digest,
        scitt_entry_id: Omit<Text<'a>>,
        statement: Omit<Base64<'a>>,
        receipt: Omit<Base64<'a>>,
        service_record: Omit<Base64<'a>>,
    }

    struct PrdReviewDateExceeded {
        prd_id: Name,
        policy_id: Name,
        review_date: Time,
        detected_at: Time,
    }

    /// GAR 6.4: the SARs of one day are near the end of their retention.
    struct SarRetentionExpiring {
        closed_on: Time,
        sar_count: u64,
        expires_at: Time,
    }
}
