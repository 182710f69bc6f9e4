//! Type 2: building the Session Audit Record (GAR 6), and confirming it with a receipt (GAR 10).
//!
//! The core keeps no history. The host streams the session's entries back, and the SAR is signed
//! only if they fold to the digest that the core kept.

mod builder;

pub(crate) use builder::SarBuilder;
use gec_records::buffer::Buffer;
use gec_records::event::Event;
use gec_records::event::session::{SarGenerated, SarScittFailed, SarScittSubmitted};
use gec_records::json::{Json, Omit, Text};
use gec_records::key::PublicKey;
use gec_records::outcome::Code;
use gec_records::sar::Sar;
use gec_records::scitt::{Receipt, SAR_CONTENT_TYPE, Sign1, Statement, StatementDigests};
use gec_records::signature::Field;
use gec_records::{Base64, Bytes, Uuid};

use crate::Platform;
use crate::log::Gec;
use crate::refusal::{OrRefuse, Result, detail};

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

    /// GAR 13: the receipt is checked here, under the key of the anchors, before anything is
    /// recorded.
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
        let service_record =
            Omit((!service_record.is_empty()).then_some(Base64::Plain(service_record)));
        if message.protected.content_type != Some(SAR_CONTENT_TYPE) {
            // The unprotected header is the host's to fill, so it stays out of the log.
            let mut registered = P::Buffer::default();
            message.write_registered(&mut registered)?;
            let statement = Base64::Plain(registered.bytes());
            return self.record_package_receipt(
                payload,
                scitt_entry_id,
                statement,
                receipt,
                service_record,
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
            service_record,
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
