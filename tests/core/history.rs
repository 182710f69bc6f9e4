//! Rules that remember.

use crate::steps::*;

const ALL: &str = r#"@id("all") permit (principal, action, resource);"#;

/// Forbids `give` where the history `h`, so defined, meets the condition.
fn limited(definition: &str, condition: &str) -> String {
    format!(
        r#"{ALL} @id("limit") @history("h = {definition}")
        forbid (principal, action == Action::"give", resource) when {{ {condition} }};"#
    )
}

fn daily(limit: u64) -> String {
    limited("sum n of give per agent within 24h", &format!("context.history.h > {limit}"))
}

fn give(bench: &mut Bench, session: &Session, n: impl Into<Value>) -> String {
    attempt(bench, session, "give", json!({"n": n.into()}))
}

fn lasting(bench: &mut Bench, agent: &str) -> Session {
    let first = bench.open(agent);
    reopen(bench, &first, json!({}))
}

#[test]
fn a_sum_holds_over_sessions_and_mandates_and_the_denial_names_it() {
    run_with(&daily(2000), |bench| {
        let (first, second, peer) = (bench.open("agent"), bench.open("agent"), bench.open("peer"));
        assert_eq!(give(bench, &first, 1999), "PERMIT");
        bench.close(&first);
        let history = json!({"name": "h", "measure": "sum", "per": "agent", "window_seconds": DAY});
        let denied = ask(bench, &second, "give", json!({"n": 1.5}));
        has(&denied, json!({"decision": "DENY", "limit": {"history": history, "total": "2000.5"}}));
        assert_eq!([give(bench, &second, 1), give(bench, &peer, 2000)], ["PERMIT"; 2]);
        verify_offline(bench);
    });
}

#[test]
fn sums_are_exact_and_nothing_wins_back_what_was_spent() {
    run_with(&daily(1), |bench| {
        let session = bench.open("agent");
        for wrong in [json!(-1), json!("-1"), json!("1e-3"), json!([1]), json!(null), json!(1e300)]
        {
            let denied = ask(bench, &session, "give", json!({"n": wrong}));
            has(
                &denied,
                json!({"decision": "DENY", "policy_reference": "limit", "evaluation_failed": true}),
            );
        }
        // As floats these come to 1.0000000000000002.
        for n in [json!(0.1), json!("0.2"), json!(0.3), json!(0.3), json!(0.1)] {
            let permit = ask(bench, &session, "give", json!({"n": n}));
            bench.ok(
                "agent",
                json!({"record_failure": {"session_id": session.id, "idp_id": permit["idp_id"]}}),
            );
        }
        assert_eq!([give(bench, &session, 1e-300), give(bench, &session, 0)], ["limit", "PERMIT"]);
    });
}

#[test]
fn parallel_calls_cannot_pass_a_limit_together() {
    run_with(&limited("count of give per task", "context.history.h > 5"), |bench| {
        let (first, task) = (bench.open("agent"), json!({"task_id": bench.new_id()}));
        let sessions: Vec<_> = (0..12).map(|_| reopen(bench, &first, task.clone())).collect();
        let intents: Vec<_> = sessions.iter().map(|it| intent(bench, it, "give")).collect();
        let results = bench.request("agent", &intents).unwrap()["results"].take();
        let permits =
            results.as_array().unwrap().iter().filter(|it| it["decided"]["decision"] == "PERMIT");
        assert_eq!(permits.count(), 5);

        sessions[1..].iter().for_each(|session| drop(bench.close(session)));
        let next = reopen(bench, &first, task.clone());
        assert_eq!([give(bench, &next, 0), give(bench, &first, 0)], ["limit", "PERMIT"]);
        // Another agent that names the same task neither shares its count nor ends it.
        let peer = bench.open("peer");
        let peer = reopen(bench, &peer, task.clone());
        assert_eq!(give(bench, &peer, 0), "PERMIT");
        let end = |session: &Session| json!({"close_session": {"session_id": session.id, "end_task": true}});
        bench.ok("peer", end(&peer));
        assert_eq!(give(bench, &next, 0), "limit");
        bench.ok("agent", end(&sessions[0]));
        assert_eq!(give(bench, &next, 0), "PERMIT");
        verify_offline(bench);
    });
}

#[test]
fn a_mandates_history_takes_in_all_that_was_delegated_and_a_users_every_agent() {
    run_with(&limited("count of give per mandate", "context.history.h > 2"), |bench| {
        let (root, other) = (bench.open("agent"), bench.open("agent"));
        let child = delegate(bench, &root, "child", json!({}));
        let own = delegate(bench, &child, "agent", json!({}));
        let given = [&child, &own, &root, &other].map(|session| give(bench, session, 0));
        assert_eq!(given, ["PERMIT", "PERMIT", "limit", "PERMIT"]);

        change_policy(bench, &limited("formerly give per user", "context.history.h"));
        let users =
            [(&root, "Ann@example.org"), (&child, "ann@example.org"), (&child, "bob@example.org")];
        let sessions = users.map(|(like, user)| reopen(bench, like, json!({"on_behalf_of": user})));
        assert_eq!(give(bench, &sessions[0], 0), "PERMIT");
        sessions.iter().for_each(|session| drop(bench.close(session)));
        bench.wait(120);
        bench.restart();
        let sessions = users.map(|(like, user)| reopen(bench, like, json!({"on_behalf_of": user})));
        assert_eq!(
            [give(bench, &sessions[1], 0), give(bench, &sessions[2], 0)],
            ["limit", "PERMIT"]
        );
        has(
            &ask(bench, &root, "give", json!({})),
            json!({"decision": "DENY", "evaluation_failed": true}),
        );
        assert!(!String::from_utf8(bench.lines(0)).unwrap().contains("ann@"));
        verify_offline(bench);
    });
}

