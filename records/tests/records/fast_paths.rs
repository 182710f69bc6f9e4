//! Each fast path gives what the plain way gives.

use base64ct::{Base64UrlUnpadded, Encoding};
use gec_records::json::{Encode, Json, MAX_DEPTH};
use gec_records::jws::{self, Jws, JwsError, TokenType};
use gec_records::key::{Ed25519, KeyId};
use gec_records::{Digest, Name, Time, Uuid};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::Value;

use crate::fixtures::*;

/// The elements of an array, found a byte at a time.
fn plain_elements(text: &str) -> Vec<&str> {
    let (mut elements, mut start) = (Vec::new(), 1);
    let (mut depth, mut in_string, mut escaped) = (0, false, false);
    for (at, byte) in text.bytes().enumerate().skip(1) {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if in_string => escaped = true,
            b'"' => in_string = !in_string,
            _ if in_string => {}
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth > 0 => depth -= 1,
            b'}' | b']' | b',' | b':' if depth == 0 => {
                elements.push(&text[start..at]);
                start = at + 1;
            }
            _ => {}
        }
    }
    elements.push(&text[start..]);
    elements.into_iter().take_while(|element| !element.is_empty()).collect()
}

/// With ASCII names, as requests have.
fn request_like() -> impl Strategy<Value = String> {
    let leaf = prop_oneof![
        (-20..2000i64).prop_map(Value::from),
        (0..100u8).prop_map(|n| Value::from(f64::from(n) / 16.0)),
        any::<Option<bool>>().prop_map(Value::from),
        "[a-c \"\\\\/\n\u{e9}\u{7f}]{0,20}".prop_map(Value::from),
    ];
    let value = leaf.prop_recursive(3, 16, 4, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::from),
            btree_map("[a-c]{1,2}", inner, 0..4).prop_map(Value::from_iter),
        ]
    });
    value.prop_map(|value| canonical(value.to_string()).unwrap())
}

/// Only the parser takes a trailing space. Where it fails, the space may move the place.
fn copied_as_if_parsed(text: &[u8]) {
    let parsed = canonical([text, b" "].concat());
    assert_eq!(canonical(text).ok(), parsed.ok(), "{}", text.escape_ascii());
}

fn quoted(value: impl std::fmt::Display) -> Vec<u8> {
    format!("\"{value}\"").into_bytes()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn values_end_where_a_plain_scan_ends_them(
        soups in vec(vec(select(&["\"", "\\", "[", "]", "{", "}", ",", ":", "é", "[{", "abcde", ";", "\u{1b}"][..]), 0..60), 16),
        values in vec(value(), 0..4),
    ) {
        let soups = soups.iter().map(|soup| format!("[[{}", soup.concat()));
        for text in soups.chain([Value::from(values).to_string()]) {
            let found: Vec<_> = json(&text).elements().map(Json::as_str).collect();
            prop_assert_eq!(found, plain_elements(&text));
        }
    }

    #[test]
    fn text_is_copied_whole_only_if_the_parser_would_not_change_it(
        text in request_like(),
        edits in vec((any::<Index>(), select(&b"\"\\/{}[],:abcu019.-+eE \n\x1f"[..])), 32),
    ) {
        copied_as_if_parsed(text.as_bytes());
        for (place, byte) in edits {
            let at = place.index(text.len());
            let (before, after) = text.as_bytes().split_at(at);
            copied_as_if_parsed(&[before, &[byte], after].concat());
            copied_as_if_parsed(&[before, &[byte], &after[1..]].concat());
            copied_as_if_parsed(&[before, &after[1..]].concat());
        }
    }

    #[test]
    fn identifiers_are_written_as_they_display(
        bytes: [u8; 32],
        id: [u8; 16],
        millis in 0..=Time::MAX.millis(),
        name in "[A-Za-z0-9_.:/@+*-]{1,96}",
    ) {
        let (digest, time) = (Digest(bytes), Time::from_millis(millis));
        prop_assert_eq!(digest.to_json(), quoted(format_args!("sha256:{}", hex::encode(bytes))));
        prop_assert_eq!(digest.to_json(), quoted(digest));
        prop_assert_eq!(KeyId(digest).to_json(), quoted(hex::encode(bytes)));
        prop_assert_eq!(Ed25519(bytes).to_json(), quoted(Ed25519(bytes)));
        prop_assert_eq!(Uuid(id).to_json(), quoted(Uuid(id)));
        prop_assert_eq!(time.to_json(), quoted(time));
        prop_assert_eq!(millis.to_json(), millis.to_string().into_bytes());
        prop_assert_eq!(Name::new(&name).unwrap().to_json(), quoted(name));
    }

    #[test]
    fn a_digest_is_exactly_64_lower_case_digits(bytes: [u8; 32], at in 0..64usize) {
        for other in (0..128).map(char::from) {
            let mut digits = hex::encode(bytes);
            digits.replace_range(at..=at, other.encode_utf8(&mut [0; 4]));
            let plain = hex::decode(&digits).ok().filter(|_| !other.is_ascii_uppercase());
            prop_assert_eq!(Digest::from_hex(&digits).map(|digest| digest.0.to_vec()), plain);
            prop_assert_eq!(Digest::from_hex(&digits[1..]), None);
        }
    }

    #[test]
    fn claims_are_base64_as_the_constant_time_codec_has_it(
        length in prop_oneof![0..8usize, 760..772usize, 1530..1540usize],
        last in select(&["", "=", "A", "B", "+", "/", " ", "AA", "=="][..]),
    ) {
        let claims = format!("\"{}\"", "~".repeat(length));
        let token = jws::token(TokenType::Request, None, &json(&claims), &signer(1));
        let [header, payload, signature] = token.split('.').collect::<Vec<_>>()[..] else { panic!() };
        prop_assert_eq!(payload, Base64UrlUnpadded::encode_string(claims.as_bytes()));
        for payload in [format!("{payload}{last}"), format!("{}{last}", &payload[..payload.len() - 1])] {
            let token = format!("{header}.{payload}.{signature}");
            let (jws, mut plain) = (Jws::parse(token.as_bytes()).unwrap(), Vec::new());
            let refused = jws.unverified_claims(&mut plain, &mut Vec::new()) == Err(JwsError::Form);
            prop_assert_eq!((!refused).then_some(plain), Base64UrlUnpadded::decode_vec(&payload).ok());
        }
    }
}

#[test]
fn near_canonical_text_is_left_to_the_parser() {
    let deep = format!("{}{}", "[".repeat(MAX_DEPTH + 1), "]".repeat(MAX_DEPTH + 1));
    for text in [
        r#"{"a":1,"a":1}"#,
        r#"{"":1,"":1}"#,
        r#"{"ab":1,"a":1}"#,
        "{\"\u{ffff}\":1,\"\u{10000}\":1}",
        r#"{"Z":1,"\n":1}"#,
        r#""\/""#,
        r#""\u0041""#,
        "-0",
        "01",
        "1.0",
        "1e2",
        "+1",
        ".5",
        "9007199254740993",
        "1e+400",
        &deep,
    ] {
        copied_as_if_parsed(text.as_bytes());
        assert_ne!(canonical(text).as_deref(), Ok(text));
    }
}
