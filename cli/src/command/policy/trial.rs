//! A request made up on the command line, for the enclave's evaluator to decide.

use anyhow::{Context, Result, ensure};
use gec_operator::policy;
use gec_records::event::session::{BasisType, CedarOutcome, HemUrgency};
use gec_records::json::{Json, Kind};
use gec_records::{Name, Time, Uuid};
use serde_json::{Value, json};

use crate::command::inspect::time_or_day;
use crate::command::request::read_text;
use crate::command::{Report, shown, word};
use gec_audit::document::Document;

#[derive(clap::Args)]
#[command(next_help_heading = "A request to try")]
#[group(requires = "action")]
pub struct Trial {
    /// The action that the agent asks for
    #[arg(long)]
    action: Option<Name>,
    #[arg(long, value_name = "PRINCIPAL", default_value = "agent")]
    agent: Name,
    /// A JSON object, or @FILE
    #[arg(long, value_name = "JSON")]
    metadata: Option<String>,
    /// By default, a new one
    #[arg(long, value_name = "SO_ID")]
    object: Option<Uuid>,
    #[arg(long = "type", value_name = "SO_TYPE_ID", default_value = "object")]
    so_type_id: Name,
    #[arg(long, default_value = "new")]
    state: Name,
    #[arg(long, value_name = "NAME")]
    mission: Option<Name>,
    #[arg(long, value_name = "TEXT")]
    goal: Option<String>,
    /// Such as rule-based, inference or instruction
    #[arg(long, value_name = "TYPE", value_parser = word::<BasisType>)]
    reasoning: Option<BasisType>,
    /// From 0 to 1
    #[arg(long, value_name = "LEVEL")]
    confidence: Option<f64>,
    /// none, recommended or required
    #[arg(long, default_value = "none", value_parser = word::<HemUrgency>)]
    urgency: HemUrgency,
    #[arg(long, value_name = "N", default_value_t = 1)]
    step: u64,
    /// By default, now
    #[arg(long, value_name = "TIME", value_parser = time_or_day)]
    at: Option<Time>,
    /// A group that the agent is in
    #[arg(long = "group", value_name = "NAME")]
    groups: Vec<Name>,
    #[arg(long, value_name = "USER")]
    on_behalf_of: Option<String>,
    /// Fail unless the decision is this: permit, deny or hem-routed
    #[arg(long, value_name = "DECISION", value_parser = word::<CedarOutcome>)]
    expect: Option<CedarOutcome>,
}

impl Trial {
    /// None if no request was given.
    pub fn decide(&self, policies: &str) -> Result<Option<Report>> {
        let Some(action) = self.action else { return Ok(None) };
        ensure!(!action.has_wildcard(), "--action is one action, so it cannot end in *");
        let mut world = policy::World::default();
        world.groups.insert(self.agent, self.groups.clone());
        let tried = policy::Trial {
            action,
            agent: self.agent,
            metadata: self.metadata.as_deref().map(metadata).transpose()?,
            object: self.object,
            so_type_id: self.so_type_id,
            state: self.state,
            mission: self.mission,
            goal: self.goal.clone(),
            reasoning: self.reasoning,
            confidence: self.confidence,
            urgency: self.urgency,
            step: self.step,
            at: self.at,
            user: self.on_behalf_of.clone().map(|user| (user, false)),
        }
        .decide(policies, &world)?;
        let verdict = tried.judgement.verdict;
        let missed = self.expect.filter(|expected| *expected != verdict.outcome);
        let remark = missed.map(|expected| format!(", but {expected} was expected"));
        let text = shown(&format!("{tried}{}.", remark.unwrap_or_default()).into());
        let json = json!({
            "decision": verdict.outcome,
            "policy_reference": verdict.policy,
            "record_id": verdict.record_id,
            "prd_id": verdict.prd_id,
            "evaluation_error": tried.error,
            "approvers": tried.judgement.approvals,
            "shadow_decision": tried.judgement.shadow.map(|shadow| shadow.outcome),
            "expected": self.expect,
        });
        Ok(Some(Report { holds: missed.is_none(), ..Report::new(text, json) }))
    }
}

fn metadata(given: &str) -> Result<Value> {
    let document = match given.strip_prefix('@') {
        Some(path) => Document::parse(path.as_ref(), read_text(path.as_ref())?),
        None => Document::parse("--metadata".as_ref(), given.to_owned()),
    }?;
    let is_object = Json::assume_canonical(&document.canonical)?.kind() == Kind::Object;
    is_object
        .then(|| document.value())
        .context("--metadata must be a JSON object")?
        .map_err(Into::into)
}
