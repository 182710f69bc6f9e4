use gec_core::limits::{FINDINGS_IN_AN_OPERATION, MARKED_VALUES};
use gec_records::entry::{Entry, Payload};
use gec_records::envelope::{DataKey, Unopenable};
use gec_records::{Digest, Uuid};

use super::*;

#[test]
fn personal_data_is_replaced_by_a_marker_and_kept_in_an_envelope() {
    run(|bench| {
        let session = bench.open("agent");
        let mut idp = bench.full_idp(&session, "read");
        idp["declared_goal"]["description"] = json!(format!("Refund \"{EMAIL}\"\nto {CARD}."));
        bench.ok("agent", json!({"submit_intent": idp}));

        let logged = latest(bench, "IDP_SUBMITTED");
        let scrubbed = "Refund \"[REDACTED:EMAIL]\"\nto [REDACTED:CARD].";
        assert_eq!(logged.record()["declared_goal"]["description"], scrubbed);
        let envelope = &logged.entry["payload"]["envelopes"][0];
        has_fields(envelope, "ciphertext nonce tag classification key_id timestamp");
        assert_eq!(envelope["classification"], "sensitive");
        let field = "/declared_goal/description";
        let expected = [
            json!({"field": field, "kind": "EMAIL", "value": EMAIL}),
            json!({"field": field, "kind": "CARD", "value": CARD}),
        ];
        assert_eq!(bench.originals(&logged), expected);

        assert_eq!(bench.close(&session)["idp_submissions"][0]["goal_summary"], scrubbed);
        assert!(!is_logged(bench, "casey") && !is_logged(bench, CARD));
    });
}

#[test]
fn an_envelope_is_under_the_hash_and_opens_only_in_its_own_entry() {
    run(|bench| {
        let session = bench.open("agent");
        let logged = submit(bench, &session, json!({"to": EMAIL}), json!([]));
        let entry = Entry::from_line(&logged.line).unwrap();
        let ciphertext = text(&logged.entry["payload"]["envelopes"][0]["ciphertext"]);
        assert!(entry.payload.as_str().contains(ciphertext));
        assert_eq!(entry.payload_hash, Digest::of(entry.payload.as_bytes()));

        let payload: Payload<'_> = entry.payload.decode().unwrap();
        let envelope = payload.envelopes.0.unwrap().iter().next().unwrap();
        let key = DataKey::from_line(&bench.vault[0]).unwrap();
        let open = |id, sequence| envelope.open(&key, id, sequence, &mut Vec::new()).map(drop);
        assert_eq!(open(entry.entry_id, entry.sequence), Ok(()));
        assert_eq!(open(Uuid([7; 16]), entry.sequence), Err(Unopenable));
        assert_eq!(open(entry.entry_id, entry.sequence + 1), Err(Unopenable));
    });
}

#[test]
fn each_envelope_has_a_key_of_its_own() {
    run(|bench| {
        let session = bench.open("agent");
        let ids = [(); 2].map(|()| {
            let logged = submit(bench, &session, json!({"to": EMAIL}), json!([]));
            logged.entry["payload"]["envelopes"][0]["key_id"].clone()
        });
        assert_ne!(ids[0], ids[1]);
        let keys: Vec<_> = bench.vault.iter().map(|l| DataKey::from_line(l).unwrap().key).collect();
        assert!(keys.len() == 2 && keys[0] != keys[1]);
    });
}

#[test]
fn a_policy_decides_on_the_original_and_not_on_the_marker() {
    let policies = r#"
        @id("all") permit (principal, action, resource);
        @id("no-outsiders") forbid (principal, action, resource)
        when { context.metadata.to like "*@example.org" };
    "#;
    run_with(policies, |bench| {
        let session = bench.open("agent");
        for (to, decision) in [(EMAIL, "DENY"), ("sam@shop.example", "PERMIT")] {
            let idp = merged(bench.idp(&session, "send"), json!({"metadata": {"to": to}}));
            assert_eq!(bench.ok("agent", json!({"submit_intent": idp}))["decision"], decision);
            assert!(!is_logged(bench, to));
        }
    });
}

#[test]
fn names_and_numbers_in_metadata_are_scrubbed_and_amounts_are_not() {
    run(|bench| {
        let session = bench.open("agent");
        let kept = json!({"amount": 4_111_111.11, "at": 1_780_272_000_000u64, "n": 1u64 << 52});
        let metadata = json!({
            "by": {EMAIL: 1, "dana@example.org": 2, "[REDACTED:EMAIL]": 3},
            "card": 4_111_111_111_111_111u64,
            "kept": kept,
        });
        let logged = submit(bench, &session, metadata, json!([]));
        let metadata = &logged.record()["metadata"];
        assert_eq!(metadata["by"].as_object().unwrap().len(), 3);
        has(metadata, json!({"card": "[REDACTED:CARD]", "kept": kept}));
        assert!(!is_logged(bench, "example.org") && !is_logged(bench, "4111111111111111"));
        assert_eq!(values(bench, &logged).len(), 3);
    });
}

