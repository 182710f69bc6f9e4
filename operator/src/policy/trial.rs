//! A made-up request, for the enclave's own evaluator to decide.

use anyhow::{Result, anyhow};
use gec_core::{Question, Verdict};
use gec_records::event::session::{BasisType, HemUrgency, Idp};
use gec_records::json::Json;
use gec_records::{Name, Time, Uuid};
use gec_runtime::cedar::Cedar;
use serde_json::{Value, json};

pub struct Trial {
    pub action: Name,
    pub agent: Name,
    pub metadata: Option<Value>,
    /// By default, a new one.
    pub object: Option<Uuid>,
    pub so_type_id: Name,
    pub state: Name,
    pub mission: Option<Name>,
    pub goal: Option<String>,
    pub reasoning: Option<BasisType>,
    pub confidence: Option<f64>,
    pub urgency: HemUrgency,
    pub step: u64,
    /// By default, now.
    pub at: Option<Time>,
}

impl Trial {
    /// Mandates, prohibitions and the object's state machine play no part.
    pub fn decide(&self, policies: &str) -> Result<Verdict> {
        super::with_stack(|| self.put_to(&Cedar::parse(policies).map_err(|why| anyhow!(why))?))
    }

    fn put_to(&self, cedar: &Cedar) -> Result<Verdict> {
        let (now, id) = (self.at.unwrap_or_else(gec_os::now), gec_client::new_uuid());
        let (so_id, id) = (self.object.unwrap_or(id), id.to_string());
        let idp = json!({
            "idp_id": id,
            "session_id": id,
            "mandate_id": id,
            "so_id": so_id.to_string(),
            "step_sequence": self.step,
            "requested_action": self.action,
            "hem_urgency": self.urgency,
            "timestamp": now.to_string(),
            "declared_goal": self.goal.as_ref().map(|goal| json!({"goal_id": id, "description": goal})),
            "reasoning_basis": self.reasoning.map(|kind| json!({"type": kind, "description": ""})),
            "confidence_level": self.confidence,
            "metadata": self.metadata,
        });
        let mut canonical = Vec::new();
        let idp: Idp<'_> = Json::parse(idp.to_string().as_bytes(), &mut canonical)?.decode()?;
        Ok(cedar.decide(&Question {
            agent_id: self.agent,
            action: self.action,
            so_id,
            so_type_id: self.so_type_id,
            state: self.state,
            mission_ref: self.mission,
            now,
            idp: Some(&idp),
            constraints: ["", ""],
        }))
    }
}
