//! From a clue in a text to the credential that it points to.
//!
//! What is found is kept from an approver too, so an agent must not be able to pass a command or a
//! message off as a credential. No finding has a sign at which a shell starts a command, and only a
//! short quotation has spaces.

use std::ops::Range;

use super::Clue;
use super::name::{Class, class, is_opaque, is_placeholder};
use crate::detector::is_among;

const SHELL_SIGNS: &[u8] = b";|&<>";
const LONGEST_PHRASE: usize = 64;
/// Text that was read this far is not read again, so the time stays in proportion to the length.
const LOOK_AHEAD: usize = 512;
const SCHEMES: &str = "apikey basic bearer bot digest key ssws token";
/// In code and in prose, these follow a credential's name.
const WORDS: &str = "any await bool bytes int new optional required str string text";

pub struct Search<'t> {
    text: &'t str,
    found: Vec<Range<usize>>,
    /// Clues before this are passed over.
    resume: usize,
    /// How far the present clue has led.
    reached: usize,
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_-".contains(&byte)
}

fn is_quote(byte: u8) -> bool {
    b"\"'`".contains(&byte)
}

fn is_in_word(byte: u8) -> bool {
    !byte.is_ascii_whitespace() && !byte.is_ascii_control() && !is_quote(byte) && byte != b'\\'
}

impl<'t> Search<'t> {
    pub fn of(text: &'t str) -> Self {
        Self { text, found: Vec::new(), resume: 0, reached: 0 }
    }

    pub fn follow(&mut self, at: usize, word: &str, clue: Clue) {
        if at < self.resume {
            return;
        }
        let after = at + word.len();
        self.reached = after;
        match clue {
            Clue::Name if self.text[..at].ends_with("PRIVATE ") => self.private_key(after),
            Clue::Name => self.assignment(at),
            Clue::Prefix(least) => self.prefixed(at, after, least),
            Clue::WebToken => self.web_token(at),
            Clue::Webhook => {
                let end = self.run(after, |byte| is_in_name(byte) || byte == b'/');
                let last = self.text[after..end].rsplit('/').next().unwrap_or_default();
                (last.len() >= 20).then(|| self.add(end - last.len()..end))
            }
            Clue::Telegram => {
                let end = self.run(after, |byte| is_in_name(byte) || byte == b':');
                (end - after >= 30).then(|| self.add(after..end))
            }
            Clue::Url => {
                let start = self.run(after, |byte| b"/\\".contains(&byte));
                self.url(start)
            }
            Clue::Login => self.login(after),
            Clue::Program(flag) => {
                let end = self
                    .run_up_to(after, 200, |byte| byte != b'\n' && !SHELL_SIGNS.contains(&byte));
                let flagged = self.text[after..end].find(flag).map(|at| after + at + flag.len());
                flagged.and_then(|start| self.value(start, "", Class::Password))
            }
            Clue::Identified => self.quoted(after + 1, "", Class::Password),
        };
        if self.reached - at > LOOK_AHEAD {
            self.resume = self.reached;
        }
    }

    pub fn finish(mut self) -> Vec<Range<usize>> {
        self.found.sort_by_key(|range| range.start);
        self.found.dedup_by(|next, last| {
            let overlaps = next.start <= last.end;
            last.end = if overlaps { last.end.max(next.end) } else { last.end };
            overlaps
        });
        self.found
    }

    fn byte(&self, at: usize) -> Option<u8> {
        self.text.as_bytes().get(at).copied()
    }

