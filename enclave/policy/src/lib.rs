//! Decides intents with Cedar.

mod request;

use std::collections::{BTreeSet, HashMap, HashSet};

use cedar_policy::{
    ActionConstraint, AuthorizationError, Authorizer, Diagnostics, Effect, Entities, EntityUid,
    Policy, PolicyId, PolicySet, Request,
};
pub use gec_core::{Question, Verdict};
use gec_records::event::session::CedarOutcome;
use gec_records::{Name, name};
use miette::Diagnostic;

use self::request::{action_of, request};

const NAMING: [&str; 3] = ["id", "record_id", "prd_id"];
const HEM_REQUIRED: &str = "hem_required";
const WITNESSED: &str = "witnessed";

/// A policy set that has been checked, with what its annotations say.
#[derive(Default)]
pub struct Cedar {
    /// The policies whose scope takes any action.
    general: Slice,
    /// The others, under each action that they name. No entity has a parent, so they apply to no more.
    by_action: HashMap<EntityUid, Slice>,
    /// What each policy yields when it decides, and its place in the text.
    verdicts: HashMap<PolicyId, (usize, Verdict)>,
    /// The policies whose permits are witnessed before they are released.
    witnessed: HashSet<Name>,
}

#[derive(Default)]
struct Slice {
    set: PolicySet,
    /// The members of `context` that they name, and whether they may read others.
    reads: BTreeSet<String>,
    may_read_all: bool,
}

impl Slice {
    fn add(&mut self, policy: &Policy, reads: Option<&[String]>) -> Result<(), String> {
        self.may_read_all |= reads.is_none();
        self.reads.extend(reads.unwrap_or_default().iter().cloned());
        self.set.add(policy.clone()).map_err(|error| error.to_string())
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
        let mut cedar = Self::default();
        let mut names = HashSet::new();
        for policy in set.policies() {
            let verdict = verdict_of(policy)?;
            if !names.insert(verdict.policy) {
                return Err(format!("two policies have the id `{}`", verdict.policy));
            }
            match (policy.effect(), policy.annotation(WITNESSED)) {
                (_, None) => {}
                (Effect::Permit, Some("" | "true")) => _ = cedar.witnessed.insert(verdict.policy),
                _ => {
                    let id = verdict.policy;
                    return Err(format!(
                        "policy `{id}`: @witnessed goes on a permit, with no value"
                    ));
                }
            }
            let place =
                AsRef::<str>::as_ref(policy.id()).trim_start_matches("policy").parse().unwrap_or(0);
            cedar.verdicts.insert(policy.id().clone(), (place, verdict));
            let reads = members_read(&policy.to_string());
            let actions = match policy.action_constraint() {
                ActionConstraint::Any => {
                    cedar.general.add(policy, reads.as_deref())?;
                    continue;
                }
                ActionConstraint::Eq(action) => HashSet::from([action]),
                ActionConstraint::In(actions) => HashSet::from_iter(actions),
            };
            for action in actions {
                cedar.by_action.entry(action).or_default().add(policy, reads.as_deref())?;
            }
        }
        Ok(cedar)
    }

    pub fn asks_for_witness(&self, policy: Name) -> bool {
        self.witnessed.contains(&policy)
    }

    /// Whether the answer to `question` may depend on this member of the context.
    pub fn reads(&self, question: &Question<'_>, member: &str) -> bool {
        action_of(question).is_some_and(|action| self.reads_for(question, &action, member))
    }

    fn reads_for(&self, question: &Question<'_>, action: &EntityUid, member: &str) -> bool {
        question.constraints.iter().any(|text| !text.is_empty())
            || self.slices(action).any(|slice| slice.may_read_all || slice.reads.contains(member))
    }

    fn slices(&self, action: &EntityUid) -> impl Iterator<Item = &Slice> + Clone {
        std::iter::once(&self.general).chain(self.by_action.get(action))
    }

