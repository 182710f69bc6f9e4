//! A signed request: who sent it, whether they may, and its acknowledgement.

use gec_records::entry::Entry;
use gec_records::event::Event;
use gec_records::event::instance::RequestProcessed;
use gec_records::event::registry::Role;
use gec_records::json::{Json, List, Text};
use gec_records::jws::{Jws, JwsError, TokenType};
use gec_records::outcome::{Acknowledgement, Code, Outcome, OutcomeType, Refused};
use gec_records::request::*;
use gec_records::signature::Field;
use gec_records::{Digest, Name};

use crate::Platform;
use crate::limits::*;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result};
use crate::scratch::Array;
use crate::state::Tag;

pub(crate) const DONE: Outcome<'static> = Outcome::Done(Empty {});

/// A principal whose signature on the request has been checked.
#[derive(Clone, Copy)]
pub(crate) struct Caller<'a> {
    pub id: Name,
    pub role: Role,
    pub request_hash: Digest,
    pub signature: &'a str,
}

/// Who may ask for what. Whatever is not here is refused.
fn roles(operation: OperationType) -> &'static [Role] {
    use OperationType::*;
    use Role::*;
    match operation {
        Configure | RegisterPrincipal | RemovePrincipal | RegisterObjectType | ArchiveObject
        | RegisterRationale | RegisterProhibition | WithdrawProhibition | GrantClearance
        | GrantAuditAccess | RevokeAuditAccess | SuspendAgent | RestoreCredential
        | RestoreAuthority | HoldCluster | ReleaseCluster => &[Operator],
        CreateObject | RevokeMandate | InitiateRecovery | ListRecoveries => &[Operator, Hem],
        OpenSession | SubmitIntent | RecordTransition | RecordFailure | DelegateMandate
        | CreateCluster => &[Agent],
        SessionStatus | CloseSession => &[Agent, EventSource],
        TransferBudget => &[Agent, Operator],
        OpenReportedSession | ReportEvent | RaiseEscalation => &[EventSource],
        ListEscalations | DecideEscalation | DecidePartialState => &[Hem],
        CertifyProhibition | AcknowledgeAlert | RunAudit => &[Audit],
        RequestPackage => &[ExternalAuditor],
        Read => &[Operator, Agent, EventSource, Audit, ExternalAuditor],
        QueryDisclosure => &[Operator, Agent, Hem, Audit, ExternalAuditor],
    }
}

