//! What callers ask of the GEC. A request is a JWS whose `kid` is the caller's `principal_id`.

use crate::entry::Classification;
use crate::event::EventType;
use crate::event::escalation::{DecisionType, Prd, PrdRef, TriggerClass, TriggerSource};
use crate::event::history::Groups;
use crate::event::lifecycle::*;
use crate::event::privacy::{ArgumentSetting, DetectionPattern, Transfer};
use crate::event::prohibition::{Clearance, LegalBasis, Prohibition};
use crate::event::registry::{
    ObjectRef, ObjectType, ObjectTypeRef, Principal, PrincipalRef, Role, Settings,
};
use crate::event::session::{Idp, Output};
use crate::json::{Json, List, Omit, Ratio, Text};
use crate::key::{KeyId, PublicKey};
use crate::package::Scope;
use crate::retention::{DataType, Profile};
use crate::sar::CloseReason;
use crate::{Bytes, Digest, Name, Time, Uuid};

/// The largest request, as sent.
pub const MAX_REQUEST_BYTES: usize = 1 << 20;
/// The largest `content` of an output, in canonical form.
pub const MAX_CONTENT_BYTES: usize = 256 << 10;
pub const MAX_OPERATIONS: usize = 1000;
/// The principal that holds the operator key of the anchors.
pub const ROOT_OPERATOR: Name = crate::name!("operator");

/// Each operation, with its arguments, its name in a request, and the roles that may ask for it.
macro_rules! operations {
    (<$life:lifetime> $($variant:ident($arguments:ty) = $word:literal: [$($role:ident),+];)*) => {
        choice! {
            enum Operation<$life>, OperationType { $($variant($arguments) = $word),* }
        }

        impl OperationType {
            /// Any other role is refused.
            pub const fn roles(self) -> &'static [Role] {
                match self { $(Self::$variant => &[$(Role::$role),+]),* }
            }
        }
    };
}

