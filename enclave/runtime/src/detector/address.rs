//! E-mail and IP addresses.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use super::{runs, splits_word};

/// From Thai on, many scripts have no spaces, so their letters may be the sentence around an address.
const FIRST_UNSPACED: char = '\u{e00}';

pub fn emails(text: &str, add: &mut dyn FnMut(Range<usize>)) {
    for (at, _) in text.match_indices('@') {
        let widest = email_at(text, at, char::is_alphanumeric);
        let spaced = email_at(text, at, |c| c.is_alphanumeric() && c < FIRST_UNSPACED);
        let other = spaced.filter(|spaced| Some(spaced) != widest.as_ref());
        widest.into_iter().chain(other).for_each(&mut *add);
    }
}

fn email_at(text: &str, at: usize, is_letter: fn(char) -> bool) -> Option<Range<usize>> {
    let before = text[..at].trim_end_matches(|c| is_letter(c) || "._%+-'".contains(c));
    let local = text[before.len()..at].trim_start_matches(['.', '\'', '-']);
    let after = &text[at + 1..];
    let rest = after.trim_start_matches(|c| is_letter(c) || ".-".contains(c));
    let domain = after[..after.len() - rest.len()].trim_end_matches(['.', '-']);
    // A package's `name@1.2.3` has no letters where the top-level domain would be.
    let is_domain = domain.split_once('.').is_some_and(|(first, others)| {
        let is_name = |label: &str| label.chars().take_while(|c| c.is_alphabetic()).count() >= 2;
        !first.is_empty() && others.split('.').any(is_name)
    });
    (!local.is_empty() && is_domain).then(|| at - local.len()..at + 1 + domain.len())
}

pub fn ip_addresses(text: &str, add: &mut dyn FnMut(Range<usize>)) {
    let mut add_if_alone = |start: usize, address: &str| {
        if !splits_word(text, start) && !splits_word(text, start + address.len()) {
            add(start..start + address.len());
        }
    };
    for run in runs(text, |byte| byte.is_ascii_digit() || byte == b'.').filter(|r| r.len() >= 7) {
        let rest = text[run.clone()].trim_start_matches('.');
        let address = rest.trim_end_matches('.');
        if address.parse::<Ipv4Addr>().is_ok_and(|ip| !ip.is_loopback() && !ip.is_unspecified()) {
            add_if_alone(run.end - rest.len(), address);
        }
    }
    for run in runs(text, |byte| byte.is_ascii_hexdigit() || b":.".contains(&byte)) {
        let whole = text[run.clone()].trim_end_matches('.');
        // A label may end in a colon and in letters that are digits here, as in `peer:2001:db8::1`.
        let labelled =
            whole.find(':').filter(|_| splits_word(text, run.start) || whole.starts_with(':'));
        let start = labelled.map_or(0, |colon| colon + 1);
        let address = &whole[start..];
        let address = address.strip_suffix(':').filter(|a| !a.ends_with(':')).unwrap_or(address);
        // Only ranges that are given out to people: `dead::beef` and `a::b` are paths in code.
        let is_given_out = |ip: Ipv6Addr| {
            ip.segments()[0] >> 13 == 1 || ip.is_unique_local() || ip.is_unicast_link_local()
        };
        if address.len() >= 7 && address.parse().is_ok_and(is_given_out) {
            add_if_alone(run.start + start, address);
        }
    }
}
