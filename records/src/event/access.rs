//! Entries about who is signed in, who may read personal data, and who was turned away (ACGP-5 9).

use super::registry::Role;
use crate::envelope::DataKeyId;
use crate::json::{List, Text};
use crate::outcome::Code;
use crate::{Digest, Name, Time, Uuid};

vocabulary! {
    /// ACGP-5 9.1.
    enum AccessRole {
        SuperAdmin = "SUPER_ADMIN",
        GovernanceAdmin = "GOVERNANCE_ADMIN",
        Operator = "OPERATOR",
        Auditor = "AUDITOR",
    }
}

impl Role {
    /// Programs have none: they do not sign in.
    pub fn access_role(self) -> Option<AccessRole> {
        match self {
            Self::Operator => Some(AccessRole::SuperAdmin),
            Self::GovernanceAdmin => Some(AccessRole::GovernanceAdmin),
            Self::Hem => Some(AccessRole::Operator),
            Self::Audit | Self::ExternalAuditor => Some(AccessRole::Auditor),
            Self::Agent | Self::EventSource | Self::Transmitter => None,
        }
    }
}

impl AccessRole {
    pub fn needs_totp(self) -> bool {
        matches!(self, Self::SuperAdmin | Self::GovernanceAdmin)
    }

    /// How long a sign-in lasts.
    pub fn timeout_seconds(self) -> u64 {
        match self {
            Self::SuperAdmin => 15 * 60,
            Self::GovernanceAdmin => 30 * 60,
            Self::Operator => 2 * 3600,
            Self::Auditor => 8 * 3600,
        }
    }
}

record! {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct AccessSettings {
        /// Whether every person must sign in. An administrator with a TOTP secret always must.
        require_sign_in: bool,
        /// For each principal.
        requests_per_minute: u64,
    }

    struct TotpEnrolled {
        principal_id: Name,
        /// The key that holds the secret.
        key_id: DataKeyId,
        /// The step of the code that was shown. No code of that step or before is taken again.
        step: u64,
    }

    struct SignedIn {
        principal_id: Name,
        access_role: AccessRole,
        token_hash: Digest,
        totp_step: Option<u64>,
        expires_at: Time,
    }

    struct SignInFailed {
        principal_id: Name,
        /// Since the last success.
        failures: u64,
        locked_until: Option<Time>,
    }

    /// An `expiry` that has passed ends the right.
    struct ReadingGranted {
        principal_id: Name,
        expiry: Time,
        granted_by: Name,
    }

    /// ACGP-5 4.2: the audit trail of access to personal data.
    struct PersonalDataRead<'a> {
        principal_id: Name,
        entry_sequence: Option<u64>,
        session_id: Option<Uuid>,
        /// True if it was the members of the lists that were read.
        lists: crate::json::Omit<bool>,
        purpose: Text<'a>,
    }

    /// One entry for all the requests that were turned away in a period.
    struct RequestsRefused<'a> {
        since: Time,
        total: u64,
        counts: List<'a, RefusalCount>,
    }

    struct RefusalCount {
        code: Code,
        count: u64,
    }
}
