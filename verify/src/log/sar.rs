//! A Session Audit Record against its session (GAR 6), and its statement and receipt (GAR 10).

use gec_records::event::audit::PackageProduced;
use gec_records::event::session::{SarGenerated, SarScittSubmitted};
use gec_records::json::{Encode, Json, Omit};
use gec_records::key::PublicKey;
use gec_records::sar::Sar;
use gec_records::scitt::{Receipt, Sign1, StatementDigests};
use gec_records::signature::Field;
use gec_records::{Bytes, Digest};
use serde::{Deserialize, Serialize};

use super::Attachments;
use super::attestation::Attested;
use super::session::{Closing, Session};
use crate::export::layout;
use crate::finding::Code;
use crate::inquiry::Inquiry;
use crate::text;

/// What `SAR_SCITT_SUBMITTED` says, kept until the SAR comes.
#[derive(Serialize, Deserialize)]
pub struct Submission {
    statement_hash: Digest,
    #[serde(with = "crate::carried::as_json")]
    signature: Bytes<64>,
    receipt: Vec<u8>,
    service_record: Vec<u8>,
}

impl Submission {
    pub fn read(inquiry: &mut Inquiry<'_>, record: &SarScittSubmitted<'_>) -> Option<Self> {
        let service_record = record.service_record.0.map_or(Ok(Vec::new()), |text| text.to_vec());
        Some(Self {
            statement_hash: record.statement_hash,
            signature: record.statement_signature,
            receipt: inquiry.accept(Code::ReceiptInvalid, record.receipt.to_vec())?,
            service_record: inquiry.accept(Code::ReceiptInvalid, service_record)?,
        })
    }
}

