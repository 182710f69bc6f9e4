//! A small cast, one object type and one policy set, and the usual steps of a session.

use serde_json::{Value, json};

use crate::{Bench, DAY, Package, jwk, key, sign};

/// The object type that [`Bench::populate`] registers.
pub const ORDER: &str = "shop/order/1";

pub const POLICIES: &str = r#"
@id("allow-all") permit (principal, action, resource);

@id("no-delete") @record_id("shop.retention.v1")
forbid (principal, action == Action::"delete", resource);

@id("refund-review") @hem_required @prd_id("prd-refunds")
permit (principal, action == Action::"refund", resource);
"#;

const CAST: [(&str, &str); 9] = [
    ("agent", "AGENT"),
    ("child", "AGENT"),
    ("peer", "AGENT"),
    ("alice", "HEM"),
    ("bob", "HEM"),
    ("auditor", "AUDIT"),
    ("regulator", "VERIFIED_EXTERNAL_AUDITOR"),
    ("source", "EVENT_SOURCE"),
    ("transmitter", "TRANSMITTER"),
];

/// `base` with the members of `changes`. One that is null is taken out.
pub fn merged(mut base: Value, changes: Value) -> Value {
    let members = base.as_object_mut().expect("an object");
    for (name, value) in changes.as_object().expect("an object") {
        match value {
            Value::Null => members.remove(name),
            _ => members.insert(name.clone(), value.clone()),
        };
    }
    base
}

#[derive(Debug, Clone)]
pub struct Session {
    pub agent: String,
    pub id: String,
    pub number: u64,
    pub so_id: String,
    pub mandate_id: String,
    /// The token. A reported session has none.
    pub mandate: String,
}

impl Session {
    /// From the outcome of the operation that opened it.
    pub fn new(agent: &str, mandate: &str, opened: &Value) -> Self {
        let text = |field: &str| opened[field].as_str().unwrap().to_owned();
        Self {
            agent: agent.into(),
            id: text("session_id"),
            number: opened["session_sequence_number"].as_u64().unwrap(),
            so_id: text("so_id"),
            mandate_id: text("mandate_id"),
            mandate: mandate.into(),
        }
    }
}

impl Bench {
    /// Registers the agents `agent`, `child` and `peer`, the HEM Principals `alice` and `bob`, an
    /// `auditor`, a `regulator`, a `source`, a `transmitter`, and the type [`ORDER`].
    pub fn populate(&mut self) {
        for (name, role) in CAST {
            self.enrol(name, role);
        }
        self.ok("operator", json!({"register_object_type": Self::object_type(json!({}))}));
    }

    pub fn enrol(&mut self, name: &str, role: &str) {
        let new = json!({"principal_id": name, "principal_type": role, "key": jwk(&key(name))});
        self.ok("operator", json!({"register_principal": new}));
    }

    /// An order goes from OPEN to RESERVED, PAID and SHIPPED. Any other action leaves an OPEN one
    /// as it is. `alice` and then `bob` each have ten minutes to decide an escalation.
    pub fn object_type(changes: Value) -> Value {
        let transitions = json!([
            {"from": "OPEN", "to": "RESERVED", "cedar_action": "reserve"},
            {"from": "OPEN", "to": "CANCELLED", "cedar_action": "cancel", "requires_hem": true,
             "high_value": true},
            {"from": "OPEN", "to": "OPEN", "cedar_action": "*"},
            {"from": "RESERVED", "to": "OPEN", "cedar_action": "release"},
            {"from": "RESERVED", "to": "PAID", "cedar_action": "pay", "irreversible": true},
            {"from": "PAID", "to": "SHIPPED", "cedar_action": "ship"},
        ]);
        let definition = json!({
            "so_type_id": ORDER,
            "state_machine": {
                "states": ["OPEN", "RESERVED", "PAID", "SHIPPED", "CANCELLED"],
                "initial_state": "OPEN",
                "transitions": transitions,
                "breakpoint_states": [],
            },
            "designation_chain": [
                {"principal_id": "alice", "timeout_seconds": 600},
                {"principal_id": "bob", "timeout_seconds": 600},
            ],
        });
        merged(definition, changes)
    }

    /// Returns the `so_id`.
    pub fn create(&mut self, so_type_id: &str) -> String {
        let created = self.ok("operator", json!({"create_object": {"so_type_id": so_type_id}}));
        created["id"].as_str().unwrap().into()
    }

