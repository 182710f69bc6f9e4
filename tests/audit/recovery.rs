//! Losing trust and winning it back: what must be disclosed, and what cannot be faked.

use gec_audit::{Code, Disclosure, Verdict};
use gec_records::key::Signer;
use gec_records::signature::{Field, Label};
use gec_tests::{Bench, key, run};
use serde_json::{Value, json};

use crate::case::*;

const ALE_007: &str = "ALE_KIA_REATTESTATION_COMPLETED";

/// Two lapses, each with a session open and each recovered, and then a session.
pub fn two_recoveries(bench: &mut Bench) {
    for _ in 0..2 {
        let session = bench.open("agent");
        bench.act(&session, "look");
        bench.lapse();
        bench.recover_from_lapse("agent");
    }
    let after = bench.open("agent");
    bench.close(&after);
}

fn forged(edit: impl FnOnce(&mut Vec<Value>, &Signer)) -> Verdict {
    run(|bench| {
        two_recoveries(bench);
        let (case, gec) = (Case::of(bench), bench.image.signer());
        case.forge(bench, &gec, |payloads| edit(payloads, &gec));
        case.verdict()
    })
}

fn strip(record: &mut Value, field: Field) {
    record.as_object_mut().unwrap().remove(field.as_str());
}

#[test]
fn a_recovered_lapse_is_valid_and_its_gap_is_disclosed() {
    let verdict = forged(|_, _| {});
    assert_discloses(&verdict, Disclosure::AttestationLost);
    let gaps = verdict.warnings.iter().filter(|warning| warning.code == Disclosure::AttestationGap);
    assert_eq!(gaps.count(), 2);
    assert!(verdict.warnings.iter().all(|warning| warning.code != Disclosure::RecoveryOpen));
}

#[test]
fn a_lapse_with_no_session_is_disclosed_until_it_is_recovered() {
    run(|bench| {
        bench.lapse();
        assert_discloses(&Case::of(bench).verdict(), Disclosure::RecoveryOpen);
        bench.recover_from_lapse("gec");
        bench.open("agent");
        assert_discloses(&Case::of(bench).verdict(), Disclosure::AttestationGap);
    });
}

#[test]
fn a_partial_state_is_decided_within_an_r3_flow() {
    run(|bench| {
        let (session, other) = (bench.open("agent"), bench.open("peer"));
        bench.act(&session, "reserve");
        bench.act(&other, "look");
        bench.lapse();
        let recovery = json!({"agent_id": "agent", "recovery_type": "KIA_REATTESTATION"});
        bench.ok("operator", json!({"initiate_recovery": recovery}));
        let decision = json!({
            "session_id": session.id,
            "disposition": "ABANDON",
            "disposition_rationale": "stale",
        });
        bench.ok("alice", json!({"decide_partial_state": decision}));
        bench.ok(
            "operator",
            json!({"restore_authority": {"agent_id": "agent", "pt_score_at_restoration": 1}}),
        );
        bench.recover_from_lapse("peer");
        assert_discloses(&Case::of(bench).verdict(), Disclosure::AttestationGap);
    });
}

#[test]
fn an_ordinary_revocation_needs_no_verifier() {
    run(|bench| {
        let session = bench.open("agent");
        bench.ok(
            "operator",
            json!({"revoke_mandate": {"session_id": session.id, "reason": "leak"}}),
        );
        bench.ok(
            "operator",
            json!({
                "initiate_recovery": {"agent_id": "agent", "recovery_type": "CREDENTIAL_ROTATION"},
            }),
        );
        let credential = json!({
            "agent_id": "agent", "credential_type": "MJWT", "new_credential_ref": "new",
            "old_credential_ref": "old", "rotation_method": "REISSUANCE", "pt_score_at_restoration": 1,
        });
        bench.ok("operator", json!({"restore_credential": credential}));
        bench.ok(
            "operator",
            json!({"restore_authority": {"agent_id": "agent", "pt_score_at_restoration": 1}}),
        );
        let case = Case::of(bench);
        assert_valid(&case.verdict());
        case.forge(bench, &bench.image.signer(), |all| {
            drop(all.remove(first(all, "ALE_CREDENTIAL_RESTORED")))
        });
        assert_fails_only(&case.verdict(), Code::AleChainBroken);
    });
}