    /// The gravest policy that applies, and of those the first. None if no policy does.
    fn evaluate(&self, action: &EntityUid, request: &(Request, Entities)) -> Option<Verdict> {
        let gravity = |verdict: &Verdict| match verdict.outcome {
            CedarOutcome::Deny => 0,
            CedarOutcome::HemRouted => 1,
            CedarOutcome::Permit if self.asks_for_witness(verdict.policy) => 2,
            CedarOutcome::Permit => 3,
        };
        let rank = |(place, verdict): &(usize, Verdict)| (gravity(verdict), *place);
        let gravest = |slice: &Slice| {
            let response = Authorizer::new().is_authorized(&request.0, &slice.set, &request.1);
            self.applying(response.diagnostics()).min_by_key(rank)
        };
        self.slices(action).filter_map(gravest).min_by_key(rank).map(|(_, verdict)| verdict)
    }

    /// Cedar gives the `forbid`s that hold as its reason, or if there are none the `permit`s.
    fn applying(&self, diagnostics: &Diagnostics) -> impl Iterator<Item = (usize, Verdict)> {
        let known = |id| self.verdicts.get(id).copied();
        // Cedar skips a policy that fails. One that might have stopped the action must stop it.
        let failed = diagnostics
            .errors()
            .filter_map(move |AuthorizationError::PolicyEvaluationError(e)| known(e.policy_id()));
        let failed = failed.filter(|(_, verdict)| verdict.outcome != CedarOutcome::Permit);
        let failed = failed
            .map(|(place, verdict)| (place, Verdict { outcome: CedarOutcome::Deny, ..verdict }));
        diagnostics.reason().filter_map(known).chain(failed)
    }
}

/// Building the context costs as much as deciding, so what no policy reads is left out. None unless
/// every `context` in the text, even in a comment, is `context.name` or `context has name`.
fn members_read(text: &str) -> Option<Vec<String>> {
    let member = |after: &str| {
        let rest = after.strip_prefix('.').or_else(|| after.strip_prefix(" has "))?;
        let name = rest.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next()?;
        (!name.is_empty()).then(|| name.to_owned())
    };
    let uses = text.match_indices("context").map(|(at, word)| member(&text[at + word.len()..]));
    uses.collect::<Option<HashSet<_>>>().map(Vec::from_iter)
}

fn verdict_of(policy: &Policy) -> Result<Verdict, String> {
    let label = policy.annotation("id").unwrap_or(policy.id().as_ref());
    // A misspelt @hem_required would otherwise permit without asking anyone.
    let is_known = |key: &str| {
        NAMING.contains(&key) || [HEM_REQUIRED, WITNESSED, "description"].contains(&key)
    };
    if let Some((key, _)) = policy.annotations().find(|(key, _)| !is_known(key)) {
        return Err(format!(
            "policy {label:?}: @{key} is not one of @id, @description, @hem_required, @prd_id, \
             @record_id, @witnessed"
        ));
    }
    let name = |key: &str, value: &str| {
        value.parse::<Name>().map_err(|error| format!("policy {label:?}: @{key}: {error}"))
    };
    let optional = |key| policy.annotation(key).map(|value| name(key, value)).transpose();
    let outcome = match (policy.effect(), policy.annotation(HEM_REQUIRED)) {
        (Effect::Permit, None) => CedarOutcome::Permit,
        (Effect::Permit, Some("" | "true")) => CedarOutcome::HemRouted,
        (Effect::Forbid, None) => CedarOutcome::Deny,
        _ => {
            return Err(format!("policy {label:?}: @hem_required goes on a permit, with no value"));
        }
    };
    Ok(Verdict {
        outcome,
        policy: name("id", label)?,
        record_id: optional("record_id")?,
        prd_id: optional("prd_id")?,
    })
}

impl Cedar {
    /// Refuses constraints that are not policies, or that could permit anything.
    pub fn check_constraints(constraints: &str) -> Result<(), String> {
        if constraints.bytes().filter(|byte| b"([{".contains(byte)).count() > 64 {
            return Err("they may have at most 64 opening brackets".into());
        }
        let parsed = Self::parse(constraints)?;
        let forbids = |(_, verdict): &(usize, Verdict)| verdict.outcome == CedarOutcome::Deny;
        match !parsed.verdicts.is_empty() && parsed.verdicts.values().all(forbids) {
            true => Ok(()),
            false => Err("they must be one or more `forbid` policies".into()),
        }
    }

