//! A made-up request, for the enclave's own evaluator to decide.

use std::fmt;

use anyhow::Result;
use gec_audit::ledger::Owners;
use gec_policy::{Cedar, Judgement, Question};
use gec_records::event::session::{BasisType, CedarOutcome, HemUrgency, Idp};
use gec_records::json::Json;
use gec_records::{Name, Time, Uuid};
use serde_json::{Value, json};

use super::world::{View, World, subject};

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
    /// The end user, and whether the mandate names them.
    pub user: Option<(String, bool)>,
}

pub struct Tried {
    pub judgement: Judgement,
    /// If a denial comes of one.
    pub error: Option<String>,
}

impl fmt::Display for Tried {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Judgement { verdict, approvals, limit, shadow, .. } = &self.judgement;
        write!(f, "{} by `{}`", verdict.outcome, verdict.policy)?;
        match (&self.error, limit) {
            (Some(error), _) => write!(f, ", after an error in evaluation ({error})")?,
            (_, Some(limit)) => write!(f, " ({limit})")?,
            _ if verdict.outcome == CedarOutcome::HemRouted && *approvals > 1 => {
                write!(f, ", to {approvals} different people")?
            }
            _ => {}
        }
        shadow.map_or(Ok(()), |it| write!(f, "; in shadow, {} by `{}`", it.outcome, it.policy))
    }
}

impl Trial {
    /// Mandates, prohibitions and the object's state machine play no part.
    pub fn decide(&self, policies: &str, world: &World) -> Result<Tried> {
        let owners = self.owners(Uuid([0; 16]), Uuid([0; 16]));
        super::evaluating(policies, |cedar| self.put_to(cedar, world, &owners))
    }

    pub(super) fn owners(&self, task: Uuid, root_mandate: Uuid) -> Owners {
        let user = self.user.as_ref().map(|(user, _)| subject(user));
        Owners { task, agent: self.agent, root_mandate, user }
    }

    pub(super) fn put_to(&self, cedar: &Cedar, world: &World, owners: &Owners) -> Result<Tried> {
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
        let question = Question {
            agent_id: self.agent,
            action: self.action,
            so_id,
            so_type_id: self.so_type_id,
            state: self.state,
            mission_ref: self.mission,
            now,
            idp: Some(&idp),
            constraints: ["", ""],
        };
        let end_user = self.user.as_ref().map(|(user, in_mandate)| (subject(user), *in_mandate));
        let (judgement, error) =
            cedar.explain(&question, &View { world, owners, now, end_user, unknown: &[] });
        Ok(Tried { judgement, error })
    }
}