#[test]
fn the_window_slides_and_forgets_nothing_early() {
    run_with(&daily(10), |bench| {
        let session = lasting(bench, "agent");
        give(bench, &session, 6);
        bench.wait(DAY / 2);
        give(bench, &session, 4);
        bench.wait(DAY / 2 - 1);
        assert_eq!(give(bench, &session, 1), "limit");
        bench.wait(1);
        assert_eq!([give(bench, &session, 7), give(bench, &session, 6)], ["limit", "PERMIT"]);
        verify_offline(bench);
    });
}

#[test]
fn a_limit_holds_over_a_crash_a_new_key_and_a_change_of_policy() {
    run_with(&daily(10), |bench| {
        let session = lasting(bench, "agent");
        give(bench, &session, 4);
        bench.settle();
        let snapshot = bench.snapshot();
        give(bench, &session, 4);
        bench.restart_from(&snapshot);
        bench.rotate_key();
        assert_eq!(give(bench, &session, 3), "limit");
        change_policy(bench, ALL);
        change_policy(bench, &daily(12).replace("24h", "7d"));
        bench.wait(2 * DAY);
        assert_eq!([give(bench, &session, 5), give(bench, &session, 4)], ["limit", "PERMIT"]);
        verify_offline(bench);
    });
}

#[test]
fn a_denial_names_the_history_that_it_rested_on() {
    let policy = r#"@history("a = count of give per task; b = sum n of give per task times 100")
        permit (principal, action, resource) when { context.history.a < 9 && context.history.b <= 150 && !context.metadata.no };"#;
    run_with(policy, |bench| {
        let session = bench.open("agent");
        assert_eq!(attempt(bench, &session, "give", json!({"n": 1.5, "no": false})), "PERMIT");
        let denied = ask(bench, &session, "give", json!({"n": 0.001, "no": false}));
        assert_eq!(
            [&denied["policy_reference"], &denied["limit"]["history"]["name"]],
            ["gec:default-deny", "b"]
        );
        assert_eq!(ask(bench, &session, "give", json!({"n": 0, "no": true}))["limit"], Value::Null);
        assert_eq!(ask(bench, &session, "give", json!({"n": 0}))["evaluation_failed"], true);
    });
}

#[test]
fn a_shadow_rule_is_logged_and_neither_enforced_nor_shown_to_the_agent() {
    let review = r#"@id("review") @shadow @hem_required permit (principal, action == Action::"look", resource);"#;
    run_with(&(daily(1).replace("@history", "@shadow @history") + review), |bench| {
        let session = bench.open("agent");
        assert_eq!([1, 1, -1].map(|n| give(bench, &session, n)), ["PERMIT"; 3]);
        let permit = bench.intend(&session, "look");
        assert!(!permit.to_string().contains("review") && permit["decision"] == "PERMIT");
        let logged: Vec<_> = bench
            .records("SHADOW_DECISION")
            .iter()
            .map(|it| format!("{} {}", text(&it["decision"]), text(&it["policy_reference"])))
            .collect();
        assert_eq!(logged, ["DENY limit", "DENY limit", "HEM_ROUTED review"]);
        bench.report(&session, &permit, "look");
        // What it counted in shadow holds from the moment that it is enforced.
        change_policy(bench, &daily(2));
        assert_eq!(give(bench, &session, 1), "limit");
        verify_offline(bench);
    });
}

#[test]
fn an_agent_that_hoards_counters_is_denied_and_leaves_room_for_the_others() {
    let names = (0..gec_core::limits::HISTORIES).map(|n| format!("h{n} = count of give per task"));
    run_with(&format!(r#"@history("{}") {ALL}"#, names.collect::<Vec<_>>().join(";")), |bench| {
        let (first, peer) = (bench.open("agent"), bench.open("peer"));
        let mut session = first.clone();
        let refusal = (0..1100).find_map(|round| {
            let like = if round % 200 == 0 { bench.open("agent") } else { session.clone() };
            let task = json!({"task_id": bench.new_id()});
            session = reopen(bench, &like, task);
            Some(text(&bench.intend(&session, "give")["policy_reference"]).to_owned())
                .filter(|by| by != "all")
        });
        assert_eq!([refusal.unwrap(), give(bench, &peer, 0)], ["gec:capacity", "PERMIT"]);
    });
}

#[test]
fn local_time_follows_the_zones_rule() {
    let policy = r#"@id("open") @zone("berlin = CET-1CEST,M3.5.0,M10.5.0/3") permit (principal, action, resource)
        when { context.local.berlin == {date: "2026-06-01", month: 6, day: 1, weekday: 1, hour: 2, minute: 0} };"#;
    run_with(policy, |bench| {
        let session = bench.open("agent");
        assert_eq!(give(bench, &session, 0), "PERMIT");
        bench.wait(60);
        assert_eq!(give(bench, &session, 0), "gec:default-deny");
        verify_offline(bench);
    });
}
