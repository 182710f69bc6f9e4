//! E-mail and IP addresses.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use unicode_normalization::char::is_combining_mark;

use super::{is_among, runs, splits_word};

/// From Thai on, many scripts have no spaces, so their letters may be the sentence around an address.
const FIRST_UNSPACED: char = '\u{e00}';

/// No top-level domain is one of these, so `logo@2x.png` and `getty@tty1.service` are files.
const EXTENSIONS: &str = "avif conf css csv gif html ico jpeg jpg js json jsx log pdf png service \
                          socket svg tgz timer toml ts tsx txt webp xml yaml yml";
/// Accounts of machines, to which nobody's mail goes.
const LOGINS: &str = "core ec2-user git hg ubuntu";

pub fn emails(text: &str, add: &mut dyn FnMut(Range<usize>)) {
    let widest = |c: char| c.is_alphanumeric() || is_combining_mark(c);
    // The Latin and Greek letters with several accents come later.
    let spaced =
        |c: char| widest(c) && (c < FIRST_UNSPACED || ('\u{1dc0}'..'\u{2000}').contains(&c));
    for (at, _) in text.match_indices('@') {
        let (before, after) = (&text[..at], &text[at + 1..]);
        let local = local_part(before, &spaced).or_else(|| local_part(before, &widest));
        let domain = domain(after, &spaced).or_else(|| domain(after, &widest));
        let Some((local, domain)) = local.zip(domain) else { continue };
        // As `scp` and `git` write a place on another machine.
        let path = after[domain.len()..].strip_prefix(':').unwrap_or_default();
        let is_remote = path.starts_with(['/', '~']) && !path.starts_with("//");
        let is_other =
            ["ssh ", "-ID: <", "-Id: <"].iter().any(|it| before[..at - local.len()].ends_with(it));
        if !is_remote && !is_other && !is_among(LOGINS, local) {
            add(at - local.len()..at + 1 + domain.len());
        }
    }
}

fn local_part<'t>(before: &'t str, is_letter: &dyn Fn(char) -> bool) -> Option<&'t str> {
    let rest = before.trim_end_matches(|c| is_letter(c) || "._%+-'".contains(c));
    Some(before[rest.len()..].trim_start_matches(['.', '\'', '-'])).filter(|it| !it.is_empty())
}

fn domain<'t>(after: &'t str, is_letter: &dyn Fn(char) -> bool) -> Option<&'t str> {
    let rest = after.trim_start_matches(|c| is_letter(c) || ".-".contains(c));
    let domain = after[..after.len() - rest.len()].trim_end_matches(['.', '-']);
    let (first, others) = domain.split_once('.')?;
    // A package's `name@1.2.3` has no letters where the top-level domain would be.
    let is_name = |label: &str| {
        label.chars().take_while(|c| c.is_alphabetic()).count() >= 2 && !is_among(EXTENSIONS, label)
    };
    (!first.is_empty() && others.split('.').any(is_name)).then_some(domain)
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
        let before = text[..run.start].trim_end_matches([' ', ':', '=', '"']);
        let is_version = before.ends_with("ersion") || text[..run.start].ends_with("==");
        // Masks and groups start at 224. What ends in two zeros is a network or a browser's version.
        let is_host = |ip: Ipv4Addr| !matches!(ip.octets(), [0 | 127 | 224.., ..] | [_, _, 0, 0]);
        if !is_version && address.parse().is_ok_and(is_host) {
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
