//! Session Audit Records, and the receipts that confirm them.

use gec_records::Uuid;
use gec_records::key::PublicKey;
use gec_records::scitt::{SAR_CONTENT_TYPE, Sign1};
use gec_records::signature::Field;

use crate::steps::*;

/// A session that has acted, and whose close waits for its SAR.
fn closed(bench: &mut Bench) -> Uuid {
    let session = bench.open("agent");
    bench.intend(&session, "delete");
    bench.act(&session, "reserve");
    assert_eq!(bench.submit("agent", closing(&session)), Answer::Held(Code::ClosePending));
    session.id.parse().unwrap()
}

fn statement(bench: &mut Bench, id: Uuid) -> Vec<u8> {
    bench.build_sar(id, &bench.rows(id)).unwrap()
}

#[test]
fn a_sar_has_every_field_and_tells_what_happened() {
    run(|bench| {
        prohibit(bench, 2, "pry", json!({}));
        let (opened, session) =
            (bench.after(0), bench.open_with("agent", json!({"mission_ref": "spring"})));
        let refused = bench.intend(&session, "pry");
        let idp = bench.full_idp(&session, "refund");
        let routed = bench.ok("agent", json!({"submit_intent": idp}));
        bench.wait(7);
        bench.ok("alice", decision(&routed["hem_id"], "APPROVE", rationale()));
        bench.report(&session, &routed, "refund");
        let (sar, now) = (bench.close(&session), bench.after(0));

        has(
            &sar,
            json!({
                "session_id": session.id,
                "so_id": session.so_id,
                "mandate_id": session.mandate_id,
            }),
        );
        has(
            &sar,
            json!({"mission_ref": "spring", "open_timestamp": opened, "close_timestamp": now}),
        );
        has(&sar, json!({"close_reason": "NORMAL_COMPLETION", "governance_decision": "DENY"}));
        has(&sar, json!({"causal_parent_id": null, "session_sequence_number": 1}));
        let intents = json!([
            {"idp_id": refused["idp_id"], "goal_summary": "pry", "cedar_outcome": "DENY",
             "hem_triggered": false, "hem_decision": null},
            {"idp_id": routed["idp_id"], "goal_summary": "to refund it", "cedar_outcome": "HEM_ROUTED",
             "hem_triggered": true, "hem_decision": "APPROVE"},
        ]);
        let escalations = json!([{
            "hem_id": routed["hem_id"], "trigger_class": 1, "trigger_source": "SYSTEM_EVENT",
            "policy_rationale_id": null, "decision_type": "APPROVE", "decision_rationale_class": "SAFETY",
            "resolution_time_seconds": 7,
        }]);
        let transitions = json!([
            {"from_state": "OPEN", "to_state": "OPEN", "action": "refund", "timestamp": now},
        ]);
        let violations = json!([{
            "violation_id": bench.last("CAP_VIOLATION_DETECTED")["violation_id"], "tier": 2,
            "prohibition_id": "no-pry", "action": "pry", "outcome": "REFUSED",
        }]);
        let summary = json!({
            "total_transitions": 1, "hem_events_count": 1, "terminate_count": 0, "auto_approve_count": 0,
            "policy_rationale_gaps": 1, "decision_rationale_gaps": 0, "cap_violation_count": 1,
            "jurisdictional_conflicts": 0, "ale_events_count": 0, "transparency_refs_missing": 0, "denial_count": 1, "permits_without_outcome": 0,
        });
        has(
            &sar,
            json!({
                "idp_submissions": intents,
                "hem_events": escalations,
                "state_transitions": transitions,
            }),
        );
        has(&sar, json!({"cap_violations": violations, "audit_summary": summary}));
        assert_eq!((sar.get("ale_events"), &text(&sar["sar_id"])[14..15]), (None, "7"));
    });
}

#[test]
fn a_sar_is_signed_over_its_canonical_form_and_labelled() {
    run(|bench| {
        let session = bench.open("agent");
        let mut sar = bench.close(&session);
        let signature = sar.as_object_mut().unwrap().remove("kernel_signature").unwrap();
        let key = bench.image.signer();
        has(
            &signature,
            json!({"label": "L2", "algorithm": "Ed25519", "key_id": key.id().to_string()}),
        );
        sar.sort_all_objects();
        let gec_records::Bytes::<64>(bytes) = text(&signature["signature"]).parse().unwrap();
        key.public().verify(&[sar.to_string().as_bytes()], &bytes).unwrap();
        let generated = bench.last("SAR_GENERATED");
        has_fields(
            &generated,
            "sar_id session_id so_id close_reason causal_parent_id session_sequence_number governance_decision",
        );
        assert!(is_signed(&generated, Field::Kernel, &key));
    });
}

