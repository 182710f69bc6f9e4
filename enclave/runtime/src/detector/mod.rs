//! Finds personal data (ACGP-5 4.2) and credentials in free text.
//! docs/guides/privacy.md says what it misses.

mod address;
pub mod credential;
mod number;
mod pattern;
mod spelling;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use gec_core::{CARD, Finder, Found};
use gec_records::event::privacy::DetectionPattern;
use gec_records::json::Text;
use gec_records::{Name, name};

use self::pattern::{Pattern, Searcher};
use self::spelling::Plain;

/// What the operator's patterns may spend on a byte of text: this much for each of them, which an
/// ordinary one stays within, and some more.
const STEPS_FOR_EACH: u64 = 8;
const STEPS_TO_SHARE: u64 = 56;

/// Adds the places in the text at which one kind of data stands.
type Search = fn(&str, &mut dyn FnMut(Range<usize>));

type Need = fn(&Census) -> bool;

/// Each with what a text must have to hold one.
const BUILT_IN: [(Name, Need, Search); 6] = [
    (name!("EMAIL"), |text| text.at_signs > 0, address::emails),
    (name!("IBAN"), |text| text.digits >= 6, number::ibans),
    (CARD, |text| text.digits >= 14, number::cards),
    (name!("SSN"), |text| text.digits >= 9, number::social_security_numbers),
    (name!("PHONE"), |text| text.digits >= 8, number::phones),
    (
        name!("IP"),
        |text| (text.digits >= 4 && text.dots >= 3) || text.colons >= 2,
        address::ip_addresses,
    ),
];

/// What one pass tells of a text. For ordinary words, that is the only pass.
#[derive(Default)]
struct Census {
    digits: usize,
    at_signs: usize,
    dots: usize,
    colons: usize,
    /// Bytes that may belong to an escape or a look-alike.
    unusual: usize,
}

impl Census {
    fn of(text: &str) -> Self {
        let mut census = Self::default();
        for byte in text.bytes() {
            census.digits += usize::from(byte.is_ascii_digit());
            census.at_signs += usize::from(byte == b'@');
            census.dots += usize::from(byte == b'.');
            census.colons += usize::from(byte == b':');
            census.unusual += usize::from(matches!(byte, b'\\' | b'%' | b'&' | 0x80..));
        }
        census
    }
}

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
        let (census, mut found) = (Census::of(text), Vec::new());
        let phrases: Vec<_> = marked
            .map(|(subject, it)| {
                (subject, it.as_str().map_or_else(|| it.to_string().into(), Cow::from))
            })
            .collect();
        let plain = (census.unusual > 0).then(|| Plain::of(text)).flatten();
        if let Some(plain) = &plain {
            let mut add =
                |finder, range| found.push(Found { range: plain.in_given(range), finder });
            self.search(&plain.text, &Census::of(&plain.text), &phrases, &mut add);
        }
        // Outside JSON, the backslash in `SHOP\nora@example.org` may be no escape.
        let is_literal = plain.is_none() || (text.contains('\\') && !text.contains('"'));
        let census = if is_literal { census } else { Census::default() };
        self.search(text, &census, &phrases, &mut |finder, range| {
            found.push(Found { range, finder })
        });
        found.sort_by_key(|found| (found.range.start, std::cmp::Reverse(found.range.end)));
        found.dedup();
        found
    }

    fn search(
        &self,
        text: &str,
        census: &Census,
        phrases: &[(u8, Cow<'_, str>)],
        add: &mut dyn FnMut(Finder, Range<usize>),
    ) {
        for (name, _, search) in BUILT_IN.iter().filter(|(_, may_hold, _)| may_hold(census)) {
            search(text, &mut |range| add(Finder::Pattern(*name), range));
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
        for (subject, phrase) in phrases {
            for (start, _) in text.match_indices(&**phrase) {
                let range = start..start + phrase.len();
                if !splits_word(text, range.start) && !splits_word(text, range.end) {
                    add(Finder::Marked(*subject), range);
                }
            }
        }
    }
}

/// A finding as someone who asks for its erasure would write it, if that is not how it was written.
pub fn respelt(found: &str) -> Option<String> {
    let plain = Plain::of(found).map_or_else(|| found.to_owned(), |plain| plain.text);
    let is_iban =
        matches!(plain.as_bytes(), [b'A'..=b'z', b'A'..=b'z', b'0'..=b'9', b'0'..=b'9', b'-', ..]);
    let plain = if is_iban && !plain.contains('@') { plain.replace('-', " ") } else { plain };
    (plain != found).then_some(plain)
}

/// Whether `word` is one of the lower-case `words`, in any case.
fn is_among(words: &str, word: &str) -> bool {
    words.split(' ').any(|own| own.eq_ignore_ascii_case(word))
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
