//! A random walk through the core: sound steps, unsound ones, outages and restarts.

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

use crate::steps::*;

const AGENTS: [&str; 3] = ["agent", "child", "peer"];
const HUMANS: [&str; 2] = ["alice", "bob"];
const ACTIONS: [&str; 12] = [
    "read", "read", "reserve", "reserve", "release", "pay", "ship", "refund", "cancel", "delete",
    "enrich", "disclose",
];

pub struct Walk<'a> {
    pub(super) bench: &'a mut Bench,
    random: TestRng,
    sessions: Vec<Session>,
    pub snapshot: (Vec<u8>, usize),
}

impl<'a> Walk<'a> {
    pub fn new(bench: &'a mut Bench, seed: u64) -> Self {
        let seed = gec_records::Digest::of(&seed.to_be_bytes()).0;
        prohibit(bench, 0, "enrich", json!({}));
        prohibit(bench, 1, "disclose", json!({}));
        prohibit(
            bench,
            1,
            "disclose",
            json!({"prohibition_id": "must", "effect": "REQUIRE", "jurisdiction": "US"}),
        );
        let sessions =
            vec![open_with_timeout(bench, "AUTO_APPROVE"), open_with_timeout(bench, "SUSPEND")];
        Self {
            bench,
            random: TestRng::from_seed(RngAlgorithm::ChaCha, &seed),
            sessions,
            snapshot: (Vec::new(), 0),
        }
    }

