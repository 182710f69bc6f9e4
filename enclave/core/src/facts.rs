//! Puts an intent to the policies, with what the core knows of its session.

use gec_records::event::history::{END_USERS, History, Per};
use gec_records::event::session::{CedarOutcome, Idp};
use gec_records::json::Text;
use gec_records::{Amount, Name, Time, Uuid, name};

use crate::log::Gec;
use crate::memory::Memory;
use crate::refusal::Result;
use crate::state::{Constrained, Session, State, Tag};
use crate::{Facts, Judgement, Platform, Question, Topic, Verdict};

/// How an intent is put, where that is not as when it is submitted.
#[derive(Default, Clone, Copy)]
pub(crate) struct Putting<'a> {
    /// The escalation that it waits in. Constraints that spare this are left out.
    pub hem_id: Option<Uuid>,
    /// Whether it has markers in place of what the agent sent.
    pub has_markers: bool,
    /// Constraints to try it against, in place of those in force.
    pub only: Option<&'a str>,
}

struct SessionFacts<'a> {
    state: &'a State,
    memory: &'a Memory,
    session: &'a Session,
    now: Time,
    putting: Putting<'a>,
}

impl Facts for SessionFacts<'_> {
    /// A host that holds back a member's key must not thereby lift a ban or reset a limit.
    fn knows(&self, topic: Topic) -> bool {
        let members = &self.memory.members;
        match topic {
            Topic::Originals => !self.putting.has_markers,
            Topic::Lists => !members.lacks_listed,
            Topic::EndUser | Topic::History(Per::User) => !members.lacks_users,
            Topic::History(_) | Topic::Groups => true,
        }
    }

    fn groups(&self) -> &[Name] {
        self.state.principals.get(&self.session.agent_id).map_or(&[], |agent| &agent.groups)
    }

    fn total(&self, history: &History) -> Option<Amount> {
        let counter = self.state.counters.get(&self.session.counter_key(history)?);
        Some(counter.map_or(Amount::ZERO, |counter| counter.total(self.now)))
    }

    fn lists(&self) -> &[Name] {
        &self.state.lists
    }

    fn is_listed(&self, list: Name, value: Text<'_>) -> bool {
        self.state.find_member(list, value).is_some()
    }

    fn end_user_in_mandate(&self) -> Option<bool> {
        self.session.end_user.map(|(_, in_mandate)| in_mandate)
    }

    fn is_end_user(&self, value: Text<'_>) -> bool {
        let named = self.state.find_member(END_USERS, value);
        self.session.end_user.is_some_and(|(own, _)| named == Some(own))
    }

    fn each_constraint(&self, take: &mut dyn FnMut(&str)) {
        let (session, Putting { hem_id, only, .. }) = (self.session, self.putting);
        if only.is_some() {
            return;
        }
        // What binds a mandate or its holder binds whatever was delegated from it.
        let binds = |subject: Constrained| match subject {
            Constrained::Mandate(id) => session.is_under(id),
            Constrained::Agent(agent) => session.holders().contains(&agent),
            Constrained::Session(_) => false,
        };
        let in_force = self.state.constraints.iter().filter(|it| it.until > self.now);
        in_force
            .filter(|it| binds(it.subject) && (it.spares.is_none() || it.spares != hem_id))
            .for_each(|it| take(&it.policies));
    }
}

impl<P: Platform> Gec<'_, P> {
    /// A rule that cannot be judged denies.
    pub fn judge(
        &self,
        number: u64,
        action: Name,
        idp: Option<&Idp<'_>>,
        putting: Putting<'_>,
    ) -> Result<Judgement> {
        let (state, session) = (&*self.state, self.state.session(number)?);
        let (object, kind) = state.object(&session.so_id)?;
        let constraints = match putting.only {
            Some(only) => [only, ""],
            None if state.constraints.is_empty() => ["", ""],
            None => {
                [Constrained::Agent(Tag::of_name(session.agent_id)), Constrained::Session(number)]
                    .map(|subject| state.constraints_on(subject))
            }
        };
        let question = Question {
            agent_id: session.agent_id,
            action,
            so_id: session.so_id,
            so_type_id: kind.id,
            state: kind.state_name(object.state),
            mission_ref: session.mission_ref,
            now: self.now,
            idp,
            constraints,
        };
        let facts = SessionFacts { state, memory: self.memory, session, now: self.now, putting };
        let judgement = self.platform.judge(&question, &facts);
        Ok(match judgement.unjudged {
            None => judgement,
            Some(Topic::Originals) => denial(name!("gec:arguments-lost")),
            Some(_) => denial(name!("gec:member-keys-missing")),
        })
    }
}

/// By the GEC itself, for want of what a decision takes.
pub(crate) fn denial(policy: Name) -> Judgement {
    Verdict { outcome: CedarOutcome::Deny, policy, record_id: None, prd_id: None }.into()
}
