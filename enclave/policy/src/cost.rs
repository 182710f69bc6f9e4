//! The most work that a rule can do on a caller's text. Cedar cannot be interrupted, so this is
//! worked out before it is asked.

use std::collections::BTreeMap;

use gec_core::Question;
use gec_records::Name;
use gec_records::json::Json;

use crate::reads::{Reads, tokens};
use crate::request::VIEWS_OF_METADATA;

/// Of comparing two sets, for each byte of their members.
const OF_SETS: u64 = 4;

#[derive(Default, Clone, Copy)]
pub struct Cost {
    for_a_byte: u64,
    /// A rule can also work on a string of its own.
    longest_literal: usize,
}

impl Cost {
    pub fn of(policy: &str) -> Self {
        let mut cost = Self::default();
        for pair in tokens(policy).windows(2) {
            match *pair {
                ["like", pattern] => cost.for_a_byte += of_like(pattern),
                [".", "containsAll" | "containsAny"] => cost.for_a_byte += OF_SETS,
                [_, literal] if literal.starts_with('"') => {
                    cost.longest_literal = cost.longest_literal.max(literal.len())
                }
                _ => {}
            }
        }
        cost
    }

    pub fn add(&mut self, other: Self) {
        self.for_a_byte += other.for_a_byte;
        self.longest_literal = self.longest_literal.max(other.longest_literal);
    }

    /// For values of which the longest has `bytes`.
    pub fn steps(self, bytes: usize) -> u64 {
        self.for_a_byte.saturating_mul(bytes.max(self.longest_literal) as u64)
    }
}

/// How long the things are that a caller chooses.
pub struct Sizes {
    arguments: BTreeMap<String, usize>,
    all_arguments: usize,
    goal: usize,
}

impl Sizes {
    pub fn of(question: &Question<'_>, arguments: Json<'_>) -> Self {
        let goal = question.idp.and_then(|idp| idp.declared_goal.0);
        let members = arguments.members();
        Self {
            arguments: members
                .filter_map(|(name, it)| Some((name.as_str()?.to_owned(), it.as_bytes().len())))
                .collect(),
            all_arguments: arguments.as_bytes().len(),
            goal: goal.map_or(0, |goal| goal.description.chars().count()),
        }
    }

    /// Of the values that a rule reads.
    pub fn longest_in(&self, reads: &Reads) -> usize {
        let in_view = |(view, _): &(&str, _)| match reads.names(view) {
            Some(names) => names.filter_map(|name| self.arguments.get(name).copied()).max(),
            None => Some(self.all_arguments),
        };
        let goal = reads.member("goal").then_some(self.goal);
        VIEWS_OF_METADATA.iter().filter_map(in_view).chain(goal).fold(Name::MAX, usize::max)
    }
}

/// Cedar tries what follows a `*` at each place of the text. The tries that get as far as one
/// character all began with the part's first, so there are no more than the part has of that.
fn of_like(quoted: &str) -> u64 {
    let pattern = quoted.strip_prefix('"').and_then(|it| it.strip_suffix('"')).unwrap_or(quoted);
    let tries = |part: &str| part.chars().filter(|it| part.starts_with(*it)).count();
    // An escape can spell a character in two ways, or a star that ends no part.
    let most = match pattern.contains('\\') {
        true => pattern.len(),
        false => pattern.split('*').skip(1).map(tries).max().unwrap_or(0),
    };
    1 + most as u64
}
