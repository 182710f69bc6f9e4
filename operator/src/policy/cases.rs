//! A file of cases: calls, and sequences of calls, with what a policy must decide.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail, ensure};
use gec_audit::document::line_at;
use gec_policy::{Cedar, seconds};
use gec_records::envelope::half;
use gec_records::event::session::{BasisType, CedarOutcome, HemUrgency};
use gec_records::{Digest, Name, Time, Uuid, name};
use serde::Deserialize;
use serde_json::Value;

use super::{Trial, Tried, World};

const VERSION: u64 = 1;
const CALLS_IN_A_FILE: u64 = 100_000;
/// A Monday at noon, UTC. A fixed start keeps a result from depending on the day of the test.
const START_SECONDS: u64 = 1_767_614_400;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cases {
    version: Option<u64>,
    #[serde(default)]
    lists: BTreeMap<Name, Vec<String>>,
    /// The agents in each.
    #[serde(default)]
    groups: BTreeMap<Name, Vec<Name>>,
    #[serde(default)]
    case: Vec<Step>,
}

/// A case, or one of its steps. A step takes from its case what it does not give itself.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Step {
    name: Option<String>,
    #[serde(default)]
    steps: Vec<Step>,

    action: Option<Name>,
    arguments: Option<toml::Table>,
    agent: Option<Name>,
    task: Option<String>,
    mandate: Option<String>,
    user: Option<String>,
    user_in_mandate: Option<bool>,
    #[serde(rename = "type")]
    so_type_id: Option<Name>,
    state: Option<Name>,
    mission: Option<Name>,
    goal: Option<String>,
    reasoning: Option<BasisType>,
    confidence: Option<f64>,

    at: Option<toml::Value>,
    after: Option<String>,
    repeat: Option<u64>,
    /// Whether humans approve it, so that it is counted.
    approved: Option<bool>,

    expect: Option<Expected>,
    by: Option<Name>,
    approvers: Option<u64>,
    shadow: Option<Expected>,
    /// Unless it is true, a denial that comes of an error in evaluation fails the case.
    error: Option<bool>,
}

#[derive(Deserialize, Clone, Copy)]
#[serde(rename_all = "kebab-case")]
enum Expected {
    Permit,
    Deny,
    HemRouted,
}

impl Expected {
    fn outcome(self) -> CedarOutcome {
        match self {
            Self::Permit => CedarOutcome::Permit,
            Self::Deny => CedarOutcome::Deny,
            Self::HemRouted => CedarOutcome::HemRouted,
        }
    }
}

#[derive(Debug, serde::Serialize)]
pub struct Outcome {
    pub name: String,
    /// The first call that was not decided as expected.
    pub failure: Option<String>,
}

impl Cases {
    pub fn parse(text: &str) -> Result<Self> {
        let cases: Self = toml::from_str(text).map_err(|error| {
            anyhow!(
                "line {}: {}",
                line_at(text, error.span().map_or(0, |at| at.start)),
                error.message()
            )
        })?;
        ensure!(
            cases.version.is_none_or(|it| it == VERSION),
            "this gec reads only `version = {VERSION}`"
        );
        ensure!(!cases.case.is_empty(), "it has no [[case]]");
        let calls = cases.case.iter().flat_map(Step::calls).map(|step| step.repeat.unwrap_or(1));
        ensure!(
            calls.fold(0, u64::saturating_add) <= CALLS_IN_A_FILE,
            "a file has at most {CALLS_IN_A_FILE} calls"
        );
        Ok(cases)
    }

    /// Each case begins with no history.
    pub fn run(&self, policies: &str) -> Result<Vec<Outcome>> {
        let mut world = World::default();
        for (list, members) in &self.lists {
            world.set_list(*list, members.iter().map(String::as_str));
        }
        for (group, agents) in &self.groups {
            agents.iter().for_each(|agent| world.groups.entry(*agent).or_default().push(*group));
        }
        super::evaluating(policies, |cedar| {
            let outcomes = self.case.iter().zip(1..).map(|(case, number)| {
                let name = case.name.clone().unwrap_or(format!("case {number}"));
                let failure = case.run(cedar, &mut world).with_context(|| format!("{name:?}"))?;
                Ok(Outcome { name, failure })
            });
            outcomes.collect()
        })
    }
}

impl Step {
    fn calls(&self) -> &[Self] {
        if self.steps.is_empty() { std::slice::from_ref(self) } else { &self.steps }
    }

    fn run(&self, cedar: &Cedar, world: &mut World) -> Result<Option<String>> {
        let is_timed = self.repeat.is_some() || self.after.is_some();
        ensure!(self.steps.is_empty() || !is_timed, "`repeat` and `after` go on a step");
        let mut now = self.at.as_ref().map(time).transpose()?;
        world.ledger = Default::default();
        world.ledger.load(cedar.histories(), Time::MIN);
        for (step, number) in self.calls().iter().zip(1..) {
            let failure = step
                .take(self, cedar, world, &mut now)
                .with_context(|| format!("step {number}"))?;
            if let Some(failure) = failure {
                return Ok(Some(if self.steps.is_empty() {
                    failure
                } else {
                    format!("step {number}: {failure}")
                }));
            }
        }
        Ok(None)
    }

