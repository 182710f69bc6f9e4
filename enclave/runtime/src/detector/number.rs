//! Cards, IBANs, US Social Security numbers and phone numbers.
//!
//! Each is known by its grouping or its checksum, so that identifiers, times and amounts stay.

use std::ops::Range;

use super::runs;

/// The runs of ASCII letters and digits.
fn words(text: &str) -> Vec<Range<usize>> {
    runs(text, |byte| byte.is_ascii_alphanumeric()).collect()
}

fn is_digits(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_digit())
}

/// The words, less a leading label that `is_label` picks, as `Visa` is in `Visa4111…`.
fn unlabelled(text: &str, is_label: fn(&str) -> bool) -> Vec<Range<usize>> {
    let cut = |word: Range<usize>| {
        let label = text[word.clone()].trim_end_matches(|c: char| c.is_ascii_digit());
        let is_cut = (1..word.len()).contains(&label.len()) && is_label(label);
        if is_cut { word.start + label.len()..word.end } else { word }
    };
    words(text).into_iter().map(cut).collect()
}

/// For each place at which a number starts: its first groups of digits, up to `most`, while one of
/// `separators` stands between each and the next.
fn groups(
    text: &str,
    words: &[Range<usize>],
    separators: &[&str],
    most: usize,
    mut take: impl FnMut(&[Range<usize>]),
) {
    for (first, _) in words.iter().enumerate().filter(|(_, w)| is_digits(&text[(*w).clone()])) {
        let joined = words[first..].windows(2).take(most - 1).take_while(|pair| {
            separators.contains(&&text[pair[0].end..pair[1].start])
                && is_digits(&text[pair[1].clone()])
        });
        take(&words[first..=first + joined.count()]);
    }
}

fn span(groups: &[Range<usize>]) -> Range<usize> {
    groups.first().map_or(0, |first| first.start)..groups.last().map_or(0, |last| last.end)
}

/// Whether the number is not a piece of a UUID, a date, a decimal or the like.
fn stands_alone(text: &str, number: &Range<usize>) -> bool {
    let goes_on = |mut outwards: std::iter::Take<&mut dyn Iterator<Item = u8>>| match (
        outwards.next(),
        outwards.next(),
    ) {
        (Some(b'-'), Some(next)) => next.is_ascii_hexdigit() && !is_label(outwards),
        (Some(b'.'), Some(next)) => next.is_ascii_digit(),
        _ => false,
    };
    !goes_on((&mut text[..number.start].bytes().rev() as &mut dyn Iterator<Item = u8>).take(6))
        && !goes_on((&mut text[number.end..].bytes() as &mut dyn Iterator<Item = u8>).take(6))
}

/// Whether a word has letters that hexadecimal lacks, as `card` in `card-4111…` has.
fn is_label(word: impl Iterator<Item = u8>) -> bool {
    word.take_while(u8::is_ascii_alphanumeric).any(|byte| !byte.is_ascii_hexdigit())
}

/// Adds each run of the first groups whose lengths are one of `shapes`, if `is_valid`. Where two
/// fit, as a card does with and without its security code, either may be asked to be erased.
fn shaped(
    text: &str,
    words: &[Range<usize>],
    separators: &[&str],
    shapes: &[&[usize]],
    is_valid: impl Fn(&Range<usize>, &[u8]) -> bool,
    add: &mut dyn FnMut(Range<usize>),
) {
    groups(text, words, separators, 5, |groups| {
        let fitting = shapes.iter().filter_map(|shape| {
            let groups = groups.get(..shape.len())?;
            groups.iter().map(Range::len).eq(shape.iter().copied()).then(|| span(groups))
        });
        let found = fitting.filter(|number| {
            let digits = text[number.clone()].bytes().filter(u8::is_ascii_digit);
            is_valid(number, &digits.map(|digit| digit - b'0').collect::<Vec<_>>())
        });
        found.for_each(&mut *add);
    });
}