operations! {
    <'a>

    Configure(Settings) = "configure": [Operator];
    RegisterPrincipal(Principal<'a>) = "register_principal": [Operator, GovernanceAdmin];
    RemovePrincipal(PrincipalRef) = "remove_principal": [Operator, GovernanceAdmin];
    RegisterObjectType(ObjectType<'a>) = "register_object_type": [Operator, GovernanceAdmin];
    CreateObject(CreateObject) = "create_object": [Operator, GovernanceAdmin, Hem];
    ArchiveObject(ObjectRef) = "archive_object": [Operator, GovernanceAdmin];
    RegisterRationale(Prd<'a>) = "register_rationale": [Operator, GovernanceAdmin];
    RegisterProhibition(Prohibition<'a>) = "register_prohibition": [Operator, GovernanceAdmin];
    CertifyProhibition(ProhibitionId) = "certify_prohibition": [Audit];
    WithdrawProhibition(ProhibitionId) = "withdraw_prohibition": [Operator, GovernanceAdmin];
    GrantClearance(Clearance<'a>) = "grant_clearance": [Operator];
    QueryDisclosure(QueryDisclosure) = "query_disclosure":
        [Operator, GovernanceAdmin, Agent, Hem, Audit, ExternalAuditor];

    OpenSession(OpenSession<'a>) = "open_session": [Agent];
    SubmitIntent(Idp<'a>) = "submit_intent": [Agent];
    RecordTransition(RecordTransition<'a>) = "record_transition": [Agent];
    RecordFailure(RecordFailure<'a>) = "record_failure": [Agent];
    SessionStatus(SessionRef) = "session_status": [Agent, EventSource];
    CloseSession(CloseSession) = "close_session": [Agent, EventSource];
    DelegateMandate(DelegateMandate<'a>) = "delegate_mandate": [Agent];

    OpenReportedSession(OpenReportedSession<'a>) = "open_reported_session": [EventSource];
    ReportEvent(ReportEvent<'a>) = "report_event": [EventSource];
    RaiseEscalation(RaiseEscalation<'a>) = "raise_escalation": [EventSource];
    ListEscalations(Empty) = "list_escalations": [Hem];
    DecideEscalation(DecideEscalation<'a>) = "decide_escalation": [Hem];

    Read(Query) = "read": [Operator, GovernanceAdmin, Agent, EventSource, Audit, ExternalAuditor];
    AcknowledgeAlert(AcknowledgeAlert<'a>) = "acknowledge_alert": [Audit];
    RunAudit(RunAudit) = "run_audit": [Audit];
    GrantAuditAccess(GrantAuditAccess) = "grant_audit_access": [Operator];
    RevokeAuditAccess(RevokeAuditAccess<'a>) = "revoke_audit_access": [Operator];
    RequestPackage(RequestPackage) = "request_package": [ExternalAuditor];

    RevokeMandate(RevokeMandate<'a>) = "revoke_mandate": [Operator, GovernanceAdmin, Hem];
    SuspendAgent(SuspendAgent<'a>) = "suspend_agent": [Operator, GovernanceAdmin];
    ListRecoveries(Empty) = "list_recoveries": [Operator, GovernanceAdmin, Hem];
    InitiateRecovery(InitiateRecovery) = "initiate_recovery": [Operator, Hem];
    DecidePartialState(DecidePartialState<'a>) = "decide_partial_state": [Hem];
    RestoreCredential(RestoreCredential<'a>) = "restore_credential": [Operator];
    RestoreAuthority(RestoreAuthority<'a>) = "restore_authority": [Operator];
    CreateCluster(CreateCluster) = "create_cluster": [Agent];
    TransferBudget(TransferBudget) = "transfer_budget": [Agent, Operator];
    HoldCluster(ClusterRef) = "hold_cluster": [Operator, GovernanceAdmin];
    ReleaseCluster(ClusterRef) = "release_cluster": [Operator, GovernanceAdmin];

    ConfigurePrivacy(ConfigurePrivacy<'a>) = "configure_privacy": [Operator];
    SetProfile(SetProfile) = "set_profile": [Operator];
    ReportRecord(ReportRecord<'a>) = "report_record": [EventSource];
    GrantPersonalData(GrantPersonalData) = "grant_personal_data": [Operator];
    ReadPersonalData(ReadPersonalData<'a>) = "read_personal_data":
        [Operator, GovernanceAdmin, Hem, Audit, ExternalAuditor];
    Erase(Erase<'a>) = "erase": [Operator];
    PlaceLegalHold(PlaceLegalHold<'a>) = "place_legal_hold": [Operator];
    ReleaseLegalHold(ReleaseLegalHold<'a>) = "release_legal_hold": [Operator];
    ListControls(Empty) = "list_controls": [Operator, GovernanceAdmin, Audit];

    ConfigureAccess(ConfigureAccess) = "configure_access": [Operator];
    EnrolTotp(EnrolTotp<'a>) = "enrol_totp": [Operator, GovernanceAdmin];
    SignIn(SignIn<'a>) = "sign_in": [Operator, GovernanceAdmin, Hem, Audit, ExternalAuditor];

    SetGroups(Groups<'a>) = "set_groups": [Operator];
    ChangeList(ChangeList<'a>) = "change_list": [Operator];
    RetireObjectType(ObjectTypeRef) = "retire_object_type": [Operator, GovernanceAdmin];
    WithdrawRationale(PrdRef) = "withdraw_rationale": [Operator, GovernanceAdmin];
    QueryKey(QueryKey) = "query_key":
        [Operator, GovernanceAdmin, Agent, EventSource, Hem, Audit, ExternalAuditor];

    RecordUnknown(RecordUnknown<'a>) = "record_unknown": [Agent];
    RecordRefusal(RecordRefusal<'a>) = "record_refusal": [Agent];
    PinDefinition(PinDefinition) = "pin_definition": [Agent];
}

vocabulary! {
    enum Collection { Entries = "entries", Sars = "sars", Rationale = "rationale", Ales = "ales",
        /// `SESSION_OPENED` entries, each with its `SESSION_CLOSING` entry if it has one.
        Sessions = "sessions",
        /// The `HEM_TRIGGERED` entries of the escalations that wait for a decision.
        Escalations = "escalations",
    }
}

record! {
    /// The claims of a request. Its operations run in order, and each has its own result.
    struct Request<'a> {
        aud: KeyId,
        iat: u64,
        /// Makes the request unlike any other. A retry sends the same bytes again.
        jti: Text<'a>,
        /// Each is an [`Operation`].
        operations: List<'a, Json<'a>>,
        personal_data: Omit<List<'a, Mark<'a>>>,
        /// The token of the caller's `sign_in`.
        sign_in: Omit<&'a str>,
    }

    /// Says whose personal data an operation holds. If it has one subject, whatever is detected in
    /// it is theirs too.
    struct Mark<'a> {
        /// Its place in `operations`, from 0.
        operation: u64,
        subject: Text<'a>,
        /// JSON Pointers into the operation's arguments, such as `/metadata/customer`.
        fields: List<'a, Text<'a>>,
    }

    /// The claims of the token with which an Audit Principal polls for its alerts.
    open struct Bearer {
        aud: KeyId,
        exp: u64,
    }

    struct Empty {}

    struct CreateObject {
        so_type_id: Name,
    }

    struct ProhibitionId {
        prohibition_id: Name,
    }

    struct QueryDisclosure {
        /// The hash that the operator has told a regulator is in force.
        expected_cedar_policy_hash: Omit<Digest>,
    }

    /// Asks for an earlier key of this instance. A certificate lists only the newest.
    struct QueryKey {
        key_id: KeyId,
    }

    /// Makes the list if it is new. The change is made whole, or not at all.
    struct ChangeList<'a> {
        list_id: Name,
        /// All that it is to hold, in place of `add` and `remove`.
        members: Omit<List<'a, Text<'a>>>,
        add: List<'a, Text<'a>>,
        remove: List<'a, Text<'a>>,
        /// Ends the list itself. A policy that reads it then fails.
        drop: Omit<bool>,
    }

    struct OpenSession<'a> {
        mandate: &'a str,
        /// How long the session may be idle. One hour if not given.
        timeout_seconds: Omit<u64>,
        /// The signed `SAR_GENERATED` record of the session that caused this one.
        causal_parent: Omit<Json<'a>>,
        /// The agent's sessions that give the same one are one task.
        task_id: Omit<Uuid>,
        /// The end user, who is logged in an envelope. A mandate that names one allows no other.
        on_behalf_of: Omit<Text<'a>>,
    }

    /// Says what the agent really did under a permit.
    struct RecordTransition<'a> {
        session_id: Uuid,
        idp_id: Uuid,
        action: Name,
        /// The arguments that it used. Any but those that it declared are a commitment gap.
        metadata: Omit<Json<'a>>,
        detail: Omit<Text<'a>>,
        output: Omit<Output<'a>>,
    }

    /// Says that a permitted action did not happen.
    struct RecordFailure<'a> {
        session_id: Uuid,
        idp_id: Uuid,
        detail: Omit<Text<'a>>,
        output: Omit<Output<'a>>,
    }

    /// Says that a permitted action may or may not have happened.
    struct RecordUnknown<'a> {
        session_id: Uuid,
        idp_id: Uuid,
        detail: Omit<Text<'a>>,
    }

    /// Says that a client or a gateway refused a call by itself.
    struct RecordRefusal<'a> {
        /// The entry belongs to it, if it is the caller's and is open.
        session_id: Omit<Uuid>,
        action: Omit<Name>,
        /// A word for the cause, such as `ARGUMENTS_INVALID`.
        reason: Name,
        detail: Omit<Text<'a>>,
    }

    /// Gives the hash of the definition that a tool has now.
    struct PinDefinition {
        action: Name,
        hash: Digest,
    }

    struct SessionRef {
        session_id: Uuid,
    }

    struct CloseSession {
        session_id: Uuid,
        /// `NORMAL_COMPLETION` if not given. An agent may also give `ERROR`, and a source any.
        close_reason: Omit<CloseReason>,
        /// Whether the session's task is over, so that its histories can be forgotten.
        end_task: Omit<bool>,
    }

    /// What is not given is inherited from the parent.
    struct DelegateMandate<'a> {
        session_id: Uuid,
        /// The session's own mandate.
        parent_mandate: &'a str,
        recipient_id: Name,
        cedar_actions: List<'a, Name>,
        so_id: Omit<Uuid>,
        permitted_states: Omit<List<'a, Name>>,
        exp: Omit<u64>,
        mandate_ceiling: Omit<u64>,
        cluster_id: Omit<Uuid>,
        blocking: Omit<bool>,
        budget: Omit<u64>,
    }

    /// Opens a session that was decided elsewhere.
    struct OpenReportedSession<'a> {
        agent_id: Name,
        so_id: Uuid,
        so_type_id: Name,
        mandate_id: Uuid,
        mission_ref: Omit<Name>,
        timeout_seconds: Omit<u64>,
        causal_parent: Omit<Json<'a>>,
    }

    struct ReportEvent<'a> {
        session_id: Uuid,
        event_type: EventType,
        record: Json<'a>,
    }

    struct RaiseEscalation<'a> {
        session_id: Uuid,
        trigger_class: TriggerClass,
        /// `SYSTEM_EVENT` if not given.
        trigger_source: Omit<TriggerSource>,
        detail: Text<'a>,
        policy_reference: Name,
        policy_rationale_id: Omit<Name>,
    }

    struct DecideEscalation<'a> {
        hem_id: Uuid,
        decision_type: DecisionType,
        rationale: Omit<Rationale<'a>>,
        /// For `APPROVE_WITH_CONSTRAINTS`: Cedar `forbid` policies.
        constraints: Omit<Text<'a>>,
        /// How long they bind. One hour if not given, and at most 90 days.
        constraint_seconds: Omit<u64>,
        /// Whether they bind the waiting action too. It must be given if they would forbid that.
        bind_waiting: Omit<bool>,
        legal_basis: Omit<LegalBasis<'a>>,
        payment_ref: Omit<Text<'a>>,
        /// For `REDIRECT`: what the agent should ask for instead.
        redirect_action: Omit<Name>,
        /// For `DEFER`: at most the principal's own timeout.
        defer_seconds: Omit<u64>,
        /// A token over the `SignedDecision`. Without it, the decision rests on the enclave's word.
        signed_decision: Omit<&'a str>,
    }

    struct Rationale<'a> {
        rationale_class: Name,
        rationale: Text<'a>,
        safety_basis: Omit<Text<'a>>,
    }

    /// The GEC Query Interface.
    struct Query {
        collection: Collection,
        /// Without one, entries that belong to no session are read too. An external auditor gets
        /// the scope of their grant.
        scope: Omit<Scope>,
        session_id: Omit<Uuid>,
        /// An agent reads only its own sessions.
        agent_id: Omit<Name>,
        event_type: Omit<EventType>,
        from_sequence: Omit<u64>,
        /// 100 if not given, and at most 1,000.
        limit: Omit<u64>,
        /// Then `from_sequence` is the highest that is read.
        newest_first: Omit<bool>,
        /// An identifier that the entry must hold. It is logged, so it may not be personal data.
        contains: Omit<Name>,
    }

    struct AcknowledgeAlert<'a> {
        /// The signed alert.
        alert: Json<'a>,
    }

    struct RunAudit {
        scope: Scope,
        policy_id: Omit<Name>,
    }

    struct GrantAuditAccess {
        auditor_id: Name,
        scope: Scope,
        expiry: Time,
    }

    struct RevokeAuditAccess<'a> {
        auditor_id: Name,
        reason: Text<'a>,
    }

    struct RequestPackage {
        /// The scope of the grant if not given.
        scope: Omit<Scope>,
        submit: Omit<bool>,
    }

    /// Takes exactly one of `mandate_id`, `session_id` and `mission_ref`.
    struct RevokeMandate<'a> {
        mandate_id: Omit<Uuid>,
        session_id: Omit<Uuid>,
        mission_ref: Omit<Name>,
        /// `R-6` if not given. Only the GEC gives `R-1` and `R-3`.
        revocation_class: Omit<RevocationClass>,
        reason: Text<'a>,
        /// Only `R-6` has the choice. True if not given.
        cascade: Omit<bool>,
    }

    struct SuspendAgent<'a> {
        agent_id: Name,
        suspension_reason: SuspensionReason,
        authority_ref: Text<'a>,
        /// True if not given.
        recovery_permitted: Omit<bool>,
    }

    struct InitiateRecovery {
        agent_id: Name,
        recovery_type: RecoveryType,
        estimated_completion: Omit<Time>,
        /// For an agent that held a child mandate. `HUMAN_DECISION` if not given.
        tree_recovery_strategy: Omit<TreeStrategy>,
        /// `SUBTREE_ONLY` if not given.
        mandate_hold_scope: Omit<HoldScope>,
    }

    struct DecidePartialState<'a> {
        session_id: Uuid,
        disposition: Disposition,
        disposition_rationale: Text<'a>,
        rollback_target_state: Omit<Name>,
        completion_agent_id: Omit<Name>,
        completion_mandate_ref: Omit<Uuid>,
        abandon_compensation: List<'a, Compensation<'a>>,
        defer_deadline: Omit<Time>,
        /// A token over the `SignedDecision`. Without it, the decision rests on the enclave's word.
        signed_decision: Omit<&'a str>,
    }

    struct RestoreCredential<'a> {
        agent_id: Name,
        credential_type: CredentialType,
        new_credential_ref: Text<'a>,
        old_credential_ref: Text<'a>,
        rotation_method: RotationMethod,
        pt_score_at_restoration: Ratio,
        /// For `KEY_ROTATION`: it replaces the agent's key.
        new_key: Omit<PublicKey>,
    }

    struct RestoreAuthority<'a> {
        agent_id: Name,
        pt_score_at_restoration: Ratio,
        /// Cedar `forbid` policies that bind the agent from now on. With any, the scope is
        /// `CONSTRAINED`.
        constraints: List<'a, Text<'a>>,
        new_mandate_jwt_id: Omit<Uuid>,
    }

    struct CreateCluster {
        session_id: Uuid,
        aggregation_rule: AggregationRule,
        quorum: Omit<u64>,
        resource_type: ResourceType,
        budget: u64,
    }

    struct TransferBudget {
        cluster_id: Uuid,
        source_session_id: Uuid,
        destination_session_id: Uuid,
        amount: u64,
    }

    struct ClusterRef {
        cluster_id: Uuid,
    }

    /// What is not given stays as it is.
    struct ConfigurePrivacy<'a> {
        /// At first 90.
        personal_data_days: Omit<u64>,
        patterns: Omit<List<'a, DetectionPattern<'a>>>,
        jurisdiction: Omit<Name>,
        transfers: Omit<List<'a, Transfer>>,
        arguments: Omit<List<'a, ArgumentSetting>>,
        kept_results: Omit<List<'a, Name>>,
    }

    struct SetProfile {
        /// All agents if not given.
        agent_id: Omit<Name>,
        profile: Profile,
    }

    struct ReportRecord<'a> {
        data_type: DataType,
        agent_id: Omit<Name>,
        /// `internal` if not given, and `sensitive` for a blueprint. A sensitive body is logged in
        /// an envelope.
        classification: Omit<Classification>,
        body: Json<'a>,
    }

    struct GrantPersonalData {
        principal_id: Name,
        /// At most 90 days away. One that has passed ends the right.
        expiry: Time,
    }

    /// Takes exactly one of `sequence`, `session_id` and `lists`. An approver needs no grant for the
    /// entry of an escalation that is with them.
    struct ReadPersonalData<'a> {
        sequence: Omit<u64>,
        session_id: Omit<Uuid>,
        /// True for all who have been put on a list.
        lists: Omit<bool>,
        /// With `session_id` or `lists`, to read on after 1,000 entries.
        from_sequence: Omit<u64>,
        purpose: Text<'a>,
    }

    struct Erase<'a> {
        /// As a caller marked it, or a value that was detected.
        subject: Text<'a>,
        reason: Text<'a>,
    }

    struct PlaceLegalHold<'a> {
        /// Everything if not given.
        subject: Omit<Text<'a>>,
        reason: Text<'a>,
    }

    struct ReleaseLegalHold<'a> {
        hold_id: Uuid,
        reason: Text<'a>,
    }

    /// What is not given stays as it is.
    struct ConfigureAccess {
        require_sign_in: Omit<bool>,
        requests_per_minute: Omit<u64>,
    }

    struct EnrolTotp<'a> {
        secret: Bytes<20>,
        /// The present code, which shows that the authenticator has the secret.
        code: &'a str,
    }

    struct SignIn<'a> {
        /// The SHA-256 of a random token, which later requests give as `sign_in`.
        token_hash: Digest,
        code: Omit<&'a str>,
    }
}
