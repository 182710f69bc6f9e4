use gec_records::envelope::Purpose;
use gec_records::signature::Field;

use super::*;

/// One intent that holds two people's data, and one that holds a detected address alone.
fn two_people(bench: &mut Bench) -> [Logged; 2] {
    let session = bench.open("agent");
    let marks = json!([mark("casey", &["/metadata/from"]), mark("dana", &["/metadata/to"])]);
    let both = submit(bench, &session, json!({"from": "C. Jones", "to": "D. Smith"}), marks);
    let detected = submit(bench, &session, json!({"cc": EMAIL}), json!([]));
    bench.close(&session);
    [both, detected]
}

#[test]
fn erasure_destroys_one_subjects_keys_and_signs_the_proof() {
    run(|bench| {
        let [both, detected] = two_people(bench);
        let before = bench.lines(0);
        let erased = bench.ok("operator", erasure("casey"));

        assert_eq!(values(bench, &both), ["D. Smith"]);
        assert_eq!(values(bench, &detected), [EMAIL]);
        let proof = bench.last("redaction_event");
        has(
            &proof,
            json!({
                "entry_id": both.entry["entry_id"],
                "key_id": both.entry["payload"]["envelopes"][0]["key_id"],
                "redaction_reason": "GDPR Article 17 request",
                "payload_status": "key_destroyed",
                "chain_integrity": "preserved",
            }),
        );
        assert!(is_signed(&proof, Field::Kernel, &bench.image.signer()));
        let completed = json!({"erasure_id": erased["erasure_id"], "keys_destroyed": 1});
        has(&bench.last("ERASURE_COMPLETED"), completed);
        assert!(bench.lines(0).starts_with(&before));
        assert!(!is_logged(bench, "casey") && bench.keys_for(Purpose::Erasure).is_empty());
    });
}

#[test]
fn what_two_people_share_goes_with_either_and_is_held_for_either() {
    run(|bench| {
        let session = bench.open("agent");
        let shared = [json!("1 High St"), json!(48_213), json!({"street": "High"})];
        let naming = (json!({"kin": "dana's brother"}), json!(false));
        for (hers, his) in shared.map(|value| (value.clone(), value)).into_iter().chain([naming]) {
            let metadata = json!({"a": {"home": hers}, "b": {"home": his}, "x": "C. Jones"});
            let marks = json!([
                mark("casey", &["/metadata/a/home", "/metadata/x"]),
                mark("dana", &["/metadata/b/home"]),
            ]);
            let logged = submit(bench, &session, metadata.clone(), marks.clone());
            bench.ok("operator", erasure("dana"));
            assert_eq!(values(bench, &logged), ["C. Jones"], "{hers}");

            let logged = submit(bench, &session, metadata, marks);
            let release = hold(bench, Some("dana"));
            bench.ok("operator", erasure("casey"));
            let left = values(bench, &logged);
            assert!(left.len() == 2 && left.contains(&hers) && left.contains(&his), "{left:?}");
            bench.ok("operator", release);
        }
    });
}

#[test]
fn a_marked_object_is_also_of_whoever_is_marked_within_it() {
    run(|bench| {
        let session = bench.open("agent");
        let metadata = json!({"a": {"age": 41, "town": "Leeds"}, "b": {"age": 7, "town": "Leeds"}});
        for (danas, left) in [("/metadata/a/age", 0), ("/metadata/b", 1)] {
            let marks = json!([mark("casey", &["/metadata/a"]), mark("dana", &[danas])]);
            let logged = submit(bench, &session, metadata.clone(), marks);
            bench.ok("operator", erasure("dana"));
            let values = values(bench, &logged);
            assert_eq!(values.iter().filter(|it| **it == metadata["a"]).count(), left, "{danas}");
        }
    });
}

#[test]
fn a_detected_value_is_erased_however_it_was_written() {
    run(|bench| {
        let session = bench.open("agent");
        for (written, asked, neighbour) in [
            ("Casey@Example.ORG", EMAIL, "case.y@example.org"),
            ("4111-1111-1111-1111", CARD, "5555 5555 5555 4444"),
            ("DE89 3704 0044 0532 0130 00", "de89370400440532013000", "GB82WEST12345698765432"),
            ("198.51.100.17", "198.51.100.17", "19.85.110.017"),
            // The detector cannot tell where these end.
            ("请联系casey@example.org获取", EMAIL, "asey@example.org"),
            ("4111 1111 1111 1111 110", CARD, "5555 5555 5555 4444"),
            ("+14155550132 3 times", "+1 415 555 0132", "+1 415 555 0133"),
        ] {
            let logged = submit(
                bench,
                &session,
                json!({"v": written}),
                json!([mark("s", &["/metadata/v"])]),
            );
            bench.ok("operator", erasure(neighbour));
            assert_eq!(values(bench, &logged), [written]);
            bench.ok("operator", erasure(asked));
            assert!(values(bench, &logged).is_empty(), "{written}");
        }
    });
}

