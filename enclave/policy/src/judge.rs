//! Puts a question to the rules, with the facts that they read.

use std::cell::{Cell, OnceCell};
use std::sync::atomic::Ordering::Relaxed;

use cedar_policy::{AuthorizationError, Authorizer, Entities, EntityUid, PolicySet, Request};
use gec_core::limits::STEPS_IN_A_DECISION;
use gec_core::{Addition, Facts, Judgement, NoFacts, Question, Topic, Verdict};
use gec_records::event::history::{Limit, Measure, Per};
use gec_records::event::session::CedarOutcome;
use gec_records::json::{Json, Kind};
use gec_records::{Amount, Name, argument, name};

use crate::cost::Sizes;
use crate::reads::Reads;
use crate::request::{Scene, VIEWS_OF_METADATA, action_of};
use crate::rule::Rule;
use crate::{Cedar, Declared, Slice};

/// Denies what no policy permits.
pub const DEFAULT_DENY: Name = name!("gec:default-deny");
/// Denies what the rules could take too long over.
pub const TOO_MUCH_WORK: Name = name!("gec:too-much-work");
const UNREADABLE: Name = name!("gec:unreadable-request");
const CONSTRAINT: Name = name!("gec:constraint");
const TOO_LARGE: Name = name!("gec:too-large-to-read");
const MARKER: &str = "[REDACTED:";

/// A rule that holds, or that could not be evaluated and why.
struct Applying<'c> {
    rule: &'c Rule,
    failure: Option<String>,
}

impl Applying<'_> {
    /// Cedar skips a policy that fails. One that might have stopped the action must stop it.
    fn verdict(&self) -> Option<Verdict> {
        match (&self.failure, self.rule.verdict) {
            (None, verdict) => Some(verdict),
            (Some(_), verdict) if verdict.outcome == CedarOutcome::Permit => None,
            (Some(_), verdict) => Some(Verdict { outcome: CedarOutcome::Deny, ..verdict }),
        }
    }
}

fn deciding<'a, 'c>(all: impl IntoIterator<Item = &'a Applying<'c>>) -> Option<&'a Applying<'c>> {
    let with_a_say = all.into_iter().filter(|it| it.verdict().is_some());
    with_a_say.min_by_key(|it| it.rule.rank(it.failure.is_some()))
}

fn denial(policy: Name) -> Verdict {
    Verdict { outcome: CedarOutcome::Deny, policy, record_id: None, prd_id: None }
}

fn too_much_work() -> (Judgement, Option<String>) {
    let why = "the rules could take too long over arguments of this size; use shorter ones, or \
               fewer and simpler `like` patterns";
    (denial(TOO_MUCH_WORK).into(), Some(why.into()))
}

/// One question to one policy set, whose histories and zones its constraints can read too.
pub struct Hearing<'a> {
    pub cedar: &'a Cedar,
    pub question: &'a Question<'a>,
    pub facts: &'a dyn Facts,
    pub action: EntityUid,
    pub arguments: Json<'a>,
    sizes: OnceCell<Sizes>,
    steps: Cell<u64>,
}

impl Cedar {
    /// As in a deployment that has no past, no lists and no groups.
    pub fn decide(&self, question: &Question<'_>) -> Verdict {
        self.judge(question, &NoFacts).verdict
    }

    pub fn judge(&self, question: &Question<'_>, facts: &dyn Facts) -> Judgement {
        self.explain(question, facts).0
    }

    /// With the error, if a denial comes of one. That may quote the arguments.
    pub fn explain(
        &self,
        question: &Question<'_>,
        facts: &dyn Facts,
    ) -> (Judgement, Option<String>) {
        let arguments = question.idp.and_then(|idp| idp.metadata.0).unwrap_or(Json::NULL);
        let hearing = action_of(question).map(|action| Hearing {
            cedar: self,
            question,
            facts,
            action,
            arguments,
            sizes: OnceCell::new(),
            steps: Cell::new(0),
        });
        let heard = hearing.and_then(|hearing| hearing.hold());
        let (judgement, failure) = heard.unwrap_or_else(|| (denial(UNREADABLE).into(), None));
        (Judgement { failed: failure.is_some(), ..judgement }, failure)
    }
}

