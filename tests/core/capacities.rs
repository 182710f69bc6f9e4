//! Past a capacity a request is refused clearly, and the core goes on.

use gec_core::limits::{DAY, *};
use gec_records::request::{MAX_OPERATIONS, MAX_REQUEST_BYTES};

use crate::steps::*;

/// Makes the operation that adds a table's nth row.
type Row<'a> = &'a dyn Fn(usize) -> Value;

/// Runs the operations in batches. Returns how many were done, and the code of the first refusal.
fn fill(bench: &mut Bench, caller: &str, operations: &[Value]) -> (usize, Option<Code>) {
    let mut results = Vec::new();
    for batch in operations.chunks(500) {
        results
            .extend(bench.request(caller, batch).unwrap()["results"].as_array().unwrap().clone());
    }
    let refused = results.iter().position(|result| result.get("refused").is_some());
    let code = refused.and_then(|at| Code::parse(text(&results[at]["refused"]["code"])));
    (refused.unwrap_or(results.len()), code)
}

fn principal(name: &str, role: &str) -> Value {
    json!({
        "register_principal": {
            "principal_id": name,
            "principal_type": role,
            "key": jwk(&key(name)),
        },
    })
}

#[test]
fn a_request_that_is_too_large_is_refused() {
    run(|bench| {
        let small = json!({"list_recoveries": {}});
        assert_eq!(code(bench.send(&"x".repeat(MAX_REQUEST_BYTES + 1))), Code::RequestTooLarge);
        let many = vec![small; MAX_OPERATIONS + 1];
        assert_eq!(code(bench.request("operator", &many)), Code::RequestTooLarge);
        bench.request("operator", &many[1..]).unwrap();
        let long = suspension("agent", json!({"authority_ref": "x".repeat(OPERATION_BYTES)}));
        assert_eq!(bench.refused("operator", long), Code::RequestTooLarge);
    });
}

#[test]
fn a_full_table_refuses_one_more_row() {
    run(|bench| {
        let (mandate, due) = (bench.open("agent").mandate, bench.after(DAY));
        let prd = |n| {
            json!({
                "register_rationale": {
                    "prd_id": format!("p{n}"),
                    "policy_id": "p",
                    "rationale": "r",
                    "review_date": due,
                },
            })
        };
        let tables: [(&str, usize, Row<'_>); 6] = [
            ("operator", RATIONALES, &prd),
            ("operator", PROHIBITIONS, &|n| prohibition(2, &format!("x{n}"), json!({}))),
            ("operator", AUDIT_PRINCIPALS - 1, &|n| principal(&format!("a{n}"), "AUDIT")),
            ("operator", OBJECT_TYPES - 1, &|n| {
                json!({
                    "register_object_type": Bench::object_type(json!({
                        "so_type_id": format!("t{n}"),
                    })),
                })
            }),
            ("agent", usize::from(SESSIONS_ON_AN_OBJECT) - 1, &|_| opening(&mandate)),
            ("auditor", JOBS / 2, &|_| json!({"run_audit": {"scope": {}}})),
        ];
        for (caller, room, row) in tables {
            let rows: Vec<_> = (0..=room).map(row).collect();
            assert_eq!(fill(bench, caller, &rows), (room, Some(Code::CapacityReached)));
        }
        bench.ok("operator", prd(0));
    });
}

#[test]
fn a_close_makes_room_when_the_most_sessions_are_open() {
    run(|bench| {
        let session = bench.open("agent");
        let id = &session.so_id;
        let open = json!({
            "open_reported_session": {
                "agent_id": "a",
                "so_id": id,
                "so_type_id": "t",
                "mandate_id": id,
            },
        });
        let filled = fill(bench, "source", &vec![open.clone(); SESSIONS]);
        assert_eq!(filled, (SESSIONS - 1, Some(Code::CapacityReached)));
        bench.close(&session);
        assert_eq!(bench.ok("source", open)["session_sequence_number"], SESSIONS + 1);
    });
}

#[test]
fn a_full_session_takes_no_more_and_still_gets_its_sar() {
    run(|bench| {
        let (session, most) = (
            bench.open_with("agent", json!({"cedar_actions": ["read"]})),
            ACTIONS_IN_A_SESSION as usize,
        );
        let intents: Vec<_> = (0..=most).map(|_| intent(bench, &session, "write")).collect();
        assert_eq!(fill(bench, "agent", &intents), (most, Some(Code::SessionFull)));
        assert_eq!(bench.close(&session)["idp_submissions"].as_array().unwrap().len(), most);

        let (session, most) = (open_reported(bench), VIOLATIONS_IN_A_SESSION as usize);
        let violation =
            event(&session, "CAP_VIOLATION_DETECTED", violation_record(bench, &session));
        assert_eq!(
            fill(bench, "source", &vec![violation; most + 1]),
            (most, Some(Code::SessionFull))
        );
        assert_eq!(bench.close(&session)["audit_summary"]["cap_violation_count"], most);
    });
}

#[test]
fn delegation_stops_at_its_greatest_depth() {
    run(|bench| {
        let root = bench.open("agent");
        let deepest = (0..DELEGATION_DEPTH)
            .fold(root.clone(), |parent, _| delegate(bench, &parent, "child", json!({})));
        assert_eq!(
            bench.refused("child", delegation(&deepest, "peer", json!({}))),
            Code::CapacityReached
        );
        revoke(bench, &root);
        assert_eq!(bench.last("ALE_SESSION_REVOKED")["cascade_depth"], DELEGATION_DEPTH);
    });
}

#[test]
fn agents_that_come_and_go_cannot_overflow_the_recoveries() {
    run(|bench| {
        bench.verifier_is_up = false;
        let churn = |n| {
            let name = format!("a{n}");
            let new =
                json!({"principal_id": name, "principal_type": "AGENT", "key": jwk(&key("any"))});
            [
                json!({"register_principal": new}),
                suspension(&name, json!({})),
                json!({"remove_principal": {"principal_id": name}}),
            ]
        };
        let operations: Vec<_> = (0..=RECOVERIES).flat_map(churn).collect();
        for batch in operations.chunks(MAX_OPERATIONS) {
            let token = bench.token("operator", batch);
            let (_, _, answer) = bench.guest.handle(&Command::Request { token: token.as_bytes() });
            assert!(!matches!(answer, Answer::Refused(_)), "{answer:?}");
        }
        assert_eq!(bench.refused("operator", principal("late", "AGENT")), Code::CapacityReached);
        assert_eq!(
            bench.submit("operator", suspension("agent", json!({}))),
            Answer::Held(Code::WitnessPending)
        );
    });
}

#[test]
fn a_session_of_large_intents_fills_and_can_still_close() {
    run(|bench| {
        let (session, large) =
            (bench.open("agent"), json!({"metadata": {"x": "x".repeat(60_000)}}));
        let mut submit = || {
            let idp = merged(bench.idp(&session, "delete"), large.clone());
            bench.call("agent", json!({"submit_intent": idp}))
        };
        let most = gec_core::limits::ROW_BYTES_IN_A_SESSION / 60_000;
        let refusal = (0..=most + 1).find_map(|_| submit().err());
        assert_eq!(refusal.map(|refusal| refusal.code), Some(Code::SessionFull));
        bench.close(&session);
    });
}
