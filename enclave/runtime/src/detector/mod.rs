//! Finds personal data in free text (ACGP-5 4.2). docs/guides/privacy.md says what it misses.

mod address;
mod number;
mod pattern;

use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use gec_core::{CARD, Finder, Found};
use gec_records::event::privacy::DetectionPattern;
use gec_records::json::Text;
use gec_records::{Name, name};

use self::pattern::{Pattern, Searcher};

/// What the operator's patterns may spend on a byte of text: this much for each of them, which an
/// ordinary one stays within, and some more.
const STEPS_FOR_EACH: u64 = 8;
const STEPS_TO_SHARE: u64 = 56;

/// Adds the places in the text at which one kind of data stands.
type Search = fn(&str, &mut dyn FnMut(Range<usize>));

/// Each with the bytes of which a match must hold one, and how many digits it has at least.
const BUILT_IN: [(Name, &[u8], usize, Search); 6] = [
    (name!("EMAIL"), b"@", 0, address::emails),
    (name!("IBAN"), b"", 6, number::ibans),
    (CARD, b"", 14, number::cards),
    (name!("SSN"), b"", 9, number::social_security_numbers),
    (name!("PHONE"), b"", 8, number::phones),
    (name!("IP"), b".:", 0, address::ip_addresses),
];

#[derive(Default)]
pub struct Detector {
    own: Vec<(Name, Pattern)>,
    searcher: Mutex<Searcher>,
}

impl Detector {
    /// The built-in patterns and these.
    pub fn with<'a>(patterns: impl Iterator<Item = DetectionPattern<'a>>) -> Result<Self, String> {
        let compile = |DetectionPattern { name, regex }| {
            let pattern = Pattern::new(&regex.to_string());
            pattern.map(|it| (name, it)).map_err(|why| format!("pattern {name}: {why}"))
        };
        Ok(Self { own: patterns.map(compile).collect::<Result<_, _>>()?, ..Self::default() })
    }

    /// How many steps the operator's patterns have taken.
    pub fn steps(&self) -> u64 {
        self.searcher().steps
    }

    fn searcher(&self) -> MutexGuard<'_, Searcher> {
        self.searcher.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// In the order of their starts, the longer first.
    pub fn find<'a>(&self, text: &str, marked: impl Iterator<Item = (u8, Text<'a>)>) -> Vec<Found> {
        let mut found = Vec::new();
        let mut add = |finder, range: Range<usize>| found.push(Found { range, finder });
        let digits = text.bytes().filter(u8::is_ascii_digit).count();
        for (name, signs, least_digits, search) in BUILT_IN {
            let has_sign = || signs.iter().any(|sign| text.as_bytes().contains(sign));
            if digits >= least_digits && (signs.is_empty() || has_sign()) {
                search(text, &mut |range| add(Finder::Pattern(name), range));
            }
        }
        if !self.own.is_empty() {
            let mut searcher = self.searcher();
            let for_a_byte = STEPS_TO_SHARE + STEPS_FOR_EACH * self.own.len() as u64;
            let limit = searcher.steps + for_a_byte * (text.len() as u64 + 8);
            for (name, pattern) in &self.own {
                searcher
                    .find(pattern, text, limit, &mut |range| add(Finder::Pattern(*name), range));
            }
        }
        for (subject, phrase) in marked {
            let phrase =
                phrase.as_str().map_or_else(|| phrase.to_string().into(), std::borrow::Cow::from);
            for (start, _) in text.match_indices(&*phrase) {
                let range = start..start + phrase.len();
                if !splits_word(text, range.start) && !splits_word(text, range.end) {
                    add(Finder::Marked(subject), range);
                }
            }
        }
        found.sort_by_key(|found| (found.range.start, std::cmp::Reverse(found.range.end)));
        found
    }
}

/// Only ASCII counts, because other scripts may have no spaces between their words.
fn splits_word(text: &str, at: usize) -> bool {
    let is_word = |at: usize| text.as_bytes().get(at).is_some_and(u8::is_ascii_alphanumeric);
    at > 0 && is_word(at - 1) && is_word(at)
}

/// The longest runs of bytes that `belongs` picks.
fn runs(text: &str, belongs: impl Fn(u8) -> bool) -> impl Iterator<Item = Range<usize>> {
    let (bytes, mut end) = (text.as_bytes(), 0);
    std::iter::from_fn(move || {
        let start = end + bytes[end..].iter().position(|byte| belongs(*byte))?;
        end = start + bytes[start..].iter().take_while(|byte| belongs(**byte)).count();
        Some(start..end)
    })
}
