//! Takes each operation to the code that does it.

use gec_records::json::Json;
use gec_records::outcome::Outcome;
use gec_records::request::Operation;

use crate::Platform;
use crate::log::Gec;
use crate::refusal::Result;
use crate::request::{Caller, DONE};

impl<P: Platform> Gec<'_, P> {
    /// `scratch` holds whatever the outcome borrows.
    pub fn operate<'o>(
        &mut self,
        caller: &Caller<'_>,
        json: Json<'o>,
        scratch: &'o mut P::Buffer,
    ) -> Result<Outcome<'o>> {
        use Operation::*;
        let operation: Operation<'o> =
            json.decode().map_err(|error| match json.get("submit_intent") {
                Some(_) => refusal!(IdpMalformed, "{error}"),
                None => refusal!(OperationInvalid, "{error}"),
            })?;
        self.authorise(caller, operation.kind())?;
        let done = |result: Result| result.map(|()| DONE);
        match operation {
            Configure(settings) => done(self.configure(settings)),
            RegisterPrincipal(principal) => done(self.register_principal(caller, principal)),
            RemovePrincipal(principal) => done(self.remove_principal(caller, principal)),
            RegisterObjectType(kind) => done(self.register_object_type(kind)),
            CreateObject(object) => self.create_object(caller, object.so_type_id),
            ArchiveObject(object) => done(self.archive_object(object)),
            RegisterRationale(prd) => done(self.register_rationale(prd)),
            WithdrawRationale(prd) => done(self.withdraw_rationale(prd)),
            RetireObjectType(kind) => done(self.retire_object_type(kind)),
            SetGroups(groups) => done(self.set_groups(groups)),
            ChangeList(change) => self.change_list(caller, &change),
            QueryKey(query) => self.tell_key(query.key_id),
            RegisterProhibition(record) => done(self.register_prohibition(record)),
            CertifyProhibition(record) => {
                done(self.certify_prohibition(caller, record.prohibition_id))
            }
            WithdrawProhibition(record) => {
                done(self.withdraw_prohibition(caller, record.prohibition_id))
            }
            GrantClearance(clearance) => done(self.grant_clearance(clearance)),
            QueryDisclosure(query) => self.disclose(caller, query, scratch),

            OpenSession(open) => self.open_session(caller, &open),
            SubmitIntent(idp) => self.submit_intent(caller, &idp),
            RecordTransition(report) => self.record_transition(caller, &report),
            RecordFailure(report) => done(self.record_failure(caller, &report)),
            RecordUnknown(report) => done(self.record_unknown(caller, &report)),
            RecordRefusal(report) => done(self.record_refusal(caller, &report)),
            PinDefinition(pin) => self.pin_definition(caller, pin),
            SessionStatus(session) => self.session_status(caller, session.session_id),
            CloseSession(close) => self.close_session(caller, close),
            DelegateMandate(child) => self.delegate(caller, &child, scratch),

            OpenReportedSession(open) => self.open_reported_session(caller, &open),
            ReportEvent(report) => done(self.report_event(caller, &report)),
            RaiseEscalation(raised) => self.raise_escalation(&raised),
            ListEscalations(_) => self.list_escalations(caller, scratch),
            DecideEscalation(decision) => self.decide_escalation(caller, &decision),

            Read(query) => self.authorise_read(caller, query).map(Outcome::Readable),
            AcknowledgeAlert(seen) => done(self.acknowledge_alert(caller.id, seen.alert)),
            RunAudit(audit) => self.initiate_audit(caller.id, audit.scope, audit.policy_id.0),
            GrantAuditAccess(grant) => done(self.grant_access(caller, grant)),
            RevokeAuditAccess(end) => done(self.revoke_access(end.auditor_id, end.reason)),
            RequestPackage(package) => self.request_package(caller, package),

            RevokeMandate(revoke) => done(self.revoke_on_request(caller, &revoke)),
            SuspendAgent(suspend) => done(self.suspend_on_request(&suspend)),
            ListRecoveries(_) => self.list_recoveries(scratch),
            InitiateRecovery(recovery) => self.initiate_recovery(caller, recovery),
            DecidePartialState(decision) => done(self.decide_partial_state(caller, &decision)),
            RestoreCredential(credential) => done(self.restore_credential(&credential)),
            RestoreAuthority(authority) => done(self.restore_authority(&authority)),
            CreateCluster(cluster) => self.create_cluster(caller, cluster),
            TransferBudget(transfer) => done(self.transfer_budget(caller, transfer)),
            HoldCluster(cluster) => done(self.hold_cluster(cluster.cluster_id)),
            ReleaseCluster(cluster) => done(self.release_cluster(cluster.cluster_id)),

            ConfigurePrivacy(settings) => done(self.configure_privacy(&settings)),
            SetProfile(profile) => done(self.set_profile(caller, profile)),
            ReportRecord(report) => done(self.report_record(caller, &report)),
            GrantPersonalData(grant) => done(self.grant_reading(caller, grant)),
            ReadPersonalData(read) => self.read_personal_data(caller, &read),
            Erase(erasure) => self.request_erasure(caller, erasure),
            PlaceLegalHold(hold) => self.place_hold(caller, hold),
            ReleaseLegalHold(hold) => done(self.release_hold(caller, hold)),
            ListControls(_) => self.list_controls(scratch),

            ConfigureAccess(settings) => done(self.configure_access(caller, settings)),
            EnrolTotp(enrolment) => done(self.enrol_totp(caller, enrolment)),
            SignIn(sign_in) => self.sign_in(caller, sign_in),
        }
    }
}
