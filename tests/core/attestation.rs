//! Continuous attestation, and the R-3 flow that follows its loss.

use gec_records::key::Signer;
use gec_records::signature::{self, Field, Label};

use crate::steps::*;

const ALE_007: &str = "ALE_KIA_REATTESTATION_COMPLETED";

fn hand_over(bench: &mut Bench, ale: &[u8]) -> Result<Vec<u8>, Refusal> {
    bench.command(Command::Countersigned { ale })
}

/// Begins an agent's R-3 recovery, and returns its ALE-007, which the core has not seen.
fn withheld_ale_007(bench: &mut Bench, agent: &str) -> Vec<u8> {
    bench.submit("operator", recovery(agent, "KIA_REATTESTATION"));
    for ale in bench.witness().ales {
        hand_over(bench, ale.as_bytes()).unwrap();
    }
    bench.witness();
    bench.attest().unwrap().pop().expect("an ALE-007").into_bytes()
}

fn signed_by(ale: &[u8], field: Field, key: &Signer, label: Label) -> Vec<u8> {
    let mut ale = ale.to_vec();
    signature::sign(&mut ale, field, key, label).unwrap();
    ale
}

#[test]
fn a_result_that_is_renewed_in_time_never_lapses() {
    run(|bench| {
        bench.wait(3 * RESULT_SECONDS);
        assert!(bench.records("ATTESTATION_LOST").is_empty());
        assert_eq!(
            bench.records("ENCLAVE_ATTESTED").iter().filter(|r| r["renewal"] == true).count(),
            3
        );
        bench.open("agent");
    });
}

#[test]
fn after_a_lapse_nothing_is_permitted_even_with_a_fresh_result() {
    run(|bench| {
        let (session, reported) = (bench.open("agent"), open_reported(bench));
        let mandate = bench.mandate("peer", &session.so_id, json!({}));
        bench.skip(RESULT_SECONDS);
        bench.renew();
        bench.restart();
        assert_eq!(bench.alerts("ATTESTATION_LOST")[0]["alert_severity"], "CRITICAL");
        has(
            &bench.last("ALE_SESSION_REVOKED"),
            json!({"revocation_class": "R-3", "revocation_source": "KIA_ATTESTATION"}),
        );
        has(
            &bench.sar(&session.id).unwrap(),
            json!({"close_reason": "ERROR", "note": "ATTESTATION_GAP_WARNING"}),
        );
        assert_eq!(bench.sar(&reported.id).unwrap()["close_reason"], "ERROR");
        assert_eq!(bench.refused("peer", opening(&mandate)), Code::AttestationLost);
        bench.recover_from_lapse("agent");
        bench.open_under("peer", &mandate);
    });
}

#[test]
fn the_verifier_signs_ale_007_alone_and_countersigns_the_rest_of_the_flow() {
    run(|bench| {
        let session = bench.open("agent");
        bench.act(&session, "reserve");
        bench.lapse();
        assert_eq!(
            bench.refused("operator", recovery("agent", "CREDENTIAL_ROTATION")),
            Code::RecoveryOutOfOrder
        );
        bench.ok("operator", recovery("agent", "KIA_REATTESTATION"));
        assert_eq!(
            bench.refused("operator", credential("agent", json!({}))),
            Code::RecoveryOutOfOrder
        );
        bench.ok("alice", disposition(&session, "ABANDON", json!({})));
        bench.ok("operator", restoration("agent", json!({})));

        let ales: Vec<_> = bench.entries.iter().filter(|logged| logged.kind.is_ale()).collect();
        assert_eq!(ales.len(), 6);
        for ale in ales {
            assert!(is_signed(ale.record(), Field::KiaVerifier, &key("verifier")));
            assert_eq!(
                is_signed(ale.record(), Field::Gec, &bench.image.signer()),
                ale.kind.as_str() != ALE_007
            );
        }
        let (ale, attestations) = (bench.last(ALE_007), bench.records("ENCLAVE_ATTESTED"));
        has_fields(
            &ale,
            "recovery_ref gec_instance_id new_cedar_policy_hash new_kernel_version kia_verifier_id",
        );
        has(
            &ale,
            json!({
                "prior_attestation_id": attestations[0]["attestation_id"],
                "new_attestation_id": attestations[1]["attestation_id"],
            }),
        );
        has(
            &ale,
            json!({
                "prior_event_id": bench.last("ALE_RECOVERY_INITIATED")["event_id"],
                "attestation_gap_duration": RESULT_SECONDS,
            }),
        );
        assert_eq!(bench.last("ALE_AUTHORITY_RESTORED")["prior_event_id"], ale["event_id"]);
    });
}

