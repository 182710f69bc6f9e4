//! What a policy engine may ask the core besides the [`Question`](crate::Question), and all that it
//! answers.

use gec_records::event::history::{Counted, History, Limit, Measure, Per};
use gec_records::json::{Omit, Text};
use gec_records::{Amount, Name};

use crate::Verdict;
use crate::limits::HISTORIES;

/// What is known where an intent is decided. The defaults are those of a new deployment.
pub trait Facts {
    /// A rule that reads what is not known is left out, and the judgement says so.
    fn knows(&self, _: Topic) -> bool {
        true
    }

    /// Of the agent.
    fn groups(&self) -> &[Name] {
        &[]
    }

    /// What the permits in the window have added. None for a user's history, if there is no user.
    fn total(&self, history: &History) -> Option<Amount> {
        (history.per != Per::User).then_some(Amount::ZERO)
    }

    fn lists(&self) -> &[Name] {
        &[]
    }

    fn is_listed(&self, _list: Name, _value: Text<'_>) -> bool {
        false
    }

    /// If the session has an end user: whether its mandate names them.
    fn end_user_in_mandate(&self) -> Option<bool> {
        None
    }

    fn is_end_user(&self, _value: Text<'_>) -> bool {
        false
    }

    /// Hands over each text of `forbid` policies that binds, besides those of the question.
    fn each_constraint(&self, _take: &mut dyn FnMut(&str)) {}
}

/// The facts of a new deployment.
pub struct NoFacts;

impl Facts for NoFacts {}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    /// Those that have a marker in the log.
    Originals,
    History(Per),
    Lists,
    EndUser,
    Groups,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Judgement {
    pub verdict: Verdict,
    /// How many different people must approve, if any must.
    pub approvals: u64,
    /// The seconds that a permit lasts, if a rule says.
    pub expires_in: Option<u64>,
    /// Whether a denial comes of a rule that could not be evaluated.
    pub failed: bool,
    /// The history that the denying rule read.
    pub limit: Option<Limit>,
    /// What a permit would add to the histories.
    pub additions: heapless::Vec<Addition, HISTORIES>,
    /// The verdict with the shadow rules, where that has another outcome.
    pub shadow: Option<Verdict>,
    /// What a rule was left out for. Only a denial by another rule can then be relied on.
    pub unjudged: Option<Topic>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Addition {
    /// Its place among the policy set's histories.
    pub history: usize,
    /// None if the argument to be summed is not known.
    pub amount: Option<Amount>,
    /// False if only shadow rules use the history.
    pub is_enforced: bool,
}

impl Addition {
    /// As a permit records it.
    pub fn counted(&self, history: &History) -> Counted {
        let amount = Omit(self.amount.filter(|_| history.measure == Measure::Sum));
        Counted { history: history.name, amount }
    }
}

impl From<Verdict> for Judgement {
    fn from(verdict: Verdict) -> Self {
        Self {
            verdict,
            approvals: 1,
            expires_in: None,
            failed: false,
            limit: None,
            additions: heapless::Vec::new(),
            shadow: None,
            unjudged: None,
        }
    }
}
