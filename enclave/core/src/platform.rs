//! What the core needs from the runtime around it.

use gec_records::buffer::Buffer;
use gec_records::event::history::History;
use gec_records::event::privacy::DetectionPattern;
use gec_records::event::session::{CedarOutcome, Idp};
use gec_records::json::{List, Text};
use gec_records::{Name, Time, Uuid};

use crate::{Facts, Judgement, Refusal};

pub trait Platform {
    /// Holds one message or record. Its capacity is the platform's business.
    type Buffer: Buffer + Default;

    /// Takes the policy set that [`Self::decide`] is to apply.
    fn load_policies(&mut self, policies: Text<'_>) -> Result<(), Refusal>;

    /// Refuses constraints that are not policies, or that could permit anything.
    fn check_constraints(&self, constraints: &str) -> Result<(), Refusal>;

    fn decide(&self, question: &Question<'_>) -> Verdict;

    /// What the core calls. An engine whose rules need no facts can leave it as it is.
    fn judge(&self, question: &Question<'_>, facts: &dyn Facts) -> Judgement {
        let mut verdict = self.decide(question);
        facts.each_constraint(&mut |policies| {
            let bound = self.decide(&Question { constraints: [policies, ""], ..*question });
            verdict = if bound.outcome == CedarOutcome::Deny { bound } else { verdict };
        });
        verdict.into()
    }

    /// What the policy set remembers.
    fn histories(&self) -> &[History] {
        &[]
    }

    /// Whether a permit by this policy is to be witnessed before the agent hears of it.
    fn asks_for_witness(&self, _policy: Name) -> bool {
        true
    }

    /// A running count of the work that policies and patterns have done on callers' text.
    fn steps(&self) -> u64 {
        0
    }

    /// Takes the operator's patterns, in place of the last. Refuses one that it cannot use.
    fn load_patterns(&mut self, patterns: List<'_, DetectionPattern<'_>>) -> Result<(), Refusal>;

    /// Every match in `text` of a pattern, or of a phrase that the caller marked for the subject
    /// with that number. They come in the order of their starts, and may overlap.
    fn find_personal_data<'a>(
        &self,
        text: &str,
        marked: impl Iterator<Item = (u8, Text<'a>)>,
    ) -> impl Iterator<Item = Found>;

    /// Writes the usual spelling of something that was found, if it was spelt in another way.
    fn respell(&self, _found: &str, _out: &mut Self::Buffer) {}

    /// False only if neither of the next two would find anything in this text or canonical JSON.
    fn may_hold_credentials(&self, _text: &str) -> bool {
        false
    }

    /// Whether this string or number is a credential, given the name that it stands under.
    fn is_credential(&self, _name: &str, _value: &str) -> bool {
        false
    }

    /// The credentials that are known by their form. They are in order, and do not overlap.
    fn find_credentials(&self, _text: &str) -> impl Iterator<Item = core::ops::Range<usize>> {
        core::iter::empty()
    }

    /// Whether the policy set may read or sum this member of the action's `metadata`.
    fn reads_argument(&self, _action: Name, _argument: Text<'_>) -> bool {
        true
    }
}

/// The pattern for payment cards, which alone is also applied to JSON numbers.
pub const CARD: Name = gec_records::name!("CARD");

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Found {
    pub range: core::ops::Range<usize>,
    pub finder: Finder,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finder {
    Pattern(Name),
    Marked(u8),
}

/// May this agent take this action on this object?
#[derive(Debug, Clone, Copy)]
pub struct Question<'a> {
    pub agent_id: Name,
    pub action: Name,
    pub so_id: Uuid,
    pub so_type_id: Name,
    pub state: Name,
    pub mission_ref: Option<Name>,
    pub now: Time,
    /// Absent when the GEC asks on the agent's behalf, as for a budget transfer.
    pub idp: Option<&'a Idp<'a>>,
    /// Further policies that bind the agent and the session. Either may be empty.
    pub constraints: [&'a str; 2],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Verdict {
    pub outcome: CedarOutcome,
    /// The policy that decided.
    pub policy: Name,
    pub record_id: Option<Name>,
    pub prd_id: Option<Name>,
}