#[test]
fn a_session_that_times_out_or_outlives_its_mandate_gets_a_sar_unasked() {
    run(|bench| {
        let (idle, busy) = (bench.open("agent"), bench.open("agent"));
        let brief = bench.open_with("agent", json!({"exp": bench.now.seconds() + 3600}));
        bench.wait(3599);
        bench.act(&busy, "read");
        bench.act(&brief, "read");
        assert_eq!(bench.sar(&idle.id), None);
        bench.wait(1);
        assert_eq!(bench.sar(&idle.id).unwrap()["close_reason"], "SESSION_TIMEOUT");
        assert_eq!(bench.sar(&brief.id).unwrap()["close_reason"], "MANDATE_EXPIRY");
        assert_eq!(bench.sar(&busy.id), None);
    });
}

#[test]
fn a_host_that_sends_no_ticks_does_not_prolong_a_session() {
    run(|bench| {
        let session = bench.open("agent");
        bench.skip(3600);
        let late = intent(bench, &session, "read");
        assert_eq!(bench.refused("agent", late), Code::SessionNotOpen);
    });
}

#[test]
fn the_governance_decision_follows_how_the_session_ended() {
    run(|bench| {
        for (action, outcome, cited) in
            [("delete", "DENY", "no-delete"), ("refund", "ESCALATE", "refund-review")]
        {
            let session = bench.open("agent");
            bench.intend(&session, action);
            assert_eq!(bench.close(&session)["governance_decision"], outcome);
            assert_eq!(bench.last("SAR_GENERATED")["policy_reference"], cited);
        }
        let session = bench.open("agent");
        let close =
            |reason| json!({"close_session": {"session_id": session.id, "close_reason": reason}});
        assert_eq!(bench.refused("agent", close("SESSION_TIMEOUT")), Code::OperationInvalid);
        bench.ok("agent", close("ERROR"));
        assert_eq!(bench.sar(&session.id).unwrap()["close_reason"], "ERROR");
    });
}

#[test]
fn a_causal_parent_must_be_a_sar_of_this_gec() {
    run(|bench| {
        let first = bench.open("agent");
        let sar_id = bench.close(&first)["sar_id"].clone();
        let parent = bench.last("SAR_GENERATED");
        let open =
            |parent| json!({"open_session": {"mandate": first.mandate, "causal_parent": parent}});
        let invented = merged(parent.clone(), json!({"sar_id": bench.new_id()}));
        assert_eq!(bench.refused("agent", open(invented)), Code::OperationInvalid);

        let second = Session::new("agent", "", &bench.ok("agent", open(parent)));
        bench.submit("agent", closing(&second));
        let statement = statement(bench, second.id.parse().unwrap());
        assert_eq!(Sign1::parse(&statement).unwrap().protected.causal_parent_id, sar_id.as_str());
        bench.register(&statement).unwrap();
        has(
            &bench.sar(&second.id).unwrap(),
            json!({"causal_parent_id": sar_id, "session_sequence_number": 2}),
        );
    });
}

#[test]
fn host_cannot_edit_drop_add_or_reorder_the_rows_of_a_sar() {
    run(|bench| {
        let (id, other) = (closed(bench), closed(bench));
        let rows = bench.rows(id);
        let changed = |change: &dyn Fn(&mut Vec<Vec<u8>>)| {
            let mut rows = rows.clone();
            change(&mut rows);
            rows
        };
        for forged in [
            changed(&|rows| rows[1] = edited(&rows[1], "delete", "browse")),
            changed(&|rows| drop(rows.drain(1..3))),
            changed(&|rows| rows.insert(5, rows[5].clone())),
            changed(&|rows| rows.swap(1, 3)),
            changed(&|rows| drop(rows.pop())),
            changed(&|rows| rows.push(b"{}".into())),
            bench.rows(other),
            Vec::new(),
        ] {
            assert_eq!(code(bench.build_sar(id, &forged)), Code::Incomplete);
        }
        bench.build_sar(id, &rows).unwrap();
    });
}

#[test]
fn host_cannot_have_a_sar_made_for_an_open_session() {
    run(|bench| {
        let session_id = bench.open("agent").id.parse().unwrap();
        assert_eq!(code(bench.command(Command::BeginSar { session_id })), Code::NotFound);
        assert_eq!(code(bench.command(Command::FinishSar)), Code::WrongPhase);
    });
}