impl Hearing<'_> {
    fn hold(&self) -> Option<(Judgement, Option<String>)> {
        let mut constraints = Vec::new();
        let mut take =
            |text: &str| constraints.extend((!text.is_empty()).then(|| Cedar::parse(text)));
        self.question.constraints.into_iter().for_each(&mut take);
        self.facts.each_constraint(&mut take);
        let mut unjudged = None;
        for parsed in constraints {
            let Ok(rules) = parsed else { return Some((denial(CONSTRAINT).into(), None)) };
            if self.reads_a_hash(&rules, |slice| &slice.enforced) {
                return Some((denial(TOO_LARGE).into(), None));
            }
            if !self.can_afford(&rules, |slice| &slice.enforced) {
                return Some(too_much_work());
            }
            let request = self.request(&rules, None)?;
            unjudged = unjudged.or(self.unjudged(&rules, |slice| &slice.enforced));
            let applying = self.applying(&rules, |slice| &slice.enforced, &request);
            if let Some(Applying { rule, failure }) = deciding(&applying) {
                let policy = Name::new(&format!("constraint:{}", rule.verdict.policy));
                let verdict = Verdict { policy: policy.unwrap_or(CONSTRAINT), ..rule.verdict };
                return Some((Judgement { unjudged, ..verdict.into() }, failure.clone()));
            }
        }
        if self.reads_a_hash(self.cedar, |slice| &slice.enforced) {
            return Some((denial(TOO_LARGE).into(), None));
        }
        let (mut judgement, failure) = self.under_policy()?;
        if self.reads_a_hash(self.cedar, |slice| &slice.shadow) {
            let is_denied = judgement.verdict.outcome == CedarOutcome::Deny;
            judgement.shadow = (!is_denied).then_some(denial(TOO_LARGE));
        }
        Some((Judgement { unjudged: unjudged.or(judgement.unjudged), ..judgement }, failure))
    }

    /// It goes by what the rules name. A `forbid` that was shown the hash might simply not hold.
    fn reads_a_hash(&self, rules: &Cedar, pick: fn(&Slice) -> &PolicySet) -> bool {
        let is_read = |name: &str| {
            let policies = rules.slices(&self.action).flat_map(|slice| pick(slice).policies());
            let mut reads = policies.filter_map(|it| Some(&rules.rules.get(it.id())?.reads));
            reads.any(|reads| VIEWS_OF_METADATA.iter().any(|(view, _)| reads.name(view, name)))
        };
        let mut hashed = self.arguments.raw_members().filter(|(_, it)| argument::holds_hash(*it));
        argument::holds_hash(self.arguments) && hashed.any(|(name, _)| is_read(name))
    }

    fn under_policy(&self) -> Option<(Judgement, Option<String>)> {
        if !self.can_afford(self.cedar, |slice| &slice.enforced) {
            return Some(too_much_work());
        }
        let (cedar, request) = (self.cedar, self.request(self.cedar, None)?);
        let applying = self.applying(cedar, |slice| &slice.enforced, &request);
        let first = deciding(&applying);
        let verdict = first.and_then(Applying::verdict).unwrap_or(denial(DEFAULT_DENY));
        let mut failure = first.or(applying.first()).and_then(|it| it.failure.clone());
        let holding = || applying.iter().filter(|it| it.failure.is_none()).map(|it| it.rule);
        let mut judgement = Judgement {
            approvals: holding().map(|rule| rule.approvals).max().unwrap_or(1),
            expires_in: holding().filter_map(|rule| rule.expires_in).min(),
            unjudged: self.unjudged(cedar, |slice| &slice.enforced),
            ..verdict.into()
        };
        // A shadow rule changes no decision, not even by its cost.
        let shadows = match self.can_afford(cedar, |slice| &slice.shadow) {
            true => self.applying(cedar, |slice| &slice.shadow, &request),
            false => Vec::new(),
        };
        let mut shadow = deciding(applying.iter().chain(&shadows)).and_then(Applying::verdict);

        let declared = cedar.declared.iter().enumerate();
        for (history, declared) in declared.filter(|(_, it)| it.counts(&self.question.action)) {
            let (amount, is_enforced) = (declared.amount(self.arguments), declared.is_enforced);
            let unknown = self.unknown_in_addition(declared);
            if amount.is_some() || unknown.is_some() {
                judgement.unjudged = judgement.unjudged.or(unknown.filter(|_| is_enforced));
                judgement.additions.push(Addition { history, amount, is_enforced }).ok()?;
            } else if !is_enforced {
                shadow = Some(denial(declared.policy));
            } else if judgement.verdict.outcome != CedarOutcome::Deny || failure.is_some() {
                // Otherwise a negative amount would win back what had been spent.
                let (name, argument) = (declared.history.name, declared.argument.join("."));
                failure =
                    Some(format!("`{name}` sums `{argument}`, which must be a decimal from 0"));
                (judgement.verdict, shadow) = (denial(declared.policy), None);
            }
        }
        let is_denied = judgement.verdict.outcome == CedarOutcome::Deny;
        let can_differ = !is_denied || judgement.verdict.policy == DEFAULT_DENY;
        judgement.shadow =
            shadow.filter(|it| can_differ && it.outcome != judgement.verdict.outcome);
        if is_denied && failure.is_none() {
            judgement.limit = self.limit_met(first.map(|it| it.rule));
        }
        Some((judgement, failure))
    }

    /// Takes the cost of asking these rules from what one decision may cost, if that much is left.
    fn can_afford(&self, rules: &Cedar, pick: fn(&Slice) -> &PolicySet) -> bool {
        let mut steps = 0;
        for slice in rules.slices(&self.action).filter(|slice| slice.cost.steps(1) > 0) {
            let sizes = self.sizes.get_or_init(|| Sizes::of(self.question, self.arguments));
            let each = pick(slice).policies().filter_map(|policy| rules.rules.get(policy.id()));
            // What is redacted has another length now, and a rule that reads it is not judged again.
            for rule in
                each.filter(|it| it.cost.steps(1) > 0 && self.unknown_in(&it.reads).is_none())
            {
                steps = rule.cost.steps(sizes.longest_in(&rule.reads)).saturating_add(steps);
            }
        }
        let total = self.steps.get().saturating_add(steps);
        if total > STEPS_IN_A_DECISION && !self.cedar.is_unbounded {
            return false;
        }
        self.steps.set(total);
        self.cedar.steps.fetch_add(steps, Relaxed);
        true
    }

    fn request(&self, rules: &Cedar, without: Option<Name>) -> Option<(Request, Entities)> {
        let mut slices = rules.slices(&self.action).map(|slice| &slice.reads);
        Scene { hearing: self, reads: [slices.next(), slices.next()], without }.request()
    }

    /// Cedar gives the `forbid`s that hold as its reason, or if there are none the `permit`s.
    fn applying<'c>(
        &self,
        rules: &'c Cedar,
        pick: fn(&Slice) -> &PolicySet,
        (request, entities): &(Request, Entities),
    ) -> Vec<Applying<'c>> {
        let mut all = Vec::new();
        for set in rules.slices(&self.action).map(pick).filter(|set| !set.is_empty()) {
            let response = Authorizer::new().is_authorized(request, set, entities);
            let failed = response.diagnostics().errors().map(
                |AuthorizationError::PolicyEvaluationError(e)| {
                    (e.policy_id(), Some(e.inner().to_string()))
                },
            );
            for (id, failure) in response.diagnostics().reason().map(|id| (id, None)).chain(failed)
            {
                let rule =
                    rules.rules.get(id).filter(|rule| self.unknown_in(&rule.reads).is_none());
                all.extend(rule.map(|rule| Applying { rule, failure }));
            }
        }
        all
    }

    fn unjudged(&self, rules: &Cedar, pick: fn(&Slice) -> &PolicySet) -> Option<Topic> {
        let slices =
            rules.slices(&self.action).filter(|slice| self.unknown_in(&slice.reads).is_some());
        let policies = slices.flat_map(|slice| pick(slice).policies());
        let unknown = policies.filter_map(|it| self.unknown_in(&rules.rules.get(it.id())?.reads));
        // Of several, always the same one.
        unknown.min()
    }

    fn unknown_in(&self, reads: &Reads) -> Option<Topic> {
        let lacks = |topic| (!self.facts.knows(topic)).then_some(topic);
        let declared = self.cedar.declared.iter();
        let mut read = declared.filter(|it| reads.name("history", it.history.name.as_str()));
        let topics = [Topic::Originals, Topic::Lists, Topic::EndUser, Topic::Groups];
        let is_read = |topic: &Topic| match topic {
            Topic::Originals => self.reads_a_marker(reads),
            Topic::Lists => reads.member("lists"),
            Topic::EndUser => {
                reads.member("end_user") && self.facts.end_user_in_mandate().is_some()
            }
            Topic::Groups => reads.groups,
            Topic::History(_) => false,
        };
        topics.into_iter().filter_map(lacks).find(is_read).or_else(|| {
            read.find_map(|it| {
                let adds = it.counts(&self.question.action).then(|| self.unknown_in_addition(it));
                adds.flatten().or(lacks(Topic::History(it.history.per)))
            })
        })
    }

    fn unknown_in_addition(&self, declared: &Declared) -> Option<Topic> {
        let is_hidden = |name: &String| match self.arguments.get(name) {
            Some(value) => value.as_str().contains(MARKER),
            None => self.hides_names(),
        };
        if !self.facts.knows(Topic::Originals) && declared.argument.first().is_some_and(is_hidden) {
            return Some(Topic::Originals);
        }
        // It would be counted for a user who only seems to be new.
        let users = Topic::History(Per::User);
        (declared.history.per == Per::User && !self.facts.knows(users)).then_some(users)
    }

    fn hides_names(&self) -> bool {
        self.arguments.kind() == Kind::String
            || self.arguments.members().any(|(name, _)| name.to_string().contains(MARKER))
    }

    fn reads_a_marker(&self, reads: &Reads) -> bool {
        let goal = self.question.idp.and_then(|idp| idp.declared_goal.0);
        let marked =
            || self.arguments.members().filter(|(_, value)| value.as_str().contains(MARKER));
        let in_view = |view| {
            marked().any(|(name, _)| reads.name(view, &name.to_string()))
                || (self.hides_names()
                    && reads.misses(view, |name| self.arguments.get(name).is_some()))
        };
        VIEWS_OF_METADATA.iter().any(|(view, _)| in_view(view))
            || (reads.member("goal")
                && goal.is_some_and(|it| it.description.to_string().contains(MARKER)))
    }

    /// With this call, except that nothing has formerly happened by being asked for.
    pub fn total(&self, declared: &Declared) -> Option<Amount> {
        let adds =
            declared.history.measure != Measure::Formerly && declared.counts(&self.question.action);
        let own = adds.then(|| declared.amount(self.arguments)).flatten();
        Some(self.facts.total(&declared.history)?.plus(own.unwrap_or(Amount::ZERO)))
    }

    /// The history without which `rule`, or the want of any rule, would not have denied.
    fn limit_met(&self, rule: Option<&Rule>) -> Option<Limit> {
        let is_read = |declared: &&Declared| {
            let name = declared.history.name.as_str();
            let by_any =
                || self.cedar.slices(&self.action).any(|it| it.reads.name("history", name));
            rule.map_or_else(by_any, |rule| rule.reads.name("history", name))
        };
        let read: Vec<_> = self.cedar.declared.iter().filter(is_read).collect();
        let is_decisive = |declared: &&&Declared| {
            let can_afford = self.can_afford(self.cedar, |slice| &slice.enforced);
            let request = can_afford.then(|| self.request(self.cedar, Some(declared.history.name)));
            let Some(request) = request.flatten() else { return false };
            let applying = self.applying(self.cedar, |slice| &slice.enforced, &request);
            deciding(&applying).map(|it| it.rule.verdict) != rule.map(|rule| rule.verdict)
        };
        let met = match (rule, &read[..]) {
            (Some(_), [only]) => only,
            _ => read.iter().find(is_decisive).or(rule.and(read.first()))?,
        };
        Some(Limit { history: met.history, total: self.total(met)? })
    }
}