#[test]
fn a_pseudonym_outlasts_the_window_and_its_mapping_can_be_erased() {
    run(|bench| {
        let new = json!({
            "principal_id": "person-1", "principal_type": "HEM", "key": jwk(&key("person-1")),
            "person": "Casey Jones",
        });
        bench.ok("operator", json!({"register_principal": new}));
        let logged = latest(bench, "PRINCIPAL_REGISTERED");
        bench.wait(91 * DAY);
        bench.expire();
        assert_eq!(values(bench, &logged), ["Casey Jones"]);

        bench.ok("operator", erasure("Casey Jones"));
        assert!(values(bench, &logged).is_empty() && !is_logged(bench, "Casey"));
        bench.ok("person-1", json!({"list_escalations": {}}));
    });
}

#[test]
fn an_erasure_is_acknowledged_only_when_it_is_complete_and_witnessed() {
    run(|bench| {
        two_people(bench);
        assert_eq!(bench.submit("operator", erasure("casey")), Answer::Held(Code::ErasurePending));
        let entry = &bench.last_request();
        bench.witness();
        assert_eq!(
            bench.handle(Command::Acknowledge { entry }),
            Answer::Held(Code::ErasurePending)
        );
        bench.verifier_is_up = false;
        bench.settle();
        assert_eq!(
            bench.handle(Command::Acknowledge { entry }),
            Answer::Held(Code::WitnessPending)
        );
        bench.verifier_is_up = true;
        bench.restart();
        bench.command(Command::Acknowledge { entry }).unwrap();
    });
}

#[test]
fn a_legal_hold_blocks_erasure_with_its_reason_until_it_is_released() {
    run(|bench| {
        let [both, detected] = two_people(bench);
        for subject in [Some("casey"), None] {
            let release = hold(bench, subject);
            bench.restart();
            let refusal = bench.call("operator", erasure("casey")).unwrap_err();
            assert_eq!(refusal.code, Code::LegalHold);
            assert!(refusal.detail.ends_with("blocks it: case 2026-CV-114"), "{refusal:?}");
            assert_eq!(bench.call("operator", erasure(EMAIL)).is_ok(), subject.is_some());
            bench.ok("operator", release);
        }
        assert!(values(bench, &both).len() == 2 && values(bench, &detected).is_empty());
        bench.ok("operator", erasure("casey"));
        assert_eq!(values(bench, &both), ["D. Smith"]);
        assert!(!is_logged(bench, "casey") && bench.keys_for(Purpose::Hold).is_empty());
    });
}

#[test]
fn a_key_that_also_protects_a_held_subject_is_withheld() {
    run(|bench| {
        let session = bench.open("agent");
        let logged = submit(bench, &session, json!({"cc": [EMAIL, "dana@example.org"]}), json!([]));
        hold(bench, Some("dana@example.org"));
        bench.ok("operator", erasure(EMAIL));
        has(&bench.last("ERASURE_COMPLETED"), json!({"keys_destroyed": 0, "keys_withheld": 1}));
        assert_eq!(values(bench, &logged).len(), 2);
    });
}

#[test]
fn host_cannot_lift_a_hold_by_hiding_or_changing_its_subject() {
    run(|bench| {
        two_people(bench);
        hold(bench, Some("casey"));
        let genuine = bench.keys_for(Purpose::Hold).remove(0);
        let tag: Value = serde_json::from_slice::<Value>(&genuine).unwrap()["subjects"][0].take();
        bench.vault.retain(|line| *line != genuine);
        bench.vault.push(edited(&genuine, text(&tag), &"A".repeat(22)));
        bench.restart();
        for subject in ["casey", "dana"] {
            assert_eq!(bench.refused("operator", erasure(subject)), Code::LegalHold);
        }
        bench.command(Command::OfferKeys { keys: &genuine }).unwrap();
        bench.ok("operator", erasure("dana"));
    });
}

#[test]
fn host_cannot_get_a_redaction_signed_that_nobody_asked_for() {
    run(|bench| {
        two_people(bench);
        bench.submit("operator", erasure("casey"));
        let asked = &bench.keys_for(Purpose::Erasure).remove(0);
        let [casey, dana, _] = &bench.keys_for(Purpose::PersonalData)[..] else { panic!() };
        let mut redact = |erasure, keys| bench.command(Command::Redact { erasure, keys });
        assert_eq!(code(redact(asked, dana)), Code::RecordInvalid);
        assert_eq!(code(redact(dana, dana)), Code::NotFound);
        redact(asked, casey).unwrap();
        bench.settle();
        let late = Command::Redact { erasure: asked, keys: casey };
        assert_eq!(code(bench.command(late)), Code::NotFound);
        assert_eq!(bench.records("redaction_event").len(), 1);
    });
}
