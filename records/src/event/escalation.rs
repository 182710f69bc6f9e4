//! Human escalation (GAR 8.2), and the rationale records that go with it.

use super::prohibition::Tier;
use super::registry::{Role, TimeoutDisposition};
use super::session::{HemUrgency, ReasoningMode};
use crate::json::{Encode, Omit, Ratio, Text};
use crate::jws::{Jws, TokenType};
use crate::key::{KeyId, PublicKey};
use crate::outcome::Code;
use crate::sar::GovernanceDecision;
use crate::{Bytes, Digest, Name, Time, Uuid};

/// The `policy_reference` of the escalation that follows a commitment gap.
pub const COMMITMENT_GAP: Name = crate::name!("gec:commitment-gap");
/// The `kind` of the original that is a [`Call`].
pub const WHOLE_CALL: Name = crate::name!("CALL");
/// How long an approver's constraints bind, unless they say.
pub const CONSTRAINT_SECONDS: u64 = 3600;

numbered! {
    enum TriggerClass {
        CedarRouted = 1,
        AgentEscalated = 2,
        ProximityTriggered = 3,
        MissionValidityFailed = 4,
        JurisdictionalConflict = 5,
        Tier0Observed = 6,
        Tier1Observed = 7,
        Tier3Anticipatory = 8,
        Tier3Observed = 9,
        BudgetExhausted = 10,
    }
}

vocabulary! {
    enum TriggerSource {
        AgentDetected = "AGENT_DETECTED",
        TravelerRequest = "TRAVELER_REQUEST",
        SystemEvent = "SYSTEM_EVENT",
    }

    enum DecisionType {
        Approve = "APPROVE",
        ApproveWithConstraints = "APPROVE_WITH_CONSTRAINTS",
        ApproveWithLegalBasis = "APPROVE_WITH_LEGAL_BASIS",
        ApproveWithPayment = "APPROVE_WITH_PAYMENT",
        Redirect = "REDIRECT",
        Terminate = "TERMINATE",
        Defer = "DEFER",
        /// Only a timeout gives it.
        AutoApprove = "AUTO_APPROVE",
    }

    enum ReassignmentCause {
        Timeout = "TIMEOUT",
        Deferred = "DEFERRED",
        Refused = "DECISIONS_REFUSED",
    }
}

impl DecisionType {
    /// Whether the pending action may go ahead.
    pub fn approves(self) -> bool {
        !matches!(self, Self::Redirect | Self::Terminate | Self::Defer)
    }
}

impl SignedDecision {
    pub fn new(aud: KeyId, hem_id: Uuid, shown: Digest, decision: &str) -> Self {
        let decision = Name::new(decision).unwrap_or(crate::name!("-"));
        let (target, constraints_hash, constraint_seconds, bind_waiting) = Default::default();
        Self {
            aud,
            hem_id,
            shown,
            decision,
            target,
            constraints_hash,
            constraint_seconds,
            bind_waiting,
        }
    }

    pub fn with(self, target: Option<Name>, constraints: Option<Text<'_>>) -> Self {
        Self {
            target: Omit(target),
            constraints_hash: Omit(constraints.map(|c| c.digest())),
            ..self
        }
    }

    /// With how far the constraints reach.
    pub fn binding(self, constraint_seconds: Omit<u64>, bind_waiting: Omit<bool>) -> Self {
        Self { constraint_seconds, bind_waiting, ..self }
    }

    /// Whether `token` is this decision and no more, signed by `key`.
    pub fn is_signed(&self, token: &str, key: &PublicKey) -> bool {
        let (mut scratch, mut claims) =
            <(heapless::Vec<u8, 1024>, heapless::Vec<u8, 1024>)>::default();
        let claims = Jws::parse(token.as_bytes())
            .and_then(|jws| jws.verify(TokenType::Decision, key, &mut scratch, &mut claims));
        claims.is_ok_and(|claims| claims.digest() == self.digest())
    }
}

impl HemTriggered<'_> {
    pub fn is_about_gap(&self) -> bool {
        (self.trigger_class, self.policy_reference)
            == (TriggerClass::AgentEscalated, Some(COMMITMENT_GAP))
    }

    /// Whether it is about what the agent has done, and not what it asks. Until that is settled,
    /// nothing is permitted under the root mandate.
    pub fn holds_mandate(&self) -> bool {
        self.is_about_gap() || self.idp_id.is_none()
    }
}

impl TriggerClass {
    /// Which decisions end an escalation of this class.
    pub fn allows(self, decision: DecisionType) -> bool {
        use DecisionType::*;
        match (self, decision) {
            (_, Redirect | Terminate | Defer) => true,
            (Self::Tier0Observed, _) => false,
            (Self::JurisdictionalConflict, _) => decision == ApproveWithLegalBasis,
            (_, ApproveWithLegalBasis) => self == Self::Tier1Observed,
            (_, ApproveWithPayment) => self >= Self::Tier3Anticipatory,
            (Self::Tier1Observed | Self::MissionValidityFailed, AutoApprove) => false,
            (_, Approve | ApproveWithConstraints | AutoApprove) => true,
        }
    }
}