#[test]
fn sessions_in_the_gap_are_flagged_and_their_packages_disclose_it() {
    run(|bench| {
        let [before, during] = [(); 2].map(|()| {
            bench.wait(10);
            bench.renew();
            let session = bench.open("agent");
            bench.close(&session);
            session
        });
        bench.lapse();
        assert_eq!(bench.last("ALE_AUTHORITY_SUSPENDED")["agent_id"], "gec");
        bench.recover_from_lapse("gec");
        assert_eq!(bench.last(ALE_007)["sessions_during_gap"], json!([during.id]));
        let warning = bench.last("ATTESTATION_GAP_WARNING");
        assert_eq!(warning["session_id"], during.id);
        for (session, gaps) in [(before, json!([])), (during, json!([warning]))] {
            let package = bench.package(sessions(session.number, session.number));
            assert_eq!(
                serde_json::from_slice::<Value>(&package.text).unwrap()["attestation_gaps"],
                gaps
            );
        }
    });
}

#[test]
fn an_ale_007_that_the_gec_or_the_host_signed_is_refused() {
    run(|bench| {
        bench.lapse();
        let honest = withheld_ale_007(bench, "gec");
        assert_eq!(
            bench.refused("operator", restoration("gec", json!({}))),
            Code::RecoveryOutOfOrder
        );
        let bare = canonical(&merged(
            serde_json::from_slice(&honest).unwrap(),
            json!({"kia_verifier_signature": null}),
        ));
        let gec = bench.image.signer();
        for forged in [
            signed_by(&bare, Field::Gec, &gec, Label::L2),
            signed_by(&bare, Field::KiaVerifier, &gec, Label::Kia),
            signed_by(&honest, Field::Gec, &gec, Label::L2),
            edited(&honest, "86400", "1"),
        ] {
            assert_eq!(code(hand_over(bench, &forged)), Code::RecordInvalid);
        }
        hand_over(bench, &honest).unwrap();
        bench.ok("operator", restoration("gec", json!({})));
    });
}

#[test]
fn an_ale_007_cannot_be_replayed_into_another_recovery() {
    run(|bench| {
        bench.lapse();
        let first = withheld_ale_007(bench, "gec");
        hand_over(bench, &first).unwrap();
        assert_eq!(code(hand_over(bench, &first)), Code::RecoveryOutOfOrder);
        bench.ok("operator", restoration("gec", json!({})));
        bench.lapse();
        let second = withheld_ale_007(bench, "gec");
        assert_eq!(code(hand_over(bench, &first)), Code::RecoveryOutOfOrder);
        hand_over(bench, &second).unwrap();
    });
}

#[test]
fn an_ale_007_that_is_held_back_until_its_attestation_lapses_is_refused() {
    run(|bench| {
        bench.lapse();
        let stale = withheld_ale_007(bench, "gec");
        bench.skip(RESULT_SECONDS);
        assert_eq!(code(hand_over(bench, &stale)), Code::RecordInvalid);
        bench.settle();
        assert_eq!(
            bench.refused("operator", restoration("gec", json!({}))),
            Code::RecoveryOutOfOrder
        );
        bench.recover_from_lapse("gec");
        assert!(!bench.witness().reattest, "the verifier is left with no open recovery");
        bench.open("agent");
    });
}

#[test]
fn a_second_lapse_does_not_shorten_the_gap() {
    run(|bench| {
        let session = bench.open("agent");
        bench.close(&session);
        bench.lapse();
        bench.renew();
        bench.lapse();
        assert_eq!(bench.records("ATTESTATION_LOST").len(), 2);
        bench.recover_from_lapse("gec");
        has(
            &bench.last(ALE_007),
            json!({
                "sessions_during_gap": [session.id],
                "attestation_gap_duration": 2 * RESULT_SECONDS,
            }),
        );
        bench.open("agent");
    });
}

#[test]
fn host_cannot_skip_reorder_or_repeat_a_countersignature() {
    run(|bench| {
        let sessions = [bench.open("agent"), bench.open("peer")];
        bench.verifier_is_up = false;
        bench.lapse();
        assert!(sessions.iter().all(|session| bench.sar(&session.id).is_some()));
        let proposed = canonical(&bench.records("ALE_PROPOSED")[0]["ale"]);
        assert_eq!(code(hand_over(bench, &proposed)), Code::RecordInvalid);

        let [first, second] = &bench.witness().ales[..] else { panic!("two revocations") };
        for (ale, is_next) in [(second, false), (first, true), (first, false), (second, true)] {
            let refusal = hand_over(bench, ale.as_bytes()).err().map(|refusal| refusal.code);
            assert_eq!(refusal, (!is_next).then_some(Code::RecoveryOutOfOrder));
        }
    });
}
