//! Finds where a value ends, eight bytes at a time. A record is passed over once for each level
//! that it is nested in, so this is the hottest code that reads JSON.

const ONES: u64 = u64::from_le_bytes([0x01; 8]);
const HIGH: u64 = u64::from_le_bytes([0x80; 8]);
/// Setting this bit turns square brackets into curly ones, and nothing else into either.
const CURLY: u64 = u64::from_le_bytes([0x20; 8]);

/// The high bit of each byte of `word` that is below `limit`, which is 1 to 128.
#[inline]
fn below(word: u64, limit: u8) -> u64 {
    let raise = u64::from_le_bytes([0x80u8.wrapping_sub(limit); 8]);
    !((word & !HIGH).wrapping_add(raise) | word) & HIGH
}

#[inline]
fn equal(word: u64, byte: u8) -> u64 {
    below(word ^ u64::from_le_bytes([byte; 8]), 1)
}

/// The place of the first byte that is marked.
#[inline]
fn first(marks: u64) -> usize {
    (marks.trailing_zeros() / 8) as usize
}

/// The place of the first byte that `marks` picks, or else the length. It may not pick spaces.
#[inline]
fn find(text: &[u8], marks: impl Fn(u64) -> u64) -> usize {
    let (words, tail) = text.as_chunks();
    let mut at = 0usize;
    for word in words {
        match marks(u64::from_le_bytes(*word)) {
            0 => at = at.wrapping_add(8),
            found => return at.wrapping_add(first(found)),
        }
    }
    let padded = tail.iter().rfold(CURLY, |word, byte| word << 8 | u64::from(*byte));
    at.wrapping_add(first(marks(padded))).min(text.len())
}

/// How many bytes at the start of `text` stand for themselves in a string.
#[inline]
pub fn span_of_plain(text: &[u8]) -> usize {
    find(text, |word| equal(word, b'"') | equal(word, b'\\') | below(word, 0x20))
}

#[inline]
pub fn has_backslash(text: &[u8]) -> bool {
    find(text, |word| equal(word, b'\\')) < text.len()
}

/// The length of the string, with its quotes, that `text` starts with.
#[inline]
pub fn span_of_string(text: &[u8]) -> usize {
    let mut at: usize = 1;
    while let Some(rest) = text.get(at..) {
        let found = find(rest, |word| equal(word, b'"') | equal(word, b'\\'));
        at = at.wrapping_add(found).wrapping_add(1);
        if rest.get(found) == Some(&b'"') {
            return at;
        }
        at = at.wrapping_add(1);
    }
    text.len()
}

/// The length of the value that `text` starts with.
#[inline]
pub fn span_of_value(text: &[u8]) -> usize {
    let mut at = 0usize;
    while let Some(rest @ [byte, ..]) = text.get(at..) {
        at = at.wrapping_add(match byte {
            b'"' => span_of_string(rest),
            b'{' | b'[' => span_of_brackets(rest),
            b'}' | b']' | b',' | b':' => return at,
            _ => 1,
        });
    }
    text.len()
}

/// The length of the array or object that `text` starts with.
fn span_of_brackets(text: &[u8]) -> usize {
    // `inside` has every high bit set while a string is open.
    let (mut at, mut depth, mut inside) = (0usize, 0usize, 0u64);
    while let Some(rest @ [byte, ..]) = text.get(at..) {
        let whole = rest.first_chunk().map(|word| u64::from_le_bytes(*word));
        // Near an escape or the end, a word holds one byte, and spaces.
        let (word, step) = match whole.filter(|word| equal(*word, b'\\') == 0) {
            Some(word) => (word, 8),
            None if *byte == b'\\' && inside != 0 => (CURLY, 2),
            None => (CURLY << 8 | u64::from(*byte), 1),
        };
        // The product adds up the quotes so far in each byte, and an odd sum is inside a string.
        let quoted = ((equal(word, b'"') >> 7).wrapping_mul(ONES) << 7 & HIGH) ^ inside;
        let opening = equal(word | CURLY, b'{');
        let mut brackets = (opening | equal(word | CURLY, b'}')) & !quoted;
        while brackets != 0 {
            let lowest = brackets & brackets.wrapping_neg();
            depth = depth.wrapping_add_signed(if opening & lowest != 0 { 1 } else { -1 });
            if depth == 0 {
                return at.wrapping_add(first(lowest)).wrapping_add(1);
            }
            brackets ^= lowest;
        }
        inside = (quoted.cast_signed() >> 63).cast_unsigned() & HIGH;
        at = at.wrapping_add(step);
    }
    text.len()
}