record! {
    /// A Policy Rationale Declaration: why a policy sends decisions to a human.
    struct Prd<'a> {
        prd_id: Name,
        policy_id: Name,
        rationale: Text<'a>,
        review_date: Time,
    }

    struct PrdRef {
        prd_id: Name,
    }

    /// A Decision Rationale Record: why a human decided as they did.
    struct Drr<'a> {
        drr_id: Uuid,
        hem_id: Uuid,
        principal_id: Name,
        rationale_class: Name,
        rationale: Text<'a>,
        safety_basis: Option<Text<'a>>,
    }

    /// It is also the signed escalation request: all that a HEM Principal gets to see.
    struct HemTriggered<'a> {
        hem_id: Uuid,
        session_id: Uuid,
        agent_id: Option<Name>,
        so_id: Uuid,
        /// The state of the object, on which the GEC decided.
        so_state: Omit<Name>,
        /// The intent that waits for the decision, if one does.
        idp_id: Option<Uuid>,
        requested_action: Option<Name>,
        goal_summary: Omit<Text<'a>>,
        metadata: Omit<crate::json::Json<'a>>,
        /// If either of those has a marker: the hash of the [`Call`] in one of the entry's envelopes.
        call_hash: Omit<Digest>,
        /// How many different people must approve, if more than one.
        approvals_needed: Omit<u64>,
        trigger_class: TriggerClass,
        trigger_source: TriggerSource,
        detail: Text<'a>,
        governance_decision: GovernanceDecision,
        policy_rationale_id: Option<Name>,
        record_id: Option<Name>,
        policy_reference: Option<Name>,
        timestamp: Time,
    }

    /// What an escalation is about, with nothing taken out.
    struct Call<'a> {
        /// It is destroyed with the envelope, and then no guess can be tested against the hash.
        salt: Bytes<16>,
        goal_summary: Omit<Text<'a>>,
        metadata: Omit<crate::json::Json<'a>>,
    }

    struct HemLayerDiscrepancy<'a> {
        hem_id: Uuid,
        trigger_class: TriggerClass,
        idp_id: Uuid,
        idp_reasoning_mode: ReasoningMode,
        idp_confidence_level: Ratio,
        idp_hem_urgency: HemUrgency,
        discrepancy_note: Text<'a>,
        timestamp: Time,
    }

    struct HemDecisionReceived<'a> {
        hem_id: Uuid,
        principal_id: Name,
        principal_type: Role,
        decision_type: DecisionType,
        drr_id: Option<Uuid>,
        decision_rationale_class: Option<Name>,
        /// Cedar policies that bind the agent's mandate until `constraints_until`. Before version 4
        /// of the log there is no such time, and they bind the rest of the session.
        constraints: Omit<Text<'a>>,
        constraints_until: Omit<Time>,
        /// These two are as the principal gave and signed them.
        constraint_seconds: Omit<u64>,
        bind_waiting: Omit<bool>,
        redirect_action: Omit<Name>,
        payment_ref: Omit<Text<'a>>,
        /// The principal's token over a [`SignedDecision`].
        signed_decision: Omit<&'a str>,
        timestamp: Time,
    }

    /// What a human signs so that anyone can check their decision. It has no free text, so an
    /// erasure leaves it whole.
    struct SignedDecision {
        aud: KeyId,
        hem_id: Uuid,
        /// The hash of the `HEM_TRIGGERED` record that they were shown, with its signature.
        shown: Digest,
        /// The `decision_type`, or for a partial state the `disposition`.
        decision: Name,
        /// The `redirect_action`, `rollback_target_state` or `completion_agent_id`.
        target: Omit<Name>,
        /// The hash of `constraints` as a canonical JSON string.
        constraints_hash: Omit<Digest>,
        constraint_seconds: Omit<u64>,
        bind_waiting: Omit<bool>,
    }

    struct HemDecisionNotPermitted {
        hem_id: Uuid,
        trigger_class: TriggerClass,
        submitted_decision_type: DecisionType,
        rejection_code: Code,
        timestamp: Time,
    }

    struct HemRationaleRequired {
        hem_id: Uuid,
        principal_id: Name,
        rejection_code: Code,
        timestamp: Time,
    }

    struct HemDecisionViolation {
        hem_id: Uuid,
        principal_id: Name,
        decision_type: DecisionType,
        violation_tier: Tier,
        prohibition_id: Name,
        timestamp: Time,
    }

    /// The escalation is now with the principal at `position` in the designation chain.
    struct HemReassigned {
        hem_id: Uuid,
        cause: ReassignmentCause,
        position: u64,
        principal_id: Name,
        deadline: Time,
    }

    struct HemChainExhausted {
        hem_id: Uuid,
        disposition: TimeoutDisposition,
        timestamp: Time,
    }

    struct HemConstitutionalExhausted {
        hem_id: Uuid,
        refusal_count: u64,
        final_prohibition_id: Name,
        timestamp: Time,
    }

    struct HemResolved {
        hem_id: Uuid,
        agent_id: Option<Name>,
        policy_reference: Option<Name>,
        decision_type: DecisionType,
        decision_rationale_class: Option<Name>,
        /// Null if a timeout resolved it.
        decided_by: Option<Name>,
        resolution_time_seconds: u64,
    }
}