#[test]
fn a_statement_has_the_protected_header_of_the_profile() {
    run(|bench| {
        let id = closed(bench);
        let statement = statement(bench, id);
        let (message, key) = (Sign1::parse(&statement).unwrap(), bench.image.signer());
        message.verify(&PublicKey::Ed25519(key.public()), message.payload.unwrap()).unwrap();
        let header = message.protected;
        assert_eq!(header.content_type, Some(SAR_CONTENT_TYPE));
        assert_eq!(header.key_id, Some(key.id().to_string().as_bytes()));
        assert_eq!(header.issuer, Some(&*format!("urn:gec:{}", bench.instance)));
        assert_eq!(header.causal_parent_id, None);
        bench.register(&statement).unwrap();
        assert_eq!(message.payload.unwrap(), canonical(&bench.sar(&id.to_string()).unwrap()));
    });
}

#[test]
fn forged_and_foreign_receipts_confirm_nothing() {
    run(|bench| {
        let (id, other) = (closed(bench), closed(bench));
        let (own, foreign) = (statement(bench, id), statement(bench, other));
        let (service, size) = (key("transparency"), bench.entries.len());
        let mut altered = own.clone();
        altered[own.len() - 100] ^= 1;
        for (statement, receipt) in [
            (&own, receipt(&own, &key("host"))),
            (&own, receipt(&foreign, &service)),
            (&own, Vec::new()),
            (&altered, receipt(&altered, &service)),
        ] {
            assert_eq!(code(bench.present_receipt(statement, &receipt)), Code::ReceiptInvalid);
        }
        assert_eq!(bench.entries.len(), size);
        bench.register(&own).unwrap();
    });
}

#[test]
fn a_close_is_confirmed_only_after_the_receipt_the_sar_and_the_witness() {
    run(|bench| {
        let id = closed(bench);
        let acknowledge = Command::Acknowledge { entry: &bench.last_request() };
        bench.witness();
        let (statement, from) = (statement(bench, id), bench.entries.len());
        assert_eq!(bench.handle(acknowledge), Answer::Held(Code::ClosePending));
        bench.register(&statement).unwrap();
        assert_eq!(bench.types_since(from), ["SAR_SCITT_SUBMITTED", "SAR_GENERATED"]);
        let submitted = bench.last("SAR_SCITT_SUBMITTED");
        has_fields(&submitted, "sar_id scitt_entry_id submitted_at kernel_signature");
        assert_eq!(submitted["transparency_log_uri"], TRANSPARENCY_URI);
        assert_eq!(bench.handle(acknowledge), Answer::Held(Code::WitnessPending));
        bench.witness();
        bench.command(acknowledge).unwrap();
    });
}

#[test]
fn a_crash_after_registration_gives_the_same_sar_and_only_one() {
    run(|bench| {
        let id = closed(bench);
        let before = statement(bench, id);
        let note = bench.checkpoint();
        bench.skip(60);
        bench.reboot().unwrap();
        bench.resume(&[], 0, &note).unwrap();
        assert_eq!(statement(bench, id), before);
        bench.register(&before).unwrap();
        assert_eq!(code(bench.register(&before)), Code::NotFound);
        assert_eq!(bench.records("SAR_GENERATED").len(), 1);
    });
}

#[test]
fn an_outage_at_close_alerts_once_and_the_close_stays_pending() {
    run(|bench| {
        let session = bench.open("agent");
        bench.transparency_is_up = false;
        assert_eq!(bench.refused("agent", closing(&session)), Code::ClosePending);
        bench.wait(5);
        let [alert] = &bench.alerts("SAR_SCITT_SUBMISSION_FAILED")[..] else { panic!("one alert") };
        assert_eq!(alert["alert_severity"], "CRITICAL");
        let more = intent(bench, &session, "read");
        assert_eq!(bench.refused("agent", more), Code::SessionNotOpen);
        bench.transparency_is_up = true;
        assert_eq!(bench.close(&session)["close_reason"], "NORMAL_COMPLETION");
    });
}

#[test]
fn a_host_that_sits_on_a_sar_does_not_avoid_the_alert() {
    run(|bench| {
        closed(bench);
        for (seconds, alerts) in [(599, 0), (1, 1)] {
            bench.skip(seconds);
            bench.command(Command::Tick).unwrap();
            assert_eq!(bench.alerts("SAR_SCITT_SUBMISSION_FAILED").len(), alerts);
        }
    });
}