/// Without its session, the SAR is not counted again.
pub fn check(
    inquiry: &mut Inquiry<'_>,
    session: Option<&Session>,
    submission: Option<Submission>,
    generated: &SarGenerated,
    bytes: &[u8],
    attested: &Attested,
    attachments: &mut dyn Attachments,
) {
    let (id, mut canonical) = (generated.sar_id, Vec::new());
    let genuine = match Digest::of(bytes) == generated.sar_hash {
        true => Json::assume_canonical(bytes).ok(),
        false => text::json(bytes, &mut canonical)
            .ok()
            .filter(|json| json.digest() == generated.sar_hash),
    };
    let Some(json) = genuine else {
        let message =
            format_args!("SAR {id} was changed or replaced: it does not match `sar_hash`");
        return inquiry.fail_in(&attachments.sar_file(id), Code::SarEdited, message);
    };
    let Some(sar) = inquiry.accept(Code::SarMismatch, json.decode::<Sar<'_>>()) else { return };
    inquiry.signed(json, Field::Kernel, &attested.signatory, Code::SignatureInvalid);
    session.into_iter().for_each(|session| compare(inquiry, &sar, session, generated));

    let submission = submission.ok_or("no SAR_SCITT_SUBMITTED comes before it");
    let Some(submission) = inquiry.accept(Code::SarUnregistered, submission) else { return };
    let statement = layout::signed_statement(
        &sar,
        json.as_bytes(),
        &attested.signatory.key,
        &submission.signature.0,
    );
    let hash = [("statement_hash", Digest::of(&statement) == submission.statement_hash)];
    inquiry.compare(Code::StatementInvalid, "the SAR's Signed Statement", &hash);
    attachments.scitt_copies(inquiry, id, &statement, &submission.receipt);
    check_registration(inquiry, attested, statement, submission.receipt, submission.service_record);
}

fn compare(inquiry: &mut Inquiry<'_>, sar: &Sar<'_>, session: &Session, generated: &SarGenerated) {
    let closing = session.closing.ok_or("its session never closed");
    let Some(Closing(closing, closed_at)) = inquiry.accept(Code::SarMismatch, closing) else {
        return;
    };
    let opened = &session.opened;
    let fields = [
        ("sar_id", sar.sar_id == closing.sar_id),
        ("gec_instance_id", Some(sar.gec_instance_id) == inquiry.outcome.instance),
        ("session_id", sar.session_id == opened.session_id),
        ("session_sequence_number", sar.session_sequence_number == opened.session_sequence_number),
        ("agent_id", sar.agent_id == opened.agent_id),
        ("so_id", sar.so_id == opened.so_id),
        ("so_type_id", sar.so_type_id == opened.so_type_id),
        ("mandate_id", sar.mandate_id == opened.mandate_id),
        ("mission_ref", sar.mission_ref == opened.mission_ref),
        ("cedar_policy_hash", sar.cedar_policy_hash == opened.cedar_policy_hash),
        ("causal_parent_id", sar.causal_parent_id == opened.causal_parent_id),
        ("reported_by", sar.reported_by.0 == session.reported_by),
        ("open_timestamp", sar.open_timestamp == session.opened_at),
        ("close_timestamp", sar.close_timestamp == closed_at),
        ("close_reason", sar.close_reason == closing.close_reason),
        ("governance_decision", sar.governance_decision == closing.governance_decision),
    ];
    inquiry.compare(Code::SarMismatch, "the session's entries", &fields);
    inquiry.compare(Code::SarMismatch, "the session's entries", &session.tally.compare_kept(sar));
    if session.expired_by.is_none() {
        inquiry.compare(Code::SarMismatch, "the session's entries", &session.tally.compare(sar));
    }
    let expected = SarGenerated {
        sar_id: sar.sar_id,
        session_id: sar.session_id,
        so_id: sar.so_id,
        close_reason: sar.close_reason,
        causal_parent_id: sar.causal_parent_id,
        session_sequence_number: sar.session_sequence_number,
        governance_decision: sar.governance_decision,
        record_id: closing.record_id,
        policy_reference: closing.policy_reference,
        sar_hash: generated.sar_hash,
    };
    inquiry.require(
        expected == *generated,
        Code::SarMismatch,
        "SAR_GENERATED does not agree with its SAR",
    );
}

/// GAR 10.2: the statement holds the record as it was before the package was registered.
pub fn check_package_receipt(
    inquiry: &mut Inquiry<'_>,
    record: &PackageProduced<'_>,
    attested: &Attested,
) {
    let Some((statement, receipt)) = record.statement.0.zip(record.receipt.0) else { return };
    let statement = inquiry.accept(Code::StatementInvalid, statement.to_vec());
    let receipt = inquiry.accept(Code::ReceiptInvalid, receipt.to_vec());
    let Some((statement, receipt)) = statement.zip(receipt) else { return };
    let registered = PackageProduced {
        scitt_entry_id: Omit::NONE,
        statement: Omit::NONE,
        receipt: Omit::NONE,
        service_record: Omit::NONE,
        ..*record
    };
    let payload = Sign1::parse(&statement).ok().and_then(|message| message.payload);
    let about = [("statement", payload.map(Digest::of) == Some(registered.digest()))];
    inquiry.compare(Code::StatementInvalid, "the package's record", &about);
    let service_record = record.service_record.0.map_or(Ok(Vec::new()), |record| record.to_vec());
    if let Some(service_record) = inquiry.accept(Code::ReceiptInvalid, service_record) {
        check_registration(inquiry, attested, statement, receipt, service_record);
    }
}

fn check_registration(
    inquiry: &mut Inquiry<'_>,
    attested: &Attested,
    statement: Vec<u8>,
    receipt: Vec<u8>,
    service_record: Vec<u8>,
) {
    let (issuer, service) = (PublicKey::Ed25519(attested.signatory.key), attested.service);
    inquiry.outcome.counts.signatures += 1;
    inquiry.defer(statement.len() + receipt.len(), move || {
        let message = Sign1::parse(&statement)
            .and_then(|message| {
                message.verify(&issuer, message.payload.unwrap_or_default()).map(|()| message)
            })
            .map_err(|error| {
                (Code::StatementInvalid, format!("the Signed Statement is refused: {error}"))
            })?;
        let untrusted = "the receipt is from a service that the trust file does not list";
        let (key, rule) = service.ok_or_else(|| (Code::ReceiptInvalid, untrusted.to_owned()))?;
        Receipt::parse(&receipt)
            .and_then(|receipt| {
                receipt.verify(&key, &StatementDigests::of(&message), rule, &service_record)
            })
            .map(drop)
            .map_err(|error| (Code::ReceiptInvalid, error.to_string()))
    });
}
