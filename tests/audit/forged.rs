//! Logs whose chain and checkpoint hold, and whose content does not.

use gec_audit::Code;
use gec_records::key::Signer;
use gec_records::signature::{Field, Label};
use gec_tests::key;
use serde_json::{Value, json};

use crate::case::*;

/// The verdict on the usual history, once one who holds the enclave's key has rewritten it.
fn forged(edit: impl FnOnce(&mut Vec<Value>, &Signer)) -> gec_audit::Verdict {
    let (case, bench) = Case::honest();
    let gec = bench.image.signer();
    case.forge(&bench, &gec, |payloads| edit(payloads, &gec));
    case.verdict()
}

fn without(event_type: &str) -> gec_audit::Verdict {
    forged(|payloads, _| drop(payloads.remove(first(payloads, event_type))))
}

fn sign_all(payloads: &mut [Value], signer: &Signer, label: Label) {
    for record in payloads.iter_mut().map(|payload| &mut payload["record"]) {
        if record["kernel_signature"].is_object() {
            sign(record, Field::Kernel, signer, label);
        }
    }
}

#[test]
fn a_forgery_that_changes_nothing_verifies() {
    assert_valid(&forged(|payloads, gec| sign_all(payloads, gec, Label::L2)));
}

#[test]
fn a_log_signed_afresh_with_another_key_fails() {
    let ((case, bench), host) = (Case::honest(), key("host"));
    case.forge(&bench, &host, |payloads| sign_all(payloads, &host, Label::L2));
    assert_fails(&case.verdict(), Code::SignatureInvalid);
    assert_fails(&case.verdict(), Code::CheckpointNotSigned);

    case.forge(&bench, &host, |payloads| {
        payloads[0]["record"]["public_key"] = json!(host.public().to_string());
        sign_all(payloads, &host, Label::L2);
    });
    assert_fails(&case.verdict(), Code::AttestationMismatch);
}

#[test]
fn an_unattested_key_cannot_be_labelled_l3() {
    let one = forged(|payloads, _| {
        let at = first(payloads, "IDP_COMMITMENT_VERIFIED");
        payloads[at]["record"]["kernel_signature"]["label"] = json!("L3");
    });
    assert_fails_only(&one, Code::LabelMismatch);
    let every = forged(|payloads, gec| {
        payloads[0]["record"]["label"] = json!("L3");
        sign_all(payloads, gec, Label::L3);
    });
    assert_fails_only(&every, Code::LabelMismatch);
    assert_eq!(every.findings[0].place.entry, Some(0));
}

#[test]
fn a_record_that_changed_under_its_signature_fails() {
    let verdict = forged(|payloads, _| {
        let at = first(payloads, "AUDIT_ALERT_FIRED");
        payloads[at]["record"]["detail"] = json!("nothing happened");
    });
    assert_fails_only(&verdict, Code::SignatureInvalid);
}

#[test]
fn a_signature_cannot_be_avoided_by_calling_the_entry_reported() {
    let verdict = forged(|payloads, _| {
        let at = first(payloads, "AUDIT_ALERT_FIRED");
        payloads[at]["reported_by"] = json!("source");
    });
    assert_fails_only(&verdict, Code::NotReportable);
}

#[test]
fn each_entry_that_another_demands_is_missed() {
    for (event_type, code) in [
        ("ENCLAVE_ATTESTED", Code::KeyUnattested),
        ("POLICY_LOADED", Code::PolicyMismatch),
        ("IDP_COMMITMENT_VERIFIED", Code::CommitmentMissing),
        ("STATE_TRANSITIONED", Code::CommitmentMismatch),
        ("CEDAR_PERMIT_RECORDED", Code::AnomalyMissing),
        ("IDP_SUBMITTED", Code::SarMismatch),
        ("SAR_SCITT_SUBMITTED", Code::SarUnregistered),
    ] {
        assert_fails(&without(event_type), code);
    }
    let silenced = forged(|payloads, _| {
        payloads.retain(|p| p["record"]["alert_trigger"] != "IDP_COMMITMENT_GAP")
    });
    assert_fails(&silenced, Code::AlertMissing);
}

#[test]
fn a_hidden_session_fails() {
    let verdict = forged(|payloads, _| payloads.retain(|payload| payload["session"] != 1));
    assert_fails(&verdict, Code::SessionGap);
    assert_fails(&verdict, Code::CausalParentMissing);
}

#[test]
fn a_session_has_one_sar() {
    let verdict = forged(|payloads, _| {
        let at = *all(payloads, "SAR_GENERATED").last().unwrap();
        payloads.insert(at, payloads[at].clone());
    });
    assert_fails_only(&verdict, Code::SarMismatch);
}

#[test]
fn a_receipt_for_another_sar_fails() {
    let (case, bench) = Case::honest();
    let gec = bench.image.signer();
    let [from, to] =
        [0, 1].map(|n| bench.records("SAR_GENERATED")[n]["sar_id"].as_str().unwrap().to_owned());
    std::fs::copy(
        case.path(&format!("scitt/{from}.receipt.cose")),
        case.path(&format!("scitt/{to}.receipt.cose")),
    )
    .unwrap();
    case.forge(&bench, &gec, |payloads| {
        let at = all(payloads, "SAR_SCITT_SUBMITTED");
        payloads[at[1]]["record"]["receipt"] = payloads[at[0]]["record"]["receipt"].clone();
        sign_all(payloads, &gec, Label::L2);
    });
    assert_fails_only(&case.verdict(), Code::ReceiptInvalid);
}

#[test]
fn nothing_is_permitted_under_an_expired_attestation() {
    let verdict = forged(|payloads, _| {
        let at = first(payloads, "CEDAR_PERMIT_RECORDED");
        payloads[at..]
            .iter_mut()
            .for_each(|payload| payload["recorded_at"] = json!("2030-01-01T00:00:00.000Z"));
    });
    assert_fails(&verdict, Code::PermitUnattested);
}

#[test]
fn an_old_attestation_cannot_be_used_again() {
    assert_fails(&forged(|payloads, _| payloads.push(payloads[0].clone())), Code::BootOutOfOrder);
}
