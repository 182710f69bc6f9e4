//! Decides intents with Cedar.

mod cost;
mod history;
mod judge;
mod reads;
mod request;
mod rule;
#[cfg(test)]
mod tests;
mod zone;

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cedar_policy::{ActionConstraint, EntityUid, Policy, PolicyId, PolicySet};
use gec_core::limits::HISTORIES;
pub use gec_core::{Addition, Facts, Judgement, NoFacts, Question, Topic, Verdict, subject_tag};
use gec_records::Name;
use gec_records::event::history::History;
use gec_records::event::session::CedarOutcome;
use miette::Diagnostic;

use self::cost::Cost;
pub use self::history::{Declared, seconds};
pub use self::judge::{DEFAULT_DENY, TOO_MUCH_WORK};
use self::reads::Reads;
use self::request::action_of;
use self::rule::Rule;
use self::zone::Zone;

/// A policy set that has been checked, with what its annotations say.
#[derive(Default)]
pub struct Cedar {
    /// The policies whose scope takes any action.
    general: Slice,
    /// The others, under each action that they name. No action has a parent, so they apply to no more.
    by_action: HashMap<EntityUid, Slice>,
    rules: HashMap<PolicyId, Rule>,
    /// The policies whose permits are witnessed before they are released.
    witnessed: HashSet<Name>,
    declared: Vec<Declared>,
    /// What the core keeps of each of those.
    histories: Vec<History>,
    zones: Vec<Zone>,
    steps: AtomicU64,
    is_unbounded: bool,
}

#[derive(Default)]
struct Slice {
    enforced: PolicySet,
    shadow: PolicySet,
    reads: Reads,
    /// Of both sets together.
    cost: Cost,
}

impl Slice {
    fn add(&mut self, policy: &Policy, rule: &Rule) -> Result<(), String> {
        self.reads.extend(&rule.reads);
        self.cost.add(rule.cost);
        let set = if rule.is_shadow { &mut self.shadow } else { &mut self.enforced };
        set.add(policy.clone()).map_err(|error| error.to_string())
    }
}

impl Cedar {
    /// The error says what is wrong and where.
    pub fn parse(text: &str) -> Result<Self, String> {
        let set: PolicySet = text.parse().map_err(|error: cedar_policy::ParseErrors| {
            let offset =
                error.labels().into_iter().flatten().next().map_or(0, |label| label.offset());
            let line = text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
            format!("line {line}: {error}")
        })?;
        if set.templates().next().is_some() {
            return Err("templates are not supported: nothing would link them".into());
        }
        let (mut cedar, mut names) = (Self::default(), HashSet::new());
        let mut policies: Vec<_> = set.policies().collect();
        policies.sort_by_key(|policy| rule::place(policy));
        for policy in policies {
            let label = policy.annotation("id").unwrap_or(policy.id().as_ref());
            if !names.insert(label) {
                return Err(format!("two policies have the id `{label}`"));
            }
            cedar.add(policy).map_err(|why| format!("policy {label:?}: {why}"))?;
        }
        for declared in &mut cedar.declared {
            let reads = |rule: &Rule| rule.reads.name("history", declared.history.name.as_str());
            declared.is_enforced |= cedar.rules.values().any(|rule| !rule.is_shadow && reads(rule));
        }
        cedar.histories = cedar.declared.iter().map(|declared| declared.history).collect();
        Ok(cedar)
    }

    fn add(&mut self, policy: &Policy) -> Result<(), String> {
        let rule = Rule::of(policy)?;
        let listed = |key| policy.annotation(key).into_iter().flat_map(|text| text.split(';'));
        for text in listed("history") {
            let new = Declared::parse(text, &rule).map_err(|why| format!("@history: {why}"))?;
            let name = new.history.name;
            if self.declared.iter().any(|other| other.history.name == name) {
                return Err(format!(
                    "@history: `{name}` is declared already; any rule can read it"
                ));
            } else if self.declared.len() == HISTORIES {
                return Err(format!("@history: a policy set has at most {HISTORIES}"));
            }
            self.declared.push(new);
        }
        for text in listed("zone") {
            let new = Zone::parse(text).map_err(|why| format!("@zone: {why}"))?;
            if self.zones.iter().any(|other| other.name == new.name) {
                return Err(format!(
                    "@zone: `{}` is declared already; any rule can read it",
                    new.name
                ));
            }
            self.zones.push(new);
        }
        self.witnessed.extend(rule.is_witnessed.then_some(rule.verdict.policy));
        let actions = match policy.action_constraint() {
            ActionConstraint::Any => self.general.add(policy, &rule).map(|()| HashSet::new())?,
            ActionConstraint::Eq(action) => HashSet::from([action]),
            ActionConstraint::In(actions) => HashSet::from_iter(actions),
        };
        for action in actions {
            self.by_action.entry(action).or_default().add(policy, &rule)?;
        }
        self.rules.insert(policy.id().clone(), rule);
        Ok(())
    }

    /// Refuses constraints that are not policies, or that could permit anything.
    pub fn check_constraints(constraints: &str) -> Result<(), String> {
        if constraints.bytes().filter(|byte| b"([{".contains(byte)).count() > 64 {
            return Err("they may have at most 64 opening brackets".into());
        }
        let parsed = Self::parse(constraints)?;
        let rules = || parsed.rules.values();
        if rules().any(|rule| rule.is_shadow) || parsed.declared.len() + parsed.zones.len() > 0 {
            return Err("@shadow, @history and @zone belong in the policy set".into());
        }
        match rules().len() > 0 && rules().all(|rule| rule.verdict.outcome == CedarOutcome::Deny) {
            true => Ok(()),
            false => Err("they must be one or more `forbid` policies".into()),
        }
    }

    /// The most work that all its decisions so far can have taken.
    pub fn steps(&self) -> u64 {
        self.steps.load(Relaxed)
    }

    /// Before version 4 of the log, no decision was too much work.
    pub fn set_bounded(&mut self, is_bounded: bool) {
        self.is_unbounded = !is_bounded;
    }

    pub fn asks_for_witness(&self, policy: Name) -> bool {
        self.witnessed.contains(&policy)
    }

    pub fn histories(&self) -> &[History] {
        &self.histories
    }

    /// In the order of [`Self::histories`].
    pub fn declared(&self) -> &[Declared] {
        &self.declared
    }

    pub fn zones(&self) -> impl Iterator<Item = &str> {
        self.zones.iter().map(|zone| zone.name.as_str())
    }

    /// Whether the answer to `question` may depend on this member of the context.
    pub fn reads(&self, question: &Question<'_>, member: &str) -> bool {
        let reads = |action| self.slices(&action).any(|slice| slice.reads.member(member));
        question.constraints.iter().any(|text| !text.is_empty())
            || action_of(question).is_some_and(reads)
    }

    /// Whether a rule for this action may read that member of its `metadata`, or a history sums it.
    pub fn reads_argument(&self, action: Name, argument: &str) -> bool {
        let is_read = |slice: &Slice| {
            request::VIEWS_OF_METADATA.iter().any(|(view, _)| slice.reads.name(view, argument))
        };
        let is_summed = |it: &Declared| {
            it.counts(&action) && it.argument.first().is_some_and(|name| name == argument)
        };
        request::action_named(action).is_some_and(|action| self.slices(&action).any(is_read))
            || self.declared.iter().any(is_summed)
    }

    fn slices(&self, action: &EntityUid) -> impl Iterator<Item = &Slice> + Clone + use<'_> {
        std::iter::once(&self.general).chain(self.by_action.get(action))
    }
}