    pub fn decide(&self, question: &Question<'_>) -> Verdict {
        let deny =
            |policy| Verdict { outcome: CedarOutcome::Deny, policy, record_id: None, prd_id: None };
        let asked = action_of(question).and_then(|action| {
            let is_read = |key: &str| self.reads_for(question, &action, key);
            Some((request(question, action.clone(), &is_read)?, action.clone()))
        });
        let Some((request, action)) = asked else { return deny(name!("gec:unreadable-request")) };
        for text in question.constraints.into_iter().filter(|text| !text.is_empty()) {
            let Ok(constraints) = Self::parse(text) else { return deny(name!("gec:constraint")) };
            if let Some(verdict) = constraints.evaluate(&action, &request) {
                let named = Name::new(&format!("constraint:{}", verdict.policy));
                return Verdict { policy: named.unwrap_or(name!("gec:constraint")), ..verdict };
            }
        }
        self.evaluate(&action, &request).unwrap_or(deny(name!("gec:default-deny")))
    }
}

#[cfg(test)]
mod tests {
    use gec_records::{Time, Uuid};

    use super::*;

    fn outcome(policies: &str, constraint: &str) -> CedarOutcome {
        let question = Question {
            agent_id: name!("agent"),
            action: name!("pay"),
            so_id: Uuid([1; 16]),
            so_type_id: name!("order"),
            state: name!("open"),
            mission_ref: Some(name!("m")),
            now: Time::from_seconds(7),
            idp: None,
            constraints: [constraint, ""],
        };
        Cedar::parse(policies).unwrap().decide(&question).outcome
    }

    #[test]
    fn a_policy_applies_to_just_the_actions_that_its_scope_names() {
        let named = [
            r#"== Action::"pay""#,
            r#"in Action::"pay""#,
            r#"in [Action::"a", Action::"pay", Action::"pay"]"#,
        ];
        let others =
            [r#"== Action::"Pay""#, r#"in [Action::"a"]"#, "in []", r#"== A::Action::"pay""#];
        let all = "permit (principal, action, resource);";
        for scope in named.into_iter().chain(others) {
            let rule =
                format!("(principal, action {scope}, resource) when {{ context.time == 7 }};");
            let outcomes = [
                outcome(&format!("permit {rule}"), ""),
                outcome(&format!("{all} @hem_required permit {rule}"), ""),
                outcome(&format!("{all} forbid {rule}"), ""),
                outcome(all, &format!("forbid {rule}")),
                outcome(&format!("permit {rule} forbid (principal, action, resource);"), ""),
            ];
            use CedarOutcome::*;
            let expected = match named.contains(&scope) {
                true => [Permit, HemRouted, Deny, Deny, Deny],
                false => [Deny, Permit, Permit, Permit, Deny],
            };
            assert_eq!(outcomes, expected, "{scope}");
        }
    }

    #[test]
    fn a_policy_sees_what_it_reads_however_it_is_spelt() {
        let permit = "permit (principal, action, resource) when { context.time == 7 };";
        assert_eq!(members_read(permit).unwrap(), ["time"]);
        for condition in [
            "context has mission_ref",
            "context  has mission_ref",
            "context has\nmission_ref",
            "context has // a comment\n mission_ref",
            r#"context has "mission_\u{72}ef""#,
            "(context) has mission_ref",
            "{all: context}.all has mission_ref",
            r#"context.mission_ref == "m""#,
            r#"context. mission_ref == "m""#,
            r#"context["mission_ref"] == "m""#,
            r#"context == {action: "pay", time: 7, mission_ref: "m", metadata: {},
                rounded_up: {}, rounded_down: {}}"#,
        ] {
            // A `forbid` that fails denies too, so its negation shows that it did not fail.
            for (clause, expected) in
                [("when", CedarOutcome::Deny), ("unless", CedarOutcome::Permit)]
            {
                let forbid =
                    format!("forbid (principal, action, resource) {clause} {{ {condition} }};");
                assert_eq!(outcome(&format!("{permit}{forbid}"), ""), expected, "{forbid}");
                assert_eq!(outcome(permit, &forbid), expected, "as a constraint: {forbid}");
            }
        }
    }
}