    /// The claims of the operator's mandate for any action on an order, for 30 days.
    pub fn mandate_claims(&mut self, agent: &str, so_id: &str) -> Value {
        json!({
            "iss": "operator",
            "sub": agent,
            "aud": self.instance.to_string(),
            "jti": self.new_id(),
            "iat": self.now.seconds(),
            "exp": self.now.seconds() + 30 * DAY,
            "wid": format!("spiffe://shop.example/{agent}"),
            "cnf": {"jwk": jwk(&self.key_of(agent))},
            "so_id": so_id,
            "so_type_id": ORDER,
            "human_principal_id": "alice",
            "cedar_actions": ["*"],
            "mandate_ceiling": 3,
        })
    }

    pub fn mandate(&mut self, agent: &str, so_id: &str, changes: Value) -> String {
        let claims = merged(self.mandate_claims(agent, so_id), changes);
        sign("mandate+jwt", "operator", &key("operator"), &claims)
    }

    /// Opens a session on a new order.
    #[track_caller]
    pub fn open(&mut self, agent: &str) -> Session {
        self.open_with(agent, json!({}))
    }

    /// Opens a session on a new object, with these changes to the usual mandate.
    #[track_caller]
    pub fn open_with(&mut self, agent: &str, changes: Value) -> Session {
        let so_id = self.create(changes["so_type_id"].as_str().unwrap_or(ORDER));
        let mandate = self.mandate(agent, &so_id, changes);
        self.open_under(agent, &mandate)
    }

    #[track_caller]
    pub fn open_under(&mut self, agent: &str, mandate: &str) -> Session {
        Session::new(agent, mandate, &self.ok(agent, json!({"open_session": {"mandate": mandate}})))
    }

    /// A thin IDP. Its `step_sequence` is higher than any before it.
    pub fn idp(&mut self, session: &Session, action: &str) -> Value {
        json!({
            "idp_id": self.new_id(),
            "session_id": session.id,
            "so_id": session.so_id,
            "mandate_id": session.mandate_id,
            "step_sequence": self.drawn,
            "requested_action": action,
            "hem_urgency": "NONE",
            "timestamp": self.now.to_string(),
        })
    }

    pub fn full_idp(&mut self, session: &Session, action: &str) -> Value {
        let more = json!({
            "gec_instance_id": self.instance.to_string(),
            "declared_goal": {"goal_id": self.new_id(), "description": format!("to {action} it")},
            "reasoning_basis": {"type": "RULE_BASED", "description": "the usual next step"},
            "confidence_level": 0.9,
        });
        merged(self.idp(session, action), more)
    }

    /// Declares an intent, and returns the decision.
    #[track_caller]
    pub fn intend(&mut self, session: &Session, action: &str) -> Value {
        let idp = self.idp(session, action);
        self.ok(&session.agent, json!({"submit_intent": idp}))
    }

    /// Reports `action` as done under the intent of `decision`.
    #[track_caller]
    pub fn report(&mut self, session: &Session, decision: &Value, action: &str) -> Value {
        let done =
            json!({"session_id": session.id, "idp_id": decision["idp_id"], "action": action});
        self.ok(&session.agent, json!({"record_transition": done}))
    }

    /// Declares an action that is permitted, and does it.
    #[track_caller]
    pub fn act(&mut self, session: &Session, action: &str) -> Value {
        let decision = self.intend(session, action);
        assert_eq!(decision["decision"], "PERMIT", "{decision}");
        self.report(session, &decision, action)
    }

    /// Returns the SAR.
    #[track_caller]
    pub fn close(&mut self, session: &Session) -> Value {
        self.ok(&session.agent, json!({"close_session": {"session_id": session.id}}));
        self.sar(&session.id).expect("a close is confirmed after its SAR")
    }

    /// Grants `regulator` a scope for a day, and produces the package of all of it.
    pub fn package(&mut self, scope: Value) -> Package {
        let grant = json!({"auditor_id": "regulator", "scope": scope, "expiry": self.after(DAY)});
        self.ok("operator", json!({"grant_audit_access": grant}));
        let created = self.ok("regulator", json!({"request_package": {}}));
        self.settle();
        self.packages[created["id"].as_str().unwrap()].clone()
    }

    /// Takes an agent, or `gec`, from an R-3 revocation with no partial state to its ALE-008.
    pub fn recover_from_lapse(&mut self, agent: &str) {
        let recovery = json!({"agent_id": agent, "recovery_type": "KIA_REATTESTATION"});
        self.ok("operator", json!({"initiate_recovery": recovery}));
        let restored = json!({"agent_id": agent, "pt_score_at_restoration": 1});
        self.ok("operator", json!({"restore_authority": restored}));
    }
}