#[test]
fn an_ale_007_that_the_gec_signed_is_refused() {
    for field in [Field::Gec, Field::KiaVerifier] {
        let verdict = forged(|payloads, gec| {
            let at = first(payloads, ALE_007);
            sign(&mut payloads[at]["record"], field, gec, Label::Kia);
        });
        assert_fails(&verdict, Code::ReattestationSelfSigned);
    }
}

#[test]
fn an_ale_007_needs_a_trusted_verifier() {
    let edits: [fn(&mut Value); 3] = [
        |ale| strip(ale, Field::KiaVerifier),
        |ale| sign(ale, Field::KiaVerifier, &key("stranger"), Label::Kia),
        |ale| ale["attestation_gap_duration"] = json!(1),
    ];
    for edit in edits {
        let verdict = forged(|payloads, _| {
            let at = first(payloads, ALE_007);
            edit(&mut payloads[at]["record"]);
        });
        assert_fails_only(&verdict, Code::ReattestationUnsigned);
    }
}

#[test]
fn an_ale_007_from_another_recovery_is_refused() {
    let verdict = forged(|payloads, _| {
        let at = all(payloads, ALE_007);
        payloads[at[1]]["record"] = payloads[at[0]]["record"].clone();
    });
    assert_fails(&verdict, Code::ReattestationReplayed);
    assert_fails(&verdict, Code::PermitUnattested);
}

#[test]
fn ale_006_cannot_end_an_r3_recovery() {
    let verdict = forged(|payloads, gec| {
        let at = all(payloads, ALE_007)[1];
        let genuine = &payloads[at]["record"];
        let mut ale = json!({
            "event_type": "ALE_CREDENTIAL_RESTORED", "credential_type": "ALL", "new_credential_ref": "new",
            "old_credential_ref": "old", "rotation_method": "REATTESTATION", "pt_score_at_restoration": 1,
        });
        for field in ["event_id", "prior_event_id", "occurred_at", "recovery_ref", "agent_id"] {
            ale[field] = genuine[field].clone();
        }
        sign(&mut ale, Field::Gec, gec, Label::L2);
        (payloads[at]["event_type"], payloads[at]["record"]) =
            (ale["event_type"].clone(), ale.clone());
    });
    assert_fails(&verdict, Code::AleChainBroken);
    assert_fails(&verdict, Code::PermitUnattested);
}

#[test]
fn an_r3_entry_carries_both_signatures() {
    for (field, code) in
        [(Field::KiaVerifier, Code::AleNotCountersigned), (Field::Gec, Code::AleChainBroken)]
    {
        let verdict = forged(|payloads, _| {
            let at = first(payloads, "ALE_SESSION_REVOKED");
            strip(&mut payloads[at]["record"], field);
        });
        assert_fails(&verdict, code);
    }
}

#[test]
fn a_session_of_the_gap_has_its_warning() {
    let verdict = forged(|payloads, _| {
        drop(payloads.remove(*all(payloads, "ATTESTATION_GAP_WARNING").last().unwrap()))
    });
    assert_fails(&verdict, Code::GapWarningMissing);
}

#[test]
fn records_outlive_a_restart_a_new_policy_and_a_new_key() {
    run(|bench| {
        let session = bench.open("agent");
        bench.act(&session, "look");
        bench.renew();
        bench.image.set_policy(2, "permit (principal, action, resource);");
        bench.restart();
        bench.act(&session, "look");
        bench.rotate_key();
        bench.close(&session);
        let case = Case::of(bench);
        assert_discloses(&case.verdict(), Disclosure::MachineReplaced);
        case.forge(bench, &bench.image.signer(), |all| {
            drop(all.remove(first(all, "VERIFIER_NOTICE")))
        });
        assert_fails(&case.verdict(), Code::NoticeInvalid);
    });
}

#[test]
fn a_compromised_key_is_disclosed() {
    run(|bench| {
        history(bench);
        bench.settle();
        bench.skip(10);
        let which = json!({"key_id": bench.instance.to_string(), "compromised_at": bench.after(0)});
        bench.order("declare_compromise", which);
        bench.discard_key();
        bench.restart();
        assert_discloses(&Case::of(bench).verdict(), Disclosure::KeyCompromised);
    });
}
