//! Type 2: building the Session Audit Record (GAR 6), and confirming it with a receipt (GAR 10).
//!
//! The core keeps no history. The host streams the session's entries back, and the SAR is signed
//! only if they fold to the digest that the core kept.

use gec_records::buffer::Buffer;
use gec_records::entry::{Payload, lines};
use gec_records::event::escalation::DecisionType;
use gec_records::event::lifecycle::AleHeader;
use gec_records::event::session::*;
use gec_records::event::{Event, EventType};
use gec_records::json::{Encode, Json, Omit, Text};
use gec_records::key::PublicKey;
use gec_records::outcome::Code;
use gec_records::sar::*;
use gec_records::scitt::{Receipt, SAR_CONTENT_TYPE, Sign1, Statement, StatementDigests};
use gec_records::signature::Field;
use gec_records::{Base64, Bytes, Digest, Name, Time, Uuid};

use crate::Platform;
use crate::limits::ROWS_IN_A_SESSION;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result, detail};
use crate::scratch::{Array, kept};
use crate::state::{effective_ale, fold};

/// Far more than any session's SAR. It bounds what a host can make the builder hold.
const MAX_SAR_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct SarBuilder<B> {
    number: u64,
    digest: Digest,
    rows: u64,
    opened: Option<Opening>,
    /// The latest intent and escalation, which later entries can still change.
    intent: Option<IntentRow<B>>,
    escalation: Option<HemSummary>,
    intents: Array<B>,
    escalations: Array<B>,
    transitions: Array<B>,
    violations: Array<B>,
    ales: Array<B>,
    summary: AuditSummary,
    note: Option<Note>,
}

#[derive(Clone, Copy)]
struct Opening {
    at: Time,
    so_type_id: Name,
    cedar_policy_hash: Digest,
    reported_by: Omit<Name>,
}

struct IntentRow<B> {
    idp_id: Uuid,
    goal: B,
    outcome: Option<CedarOutcome>,
    hem_id: Option<Uuid>,
    hem_decision: Option<DecisionType>,
}

fn count(counter: &mut u64, when: bool) {
    *counter = counter.saturating_add(when.into());
}

impl<B: Buffer + Default> SarBuilder<B> {
    pub fn new(number: u64) -> Self {
        Self { number, ..Self::default() }
    }

