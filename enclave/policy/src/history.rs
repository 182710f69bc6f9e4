//! `@history`: what a policy set asks the core to remember.

use gec_records::event::history::{DURATION_UNITS, History, LONGEST_WINDOW_SECONDS, Measure, Per};
use gec_records::json::Json;
use gec_records::{Amount, Name};

use crate::reads::is_name;
use crate::rule::Rule;

const FORM: &str = "write `NAME = count of ACTION`, `NAME = sum ARGUMENT of ACTION` or \
                    `NAME = formerly ACTION`, then `per` task, agent, mandate or user, and then \
                    perhaps `within 24h` and `times 100`";

pub struct Declared {
    pub history: History,
    /// Whose permits it counts. A final `*` stands for any ending.
    pub actions: Vec<Name>,
    /// For a sum: the path to the argument.
    pub argument: Vec<String>,
    /// Cedar has only whole numbers, so it sees a sum times this, rounded up.
    pub factor: u64,
    /// The policy that declares it.
    pub policy: Name,
    /// False if only shadow rules declare and read it.
    pub is_enforced: bool,
}

/// Of a duration such as `90s`, `10m`, `24h` or `7d`.
pub fn seconds(text: &str) -> Option<u64> {
    let mut units = DURATION_UNITS.into_iter();
    units.find_map(|(unit, size)| text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(size))
}

impl Declared {
    pub(crate) fn parse(text: &str, rule: &Rule) -> Result<Self, String> {
        let (name, definition) = text.split_once('=').ok_or(FORM)?;
        let name = Name::new(name.trim()).filter(|name| is_name(name.as_str()));
        let name = name.ok_or("a name has only letters, digits and _")?;
        let words = definition.split(|c: char| c.is_whitespace() || c == ',');
        let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
        let (what, how) =
            words.split_at(words.iter().rposition(|word| *word == "per").ok_or(FORM)?);
        let (measure, argument, actions) = match what {
            ["count", "of", actions @ ..] => (Measure::Count, None, actions),
            ["sum", argument, "of", actions @ ..] => (Measure::Sum, Some(argument), actions),
            ["formerly", actions @ ..] => (Measure::Formerly, None, actions),
            _ => return Err(FORM.into()),
        };
        let (per, window, rest) = match *how {
            [_, per, "within", window, ref rest @ ..] => (per, seconds(window), rest),
            [_, per, ref rest @ ..] => (per, Some(LONGEST_WINDOW_SECONDS), rest),
            _ => return Err(FORM.into()),
        };
        let factor = match rest {
            [] if !actions.is_empty() => Some(1),
            ["times", factor] if argument.is_some() && !actions.is_empty() => factor.parse().ok(),
            _ => return Err(FORM.into()),
        };
        let window = window.filter(|window| (1..=LONGEST_WINDOW_SECONDS).contains(window));
        let action = |word: &&str| {
            let is_pattern = !word.strip_suffix('*').unwrap_or(word).contains('*');
            let name = Name::new(word).filter(|_| is_pattern);
            name.ok_or(format!("`{word}` is not an action; only a final * is a wildcard"))
        };
        Ok(Self {
            history: History {
                name,
                measure,
                per: Per::parse(per).ok_or("`per` takes task, agent, mandate or user")?,
                window_seconds: window.ok_or("`within` takes a duration from 1s to 90d")?,
            },
            actions: actions.iter().map(action).collect::<Result<_, _>>()?,
            argument: argument.iter().flat_map(|path| path.split('.')).map(str::to_owned).collect(),
            factor: factor
                .filter(|n| (1..=1_000_000_000).contains(n))
                .ok_or("`times` takes 1 to 1000000000")?,
            policy: rule.verdict.policy,
            is_enforced: !rule.is_shadow,
        })
    }

    pub fn counts(&self, action: &Name) -> bool {
        self.actions.iter().any(|own| own.covers(action))
    }

    /// What a call with these arguments adds. None if the one to be summed is no amount.
    pub(crate) fn amount(&self, arguments: Json<'_>) -> Option<Amount> {
        match self.history.measure {
            Measure::Sum => Amount::of(
                self.argument.iter().try_fold(arguments, |within, name| within.get(name))?,
            ),
            Measure::Count | Measure::Formerly => Some(Amount::ONE),
        }
    }
}
