//! What a policy can see of a request. Building the context costs as much as deciding, so the rest
//! is left out. It also tells whether a policy can be judged when some facts are unknown.

use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Reads {
    /// For each member of `context`, the names read within it. None if it may be all of them.
    members: BTreeMap<String, Option<BTreeSet<String>>>,
    may_read_all: bool,
    pub groups: bool,
}

impl Reads {
    /// Any use of `context` that is not plainly a path counts as reading all of it.
    pub fn of(policy: &str) -> Self {
        let (mut reads, tokens) = (Self::default(), tokens(policy));
        for at in 0..tokens.len() {
            match tokens[at..] {
                ["context", ".", member, "." | "has", name, ..]
                | ["context", "has", member, ".", name, ..]
                    if is_name(member) && is_name(name) =>
                {
                    reads.add(member, Some([name.to_owned()].into()))
                }
                ["context", ".", member, "[", quoted, "]", ..]
                | ["context", ".", member, "has", quoted, ..]
                    if is_name(member) && quoted.starts_with('"') && !quoted.contains('\\') =>
                {
                    reads.add(member, Some([quoted.trim_matches('"').to_owned()].into()))
                }
                ["context", "has", member, ..] if is_name(member) => {
                    reads.add(member, Some(BTreeSet::new()))
                }
                ["context", ".", member, ..] => reads.add(member, None),
                ["context", ..] => reads.may_read_all = true,
                ["Group", ..] => reads.groups = true,
                _ => {}
            }
        }
        reads
    }

    fn add(&mut self, member: &str, names: Option<BTreeSet<String>>) {
        match (self.members.entry(member.to_owned()).or_insert(Some(BTreeSet::new())), names) {
            (Some(known), Some(names)) => known.extend(names),
            (known, _) => *known = None,
        }
    }

    pub fn extend(&mut self, other: &Self) {
        self.may_read_all |= other.may_read_all;
        self.groups |= other.groups;
        other.members.iter().for_each(|(member, names)| self.add(member, names.clone()));
    }

    pub fn member(&self, member: &str) -> bool {
        self.may_read_all || self.members.contains_key(member)
    }

    pub fn name(&self, member: &str, name: &str) -> bool {
        let covers =
            |names: &Option<BTreeSet<_>>| names.as_ref().is_none_or(|it| it.contains(name));
        self.may_read_all || self.members.get(member).is_some_and(covers)
    }

    /// Those that it reads within `member`. None if it may be all of them.
    pub fn names(&self, member: &str) -> Option<impl Iterator<Item = &str>> {
        let known = self.members.get(member).map_or(Some(None), |names| names.as_ref().map(Some));
        let known = known.filter(|_| !self.may_read_all)?;
        Some(known.into_iter().flatten().map(String::as_str))
    }

    /// Whether it reads within `member` a name that `is_present` does not find.
    pub fn misses(&self, member: &str, is_present: impl Fn(&str) -> bool) -> bool {
        let misses = |names: &Option<BTreeSet<String>>| {
            names.as_ref().is_none_or(|names| !names.iter().all(|name| is_present(name)))
        };
        self.may_read_all || self.members.get(member).is_some_and(misses)
    }
}

pub fn is_name(text: &str) -> bool {
    text.starts_with(|first: char| !first.is_ascii_digit()) && text.chars().all(is_in_word)
}

fn is_in_word(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

/// Words, whole strings and single signs, without spaces and comments.
pub fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        let mut is_escaped = false;
        let ends_string = |character| {
            let ends = character == '"' && !is_escaped;
            is_escaped = character == '\\' && !is_escaped;
            ends
        };
        let length = match first {
            '"' => text[1..].find(ends_string).map(|at| at + 2),
            '/' if text.starts_with("//") => text.find(['\n', '\r']),
            _ if is_in_word(first) => text.find(|character| !is_in_word(character)),
            _ => Some(first.len_utf8()),
        };
        let (token, rest) = text.split_at(length.unwrap_or(text.len()));
        tokens.extend((!first.is_whitespace() && !token.starts_with("//")).then_some(token));
        text = rest;
    }
    tokens
}
