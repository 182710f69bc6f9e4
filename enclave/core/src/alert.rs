//! Type 3: which events raise an Audit Alert (GAR 7), and what becomes of it.

use gec_records::alert::{Alert, AlertEvents, AlertToken, OpaqueSubject, Trigger};
use gec_records::attestation::NoticeKind;
use gec_records::event::Event;
use gec_records::event::audit::{AlertAcknowledged, AlertDelivered};
use gec_records::event::escalation::DecisionType;
use gec_records::event::privacy::KeyOperation;
use gec_records::event::prohibition::Tier;
use gec_records::event::registry::Role;
use gec_records::json::{Json, List, Text};
use gec_records::jws::{self, TokenType};
use gec_records::key::PublicKey;
use gec_records::outcome::Code;
use gec_records::request::ROOT_OPERATOR;
use gec_records::{Name, Uuid, name};

use crate::Platform;
use crate::limits::{AUDIT_PRINCIPALS, REFUSALS_BEFORE_ALERT};
use crate::log::Gec;
use crate::refusal::{Detail, OrRefuse, Result, detail};

pub(crate) struct Raised {
    trigger: Trigger,
    detail: Detail,
    /// Its number, id and object.
    session: Option<(u64, Uuid, Uuid)>,
    hem_id: Option<Uuid>,
    violation_id: Option<Uuid>,
}

