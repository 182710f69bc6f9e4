//! Entries about the GEC itself.

use super::history::History;
use crate::anchors::{Anchors, RootOfTrust};
use crate::json::{Json, List, Omit, Text};
use crate::key::{Ed25519, KeyId};
use crate::outcome::ContextTrigger;
use crate::signature::Label;
use crate::{Digest, Name, Time, Uuid};

vocabulary! {
    enum LossCause { Lapsed = "LAPSED", AppraisalFailed = "APPRAISAL_FAILED" }
}

record! {
    /// The first entry of each boot, and one for each renewal. Its key signs what follows it.
    struct EnclaveAttested<'a> {
        attestation_id: Uuid,
        gec_instance_id: KeyId,
        public_key: Ed25519,
        label: Label,
        root_of_trust: RootOfTrust,
        renewal: bool,
        boot_counter: u64,
        cedar_policy_hash: Digest,
        kernel_version: &'a str,
        log_version: u64,
        anchors: Anchors<'a>,
        evidence_hash: Digest,
        expires_at: Time,
        /// From version 4 of the log: the digest of the boots, policies and other context before it.
        context_hash: Omit<Digest>,
        /// The verifier's signed result.
        result: &'a str,
    }

    /// The last entry of a boot that ended in good order. Nothing is acknowledged after it.
    struct EnclaveStopped {
        boot_counter: u64,
    }

    struct PolicyLoaded<'a> {
        cedar_policy_hash: Digest,
        version: u64,
        policies: Text<'a>,
        /// What their `@history` annotations declare.
        histories: Omit<List<'a, History>>,
    }

    /// From here on nothing is permitted, until an R-3 recovery ends.
    struct AttestationLost<'a> {
        /// The `prior_event_id` and `trigger_event_ref` of the revocations that follow.
        incident_id: Uuid,
        cause: LossCause,
        prior_attestation_id: Uuid,
        detail: Text<'a>,
    }

    /// GAR 12.9: one for each session that the verifier lists in `sessions_during_gap`.
    struct AttestationGapWarning {
        session_id: Uuid,
        reattestation_event_id: Uuid,
        gap_start: Time,
        gap_end: Time,
    }

    /// The last entry of each authenticated request. The acknowledgement is made from it.
    struct RequestProcessed<'a> {
        request_hash: Digest,
        principal_id: Name,
        /// The request's `iat`.
        issued_at: u64,
        /// Whether the acknowledgement waits until the verifier has witnessed this entry.
        witness_required: bool,
        /// An array of [`Outcome`](crate::outcome::Outcome), one for each operation.
        results: Json<'a>,
        triggers: List<'a, ContextTrigger>,
    }
}
