//! Text as a reader sees it: without escapes, invisible characters or look-alikes of ASCII.

use std::ops::Range;

use unicode_normalization::char::compose;

/// The zeros of the Arabic, Persian, Devanagari, Bengali and Thai digits.
const ZEROS: [u32; 5] = [0x660, 0x6f0, 0x966, 0x9e6, 0xe50];

pub struct Plain {
    pub text: String,
    /// For each byte, and for the end: where its character began in the text as it was given.
    starts: Vec<usize>,
}

impl Plain {
    /// None if the text is plain as it is.
    pub fn of(given: &str) -> Option<Self> {
        let (mut text, mut starts, mut at) = (String::new(), Vec::new(), 0);
        while let Some((read, length)) = escape(&given[at..]).or_else(|| character(&given[at..])) {
            let mut start = at;
            at += length;
            let Some(mut plain) = usual(read) else { continue };
            let last = text.chars().next_back().filter(|_| !plain.is_ascii());
            if let Some(joined) = last.and_then(|last| compose(last, plain)) {
                text.pop();
                (plain, start) = (joined, starts[text.len()]);
                starts.truncate(text.len());
            }
            text.push(plain);
            starts.resize(text.len(), start);
        }
        starts.push(given.len());
        (text != given).then_some(Self { text, starts })
    }

    pub fn in_given(&self, range: Range<usize>) -> Range<usize> {
        self.starts[range.start]..self.starts[range.end]
    }
}

fn character(text: &str) -> Option<(char, usize)> {
    text.chars().next().map(|first| (first, first.len_utf8()))
}

/// An escape of JSON, a URL or HTML, with its length. JSON in JSON doubles its backslashes.
fn escape(text: &str) -> Option<(char, usize)> {
    let number = |digits: &str, radix| {
        let is_number = digits.chars().all(|digit| digit.is_digit(radix));
        char::from_u32(u32::from_str_radix(digits, radix).ok().filter(|_| is_number)?)
    };
    match text.as_bytes() {
        [b'\\', ..] => {
            let run = text.bytes().take(8).take_while(|byte| *byte == b'\\').count();
            match text.as_bytes().get(run)? {
                b'n' | b'r' | b't' => Some(('\n', run + 1)),
                b'u' => Some((number(text.get(run + 1..run + 5)?, 16)?, run + 5)),
                _ => None,
            }
        }
        [b'%', ..] => {
            let sign = number(text.get(1..3)?, 16)?;
            (sign.is_ascii() && !sign.is_ascii_alphanumeric()).then_some((sign, 3))
        }
        [b'&', ..] if text.starts_with("&nbsp;") => Some((' ', 6)),
        [b'&', b'#', ..] => {
            let end = text.bytes().take(10).position(|byte| byte == b';')?;
            let (decimal, hexadecimal) = (&text[2..end], text[2..end].strip_prefix(['x', 'X']));
            Some((hexadecimal.map_or_else(|| number(decimal, 10), |it| number(it, 16))?, end + 1))
        }
        _ => None,
    }
}

/// None for a character that shows nothing.
fn usual(character: char) -> Option<char> {
    let code = u32::from(character);
    match character {
        '\0'..='\x7f' => Some(character),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' => None,
        '\u{2060}'..='\u{2069}' | '\u{feff}' => None,
        '\u{2010}'..='\u{2013}' | '\u{2212}' | '\u{fe63}' => Some('-'),
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(code - 0xfee0),
        '\u{85}' | '\u{2028}' | '\u{2029}' => Some('\n'),
        _ if character.is_whitespace() => Some(' '),
        _ => match ZEROS.iter().find(|zero| (**zero..**zero + 10).contains(&code)) {
            Some(zero) => char::from_digit(code - zero, 10),
            None => Some(character),
        },
    }
}