impl<P: Platform> Gec<'_, P> {
    /// Writes the acknowledgement to `out`, or returns what it waits for. A refusal of the whole
    /// request leaves no entry, so a stranger cannot fill the log.
    pub fn request(&mut self, token: &[u8], out: &mut P::Buffer) -> Result<Option<Code>> {
        require!(
            token.len() <= MAX_REQUEST_BYTES,
            RequestTooLarge,
            "a request is at most {MAX_REQUEST_BYTES} bytes"
        );
        let jws = Jws::parse(token).or_refuse(Code::RequestMalformed, "the request")?;
        let stranger = || {
            refusal!(
                Unauthenticated,
                "the request is not signed by the principal that its `kid` names"
            )
        };
        let (id, principal) = jws
            .header
            .kid
            .0
            .and_then(|id| Some((id, self.state.principals.get(&id)?)))
            .ok_or_else(stranger)?;
        let caller = Caller {
            id,
            role: principal.role,
            request_hash: jws.digest(),
            signature: jws.signature,
        };
        let typ = if caller.role == Role::Transmitter {
            TokenType::SecurityEvent
        } else {
            TokenType::Request
        };
        let mut canonical = P::Buffer::default();
        let claims =
            match jws.verify(typ, &principal.key, &mut P::Buffer::default(), &mut canonical) {
                Err(JwsError::Signature) => return Err(stranger()),
                other => other.or_refuse(Code::RequestMalformed, "the request")?,
            };
        let is_new = !self.state.requests.contains_key(&Tag::from(caller.request_hash));
        require!(is_new, RequestReplayed, "the request has been processed already");

        let mut results = Array::<P::Buffer>::default();
        let issued_at = if caller.role == Role::Transmitter {
            let signal = self.read_signal(claims)?;
            self.check_fresh(&caller, signal.iat, SIGNAL_AGE_SECONDS)?;
            keep(self.obey_signal(&caller, &signal).map(|()| DONE), &mut results)?;
            signal.iat
        } else {
            self.run(&caller, claims, &mut results)?
        };

        let triggers =
            self.state.principals.get(&id).map(|p| p.triggers.clone()).unwrap_or_default();
        let processed = RequestProcessed {
            request_hash: caller.request_hash,
            principal_id: id,
            issued_at,
            witness_required: self.witness_required,
            results: results.read()?,
            triggers: List::new(&triggers),
        };
        self.record(None, Event::RequestProcessed(processed))?;
        let entry = Entry::from_line(self.last_line()).or_refuse(Code::Internal, "own entry")?;
        self.sign_acknowledgement(&entry, &processed, out)
    }

    /// Runs each operation, and returns the request's `iat`.
    fn run(
        &mut self,
        caller: &Caller<'_>,
        claims: Json<'_>,
        results: &mut Array<P::Buffer>,
    ) -> Result<u64> {
        let request: Request<'_> =
            claims.decode().or_refuse(Code::RequestMalformed, "the request")?;
        let instance = self.identity.instance;
        require!(request.aud == instance, WrongAudience, "the request's `aud` must be {instance}");
        self.check_fresh(caller, request.iat, REQUEST_AGE_SECONDS)?;
        let count = request.operations.len();
        require!(count > 0, RequestMalformed, "`operations` is missing or empty");
        require!(
            count <= MAX_OPERATIONS,
            RequestTooLarge,
            "a request holds at most {MAX_OPERATIONS} operations"
        );
        for operation in request.operations.iter() {
            let mut scratch = P::Buffer::default();
            let outcome = match results.size() < RESULT_BYTES {
                true => self.operate(caller, operation, &mut scratch),
                false => {
                    Err(refusal!(RequestTooLarge, "the results so far fill the acknowledgement"))
                }
            };
            keep(outcome, results)?;
        }
        Ok(request.iat)
    }

    fn check_fresh(&self, caller: &Caller<'_>, iat: u64, max_age: u64) -> Result {
        let now = self.now;
        let forgotten = self.state.principals.get(&caller.id).map_or(0, |p| p.forgotten_up_to);
        let window =
            now.seconds().saturating_sub(max_age)..=now.plus_seconds(CLOCK_SKEW_SECONDS).seconds();
        require!(
            window.contains(&iat) && iat > forgotten,
            RequestExpired,
            "`iat` is {iat}, which is too far from the GEC's time, {now}; check the clock and \
             sign again"
        );
        Ok(())
    }

    /// `scratch` holds whatever the outcome borrows.
    fn operate<'o>(
        &mut self,
        caller: &Caller<'_>,
        json: Json<'o>,
        scratch: &'o mut P::Buffer,
    ) -> Result<Outcome<'o>> {
        use Operation::*;
        require!(
            json.as_bytes().len() <= OPERATION_BYTES,
            RequestTooLarge,
            "an operation is at most {OPERATION_BYTES} bytes"
        );
        let operation: Operation<'o> =
            json.decode().map_err(|error| match json.get("submit_intent") {
                Some(_) => refusal!(IdpMalformed, "{error}"),
                None => refusal!(OperationInvalid, "{error}"),
            })?;
        let (kind, role) = (operation.kind(), caller.role);
        // An earlier operation of the same request may have removed its sender.
        let registered = self.state.principal(&caller.id, role).is_ok();
        require!(
            registered && roles(kind).contains(&role),
            Forbidden,
            "a principal of type {role} may not {kind}"
        );

        let done = |result: Result| result.map(|()| DONE);
        match operation {
            Configure(settings) => done(self.configure(settings)),
            RegisterPrincipal(principal) => done(self.register_principal(principal)),
            RemovePrincipal(principal) => done(self.remove_principal(caller, principal)),
            RegisterObjectType(kind) => done(self.register_object_type(kind)),
            CreateObject(object) => self.create_object(caller, object.so_type_id),
            ArchiveObject(object) => done(self.archive_object(object)),
            RegisterRationale(prd) => done(self.register_rationale(prd)),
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
            SessionStatus(session) => self.session_status(caller, session.session_id),
            CloseSession(close) => self.close_session(caller, close),
            DelegateMandate(child) => self.delegate(caller, &child, scratch),

            OpenReportedSession(open) => self.open_reported_session(caller, &open),
            ReportEvent(report) => done(self.report_event(caller, &report)),
            RaiseEscalation(raised) => self.raise_escalation(&raised),
            ListEscalations(_) => self.list_escalations(caller, scratch),
            DecideEscalation(decision) => done(self.decide_escalation(caller, &decision)),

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
        }
    }

    /// Acknowledges a request again, or at last, from its entry.
    pub fn acknowledge(&self, line: &[u8], out: &mut P::Buffer) -> Result<Option<Code>> {
        let entry = Entry::from_line(line).or_refuse(Code::RecordInvalid, "the entry")?;
        let payload = entry.check().or_refuse(Code::RecordInvalid, "the entry")?;
        let Ok(Event::RequestProcessed(processed)) = payload.event() else {
            return Err(refusal!(RecordInvalid, "the entry is not that of a request"));
        };
        let known = self.state.requests.get(&Tag::from(processed.request_hash));
        require!(
            known.is_some_and(|known| known.chain_hash == entry.chain_hash.into()),
            RequestReplayed,
            "the request took effect at entry {}, too long ago to be acknowledged again",
            entry.sequence
        );
        self.sign_acknowledgement(&entry, &processed, out)
    }

    fn sign_acknowledgement(
        &self,
        entry: &Entry<'_>,
        processed: &RequestProcessed<'_>,
        out: &mut P::Buffer,
    ) -> Result<Option<Code>> {
        // GAR 6.1 and 10.3: the SAR and its receipt come before the confirmation.
        for result in processed.results.elements().filter(|_| processed.witness_required) {
            let Some(Ok(Outcome::Closed(closed))) =
                result.get(OutcomeType::Closed.as_str()).map(|_| result.decode())
            else {
                continue;
            };
            if self.state.session_numbers.contains_key(&closed.session_id) {
                return Ok(Some(Code::ClosePending));
            }
            if self.state.unwitnessed.iter().any(|(_, id)| *id == closed.session_id) {
                return Ok(Some(Code::WitnessPending));
            }
        }
        if processed.witness_required && entry.sequence >= self.identity.witnessed.size {
            return Ok(Some(Code::WitnessPending));
        }
        let acknowledgement = Acknowledgement {
            gec_instance_id: self.identity.instance,
            request_hash: processed.request_hash,
            sequence: entry.sequence,
            chain_hash: entry.chain_hash,
            acknowledged_at: entry.timestamp,
            results: processed.results,
            triggers: processed.triggers,
        };
        *out = self.write(&acknowledgement, Some(Field::Kernel))?;
        Ok(None)
    }
}

/// Adds an operation's result. Only the core's own fault ends the request.
fn keep<B: gec_records::buffer::Buffer + Default>(
    outcome: Result<Outcome<'_>>,
    results: &mut Array<B>,
) -> Result {
    match outcome {
        Ok(outcome) => results.push(&outcome),
        Err(fault) if fault.code == Code::Internal => Err(fault),
        Err(refusal) => results.push(&Outcome::Refused(Refused {
            code: refusal.code,
            detail: Text::new(&refusal.detail),
        })),
    }
}