#[test]
fn a_marked_field_is_sealed_wherever_its_text_is_copied() {
    run(|bench| {
        let session = bench.open("agent");
        let mut idp = bench.full_idp(&session, "refund");
        idp["declared_goal"]["description"] = json!("Refund Casey Jones, customer-17");
        idp["metadata"] =
            json!({"who": {"name": "Casey Jones", "age": 42, "vip": true}, "sum": 42});
        let marks = json!({"personal_data": [mark("customer-17", &["/metadata/who"])]});
        bench.call_with("agent", json!({"submit_intent": idp}), marks).unwrap();

        let marker = "[REDACTED:PERSONAL]";
        let metadata = json!({"who": marker, "sum": 42});
        let goal = format!("Refund {marker}, {marker}");
        has(&bench.last("HEM_TRIGGERED"), json!({"metadata": metadata, "goal_summary": goal}));
        assert!(!is_logged(bench, "Casey") && !is_logged(bench, "customer-17"));
        assert!(
            values(bench, &latest(bench, "HEM_TRIGGERED")).iter().any(|value| value["age"] == 42)
        );
    });
}

#[test]
fn a_mark_that_cannot_be_honoured_refuses_its_operation() {
    run(|bench| {
        let session = bench.open("agent");
        let many: Vec<_> = (0..MARKED_VALUES).collect();
        let idp = merged(bench.idp(&session, "read"), json!({"metadata": {"a/b": "x", "n": many}}));
        let mut send = |marks: Value| {
            let marks = json!({"personal_data": [marks]});
            bench.call_with("agent", json!({"submit_intent": idp}), marks)
        };
        for (field, code) in [
            ("/requested_action", "OPERATION_INVALID"),
            ("/metadata/missing", "OPERATION_INVALID"),
            ("metadata", "OPERATION_INVALID"),
            ("/metadata/n", "REQUEST_TOO_LARGE"),
        ] {
            assert_eq!(send(mark("s", &[field])).unwrap()["refused"]["code"], code, "{field}");
        }
        let astray = merged(mark("s", &[]), json!({"operation": 1}));
        assert_eq!(code(send(astray)), Code::RequestMalformed);
        assert_eq!(send(mark("s", &["/metadata/a~1b"])).unwrap()["decided"]["decision"], "PERMIT");
        assert_eq!(bench.records("IDP_SUBMITTED").len(), 1);
    });
}

#[test]
fn reasons_rationales_and_refusals_hold_no_personal_data() {
    run(|bench| {
        let said = format!("asked by {EMAIL}");
        let session = bench.open("agent");
        let permit = bench.intend(&session, "read");
        let failure = json!({"session_id": session.id, "idp_id": permit["idp_id"], "detail": said});
        bench.ok("agent", json!({"record_failure": failure}));
        let hem_id = &bench.intend(&session, "refund")["hem_id"];
        let why = json!({"rationale_class": "c", "rationale": said, "safety_basis": said});
        bench.ok("alice", decision(hem_id, "TERMINATE", json!({"rationale": why})));
        let other = bench.open("peer");
        bench.ok("operator", revocation(&other, json!({"reason": said})));
        bench.ok("operator", suspension("child", json!({"authority_ref": said})));
        let long = format!("{} a@b.co", "x".repeat(249));
        bench.ok("operator", prohibition(2, "x", json!({"authority_ref": long})));
        let refusal = bench.call("agent", json!({"submit_intent": {EMAIL: 1}})).unwrap_err();
        assert_eq!(refusal.detail, "`[REDACTED:EMAIL]` is not a known field");
        let (wrong, marks) = (json!({"metadata": {"n": "C.Jones"}, "C.Jones": 1}), ["/metadata/n"]);
        let claims = json!({"personal_data": [mark("is not a known field", &marks)]});
        let result = bench.call_with("agent", json!({"submit_intent": wrong}), claims).unwrap();
        assert_eq!(result["refused"]["detail"], "`[REDACTED:PERSONAL]` is not a known field");

        // An R-3 flow signs its ALEs before they are logged.
        bench.enrol("late", "AGENT");
        let cut_short = bench.open("late");
        bench.act(&cut_short, "reserve");
        bench.lapse();
        bench.ok("operator", recovery("late", "KIA_REATTESTATION"));
        let why = json!({"disposition_rationale": said, "rollback_target_state": "OPEN"});
        bench.ok("alice", disposition(&cut_short, "ROLLBACK", why));
        assert_eq!(values(bench, &latest(bench, "ALE_PROPOSED")), [EMAIL]);
        assert!(!is_logged(bench, "casey") && !is_logged(bench, "a@b.co"));
        assert_eq!(values(bench, &latest(bench, "DRR_RECORDED")), [EMAIL, EMAIL]);
        bench.restart();
    });
}