    fn take(
        &self,
        case: &Self,
        cedar: &Cedar,
        world: &mut World,
        now: &mut Option<Time>,
    ) -> Result<Option<String>> {
        ensure!(self.steps.is_empty(), "a step has no `steps` of its own");
        if let Some(at) = self.at.as_ref().map(time).transpose()? {
            ensure!(
                now.is_none_or(|before| before <= at),
                "`at` is before the step that it follows"
            );
            *now = Some(at);
        }
        let pause = self
            .after
            .as_deref()
            .map(|it| seconds(it).context("`after` takes a duration such as 24h"));
        let (pause, repeat) = (pause.transpose()?.unwrap_or(0), self.repeat.unwrap_or(1));
        ensure!(repeat > 0, "`repeat` must be 1 or more");
        let mut trial = self.trial(case)?;
        let id = |own: &Option<String>, of_case: &Option<String>| {
            Uuid(
                half(Digest::of(own.as_ref().or(of_case.as_ref()).map_or(&[], |it| it.as_bytes())))
                    .0,
            )
        };
        let owners = trial.owners(id(&self.task, &case.task), id(&self.mandate, &case.mandate));
        for round in 1..=repeat {
            let at =
                *now.insert(now.unwrap_or(Time::from_seconds(START_SECONDS)).plus_seconds(pause));
            trial.at = Some(at);
            let tried = trial.put_to(cedar, world, &owners)?;
            if let Some(wanted) = self.missed(case, &tried)? {
                let which = if repeat > 1 { format!("call {round} of ") } else { String::new() };
                return Ok(Some(format!(
                    "{which}`{}` got {tried}, but {wanted} was expected",
                    trial.action
                )));
            }
            let is_approved = self.approved.or(case.approved) == Some(true);
            match tried.judgement.verdict.outcome {
                CedarOutcome::Deny => {}
                CedarOutcome::HemRouted if !is_approved => {}
                _ => _ = world.count(&tried.judgement, &owners, at),
            }
        }
        Ok(None)
    }

    fn trial(&self, case: &Self) -> Result<Trial> {
        let action = self.action.or(case.action).context("`action` is missing")?;
        ensure!(!action.has_wildcard(), "`action` is one action, so it cannot end in *");
        let arguments = self.arguments.as_ref().or(case.arguments.as_ref());
        let in_mandate = self.user_in_mandate.or(case.user_in_mandate) == Some(true);
        Ok(Trial {
            action,
            agent: self.agent.or(case.agent).unwrap_or(name!("agent")),
            metadata: arguments.map(|table| json(&table.clone().into())).transpose()?,
            object: None,
            so_type_id: self.so_type_id.or(case.so_type_id).unwrap_or(name!("object")),
            state: self.state.or(case.state).unwrap_or(name!("new")),
            mission: self.mission.or(case.mission),
            goal: self.goal.clone().or(case.goal.clone()),
            reasoning: self.reasoning.or(case.reasoning),
            confidence: self.confidence.or(case.confidence),
            urgency: HemUrgency::None,
            step: 1,
            at: None,
            user: self.user.clone().or(case.user.clone()).map(|user| (user, in_mandate)),
        })
    }

    /// What was expected, if that is not what came.
    fn missed(&self, case: &Self, Tried { judgement, error }: &Tried) -> Result<Option<String>> {
        let outcome = self.expect.or(case.expect).context("`expect` is missing")?.outcome();
        // What a case says of its own `expect` does not hold for a step that expects otherwise.
        let case = if self.expect.is_some() { self } else { case };
        let (verdict, in_shadow) =
            (judgement.verdict, judgement.shadow.unwrap_or(judgement.verdict));
        let wants_error = self.error.or(case.error) == Some(true);
        let misses = [
            (verdict.outcome != outcome).then(|| outcome.to_string()),
            self.by.or(case.by).filter(|by| *by != verdict.policy).map(|by| format!("`{by}`")),
            self.approvers
                .or(case.approvers)
                .filter(|n| *n != judgement.approvals)
                .map(|n| format!("approval by {n}")),
            self.shadow
                .or(case.shadow)
                .map(Expected::outcome)
                .filter(|it| *it != in_shadow.outcome)
                .map(|it| format!("{it} in shadow")),
            (error.is_some() != wants_error)
                .then(|| if wants_error { "an error" } else { "no error" }.into()),
        ];
        Ok(misses.into_iter().flatten().next())
    }
}

fn time(value: &toml::Value) -> Result<Time> {
    let text = value.as_datetime().map(ToString::to_string).or(value.as_str().map(str::to_owned));
    text.and_then(|text| text.parse().ok())
        .context("`at` takes a time with its offset, such as 2026-07-01T09:00:00+02:00")
}

fn json(value: &toml::Value) -> Result<Value> {
    Ok(match value {
        toml::Value::String(text) => text.as_str().into(),
        toml::Value::Integer(number) => (*number).into(),
        toml::Value::Float(number) if number.is_finite() => (*number).into(),
        toml::Value::Float(number) => bail!("an argument cannot be {number}"),
        toml::Value::Boolean(truth) => (*truth).into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.iter().map(json).collect::<Result<_>>()?,
        toml::Value::Table(table) => {
            table.iter().map(|(key, it)| Ok((key.clone(), json(it)?))).collect::<Result<_>>()?
        }
    })
}