    pub fn take_rows(&mut self, payloads: &[u8]) -> Result {
        for line in lines(payloads) {
            self.digest = fold(self.digest, Digest::of(line));
            count(&mut self.rows, true);
            let payload = Json::assume_canonical(line)
                .ok()
                .and_then(|json| json.decode::<Payload<'_>>().ok());
            let row = payload.and_then(|payload| Some((payload, payload.event().ok()?)));
            let (payload, event) =
                row.or_refuse(Code::Incomplete, "a row is not the payload of an entry")?;
            // Until the digest is checked, a row that does not fit is the host's fault.
            let taken = self.take(&payload, &event).is_ok();
            let arrays =
                [&self.intents, &self.escalations, &self.transitions, &self.violations, &self.ales];
            let size = arrays.into_iter().map(Array::size).fold(0, usize::saturating_add);
            require!(
                taken && size <= MAX_SAR_BYTES && self.rows <= 2 * ROWS_IN_A_SESSION,
                Incomplete,
                "the rows are not the session's"
            );
        }
        Ok(())
    }

    fn take(&mut self, payload: &Payload<'_>, event: &Event<'_>) -> Result {
        let summary = &mut self.summary;
        let mut outcome_of = |idp_id: Option<Uuid>, outcome| {
            if let Some(row) = self.intent.as_mut().filter(|row| Some(row.idp_id) == idp_id) {
                row.outcome.get_or_insert(outcome);
            }
        };
        match *event {
            Event::SessionOpened(SessionOpened { so_type_id, cedar_policy_hash, .. }) => {
                let (at, reported_by) = (payload.recorded_at, payload.reported_by);
                self.opened = Some(Opening { at, so_type_id, cedar_policy_hash, reported_by });
            }
            Event::IdpSubmitted(ref idp) => {
                self.end_intent()?;
                let mut goal = B::default();
                let action = Text::new(idp.requested_action.as_str());
                idp.declared_goal.0.map_or(action, |goal| goal.description).encode(&mut goal)?;
                self.intent = Some(IntentRow {
                    idp_id: idp.idp_id,
                    goal,
                    outcome: None,
                    hem_id: None,
                    hem_decision: None,
                });
            }
            Event::CedarPermit(permit) => outcome_of(Some(permit.idp_id), CedarOutcome::Permit),
            Event::CedarDeny(deny) => {
                outcome_of(Some(deny.idp_id), CedarOutcome::Deny);
                count(
                    &mut summary.transparency_refs_missing,
                    deny.record_id.or(deny.policy_reference).is_none(),
                );
            }
            Event::StateTransitioned(StateTransitioned {
                idp_id,
                from_state,
                to_state,
                action,
                timestamp,
                ..
            }) => {
                outcome_of(Some(idp_id), CedarOutcome::Permit);
                count(&mut summary.total_transitions, true);
                self.transitions.push(&TransitionSummary {
                    from_state,
                    to_state,
                    action,
                    timestamp,
                })?;
            }
            Event::HemTriggered(ref hem) => {
                outcome_of(hem.idp_id, CedarOutcome::HemRouted);
                count(&mut summary.hem_events_count, true);
                count(&mut summary.policy_rationale_gaps, hem.policy_rationale_id.is_none());
                count(
                    &mut summary.transparency_refs_missing,
                    hem.record_id.or(hem.policy_reference).is_none(),
                );
                if let Some(row) = self.intent.as_mut().filter(|row| Some(row.idp_id) == hem.idp_id)
                {
                    (row.hem_id, row.hem_decision) = (Some(hem.hem_id), None);
                }
                self.end_escalation()?;
                self.escalation = Some(HemSummary {
                    hem_id: hem.hem_id,
                    trigger_class: hem.trigger_class,
                    trigger_source: hem.trigger_source,
                    policy_rationale_id: hem.policy_rationale_id,
                    decision_type: None,
                    decision_rationale_class: None,
                    resolution_time_seconds: None,
                });
            }
            Event::HemResolved(resolved) => {
                let pending = self
                    .escalation
                    .as_mut()
                    .filter(|row| row.hem_id == resolved.hem_id && row.decision_type.is_none());
                let Some(row) = pending else { return Ok(()) };
                row.decision_type = Some(resolved.decision_type);
                row.decision_rationale_class = resolved.decision_rationale_class;
                row.resolution_time_seconds = Some(resolved.resolution_time_seconds);
                let terminated = resolved.decision_type == DecisionType::Terminate;
                count(&mut summary.terminate_count, terminated);
                count(
                    &mut summary.auto_approve_count,
                    resolved.decision_type == DecisionType::AutoApprove,
                );
                count(
                    &mut summary.decision_rationale_gaps,
                    terminated && resolved.decision_rationale_class.is_none(),
                );
                if let Some(row) =
                    self.intent.as_mut().filter(|row| row.hem_id == Some(resolved.hem_id))
                {
                    row.hem_decision = Some(resolved.decision_type);
                }
            }
            Event::CapViolation(v) => {
                let (violation_id, prohibition_id) = (v.violation_id, v.prohibition_id);
                self.violation(&ViolationSummary {
                    violation_id,
                    tier: v.tier,
                    prohibition_id,
                    action: v.action,
                    outcome: v.outcome,
                })?;
            }
            Event::CapHumanViolation(v) => {
                let (violation_id, prohibition_id) = (v.violation_id, v.prohibition_id);
                self.violation(&ViolationSummary {
                    violation_id,
                    tier: v.tier,
                    prohibition_id,
                    action: v.action,
                    outcome: v.outcome,
                })?;
            }
            Event::CapConflict(_) => count(&mut summary.jurisdictional_conflicts, true),
            Event::SessionClosing(closing) => {
                let cited = closing.record_id.or(closing.policy_reference).is_some();
                count(
                    &mut summary.transparency_refs_missing,
                    !cited && closing.governance_decision != GovernanceDecision::Allow,
                );
                self.end_intent()?;
                self.end_escalation()?;
            }
            _ => {
                let (kind, ale) =
                    effective_ale(event, payload.record).or_refuse(Code::Incomplete, "row")?;
                let header: AleHeader = ale.decode().or_refuse(Code::Incomplete, "row")?;
                count(&mut summary.ale_events_count, true);
                if matches!(event, Event::AleProposed(_)) {
                    self.note = Some(Note::AttestationGapWarning);
                }
                self.ales.push(&AleSummary {
                    ale_event_id: header.event_id,
                    ale_event_type: kind,
                    occurred_at: header.occurred_at,
                    recovery_ref: header.recovery_ref,
                    summary: Text::new(describe(kind)),
                })?;
            }
        }
        Ok(())
    }

    fn violation(&mut self, row: &ViolationSummary) -> Result {
        count(&mut self.summary.cap_violation_count, true);
        self.violations.push(row)
    }

    fn end_intent(&mut self) -> Result {
        let Some(row) = self.intent.take() else { return Ok(()) };
        self.intents.push(&IdpSummary {
            idp_id: row.idp_id,
            goal_summary: kept(&row.goal)?,
            // Only a source can leave an intent undecided, and nothing was done under it.
            cedar_outcome: row.outcome.unwrap_or(CedarOutcome::Deny),
            hem_triggered: row.hem_id.is_some(),
            hem_decision: row.hem_decision,
        })
    }

    fn end_escalation(&mut self) -> Result {
        self.escalation.take().map_or(Ok(()), |row| self.escalations.push(&row))
    }
}

fn describe(ale: EventType) -> &'static str {
    match ale {
        EventType::SessionRevoked => "The session's authority was revoked.",
        EventType::PartialStateRecorded => "The session left its object in a partial state.",
        EventType::ChildRevoked => "A child of the session's mandate was revoked.",
        EventType::ClusterPartialRevocation => "A member of the session's cluster was revoked.",
        EventType::SiblingRevoked => "Another session on the same object was revoked.",
        EventType::TreeRecoveryInitiated => "Recovery began in the session's delegation tree.",
        EventType::BudgetTransfer => "Budget moved between members of the session's cluster.",
        EventType::ClusterBlockStart => "The session's cluster was blocked.",
        EventType::ClusterBlockEnd => "The session's cluster was unblocked.",
        _ => "The agent's authority changed.",
    }
}

