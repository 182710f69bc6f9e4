//! Finds credentials: by the name that a value stands under, and by their form in text.
//!
//! Each begins or is named with one of a few clues, so text without a clue costs one pass.

mod form;
mod name;

use std::ops::Range;

use self::form::Search;

#[derive(Clone, Copy)]
enum Clue {
    /// A part of a name under which a credential may stand.
    Name,
    /// An issuer's prefix, with the fewest characters that follow it.
    Prefix(usize),
    /// The start of an address whose last part is the credential.
    Webhook,
    Telegram,
    WebToken,
    Url,
    /// A flag that takes `user:password`.
    Login,
    /// A program that takes a password after `-p` or `-a`.
    Program(&'static str),
    /// SQL's way to give a password.
    Identified,
}

#[rustfmt::skip]
const CLUES: [(&str, Clue); 64] = {
    use Clue::*;
    [
        ("pass", Name), ("pwd", Name), ("secret", Name), ("token", Name), ("key", Name),
        ("auth", Name), ("cred", Name), ("cookie", Name), ("bearer", Name), ("jwt", Name),
        ("mnemonic", Name), ("phrase", Name), ("sig", Name), ("otp", Name), ("pin", Name),
        ("cvv", Name), ("cvc", Name), ("psk", Name), ("code", Name), ("pw\"", Name), ("pw=", Name),
        ("sk-", Prefix(20)), ("sk_live_", Prefix(12)), ("sk_test_", Prefix(12)),
        ("rk_live_", Prefix(12)), ("rk_test_", Prefix(12)), ("whsec_", Prefix(16)),
        ("ghp_", Prefix(20)), ("gho_", Prefix(20)), ("ghu_", Prefix(20)), ("ghs_", Prefix(20)),
        ("ghr_", Prefix(20)), ("github_pat_", Prefix(20)), ("glpat-", Prefix(16)),
        ("xoxb-", Prefix(16)), ("xoxp-", Prefix(16)), ("xapp-", Prefix(16)),
        ("AKIA", Prefix(16)), ("AIza", Prefix(30)), ("ya29.", Prefix(20)), ("GOCSPX-", Prefix(20)),
        ("npm_", Prefix(30)), ("pypi-", Prefix(40)), ("hf_", Prefix(30)), ("gsk_", Prefix(30)),
        ("SG.", Prefix(50)), ("shpat_", Prefix(30)), ("dop_v1_", Prefix(30)), ("hvs.", Prefix(20)),
        ("dckr_pat_", Prefix(20)), ("AGE-SECRET-KEY-", Prefix(40)),
        ("hooks.slack.com/", Webhook), ("discord.com/api/webhooks/", Webhook),
        ("api.telegram.org/bot", Telegram),
        ("eyJ", WebToken), ("://", Url), (":\\/", Url), (":\\\\/", Url),
        (" -u ", Login), ("--user", Login),
        ("mysql", Program(" -p")), ("sshpass", Program(" -p ")), ("redis-cli", Program(" -a ")),
        ("identified by", Identified),
    ]
};

const SLOTS: usize = 1 << 13;

/// The same in either case.
const fn slot([a, b, c]: [u8; 3]) -> usize {
    let folded = u32::from_le_bytes([a, b, c, 0]) | 0x20_2020;
    (folded.wrapping_mul(0x9e37_79b1) >> (32 - SLOTS.ilog2())) as usize
}

/// Whether a clue starts with three bytes that have this slot.
static STARTS: [bool; SLOTS] = {
    let (mut starts, mut place) = ([false; SLOTS], 0);
    while place < CLUES.len() {
        let clue = CLUES[place].0.as_bytes();
        starts[slot([clue[0], clue[1], clue[2]])] = true;
        place += 1;
    }
    starts
};

/// Each with its place and its text.
fn clues(text: &str) -> impl Iterator<Item = (usize, &'static str, Clue)> {
    let (bytes, mut next) = (text.as_bytes(), 0);
    let likely = std::iter::from_fn(move || {
        next += bytes[next..].array_windows().position(|start| STARTS[slot(*start)])? + 1;
        Some(next - 1)
    });
    likely.flat_map(move |at| {
        let stands = move |(word, clue): &&(&str, Clue)| {
            bytes.get(at..at + word.len()).is_some_and(|found| match clue {
                Clue::Name | Clue::Identified => found.eq_ignore_ascii_case(word.as_bytes()),
                _ => found == word.as_bytes(),
            })
        };
        CLUES.iter().filter(stands).map(move |(word, clue)| (at, *word, *clue))
    })
}

/// False only if this text, or canonical JSON, neither has nor names a credential.
pub fn may_be_in(text: &str) -> bool {
    // That name is too short to be a clue by itself.
    text.ends_with("pw") || clues(text).next().is_some()
}

pub fn is_named(name: &str, value: &str) -> bool {
    may_be_in(name) && name::class(name).is_some_and(|class| class.takes(name, value))
}

/// In order. They do not overlap.
pub fn find(text: &str) -> Vec<Range<usize>> {
    let mut search = Search::of(text);
    clues(text).for_each(|(at, word, clue)| search.follow(at, word, clue));
    search.finish()
}
