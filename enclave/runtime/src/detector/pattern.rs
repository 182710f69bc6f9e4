//! An operator's pattern, matched with a count of the steps that it takes.
//!
//! The `regex` crate finds the same matches and cannot be interrupted, and finding all of them can
//! take it time in the square of the text's length.

use std::error::Error;
use std::ops::Range;

use regex_automata::nfa::thompson::{NFA, State, WhichCaptures};
use regex_automata::util::primitives::StateID;

const COMPILED_BYTES: usize = 256 << 10;

pub struct Pattern {
    nfa: NFA,
    /// The bytes that a match can begin with.
    first: [bool; 256],
}

/// Matches in progress, the preferred first, each with where it began.
type Threads = Vec<(StateID, usize)>;

/// What a search needs, and how many steps all searches have taken.
#[derive(Default)]
pub struct Searcher {
    pub steps: u64,
    /// For each state, the last round in which it was reached.
    reached: Vec<u64>,
    round: u64,
    stack: Vec<StateID>,
}

fn after(state: &State, byte: u8) -> Option<StateID> {
    match state {
        State::ByteRange { trans } => trans.matches_byte(byte).then_some(trans.next),
        State::Sparse(all) => all.matches_byte(byte),
        State::Dense(all) => all.matches_byte(byte),
        _ => None,
    }
}

impl Pattern {
    pub fn new(regex: &str) -> Result<Self, String> {
        let config =
            NFA::config().nfa_size_limit(Some(COMPILED_BYTES)).which_captures(WhichCaptures::None);
        let nfa = NFA::compiler().configure(config).build(regex).map_err(|error| {
            // The lines before the last draw the pattern.
            let why = error.source().map_or_else(|| error.to_string(), ToString::to_string);
            why.lines().last().unwrap_or_default().to_owned()
        })?;
        let begin = |place| {
            let mut threads = Threads::new();
            let mut searcher = Searcher { round: 1, ..Searcher::default() };
            searcher.reach(&nfa, (nfa.start_anchored(), 0), place, &mut threads);
            threads.into_iter().map(|(id, _)| nfa.state(id)).collect::<Vec<_>>()
        };
        if begin(Some((&[], 0))).iter().any(|state| matches!(state, State::Match { .. })) {
            return Err("it matches empty text".into());
        }
        let states = begin(None);
        let first = std::array::from_fn(|at| states.iter().any(|it| after(it, at as u8).is_some()));
        Ok(Self { nfa, first })
    }
}

impl Searcher {
    /// Adds each match. Once `limit` steps have been taken, all the text that is left counts as
    /// one, so that what could not be searched is not logged either.
    pub fn find(
        &mut self,
        pattern: &Pattern,
        text: &str,
        limit: u64,
        add: &mut dyn FnMut(Range<usize>),
    ) {
        let mut from = 0;
        while let Some(found) = self.next_match(pattern, text, from, limit) {
            from = found.end.max(found.start + 1);
            if !found.is_empty() {
                add(found);
            }
        }
    }

    /// The leftmost match, and of those the one that the pattern prefers.
    fn next_match(
        &mut self,
        Pattern { nfa, first }: &Pattern,
        text: &str,
        mut at: usize,
        limit: u64,
    ) -> Option<Range<usize>> {
        let (bytes, mut found) = (text.as_bytes(), None::<Range<usize>>);
        let (mut threads, mut next) = (Threads::new(), Threads::new());
        loop {
            if threads.is_empty() {
                if found.is_some() {
                    return found;
                }
                at += bytes.get(at..)?.iter().position(|byte| first[usize::from(*byte)])?;
                self.round += 1;
            }
            if self.steps > limit {
                let earliest = threads.first().map_or(at, |(_, start)| *start);
                return Some(text.floor_char_boundary(earliest)..text.len());
            }
            if found.is_none() {
                self.reach(nfa, (nfa.start_anchored(), at), Some((bytes, at)), &mut threads);
            }
            self.round += 1;
            for (id, start) in threads.drain(..) {
                let state = nfa.state(id);
                if let State::Match { .. } = state {
                    found = Some(start..at);
                    break;
                } else if let Some(to) = bytes.get(at).and_then(|byte| after(state, *byte)) {
                    self.reach(nfa, (to, start), Some((bytes, at + 1)), &mut next);
                }
            }
            (threads, next, at) = (next, threads, at + 1);
        }
    }

    /// Adds the states that `id` leads to without taking a byte. With no `place` in a text, every
    /// assertion holds.
    fn reach(
        &mut self,
        nfa: &NFA,
        (id, start): (StateID, usize),
        place: Option<(&[u8], usize)>,
        threads: &mut Threads,
    ) {
        self.reached.resize(self.reached.len().max(nfa.states().len()), 0);
        self.stack.push(id);
        while let Some(id) = self.stack.pop() {
            self.steps += 1;
            if std::mem::replace(&mut self.reached[id.as_usize()], self.round) == self.round {
                continue;
            }
            match nfa.state(id) {
                State::Look { look, next } => {
                    let holds = |(text, at)| nfa.look_matcher().matches(*look, text, at);
                    self.stack.extend(place.is_none_or(holds).then_some(*next));
                }
                State::Union { alternates } => self.stack.extend(alternates.iter().rev()),
                State::BinaryUnion { alt1, alt2 } => self.stack.extend([alt2, alt1]),
                State::Capture { next, .. } => self.stack.push(*next),
                _ => threads.push((id, start)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn found(regex: &str, text: &str, limit: u64) -> Option<Vec<Range<usize>>> {
        let (pattern, mut all) = (Pattern::new(regex).ok()?, Vec::new());
        Searcher::default().find(&pattern, text, limit, &mut |range| all.push(range));
        Some(all)
    }

    fn regexes() -> impl Strategy<Value = String> {
        let atoms = ["a", "b", "é", "1", ".", r"\d", r"\b", r"\B", "^", "$", "[^a]", "(?i:A)", " "];
        let atom = prop::sample::select(atoms.to_vec()).prop_map(str::to_owned);
        atom.prop_recursive(4, 16, 2, |inner| {
            let repeats = prop::sample::select(vec!["*", "+", "?", "*?", "+?", "{2}", "{1,3}"]);
            prop_oneof![
                (inner.clone(), inner.clone()).prop_map(|(a, b)| a + &b),
                (inner.clone(), inner.clone()).prop_map(|(a, b)| format!("({a}|{b})")),
                (inner, repeats).prop_map(|(a, repeat)| format!("(?:{a}){repeat}")),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn it_finds_what_the_regex_crate_finds(regex in regexes(), text in "[abéA1 ]{0,12}") {
            let oracle = regex::Regex::new(&regex).unwrap();
            let matches = oracle.find_iter(&text).filter(|it| !it.is_empty()).map(|it| it.range());
            let expected = (!oracle.is_match("")).then(|| matches.collect::<Vec<_>>());
            prop_assert_eq!(found(&regex, &text, u64::MAX), expected);
        }

        #[test]
        fn a_search_that_is_cut_short_misses_nothing(
            regex in regexes(), text in "[abéA1 ]{0,12}", limit in 0..40u64,
        ) {
            let cut = found(&regex, &text, limit).unwrap_or_default();
            prop_assert!(cut.iter().all(|range| text.get(range.clone()).is_some()));
            for whole in found(&regex, &text, u64::MAX).unwrap_or_default() {
                prop_assert!(cut.iter().any(|it| it.start <= whole.start && whole.end <= it.end));
            }
        }
    }
}
