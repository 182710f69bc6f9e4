//! One session at the GEC. It holds one intent at a time.

use std::sync::Arc;
use std::time::Instant;

use gec_records::Name;
use gec_records::outcome::Code;
use serde_json::{Value, json};

use crate::Options;
use crate::link::{Failure, Link};
use crate::protocol::from_server::Outcome;

pub struct Session {
    link: Arc<Link>,
    opened: Value,
    step: u64,
    /// The id and action of the latest intent.
    intent: Option<(String, Name)>,
    /// An outcome that the GEC has not taken yet. It goes ahead of the next operation.
    owed: Option<Value>,
}

impl Session {
    pub fn open(options: &Options, by: Instant) -> Result<Self, Failure> {
        let link = Link::new(options)?;
        let seconds = options.session_timeout.as_secs();
        let open = json!({"open_session": {"mandate": link.mandate, "timeout_seconds": seconds}});
        let opened = link.send(vec![open], by)?.result(0)?.clone();
        Ok(Self { link, opened, step: 0, intent: None, owed: None })
    }

    pub fn id(&self) -> &str {
        self.opened["session_id"].as_str().unwrap_or_default()
    }

    /// Returns the decision.
    pub fn submit(
        &mut self,
        action: Name,
        metadata: &Value,
        by: Instant,
    ) -> Result<Value, Failure> {
        let idp_id = gec_client::new_uuid().to_string();
        self.step += 1;
        let intent = json!({"submit_intent": {
            "idp_id": idp_id,
            "session_id": self.id(),
            "so_id": self.opened["so_id"],
            "mandate_id": self.opened["mandate_id"],
            "step_sequence": self.step,
            "requested_action": action,
            "hem_urgency": "NONE",
            "timestamp": gec_service::now().to_string(),
            "metadata": metadata,
        }});
        self.intent = Some((idp_id, action));
        self.send(Some(intent), by)
    }

    pub fn status(&mut self, by: Instant) -> Result<Value, Failure> {
        self.send(Some(json!({"session_status": {"session_id": self.id()}})), by)
    }

    /// Whether `status` shows a permit for the latest intent.
    pub fn is_permitted(&self, status: &Value) -> bool {
        let is_ours = self.intent.as_ref().is_some_and(|(id, _)| status["idp_id"] == **id);
        is_ours && status["phase"] == "PERMITTED"
    }

    /// Notes the outcome of the latest intent, for the next request to carry. An older one that is
    /// still owed means that the latest intent got no permit, and so stays.
    pub fn owe(&mut self, outcome: Outcome) {
        let Some((idp_id, action)) = self.intent.take() else { return };
        let session_id = self.id();
        let report = match outcome {
            Outcome::Done => json!({"record_transition":
                {"session_id": session_id, "idp_id": idp_id, "action": action}}),
            Outcome::Failed(detail) => json!({"record_failure":
                {"session_id": session_id, "idp_id": idp_id, "detail": detail}}),
        };
        self.owed.get_or_insert(report);
    }

    pub fn record(&mut self, outcome: Outcome, by: Instant) -> Result<(), Failure> {
        self.owe(outcome);
        self.send(None, by).map(drop)
    }

    pub fn close(&mut self, by: Instant) -> Result<(), Failure> {
        match self.send(Some(json!({"close_session": {"session_id": self.id()}})), by) {
            Err(failure) if failure.code() != Some(Code::SessionNotOpen.as_str()) => Err(failure),
            _ => Ok(()),
        }
    }

    /// Returns the last result. Sending an outcome twice is safe: a permit ends only once.
    fn send(&mut self, operation: Option<Value>, by: Instant) -> Result<Value, Failure> {
        let operations: Vec<_> = self.owed.iter().cloned().chain(operation).collect();
        let last = operations.len().saturating_sub(1);
        let answer = self.link.send(operations, by)?;
        if !answer.result(0).is_err_and(|error| error.code() == Some(Code::HemPending.as_str())) {
            self.owed = None;
        }
        Ok(answer.result(last)?.clone())
    }
}
