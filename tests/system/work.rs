//! An agent at work in a running deployment.

use gec_client::{Caller, Client, Error, MandateTerms, new_uuid};
use gec_records::name;
use serde_json::{Value, json};

use crate::site::Site;

pub struct Work {
    pub client: Client,
    pub operator: Caller,
    pub agent: Caller,
}

pub struct Session {
    pub opened: Value,
    step: u64,
}

impl From<Value> for Session {
    fn from(opened: Value) -> Self {
        Self { opened, step: 0 }
    }
}

impl Session {
    pub fn id(&self) -> &Value {
        &self.opened["session_id"]
    }

    /// The next thin intent, and the report that it was carried out.
    pub fn action(&mut self, action: &str) -> [Value; 2] {
        self.step += 1;
        let idp_id = new_uuid().to_string();
        let intent = json!({
            "idp_id": idp_id,
            "session_id": self.id(),
            "so_id": self.opened["so_id"],
            "mandate_id": self.opened["mandate_id"],
            "step_sequence": self.step,
            "requested_action": action,
            "hem_urgency": "NONE",
            "timestamp": gec_os::now().to_string(),
        });
        [
            json!({"submit_intent": intent}),
            json!({
                "record_transition": {"session_id": self.id(), "idp_id": idp_id, "action": action},
            }),
        ]
    }

    pub fn close(&self) -> Value {
        json!({"close_session": {"session_id": self.id()}})
    }
}

#[track_caller]
pub fn code<T: std::fmt::Debug>(result: Result<T, Error>) -> String {
    let error = result.unwrap_err();
    error.code().unwrap_or_else(|| panic!("{error}")).to_owned()
}

impl Work {
    /// Registers `bot`, `reviewer` and the object type `task`, on which any action is possible.
    pub fn begin(site: &Site) -> Self {
        Self::begin_as(site, "bot")
    }

    pub fn begin_as(site: &Site, agent: &str) -> Self {
        let agent = site.add(agent, "agent");
        site.add("reviewer", "hem");
        let work = Self { client: site.client(), operator: site.caller("operator"), agent };
        let task = json!({
            "so_type_id": "task",
            "state_machine": {
                "states": ["open"],
                "initial_state": "open",
                "transitions": [{"from": "open", "to": "open", "cedar_action": "*"}],
            },
            "designation_chain": [{"principal_id": "reviewer", "timeout_seconds": 3600}],
        });
        work.client.call(&work.operator, json!({"register_object_type": task})).unwrap();
        work
    }

    /// With the trust file as it is now.
    pub fn resume(site: &Site) -> Self {
        Self { client: site.client(), operator: site.caller("operator"), agent: site.caller("bot") }
    }

    pub fn try_open(&self, timeout_seconds: u64) -> Result<Session, Error> {
        let object =
            self.client.call(&self.operator, json!({"create_object": {"so_type_id": "task"}}))?;
        let terms = MandateTerms {
            agent_id: self.agent.id,
            agent_key: self.agent.public_key(),
            so_id: object["id"].as_str().unwrap().parse().unwrap(),
            so_type_id: name!("task"),
            actions: &[name!("*")],
            mission_ref: None,
            seconds: 86_400,
        };
        let mandate = self.operator.mandate(self.client.attestation()?.instance, &terms);
        let open =
            json!({"open_session": {"mandate": mandate, "timeout_seconds": timeout_seconds}});
        Ok(Session { opened: self.client.call(&self.agent, open)?, step: 0 })
    }

    #[track_caller]
    pub fn open(&self) -> Session {
        self.try_open(3600).unwrap()
    }

    #[track_caller]
    pub fn act(&self, session: &mut Session) {
        let answer = self.client.batch(&self.agent, &session.action("work")).unwrap();
        assert_eq!(answer.result(0).unwrap()["decision"], "PERMIT");
        assert_eq!(answer.result(1).unwrap()["match_result"], "MATCHED");
    }

    #[track_caller]
    pub fn close(&self, session: &Session) {
        self.client.call(&self.agent, session.close()).unwrap();
    }

    #[track_caller]
    pub fn whole_session(&self) -> Session {
        let mut session = self.open();
        self.act(&mut session);
        self.close(&session);
        session
    }

    /// Does other than it declared, which raises a CRITICAL alert. Returns the escalation's id.
    pub fn misbehave(&self, session: &mut Session) -> String {
        let [intent, mut report] = session.action("work");
        report["record_transition"]["action"] = "something-else".into();
        let answer = self.client.batch(&self.agent, &[intent, report]).unwrap();
        answer.result(1).unwrap()["hem_id"].as_str().unwrap().to_owned()
    }

    pub fn sign(&self, caller: &Caller, operation: Value) -> String {
        caller.sign(self.client.attestation().unwrap().instance, &[operation]).unwrap()
    }

    /// The records of one type, as the operator reads them.
    pub fn read(&self, event_type: &str) -> Vec<Value> {
        let read =
            json!({"read": {"collection": "entries", "event_type": event_type, "limit": 1000}});
        let rows = self.client.batch(&self.operator, &[read]).unwrap().rows;
        rows[0]
            .as_array()
            .into_iter()
            .flatten()
            .map(|entry| entry["payload"]["record"].clone())
            .collect()
    }
}