impl<P: Platform> Gec<'_, P> {
    /// Writes the Signed Statement. The same key always gives the same bytes.
    pub fn sign_sar(&self, built: SarBuilder<P::Buffer>, out: &mut P::Buffer) -> Result {
        let session = self.state.session(built.number)?;
        let whole = built.opened.zip(session.closing).filter(|_| built.digest == session.digest);
        let (opened, closing) = whole.or_refuse(
            Code::Incomplete,
            "the rows are not all of the session's entries, in order",
        )?;
        let sar = Sar {
            sar_id: closing.sar_id,
            gec_instance_id: self.identity.instance,
            session_id: session.id,
            session_sequence_number: built.number,
            agent_id: session.agent_id,
            so_id: session.so_id,
            so_type_id: opened.so_type_id,
            mandate_id: session.mandate_id,
            mission_ref: session.mission_ref,
            cedar_policy_hash: opened.cedar_policy_hash,
            reported_by: opened.reported_by,
            open_timestamp: opened.at,
            close_timestamp: closing.at,
            close_reason: closing.reason,
            causal_parent_id: session.causal_parent_id,
            governance_decision: closing.decision,
            idp_submissions: built.intents.read()?,
            hem_events: built.escalations.read()?,
            state_transitions: built.transitions.read()?,
            cap_violations: built.violations.read()?,
            ale_events: Omit(
                (built.summary.ale_events_count > 0).then(|| built.ales.read()).transpose()?,
            ),
            audit_summary: built.summary,
            note: Omit(built.note),
        };
        let signed = self.write(&sar, Some(Field::Kernel))?;
        self.write_statement(
            SAR_CONTENT_TYPE,
            sar.sar_id,
            sar.causal_parent_id,
            signed.bytes(),
            out,
        )
    }

    pub fn write_statement(
        &self,
        content_type: &str,
        subject: Uuid,
        causal_parent_id: Option<Uuid>,
        payload: &[u8],
        out: &mut P::Buffer,
    ) -> Result {
        let (instance, signer) = (self.identity.instance, &self.identity.signer);
        let statement = Statement {
            instance,
            key_id: signer.id(),
            content_type,
            subject,
            causal_parent_id,
            payload,
        };
        Ok(statement.write(&statement.sign(signer)?, out)?)
    }

    /// GAR 13: the receipt is checked here, under the key of the anchors, before anything is recorded.
    pub fn take_receipt(
        &mut self,
        statement: &[u8],
        receipt: &[u8],
        entry_id: &str,
        service_record: &[u8],
    ) -> Result {
        let invalid = Code::ReceiptInvalid;
        let small =
            receipt.len() <= 16 << 10 && service_record.len() <= 4096 && entry_id.len() <= 512;
        require!(small, ReceiptInvalid, "the receipt, its record or its entry id is too large");
        let message = Sign1::parse(statement).or_refuse(invalid, "the statement")?;
        let payload = message.payload.unwrap_or_default();
        let own_key = PublicKey::Ed25519(self.identity.signer.public());
        message.verify(&own_key, payload).or_refuse(invalid, "the statement is not ours")?;
        let (service, digests) =
            (self.identity.anchors()?.transparency, StatementDigests::of(&message));
        Receipt::parse(receipt)
            .and_then(|receipt| {
                receipt.verify(&service.key, &digests, service.entry_rule, service_record)
            })
            .map_err(|error| refusal!(ReceiptInvalid, "{error}"))?;

        let payload =
            Json::assume_canonical(payload).or_refuse(invalid, "the statement's payload")?;
        let (scitt_entry_id, receipt) = (Text::new(entry_id), Base64::Plain(receipt));
        if message.protected.content_type != Some(SAR_CONTENT_TYPE) {
            return self.record_package_receipt(
                payload,
                scitt_entry_id,
                Base64::Plain(statement),
                receipt,
            );
        }
        let ids = payload.get("session_id").zip(payload.get("sar_id"));
        let ids = ids.and_then(|(session, sar)| {
            Some((session.decode::<Uuid>().ok()?, sar.decode::<Uuid>().ok()?))
        });
        let (session_id, sar_id) = ids.or_refuse(invalid, "the statement holds no SAR")?;
        let waiting = self.state.session_numbers.get(&session_id).and_then(|number| {
            let session = self.state.sessions.get(number)?;
            Some((*number, session, session.closing.filter(|closing| closing.sar_id == sar_id)?))
        });
        let (number, session, closing) = waiting.or_refuse(
            Code::NotFound,
            &detail(format_args!("no session waits for SAR {sar_id}")),
        )?;
        let generated = SarGenerated {
            sar_id,
            session_id,
            so_id: session.so_id,
            close_reason: closing.reason,
            causal_parent_id: session.causal_parent_id,
            session_sequence_number: number,
            governance_decision: closing.decision,
            record_id: closing.cause.record_id,
            policy_reference: closing.cause.policy_reference,
            sar_hash: digests.payload,
        };
        let submitted = SarScittSubmitted {
            sar_id,
            scitt_entry_id,
            transparency_log_uri: service.uri,
            submitted_at: self.now,
            statement_hash: digests.statement,
            statement_signature: Bytes(
                message.signature.try_into().or_refuse(invalid, "the statement")?,
            ),
            receipt,
            service_record: Omit(
                (!service_record.is_empty()).then_some(Base64::Plain(service_record)),
            ),
        };
        self.record(number, Event::SarScittSubmitted(submitted))?;
        self.record(number, Event::SarGenerated(generated))
    }

    /// Raises one alert for a SAR, however often its registration fails.
    pub fn record_failed_registration(&mut self, number: u64) -> Result {
        let session = self.state.session(number)?;
        match session.closing.filter(|closing| !closing.registration_failed) {
            Some(closing) => self.record(
                number,
                Event::SarScittFailed(SarScittFailed {
                    sar_id: closing.sar_id,
                    session_id: session.id,
                }),
            ),
            None => Ok(()),
        }
    }
}
