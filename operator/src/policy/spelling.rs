//! Strings that look like ordinary text, and are not.

use unicode_normalization::{UnicodeNormalization, is_nfc};
use unicode_security::MixedScript;

/// Each is an offset in `policy`, which has no comments, and a problem. What a policy spells with an
/// escape is meant.
pub fn mistakes(policy: &str) -> Vec<(usize, String)> {
    let (mut found, mut start, mut is_escaped, mut in_annotations) =
        (Vec::new(), None, false, true);
    for (at, character) in policy.char_indices() {
        match (start, character) {
            _ if is_escaped => is_escaped = false,
            (Some(_), '\\') => is_escaped = true,
            (Some(first), '"') => {
                start = None;
                found.extend(
                    problem(&policy[first..at]).filter(|_| !in_annotations).map(|it| (first, it)),
                );
            }
            (None, '"') => start = Some(at + 1),
            (None, _) => in_annotations &= !policy[at..].starts_with("principal"),
            _ => {}
        }
    }
    found
}

fn problem(text: &str) -> Option<String> {
    let is_invisible = |c: char| {
        (c.is_whitespace() && !c.is_ascii())
            || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}')
    };
    let is_disguised = |word: &&str| {
        word.contains(|c: char| c.is_ascii_alphabetic())
            && word.contains(|c| matches!(c, '\u{370}'..='\u{52f}'))
            && !word.is_single_script()
    };
    let fault = if let Some(odd) = text.chars().find(|c| is_invisible(*c)) {
        let what = if odd == '\u{a0}' {
            "a no-break space"
        } else {
            "an unusual space or an invisible character"
        };
        format!("has {what}, {}", odd.escape_unicode())
    } else if !is_nfc(text) {
        format!("has decomposed accents; write {:?}", text.nfc().collect::<String>())
    } else {
        format!(
            "mixes alphabets in {:?}",
            text.split(|c: char| !c.is_alphabetic()).find(is_disguised)?
        )
    };
    Some(format!(
        "a string {fault}. It does not match the ordinary text; if it is meant, write it with \\u{{…}}"
    ))
}