    pub(super) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.random_range(0..choices.len())].clone()
    }

    /// One of the latest sessions, which may have ended.
    fn session(&mut self) -> Session {
        let latest = self.sessions[self.sessions.len().saturating_sub(5)..].to_vec();
        self.pick(&latest)
    }

    /// A field of one of the latest records of a type, or an id that names nothing.
    pub(super) fn recent(&mut self, event_type: &str, field: &str) -> Value {
        let found: Vec<_> =
            self.bench.records(event_type).iter().rev().take(2).map(|r| r[field].clone()).collect();
        if found.is_empty() { json!(self.bench.new_id()) } else { self.pick(&found) }
    }

    /// Now and then it spoils a field of the operation, or sends it as somebody else.
    pub(super) fn call(&mut self, caller: &str, mut operation: Value) -> Option<Value> {
        let mut caller = caller;
        let fields = operation.as_object_mut().unwrap().values_mut().next().unwrap();
        match self.random.random_range(0..16) {
            0 => caller = self.pick(&["operator", "agent", "alice", "auditor", "source"]),
            1 if fields != &json!({}) => {
                let name =
                    self.pick(&fields.as_object().unwrap().keys().cloned().collect::<Vec<_>>());
                let id = self.session().id;
                fields[name] = self.pick(&[
                    json!(null),
                    json!(0),
                    json!((1u64 << 53) - 1),
                    json!("*"),
                    json!("\"\n\u{e9}"),
                    json!([]),
                    json!(id),
                ]);
            }
            _ => {}
        }
        let outcome = self.bench.call(caller, operation.clone());
        outcome
            .inspect_err(|refusal| {
                assert_ne!(refusal.code, Code::Internal, "{operation}: {refusal:?}")
            })
            .ok()
    }

    pub fn step(&mut self) {
        match self.random.random_range(0..112) {
            0..10 => self.open(),
            10..20 => self.delegate(),
            20..44 => self.act(),
            44..54 => self.decide(),
            54..60 => self.report(),
            60..70 => self.end(),
            70..85 => self.recover(),
            85..93 => self.administer(),
            93..105 => self.protect(),
            _ => self.disturb(),
        }
    }

    fn open_under(&mut self, agent: &str, mandate: &str) {
        let opened = self.call(agent, opening(mandate));
        self.sessions.extend(opened.map(|opened| Session::new(agent, mandate, &opened)));
    }

    fn open(&mut self) {
        let (agent, shared) = (self.pick(&AGENTS), self.session().so_id);
        let so_id = if self.random.random() { shared } else { self.bench.create(ORDER) };
        let changes = self.pick(&[
            json!({}),
            json!({"mission_ref": "m"}),
            json!({"exp": self.bench.now.seconds() + 900}),
        ]);
        let mandate = self.bench.mandate(agent, &so_id, changes);
        self.open_under(agent, &mandate);
    }

    fn delegate(&mut self) {
        let (parent, rule) = (self.session(), self.pick(&["ANY", "ALL_COMPLETE"]));
        let asked = json!({
            "session_id": parent.id,
            "aggregation_rule": rule,
            "resource_type": "TIME",
            "budget": 9,
        });
        let cluster = self
            .call(&parent.agent, json!({"create_cluster": asked}))
            .map(|created| created["id"].clone());
        for _ in 0..2 {
            let (recipient, blocking) = (self.pick(&AGENTS), self.random.random::<bool>());
            let terms = json!({"cluster_id": cluster, "budget": 3, "blocking": blocking});
            if let Some(delegated) = self.call(&parent.agent, delegation(&parent, recipient, terms))
            {
                self.open_under(recipient, text(&delegated["mandate"]));
            }
        }
    }

    fn act(&mut self) {
        let (session, action) = (self.session(), self.pick(&ACTIONS));
        let idp = merged(
            self.bench.full_idp(&session, action),
            json!({"hem_urgency": self.pick(&["NONE", "NONE", "NONE", "REQUIRED"])}),
        );
        self.call(&session.agent, json!({"submit_intent": idp}));
        let status =
            self.call(&session.agent, json!({"session_status": {"session_id": session.id}}));
        let about =
            json!({"session_id": session.id, "idp_id": status.unwrap_or_default()["idp_id"]});
        let done =
            |action| json!({"record_transition": merged(about.clone(), json!({"action": action}))});
        let other = self.pick(&ACTIONS);
        let next = self.pick(&[
            done(action),
            done(action),
            done(action),
            done(other),
            json!({"record_failure": about}),
            json!({"query_disclosure": {}}),
        ]);
        self.call(&session.agent, next);
    }

    fn decide(&mut self) {
        let (human, hem_id) =
            (self.pick(&["alice", "alice", "bob"]), self.recent("HEM_TRIGGERED", "hem_id"));
        let (kind, more) = self.pick(&[
            ("APPROVE", json!({})),
            ("APPROVE_WITH_CONSTRAINTS", json!({"constraints": FORBID_SHIP})),
            ("APPROVE_WITH_LEGAL_BASIS", legal_basis(self.bench)),
            ("REDIRECT", json!({"redirect_action": "enrich"})),
            ("REDIRECT", json!({})),
            ("DEFER", json!({})),
            ("TERMINATE", rationale()),
        ]);
        self.call(human, decision(&hem_id, kind, more));
    }

    fn report(&mut self) {
        let (like, class) = (self.session(), self.random.random_range(1..=10));
        self.call(
            "source",
            json!({
                "raise_escalation": {
                    "session_id": like.id,
                    "trigger_class": class,
                    "detail": "d",
                    "policy_reference": "p",
                },
            }),
        );
        let asked = json!({
            "agent_id": like.agent,
            "so_id": like.so_id,
            "so_type_id": ORDER,
            "mandate_id": like.mandate_id,
        });
        let Some(opened) = self.call("source", json!({"open_reported_session": asked})) else {
            return;
        };
        let session = Session::new("source", "", &opened);
        let (idp, hem_id) =
            (self.bench.idp(&session, "read"), self.recent("HEM_TRIGGERED", "hem_id"));
        let (idp_id, action) = (idp["idp_id"].clone(), self.pick(&["read", "enrich"]));
        let events = [
            ("IDP_SUBMITTED", idp),
            ("CEDAR_PERMIT_RECORDED", json!({"idp_id": idp_id})),
            (
                "CEDAR_DENY_RECORDED",
                json!({
                    "idp_id": idp_id,
                    "governance_decision": "DENY",
                    "deny_code": "POLICY_DENY",
                }),
            ),
            ("STATE_TRANSITIONED", transition_record(self.bench, &session, &idp_id, action)),
            ("HEM_TRIGGERED", trigger_record(self.bench, &session, &hem_id)),
            (
                "HEM_RESOLVED",
                json!({
                    "hem_id": hem_id,
                    "decision_type": "TERMINATE",
                    "resolution_time_seconds": 1,
                }),
            ),
            ("CAP_VIOLATION_DETECTED", violation_record(self.bench, &session)),
            (
                "SESSION_CAP_SUSPENDED",
                json!({
                    "session_id": like.id,
                    "violation_id": hem_id,
                    "suspended_at": self.bench.after(0),
                }),
            ),
        ];
        for _ in 0..5 {
            let (kind, record) = self.pick(&events);
            self.call("source", event(&session, kind, record));
        }
    }

    fn end(&mut self) {
        let session = self.session();
        let (caller, operation) = self.pick(&[
            (&*session.agent, closing(&session)),
            ("operator", revocation(&session, json!({}))),
            ("alice", revocation(&session, json!({"cascade": false}))),
            ("operator", suspension(&session.agent, json!({}))),
            ("operator", json!({"archive_object": {"so_id": session.so_id}})),
        ]);
        self.call(caller, operation);
    }

    fn recover(&mut self) {
        let Some(Value::Array(pending)) = self.call("operator", json!({"list_recoveries": {}}))
        else {
            return;
        };
        for waiting in pending {
            let (agent, human) = (text(&waiting["agent_id"]), self.pick(&HUMANS));
            let kind = if waiting["attestation_failure"] == true {
                "KIA_REATTESTATION"
            } else {
                "CREDENTIAL_ROTATION"
            };
            self.call("operator", recovery(agent, kind));
            let listed = self.call(human, json!({"list_escalations": {}})).unwrap_or(json!([]));
            for partial in listed.as_array().unwrap() {
                let (kind, more) = self.pick(&[
                    ("ABANDON", json!({})),
                    ("ROLLBACK", json!({"rollback_target_state": "OPEN"})),
                    ("DEFER", json!({"defer_deadline": self.bench.after(60)})),
                ]);
                let about = Session { id: text(&partial["session_id"]).into(), ..self.session() };
                self.call(human, disposition(&about, kind, more));
            }
            self.call("operator", credential(agent, json!({})));
            let constraints = self.pick(&[json!([]), json!([FORBID_SHIP])]);
            self.call("operator", restoration(agent, json!({"constraints": constraints})));
        }
    }

    fn administer(&mut self) {
        let cluster = json!({"cluster_id": self.recent("SO_CLUSTER_CREATED", "cluster_id")});
        let transfer = json!({
            "source_session_id": self.session().id,
            "destination_session_id": self.session().id,
            "amount": 1,
        });
        let prd = json!({
            "prd_id": "prd-refunds",
            "policy_id": "refund-review",
            "rationale": "r",
            "review_date": self.bench.after(500),
        });
        let alert = self.bench.records("AUDIT_ALERT_FIRED").pop();
        let (caller, operation) = self.pick(&[
            ("operator", json!({"hold_cluster": cluster})),
            ("operator", json!({"release_cluster": cluster})),
            ("operator", json!({"transfer_budget": merged(cluster.clone(), transfer)})),
            (
                "operator",
                json!({
                    "configure": {
                        "sar_retention_days": 9,
                        "reauthorization_threshold": 0,
                        "conflict_resolution": "HEM",
                    },
                }),
            ),
            ("operator", json!({"register_rationale": prd})),
            ("operator", grant(self.bench, json!({}), 1000)),
            ("regulator", json!({"request_package": {"submit": true}})),
            ("operator", json!({"set_groups": {"agent_id": "agent", "groups": ["staff"]}})),
            ("operator", json!({"change_list": {"list_id": "payees", "members": ["a", "b"]}})),
            ("operator", json!({"withdraw_rationale": {"prd_id": "prd-refunds"}})),
            ("auditor", json!({"run_audit": {"scope": {}}})),
            ("auditor", json!({"acknowledge_alert": {"alert": alert}})),
        ]);
        self.call(caller, operation);
    }

    fn disturb(&mut self) {
        let bench = &mut *self.bench;
        (bench.verifier_is_up, bench.transparency_is_up) = (true, true);
        match self.random.random_range(0..10) {
            0 => bench.lapse(),
            1 => bench.verifier_is_up = false,
            2 => bench.transparency_is_up = false,
            3 => bench.rotate_key(),
            4 => bench.restart_from(&self.snapshot),
            5 => {
                bench.settle();
                self.snapshot = bench.snapshot();
            }
            _ => bench.wait(600),
        }
    }
}