impl<P: Platform> Gec<'_, P> {
    /// The alert that an event raises, judged by the state before the event.
    pub fn alert_for(&self, number: Option<u64>, event: &Event<'_>) -> Option<Raised> {
        let session = number.and_then(|number| self.state.sessions.get(&number));
        let tally = session.map(|session| session.tally).unwrap_or_default();
        macro_rules! raise {
            ($trigger:ident, $hem_id:expr, $($text:tt)+) => {
                (Trigger::$trigger, $hem_id, detail(format_args!($($text)+)))
            };
        }
        let (trigger, hem_id, detail) = match *event {
            Event::Anomaly(e) => {
                raise!(KernelAuditAnomaly, None, "entry {}: {}", e.entry_sequence, e.detail)
            }
            Event::CommitmentGap(e) if e.declared_action == Some(e.actual_action) => raise!(
                IdpCommitmentGap,
                None,
                "{} did `{}` with arguments that it had not declared",
                e.agent_id,
                e.actual_action
            ),
            Event::PermitWithoutOutcome(e) => {
                raise!(
                    PermitWithoutOutcome,
                    None,
                    "nothing says what came of the permit for `{}`",
                    e.action
                )
            }
            Event::DefinitionPinned(e) if e.previous.0.is_some() => raise!(
                DefinitionChanged,
                None,
                "{} found that the definition of `{}` has changed",
                e.agent_id,
                e.action
            ),
            Event::DispositionOverdue(e) => raise!(
                DispositionOverdue,
                Some(e.hem_id),
                "the partial state of session {} was to be decided by {}",
                e.session_id,
                e.disposition_required_by
            ),
            Event::CommitmentGap(e) => {
                raise!(
                    IdpCommitmentGap,
                    None,
                    "{} did `{}`, which it had not declared",
                    e.agent_id,
                    e.actual_action
                )
            }
            Event::CapTransparencyViolation(e) => {
                raise!(CapTransparencyViolation, None, "{}", e.detail)
            }
            Event::HemResolved(e) if e.decision_type == DecisionType::Terminate => {
                raise!(TerminateDecision, Some(e.hem_id), "the escalation ended in TERMINATE")
            }
            Event::HemResolved(e) if e.decision_type == DecisionType::AutoApprove => {
                raise!(
                    AutoApproveDisposition,
                    Some(e.hem_id),
                    "a timeout approved the action; no human did"
                )
            }
            Event::HemChainExhausted(e) => {
                raise!(
                    HemChainExhausted,
                    Some(e.hem_id),
                    "nobody decided in time; disposition {}",
                    e.disposition
                )
            }
            Event::MandateRevoked(e) if self.revocation_spreads(&e) => {
                raise!(
                    MissionRevokeCascade,
                    None,
                    "{} revoked a mission or a delegation tree",
                    e.revoked_by
                )
            }
            Event::MandateNarrowingViolation(e) => {
                raise!(MandateNarrowingViolation, None, "{}", e.detail)
            }
            Event::HemTerminateRationaleRequired(e) => raise!(
                HemTerminateRationaleRequired,
                Some(e.hem_id),
                "{} decided TERMINATE without a safety basis",
                e.principal_id
            ),
            Event::HemTriggered(e) if tally.escalations == 2 => {
                raise!(
                    ThreeOrMoreHemEvents,
                    Some(e.hem_id),
                    "this is the session's third escalation"
                )
            }
            Event::PrdReviewDateExceeded(e) => {
                raise!(
                    PrdReviewDateExceeded,
                    None,
                    "PRD `{}` was due for review on {}",
                    e.prd_id,
                    e.review_date
                )
            }
            Event::SarGenerated(_) if tally.rationale_gaps > 0 => {
                raise!(
                    PolicyRationaleGaps,
                    None,
                    "{} of the session's escalations had no PRD",
                    tally.rationale_gaps
                )
            }
            Event::HemHumanDecisionViolation(e) => raise!(
                HemHumanDecisionViolation,
                Some(e.hem_id),
                "{}'s decision would have broken `{}`",
                e.principal_id,
                e.prohibition_id
            ),
            Event::HemChainConstitutionalExhausted(e) => raise!(
                HemChainConstitutionalExhausted,
                Some(e.hem_id),
                "prohibitions refused all {} decisions",
                e.refusal_count
            ),
            Event::CapViolation(e) if e.tier == Tier::Absolute => {
                raise!(
                    CapViolationDetected,
                    None,
                    "`{}` is prohibited at Tier 0 by `{}`",
                    e.action,
                    e.prohibition_id
                )
            }
            Event::SarScittFailed(e) => {
                raise!(
                    SarScittSubmissionFailed,
                    None,
                    "SAR {} has no receipt; its close stays pending",
                    e.sar_id
                )
            }
            Event::SarRetentionExpiring(e) => {
                raise!(
                    SarRetentionExpiring,
                    None,
                    "the retention of {} SARs ends at {}",
                    e.sar_count,
                    e.expires_at
                )
            }
            Event::RequestsRefused(e) if e.total >= REFUSALS_BEFORE_ALERT => {
                raise!(RequestsRefused, None, "{} requests were refused since {}", e.total, e.since)
            }
            Event::SignInFailed(e) if e.locked_until.is_some() => {
                raise!(
                    SignInFailed,
                    None,
                    "{} gave {} wrong codes in a row",
                    e.principal_id,
                    e.failures
                )
            }
            Event::StorageBacklog(e) => raise!(
                StorageBacklog,
                None,
                "the database is {} bytes behind the journal; requests are refused at {}",
                e.backlog_bytes,
                e.limit_bytes
            ),
            Event::VaultKeyChanged(e) if e.operation == KeyOperation::Revoked => {
                raise!(VaultKeyChanged, None, "the vault's {} key {} was revoked", e.key, e.key_id)
            }
            Event::RotationDue(e) => {
                raise!(
                    RotationDue,
                    None,
                    "the signing key has been in use since {}",
                    e.in_use_since
                )
            }
            Event::PrincipalRegistered(e) if self.state.is_rekeying(&e.principal_id, &e.key) => {
                raise!(PrincipalRekeyed, None, "`{}` came back with another key", e.principal_id)
            }
            Event::EnclaveAttested(e)
                if (self.state.principals.get(&ROOT_OPERATOR))
                    .is_some_and(|old| old.key != PublicKey::Ed25519(e.anchors.operator)) =>
            {
                raise!(PrincipalRekeyed, None, "the anchors give `{ROOT_OPERATOR}` another key")
            }
            Event::AttestationLost(e) => raise!(AttestationLost, None, "{}", e.detail),
            // A failed appraisal is followed by ATTESTATION_LOST, which raises the alert.
            Event::VerifierNotice(e) if e.kind != NoticeKind::AppraisalFailed => {
                raise!(VerifierNotice, None, "{}: {}", e.kind, e.detail)
            }
            _ => return None,
        };
        let violation_id = match event {
            Event::CapViolation(e) => Some(e.violation_id),
            Event::HemHumanDecisionViolation(_) | Event::HemChainConstitutionalExhausted(_) => {
                session.and_then(|session| session.escalation?.last_violation_id)
            }
            _ => None,
        };
        let ids = match event {
            // Its session has closed.
            Event::DispositionOverdue(e) => Some((e.session_id, e.so_id)),
            _ => session.map(|session| (session.id, session.so_id)),
        };
        let session = number.zip(ids).map(|(number, (id, so_id))| (number, id, so_id));
        Some(Raised { trigger, detail, session, hem_id, violation_id })
    }

    pub fn fire(&mut self, raised: Raised) -> Result {
        let auditors = self.state.principals.iter().filter(|(_, p)| p.role == Role::Audit);
        let addressees: heapless::Vec<Name, AUDIT_PRINCIPALS> =
            auditors.map(|(id, _)| *id).take(AUDIT_PRINCIPALS).collect();
        let number = raised.session.map(|(number, ..)| number);
        let alert = Alert {
            alert_id: self.new_id(),
            alert_severity: raised.trigger.severity(),
            alert_trigger: raised.trigger,
            session_id: raised.session.map(|(_, id, _)| id),
            session_sequence_number: number,
            so_id: raised.session.map(|(.., so_id)| so_id),
            hem_id: raised.hem_id,
            cap_violation_id: raised.violation_id,
            detail: Text::new(&raised.detail),
            timestamp: self.now,
            delivered_to: List::new(&addressees),
        };
        self.record(number, Event::AlertFired(alert))
    }

    pub fn write_alert_token(&self, record: Json<'_>, aud: Name, out: &mut P::Buffer) -> Result {
        let alert = self.alert_addressed_to(record, aud)?;
        let claims = AlertToken {
            iss: &detail(format_args!("urn:gec:{}", self.identity.instance)),
            aud,
            iat: self.now.seconds(),
            jti: alert.alert_id,
            sub_id: OpaqueSubject {
                format: name!("opaque"),
                id: alert.session_id.unwrap_or(alert.alert_id),
            },
            events: AlertEvents { alert: record },
        };
        Ok(jws::sign(TokenType::SecurityEvent, None, &claims, &self.identity.signer, out)?)
    }

    /// The host's word that an alert arrived. Only an acknowledgement is the principal's own.
    pub fn record_delivery(&mut self, record: Json<'_>, principal_id: Name) -> Result {
        let alert = self.alert_addressed_to(record, principal_id)?;
        let delivered =
            AlertDelivered { alert_id: alert.alert_id, principal_id, delivered_at: self.now };
        self.record(alert.session_sequence_number, Event::AlertDelivered(delivered))
    }

    pub fn acknowledge_alert(&mut self, principal_id: Name, record: Json<'_>) -> Result {
        let alert: Alert<'_> = self.own_record(record)?;
        let seen =
            AlertAcknowledged { alert_id: alert.alert_id, principal_id, acknowledged_at: self.now };
        self.record(alert.session_sequence_number, Event::AlertAcknowledged(seen))
    }

    fn alert_addressed_to<'a>(&self, record: Json<'a>, principal: Name) -> Result<Alert<'a>> {
        let alert: Alert<'a> = self.own_record(record)?;
        let addressed = alert.delivered_to.iter().any(|id| id == principal).then_some(alert);
        addressed.or_refuse(Code::Forbidden, "the alert is not addressed to that principal")
    }
}
