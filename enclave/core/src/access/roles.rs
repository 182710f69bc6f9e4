//! Role to permission. Whatever is not here is refused.

use gec_records::event::registry::Role;
use gec_records::request::OperationType;

use crate::Platform;
use crate::log::Gec;
use crate::refusal::Result;
use crate::request::Caller;

fn roles(operation: OperationType) -> &'static [Role] {
    use OperationType::*;
    use Role::*;
    match operation {
        Configure | GrantClearance | GrantAuditAccess | RevokeAuditAccess | RestoreCredential
        | RestoreAuthority | ConfigurePrivacy | SetProfile | GrantPersonalData | Erase
        | PlaceLegalHold | ReleaseLegalHold | ConfigureAccess => &[Operator],
        RegisterPrincipal | RemovePrincipal | RegisterObjectType | ArchiveObject
        | RegisterRationale | RegisterProhibition | WithdrawProhibition | SuspendAgent
        | HoldCluster | ReleaseCluster | EnrolTotp => &[Operator, GovernanceAdmin],
        CreateObject | RevokeMandate | ListRecoveries => &[Operator, GovernanceAdmin, Hem],
        InitiateRecovery => &[Operator, Hem],
        OpenSession | SubmitIntent | RecordTransition | RecordFailure | DelegateMandate
        | CreateCluster => &[Agent],
        SessionStatus | CloseSession => &[Agent, EventSource],
        TransferBudget => &[Agent, Operator],
        OpenReportedSession | ReportEvent | RaiseEscalation | ReportRecord => &[EventSource],
        ListEscalations | DecideEscalation | DecidePartialState => &[Hem],
        CertifyProhibition | AcknowledgeAlert | RunAudit => &[Audit],
        RequestPackage => &[ExternalAuditor],
        ListControls => &[Operator, GovernanceAdmin, Audit],
        Read => &[Operator, GovernanceAdmin, Agent, EventSource, Audit, ExternalAuditor],
        QueryDisclosure => &[Operator, GovernanceAdmin, Agent, Hem, Audit, ExternalAuditor],
        SignIn | ReadPersonalData => &[Operator, GovernanceAdmin, Hem, Audit, ExternalAuditor],
    }
}

/// A Governance Admin who could register a person could give themselves any right.
pub(crate) fn may_manage(caller: &Caller<'_>, role: Role) -> Result {
    require!(
        caller.role == Role::Operator || matches!(role, Role::Agent | Role::EventSource),
        Forbidden,
        "only an operator registers or removes a principal of type {role}"
    );
    Ok(())
}

impl<P: Platform> Gec<'_, P> {
    pub fn authorise(&self, caller: &Caller<'_>, kind: OperationType) -> Result {
        let role = caller.role;
        // An earlier operation of the same request may have removed its sender.
        match self.state.principal(&caller.id, role) {
            Ok(principal) if roles(kind).contains(&role) => {
                self.check_signed_in(caller, principal, kind)
            }
            _ => Err(refusal!(Forbidden, "a principal of type {role} may not {kind}")),
        }
    }
}