pub fn cards(text: &str, add: &mut dyn FnMut(Range<usize>)) {
    let shapes: [&[usize]; 9] = [
        &[4, 4, 4, 4, 3],
        &[4, 4, 4, 4],
        &[4, 6, 5],
        &[4, 6, 4],
        &[4, 4, 4, 3],
        &[19],
        &[16],
        &[15],
        &[14],
    ];
    let is_name = |label: &str| {
        label.bytes().all(|byte| byte.is_ascii_alphabetic()) && is_label(label.bytes())
    };
    // No piece of a UUID or a date has a card's shape, so only a decimal point rules one out.
    let is_valid = |number: &Range<usize>, digits: &[u8]| {
        let (before, after) = (&text.as_bytes()[..number.start], &text.as_bytes()[number.end..]);
        !matches!(before, [.., b'0'..=b'9', b'.'])
            && !matches!(after, [b'.', b'0'..=b'9', ..])
            && is_card(digits)
    };
    shaped(text, &unlabelled(text, is_name), &[" ", "-", "."], &shapes, is_valid, add);
}

/// The networks' prefixes and lengths keep out most other numbers that pass the Luhn check.
fn is_card(digits: &[u8]) -> bool {
    let is_issued = matches!(
        (digits, digits.len()),
        ([4 | 6, ..], 16 | 19)
            | ([5, ..] | [2, 2..=7, ..] | [3, 5, ..], 16)
            | ([3, 4 | 7, ..], 15)
            | ([3, 0 | 6 | 8, ..], 14)
    );
    let doubled = |(place, digit): (usize, &u8)| match place % 2 {
        0 => u32::from(*digit),
        _ => u32::from(digit * 2 % 10 + digit / 5),
    };
    is_issued && digits.iter().rev().enumerate().map(doubled).sum::<u32>() % 10 == 0
}

pub fn social_security_numbers(text: &str, add: &mut dyn FnMut(Range<usize>)) {
    let is_assigned = |digits: &[u8]| {
        !matches!(digits, [0, 0, 0, ..] | [6, 6, 6, ..] | [_, _, _, 0, 0, ..] | [.., 0, 0, 0, 0])
    };
    let is_valid = |at: &Range<usize>, digits: &[u8]| stands_alone(text, at) && is_assigned(digits);
    let words = unlabelled(text, |label| label.eq_ignore_ascii_case("ssn"));
    shaped(text, &words, &["-", " "], &[&[3, 2, 4]], is_valid, add);
}

pub fn phones(text: &str, add: &mut dyn FnMut(Range<usize>)) {
    let separators = [" ", "-", ".", " (", "(", ") ", ")", ")-"];
    groups(text, &words(text), &separators, 7, |groups| {
        let (start, before) = (groups[0].start, &text[..groups[0].start]);
        // The most groups that hold no more than that many digits, and how many they hold.
        let up_to = |most: usize| {
            let totals = groups.iter().scan(0, |total, group| {
                *total += group.len();
                Some(*total)
            });
            let fitting = totals.take_while(|total| *total <= most).enumerate().last();
            fitting.map_or((&groups[..0], 0), |(last, total)| (&groups[..=last], total))
        };
        let lengths = |groups: &[Range<usize>]| groups.iter().map(Range::len).collect::<Vec<_>>();
        let (has_zero, bracket) =
            (text[start..].starts_with('0'), usize::from(before.ends_with('(')));

        // E.164. A sign after a letter or digit is a sum or a time zone.
        if let Some(before) = before.strip_suffix('+')
            && !has_zero
            && !before.ends_with(|c: char| c.is_ascii_alphanumeric())
        {
            let (number, digits) = up_to(15);
            // An amount or a coordinate. Registries write a whole number after the dot, as +1.4155550132.
            let has_dot =
                |at: usize| number.get(at + 1).is_some() && text[number[at].end..].starts_with('.');
            let is_amount = has_dot(0) && !has_dot(1) && !(9..=11).contains(&number[1].len());
            if digits >= 8 && !is_amount {
                add(start - 1..span(number).end);
                // The last groups may be another number, and the phone's own is what is erased by.
                let mut held = digits;
                for pair in number.windows(2).rev() {
                    held -= pair[1].len();
                    if held >= 8 && &text[pair[0].end..pair[1].start] == " " {
                        add(start - 1..pair[0].end);
                    }
                }
            }
            return;
        }
        let (number, digits) = match lengths(groups)[..] {
            // A German mobile number.
            [4, 8] if text[start..].starts_with("01") => (groups, 12),
            _ => up_to(if has_zero { 11 } else { 10 }),
        };
        let is_national = match lengths(number)[..] {
            [3, 3, 4] => !text[start..].starts_with('1'),
            // With the trunk prefix, as in 020 7946 0958. A date has fewer digits before its time.
            [2, 2, 4, ..] | [_] => false,
            _ => has_zero && digits >= 10 && !text[start..].starts_with("00"),
        };
        let number = span(number);
        let is_time = text[number.end.max(start)..].starts_with(':')
            && text.as_bytes().get(number.end + 1).is_some_and(u8::is_ascii_digit);
        let follows_digits = before
            .strip_suffix([' ', ':', ','])
            .is_some_and(|b| b.ends_with(|c: char| c.is_ascii_digit()));
        let after_country = before.ends_with("1-")
            && !before[..before.len() - 2].ends_with(|c: char| c.is_ascii_alphanumeric());
        let start = if after_country { start - 2 } else { start };
        if is_national
            && !is_time
            && !(has_zero && follows_digits)
            && stands_alone(text, &(start..number.end))
        {
            add(start - if after_country { 0 } else { bracket }..number.end);
        }
    });
}