#[test]
fn the_operators_patterns_apply_at_once_and_after_a_restart() {
    run(|bench| {
        let patterns = |regex: &str| json!({"configure_privacy": {"patterns": [{"name": "MRN", "regex": regex}]}});
        bench.ok("operator", patterns(r"MRN-\d{6}"));
        for unusable in ["(", "a*", r"\w{999}{999}"] {
            assert_eq!(bench.refused("operator", patterns(unusable)), Code::OperationInvalid);
        }
        let session = bench.open("agent");
        for _ in 0..2 {
            let logged = submit(bench, &session, json!({"note": "see MRN-123456"}), json!([]));
            assert_eq!(logged.record()["metadata"]["note"], "see [REDACTED:MRN]");
            bench.restart();
        }
    });
}

#[test]
fn a_request_cannot_swell_into_envelopes_without_bound() {
    run(|bench| {
        let report = |addresses: usize| {
            let body = json!({"k".repeat(120): vec!["a@b.co"; addresses]});
            json!({"report_record": {"data_type": "TRACE", "body": body}})
        };
        assert_eq!(
            bench.refused("source", report(FINDINGS_IN_AN_OPERATION + 1)),
            Code::RequestTooLarge
        );
        assert!(bench.vault.is_empty());
        let most = vec![report(FINDINGS_IN_AN_OPERATION); 25];
        let results = &bench.request("source", &most).unwrap()["results"];
        assert!(results[0]["done"].is_object());
        assert_eq!(results[24]["refused"]["code"], "REQUEST_TOO_LARGE");
    });
}

#[test]
fn every_entry_is_classified_and_a_sensitive_body_is_encrypted() {
    run(|bench| {
        let report = |kind: &str, classification: Value| {
            let body = json!({"rule": "never on Sundays", "by": EMAIL});
            let record = json!({"data_type": kind, "classification": classification, "body": body});
            json!({"report_record": record})
        };
        for (kind, level) in [("BLUEPRINT", json!(null)), ("TRACE", json!("sensitive"))] {
            bench.ok("source", report(kind, level));
            let logged = latest(bench, "ACGP_RECORD");
            assert_eq!(logged.record()["body"], "[REDACTED:SENSITIVE]");
            let body = json!({"rule": "never on Sundays", "by": "[REDACTED:EMAIL]"});
            assert_eq!(values(bench, &logged), [json!(EMAIL), body]);
        }
        assert!(!is_logged(bench, "Sundays"));
        for (kind, level) in
            [("BLUEPRINT", "internal"), ("TRACE", "restricted"), ("EVAL", "secret")]
        {
            assert_eq!(bench.refused("source", report(kind, json!(level))), Code::OperationInvalid);
        }
        for logged in &bench.entries {
            let level = text(&logged.entry["payload"]["classification"]);
            assert!(["public", "internal"].contains(&level));
        }
    });
}

#[test]
fn a_marked_objects_names_and_a_marked_numbers_digits_are_sealed_too() {
    run(|bench| {
        let session = bench.open("agent");
        let metadata = json!({
            "patients": {"Casey Jones": {"cc": EMAIL}},
            "born": 19_840_312,
            "note": "born 19840312",
            "customer": 7_654_321,
            "query": {"date": 19_840_312},
        });
        let marks = json!([mark("7654321", &["/metadata/patients", "/metadata/born"])]);
        let logged = submit(bench, &session, metadata, marks);
        let record = logged.record()["metadata"].to_string();
        assert!(
            !record.contains(|c: char| c.is_ascii_digit()) && !record.contains("Casey"),
            "{record}"
        );
        bench.ok("operator", erasure(EMAIL));
        assert!(values(bench, &logged).is_empty());
    });
}

#[test]
fn an_erased_name_does_not_live_on_in_the_pointer_of_another_envelope() {
    run(|bench| {
        let session = bench.open("agent");
        let doctor = format!("/metadata/{EMAIL}/doctor");
        let marks = json!([mark("bob", &[&doctor]), mark("other", &[])]);
        let logged = submit(bench, &session, json!({EMAIL: {"doctor": "Bob Roe"}}), marks);
        bench.ok("operator", erasure(EMAIL));
        let [left] = &bench.originals(&logged)[..] else { panic!("Bob's alone is left") };
        assert_eq!(logged.record().pointer(text(&left["field"])).unwrap(), "[REDACTED:PERSONAL]");
        assert!(!left.to_string().contains("casey"));
    });
}

#[test]
fn an_agent_cannot_blot_out_the_gecs_own_words() {
    run(|bench| {
        let (session, words) = (bench.open("agent"), "a policy requires a human's decision");
        let idp = merged(bench.idp(&session, "refund"), json!({"metadata": {"detail": words}}));
        let marks = json!({"personal_data": [mark(words, &[])]});
        bench.call_with("agent", json!({"submit_intent": idp}), marks).unwrap();
        let expected = json!({"detail": words, "metadata": {"detail": "[REDACTED:PERSONAL]"}});
        has(&bench.last("HEM_TRIGGERED"), expected);
    });
}