    fn rest(&self, at: usize) -> &'t str {
        self.text.get(at..).unwrap_or_default()
    }

    /// The end of the bytes from `start` that `belongs` picks.
    fn run(&mut self, start: usize, belongs: impl Fn(u8) -> bool) -> usize {
        self.run_up_to(start, usize::MAX, belongs)
    }

    fn run_up_to(&mut self, start: usize, most: usize, belongs: impl Fn(u8) -> bool) -> usize {
        let start = self.text.floor_char_boundary(start);
        let length = self.rest(start).bytes().take(most).take_while(|byte| belongs(*byte)).count();
        self.reached = self.reached.max(start + length);
        self.text.floor_char_boundary(start + length)
    }

    /// A shell's signs stay in sight, and so does all from a substitution on.
    fn add(&mut self, range: Range<usize>) {
        let value = &self.text[range.clone()];
        let end = ["$(", "${"].iter().filter_map(|sign| value.find(sign)).min();
        let mut start = range.start;
        for piece in
            value.as_bytes()[..end.unwrap_or(value.len())].split(|it| SHELL_SIGNS.contains(it))
        {
            self.found.extend((!piece.is_empty()).then_some(start..start + piece.len()));
            start += piece.len() + 1;
        }
    }

    /// An escape, as in `\nghp_…`, ends a word too.
    fn starts_word(&self, at: usize) -> bool {
        match self.text.as_bytes()[..at] {
            [.., b'\\', b'n' | b'r' | b't'] | [.., b'%', b'0'..=b'3', _] => true,
            [.., last] => !last.is_ascii_alphanumeric(),
            [] => true,
        }
    }

    fn prefixed(&mut self, at: usize, after: usize, least: usize) -> Option<()> {
        self.starts_word(at).then_some(())?;
        let is_dotted = self.text[..after].ends_with('.');
        let end = self.run(after, |byte| is_in_name(byte) || (is_dotted && byte == b'.'));
        let body = self.text[after..end].trim_end_matches('.');
        // Words with hyphens between them are the name of something.
        let is_random =
            |part: &str| part.len() >= 12 || part.contains(|c: char| c.is_ascii_uppercase());
        let is_token = body.split(['-', '_', '.']).any(is_random) && !is_placeholder(body);
        (body.len() >= least && is_token).then(|| self.add(at..after + body.len()))
    }

    /// A JSON Web Token has three parts, or five if it is encrypted.
    fn web_token(&mut self, at: usize) -> Option<()> {
        self.starts_word(at).then_some(())?;
        let end = self.run(at, |byte| is_in_name(byte) || byte == b'.');
        let token = self.text[at..end].trim_end_matches('.');
        (token.len() >= 30 && token.split('.').count() >= 3).then(|| self.add(at..at + token.len()))
    }

    /// The lines of base64 that follow `PRIVATE KEY-----`.
    fn private_key(&mut self, after: usize) -> Option<()> {
        let armour =
            ["-----", " BLOCK-----"].iter().find(|it| self.rest(after).starts_with(**it))?;
        let (mut at, mut key) = (after + armour.len(), None::<Range<usize>>);
        loop {
            let rest = self.rest(at);
            let line = rest.trim_start_matches(|c: char| c.is_ascii_whitespace());
            let escaped = line
                .trim_start_matches('\\')
                .strip_prefix(['n', 'r'])
                .filter(|_| line.starts_with('\\'));
            at += rest.len() - escaped.unwrap_or(line).len();
            if escaped.is_some() {
                continue;
            }
            if ["Proc-Type:", "DEK-Info:", "Version:", "Comment:"]
                .iter()
                .any(|it| line.starts_with(it))
                && key.is_none()
            {
                at = self.run(at, |byte| !b"\n\\".contains(&byte));
                continue;
            }
            let end = self.run(at, |byte| byte.is_ascii_alphanumeric() || b"+/=".contains(&byte));
            let next = self.rest(end).trim_start_matches([' ', '\n', '\r', '\\', 'n', 'r']);
            let is_last = end > at && key.is_some() && next.starts_with(['-', '=']);
            if end - at < 16 && !is_last {
                return key.map(|key| self.add(key));
            }
            (key, at) = (Some(key.map_or(at, |key| key.start)..end), end);
        }
    }

    /// The password in `user:password@host`, or a token in the user's place.
    fn url(&mut self, start: usize) -> Option<()> {
        let end = self.run(start, |byte| is_in_word(byte) && !b"/?#".contains(&byte));
        let (login, _) = self.text[start..end].rsplit_once('@')?;
        let secret =
            login.split_once(':').map(|(_, it)| it).or(is_opaque(login).then_some(login))?;
        let end = start + login.len();
        (!is_placeholder(secret)).then(|| self.add(end - secret.len()..end))
    }

    fn login(&mut self, after: usize) -> Option<()> {
        let start = self.run_up_to(after, 3, |byte| b" =\\\"'".contains(&byte));
        let end = self.run(start, |byte| is_in_word(byte) && !SHELL_SIGNS.contains(&byte));
        let (user, password) = self.text[start..end].split_once(':')?;
        // Docker takes a user and a group so, and some programs a URL.
        let is_other =
            user == password || user.parse::<u32>().is_ok() || password.starts_with("//");
        (!is_other && !is_placeholder(password)).then(|| self.add(end - password.len()..end))
    }

    /// A name and its value, as a setting, a header, a flag, an element or a sentence has them.
    fn assignment(&mut self, at: usize) -> Option<()> {
        let before = self.text[..at].bytes().rev().take(64).take_while(|byte| is_in_name(*byte));
        let (start, end) = (at - before.count(), self.run_up_to(at, 64, is_in_name));
        let start = start
            + usize::from(
                self.text[..start].ends_with('\\') && start < at && self.starts_word(start + 1),
            );
        let name = &self.text[start..end];
        // In a sentence, the word before may belong to it, as in `API key`.
        let spaced = self.text[..start].strip_suffix(' ').unwrap_or_default();
        let word = spaced.bytes().rev().take(16).take_while(u8::is_ascii_alphabetic).count();
        let class =
            match (class(name), (word > 0).then(|| class(&self.text[start - word - 1..end]))) {
                (Some(Class::Key), Some(Some(Class::Password))) => Class::Token,
                (alone, together) => alone.or(together.flatten())?,
            };
        let closed = self.run_up_to(end, 9, |byte| b"\\\"']".contains(&byte));
        let sign = self.run_up_to(closed, 8, |byte| byte == b' ');
        let rest = self.rest(sign);
        let given =
            ["=>", ":=", "==", "::", "://", "=", ":"].iter().find(|it| rest.starts_with(**it));
        match given {
            Some(&"==" | &"::" | &"://") => None,
            // It is one part of an identifier, such as an Amazon Resource Name.
            Some(&":") if self.text[..start].ends_with(':') => None,
            Some(given) => {
                let value = self.run_up_to(sign + given.len(), 8, |byte| b" \t".contains(&byte));
                self.value(value, name, class)
            }
            None if self.text[..start].ends_with('<') && rest.starts_with('>') => {
                let close = self.run(sign + 1, |byte| byte != b'<');
                self.rest(close).starts_with("</").then(|| self.value(sign + 1, name, class))?
            }
            None if closed > end => {
                let is_called =
                    self.text[..start].trim_end_matches(['\\', '"', '\'']).ends_with('(');
                let before = ["value=", ", ", ","].iter().find(|it| rest.starts_with(**it))?;
                (is_called || *before == "value=")
                    .then(|| self.quoted(sign + before.len(), name, class))?
            }
            None if sign == closed => None,
            None if name.starts_with("--") => {
                (!rest.starts_with('-')).then(|| self.value(sign, name, class))?
            }
            None => {
                // As in `the password for the office is …`.
                let aside = &rest[..rest.floor_char_boundary(LONGEST_PHRASE)];
                let aside =
                    aside.find(" is ").filter(|_| rest.starts_with("for ")).map_or(0, |at| at + 1);
                let verb = ["is: ", "is ", "to "].iter().find(|it| rest[aside..].starts_with(**it));
                let value = sign + aside + verb.map_or(0, |it| it.len());
                let is_given = value > sign || is_among("bearer password", name);
                let word = self.run(value, is_in_word);
                let word = &self.text[value..word];
                let is_odd = word.len() >= 6 && word.contains(|c: char| c.is_ascii_digit());
                match is_odd || (word.len() >= 20 && is_among("bearer", name)) {
                    _ if !is_given && !is_opaque(word) => None,
                    true => self.value(value, name, class),
                    false => self.quoted(value, name, class),
                }
            }
        }
    }

    fn value(&mut self, start: usize, name: &str, class: Class) -> Option<()> {
        // Python puts a letter before some strings.
        let prefix = self.run_up_to(start, 1, |byte| b"bfr".contains(&byte));
        let opening = self.run_up_to(prefix, 8, |byte| byte == b'\\');
        if self.byte(opening).is_some_and(is_quote) {
            return self.quoted(prefix, name, class);
        }
        let (start, has_scheme) = self.after_scheme(start);
        let end = self
            .run(start, |byte| is_in_word(byte) && byte != b',' && !SHELL_SIGNS.contains(&byte));
        let whole = &self.text[start..end];
        let value = whole.trim_end_matches([')', '}', ']', '.']);
        let is_spaced = self.text[..start].ends_with(' ') && !has_scheme && !name.starts_with('-');
        if is_placeholder(whole)
            || !class.takes(name, value)
            || (!name.is_empty() && self.is_code(value, end, is_spaced))
        {
            return None;
        }
        self.add(start..start + value.len());
        if is_among("cookie", name) {
            self.further_cookies(end);
        }
        Some(())
    }

    fn further_cookies(&mut self, mut end: usize) {
        while self.rest(end).starts_with("; ") {
            let sign = self.run(end + 2, is_in_name);
            if self.byte(sign) != Some(b'=') {
                return;
            }
            end = self.run(sign + 1, |byte| is_in_word(byte) && !SHELL_SIGNS.contains(&byte));
            self.add(sign + 1..end);
        }
    }

    /// Past `Bearer` or the like, which stays in the log.
    fn after_scheme(&mut self, start: usize) -> (usize, bool) {
        let end = self.run_up_to(start, 8, |byte| byte.is_ascii_alphabetic());
        let has_scheme = self.byte(end) == Some(b' ') && is_among(SCHEMES, &self.text[start..end]);
        (if has_scheme { end + 1 } else { start }, has_scheme)
    }

    /// Whether an unquoted value is an expression, a type or the first word of a sentence.
    fn is_code(&self, value: &str, end: usize, is_spaced: bool) -> bool {
        let head = value.trim_start_matches(|c: char| c.is_ascii_alphabetic() || "_.:".contains(c));
        let is_word =
            head.is_empty() || !value.is_ascii() && value.chars().all(char::is_alphabetic);
        let goes_on = !matches!(self.byte(end), None | Some(b'\n' | b'\r' | b'\\' | b'"' | b'\''));
        head.starts_with(['(', '[', '{']) && !head.contains(|c: char| c.is_ascii_digit())
            || is_spaced && goes_on && value.len() <= 3
            || is_word && (class(value).is_some() || is_among(WORDS, value))
            || is_word && is_spaced && (goes_on || value.contains(['.', '_', ':']))
    }

    fn quoted(&mut self, start: usize, name: &str, class: Class) -> Option<()> {
        let opening = self.run_up_to(start, 8, |byte| byte == b'\\');
        self.byte(opening).filter(|byte| b"\"'".contains(byte))?;
        let (start, _) = self.after_scheme(opening + 1);
        let mut end = self.run(start, |byte| !is_quote(byte) && !byte.is_ascii_control());
        end = start + self.text[start..end].trim_end_matches('\\').len();
        let value = &self.text[start..end];
        let is_phrase = value.len() <= LONGEST_PHRASE
            && !value.contains('\\')
            && !value.bytes().any(|byte| SHELL_SIGNS.contains(&byte));
        let secret = if is_phrase { value } else { value.split(' ').next()? };
        let is_value = secret.starts_with(|c| !" ,;+)".contains(c)) && !is_placeholder(value);
        let secret = if is_among("cookie", name) { secret.trim_end_matches(';') } else { secret };
        (is_value && class.takes(name, secret)).then(|| self.add(start..start + secret.len()))?;
        is_among("cookie", name).then(|| self.further_cookies(start + secret.len()))
    }
}