/// ISO 13616: whole, or in groups of four.
pub fn ibans(text: &str, add: &mut dyn FnMut(Range<usize>)) {
    let words = words(text);
    for (first, word) in words.iter().enumerate() {
        let [a, b, c, d, ..] = text.as_bytes()[word.clone()] else { continue };
        let country = [a, b].map(|letter| letter.to_ascii_uppercase());
        let Some(length) =
            iban_length(&country).filter(|_| c.is_ascii_digit() && d.is_ascii_digit())
        else {
            continue;
        };
        let grouped = words[first..].windows(2).take(length.div_ceil(4) - 1).take_while(|pair| {
            pair[0].len() == 4 && matches!(&text[pair[0].end..pair[1].start], " " | "-")
        });
        let number = span(&words[first..=first + grouped.count()]);
        let symbols: Vec<u32> =
            text[number.clone()].chars().filter_map(|c| c.to_digit(36)).collect();
        let remainder = || {
            let turned = symbols.iter().skip(4).chain(symbols.iter().take(4));
            turned
                .fold(0, |rest, symbol| (rest * if *symbol < 10 { 10 } else { 100 } + symbol) % 97)
        };
        if symbols.len() == length && remainder() == 1 {
            add(number);
        }
    }
}

/// By length, the countries of the IBAN registry.
const IBAN_COUNTRIES: [(usize, &str); 18] = [
    (15, "NO"),
    (16, "BE"),
    (18, "DK FI FK FO GL NL SD"),
    (19, "MK SI"),
    (20, "AT BA EE KZ LT LU MN XK"),
    (21, "CH HR LI LV"),
    (22, "BG BH CR DE GB GE IE ME RS VA"),
    (23, "AE GI IL IQ OM SO TL"),
    (24, "AD CZ ES MD PK RO SA SE SK TN VG"),
    (25, "LY PT ST"),
    (26, "IS TR"),
    (27, "BI DJ FR GR IT MC MR SM"),
    (28, "AL AZ BY CY DO GT HN HU LB NI PL SV"),
    (29, "BR EG PS QA UA"),
    (30, "JO KW MU YE"),
    (31, "MT SC"),
    (32, "LC"),
    (33, "RU"),
];

fn iban_length(country: &[u8; 2]) -> Option<usize> {
    let lists = |countries: &str| countries.as_bytes().chunks(3).any(|c| c.starts_with(country));
    let found = country
        .iter()
        .all(u8::is_ascii_uppercase)
        .then(|| IBAN_COUNTRIES.iter().find(|(_, c)| lists(c)));
    found.flatten().map(|(length, _)| *length)
}
